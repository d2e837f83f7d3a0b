"""A penalty bound to the scales and levels of a vector."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array, Index
from pelmodels.penalties import Penalty


@dataclass(frozen=True)
class PenaltyTerm:
    """Σ P(sₖ|xₖ|), at the level `level · factors[k]`; a factor of zero leaves xₖ unpenalized."""

    penalty: Penalty
    scales: Array
    factors: Array
    level: float = 1.0

    def at_level(self, level: float) -> "PenaltyTerm":
        return dataclasses.replace(self, level=level)

    def on(self, which: Index) -> "PenaltyTerm":
        """Return the term for some of the entries."""
        return PenaltyTerm(self.penalty, self.scales[which], self.factors[which], self.level)

    def value(self, x: Array) -> float:
        used = np.flatnonzero(x)
        sizes = self.scales[used] * np.abs(x[used])
        return float(self.penalty.value(sizes, self.level * self.factors[used]).sum())

    def slopes(self, x: Array) -> Array:
        """Return the derivative in each |xₖ|: the weights of the L1 term that touches it at x."""
        levels = self.level * self.factors
        return self.scales * self.penalty.derivative(self.scales * np.abs(x), levels)

    def bends(self, x: Array) -> Array:
        """Return the second derivative in each |xₖ|."""
        levels = self.level * self.factors
        return self.scales**2 * self.penalty.second_derivative(self.scales * np.abs(x), levels)


def support_of(theta: Array, term: PenaltyTerm | None) -> Array:
    """Return the parameters that are nonzero or unpenalized."""
    if term is None or term.level == 0:
        return np.arange(len(theta))
    return np.flatnonzero((theta != 0) | (term.factors == 0))
