"""From a dynamic panel's inputs to its complete rows, and the histories that instrument them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, constant_column, to_matrix
from pelmodels.inputs.dtypes import common_index
from pelmodels.inputs.dynamic import Panel, Step
from pelmodels.inputs.labels import label_columns, to_labels
from pelmodels.models.dependence import levels
from pelmodels.models.rows import read_rows

# The nearest lag that is uncorrelated with a differenced error.
FIRST_LAGS = {"endogenous": 2, "predetermined": 1}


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
    n_time_effects : int
        How many of the last regressors are dummies for periods.
    n_too_short : int
        The number of subjects that give no equation.
    """

    variables: list[tuple[str, int, int]]
    instrumented: list[int]
    periods: dict[int, str]
    step: Step
    n_time_effects: int
    n_too_short: int


def _with_rows(dataset: Dataset, rows: Array) -> Dataset:
    index = None if dataset.index is None else dataset.index[rows]
    return replace(dataset, arrays={k: v[rows] for k, v in dataset.arrays.items()}, index=index)


def _candidates(
    role: str, given: Any, exog: Array, names: list[str]
) -> list[tuple[str, int, Array]]:
    """Return the name, the first valid lag and the values of each variable in a role."""
    if given is None:
        return []
    if not isinstance(given, pd.DataFrame):
        return [
            (names[k], FIRST_LAGS[role], exog[:, k]) for k in checks.positions(role, given, names)
        ]
    if len(given) != len(exog):
        raise InputError(f"{role} has {len(given)} rows, but exog has {len(exog)}.")
    columns = to_matrix(role, given)[0].T
    return [(str(k), FIRST_LAGS[role], own) for k, own in zip(given.columns, columns, strict=True)]


def _histories(
    panel: Panel, candidates: list[tuple[str, int, Array]], exog: Array
) -> tuple[list[tuple[str, int, int]], list[Array], Array]:
    """Return the variables that some regressor lags, their histories, and those regressors.

    The first candidate is the response. Lags are recognised by their values, so that one which
    was computed by hand is not taken for exogenous.
    """
    series = np.column_stack([values for _, _, values in candidates])
    among = np.array([panel.lags_of(values, series) for values in series.T])
    # A candidate that lags another, or repeats an earlier one, adds nothing.
    repeats = (among > 0) | np.triu(among == 0, 1)
    found = []
    for (name, first, values), repeat in zip(candidates, repeats.any(axis=0), strict=True):
        lags = panel.lags_of(values, exog)
        lags[[np.array_equal(values, own, equal_nan=True) for own in exog.T]] = 0
        if (lags >= 0).any() and not repeat:
            found.append((name, first, values, lags))
    margin = max((int(lags.max()) for *_, lags in found), default=0)
    variables, histories, taken = [], [], np.zeros(exog.shape[1], dtype=bool)
    for name, first, values, lags in found:
        own = lags >= 0
        columns = np.column_stack([values, exog[:, own]])
        histories.append(panel.history(columns, np.append(0, lags[own]), margin))
        variables.append((name, first, int(own.sum())))
        taken |= own
    return variables, histories, taken


def _period_name(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.10g}"
    return str(value).removesuffix(" 00:00:00")


def _check_subjects(dataset: Dataset, subjects: Array) -> None:
    """Refuse a cluster or a frequency that differs between the rows of a subject."""
    groups = dataset.arrays["groups"]
    by_subject = {
        "The second column of groups clusters the subjects of the first": groups[:, 1]
        if groups.ndim > 1
        else None,
        "freq_weights counts subjects": dataset.arrays.get("freq_weights"),
    }
    for meaning, values in by_subject.items():
        if values is not None and (pd.Series(values).groupby(subjects).nunique() > 1).any():
            raise InputError(f"{meaning}, so it must be the same in all rows of one.")


def _in_equations(dataset: Dataset, panel: Panel, rows: Array, system: bool) -> tuple[Array, Array]:
    """Mark the complete rows that take part, and those that end a differenced equation."""
    weights = [dataset.arrays[k] for k in ("weights", "freq_weights") if k in dataset.arrays]
    counted = np.all([own > 0 for own in weights], axis=0) & np.ones(len(rows), dtype=bool)
    usable = np.zeros(len(panel.periods) + 1, dtype=bool)
    usable[rows[counted]] = True
    earlier = panel.earlier(1, rows)
    if not (ends := counted & usable[earlier]).any():
        raise InputError(
            "There are too few periods: no subject has two consecutive ones in which the response "
            "and all regressors are known, so nothing can be differenced. One lag of the response "
            f"needs 3 in a row. time has {len(np.unique(panel.periods))} values, at least "
            f"{panel.step[1]:g} apart; if they are not evenly spaced, number the periods."
        )
    return counted if system else ends | np.isin(rows, earlier[ends]), ends


def read_panel(
    inputs: Mapping[str, Any],
    roles: Mapping[str, Any],
    options: Mapping[str, Any],
    missing: str,
    system: bool,
    time_effects: bool,
) -> tuple[Dataset, Layout]:
    """Return the rows of the equations in the user's order, with their periods and histories."""
    endog, exog, groups, time = (inputs[k] for k in ("endog", "exog", "groups", "time"))
    common_index({**inputs, **{k: v for k, v in roles.items() if isinstance(v, pd.DataFrame)}})
    response, design = to_matrix("endog", endog)[0][:, 0], to_matrix("exog", exog)[0]
    vectors = {"endog": endog, "row": np.arange(len(response))}
    labels = {"groups": groups, "time": time}
    dataset = read_rows(missing, options, {"exog": exog}, vectors, labels)[0]
    # Rows that are not complete still give instruments.
    groups, time = (to_labels(k, label_columns(k, v)) for k, v in labels.items())
    located = np.flatnonzero(~np.column_stack([pd.isna(groups), pd.isna(time)]).any(axis=1))
    panel = Panel.of(groups[located], time[located])
    rows = np.searchsorted(located, dataset.arrays.pop("row"))
    names = dataset.names["exog"]
    candidates = [
        own for role in FIRST_LAGS for own in _candidates(role, roles[role], design, names)
    ]
    if twice := {name for name, first, _ in candidates if first == 1} & {
        name for name, first, _ in candidates if first == 2
    }:
        raise InputError(f"{listing(twice)} is both endogenous and predetermined; choose one.")
    candidates.insert(0, (dataset.names["endog"][0], FIRST_LAGS["endogenous"], response))
    variables, histories, instrumented = _histories(
        panel,
        [(name, first, values[located]) for name, first, values in candidates],
        design[located],
    )
    if copies := [
        n
        for n, own in zip(names, design.T, strict=True)
        if np.array_equal(own, response, equal_nan=True)
    ]:
        raise InputError(f"{listing(copies)} is the response itself; its lag is written lag(y, 1).")

    kept, ends = _in_equations(dataset, panel, rows, system)
    dataset, rows, ends = _with_rows(dataset, kept), rows[kept], ends[kept]
    subjects = levels(dataset.arrays["groups"].reshape(len(rows), -1)[:, 0]).codes
    _check_subjects(dataset, subjects)
    used = panel.subjects[rows[np.unique(subjects, return_index=True)[1]]]
    history = np.array([own[used] for own in histories] or np.zeros((0, len(used), panel.length)))
    periods = panel.periods[rows] + history.shape[2] - panel.length
    distinct, first = np.unique(periods, return_index=True)
    shown = label_columns("time", inputs["time"])[0].iloc[located[rows[first]]]
    period_names = dict(zip(distinct.tolist(), map(_period_name, shown), strict=True))

    matrix, constant = dataset.arrays["exog"], constant_column(dataset.arrays["exog"])
    columns = np.arange(len(names))
    if constant is not None and not system and (matrix[0, constant] == 1):
        columns = np.delete(columns, constant)
    dummies = distinct[constant is not None :] if system else np.unique(periods[ends])
    dummies = dummies if time_effects else dummies[:0]
    if columns.size + dummies.size == 0:
        raise InputError("The model has no regressor: differencing removes the intercept.")
    dataset.arrays |= {
        "exog": np.column_stack([matrix[:, columns], periods[:, None] == dummies]),
        "_period": periods,
        "_history": history,
    }
    dataset.names["exog"] = [names[k] for k in columns] + [
        f"{dataset.names['time'][0]}[{period_names[period]}]" for period in dummies.tolist()
    ]
    del dataset.names["row"]
    too_short = int(panel.subjects.max()) + 1 - len(used)
    instrumented = np.flatnonzero(instrumented[columns]).tolist()
    return dataset, Layout(
        variables, instrumented, period_names, panel.step, len(dummies), too_short
    )
