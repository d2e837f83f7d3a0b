"""The moments of a dynamic panel: for each subject, sparse instruments times its residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pelmodels._types import ALL, Array, Index
from pelmodels.inputs import checks
from pelmodels.inputs.panel import Variable
from pelmodels.moments.base import Moments, Point, Traits
from pelmodels.moments.regression import Regression, sparse_dot
from pelmodels.moments.values import Values
from pelmodels.moments.wrappers import GenericMoments

# Moments that few subjects carry are left out while they would, by chance alone, put zero outside
# the convex hull more often than this.
_HULL_RISK = 0.02
# Pooled moments go this many lags beyond the model's own. More add noise and no information.
_SPARE_LAGS = 1
# A first stage takes one control for this many rows, so that it fits little of the errors.
_ROWS_PER_CONTROL = 20
# What an entry of the sparse instruments and a moment cost, in cells of a dense matrix.
_CELLS_PER_ENTRY, _CELLS_PER_MOMENT = 5, 10_000


class Instrument(NamedTuple):
    """A column of Z by its entries; `leading` if it is among the few that say most."""

    name: str
    rows: Array
    values: Array
    lag: int = 0
    leading: bool = False


def as_matrix(instruments: Sequence[Instrument], nobs: int) -> sparse.csc_array:
    """Return the columns side by side."""
    ends = np.cumsum([0, *(len(own.rows) for own in instruments)])
    rows = np.concatenate([ends[:0], *(own.rows for own in instruments)])
    values = np.concatenate([np.zeros(0), *(own.values for own in instruments)])
    matrix = sparse.csc_array((values, rows, ends), (nobs, len(instruments)))
    matrix.sum_duplicates()
    return matrix


class DynamicMoments(GenericMoments):
    """Zᵢ′(yᵢ − Xᵢθ) on the rows in levels. An instrument z of differenced rows enters as D′z.

    Parameters
    ----------
    response, design, instruments
        y, X and Z.
    subjects : ndarray
        The subject of each row, counted from zero.
    owners : ndarray, optional
        For each parameter, the moment of its own regressor, or −1 if that is not exogenous.
    leading : ndarray, optional
        Marks the moments that say most about the parameters which own none.
    forecasts : sparse matrix, optional
        A few strong instruments for a first stage, if y and X are free of the subjects' effects.
    """

    def __init__(
        self,
        response: Array,
        design: Array,
        instruments: sparse.csc_array,
        subjects: Array,
        owners: Array | None = None,
        leading: Array | None = None,
        forecasts: sparse.csc_array | None = None,
    ) -> None:
        nobs, width = int(subjects.max()) + 1, instruments.shape[1]
        units = np.full(design.shape[1], float(response.std()) or 1.0)
        traits = Traits(linear=True, cheap_curvature=True, owners=owners)
        super().__init__(nobs, width, units, traits)
        self.response, self.design, self.instruments = response, design, instruments
        self.subjects, self.leading, self.forecasts = subjects, leading, forecasts
        self.transposed, entries, rows = instruments.T, instruments.tocoo(), len(subjects)
        self.subject_sums = sparse.csr_array((np.ones(rows), (subjects, np.arange(rows))))
        # Its product with the residuals is G, column after column.
        cells = entries.col.astype(np.int64) * nobs + subjects[entries.row]
        self.stacked = sparse.csc_array((entries.data, (cells, entries.row)), (width * nobs, rows))

    def at(self, theta: Array) -> Point:
        residuals = self.response - sparse_dot(self.design, theta)
        values = (self.stacked @ residuals).reshape(self.k_moments, self.nobs).T
        return DynamicPoint(self, theta, Values(values))

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        if (owners := self.traits.owners) is None or self.leading is None:
            return None
        spare = np.flatnonzero(self.leading) if few else np.arange(self.k_moments)
        spare = np.setdiff1d(spare, owners) if (owners[params] < 0).any() else spare[:0]
        return np.union1d(owners[params][owners[params] >= 0], spare)

    def subset(self, rows: Array) -> Moments:
        owners, leading, instruments = self.traits.owners, self.leading, self.instruments[:, rows]
        assert owners is not None and leading is not None
        owners = np.where(np.isin(owners, rows), np.searchsorted(rows, owners), -1)
        # The forecasts may rest on the moments that have gone.
        return DynamicMoments(
            self.response, self.design, instruments, self.subjects, owners, leading[rows]
        )

    @cached_property
    def _first_stages(self) -> tuple[Array, Array]:
        assert self.forecasts is not None and self.traits.owners is not None
        own, design = self.traits.owners >= 0, self.design
        ties = np.abs(design[:, ~own].T @ design).max(axis=0, initial=0)[own]
        controls = np.flatnonzero(own)[np.argsort(-ties)[: len(design) // _ROWS_PER_CONTROL]]
        basis = np.hstack([self.forecasts.toarray(), design[:, controls]])
        basis /= np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        fitted = basis @ np.linalg.lstsq(basis, design[:, ~own], rcond=None)[0]
        return np.flatnonzero(~own), design[:, ~own] - fitted

    def regression(self, weights: Array) -> Regression | None:
        if self.forecasts is None:
            return None
        (cols, residuals), design = self._first_stages, self.design.copy(order="F")
        design[:, cols] -= residuals
        by_row = weights[self.subjects]
        count = int(np.count_nonzero(by_row) - np.count_nonzero(weights))
        stages = (cols, residuals) if cols.size else None
        return Regression(
            design, self.response, 0.0, None, by_row / by_row.sum(), count, first_stages=stages
        )


class DynamicPoint(Point):
    moments: DynamicMoments

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        moments = self.moments
        weighted = weights[moments.subjects, None] * moments.design[:, cols]
        return -(moments.transposed @ weighted)[rows]

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        along = moments.instruments @ lam
        return -(moments.subject_sums @ (along[:, None] * moments.design[:, cols]))

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        return -(weights[moments.subjects] * (moments.instruments @ lam)) @ moments.design[:, cols]


@dataclass(frozen=True, eq=False)
class Equations:
    """The complete rows of a panel in the order of subject and period, and their instruments.

    Attributes
    ----------
    labels : dict
        The name of each period.
    weights : ndarray
        They multiply the moments of the equation that ends in each row.
    """

    subjects: Array
    periods: Array
    labels: dict[int, str]
    weights: Array
    max_lag: int | None

    @cached_property
    def ends(self) -> Array:
        """The rows that end a differenced equation: they follow that of the period before."""
        return 1 + np.flatnonzero((np.diff(self.subjects) == 0) & (np.diff(self.periods) == 1))

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """For each row, the first and the last of its run of consecutive periods."""
        starts = np.delete(np.arange(len(self.subjects)), self.ends)
        lengths = np.diff(starts, append=len(self.subjects))
        return np.repeat(starts, lengths), np.repeat(starts + lengths - 1, lengths)

    def within(self, columns: Array) -> Array:
        """Return columns less their mean in each run; exactly zero where they are constant."""
        first, last = self._runs
        changes, (starts, runs) = columns - columns[first], np.unique(first, return_inverse=True)
        return changes - (np.add.reduceat(changes, starts)[runs].T / (last - first + 1)).T

    def changes(self, columns: Array) -> Array:
        """Return the differences of columns, one for each of `ends`."""
        return columns[self.ends] - columns[self.ends - 1]

    def lagged(self, history: Array, lag: int, rows: Array) -> Array:
        """Return a variable some periods before some rows; NaN where it was not observed."""
        periods = self.periods[rows] - lag
        return np.where(periods >= 0, history[self.subjects[rows], np.maximum(periods, 0)], np.nan)

    def in_levels(self, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return the entries of an instrument of some rows. A value that is lacking is zero."""
        seen = np.abs(values) > 0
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
        (first, last), rows = self._runs, np.arange(len(self.subjects))
        later, own = last - rows, np.zeros(len(rows))
        own[self.ends - 1] = np.nan_to_num(values) * self.weights[self.ends]
        own *= np.sqrt(later / (later + 1))
        shares = own / np.maximum(later, 1)
        before = np.cumsum(shares) - shares
        return rows, before - before[first] - own

    def own(self, column: Array, pooled: bool) -> tuple[Array, Array]:
        """Return the entries of an exogenous regressor; it may be correlated with the effects."""
        if not pooled:
            return self.in_differences(self.ends, self.changes(column))
        rows = np.arange(len(column))
        return rows, self.within(self.weights * self.within(column))

    def _by_period(self, rows: Array, collapse: bool) -> list[tuple[str, Array]]:
        if collapse:
            return [("", rows)]
        rows = rows[np.argsort(self.periods[rows], kind="stable")]
        parts = np.split(rows, np.flatnonzero(np.diff(self.periods[rows])) + 1)
        return [(f"[{self.labels[self.periods[part[0]]]}]", part) for part in parts]

    def _deepest(self, variable: Variable) -> int:
        """Return the deepest lag that some equation has, and may use."""
        began = np.argmax(~np.isnan(variable.values), axis=1)[self.subjects[self.ends]]
        return int(min((self.periods[self.ends] - began).max(), self.max_lag or np.inf))

    def lags(self, variable: Variable, regressors: int, collapse: bool) -> Iterator[Instrument]:
        """Yield Arellano and Bond's instruments of the differenced equations."""
        deepest, parts = self._deepest(variable), self._by_period(self.ends, collapse)
        height, cure = (
            max(len(variable.values), _CELLS_PER_MOMENT),
            "Pass max_lag= or collapse=True.",
        )
        checks.check_cells("The instruments", _CELLS_PER_ENTRY * len(self.ends), deepest, cure)
        checks.check_cells("The moments", height, deepest * len(parts), cure)
        for period, rows in parts:
            for lag in range(variable.first, min(deepest, self.periods[rows].max()) + 1):
                entries = self.in_differences(rows, self.lagged(variable.values, lag, rows))
                leading = lag < variable.first + max(regressors, 1)
                yield Instrument(f"lag({variable.name}, {lag}){period}", *entries, lag, leading)

    def levels(self, variable: Variable, collapse: bool) -> Iterator[Instrument]:
        """Yield Blundell and Bond's instruments of the equations in levels."""
        lag, history = variable.first - 1, variable.values
        change = f"diff(lag({variable.name}, {lag}))" if lag else f"diff({variable.name})"
        for period, rows in self._by_period(np.arange(len(self.subjects)), collapse):
            values = self.lagged(history, lag, rows) - self.lagged(history, lag + 1, rows)
            yield Instrument(f"{change}{period} [level]", *self.in_levels(rows, values), 0, True)

    def pooled(self, variable: Variable, regressors: int) -> Iterator[Instrument]:
        """Yield a few instruments that hold most of what those of `lags` say.

        Forward deviations are serially uncorrelated, so their best instrument is a forecast of the
        regressors: the nearest lags, less the mean of the deeper ones for the subject's effect.
        """
        (name, first, history), deepest = variable, self._deepest(variable)
        seen, last = ~np.isnan(history), min(first + regressors + _SPARE_LAGS, deepest)
        history = history - np.nansum(history) / max(seen.sum(), 1)
        sums = np.cumsum([np.nan_to_num(history), seen], axis=2)

        def mean_from(lag: int) -> Array:
            total, count = (
                np.nan_to_num(self.lagged(own, lag, self.ends))
                - np.nan_to_num(self.lagged(own, deepest + 1, self.ends))
                for own in sums
            )
            return total / np.where(count > 0, count, np.nan)

        for lag in range(first, last + 1):
            if lag < last:
                label, values = str(lag), self.lagged(history, lag, self.ends) - mean_from(lag + 1)
            else:
                label, values = f"{lag}{'+' * (lag < deepest)}", mean_from(lag)
            yield Instrument(
                f"lag({name}, {label})[pooled]", *self.in_deviations(values), lag, True
            )

    def serial(self, residuals: Array, order: int) -> Instrument:
        """Return the differenced residuals of some periods before, as an instrument."""
        history = np.full((self.subjects[-1] + 1, self.periods.max() + 1), np.nan)
        history[self.subjects[self.ends], self.periods[self.ends]] = self.changes(residuals)
        earlier = self.lagged(history, min(order, history.shape[1]), self.ends)
        return Instrument("", *self.in_differences(self.ends, earlier))


def with_pooled(single: Sequence[Instrument], pooled: Sequence[Instrument]) -> list[Instrument]:
    """Put each pooled instrument in the place of the earliest single one at its lag.

    In a balanced panel with time effects, that changes their basis and not their span.
    """
    places = {own.lag: k for k, own in reversed([*enumerate(single)]) if own.rows.size}
    pooled = [own for own in pooled if own.lag in places]
    gone = {places[own.lag] for own in pooled}
    return [
        *pooled,
        *(own._replace(leading=False) for k, own in enumerate(single) if k not in gone),
    ]


def too_thin(instruments: Sequence[Instrument], subjects: Array) -> Array:
    """Return the deepest lags of those that too few subjects carry.

    If n subjects alone carry d symmetric moments, zero lies outside their convex hull as often as
    n − 1 coins show fewer than d heads (Wendel's theorem).
    """
    carriers = [np.unique(subjects[own.rows]) for own in instruments]
    rare = [j for j, own in enumerate(carriers) if 2 * len(own) <= subjects[-1]]
    sizes = np.array([len(carriers[j]) for j in rare], dtype=int)
    depths = np.array([instruments[j].lag for j in rare]) - sizes / (subjects[-1] + 1)
    marks = [Instrument("", carriers[j], np.ones(len(carriers[j]))) for j in rare]
    members = as_matrix(marks, subjects[-1] + 1)
    within = (members.T @ members).toarray() == sizes
    counts, kept = within.sum(axis=1), np.ones(len(rare), dtype=bool)
    while True:
        risks = special.bdtr(np.clip(counts, 1, sizes) - 1, sizes - 1, 0.5)
        if not (risky := kept & (risks > _HULL_RISK)).any():
            return np.array(rare, dtype=int)[~kept]
        culprits = kept & within[np.argmin(np.where(risky, sizes, np.inf))]
        worst = np.argmax(np.where(culprits, depths, -np.inf))
        kept[worst] = False
        counts -= within[:, worst]
