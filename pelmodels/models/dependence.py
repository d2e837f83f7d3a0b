"""How the rows depend on each other: frequency weights, clusters and smoothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, gather
from pelmodels.inputs.options import DependenceOptions
from pelmodels.moments import smoothing
from pelmodels.moments.base import Moments
from pelmodels.moments.rows import Clustered


@dataclass(frozen=True, eq=False)
class Dependence:
    """The options of `DependenceOptions`, checked. A fit puts a number in place of "auto"."""

    groups: Array | None = None
    freq_weights: Array | None = None
    bandwidth: float | Literal["auto"] | None = None
    kernel: str | None = None

    def wrap(self, moments: Moments) -> Moments:
        """Return the moments of the independent units, from those of single rows."""
        if (counts := self.freq_weights) is not None:
            moments = moments.take(np.flatnonzero(counts), counts[counts > 0])
        if self.groups is not None:
            moments = Clustered(moments, group_codes(self.groups[self._counted])[0])
        if self.kernel is not None:
            moments = smoothing.smoothed(moments, self.kernel, float(self.bandwidth or 0))
        return moments

    @property
    def _counted(self) -> Array | slice:
        return ALL if self.freq_weights is None else self.freq_weights > 0

    def units(self, rows: pd.Index) -> tuple[pd.Index, Array | slice]:
        """Return the labels of the independent units, and which of them count."""
        if self.groups is not None:
            return group_codes(self.groups[self._counted])[1], ALL
        if self.kernel is not None:
            lags = len(smoothing.kernel_weights(self.kernel, float(self.bandwidth or 0))) // 2
            return rows[lags : len(rows) - lags], ALL
        return rows, self._counted


def read_rows(
    missing: str,
    options: DependenceOptions,
    matrices: Mapping[str, object],
    vectors: Mapping[str, object] | None = None,
    labels: Mapping[str, object] | None = None,
) -> tuple[Dataset, Dependence]:
    """Convert a model's own inputs, as `gather` takes them, together with the shared options."""
    dataset = gather(
        matrices,
        {**(vectors or {}), "freq_weights": options.get("freq_weights")},
        {"groups": options.get("groups"), **(labels or {})},
        missing=missing,
    )
    groups, counts = dataset.arrays.get("groups"), dataset.arrays.get("freq_weights")
    if counts is not None:
        wrong = counts[(counts < 0) | (np.abs(counts - np.round(counts)) > 1e-8)]
        if wrong.size or not counts.any():
            raise InputError(
                "freq_weights must say how often each row occurs, as whole numbers of at least 0 "
                f"that are not all 0; got {listing(wrong if wrong.size else counts, 3)}."
            )
    bandwidth, given = options.get("bandwidth"), options.get("kernel")
    if bandwidth is None and given is None:
        return dataset, Dependence(groups, counts)
    for other in ("groups", "freq_weights"):
        if other in dataset.arrays:
            raise InputError(
                f"bandwidth and kernel smooth one time series, and cannot be combined with {other}."
            )
    kernel = checks.choice("kernel", "truncated" if given is None else given, smoothing.KERNELS)
    if bandwidth is None or isinstance(bandwidth, str):
        checks.choice("bandwidth, if not a number,", bandwidth or "auto", ["auto"])
        return dataset, Dependence(bandwidth="auto", kernel=kernel)
    bandwidth = checks.number("bandwidth", bandwidth, inclusive=True)
    if 4 * bandwidth >= dataset.nobs:
        raise InputError(
            "bandwidth counts lags on each side, and must be under a quarter of the "
            f"{dataset.nobs} rows; got {bandwidth:g}."
        )
    return dataset, Dependence(bandwidth=bandwidth, kernel=kernel)


def group_codes(groups: Array) -> tuple[Array, pd.Index]:
    """Number the groups in the order of their labels, so that the order of rows is immaterial."""
    try:
        codes, labels = pd.factorize(groups, sort=True)
    except TypeError:
        codes, labels = pd.factorize(groups)
    return codes, pd.Index(labels)
