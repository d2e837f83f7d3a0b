"""Formulas on a panel: `lag()`, and the variables whose lags are the instruments."""

import ast
import dataclasses
import re
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dtypes import plain_frame, to_frame
from pelmodels.inputs.formulas import evaluation, syntax
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.formulas.factors import Factor, callee, variables
from pelmodels.inputs.formulas.gaps import Gaps
from pelmodels.inputs.formulas.probe import Probe, operands
from pelmodels.inputs.formulas.terms import column_term
from pelmodels.inputs.keywords import near_miss
from pelmodels.inputs.labels import label_columns, to_labels
from pelmodels.inputs.panel import FIRST_LAGS, Panel, Step

# `lag` finds its rows here, so that a design, which is saved, holds none.
_PANEL: ContextVar[Panel] = ContextVar("panel")
_RANGE = re.compile(r"\blag\(.*,\s*\d+\s*:\s*\d+\s*\)")
_ONE_EACH = "Write each lag as a term of its own, as in lag(y, 1) + lag(y, 2)."


def lag(values: Any, k: int = 1) -> Any:
    """Return each subject's values k periods before. Saved formulas name this function."""
    panel = _PANEL.get()
    if not isinstance(k, Integral) or isinstance(k, bool) or k < 0:
        raise FormulaError(f"lag() takes a whole number of at least 0; got {k!r}. {_ONE_EACH}")
    if np.shape(values) != panel.periods.shape:
        raise FormulaError(
            "lag() takes one variable, with a value per row. Put it inside C() or a spline, as in "
            "C(lag(x, 1))."
        )
    column, earlier = pd.Series(values), panel.earlier(min(int(k), panel.length))
    if (earlier < 0).all():
        raise panel.too_short(f"no subject has two that are {k} apart, as lag() needs")
    column = column.astype(float) if column.dtype.kind in "biu" else column
    return column.iloc[earlier].set_axis(column.index).where(earlier >= 0)


@contextmanager
def lags_within(groups: Array, time: Array, step: Step | None = None) -> Iterator[None]:
    """Let `lag` refer to these rows."""
    token = _PANEL.set(Panel.of(groups, time, step))
    try:
        yield
    finally:
        _PANEL.reset(token)


def _lag_calls(tree: ast.expr) -> list[ast.Call]:
    return [n for n in ast.walk(tree) if isinstance(n, ast.Call) and callee(n) == "lag" and n.args]


def _as_factor(tree: ast.expr) -> Factor:
    return Factor(code := ast.unparse(tree), code)


def _stem(factor: Factor) -> Factor:
    """Return x of lag(x, k), or else the factor itself."""
    calls = _lag_calls(factor.tree)
    return _stem(_as_factor(calls[0].args[0])) if calls and calls[0] is factor.tree else factor


def _current(tree: ast.expr) -> set[str]:
    """Return the names that an expression reads in its own row."""
    if not (calls := _lag_calls(tree)):
        return set(variables(tree))
    if calls[0] is tree and [ast.unparse(own) for own in operands(tree)[1:]] != ["0"]:
        return set()
    return set().union(*map(_current, operands(tree)))


def _terms(design: Design) -> dict[str, list[Factor]]:
    """Return the factors of each term."""
    plain = {
        label: [*column_term(name, label)] for run in design.runs.values() for label, name in run
    }
    return {
        term: plain.get(term) or [f for f in design.factors if f":{f.label}:" in f":{term}:"]
        for term in design.terms
    }


def _values(factor: Factor, probe: Probe, column: pd.DataFrame) -> pd.Series | None:
    """Return a factor in every row that has it, if a column of the design is that or its lag."""
    values = probe.rows(factor.tree)
    if values is None or values.ndim > 1 or values.dtype.kind not in "biuf":
        return None
    values = np.where(Gaps.of([factor], probe).rows | np.isinf(values), np.nan, values)
    # A transform such as center() has learnt from other rows.
    same = (_PANEL.get().lags_of(values, column.to_numpy()) >= 0).all()
    return pd.Series(values, column.index) if same else None


def _lags_a_gap(call: ast.Call, probe: Probe) -> Array:
    """Return the rows to which a call such as lag(x > 0, 1) brings a gap that became a value."""
    if (values := probe.rows(call.args[0])) is None:
        return np.zeros(0, dtype=int)
    marks = Gaps.of([_as_factor(call.args[0])], probe).rows & pd.notna(np.asarray(values))
    shift = ast.Call(call.func, [ast.Name("_", ast.Load()), *call.args[1:]], call.keywords)
    return np.flatnonzero(probe.evaluate(shift, {"_": marks}) == 1)


def _declared(role: str, wanted: Any, meanings: Mapping[str, set[str]]) -> list[set[str]]:
    listed = isinstance(wanted, Collection) and not isinstance(wanted, str | pd.DataFrame)
    names = [] if wanted is None else list(wanted) if listed else [wanted]
    known = {"".join(name.split()): meaning for name, meaning in meanings.items()}
    for name in names:
        if not isinstance(name, str) or "".join(name.split()) not in known:
            got = repr(name) if isinstance(name, str) else type(name).__name__
            raise InputError(
                f"{role} must name variables or terms of the formula ({listing(meanings)}); got "
                f"{got}.{near_miss(got, meanings)}"
            )
    return [known["".join(name.split())] for name in names]


def _instrumenting(
    design: Design,
    exog: pd.DataFrame,
    response: set[str],
    roles: Mapping[str, Any],
    probe: Probe,
    y: Array,
) -> dict[str, pd.DataFrame]:
    """Return the variables of each role. Whatever is made of one of them needs instruments too.

    A name means the columns of the data that it reads; a term with a lag means only itself.
    """
    terms, columns, marks = _terms(design), design.columns, {}
    meanings: dict[str, set[str]] = {}
    places, data = design.terms, set(design.variables)
    for term, factors in terms.items():
        read = {name for factor in factors for name in factor.variables} & data
        now = set().union(*(_current(factor.tree) for factor in factors)) & data
        meanings |= {name: {name} for name in read}
        meanings |= {_stem(f).label: set(f.variables) & data for f in factors}
        meanings |= {term: read if read == now else {term}} if factors else {}
        marks[term] = read, now
    declared = {role: _declared(role, roles[role], meanings) for role in FIRST_LAGS}
    if both := [own for own in declared["endogenous"] if own in declared["predetermined"]]:
        raise InputError(f"{listing(both[0])} is both endogenous and predetermined; choose one.")
    declared["endogenous"].append(response)
    # A column that holds a lag of the response is known by its values, but center(column) is not.
    numbers = probe.frame.filter(items=design.inputs).select_dtypes("number")
    lagging = _PANEL.get().lags_of(y, numbers.to_numpy(dtype=float)) > 0
    declared["predetermined"] += [{name} for name in numbers.columns[lagging]]
    found: dict[str, dict[Any, pd.Series]] = {role: {} for role in FIRST_LAGS}
    for term, (read, now) in marks.items():
        causes = [own for sets in declared.values() for own in sets if own and own <= read | {term}]
        if not causes:
            continue
        series = dict(exog[[columns[k] for k in places[term]]].items())
        if len(terms[term]) == 1 and list(series) == [term]:
            stem = _stem(terms[term][0]) if any(own <= read for own in causes) else terms[term][0]
            if (values := _values(stem, probe, exog[[term]])) is not None:
                series, now = {stem.label: values}, _current(stem.tree)
        current = any(own in causes and own & (now | {term}) for own in declared["endogenous"])
        found["endogenous" if current else "predetermined"] |= series
    return {role: pd.DataFrame(own) for role, own in found.items() if own}


def _rows_with(
    frame: pd.DataFrame, extras: Mapping[str, Any], subset: Any, missing: str
) -> evaluation.Evaluated:
    """Return some options on the rows that have them, whose positions stand as the response."""
    outline, names = syntax.outline("_row_ ~ 1"), {"_row_": np.arange(len(frame))}
    return evaluation.evaluate(
        outline, frame, extras=extras, subset=subset, missing=missing, eval_env=names
    )


def evaluate(
    outline: syntax.Outline,
    data: Any,
    extras: Mapping[str, Any],
    roles: Mapping[str, Any],
    subset: Any,
    drop_cols: Collection[str] | None,
    missing: str,
    eval_env: Any,
) -> evaluation.Evaluated:
    """Evaluate a formula on every row that has a subject and a time, with NaN in its gaps.

    A row that lacks a lag gives no equation, but its values still serve as instruments. Their
    variables are among the extras.
    """
    if ranges := [text for _, text in outline["exog"] if _RANGE.search(text)]:
        raise FormulaError(f"{ranges[0]} has a range, as in R's plm. {_ONE_EACH}")
    frame, missing = to_frame(data)[0], checks.choice("missing", missing, ["none", "raise", "drop"])
    located = _rows_with(frame, {k: extras[k] for k in ("groups", "time")}, subset, missing)
    rows, first = np.unique(located.frames["endog"].to_numpy(dtype=int), return_index=True)
    labels = {name: own.iloc[first] for name, own in located.extras.items()}
    source, places = frame.iloc[rows].rename(columns=str), np.arange(len(frame))
    groups, time = (to_labels(k, label_columns(k, labels[k])) for k in ("groups", "time"))
    with lags_within(groups, time):
        whole = evaluation.evaluate(
            outline,
            data,
            extras={**extras, "row": places},
            subset=np.isin(places, rows),
            drop_cols=drop_cols,
            eval_env=ChainMap({"lag": lag}, dict(evaluation.caller_namespace(eval_env))),
        )
        complete, designs = np.searchsorted(rows, whole.extras.pop("row")), whole.designs.values()
        frames, given = (
            {
                name: own.set_axis(complete).reindex(range(len(rows))).set_axis(source.index)
                for name, own in parts.items()
            }
            for parts in (whole.frames, whole.extras)
        )
        read = dict.fromkeys(v for design in designs for v in design.variables if v in source)
        namespace = {k: v for design in designs for k, v in design.spec.namespace.items()}
        builtins = whole.designs["exog"].spec.parser.builtins()
        probe = Probe(plain_frame(source, list(read)), namespace, builtins)
        left, right = ([f for own in _terms(d).values() for f in own] for d in designs)
        if len(left) == 1 and (response := _values(left[0], probe, frames["endog"])) is not None:
            frames["endog"].iloc[:, 0] = response.to_numpy()
        made_of = set().union(*(_current(factor.tree) for factor in left))
        made_of &= set(whole.designs["endog"].variables)
        y = frames["endog"].iloc[:, 0].to_numpy()
        given |= _instrumenting(whole.designs["exog"], frames["exog"], made_of, roles, probe, y)
        calls = [call for factor in left + right for call in _lag_calls(factor.tree)]
        for call in calls:
            frames["exog"].iloc[_lags_a_gap(call, probe)] = np.nan
        # A row that only lacks its lags has no missing value.
        factors = left + right + [_as_factor(call.args[0]) for call in calls]
        gaps = Gaps.of([factor for factor in factors if "lag" not in factor.functions], probe)
    for name in given.keys() & extras.keys() - labels.keys():
        present = _rows_with(frame, {name: extras[name]}, None, "drop").frames["endog"]
        gaps.add(name, ~np.isin(rows, present))
    gaps.check(missing)
    dropped = located.dropped + int(gaps.rows.sum())
    return dataclasses.replace(whole, frames=frames, extras=given | labels, dropped=dropped)
