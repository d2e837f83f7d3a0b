"""From the arguments of `fit` and `fit_regularized` to the solver's settings."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.divergences import DIVERGENCES
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.penalties import PENALTIES, Penalty
from pelmodels.solvers.outer import Control
from pelmodels.solvers.settings import Method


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


def penalty_weights(value: Any, defaults: Array, names: Sequence[str]) -> Array:
    """Return a weight for each parameter; a mapping changes only those that it names."""
    if value is None:
        return defaults
    if hasattr(value, "items"):
        given, weights = dict(value.items()), defaults.astype(object)
        weights[checks.positions("penalty_weights", list(given), names)] = list(given.values())
        value = weights.tolist()
    weights = checks.parameter_vector("penalty_weights", value, names)
    if (weights < 0).any():
        raise InputError(
            f"penalty_weights must be at least 0; got {listing(weights[weights < 0])}."
        )
    return weights
