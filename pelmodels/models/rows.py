"""A model's rows: the checks of the shared options, and the way from rows to independent units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, SpecificationWarning, listing, warn
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, gather
from pelmodels.models.dependence import WEIGHTS, Dependence, combined_weights
from pelmodels.moments import smoothing
from pelmodels.moments.problem import Problem
from pelmodels.moments.rows import Clustered
from pelmodels.reporting.tables import Facts
from pelmodels.results.source import MomentSource

# Frequencies look like populations if their median is this large, in this many rows or more, and
# some variable is continuous: it fills under one in `_SPARSE_GRID` points of its own grid.
_POPULATION, _TABLE_ROWS, _SPARSE_GRID = 100, 20, 5


@dataclass(frozen=True)
class Smoothing:
    """The checked `bandwidth` and `kernel`."""

    bandwidth: float | Literal["auto"] | None = None
    kernel: str | None = None


def read_rows(
    missing: str,
    options: Mapping[str, Any],
    matrices: Mapping[str, object],
    vectors: Mapping[str, object] | None = None,
    labels: Mapping[str, object] | None = None,
) -> tuple[Dataset, Smoothing]:
    """Convert a model's own inputs, as `gather` takes them, together with the shared options."""
    dataset = gather(
        matrices,
        {**(vectors or {}), **{name: options.get(name) for name in ("freq_weights", "weights")}},
        {**{name: options.get(name) for name in ("groups", "absorb")}, **(labels or {})},
        missing=missing,
    )
    _check_frequencies(dataset)
    _check_weights(dataset)
    if (groups := dataset.arrays.get("groups")) is not None and groups.size > 2 * len(groups):
        raise InputError(
            f"groups takes one column, or two for two-way clusters; got {groups.shape[1]}. "
            "Leave out any that lies within another, or else keep the two with the fewest clusters."
        )
    return dataset, _smoothing(dataset, options.get("bandwidth"), options.get("kernel"))


def _check_frequencies(dataset: Dataset) -> None:
    if (counts := dataset.arrays.get("freq_weights")) is None:
        return
    wrong = counts[(counts < 0) | (np.abs(counts - np.round(counts)) > 1e-8)]
    if wrong.size or not counts.any():
        raise InputError(
            "freq_weights must say how often each row occurs, as whole numbers of at least 0 "
            f"that are not all 0; got {listing(wrong if wrong.size else counts, 3)}. For sampling "
            "or precision weights, use weights=."
        )
    if len(counts) < _TABLE_ROWS or np.median(counts) < _POPULATION:
        return
    variables = (dataset.arrays[name] for name in ("endog", "exog") if name in dataset.arrays)
    if any(_continuous(v) for array in variables for v in array.reshape(len(counts), -1).T):
        warn(
            f"freq_weights makes these {len(counts):,} rows count as {counts.sum():,.0f} "
            "independent observations. If they are populations or sampling weights, the standard "
            "errors are far too small: pass them as weights= instead.",
            SpecificationWarning,
        )


def _continuous(column: Array) -> bool:
    """Whether most rows have a value of their own, which is not a step of a table."""
    values = np.unique(column)
    if 2 * len(values) <= len(column):
        return False
    return bool(np.ptp(values) > _SPARSE_GRID * len(values) * np.diff(values).min())


def _check_weights(dataset: Dataset) -> None:
    for name in WEIGHTS:
        if (weights := dataset.arrays.get(name)) is not None and (weights < 0).any():
            raise InputError(f"{name} must be at least 0; got {listing(weights[weights < 0], 3)}.")
    weights = combined_weights(dataset)
    if weights is not None and not (weights * dataset.arrays.get("freq_weights", 1)).any():
        raise InputError("The weights are 0 in every row; some must be above 0.")


def _smoothing(dataset: Dataset, bandwidth: object, given: object) -> Smoothing:
    if bandwidth is None and given is None:
        return Smoothing()
    for other in ("groups", "freq_weights", "absorb"):
        if other in dataset.arrays:
            raise InputError(
                f"bandwidth and kernel smooth one time series, and cannot be combined with {other}."
            )
    kernel = checks.choice("kernel", "truncated" if given is None else given, smoothing.KERNELS)
    if bandwidth is None or isinstance(bandwidth, str):
        checks.choice("bandwidth, if not a number,", bandwidth or "auto", ["auto"])
        return Smoothing("auto", kernel)
    lags = checks.number("bandwidth", bandwidth, inclusive=True)
    if 4 * lags >= dataset.nobs:
        raise InputError(
            "bandwidth counts lags on each side, and must be under a quarter of the "
            f"{dataset.nobs} rows; got {lags:g}."
        )
    return Smoothing(lags, kernel)


class RowModel(MomentSource):
    """The part of a model that knows how its rows depend on each other."""

    _row_options: ClassVar[tuple[str, ...]] = ("groups", "freq_weights", "weights")
    _schema: ClassVar[dict[str, str]] = {"bandwidth": "bandwidth", "kernel": "kernel"}
    weights: Array | None = None

    def __init__(
        self, dataset: Dataset, smoothing: Smoothing, param_names: list[str] | None = None
    ) -> None:
        super().__init__(dataset, param_names)
        self.bandwidth, self.kernel = smoothing.bandwidth, smoothing.kernel

    @cached_property
    def _rows(self) -> Dependence:
        return Dependence.of(self._dataset, self.bandwidth, self.kernel)

    def _dependence(self, bandwidth: float | None, on_rows: bool) -> Dependence:
        return replace(self._rows, bandwidth=bandwidth, on_rows=on_rows or self._rows.on_rows)

    def _build(self, centre: bool) -> Problem:
        """Return the moments of single rows. Columns may be centred only if `centre`."""
        raise NotImplementedError

    def _needs_rows(self, problem: Problem) -> bool:
        """Whether a fit without a penalty must take the rows, not the clusters, as its units."""
        return self._rows.needs_rows(problem.moments.k_moments)

    def _may_take_rows(self, problem: Problem) -> bool:
        """Whether the units are clusters, whose rows could take their place."""
        return isinstance(problem.moments, Clustered)

    def _wrap(self, problem: Problem, bandwidth: float | None, on_rows: bool = False) -> Problem:
        dependence = self._dependence(bandwidth, on_rows)
        if dependence.n_clusters == 1:
            raise InputError("A column of groups needs at least 2 clusters; got 1.")
        return replace(problem, moments=dependence.wrap(problem.moments, problem.start))

    def _problem(self, centre: bool, bandwidth: float | None, on_rows: bool = False) -> Problem:
        self._require_data("This")
        return self._wrap(self._build(centre), bandwidth, on_rows)

    def _unit_labels(
        self, bandwidth: float | None, on_rows: bool = False
    ) -> tuple[pd.Index, Array | slice]:
        index = self._dataset.index
        rows = pd.RangeIndex(self._dataset.nobs) if index is None else index
        return self._dependence(bandwidth, on_rows).units(rows)

    def _nobs(self) -> int:
        return self._rows.nobs

    def _row_facts(self) -> Facts:
        given = [self._dataset.names[name][0] for name in WEIGHTS if name in self._array_names]
        return [("Weights:", " * ".join(given))] if given else []
