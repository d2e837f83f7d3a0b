"""From the arguments of `fit` and `fit_regularized` to the solver's settings."""

import copy
import reprlib
from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.divergences import DIVERGENCES
from pelmodels.exceptions import IdentificationError, InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.model import DataModel
from pelmodels.moments.base import Moments
from pelmodels.penalties import PENALTIES, Penalty
from pelmodels.selection.estimators import MomentSet
from pelmodels.selection.settings import Tuning
from pelmodels.solvers.groups import NO_GROUPS, Groups
from pelmodels.solvers.outer import Control
from pelmodels.solvers.settings import Method

# With fewer rows, no criterion can tell one support from another.
_FEWEST_ROWS = 5


def method(name: Any, adjusted: Any, maxiter: Any, tol: Any) -> Method:
    return Method(
        DIVERGENCES[checks.choice("method", name, DIVERGENCES)],
        checks.flag("adjusted", adjusted),
        Control(checks.count("maxiter", maxiter, least=0), checks.number("tol", tol)),
    )


def penalty(argument: str, value: Any) -> Penalty:
    if isinstance(value, Penalty):
        # A fit must not change when the user later changes the object.
        return copy.deepcopy(value)
    if isinstance(value, str):
        return PENALTIES[checks.choice(argument, value, PENALTIES)]
    raise InputError(
        f"{argument} must be one of {listing(map(repr, PENALTIES))}, or a Penalty such as "
        f"SCAD(a=3.7); got {value!r}."
    )


def levels(argument: str, value: Any) -> Array | None:
    """Return the levels to try, or None to leave them to the search."""
    if value is None or (isinstance(value, str) and value.lower() == "auto"):
        return None
    try:
        grid = np.array(value, ndmin=1)
    except ValueError:
        grid = np.array([])
    numbers = grid.dtype.kind in "iuf" and grid.ndim == 1 and grid.size
    if not (numbers and (np.isfinite(grid) & (grid >= 0)).all()):
        raise InputError(
            f"{argument} must be None, a finite number of at least 0, or a sequence of such "
            f"numbers; got {value!r}."
        )
    return grid.astype(float)


def penalty_weights(value: Any, defaults: Array, model: DataModel) -> Array:
    """Return a weight for each parameter; a mapping changes only those that it names."""
    if value is None:
        return defaults.copy()
    if hasattr(value, "items"):
        weights = defaults.astype(object)
        for name, weight in value.items():
            for k in model._positions("penalty_weights", [name]):
                weights[k] = weight
        value = weights.tolist()
    weights = checks.parameter_vector("penalty_weights", value, model._param_names)
    if (weights < 0).any():
        raise InputError(
            f"penalty_weights must be at least 0; got {listing(weights[weights < 0])}."
        )
    return weights


def _group_labels(value: Any, model: DataModel) -> list[Any]:
    names = model._param_names
    if hasattr(value, "items"):
        labels: list[Any] = [None] * len(names)
        for name, label in value.items():
            for k in model._positions("penalty_groups", [name]):
                labels[k] = label
    else:
        labels = list(value) if isinstance(value, Iterable) else []
    if len(labels) != len(names) or not all(isinstance(label, Hashable) for label in labels):
        raise InputError(
            f'penalty_groups must be "terms", or a label for each of the {len(names)} parameters '
            f"({listing(names)}); got {reprlib.repr(value)}."
        )
    return labels


def penalty_groups(value: Any, weights: Array, model: DataModel) -> Groups:
    """Return the groups of penalized parameters. A missing label leaves a parameter alone."""
    if value is None:
        return NO_GROUPS
    if isinstance(value, str):
        checks.choice("penalty_groups, if not a label for each parameter,", value, ["terms"])
        found = [np.array(places, dtype=int) for places in model._terms.values()]
    else:
        codes = pd.factorize(pd.Series(_group_labels(value, model), dtype=object))[0]
        found = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    groups = Groups.of([members[weights[members] > 0] for members in found])
    for members, _ in groups:
        if np.ptp(weights[members]) > 0:
            names = listing(model._param_names[k] for k in members)
            raise InputError(
                "penalty_weights must be the same within a group, or 0; got "
                f"{listing(weights[members])} for {names}."
            )
    return groups


def moment_set(moments: Any, moment_alpha: Any, tuning: Tuning) -> MomentSet:
    """Return which moments a penalized fit is to use."""
    chosen, grid = checks.choice("moments", moments, ("auto", "all", "own")), tuning.moment_levels
    automatic = isinstance(moment_alpha, str)
    if grid is not None and grid.any() and not grid.all():
        raise InputError(f"moment_alpha must be 0 alone, or levels above 0; got {listing(grid)}.")
    if chosen == "own" and not automatic and (grid is None or grid.any()):
        raise InputError(
            'moments="own" puts no penalty on the moments, so moment_alpha must be "auto" or 0; '
            f"got {moment_alpha!r}."
        )
    return cast(MomentSet, chosen) if automatic or chosen == "own" else "given"


def check_room(moments: Moments, method: Method, tuning: Tuning, chosen: MomentSet) -> None:
    """Refuse a penalized fit that the numbers of rows and moments do not allow."""
    if tuning.criterion == "cv" and 2 * tuning.folds > moments.nobs:
        raise InputError(
            f"cv must be at most half the {moments.nobs} independent rows; got {tuning.folds}."
        )
    if moments.nobs < _FEWEST_ROWS:
        raise InputError(
            f"Selection needs at least {_FEWEST_ROWS} independent rows; got {moments.nobs}."
        )
    usable = moments.k_params <= moments.k_moments < moments.nobs
    doubly = not tuning.singly if chosen == "given" else chosen != "own" and not usable
    if doubly and method.divergence.two_stage:
        raise UnsupportedError(
            'method="etel" cannot penalize the moments, as this fit needs. Use "et" or "el".'
        )
    if (free := int((tuning.factors == 0).sum())) >= min(moments.nobs, moments.k_moments + 1):
        raise IdentificationError(
            f"{free} parameters are unpenalized, for {moments.nobs} independent rows and "
            f"{moments.k_moments} moments. Penalize more of them in penalty_weights."
        )
