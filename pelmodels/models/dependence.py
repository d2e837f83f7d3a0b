"""How the rows depend on each other: weights, absorbed effects, clusters and smoothing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array
from pelmodels.inputs.dataset import Dataset
from pelmodels.moments import smoothing
from pelmodels.moments.absorbed import absorbed
from pelmodels.moments.base import Moments
from pelmodels.moments.effects import Effects, Factors
from pelmodels.moments.rows import Clustered, design_effect

# The arrays whose product multiplies a row's moments.
WEIGHTS = ("weights", "var_weights", "trials")


class Levels(NamedTuple):
    """A column of labels, as positions among its distinct values."""

    codes: Array
    labels: pd.Index

    def among(self, rows: Array) -> "Levels":
        """Return the levels of some rows, numbered afresh."""
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=len(self.labels)) > 0
        return Levels((np.cumsum(present) - 1)[codes], self.labels[present])


def levels(column: Array) -> Levels:
    """Number the levels in the order of their labels, so that the order of rows is immaterial."""
    try:
        codes, labels = pd.factorize(column, sort=True)
    except TypeError:
        codes, labels = pd.factorize(column)
    return Levels(codes, pd.Index(labels).infer_objects())


def _columns(labels: Array | None) -> Iterable[Array]:
    return () if labels is None else labels.reshape(len(labels), -1).T


def levels_by_column(labels: Array | None) -> tuple[Levels, ...]:
    """Number the levels of each column of labels."""
    return tuple(map(levels, _columns(labels)))


def _clusters(dataset: Dataset, factors: tuple[Levels, ...]) -> Iterator[Levels]:
    """Number each way of clustering. Text takes long, so one that is also absorbed is reused."""
    names, absorbed = dataset.names, _columns(dataset.arrays.get("absorb"))
    known = dict(zip(names.get("absorb", ()), zip(absorbed, factors, strict=True), strict=True))
    for k, column in enumerate(_columns(dataset.arrays.get("groups"))):
        twin = known.get(names["groups"][k]) if known else None
        yield twin[1] if twin and np.array_equal(twin[0], column) else levels(column)


def combined_weights(dataset: Dataset) -> Array | None:
    """Return the product of the weights that multiply the moments, if there are any."""
    given = [dataset.arrays[name] for name in WEIGHTS if name in dataset.arrays]
    return np.prod(given, axis=0) if given else None


@dataclass(frozen=True, eq=False)
class Dependence:
    """The shared options in the form that a fit needs.

    Attributes
    ----------
    counts : ndarray or None
        How often each row counts: its frequency, or zero if it has no weight.
    scale : ndarray or None
        The weights that multiply the moments, with a mean of one.
    clusters, factors : tuple of Levels
        Each way of clustering the rows that count, and each absorbed factor.
    bandwidth : float, "auto" or None
        A fit puts a number in place of "auto".
    on_rows : bool
        Whether the objective takes rows as its units, and leaves the clusters to inference.
    """

    nobs: int
    counts: Array | None
    scale: Array | None
    clusters: tuple[Levels, ...]
    factors: tuple[Levels, ...]
    effects: Effects | None
    bandwidth: float | Literal["auto"] | None
    kernel: str | None
    on_rows: bool

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        bandwidth: float | Literal["auto"] | None,
        kernel: str | None,
        factors: tuple[Levels, ...] = (),
    ) -> "Dependence":
        """Derive it from checked inputs, and the levels of their `absorb`."""
        counts, scale = dataset.arrays.get("freq_weights"), combined_weights(dataset)
        if scale is not None:
            # In a time series, a row without weight keeps its place.
            if kernel is None and not scale.all():
                counts = (scale > 0) * (1.0 if counts is None else counts)
            scale = scale / np.average(scale, weights=counts)
        clusters, effects = tuple(_clusters(dataset, factors)), None
        if counts is not None:
            clusters = tuple(way.among(counts > 0) for way in clusters)
        if factors:
            weights = _product(counts, scale)
            weights = np.ones(dataset.nobs) if weights is None else weights
            effects = Effects(Factors([factor.codes for factor in factors]), weights)
        nobs = dataset.nobs if counts is None else round(counts.sum())
        two_way = len(clusters) > 1
        return cls(nobs, counts, scale, clusters, factors, effects, bandwidth, kernel, two_way)

    @property
    def row_weights(self) -> Array | None:
        """The weight of each row in a mean."""
        return _product(self.counts, self.scale)

    @property
    def counted(self) -> Array | slice:
        """The rows that take part."""
        return ALL if self.counts is None else self.counts > 0

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters; the smaller, if there are two."""
        return min((len(way.labels) for way in self.clusters), default=None)

    @property
    def default_cov_type(self) -> Literal["efficient", "jackknife"]:
        """Weights and effects raise the leverage, and a fit on rows ignores the clusters."""
        plain = self.scale is None and self.effects is None and not self.on_rows
        return "efficient" if plain else "jackknife"

    def needs_rows(self, k_moments: int) -> bool:
        """Whether the clusters' sums cannot carry so many moments without a penalty."""
        return self.on_rows or 1 < (self.n_clusters or 0) <= k_moments

    def wrap(self, moments: Moments, start: Array) -> Moments:
        """Return the moments of the objective's units, from those of single rows."""
        if self.scale is not None:
            moments = moments.weighted(self.scale)
        if self.counts is not None:
            moments = moments.take(np.flatnonzero(self.counts), self.counts[self.counted])
        if self.effects is not None:
            moments = absorbed(moments, self.effects)
        if self.kernel is not None:
            return smoothing.smoothed(moments, self.kernel, float(self.bandwidth or 0))
        codes = tuple(way.codes for way in self.clusters)
        if codes and not self.on_rows:
            return Clustered(moments, codes[0])
        if not (ways := self.clusters or self.factors):
            return moments
        ratio = 1.0 if self.effects is None else self.nobs / max(self.nobs - self.effects.rank, 1)
        if len(codes) > 1:
            # Selection sees the clusters only through this.
            ratio = max(ratio, design_effect(moments.at(start), codes))
        return moments.dependent(ratio, codes, max(ways, key=lambda way: len(way.labels)).codes)

    def units(self, rows: pd.Index) -> tuple[pd.Index, Array | slice]:
        """Return the labels of the objective's units, and which of them count."""
        if self.clusters and not self.on_rows:
            return self.clusters[0].labels, ALL
        if self.kernel is not None:
            lags = len(smoothing.kernel_weights(self.kernel, float(self.bandwidth or 0))) // 2
            return rows[lags : len(rows) - lags], ALL
        return rows, self.counted


def _product(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first * second
