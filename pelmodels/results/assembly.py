"""From the solver's estimate to the record of a fit, with the warnings that it calls for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import (
    ConcentrationWarning,
    ConvergenceWarning,
    ConvexHullWarning,
    InferenceWarning,
    RedundantMomentsWarning,
    SeparationWarning,
    SpecificationWarning,
    listing,
    warn,
)
from pelmodels.inference.context import Context
from pelmodels.inference.covariance import covariance_root
from pelmodels.inference.jackknife import selected_jackknife
from pelmodels.moments.problem import Problem
from pelmodels.results.doubtful import Doubt
from pelmodels.results.moment_record import Charge, MomentFit, Selection
from pelmodels.results.record import SavedFreedom
from pelmodels.results.source import MomentSource
from pelmodels.selection.settings import Choice, Step
from pelmodels.solvers.settings import FEW_ROWS, Estimate, Method, effective_share

_FAILURES: dict[str, tuple[type[Warning], str]] = {
    "maxiter": (
        ConvergenceWarning,
        "it reached maxiter. Raise maxiter, or try other start_params.",
    ),
    "stalled": (
        ConvergenceWarning,
        'no step lowers the objective. Try other start_params, or method="et".',
    ),
    "diverged": (
        ConvergenceWarning,
        "the estimates ended where the objective is flat, or where a moment vanishes in every row. "
        "Try other start_params; the moments may also be too weak.",
    ),
    "unranked": (
        ConvergenceWarning,
        "the criterion is infinite at every level, so none could be chosen. If the fits on the "
        'folds failed, try n_jobs=1, or criterion="bic".',
    ),
    "hull": (
        ConvexHullWarning,
        "zero is outside the convex hull of the moments at every estimate tried. Some moments "
        "are false, or they are too many for the rows: use fewer. adjusted=True and "
        'method="cue" would give estimates, but cure neither.',
    ),
    "separated": (
        SeparationWarning,
        "there is separation. These regressors predict some responses perfectly, so an estimate is "
        "infinite: {culprits}. Remove or merge them, or penalize them by fit_regularized() with "
        "its default options.",
    ),
    "boundary": (
        ConvergenceWarning,
        "a fitted mean reached the bound of its range, such as a probability of 1 under the log "
        "link, so no estimate solves the moments. Use the family's default link, or for risk "
        "ratios the Poisson family.",
    ),
}


class Note(NamedTuple):
    """What a summary must say; with a category it is also a warning."""

    message: str
    category: type[Warning] | None = None


@dataclass
class Request:
    """What a fit was asked for.

    Attributes
    ----------
    support, candidates : ndarray or None
        The only parameters and moments in play, if not all are.
    """

    model: MomentSource
    problem: Problem
    method: Method
    cov_type: str
    centred: bool
    bandwidth: float | None
    support: Array | None = None
    candidates: Array | None = None
    notes: Sequence[Note] = ()
    doubt: Doubt | None = None
    targets: tuple[int, ...] = ()


def assemble(request: Request, estimate: Estimate) -> tuple[MomentFit, Context]:
    """Return the record of a fit and its numerical state, and issue its warnings."""
    record, solution = _describe(request, estimate), estimate.solution
    solved = None if record.selection else (estimate.reduction, solution.state)
    context = record.context(request.problem, solved)
    if solution.outcome in ("converged", "maxiter") and request.cov_type == "jackknife":
        found = selected_jackknife(context)
        record = replace(record, cov_root=found.root, freedom=SavedFreedom.of(found.freedom))
    elif solution.outcome in ("converged", "maxiter"):
        fit = context.identified
        cov_type = request.cov_type if fit is context.selected else "efficient"
        record = replace(record, cov_root=context.matrix @ covariance_root(fit, cov_type))
    problems = [(n.category or Warning, n.message, bool(n.category)) for n in request.notes]
    problems += _problems(record, context, request, estimate)
    for category, message, loud in problems:
        if loud:
            warn(message, category)
    return replace(record, notes=tuple(message for _, message, _ in problems)), context


def _describe(request: Request, estimate: Estimate) -> MomentFit:
    """Return the record without its covariance and its notes."""
    model, problem, solution = request.model, request.problem, estimate.solution
    reduction, state, names = estimate.reduction, solution.state, problem.moment_names
    support = np.arange(problem.moments.k_params) if request.support is None else request.support
    candidates = np.arange(len(names)) if request.candidates is None else request.candidates
    theta, lam = np.zeros(problem.moments.k_params), np.zeros(len(names))
    theta[support], lam[candidates] = estimate.theta, reduction.full_lam(state.dual.lam)
    selection = _selection(problem, estimate) if isinstance(estimate, Choice) else None
    if selection is not None and selection.on_params.level > 0:
        groups = selection.on_params.term(problem.params.scale).groups
        support = np.flatnonzero(groups.whole(theta != 0) | (selection.weights == 0))
    clusters = tuple(int(codes.max()) + 1 for codes in problem.moments.traits.clusterings)
    labels, counted = model._unit_labels(request.bandwidth, bool(clusters))
    shares, probabilities = state.probabilities[: problem.moments.nobs], np.zeros(len(labels))
    probabilities[counted] = shares / shares.sum() if state.feasible else np.nan
    params, dropped = (
        problem.params.to_user(theta),
        np.union1d(reduction.redundant, reduction.exact),
    )
    return MomentFit(
        params=params,
        support=support,
        cov_root=np.full((len(support), 1), np.nan),
        nobs=model._nobs(),
        converged=solution.converged,
        method=request.method.divergence.label.lower(),
        adjusted=request.method.adjusted,
        cov_type=request.cov_type,
        bandwidth=request.bandwidth,
        centred=request.centred,
        refitted=request.support is not None and selection is None,
        n_iter=solution.iterations,
        statistic=state.statistic,
        lagrange=problem.lagrange(lam) if state.feasible else np.full(len(names), np.nan),
        moment_names=list(names),
        candidates=request.candidates,
        used_moments=candidates[reduction.kept[state.dual.active]],
        dropped_moments=[names[j] for j in candidates[dropped]],
        n_independent=min(clusters, default=problem.moments.nobs),
        cluster_counts=clusters,
        absorbed=model._absorbed(params),
        effective_nobs=problem.moments.size,
        selection=selection,
        doubt=request.doubt,
        targets=request.targets,
        rsquared=model._rsquared(params),
        probabilities=probabilities,
        unit_labels=labels,
    )


def _selection(problem: Problem, estimate: Choice) -> Selection:
    objective, weights = estimate.solution.objective, estimate.weights
    free = estimate.reduction.free
    assert objective.penalty is not None
    positions = free if estimate.params is None else estimate.params[free]
    on_params, on_moments = Charge.of(objective.penalty, positions, problem.params.scale), None
    if (term := objective.moment_penalty) is not None:
        on_moments = Charge.of(term, np.arange(len(term.scales)), problem.moment_scales)
    chosen = on_params.level, on_moments.level if on_moments else 0.0
    estimates = np.array([problem.params.to_user(step.theta) for step in estimate.path])
    columns = np.flatnonzero(estimates.any(axis=0))
    return Selection(
        on_params=on_params,
        on_moments=on_moments,
        weights=weights,
        criterion=estimate.criterion,
        path=_path_frame(estimate.path, weights, estimate.criterion, chosen),
        path_columns=columns,
        path_values=estimates[:, columns],
    )


def _path_frame(
    steps: list[Step], factors: Array, criterion: str, chosen: tuple[float, float]
) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "alpha": [step.level for step in steps],
            "moment_alpha": [step.moment_level for step in steps],
            "n_selected": [int(((step.theta != 0) | (factors == 0)).sum()) for step in steps],
            "n_moments": [step.k_moments for step in steps],
            "statistic": [step.statistic for step in steps],
            criterion: [step.score for step in steps],
            "converged": [step.converged for step in steps],
            "chosen": [(step.level, step.moment_level) == chosen for step in steps],
        }
    )


def _problems(
    record: MomentFit, context: Context, request: Request, estimate: Estimate
) -> list[tuple[type[Warning], str, bool]]:
    """Return what the summary must say, and whether each item also needs a warning."""
    model, solution = request.model, estimate.solution
    found: list[tuple[type[Warning], str, bool]] = []
    names = request.problem.moment_names
    names = names if request.candidates is None else [names[j] for j in request.candidates]
    if (redundant := estimate.reduction.redundant).size:
        dropped = listing(names[j] for j in redundant)
        message = f"Redundant moments were dropped, as combinations of others: {dropped}."
        found.append((RedundantMomentsWarning, message, not model._redundancy_expected))
    if (exact := estimate.reduction.exact).size:
        message = (
            "Moments with no variance, or that a single row carries, were dropped: "
            f"{listing(names[j] for j in exact)}. A parameter that only they determine fits its "
            "rows exactly, and its standard error leaves out their noise."
        )
        found.append((RedundantMomentsWarning, message, True))
    if not solution.converged:
        category, reason = _FAILURES[solution.outcome]
        culprits = [k for k in solution.culprits if k != model._const_idx] or solution.culprits
        reason = reason.replace("{culprits}", listing(model._param_names[k] for k in culprits))
        return [*found, (category, f"The fit did not converge: {reason}", True)]
    if (share := effective_share(solution)) < FEW_ROWS:
        message = (
            f"A few rows carry the implied probabilities: they are worth {share:.1%} of the "
            "sample. The model may be misspecified, or the penalty too high; see plot_weights()."
        )
        found.append((ConcentrationWarning, message, True))
    if context.identified is not context.selected:
        message = (
            "The moments kept do not determine the selected parameters, whose estimates stay "
            "shrunk. The standard errors are those of a fit to their own moments."
        )
        found.append((InferenceWarning, message, False))
    lacking = record.support[np.isnan(record.cov_root).any(axis=1)]
    if lacking.size and record.freedom is not None and context.identified.efficient.identified:
        message = (
            f"There is no standard error for {listing(model._param_names[k] for k in lacking)}: "
            "one row or cluster alone determines each, so nothing measures its noise."
        )
        # That is in the nature of a dummy for each cluster.
        dummies = request.problem.moments.traits.clusterings and lacking.size < len(record.support)
        found.append((InferenceWarning, message, not dummies))
    elif lacking.size:
        message = (
            "Standard errors are NaN: the moments kept do not determine the selected parameters "
            'at the estimate. Use conf_int(method="projected") or refit().'
        )
        found.append((InferenceWarning, message, True))
    return found + [
        (SpecificationWarning, message, True) for message in model._check_estimates(record, context)
    ]
