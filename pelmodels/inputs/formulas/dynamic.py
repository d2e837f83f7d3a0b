"""Formulas on a panel: `lag()`, and the variables whose lags are the instruments."""

import ast
import copy
import dataclasses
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
from pelmodels.inputs.dynamic import Panel, Step
from pelmodels.inputs.formulas import evaluation, syntax
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.formulas.factors import Factor, callee, variables
from pelmodels.inputs.formulas.gaps import Gaps
from pelmodels.inputs.formulas.probe import Probe
from pelmodels.inputs.formulas.terms import column_term
from pelmodels.inputs.keywords import near_miss
from pelmodels.inputs.labels import label_columns, to_labels

ROLES = ("endogenous", "predetermined")
# `lag` finds its rows here, so that a design, which is saved, holds none.
_PANEL: ContextVar[Panel] = ContextVar("panel")


def lag(values: Any, k: int = 1) -> Any:
    """Return each subject's values k periods before. Saved formulas name this function."""
    panel = _PANEL.get()
    if not isinstance(k, Integral) or isinstance(k, bool) or k < 0:
        raise FormulaError(
            f"lag() takes one whole number of periods, at least 0; got {k!r}. Write each lag as a "
            "term of its own, as in lag(y, 1) + lag(y, 2)."
        )
    if np.shape(values) != panel.periods.shape:
        raise FormulaError(
            "lag() takes one variable, with a value per row. Put it inside C() or a spline, as in "
            "C(lag(x, 1))."
        )
    column, earlier = pd.Series(values), panel.earlier(int(k))
    column = column.astype(float) if column.dtype.kind in "biu" else column
    return column.iloc[earlier].set_axis(column.index).where(earlier >= 0)


@contextmanager
def lags_within(groups: Array, time: Array, step: Step | None = None) -> Iterator[Panel]:
    """Let `lag` refer to these rows."""
    token = _PANEL.set(panel := Panel.of(groups, time, step))
    try:
        yield panel
    finally:
        _PANEL.reset(token)


class _Unlagged(ast.NodeTransformer):
    """Replaces each call of `lag` by its variable; with `drop`, only a lag of 0."""

    def __init__(self, drop: bool = False) -> None:
        self.drop = drop

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if callee(node) != "lag" or not node.args:
            return self.generic_visit(node)
        periods = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        past = [ast.unparse(own) for own in periods] != ["0"]
        return ast.Constant(0) if self.drop and past else self.visit(node.args[0])


def _unlagged(factor: Factor) -> Factor:
    if "lag" not in factor.functions:
        return factor
    code = ast.unparse(_Unlagged().visit(copy.deepcopy(factor.tree)))
    return Factor(code, code)


def _factors(design: Design) -> list[Factor]:
    plain = (column_term(name, label)[0] for run in design.runs.values() for label, name in run)
    return [*design.factors, *(factor for factor in plain if factor.label not in design.dropped)]


@dataclasses.dataclass
class _Term:
    """A term's name, its factors and its columns."""

    name: str
    factors: list[Factor]
    columns: list[str]

    @classmethod
    def all_of(cls, design: Design) -> list["_Term"]:
        names, factors = design.columns, _factors(design)
        by_label = {factor.label: [factor] for factor in factors}
        return [
            cls(
                name,
                by_label.get(name) or [f for f in factors if f":{f.label}:" in f":{name}:"],
                [names[k] for k in places],
            )
            for name, places in design.terms.items()
        ]

    def reads(self, now: bool = False) -> set[str]:
        """Return the variables that it reads; with `now`, those that it reads unlagged."""
        trees = (_Unlagged(now).visit(copy.deepcopy(factor.tree)) for factor in self.factors)
        return {name for tree in trees for name in variables(tree)} - {"np", "pd"}

    def unlagged(self, probe: Probe) -> pd.Series | None:
        """Return the term without its lags, in every row, if it is a product of numbers."""
        factors = sorted(map(_unlagged, self.factors), key=lambda f: self.name.find(f.label))
        values = [probe.rows(factor.tree) for factor in factors]
        if not all(v is not None and v.ndim == 1 and v.dtype.kind in "biuf" for v in values):
            return None
        product = np.prod(np.array(values, dtype=float), axis=0)
        product[Gaps.of(factors, probe).rows | np.isinf(product)] = np.nan
        name = ":".join(factor.label for factor in factors)
        return pd.Series(product, probe.frame.index, name=name)


def _declared(
    argument: str, wanted: Any, terms: list[_Term]
) -> Iterator[tuple[_Term | None, set[str]]]:
    """Yield the term that each name means, if any, and the variables that it declares."""
    by_name = {"".join(n.split()): term for term in terms for n in (*term.columns, term.name)}
    known = {name for term in terms for name in term.reads()}
    listed = isinstance(wanted, Collection) and not isinstance(wanted, str | pd.DataFrame)
    for name in [] if wanted is None else wanted if listed else [wanted]:
        if not isinstance(name, str):
            raise InputError(
                f"{argument} must name variables or terms of the formula; got "
                f"{type(name).__name__}."
            )
        if (term := by_name.get("".join(name.split()))) is not None:
            yield term, term.reads() if term.reads() == term.reads(now=True) else set()
        elif name in known:
            yield None, {name}
        elif read := [t.reads() for t in terms if _stem(t) == "".join(name.split())]:
            yield None, read[0]
        else:
            names = [term.name for term in terms if term.factors]
            raise InputError(
                f"{argument} has {name!r}, which is no variable or term of the formula "
                f"({listing(names)}).{near_miss(name, [*names, *known])}"
            )


def _stem(term: _Term) -> str:
    return "".join(":".join(_unlagged(factor).label for factor in term.factors).split())


def _instrumenting(
    exog: pd.DataFrame,
    terms: list[_Term],
    response: _Term,
    options: Mapping[str, Any],
    probe: Probe,
    panel: Panel,
) -> dict[str, pd.DataFrame]:
    """Return the variables of each role. Whatever is made of one of them needs instruments too."""
    declared = {role: list(_declared(role, options.get(role), terms)) for role in ROLES}
    if both := [own for own in declared["endogenous"] if own in declared["predetermined"]]:
        name = listing(both[0][1]) if both[0][0] is None else both[0][0].name
        raise InputError(f"{name} is both endogenous and predetermined; choose one.")
    declared["endogenous"].append((None, response.reads()))
    found: dict[str, dict[str, pd.Series]] = {role: {} for role in ROLES}
    for term in terms:
        read, now = term.reads(), term.reads(now=True)
        inherited = [r for r in ROLES if any(own and own <= read for _, own in declared[r])]
        named = [role for role in ROLES if any(own is term for own, _ in declared[role])]
        if not inherited + named:
            continue
        columns = exog[term.columns]
        variable = term.unlagged(probe) if inherited and len(term.columns) == 1 else None
        if variable is not None and panel.lags_of(variable.to_numpy(), columns.to_numpy())[0] >= 0:
            found[inherited[0]][str(variable.name)] = variable
            continue
        current = any(
            named_term is term or (own <= read and own & now)
            for named_term, own in declared["endogenous"]
        )
        found["endogenous" if current else "predetermined"] |= dict(columns.items())
    return {role: pd.DataFrame(own) for role, own in found.items() if own}


def _rows_with(
    frame: pd.DataFrame, extras: Mapping[str, Any], subset: Any, missing: str
) -> evaluation.Evaluated:
    """Return some options on the rows that have them, whose positions stand as the response."""
    outline, places = syntax.outline("_row_ ~ 1", "refused", False), np.arange(len(frame))
    return evaluation.evaluate(
        outline, frame, extras=extras, subset=subset, missing=missing, eval_env={"_row_": places}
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
    frame, missing = to_frame(data)[0], checks.choice("missing", missing, ["none", "raise", "drop"])
    places = np.arange(len(frame))
    located = _rows_with(frame, {k: extras[k] for k in ("groups", "time")}, subset, missing)
    rows, first = np.unique(located.frames["endog"].to_numpy(dtype=int), return_index=True)
    labels = {name: own.iloc[first] for name, own in located.extras.items()}
    with lags_within(
        *(to_labels(k, label_columns(k, labels[k])) for k in ("groups", "time"))
    ) as panel:
        whole = evaluation.evaluate(
            outline,
            data,
            extras={**extras, "row": places},
            subset=np.isin(places, rows),
            drop_cols=drop_cols,
            eval_env=ChainMap({"lag": lag}, dict(evaluation.caller_namespace(eval_env))),
        )
        complete = np.searchsorted(rows, whole.extras.pop("row"))
        designs, source = whole.designs, frame.iloc[rows].rename(columns=str)
        read = dict.fromkeys(v for d in designs.values() for v in d.variables if v in source)
        probe = Probe(
            plain_frame(source, list(read)),
            {k: v for design in designs.values() for k, v in design.spec.namespace.items()},
            designs["exog"].spec.parser.builtins(),
        )

        def in_every_row(values: Any) -> Any:
            return values.set_axis(complete).reindex(range(len(rows))).set_axis(source.index)

        frames = {part: in_every_row(own) for part, own in whole.frames.items()}
        given = {k: in_every_row(own) for k, own in whole.extras.items() if k not in labels}
        response, terms = _Term.all_of(designs["endog"])[0], _Term.all_of(designs["exog"])
        given |= _instrumenting(frames["exog"], terms, response, roles, probe, panel)
        if (variable := response.unlagged(probe)) is not None:  # noqa: SIM102
            if panel.lags_of(variable.to_numpy(), frames["endog"].to_numpy())[0] == 0:
                frames["endog"].iloc[:, 0] = variable.to_numpy()
        # What is missing even without the lags, the data lack.
        gaps = Gaps.of([_unlagged(f) for own in designs.values() for f in _factors(own)], probe)
    for name in whole.extras.keys() - labels.keys():
        present = _rows_with(frame, {name: extras[name]}, None, "drop").frames["endog"]
        gaps.add(name, ~np.isin(rows, present))
    gaps.check(missing)
    dropped = located.dropped + int(gaps.rows.sum())
    return dataclasses.replace(whole, frames=frames, extras=given | labels, dropped=dropped)
