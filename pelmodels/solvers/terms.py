"""A penalty bound to the scales and levels of a vector."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array, Index
from pelmodels.penalties import Penalty
from pelmodels.solvers.groups import NO_GROUPS, Groups


@dataclass(frozen=True)
class PenaltyTerm:
    """Σ P(sₖ|xₖ|), at the level `level · factors[k]`; a factor of zero leaves xₖ unpenalized.

    A group is one term of the sum, with its own size. Its members share their factor.
    """

    penalty: Penalty
    scales: Array
    factors: Array
    level: float = 1.0
    groups: Groups = NO_GROUPS

    def at_level(self, level: float) -> "PenaltyTerm":
        return dataclasses.replace(self, level=level)

    def on(self, which: Index) -> "PenaltyTerm":
        """Return the term for some of the entries."""
        scales, groups = self.scales[which], self.groups.on(which, len(self.scales))
        return PenaltyTerm(self.penalty, scales, self.factors[which], self.level, groups)

    def sizes(self, x: Array) -> Array:
        """Return what P is applied to, for each entry."""
        return self.groups.sizes(x, self.scales)

    def charges(self, x: Array) -> Array:
        """Return each entry's share of the sum. There may be a row for each of several x."""
        charges = self.penalty.value(self.sizes(x), self.level * self.factors)
        return charges / self.groups.widths(len(self.scales)) if self.groups else charges

    def value(self, x: Array) -> float:
        if self.groups:
            return float(self.charges(x).sum())
        used = x.nonzero()[0]
        sizes = self.scales[used] * np.abs(x[used])
        return float(self.penalty.value(sizes, self.level * self.factors[used]).sum())

    def _units(self) -> Array:
        if not self.groups:
            return self.scales
        units = self.scales.copy()
        units[np.concatenate([group.members for group in self.groups])] = 1
        return units

    def slopes(self, x: Array) -> Array:
        """Return the derivative in each |xₖ|, or in its group's size.

        These are the weights of the L1 term, or the group lasso, that touches this one at x.
        """
        return self._units() * self.penalty.derivative(self.sizes(x), self.level * self.factors)

    def bends(self, x: Array) -> Array:
        """Return the second derivative in each |xₖ|, or in its group's size."""
        levels = self.level * self.factors
        return self._units() ** 2 * self.penalty.second_derivative(self.sizes(x), levels)

    def gradient(self, x: Array) -> Array:
        """Return the gradient in the entries that are not zero."""
        direction, sizes = np.sign(x), self.sizes(x)
        for members, root in self.groups:
            direction[members] = root @ (x[members] @ root) / (sizes[members[0]] or 1.0)
        return direction * self.slopes(x)

    def hessian(self, x: Array) -> Array:
        """Return the Hessian in the entries that are not zero."""
        bends = self.bends(x)
        hessian = np.diag(bends)
        for members, root in self.groups:
            k, metric = members[0], root @ root.T
            size = np.linalg.norm(x[members] @ root) or np.inf
            along = np.outer(metric @ x[members], metric @ x[members]) / size**2
            across = self.slopes(x)[k] / size * (metric - along)
            hessian[np.ix_(members, members)] = bends[k] * along + across
        return hessian

    def in_play(self, x: Array) -> Array:
        """Return a mask of the entries that are unpenalized, or nonzero, or in such a group."""
        return self.groups.whole(x != 0) | (self.factors == 0)


def support_of(theta: Array, term: PenaltyTerm | None) -> Array:
    """Return the parameters that are nonzero or unpenalized."""
    if term is None or term.level == 0:
        return np.arange(len(theta))
    return np.flatnonzero(term.in_play(theta))
