"""Intervals for a smooth function of the parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array, Vector
from pelmodels.exceptions import InputError, UnsupportedError
from pelmodels.inference.calibration import t_cutoff
from pelmodels.inference.wilks import Functional
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.subspace import warn_of
from pelmodels.results.wald import WaldResults

_STEP = 1e-4  # In standard errors.


class _Parameters(pd.Series):
    """A Series that also takes a position, so that `func` may use names or positions."""

    def __getitem__(self, key: Any) -> Any:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


def _call(func: Callable[[Any], Any], names: pd.Index | None, params: Array) -> float:
    argument = params.copy() if names is None else _Parameters(params.copy(), names)
    result = np.asarray(func(argument), dtype=float)
    if result.size != 1:
        raise InputError(f"func must return one number; got shape {result.shape}.")
    return float(result.ravel()[0])


def _arguments(call: Callable[[Array], float], params: Array, scales: Array) -> Array:
    """Find the parameters on which a function depends, by halving the list of them."""
    # At a zero estimate a product would hide its other factor.
    base = params + 1e-3 * scales * (params == 0)
    base = base if math.isfinite(call(base)) else params
    centre, used, pending = call(base), [], [np.arange(len(params))]
    while pending:
        part, moved = pending.pop(), base.copy()
        moved[part] += 1e-3 * scales[part] * (2 + np.sin(part + 1.0))
        if call(moved) == centre:
            continue
        if len(part) == 1:
            used.append(part[0])
        else:
            pending += np.array_split(part, 2)
    if not used:
        raise InputError("func must depend on some parameter.")
    return np.sort(used)


def _bind(results: WaldResults, func: Callable[[Vector], float]) -> Callable[[Array], float]:
    if not callable(func):
        raise InputError(f"func must be a function of the parameters; got {func!r}.")
    call = partial(_call, func, pd.Index(results._names) if results.model._labelled else None)
    if not math.isfinite(value := call(results.params)):
        raise InputError(f"func must be finite at the estimates; got {value}.")
    return call


def _check_slope(gradient: Array) -> None:
    if not (np.isfinite(gradient).all() and gradient.any()):
        raise UnsupportedError(
            "func must have a finite slope, other than zero, in the selected parameters at the "
            'estimates. For unselected ones, use method="projected".'
        )


def wald_interval(results: WaldResults, func: Callable[[Vector], float], alpha: float) -> Array:
    """Return the interval of the delta method; NaN if a parameter in it has no standard error."""
    call, params, support = _bind(results, func), results.params, results._support

    def slopes(directions: Array) -> Array:
        steps = np.zeros((len(directions), len(params)))
        steps[:, support] = _STEP * directions
        return np.array([call(params + step) - call(params - step) for step in steps]) / (2 * _STEP)

    # Steps along the root keep their accuracy where the estimates are highly correlated.
    changes, sizes = slopes(np.nan_to_num(results._cov_root.T)), results.bse[support]
    sizes, gradient = np.where(sizes > 0, sizes, 1.0), np.zeros((1, len(params)))
    gradient[0, support] = slopes(np.diag(sizes)) / sizes
    if np.isnan(results._contrast_root(gradient)).any():
        return np.full(2, np.nan)
    _check_slope(changes)
    results._check_level(gradient)
    half = np.linalg.norm(changes) * t_cutoff(alpha, results._contrast_df(gradient))
    return call(params) + np.array([-1, 1]) * half


def likelihood_interval(
    likelihood: Likelihood, func: Callable[[Vector], float], alpha: float
) -> Array:
    """Return the range of a function over the parameters whose statistic is under the cut-off."""
    context, params = likelihood.context, likelihood.results.params.copy()
    call, positions = _bind(likelihood.results, func), context.support
    arguments = _arguments(call, params, context.problem.params.scale * context.moments.units)
    if likelihood.options.method == "projected":
        positions = arguments
    space = likelihood.subspace(positions)
    root = space.fit.efficient.root / math.sqrt(space.fit.moments.size)
    inverse = np.linalg.inv(root)

    def value(theta: Array) -> float:
        params[space.positions] = space.constant + space.matrix @ theta
        return call(params)

    def evaluate(theta: Array) -> tuple[float, Array]:
        changes = [value(theta + 1e-4 * step) - value(theta - 1e-4 * step) for step in root.T]
        return value(theta), np.array(changes) @ inverse / 2e-4

    gradient = evaluate(space.fit.theta)[1]
    _check_slope(gradient)
    likelihood.check_level(arguments)
    (law,), doubt = space.references([gradient[None]], likelihood.options)
    ends = np.array(space.interval(Functional(evaluate), law, alpha))
    unverified = "An end of the interval could not be verified, and is NaN."
    warn_of([doubt, unverified if np.isnan(ends).any() else ""])
    return ends
