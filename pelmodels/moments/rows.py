"""Moments whose rows are linear combinations of other rows: clusters, smoothing, adjustment."""

import dataclasses

import numpy as np
from scipy import sparse

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.regression import Regression, independent_rows
from pelmodels.moments.wrappers import RowMap


def _sums(clusters: Array, counts: Array) -> sparse.csc_array:
    return sparse.csc_array((counts, clusters, np.arange(len(clusters) + 1)))


class Clustered(RowMap):
    """One row for each cluster: the sum of its rows, with their frequencies."""

    def __init__(self, inner: Moments, clusters: Array) -> None:
        count = int(clusters.max()) + 1
        super().__init__(
            inner, _sums(clusters, inner.frequencies), np.full(count, 1 / count), float(count)
        )
        self.clusters = clusters

    def regression(self, weights: Array) -> Regression | None:
        regression = super().regression(weights)
        if regression is None or len(regression.response) != self.inner.nobs:
            return regression
        scores = (regression.null_residuals() * self.inner.row_scale)[:, None] * regression.design
        share = independent_rows(scores, self.matrix @ scores) / len(scores)
        return dataclasses.replace(regression, count=regression.count * share)


def design_effect(point: Point, clusterings: tuple[Array, ...]) -> float:
    """Return the median ratio of a moment's clustered variance to that of independent rows."""
    moments = point.moments
    rows, counts = point.values.dense() - point.values.mean(moments.weights), moments.frequencies
    alone = counts @ rows**2
    sums = (_sums(clusters, counts) @ rows for clusters in clusterings)
    excess = sum(np.maximum((part**2).sum(axis=0) - alone, 0) for part in sums)
    return 1 + float(np.median(excess / np.where(alone > 0, alone, np.inf)))


def adjusted(inner: Moments) -> Moments:
    """Append the row −a ḡ, with a = max(1, log(n)/2), which puts zero inside the hull."""
    level = max(1.0, np.log(inner.size) / 2)
    matrix = sparse.vstack([sparse.eye_array(inner.nobs), -level * inner.weights[None]])
    size = inner.size + 1
    return RowMap(inner, matrix, np.append(inner.weights * inner.size, 1) / size, size)
