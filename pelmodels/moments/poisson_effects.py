"""The effects of a Poisson model with a log link, at given slopes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.effects import Effects, Factors

# The weighted mean square of a last Newton step: the moments are then smooth to rounding.
_SOLVED = 1e-21
# Means that tend to zero lose a factor e at each step, and pass `_SOLVED` within fifty.
_MOST_STEPS = 100
# Keeps a level whose means have all underflowed from having no weight.
_LEAST_MEAN = 1e-150
# Steps that tell a separated row from one that has settled, long before rounding hides its mean.
_FALLING, _AT_REST = -0.5, 1e-4


class Solved(NamedTuple):
    """An index without effects, the same with them, and the projection weighted by its means."""

    base: Array
    eta: Array
    effects: Effects


class PoissonEffects:
    """Adds to an index the effects that make the residuals sum to zero in every level.

    The last solution is remembered only as the start of the next.
    """

    def __init__(self, factors: Factors, weights: Array, response: Array) -> None:
        self.factors, self.weights, self.observed = factors, weights, weights * response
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

    def steps(self, index: Array) -> Iterator[tuple[Array, Array, Effects]]:
        """Yield the index after each of Newton's steps, its full step, and its projection."""
        length = 0.0
        for _ in range(_MOST_STEPS):
            if length < 1:
                # Far from the solution, matching one factor's totals at a time gains more.
                for codes, totals in zip(self.factors.codes, self.totals, strict=True):
                    index = index + np.log(totals / np.bincount(codes, self._means(index)))[codes]
            means = self._means(index)
            if not np.isfinite(index @ means):
                return
            effects = Effects(self.factors, means)
            step = effects.fitted(self.observed - means)
            # A step that raises no index by more than one always raises the likelihood.
            length = 1 / max(step.max(), 1.0)
            index = index + length * step
            yield index, step, effects

    def _newton(self, base: Array, start: Array) -> Solved | None:
        for index, step, effects in self.steps(start):
            if effects.weights @ step**2 <= _SOLVED * effects.weights.sum():
                return Solved(base, index, effects)
        return None


def separated_rows(codes: Sequence[Array], positive: Array) -> Array:
    """Return a mask of the zero counts whose means several factors together can send to zero.

    Only the pattern of the zeros matters, so the effects are fitted to that. A step s gives means
    μ(1 + s) with the right totals: if those are all positive, no row is separated. Otherwise the
    steps tend to zero in every row but the separated ones, where they stay at −1 or below.
    """
    if len(codes) > 1 and not positive.all():
        factors = Factors([np.unique(levels, return_inverse=True)[1] for levels in codes])
        profile = PoissonEffects(factors, np.ones(len(positive)), positive)
        for _, step, _ in profile.steps(np.zeros(len(positive))):
            falling = step < _FALLING
            if not falling.any() or np.abs(step[~falling | positive]).max() < _AT_REST:
                return falling
    return np.zeros(len(positive), dtype=bool)
