"""The effects of a Poisson model with a log link, at given slopes."""

from typing import NamedTuple

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.effects import Effects

# The weighted mean square of a last Newton step: the moments are then smooth to rounding.
_SOLVED = 1e-21
# Means that tend to zero lose a factor e at each step, and pass `_SOLVED` within fifty.
_MOST_STEPS = 100
# Keeps a level whose means have all underflowed from having no weight.
_LEAST_MEAN = 1e-150


class Solved(NamedTuple):
    """An index without effects, the same with them, and the projection weighted by its means."""

    base: Array
    eta: Array
    effects: Effects


class PoissonEffects:
    """Adds to an index the effects that make the residuals sum to zero in every level.

    The last solution is remembered only as the start of the next.
    """

    def __init__(self, effects: Effects, response: Array) -> None:
        self.factors, self.weights = effects.factors, effects.weights
        self.observed = effects.weights * response
        self.totals = [np.bincount(codes, self.observed) for codes in self.factors.codes]
        self._last: Solved | None = None

    def __call__(self, base: Array) -> Solved | None:
        """Return the solution, or None where the means overflow."""
        last = self._last
        if last is not None and np.array_equal(base, last.base):
            return last
        with np.errstate(all="ignore"):
            solved = None
            if last is not None:
                solved = self._newton(base, last.eta + last.effects.sweep(base - last.base))
            solved = solved or self._newton(base, base - base.max())
        self._last = solved or last
        return solved

    def _means(self, index: Array) -> Array:
        return self.weights * np.maximum(np.exp(index), _LEAST_MEAN)

    def _newton(self, base: Array, index: Array) -> Solved | None:
        length = 0.0
        for _ in range(_MOST_STEPS):
            if length < 1:
                # Far from the solution, matching one factor's totals at a time gains more.
                for codes, totals in zip(self.factors.codes, self.totals, strict=True):
                    index = index + np.log(totals / np.bincount(codes, self._means(index)))[codes]
            means = self._means(index)
            if not np.isfinite(index @ means):
                return None
            effects = Effects(self.factors, means)
            step = effects.fitted(self.observed - means)
            # A step that raises no index by more than one always raises the likelihood.
            length = 1 / max(step.max(), 1.0)
            index = index + length * step
            if means @ step**2 <= _SOLVED * means.sum():
                return Solved(base, index, effects)
        return None
