"""What absorbed effects add to the leverage of a row or a cluster.

Without unit g, and with the effects estimated again, Z′WX loses Z*′W X over g's rows alone, where
Z and X are swept and Z* = (I − P_gg)⁺ Z. So the jackknife needs no second sweep, only Z*.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pelmodels._types import Array
from pelmodels.moments.effects import Effects, FactoredSystem, indicators

# A row that its effects fit exactly has swept values of zero, which must stay near zero.
_LEAST_SHARE = 1e-8
# While no cluster can hold this share of a level's weight, the mean leverage serves for all.
_SMALL_LEVERAGE = 0.005
# Far below any digit of a standard error.
_TOL = 1e-9


def without_rows(effects: Effects, swept: Array, frequencies: Array) -> tuple[Array, Array]:
    """Return Z* for leaving out one copy of a row, and one less the effects' leverage in each."""
    share = np.maximum(1 - effects.leverage / frequencies, _LEAST_SHARE)
    return swept / share[:, None], share


def without_clusters(effects: Effects, swept: Array, clusters: Array) -> tuple[Array, float]:
    """Return Z* for leaving out a cluster, and one less the effects' mean leverage.

    A level that lies within one cluster leaves with it, and has no leverage.
    """
    factors, weights = effects.factors, effects.weights
    crossing = [_crossing_levels(codes, clusters) for codes in factors.codes]
    if not any(levels.any() for levels in crossing):
        return swept, 1.0
    nested = max(int((~levels).sum()) for levels in crossing)
    free = min(effects.rank - nested, sum(int(levels.sum()) for levels in crossing))
    share = max(1 - free / (len(weights) - nested), _LEAST_SHARE)
    lightest = min(
        np.bincount(codes, weights)[levels].min(initial=np.inf)
        for codes, levels in zip(factors.codes, crossing, strict=True)
    )
    if np.bincount(clusters, weights).max() <= _SMALL_LEVERAGE * lightest:
        return swept / share, share
    cells, places = np.unique(clusters * factors.height + factors.main, return_inverse=True)
    if factors.affordable(len(cells)):
        return _WithinClusters(effects, clusters, cells, places).inverse_times(swept), share
    # With too many levels for the blocks, one factor at a time: that is exact in a balanced design.
    for codes, levels in zip(factors.codes, crossing, strict=True):
        if levels.any():
            swept = _without_cells(codes, clusters, weights, swept)
    return swept, share


def _without_cells(codes: Array, clusters: Array, weights: Array, swept: Array) -> Array:
    """Return Z* for one factor, from each level's rows within and outside a cluster."""
    cells, places = np.unique(clusters * (codes.max() + 1) + codes, return_inverse=True)
    totals = np.bincount(codes, weights)[codes]
    outside = totals - np.bincount(places, weights)[places]
    outside[outside <= _LEAST_SHARE * totals] = np.inf
    sums = indicators([places], len(cells)).T @ (weights[:, None] * swept)
    return swept + sums[places] / outside[:, None]


def _crossing_levels(codes: Array, clusters: Array) -> Array:
    """Return whether each level has rows in more than one cluster."""
    some_cluster = np.empty(codes.max() + 1, dtype=clusters.dtype)
    some_cluster[codes] = clusters
    return np.bincount(codes, some_cluster[codes] != clusters) > 0


class _WithinClusters:
    """The blocks P_gg of the projection. A cell is a main level's rows within one cluster."""

    def __init__(self, effects: Effects, clusters: Array, cells: Array, places: Array) -> None:
        self.effects, self.clusters, self.places = effects, clusters, places
        self.cell_clusters, levels = np.divmod(cells, effects.factors.height)
        self.totals, self.count = effects.totals[levels], int(clusters.max()) + 1
        self.cell_sums = indicators([self.cell_clusters], self.count).T
        if effects.system is not None:
            self.shares = effects.system.shares[levels]

    def _times(self, weighted: Array) -> Array:
        """Return P_gg v in each cluster, from W v."""
        factors, system = self.effects.factors, self.effects.system
        by_cell = np.bincount(self.places, weighted)
        if not isinstance(system, FactoredSystem):
            return (by_cell / self.totals)[self.places]
        sums = factors.table(self.clusters, self.count, weighted)
        others = (sums - self.cell_sums @ (by_cell[:, None] * self.shares)) @ system.inverse
        main = by_cell / self.totals - (self.shares * others[self.cell_clusters]).sum(axis=1)
        return main[self.places] + sum(others[self.clusters, codes] for codes in factors.others)

    def inverse_times(self, swept: Array) -> Array:
        """Return (I − P_gg)⁺ Z. Few steps do, since most eigenvalues are near one."""
        roots = np.sqrt(self.effects.weights)
        operator = LinearOperator(
            (len(roots),) * 2, lambda v: v - roots * self._times(roots * v), dtype=float
        )
        result = np.empty_like(swept, order="F")
        for k, column in enumerate(swept.T):
            result[:, k] = cg(operator, roots * column, rtol=_TOL)[0] / roots
        return result
