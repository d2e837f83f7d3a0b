"""Moments whose rows are linear combinations of other rows: clusters, smoothing, adjustment."""

import dataclasses

import numpy as np
from scipy import sparse

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.regression import Regression, independent_rows
from pelmodels.moments.wrappers import RowMap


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


def adjusted(inner: Moments) -> Moments:
    """Append the row −a ḡ, with a = max(1, log(n)/2), which puts zero inside the hull."""
    level = max(1.0, np.log(inner.size) / 2)
    matrix = sparse.vstack([sparse.eye_array(inner.nobs), -level * inner.weights[None]])
    size = inner.size + 1
    return RowMap(inner, matrix, np.append(inner.weights * inner.size, 1) / size, size)
