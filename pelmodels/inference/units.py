"""The independent units that a jackknife leaves out, and their Jacobians in small batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pelmodels._types import Array, Index
from pelmodels.moments.base import JacobianTerms, Moments, Point
from pelmodels.moments.values import TALL, Values, generic_numbers
from pelmodels.moments.wrappers import RowMap, RowPoint

# A batch and its few temporaries should stay in the cache.
_BATCH_CELLS = 1 << 16
# Each set of differenced Jacobians costs a pass over the whole function, so it is far larger.
_DIFFERENCED_CELLS = 1 << 22
# The step, in a parameter's units, at which rounding and curvature spoil a difference alike.
_STEP = 6e-6
# Differences are good to about 1e-10.
_PROPORTIONAL = 1e-8
# Up to this many passes over the rows cost less than gathering one of their columns.
_FEW_PRODUCTS = 3
# Fewer blocks of a series would leave next to no degrees of freedom.
_FEWEST_BLOCKS = 4


class Batch(NamedTuple):
    """Some units, each with the Jacobian `multiple · Γ + left′ right`, where Γ is that of all.

    `left` is units × terms × r, and `right` units × terms × p, with at most p terms.
    """

    units: Index
    left: Array
    right: Array
    multiple: Array | float = 0.0


@dataclass(frozen=True)
class Partition:
    """One way to divide rows into units.

    Attributes
    ----------
    codes : ndarray or None
        The unit of each row. With None, each copy of a row is a unit.
    frequencies : ndarray
        How often each row occurs.
    """

    codes: Array | None
    frequencies: Array

    @cached_property
    def counts(self) -> Array:
        """How many units each sum stands for."""
        return self.frequencies if self.codes is None else np.ones(self.codes.max() + 1)

    def matrix(self, weights: Array) -> sparse.csr_array:
        """Return the map from the rows to their weighted sum in each unit."""
        if self.codes is None:
            return sparse.diags_array(weights / self.frequencies, format="csr")
        shape = len(self.counts), len(weights)
        return sparse.csr_array((weights, (self.codes, np.arange(len(weights)))), shape)

    def totals(self, weights: Array) -> Array:
        """Return the weight of each unit."""
        if self.codes is None:
            return weights / self.frequencies
        return np.bincount(self.codes, weights, len(self.counts))

    def sums(self, weights: Array, rows: Array) -> Array:
        """Return the weighted sum of some values in each unit."""
        if self.codes is None:
            return self.totals(weights)[:, None] * rows
        return self.matrix(weights) @ rows


def windows(moments: Moments) -> RowMap | None:
    """Return the moments if their rows are windows over the rows of a series."""
    return moments if isinstance(moments, RowMap) and moments.traits.overlapping else None


def unsmoothed(point: Point) -> Point:
    """Return the point of the rows that `partitions` divides."""
    return point.inner if windows(point.moments) and isinstance(point, RowPoint) else point


def unsmoothed_weights(moments: Moments, weights: Array) -> Array:
    """Return the weights that those rows have in a weighted sum of the moments."""
    return weights if (smoothed := windows(moments)) is None else smoothed.transposed @ weights


def partitions(moments: Moments) -> list[Partition]:
    """Return the division into units; for two-way clusters, each way and then their cells.

    A series is cut into blocks of its unsmoothed rows: about 0.4 n^(2/3) + 1, which balances the
    dependence between blocks against their few degrees of freedom, and none shorter than a window.
    """
    if (smoothed := windows(moments)) is not None:
        length = smoothed.inner.nobs
        count = min(round(0.4 * length ** (2 / 3)) + 1, length // (length - moments.nobs + 1))
        count = min(max(count, _FEWEST_BLOCKS), length)
        return [Partition(np.arange(length) * count // length, np.ones(length))]
    ways: list[Array | None] = [*moments.traits.clusterings] or [None]
    if len(ways) == 2:
        first, second = moments.traits.clusterings
        ways.append(np.unique(first * (second.max() + 1) + second, return_inverse=True)[1])
    return [Partition(codes, moments.frequencies) for codes in ways]


def similar_rows(matrix: sparse.csr_array, width: int) -> Iterator[Array]:
    """Yield batches of rows with about as many entries, so that padding wastes little."""
    sizes = np.diff(matrix.indptr)
    order, start = np.argsort(sizes, kind="stable"), 0
    sizes = sizes[order]
    while start < len(order):
        longest = int(sizes[start]) * 5 // 4
        stop = start + max(_BATCH_CELLS // (max(longest, 1) * width), 1)
        stop = start + int(np.searchsorted(sizes[start:stop], longest, side="right"))
        yield order[start:stop]
        start = stop


def padded(matrix: sparse.csr_array, rows: Index) -> tuple[Array, Array]:
    """Return the columns and the entries of some rows, filled up with zeros to one length."""
    starts, stops = matrix.indptr[:-1][rows, None], matrix.indptr[1:][rows, None]
    places = starts + np.arange((stops - starts).max())
    real, places = places < stops, np.minimum(places, len(matrix.data) - 1)
    return matrix.indices[places], matrix.data[places] * real


def _slices(start: int, stop: int, cells: int) -> Iterator[slice]:
    height = max(_BATCH_CELLS // max(cells, 1), 1)
    return (slice(first, min(first + height, stop)) for first in range(start, stop, height))


def jacobians(point: Point, weights: Array, partition: Partition) -> Iterator[Batch]:
    """Yield the weighted sum of the rows' Jacobians in each unit."""
    if (terms := point.jacobian_terms()) is not None:
        return _from_terms(terms, weights, partition)
    return _from_differences(point, weights, partition)


def _from_terms(terms: JacobianTerms, weights: Array, partition: Partition) -> Iterator[Batch]:
    left, right = terms.left, terms.right
    k_params, width = right.shape[1], left.shape[1] + right.shape[1]
    scale = np.broadcast_to(terms.scale, len(left))
    if terms.rows is None and partition.codes is None:
        scale = scale * partition.totals(weights)
        for rows in _slices(0, len(left), width):
            yield Batch(rows, (scale[rows, None] * left[rows])[:, None], right[rows, None])
        return
    matrix = partition.matrix(weights)
    matrix = matrix if terms.rows is None else matrix @ terms.rows
    if len(left) >= TALL and left.shape[1] * k_params <= _FEW_PRODUCTS * width:
        # Summing each product in one pass is quicker than gathering the units' scattered rows.
        by_rows = matrix.tocsc()
        sums = np.array([Values(left, scale * column).mapped(by_rows).T for column in right.T])
        for rows in _slices(0, matrix.shape[0], left.shape[1] * k_params):
            yield _dense(rows, sums[:, :, rows].transpose(2, 0, 1))
        return
    for units in similar_rows(matrix, width):
        places, entries = padded(matrix, units)
        seconds = right[places]
        firsts = (entries * scale[places])[..., None] * (seconds if left is right else left[places])
        if places.shape[1] > k_params:
            yield _dense(units, seconds.transpose(0, 2, 1) @ firsts)
        else:
            yield Batch(units, firsts, seconds)


def _dense(units: Index, transposed: Array) -> Batch:
    count, k_params, _ = transposed.shape
    return Batch(units, transposed, np.broadcast_to(np.eye(k_params), (count, k_params, k_params)))


def _row_slopes(point: Point, direction: Array) -> Array:
    """Return each row's derivative along a direction whose length is about one unit."""
    moments, theta = point.moments, point.theta
    if moments.traits.linear:
        return moments.at(theta + direction).values.dense() - point.values.dense()
    ahead, behind = (moments.at(theta + s * _STEP * direction).values.dense() for s in (1, -1))
    return (ahead - behind) / (2 * _STEP)


def _from_differences(point: Point, weights: Array, partition: Partition) -> Iterator[Batch]:
    units, matrix = point.moments.units, partition.matrix(weights)
    (count, _), k_moments, k_params = matrix.shape, point.values.shape[1], len(units)
    # If a generic direction moves all units alike, as with means, every direction does.
    slopes = matrix @ _row_slopes(point, units * generic_numbers(k_params) / k_params)
    slopes /= np.maximum(np.abs(slopes).max(axis=0), np.finfo(float).tiny)
    total = partition.counts @ slopes
    multiples = slopes @ total / (total @ total)
    if np.abs(slopes - multiples[:, None] * total).max() < _PROPORTIONAL:
        for rows in _slices(0, count, k_moments + k_params):
            left, right = (np.zeros((len(multiples[rows]), 0, k)) for k in (k_moments, k_params))
            yield Batch(rows, left, right, multiples[rows])
        return
    height = max(_DIFFERENCED_CELLS // (k_moments * k_params), 1)
    for start in range(0, count, height):
        part = matrix[start : start + height]
        held = np.empty((k_params, part.shape[0], k_moments))
        for k, direction in enumerate(np.diag(units)):
            held[k] = part @ _row_slopes(point, direction) / units[k]
        for rows in _slices(start, start + part.shape[0], k_moments * k_params):
            yield _dense(rows, held[:, rows.start - start : rows.stop - start].transpose(1, 0, 2))
