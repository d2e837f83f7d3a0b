"""The subjects and periods of a panel's rows, and the lags that they define."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array
from pelmodels.exceptions import InputError, SpecificationWarning, listing, warn
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, constant_column, to_matrix
from pelmodels.inputs.dtypes import common_index
from pelmodels.inputs.labels import label_columns, to_labels

# The unit in which times are counted, and how many of them make a period.
Step = tuple[Literal["value", "month", "second"], float]

# The nearest lag of each kind of variable that is uncorrelated with a differenced error.
FIRST_LAGS = {"endogenous": 2, "predetermined": 1}
# Fractions of a year are stored to a few digits, as 2000.083 is.
_OFF_GRID = 0.02
# As a share of a variable's range: a lag that was stored in single precision is still that lag.
_SAME = 1e-5
# A lag is recognised if this share of a column's rows can be compared with it.
_LEAST_OVERLAP = 0.1
_SCREENED_ROWS = 500


def _spacing(values: Array) -> float:
    """Return the longest step of which all differences are multiples."""
    gaps = np.diff(np.unique(values))
    if not (gaps % 1).any():
        return float(np.gcd.reduce(gaps.astype(np.int64))) or 1.0
    return float(gaps.sum() / np.round(gaps / gaps.min()).sum())


def _clocks(time: Array) -> dict[str, Array]:
    """Return times as numbers, in each unit that they may be counted in."""
    index = pd.Index(time).infer_objects()
    if isinstance(index, pd.PeriodIndex | pd.TimedeltaIndex):
        return {"value": index.asi8}
    if index.dtype.kind in "biuf" and np.isfinite(values := index.to_numpy(dtype=float)).all():
        return {"value": values}
    if index.inferred_type not in ("datetime64", "datetime", "date"):
        raise InputError(
            "time must be finite numbers, dates, periods or an ordered categorical, which say what "
            f"period comes before another; got {listing(map(repr, index.unique().tolist()), 3)}. "
            "Convert it, for example with pd.to_numeric or pd.to_datetime."
        )
    dates = pd.DatetimeIndex(index).tz_localize(None)
    seconds = (dates - pd.Timestamp(0)).total_seconds().to_numpy()
    return {"second": seconds, "month": (12 * dates.year + dates.month).to_numpy()}


def _periods(time: Array, step: Step | None) -> tuple[Array, Step]:
    clocks = _clocks(time)
    if step is None:
        # Months differ in length, so that seconds would put many periods between two of them.
        counts = {unit: len(np.unique(values)) for unit, values in clocks.items()}
        units = [unit for unit in clocks if counts[unit] == max(counts.values())]
        steps: list[Step] = [(unit, _spacing(clocks[unit])) for unit in reversed(units)]  # type: ignore[misc]
        step = min(steps, key=lambda own: np.ptp(clocks[own[0]]) / own[1])
    values = clocks.get(step[0], next(iter(clocks.values())))
    periods = (values - values.min()) / step[1]
    if (off := np.abs(periods - periods.round()) > _OFF_GRID).any():
        raise InputError(
            f"time must move in equal steps, apart from gaps; {listing(pd.unique(time[off]), 3)} "
            f"do not lie a whole number of steps of {step[1]:g} from the first. Number the periods."
        )
    return periods.round().astype(np.int64), step


class Variable(NamedTuple):
    """A series whose lags are instruments from the `first` on."""

    name: str
    first: int
    values: Array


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
        if (repeated := np.flatnonzero(panel._keys.duplicated())).size:
            raise InputError(
                f"Subject {groups[repeated[0]]} has more than one row at time {time[repeated[0]]} "
                f"(repeated rows: {len(repeated)}). A lag needs one row for each subject and "
                "time: remove or average the repeats, or check groups and time."
            )
        return panel

    @cached_property
    def length(self) -> int:
        return int(self.periods.max()) + 1

    @cached_property
    def _keys(self) -> pd.Index:
        return pd.Index(self.subjects * self.length + self.periods)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self._keys.to_numpy())

    def earlier(self, lag: int | Array, rows: Array | slice = ALL) -> Array:
        """Return the row of the same subject some periods before, or −1 if there is none."""
        keys = self._keys.to_numpy()[rows] - lag
        found = self._keys.get_indexer(keys.ravel()).reshape(keys.shape)
        return np.where(self.periods[rows] >= lag, found, -1)

    def too_short(self, reason: str) -> InputError:
        return InputError(
            f"There are too few periods: {reason}. time has {len(np.unique(self.periods))} values, "
            f"in steps of {self.step[1]:g}; if they are not evenly spaced, number the periods."
        )

    def lags_of(self, series: Array, columns: Array) -> Array:
        """Return the lag at which each column repeats a series, or −1; both may have NaN."""
        found, padded = np.full(columns.shape[1], -1), np.append(series, np.nan)
        slack = _SAME * (np.fmax.reduce(series) - np.fmin.reduce(series))
        rows = self._order[np.linspace(0, len(series) - 1, _SCREENED_ROWS).astype(int)]
        lags = np.arange(self.length)
        sample = padded[self.earlier(lags[:, None], rows)]
        for k, column in enumerate(columns.T):
            misses = np.abs(column[rows] - sample)
            for lag in lags[(misses <= slack).any(axis=1) & ~(misses > slack).any(axis=1)]:
                before = padded[self.earlier(lag)]
                both = ~np.isnan(column + before)
                enough = both.sum() > _LEAST_OVERLAP * np.count_nonzero(~np.isnan(column))
                same = enough and (np.abs(column - before)[both] <= slack).all()
                if same and (lag == 0 or np.ptp(before[both]) > 0):
                    found[k] = lag
                    break
        return found

    def histories(
        self, variables: Sequence[Variable], exog: Array, names: Sequence[str]
    ) -> tuple[list[Variable], Array]:
        """Return the variables by subject and period, and the lag of each that each column is.

        Lags are recognised by their values, so that one which was computed by hand is not taken
        for exogenous. The first variable is the response, and is left out if no column lags it.
        The periods begin as early as some column knows a value.
        """
        subjects = int(self.subjects.max()) + 1
        cure = f"Check that time counts periods: its step is {self.step[1]:g}."
        checks.check_cells("The panel", max(subjects, 10 * _SCREENED_ROWS), self.length, cure)
        series = np.column_stack([own.values for own in variables])
        among = np.array([self.lags_of(own.values, series) for own in variables])
        lags = np.array([self.lags_of(own.values, exog) for own in variables])
        response, before = variables[0], self.earlier(1)
        changes = (response.values - response.values[before])[before >= 0]
        if (changes == 0).any() and not np.nan_to_num(changes).any():
            raise InputError(f"The response {response.name} never changes within a subject.")
        if copies := [name for name, lag in zip(names, lags[0], strict=True) if lag == 0]:
            raise InputError(
                f"{listing(copies)} is the response itself; write lag(y, 1) for a lag."
            )
        # A variable that lags another, or repeats an earlier one, adds nothing.
        kept = ~((among > 0) | np.triu(among == 0, 1)).any(axis=0)
        kept[0] = (lags[0] > 0).any()
        found, margin = [], int(lags.max(initial=0))
        for j in np.flatnonzero(kept).tolist():
            grid, own = np.full((subjects, margin + self.length), np.nan), variables[j]
            sources = [(exog[:, k], lag, names[k]) for k, lag in enumerate(lags[j]) if lag > 0]
            for column, lag, name in [*sources, (own.values, 0, own.name)]:
                self._check_shift(name, column, own.values, lag)
                seen = ~np.isnan(column)
                grid[self.subjects[seen], self.periods[seen] + margin - lag] = column[seen]
            found.append(own._replace(values=grid))
        return found, lags[kept]

    def _check_shift(self, name: str, column: Array, series: Array, lag: int) -> None:
        """Warn of a lag that has taken some other row's value where the right one is lacking."""
        shifted = np.roll(series[self._order], lag)
        strays = (column[self._order] == shifted) & (self.earlier(lag, self._order) < 0)
        if strays.any() and (count := (strays & ~pd.Index(shifted).duplicated(False)).sum()):
            warn(
                f"In {count} rows, {name} comes from another subject or from across a gap in time, "
                "as with shift(). Make it NaN there, or write lag() in a formula.",
                SpecificationWarning,
            )


class Layout(NamedTuple):
    """What a model remembers of its panel besides the rows.

    Attributes
    ----------
    variables : list of tuple
        For each history, its name, its first valid lag, and how many regressors lag it.
    instrumented : list of int
        Those regressors.
    periods : dict
        The name of each period.
    time_effects : list of str
        The names of the last regressors, which are dummies for periods.
    too_short : int
        The number of subjects that give no equation.
    """

    variables: list[tuple[str, int, int]]
    instrumented: list[int]
    periods: dict[int, str]
    step: Step
    time_effects: list[str]
    too_short: int


def _in_roles(roles: Mapping[str, Any], exog: pd.DataFrame) -> list[Variable]:
    """Return the variables that `endogenous` and `predetermined` name or hold."""
    found: dict[str, Variable] = {}
    for role, given in roles.items():
        if not isinstance(given, pd.DataFrame):
            given = exog.iloc[:, checks.positions(role, () if given is None else given, [*exog])]
        if len(given) != len(exog):
            raise InputError(f"{role} has {len(given)} rows, but exog has {len(exog)}.")
        for name, column in zip(map(str, given), to_matrix(role, given)[0].T, strict=True):
            own = found.setdefault(name, Variable(name, FIRST_LAGS[role], column))
            if own.first != FIRST_LAGS[role]:
                raise InputError(f"{name} is both endogenous and predetermined; choose one.")
    return [*found.values()]


def _in_equations(dataset: Dataset, panel: Panel, rows: Array, system: bool) -> tuple[Array, Array]:
    """Mark the complete rows that take part, and those that end a differenced equation."""
    arrays, subjects = dataset.arrays, panel.subjects[rows]
    by_subject = {
        "A second column of groups clusters the subjects of the first": arrays["groups"].T[1]
        if arrays["groups"].ndim > 1
        else None,
        "freq_weights counts subjects": arrays.get("freq_weights"),
    }
    for meaning, values in by_subject.items():
        if values is not None and (pd.Series(values).groupby(subjects).nunique() > 1).any():
            raise InputError(f"{meaning}, so it must be the same in all rows of one.")
    counted = np.ones(len(rows)) * arrays.get("weights", 1) * arrays.get("freq_weights", 1) > 0
    earlier = panel.earlier(1, rows)
    if not (ends := counted & np.isin(earlier, rows[counted])).any():
        raise panel.too_short(
            "no subject has two consecutive ones in which the response and all regressors are "
            "known, so nothing can be differenced. One lag of the response needs 3 in a row"
        )
    return counted if system else ends | np.isin(rows, earlier[ends]), ends


def _period_name(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def arrange(
    dataset: Dataset,
    inputs: Mapping[str, Any],
    roles: Mapping[str, Any],
    system: bool,
    time_effects: bool,
) -> tuple[Dataset, Layout]:
    """Return the rows of the equations in the user's order, with their periods and histories.

    `dataset` has the complete rows of `inputs`, and in "row" their places. The other rows still
    give instruments. The histories have the subjects in the order in which they first appear.
    """
    common_index({**inputs, **{k: v for k, v in roles.items() if isinstance(v, pd.DataFrame)}})
    shown, names = label_columns("time", inputs["time"])[0], dict(dataset.names)
    groups, time = (to_labels(k, label_columns(k, inputs[k])) for k in ("groups", "time"))
    located = np.flatnonzero(~np.column_stack([pd.isna(groups), pd.isna(time)]).any(axis=1))
    panel, exog = Panel.of(groups[located], time[located]), to_matrix("exog", inputs["exog"])[0]
    response = Variable(names["endog"][0], 2, to_matrix("endog", inputs["endog"])[0][:, 0])
    given = [response, *_in_roles(roles, pd.DataFrame(exog, columns=names["exog"]))]
    given = [own._replace(values=own.values[located]) for own in given]
    variables, lags = panel.histories(given, exog[located], names["exog"])

    rows = np.searchsorted(located, dataset.arrays["row"])
    kept, ends = _in_equations(dataset, panel, rows, system)
    arrays = {name: array[kept] for name, array in dataset.arrays.items() if name != "row"}
    rows, ends, used = rows[kept], ends[kept], pd.unique(panel.subjects[rows[kept]])
    history = np.array([own.values[used] for own in variables] or np.zeros((0, len(used), 0)))
    periods = panel.periods[rows] + max(history.shape[2] - panel.length, 0)
    distinct, first = np.unique(periods, return_index=True)
    labels = dict(zip(distinct.tolist(), map(_period_name, shown.iloc[located[rows[first]]])))  # noqa: B905

    constant, columns = constant_column(arrays["exog"]), np.arange(exog.shape[1])
    if constant is not None and not system and arrays["exog"][0, constant] == 1:
        columns = np.delete(columns, constant)
    dummies = distinct[int(constant is not None) :] if system else np.unique(periods[ends])
    dummies = dummies if time_effects else dummies[:0]
    if columns.size + dummies.size == 0:
        raise InputError("The model has no regressor: differencing removes the intercept.")
    checks.check_cells("The design matrix", len(rows), len(columns) + len(dummies))
    matrix = np.column_stack([arrays["exog"][:, columns], periods[:, None] == dummies])
    arrays |= {"exog": matrix, "_period": periods, "_history": history}
    names["exog"] = [names["exog"][k] for k in columns]
    lagged = lags[:, columns] >= 0
    layout = Layout(
        [(v.name, v.first, int(own.sum())) for v, own in zip(variables, lagged, strict=True)],
        np.flatnonzero(lagged.any(axis=0)).tolist(),
        labels,
        panel.step,
        [f"{names['time'][0]}[{labels[period]}]" for period in dummies.tolist()],
        int(panel.subjects.max()) + 1 - len(used),
    )
    index = None if dataset.index is None else dataset.index[kept]
    return replace(dataset, arrays=arrays, names=names, index=index), layout
