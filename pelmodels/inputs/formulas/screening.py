"""Check the factors of a formula on their data before an engine allocates anything."""

import ast
import math
from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from pelmodels.exceptions import FormulaError, InputError, TooLargeError
from pelmodels.inputs import checks, labels
from pelmodels.inputs.dtypes import has_own_index, holds_dates, refuse_numbers_as_text
from pelmodels.inputs.formulas import refusals, syntax
from pelmodels.inputs.formulas.factors import Factor, Term, callee, factors_of, label
from pelmodels.inputs.formulas.parsers import too_wide
from pelmodels.inputs.formulas.probe import FAILED, Probe, operands

# The transforms that make many columns, and the arguments that say how many.
_BASES = ("bs", "cc", "cr", "cs", "poly")
_SIZES = ("df", "degree", "knots", "levels")
# Higher powers are lost in rounding, and take formulaic minutes.
_HIGHEST_DEGREE = 100


def screen(parts: Iterable[list[Term]], probe: Probe, data: pd.DataFrame) -> None:
    """Refuse what would be misread or too large, and warn of labels that look mistyped."""
    parts = list(parts)
    frame = probe.frame
    numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"}
    factors = [
        f for f in factors_of(t for terms in parts for t in terms) if f.column not in numeric
    ]
    widths: dict[Factor, int] = {}
    for factor in factors:
        with refusals.engine_errors(factor.label):
            refusals.refuse_unknown_names(factor, probe, data)
            refusals.refuse_bitwise(factor, probe)
            _check_values(factor, probe)
            widths[factor] = _width(factor.tree, probe)
    for terms in parts:
        columns = [math.prod(widths.get(factor, 1) for factor in term) for term in terms]
        if columns and max(columns) > checks.MAX_TERM_COLUMNS:
            raise too_wide(label(terms[np.argmax(np.array(columns, dtype=float))]))
        checks.check_cells("The design matrix", len(frame), sum(columns))
    as_they_are = (f.variables for f in factors if _leaves_text_as_it_is(f, probe))
    bare = {factor.column for factor in factors}
    for name in dict.fromkeys(name for names in as_they_are for name in names):
        if name in frame.columns and frame[name].dtype.kind == "O":
            labels.warn_of_stray_labels(f"Column {name!r}", frame[name])
            if name in bare:
                labels.warn_of_labelled_numbers(name, syntax.quote(name), frame[name])


def _leaves_text_as_it_is(factor: Factor, probe: Probe) -> bool:
    """Whether no function or method could clean the text of a column on its way."""
    steps = [n for n in ast.walk(factor.tree) if isinstance(n, ast.Call | ast.Attribute)]
    return all(callee(step) in probe.builtins for step in steps)


def _check_values(factor: Factor, probe: Probe) -> None:
    frame = probe.frame
    if factor.column in frame.columns and holds_dates(frame[factor.column]):
        raise InputError(
            f"Column {factor.column!r} holds dates or durations. Convert it to a number, such as "
            f"days since a start, or write C({factor.code}) for categories."
        )
    for piece in probe.pieces(factor.tree):
        value = probe.value(piece)
        text = getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U")
        dummies = text and _leaves_text_as_it_is(factor, probe)
        if callee(factor.tree) != "C" and (value is FAILED or dummies):
            for name in probe.columns_in(piece):
                refuse_numbers_as_text(name, frame[name])
        misplaced = has_own_index(value) and not value.index.equals(frame.index)
        # A transform's settings, such as knots from quantiles, are not rows.
        if misplaced and (piece is factor.tree or len(value) >= len(frame)):
            raise FormulaError(
                f"The index of {ast.unparse(piece)!r} ({len(value)} rows) differs from that of "
                f"data ({len(frame)} rows). Rows are never matched by position: make it a "
                "column of data, with data.assign()."
            )


def _width(node: ast.expr, probe: Probe) -> int:
    """Return about how many columns an expression becomes, and refuse too many."""
    if not any(map(probe.learns, ast.walk(node))):
        value = probe.rows(node)
        if value is None or np.ndim(value) > 1:
            return 1 if value is None else value.shape[1]
        return _dummies(node, probe) if value.dtype.kind in "OUS" else 1
    if not (isinstance(node, ast.Call) and probe.learns(node)):
        return max(_width(operand, probe) for operand in operands(node))
    settings = [keyword.value for keyword in node.keywords if keyword.arg in _SIZES]
    settings += node.args[1:3] if callee(node) in _BASES else []
    values = [probe.value(setting) for setting in settings]
    size = max([1, *(int(v) if isinstance(v, Integral) else np.size(v) for v in values)])
    shown = repr(ast.unparse(node)[:60])
    if size > checks.MAX_LEVELS:
        raise TooLargeError(
            f"{shown} asks for {size:,} columns, past the limit of "
            f"{checks.MAX_LEVELS:,} for one transform. Ask for fewer."
        )
    degrees = [probe.value(keyword.value) for keyword in node.keywords if keyword.arg == "degree"]
    if any(isinstance(degree, Integral) and int(degree) > _HIGHEST_DEGREE for degree in degrees):
        raise TooLargeError(f"The degree of {shown} is past the limit of {_HIGHEST_DEGREE}.")
    if callee(node) == "C":
        return max([size, *(_dummies(argument, probe) for argument in node.args[:1])])
    return size * math.prod(_width(argument, probe) for argument in node.args)


def _dummies(node: ast.expr, probe: Probe) -> int:
    if (value := probe.rows(node)) is None or np.ndim(value) > 1:
        return 1
    if (count := pd.Series(value).nunique()) > checks.MAX_LEVELS:
        raise TooLargeError(
            f"{ast.unparse(node)!r} has {count:,} levels, past the limit of {checks.MAX_LEVELS:,} "
            "for dummies. Merge levels, or absorb them as effects, as in 'y ~ x | id'."
        )
    return max(count - 1, 1)
