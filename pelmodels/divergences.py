"""The members of the generalized empirical likelihood family.

Each gives Q as a function of v = G λ, for row weights that sum to one.
"""

from abc import ABC, abstractmethod

import numpy as np

from pelmodels._types import Array

__all__: list[str] = []


class Divergence(ABC):
    """A concave function Q(v), with Q(0) = 0 and unit slope and curvature there.

    Attributes
    ----------
    label : str
        The name in summaries.
    needs_hull : bool
        Whether the probabilities must be positive, so that zero must lie in the convex hull.
    positive_base : bool
        Whether Q needs 1 + v > 0.
    centred : bool
        Whether the Hessian in v has the term w₁w₁′ besides its diagonal.
    two_stage : bool
        Whether θ minimises the empirical likelihood of the probabilities, rather than Q.
    skewness_bias : float
        The multiple of the third-moment term in the O(1/n) bias, 1 + ρ‴/2 in Newey and Smith.
    """

    label: str
    needs_hull = True
    positive_base = False
    centred = False
    two_stage = False
    skewness_bias: float

    @abstractmethod
    def terms(self, v: Array, weights: Array) -> tuple[float, Array, Array]:
        """Return Q, its gradient w₁ in v, and minus the diagonal w₂ of its Hessian."""

    @abstractmethod
    def stacked_terms(self, v: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return `terms` for each row of v, where that is moderate. Weights may be zero."""

    def unbounded(self, value: float, v: Array, weights: Array) -> bool:
        """Whether this point shows that Q has no maximum."""
        return False

    def genuine(self, v: Array, weights: Array) -> bool:
        """Whether Q at a stationary point is the divergence itself, not its extension."""
        return True


class EmpiricalLikelihood(Divergence):
    """Q = mean log(1 + v), continued by a quadratic where a probability would pass one."""

    label = "EL"
    positive_base = True
    skewness_bias = 0.0

    def terms(self, v: Array, weights: Array) -> tuple[float, Array, Array]:
        z = 1 + v
        low = z < weights
        if not low.any():
            first = weights / z
            return float(weights @ np.log1p(v)), first, first / z
        knot = np.maximum(z, weights)
        gap = z / knot - 1
        value = weights @ (np.log(knot) + gap - gap**2 / 2)
        return float(value), weights * (1 - gap) / knot, weights / knot**2

    def stacked_terms(self, v: Array, weights: Array) -> tuple[Array, Array, Array]:
        z = 1 + v
        first = weights / z
        return (weights * np.log(z)).sum(axis=1), first, first / z

    def unbounded(self, value: float, v: Array, weights: Array) -> bool:
        # On a face of the hull no sign test applies, but λ doubles at every step.
        return value > 1e-3 and v.max() > 1e10

    def genuine(self, v: Array, weights: Array) -> bool:
        return bool((1 + v >= weights * (1 - 1e-9)).all())


class ExponentialTilting(Divergence):
    """Q = −log mean exp(−v)."""

    label = "ET"
    centred = True
    skewness_bias = 0.5

    def terms(self, v: Array, weights: Array) -> tuple[float, Array, Array]:
        least = min(v.min(), 0.0)
        if least > -1:
            tilt = np.expm1(-v)
            excess = weights @ tilt
            if excess > -0.5:
                probs = weights * (1 + tilt) / (1 + excess)
                return float(-np.log1p(excess)), probs, probs
        least = v.min()
        probs = weights * np.exp(least - v)
        total = probs.sum()
        probs /= total
        return float(least - np.log(total)), probs, probs

    def stacked_terms(self, v: Array, weights: Array) -> tuple[Array, Array, Array]:
        probs = weights * np.exp(-v)
        totals = probs.sum(axis=1)
        probs /= totals[:, None]
        return -np.log(totals), probs, probs

    def unbounded(self, value: float, v: Array, weights: Array) -> bool:
        return value > 0.5 and value > -np.log(weights.min()) + 1e-9


class TiltedLikelihood(ExponentialTilting):
    """Exponentially tilted empirical likelihood: λ from ET, and θ from its probabilities."""

    label = "ETEL"
    two_stage = True
    skewness_bias = 0.0


class ContinuousUpdating(Divergence):
    """Q = mean(v − v²/2)."""

    label = "CUE"
    needs_hull = False
    skewness_bias = 1.0

    def terms(self, v: Array, weights: Array) -> tuple[float, Array, Array]:
        return float(weights @ (v - v**2 / 2)), weights * (1 - v), weights

    def stacked_terms(self, v: Array, weights: Array) -> tuple[Array, Array, Array]:
        return (weights * (v - v**2 / 2)).sum(axis=1), weights * (1 - v), weights


DIVERGENCES: dict[str, Divergence] = {
    "el": EmpiricalLikelihood(),
    "et": ExponentialTilting(),
    "cue": ContinuousUpdating(),
    "etel": TiltedLikelihood(),
}
