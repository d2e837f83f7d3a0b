"""What a summary says about a penalized fit: which estimator ran, and why."""

import math
from collections.abc import Sequence

import numpy as np

from pelmodels.exceptions import InferenceWarning, SpecificationWarning, listing
from pelmodels.moments.base import Moments
from pelmodels.results.assembly import Note
from pelmodels.selection.estimators import MOST_FALSE_TERMS, Verdict

_REASONS = {
    "asked": "as asked",
    "few": "since {count} hardly inflate the statistic{excess}",
    "inflated": "since {count} would inflate the statistic{excess} and keep false terms",
    "many": "since {count} cannot all be used",
    "underidentified": "since only sparsity identifies more parameters than moments",
    "controls": "so that no dropped control becomes an instrument",
    "groups": "so that each group leaves with its moments",
    "collinear": "since the model with every term is not identified",
    "failed": "since the unpenalized fit has no solution",
    "anchors": "since the doubly penalized fit has no solution",
    "disputed": "since on all moments the penalty would shrink true terms or keep false ones",
    "prediction": "since shrinkage can help to predict",
}


def _estimator(verdict: Verdict, moments: Moments) -> str:
    choice = verdict.choice
    if choice.params is not None:
        name = "penalized, on the selected terms' own moments"
    elif choice.solution.objective.moment_penalty is not None:
        name = "doubly penalized, on the parameters and the moments"
    else:
        name = "penalized, on all moments"
    rounded = max(round(100 * verdict.excess), 1) if math.isfinite(verdict.excess) else None
    reason = _REASONS[verdict.reason].format(
        count=f"{moments.k_moments} moments for {moments.size:.0f} independent rows",
        excess="" if rounded is None else f" (by about {rounded}%)",
    )
    return f"Estimator: {name}, {reason}."


def selection_notes(
    verdict: Verdict, moments: Moments, names: Sequence[str], searched: bool
) -> list[Note]:
    """Return the notes on a penalized fit; `searched` says that moments were in doubt."""
    choice, notes = verdict.choice, [Note(_estimator(verdict, moments))]

    def named(positions: Sequence[int]) -> str:
        return listing(names[k] for k in positions)

    if verdict.false_terms > MOST_FALSE_TERMS:
        message = (
            f"With {moments.k_moments} moments for {moments.size:.0f} independent rows the "
            f"statistic is inflated, by {verdict.excess:.0%} or more. Expect false terms, and "
            "standard errors that are too small. Leave moment_alpha and moments at their default."
        )
        notes.append(Note(message, InferenceWarning))
    selected = np.count_nonzero(choice.full_theta)
    if moments.k_params > moments.k_moments and 2 * selected >= moments.k_moments:
        message = (
            f"With {moments.k_moments} moments for {moments.k_params} parameters, only a solution "
            f"with far fewer nonzero ones than moments can be unique, and this has "
            f"{selected}. Other terms may fit as well. Add moments, or remove parameters."
        )
        notes.append(Note(message, InferenceWarning))
    if unused := [k for k in verdict.barred if choice.full_theta[k] == 0]:
        message = (
            f"Held at zero, because their columns are constant or copy others: {named(unused)}."
        )
        notes.append(Note(message, SpecificationWarning))
    if verdict.confounders:
        notes.append(
            Note(
                "Kept unpenalized, because they predict an endogenous regressor or an instrument: "
                f"{named(verdict.confounders)}."
            )
        )
    if choice.solution.converged and (culprits := choice.solution.culprits):
        notes.append(
            Note(
                f"These terms predict some responses perfectly: {named(culprits)}. Only a penalty "
                "on their moments keeps the estimates finite, so the data bound their size from "
                "below alone, whatever their standard errors say."
            )
        )
    purposeful = searched or verdict.confounders or choice.solution.objective.moment_penalty
    if not (choice.weights.any() or purposeful):
        message = "No parameter is penalized; name some in penalty_weights."
        notes.append(Note(message, SpecificationWarning))
    return notes
