"""Moments whose rows are linear combinations of other rows: clusters, smoothing, adjustment."""

import copy
import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.regression import Regression, independent_rows
from pelmodels.moments.values import Values
from pelmodels.moments.wrappers import WrappedPoint, Wrapper


class RowMap(Wrapper):
    """The moments S G, for a sparse matrix S."""

    def __init__(self, inner: Moments, matrix: Any, weights: Array, size: float) -> None:
        super().__init__(inner)
        self.matrix, self.transposed = sparse.csr_array(matrix), sparse.csr_array(matrix.T)
        self.weights, self.size = weights, size
        self.owners, self.diagonal = inner.owners, inner.diagonal

    def at(self, theta: Array) -> Point:
        point = self.inner.at(theta)
        return RowPoint(self, point, Values(self.matrix @ point.values.dense()))

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        return self.inner.own_moments(params, few)

    def weakly_identified(self) -> list[int]:
        return self.inner.weakly_identified()

    def regression(self, weights: Array) -> Regression | None:
        inner = self.transposed @ weights
        return self.inner.regression(inner / inner.sum())

    def _around(self, inner: Moments) -> Moments:
        twin = copy.copy(self)
        twin._hold(inner)
        twin.k_moments, twin.k_params = inner.k_moments, inner.k_params
        twin.owners, twin.diagonal = inner.owners, inner.diagonal
        return twin

    # Maps of the columns commute with maps of the rows, and are cheaper further in.
    def combine(self, which: Array) -> Moments:
        return self._around(self.inner.combine(which))

    def restrict(self, offset: Array, basis: Array) -> Moments:
        return self._around(self.inner.restrict(offset, basis))


class RowPoint(WrappedPoint):
    moments: RowMap

    def _weights(self, weights: Array) -> Array:
        return self.moments.transposed @ weights

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return self.moments.matrix @ self.inner.directional(lam, cols)

    def slope(self, direction: Array, weights: Array) -> Array:
        return self.inner.slope(direction, self._weights(weights))


class Clustered(RowMap):
    """One row for each cluster: the sum of its rows, with their frequencies."""

    def __init__(self, inner: Moments, clusters: Array) -> None:
        count, rows = int(clusters.max()) + 1, np.arange(inner.nobs)
        matrix = sparse.csr_array((inner.weights * inner.size, (clusters, rows)))
        super().__init__(inner, matrix, np.full(count, 1 / count), float(count))

    def regression(self, weights: Array) -> Regression | None:
        regression = super().regression(weights)
        if regression is None or len(regression.response) != self.inner.nobs:
            return regression
        scores = (regression.response - regression.response.mean())[:, None] * regression.design
        share = independent_rows(scores, self.matrix @ scores) / len(scores)
        return dataclasses.replace(regression, count=regression.count * share)


def selected(inner: Moments, rows: Array, counts: Array) -> Moments:
    """Return some rows with frequencies."""
    places = np.arange(len(rows))
    matrix = sparse.csr_array((np.ones(len(rows)), (places, rows)), (len(rows), inner.nobs))
    return RowMap(inner, matrix, counts / counts.sum(), float(counts.sum()))


def adjusted(inner: Moments) -> Moments:
    """Append the row −a ḡ, with a = max(1, log(n)/2), which puts zero inside the hull."""
    level = max(1.0, np.log(inner.size) / 2)
    matrix = sparse.vstack([sparse.eye_array(inner.nobs), -level * inner.weights[None]])
    size = inner.size + 1
    return RowMap(inner, matrix, np.append(inner.weights * inner.size, 1) / size, size)
