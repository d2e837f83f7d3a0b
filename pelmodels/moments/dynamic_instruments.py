"""The instruments of a dynamic panel, each as a sparse column on the rows in levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pelmodels._types import Array

# Moments that few subjects carry are left out while they would, by chance alone, put zero outside
# the convex hull more often than this.
_HULL_RISK = 0.01
# Pooled moments go this many lags beyond the model's own. More add noise and no information.
_SPARE_LAGS = 1


class Variable(NamedTuple):
    """A variable by subject and period, its first valid lag, and how many regressors lag it."""

    name: str
    history: Array
    first: int
    regressors: int


class Instrument(NamedTuple):
    """A column of Z by its nonzero entries; `lag` is 0 for a regressor that is its own."""

    name: str
    rows: Array
    values: Array
    lag: int = 0
    leading: bool = False


@dataclass(frozen=True, eq=False)
class Equations:
    """The complete rows of a panel, in the order of subject and period.

    Attributes
    ----------
    labels : mapping
        The name of each period.
    weights : ndarray
        They multiply the moments of the equation that ends in each row.
    """

    subjects: Array
    periods: Array
    labels: dict[int, str]
    weights: Array

    @cached_property
    def differenced(self) -> Array:
        """The rows that follow their subject's row of the period before."""
        return 1 + np.flatnonzero((np.diff(self.subjects) == 0) & (np.diff(self.periods) == 1))

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """For each row, the first and the last of its run of consecutive periods."""
        starts = np.delete(np.arange(len(self.subjects)), self.differenced)
        lengths = np.diff(starts, append=len(self.subjects))
        return np.repeat(starts, lengths), np.repeat(starts + lengths - 1, lengths)

    def within(self, columns: Array) -> Array:
        """Return columns less their mean in each run; exactly zero where they are constant."""
        first, last = self._runs
        changes, starts = columns - columns[first], np.unique(first)
        sums = np.add.reduceat(changes, starts)[np.searchsorted(starts, first)]
        return changes - sums / (last - first + 1)[:, None]

    def _by_period(self, rows: Array, collapse: bool) -> list[tuple[str, Array]]:
        if collapse:
            return [("", rows)]
        rows = rows[np.argsort(self.periods[rows], kind="stable")]
        parts = np.split(rows, np.flatnonzero(np.diff(self.periods[rows])) + 1)
        return [(self.labels[self.periods[part[0]]], part) for part in parts if part.size]

    def lagged(self, history: Array, lag: int, rows: Array) -> Array:
        """Return a variable some periods before some rows; NaN where it was not observed."""
        periods = self.periods[rows] - lag
        return np.where(periods >= 0, history[self.subjects[rows], np.maximum(periods, 0)], np.nan)

    def in_levels(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return the entries of an instrument of some rows. A value that is lacking is zero."""
        seen = np.nan_to_num(values) != 0
        return rows[seen], values[seen] * self.weights[rows[seen]]

    def in_differences(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """The same for the differenced equations that end in those rows."""
        rows, values = self.in_levels(rows, values)
        return np.append(rows, rows - 1), np.append(values, -values)

    def in_deviations(self, values: Array) -> tuple[Array, Array]:
        """The same for all equations in forward orthogonal deviations.

        Each takes from a row the mean of the later ones in its run, and is dated one period late,
        so that it has the valid lags of the differenced equation.
        """
        ends, (first, last) = self.differenced, self._runs
        later, own = last - np.arange(len(last)), np.zeros(len(last))
        own[ends - 1] = np.nan_to_num(values) * self.weights[ends]
        own *= np.sqrt(later / (later + 1))
        shares = own / np.maximum(later, 1)
        before = np.cumsum(shares) - shares
        return np.arange(len(last)), before - before[first] - own

    def deviations(self, column: Array) -> Array:
        """Return a column's forward orthogonal deviation in each equation."""
        rows = self.differenced - 1
        last, totals = self._runs[1][rows], np.cumsum(column)
        later = last - rows
        return ((totals[last] - totals[rows]) / later - column[rows]) * np.sqrt(later / (later + 1))

    def lags(self, variable: Variable, deepest: int, collapse: bool) -> Iterator[Instrument]:
        """Yield Arellano and Bond's instruments of the differenced equations."""
        for period, rows in self._by_period(self.differenced, collapse):
            for lag in range(variable.first, min(deepest, self.periods[rows].max()) + 1):
                name = f"lag({variable.name}, {lag})" + (f" [{period}]" if period else "")
                entries = self.in_differences(rows, self.lagged(variable.history, lag, rows))
                yield Instrument(name, *entries, lag, lag < variable.first + variable.regressors)

    def changes(self, variable: Variable, collapse: bool) -> Iterator[Instrument]:
        """Yield Blundell and Bond's instruments of the equations in levels."""
        lag, history = variable.first - 1, variable.history
        change = f"diff(lag({variable.name}, {lag}))" if lag else f"diff({variable.name})"
        for period, rows in self._by_period(np.arange(len(self.subjects)), collapse):
            values = self.lagged(history, lag, rows) - self.lagged(history, lag + 1, rows)
            name = f"{change} [level, {period}]" if period else f"{change} [level]"
            yield Instrument(name, *self.in_levels(rows, values), variable.first, collapse)

    def pooled(self, variable: Variable, deepest: int) -> Iterator[Instrument]:
        """Yield a few combinations of the instruments of `lags` that hold most of what they say.

        Forward deviations are serially uncorrelated, so their best instrument is a forecast of the
        regressors. The nearest lags give that, with the mean of the past for the subject's effect.
        """
        rows, first = self.differenced, variable.first
        beyond = min(first + variable.regressors + _SPARE_LAGS, deepest + 1)
        for lag in range(first, beyond):
            entries = self.in_deviations(self.lagged(variable.history, lag, rows))
            yield Instrument(f"lag({variable.name}, {lag}) [pooled]", *entries, lag, True)
        if beyond <= deepest:
            seen = ~np.isnan(variable.history)
            sums = (np.cumsum(part, axis=1) for part in (np.nan_to_num(variable.history), seen))
            total, count = (
                np.nan_to_num(self.lagged(own, first, rows))
                - np.nan_to_num(self.lagged(own, deepest + 1, rows))
                for own in sums
            )
            entries = self.in_deviations(total / np.maximum(count, 1))
            yield Instrument(f"past mean of {variable.name} [pooled]", *entries, beyond, True)


def with_pooled(
    instruments: Sequence[Instrument], pooled: Sequence[Instrument]
) -> list[Instrument]:
    """Put each pooled instrument in the place of the earliest one at its lag.

    In a balanced panel that changes the basis of the moments, and not their span.
    """
    rest, found = [own._replace(leading=False) for own in instruments if own.rows.size], []
    for new in pooled:
        if (
            place := next((k for k, own in enumerate(rest) if own.lag == new.lag), None)
        ) is not None:
            del rest[place]
            found.append(new)
    return found + rest


def as_matrix(instruments: Sequence[Instrument], nobs: int) -> sparse.csc_array:
    """Return the columns side by side."""
    ends = np.cumsum([0, *(len(own.rows) for own in instruments)])
    rows = np.concatenate([ends[:0], *(own.rows for own in instruments)])
    values = np.concatenate([np.zeros(0), *(own.values for own in instruments)])
    matrix = sparse.csc_array((values, rows, ends), (nobs, len(instruments)))
    matrix.sum_duplicates()
    return matrix


def too_thin(instruments: Sequence[Instrument], subjects: Array) -> Array:
    """Return the deepest lags of those that too few subjects carry.

    If n subjects alone carry d symmetric moments, zero lies outside their convex hull as often as
    n − 1 coins show fewer than d heads (Wendel's theorem).
    """
    carriers = [np.unique(subjects[own.rows]) for own in instruments]
    lags, sizes = np.array([own.lag for own in instruments]), np.array([*map(len, carriers)])
    rare = np.flatnonzero((lags > 0) & (2 * sizes <= subjects.max()))
    marks = [Instrument("", carriers[j], np.ones(sizes[j])) for j in rare]
    members = as_matrix(marks, int(subjects.max()) + 1)
    sizes, lags, kept = sizes[rare], lags[rare], np.ones(len(rare), dtype=bool)
    within = (members.T @ members).toarray() == sizes
    counts = within.sum(axis=1)
    while (
        risky := kept & (special.bdtr(np.minimum(counts, sizes) - 1, sizes - 1, 0.5) > _HULL_RISK)
    ).any():
        culprits = kept & within[np.argmin(np.where(risky, sizes, np.inf))]
        worst = np.argmax(np.where(culprits, lags - sizes / (sizes.max() + 1), -1))
        kept[worst] = False
        counts -= within[:, worst]
    return rare[~kept]
