"""The subjects and periods of a panel's rows, and the lags that they define."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks

# The unit in which times are counted, and how many of them make a period.
Step = tuple[Literal["value", "month", "second"], float]

# Fractions of a year are stored to a few digits, as 2000.083 is.
_OFF_GRID = 0.02
# A lag that went through a file in single precision is still that lag.
_SAME = 1e-6
# A lag is recognised if this share of a column's rows can be compared with it.
_LEAST_OVERLAP = 0.1
_SCREENED_ROWS = 500


def _as_numbers(time: Array) -> tuple[Array, pd.DatetimeIndex | None]:
    """Return times as numbers, and as dates if they are."""
    index = pd.Index(time).infer_objects()
    if isinstance(index, pd.PeriodIndex):
        return index.asi8.astype(float), None
    if index.dtype.kind in "biuf":
        return index.to_numpy(dtype=float), None
    if index.dtype.kind == "m":
        return index.total_seconds().to_numpy(), None
    if index.inferred_type not in ("datetime64", "datetime", "date"):
        raise InputError(
            f"time must be numbers, dates, periods or an ordered categorical; got {time[0]!r}, "
            "which does not say what period comes before it. Convert it, for example with "
            "pd.to_numeric or pd.to_datetime."
        )
    dates = pd.DatetimeIndex(index).tz_localize(None)
    return (dates - pd.Timestamp(0)).total_seconds().to_numpy(), dates


def _spacing(values: Array) -> float:
    """Return the longest step of which all differences are multiples."""
    gaps = np.diff(np.unique(values))
    if gaps.size == 0:
        return 1.0
    if not (gaps % 1).any():
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    return float(gaps.sum() / np.round(gaps / gaps.min()).sum())


def _periods(time: Array, step: Step | None) -> tuple[Array, Step]:
    values, dates = _as_numbers(time)
    if not np.isfinite(values).all():
        raise InputError("time must be finite; it has infinite values.")
    months = values if dates is None else (12.0 * dates.year + dates.month).to_numpy()
    if step is None:
        step = ("value" if dates is None else "second"), _spacing(values)
        # Months and years differ in length, and so have no common step in seconds.
        distinct = np.unique(values)
        uneven = len(distinct) > 1 and step[1] < np.diff(distinct).min()
        if dates is not None and len(np.unique(months)) == len(distinct):
            step = (
                ("month", _spacing(months)) if uneven or (dates.day == dates.day[0]).all() else step
            )
    values = months if step[0] == "month" else values
    periods = (values - values.min()) / step[1]
    if (off := np.abs(periods - periods.round()) > _OFF_GRID).any():
        raise InputError(
            f"time must move in equal steps, apart from gaps; {listing(pd.unique(time[off]), 3)} "
            f"do not lie a whole number of steps of {step[1]:g} from the first. Number the periods."
        )
    return periods.round().astype(np.int64), step


@dataclass(frozen=True, eq=False)
class Panel:
    """The subject and the period of each row, both counted from zero."""

    subjects: Array
    periods: Array
    step: Step

    @classmethod
    def of(cls, groups: Array, time: Array, step: Step | None = None) -> "Panel":
        """Read labels without gaps. Of two columns of groups, the first has the subjects."""
        groups = groups.reshape(len(groups), -1)[:, 0]
        panel = cls(pd.factorize(groups)[0], *_periods(time, step))
        if not panel._keys.is_unique:
            repeated = np.flatnonzero(panel._keys.duplicated())
            raise InputError(
                f"Subject {groups[repeated[0]]} has more than one row at time {time[repeated[0]]} "
                f"({len(repeated)} rows repeat a subject and a time). A lag needs one row for "
                "each: remove or average the repeats, or check groups and time."
            )
        return panel

    @cached_property
    def length(self) -> int:
        return int(self.periods.max()) + 1

    @cached_property
    def _keys(self) -> pd.Index:
        return pd.Index(self.subjects * self.length + self.periods)

    def earlier(self, lag: int | Array, rows: Array | slice = ALL) -> Array:
        """Return the row of the same subject some periods before, or −1 if there is none."""
        keys = self._keys.to_numpy()[rows] - np.minimum(lag, self.length)
        found = self._keys.get_indexer(keys.ravel()).reshape(keys.shape)
        return np.where(self.periods[rows] >= lag, found, -1)

    @cached_property
    def _sample(self) -> tuple[Array, Array, Array]:
        """Rows from all over the panel, the lags that some of them have, and those lags' rows."""
        rows = np.argsort(self._keys)
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SCREENED_ROWS)).astype(int)]
        lags = np.unique(self.periods)
        earlier = self.earlier(lags[:, None], rows)
        return rows, lags[(earlier >= 0).any(axis=1)], earlier[(earlier >= 0).any(axis=1)]

    def lags_of(self, series: Array, columns: Array) -> Array:
        """Return the lag at which each column repeats a series, or −1; both may have NaN."""
        found, (rows, lags, earlier) = np.full(columns.shape[1], -1), self._sample
        padded, spread = np.append(series, np.nan), np.fmax.reduce(series) - np.fmin.reduce(series)
        slack = np.minimum(_SAME * np.abs(padded), spread / 1000) + 1e-10 * spread
        values, margins = padded[earlier], slack[earlier]
        for k, column in enumerate(columns.T):
            for lag in lags[~(np.abs(column[rows] - values) > margins).any(axis=1)]:
                before = self.earlier(lag)
                gaps = np.abs(column - padded[before])
                before, gaps = before[~np.isnan(gaps)], gaps[~np.isnan(gaps)]
                enough = len(gaps) > _LEAST_OVERLAP * np.count_nonzero(~np.isnan(column))
                if enough and np.ptp(series[before]) > 0 and (gaps <= slack[before]).all():
                    found[k] = lag
                    break
        return found

    def history(self, columns: Array, lags: Array, margin: int) -> Array:
        """Return a variable by subject and period, from columns that are its lags.

        The periods begin `margin` before the first, where only a lag knows the value.
        """
        shape = int(self.subjects.max()) + 1, margin + self.length
        checks.check_cells("The panel", *shape, "Check that time counts periods.")
        grid = np.full(shape, np.nan)
        for k in np.argsort(-lags, kind="stable"):
            seen = ~np.isnan(columns[:, k])
            grid[self.subjects[seen], self.periods[seen] + margin - lags[k]] = columns[seen, k]
        return grid
