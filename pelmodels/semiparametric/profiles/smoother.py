"""Gaussian kernel sums in time and memory proportional to the number of rows.

A Gaussian is the convolution of two narrower ones, and the trapezoid rule computes that
integral to 5e-9 on nodes half a bandwidth apart. So the n × n kernel matrix is B B′, where B is
sparse and positive: a sum of positive terms keeps its relative accuracy, which an FFT would lose.
Positions are in bandwidths, and the kernel is 1 at its centre.
"""

import numpy as np
from scipy import sparse

from pelmodels._types import Array

# The nodes, in half bandwidths, past which a row's weight is below rounding.
_OFFSETS = np.arange(-11, 13)


def silverman(values: Array) -> float:
    """Return Silverman's rule of thumb, the default of R's `density`."""
    deviation = values.std(ddof=1)
    quartiles = np.ptp(np.percentile(values, [25, 75])) / 1.34
    return float(0.9 * (min(deviation, quartiles) or deviation) * len(values) ** -0.2)


def nodes_near(positions: Array) -> Array:
    """Return the nodes within six bandwidths of a position, counted in half bandwidths."""
    return np.unique(np.unique(np.floor(2 * positions))[:, None] + _OFFSETS)


def spread(positions: Array, nodes: Array) -> sparse.csr_array:
    """Return B. A position far from all nodes, or not finite, gets a row of zeros."""
    wanted = np.floor(2 * positions)[:, None] + _OFFSETS
    columns = np.searchsorted(nodes, wanted).clip(max=len(nodes) - 1)
    weights = np.exp(-((positions[:, None] - wanted / 2) ** 2)) / (2 * np.pi) ** 0.25
    weights[nodes[columns] != wanted] = 0.0
    pointers = np.arange(0, weights.size + 1, len(_OFFSETS))
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), pointers), (len(positions), len(nodes))
    )


class Smoother:
    """Local averages at the rows' own positions.

    Where the kernel weights add up to fewer than `floor` rows, the overall mean makes up the rest.
    """

    def __init__(self, positions: Array, weights: Array, floor: float = 0.0) -> None:
        self.nodes, self._weights = nodes_near(positions), weights
        self._spread = spread(positions, self.nodes)
        self._collect = self._spread.T
        self.node_counts = self.node_sums(np.ones(len(positions)))
        counts = self._spread @ self.node_counts
        self._totals = np.maximum(counts, floor)
        self._lacking = self._totals - counts

    def node_sums(self, values: Array) -> Array:
        """Return B′ W values, from which `spread` gives kernel sums anywhere."""
        return self._collect @ (values.T * self._weights).T

    def mean(self, values: Array) -> Array:
        return self._weights @ values / len(values)

    def trace(self) -> float:
        """Return the degrees of freedom."""
        return float((self._weights / self._totals).sum())

    def average(self, values: Array) -> Array:
        """Apply the smoother to a vector or to each column of a matrix."""
        sums = self._spread @ self.node_sums(values)
        sums += np.multiply.outer(self._lacking, self.mean(values))
        return (sums.T / self._totals).T

    def leave_out(self, values: Array, floor: float, folds: Array | None) -> Array:
        """Average positive values over other folds or rows, made up to `floor` by their mean."""
        columns = np.column_stack([values, np.ones(len(values))])
        own = self._weights[:, None] * columns
        for fold in () if folds is None else np.unique(folds):
            inside = folds == fold
            own[inside] = self._spread[inside] @ self.node_sums(columns * inside[:, None])
        sums, counts = np.maximum(self._spread @ self.node_sums(columns) - own, 0.0).T
        totals = np.maximum(counts, floor)
        return (sums + (totals - counts) * self.mean(values)) / totals

    def adjoint(self, values: Array) -> Array:
        """Apply the transpose of the smoother, under the weights, to a vector."""
        shares = values / self._totals
        return self._spread @ self.node_sums(shares) + self.mean(self._lacking * shares)
