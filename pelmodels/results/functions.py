"""Intervals for a smooth function of the parameters."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Vector
from pelmodels.exceptions import InputError, UnsupportedError
from pelmodels.inference.calibration import t_cutoff
from pelmodels.inference.wilks import Functional
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.subspace import warn_of
from pelmodels.results.wald import WaldResults

_STEP = 1e-4  # In standard errors.
# In a parameter's units: far above rounding, and too small to leave a function's domain.
_PROBE = 1e-3


class _Parameters(pd.Series):
    """A Series that also takes a position, so that `func` may use names or positions."""

    def __getitem__(self, key: object) -> object:
        return self.iloc[key] if isinstance(key, int | np.integer) else super().__getitem__(key)


class UserFunction:
    """A user's function of all parameters, as a vector with a name for each entry."""

    def __init__(self, results: WaldResults, func: Callable[[Vector], ArrayLike | float]) -> None:
        if not callable(func):
            raise InputError(f"func must be a function of the parameters; got {func!r}.")
        self.func, self.results = func, results
        self.index = pd.Index(results._names) if results.model._labelled else None
        value = self(results.params)
        if not (value.size and np.isfinite(value).all()):
            raise InputError(f"func must be finite at the estimates; got {np.squeeze(value)}.")
        labels = getattr(self._raw(results.params), "keys", lambda: ())()
        self.names = [*map(str, labels)] or [f"f{k + 1}" for k in range(len(value))]

    def _raw(self, params: Array) -> ArrayLike | float:
        return self.func(
            params.copy() if self.index is None else _Parameters(params.copy(), self.index)
        )

    def __call__(self, params: Array) -> Array:
        result = self._raw(params)
        return np.asarray(
            list(result.values()) if isinstance(result, dict) else result, float
        ).ravel()

    def scalar(self) -> "UserFunction":
        if len(self.names) != 1:
            raise InputError(
                f"func must return one number; got shape ({len(self.names)},). For several, use "
                "conf_region_function."
            )
        return self

    def arguments(self, scales: Array) -> Array:
        """Find the parameters on which the function depends, by halving the list of them."""
        params = self.results.params
        # At a zero estimate a product would hide its other factor.
        base = params + _PROBE * scales * (params == 0)
        base = base if np.isfinite(self(base)).all() else params
        centre, used, pending = self(base), [], [np.arange(len(params))]
        while pending:
            part, moved = pending.pop(), base.copy()
            moved[part] += _PROBE * scales[part] * (2 + np.sin(part + 1.0))
            if (self(moved) == centre).all():
                continue
            if len(part) == 1:
                used.append(part[0])
            else:
                pending += np.array_split(part, 2)
        if not used:
            raise InputError("func must depend on some parameter.")
        return np.sort(used)

    def linearized(self) -> tuple[Array, Array]:
        """Return the gradients, and a root of the delta method's covariance, which may be NaN."""
        results = self.results
        params, support = results.params, results._support

        def slopes(directions: Array) -> Array:
            steps = np.zeros((len(directions), len(params)))
            steps[:, support] = _STEP * directions
            changes = [self(params + step) - self(params - step) for step in steps]
            return np.reshape(changes, (-1, len(self.names))).T / (2 * _STEP)

        # Steps along the root keep their accuracy where the estimates are highly correlated.
        root, sizes = slopes(np.nan_to_num(results._cov_root.T)), results.bse[support]
        sizes, gradients = np.where(sizes > 0, sizes, 1.0), np.zeros((len(root), len(params)))
        gradients[:, support] = slopes(np.diag(sizes)) / sizes
        if np.isnan(results._contrast_root(gradients)).any():
            return gradients, np.full_like(root, np.nan)
        _check_slope(root)
        return gradients, root


class OnSubspace:
    """A user's function in the parameters θ of the likelihood ratio that holds its arguments."""

    def __init__(self, likelihood: Likelihood, function: UserFunction) -> None:
        context, self.function = likelihood.context, function
        arguments = function.arguments(context.problem.params.scale * context.moments.units)
        projected = likelihood.options.method == "projected"
        self.space = space = likelihood.subspace(arguments if projected else context.support)
        self.root = space.fit.efficient.root / np.sqrt(space.fit.moments.size)
        self.centre, self.slopes = self.evaluate(space.fit.theta)
        _check_slope(self.slopes)
        likelihood.check_level(arguments)

    def _value(self, theta: Array) -> Array:
        params, space = self.function.results.params.copy(), self.space
        params[space.positions] = space.constant + space.matrix @ theta
        return self.function(params)

    def evaluate(self, theta: Array) -> tuple[Array, Array]:
        """Return the values, and the gradient of each."""
        changes = [self._value(theta + s) - self._value(theta - s) for s in _STEP * self.root.T]
        return self._value(theta), np.linalg.solve(self.root.T, changes).T / (2 * _STEP)


def _check_slope(gradients: Array) -> None:
    if not (np.isfinite(gradients).all() and gradients.any(axis=1).all()):
        raise UnsupportedError(
            "func must have a finite slope, other than zero, in the selected parameters at the "
            'estimates. For unselected ones, use method="projected".'
        )


def wald_interval(results: WaldResults, func: Callable[[Vector], float], alpha: float) -> Array:
    """Return the interval of the delta method; NaN if a parameter in it has no standard error."""
    function = UserFunction(results, func).scalar()
    gradient, root = function.linearized()
    if np.isnan(root).any():
        return np.full(2, np.nan)
    results._check_level(gradient)
    half = np.linalg.norm(root) * t_cutoff(alpha, results._contrast_df(gradient))
    return function(results.params) + np.array([-1, 1]) * half


def likelihood_interval(
    likelihood: Likelihood, func: Callable[[Vector], float], alpha: float
) -> Array:
    """Return the range of a function over the parameters whose statistic is under the cut-off."""
    inner = OnSubspace(likelihood, UserFunction(likelihood.results, func).scalar())

    def evaluate(theta: Array) -> tuple[float, Array]:
        values, slopes = inner.evaluate(theta)
        return values.item(), slopes[0]

    (law,), doubt = inner.space.references([inner.slopes], likelihood.options)
    ends = np.array(inner.space.interval(Functional(evaluate), law, alpha))
    unverified = "An end of the interval could not be verified, and is NaN."
    warn_of([doubt, unverified if np.isnan(ends).any() else ""])
    return ends
