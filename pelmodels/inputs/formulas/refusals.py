"""Errors for formulas that an engine cannot read, or would read as something else."""

import ast
import builtins
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pelmodels.exceptions import FormulaError, PelmodelsError, PelmodelsWarning
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.factors import Factor
from pelmodels.inputs.formulas.probe import Probe
from pelmodels.inputs.keywords import near_miss

_RANDOM_EFFECTS = (
    "Random effects such as (1 | g) are syntax of R's lme4, which pelmodels lacks. Write "
    "'y ~ x | g' for fixed effects, pass groups='g' for clustered errors, or write I(a | b) "
    "for 'or'."
)
_POWERS = "Write '**' for a power: I(x**2) for a square, and (a + b)**2 for all pairs."
_BY_UNIT = "sort by time with a row for every period, and write I(x.groupby(unit)"

# What to write for the functions and marks of R and its packages.
_R_NAMES = {
    name: advice
    for names, advice in {
        "factor as_factor as.factor i": "Write C(x) for categories.",
        "relevel": "Write C(x, Treatment('level')) for another reference level.",
        "as.numeric as.integer": "Write x.astype(float).",
        "log log2 log10 log1p exp sqrt sin cos": "Write np.{name}(x).",
        "poly": "Write x + I(x**2), or bs(x, df=4) for a spline.",
        "scale": "Write standardize(x).",
        "ns rcs": "Write cr(x, df=4, constraints='center') for a natural spline.",
        "s lo": "Write bs(x, df=6) for a spline, or use PartialSplineModel.",
        "ifelse": "Write np.where(condition, a, b).",
        "is.na": "Write x.isna().",
        "cut": "Write pd.cut(x, bins).",
        "interaction": "Write C(a):C(b).",
        "cbind": "Write the responses as a sum, as in 'successes + failures ~ x'.",
        "offset": "Pass offset= or exposure= to GeneralizedLinearModel.",
        "cluster": "Pass groups=.",
        "Surv": "For current status data, use CurrentStatusModel with time=.",
        "l lag": f"Write lag(x, 1) in DynamicPanelModel. Elsewhere, {_BY_UNIT}.shift(1)).",
        "f lead": f"For a lead, {_BY_UNIT}.shift(-1)).",
        "d diff": f"For a difference, {_BY_UNIT}.diff()).",
        "sw sw0 csw csw0 mvsw": "Fit each formula by itself, and compare() the results.",
        "TRUE FALSE NULL NA": "Write True, False, None or np.nan.",
    }.items()
    for name in names.split()
}
_R_MARKS = {
    "|": _RANDOM_EFFECTS,
    "^": _POWERS,
    "%in%": "'%in%' is R's. Write b/a to nest a in b, or a.isin([...]) to test for values.",
    "$": "'$' is R's. Name the column alone, or write frame.column.",
    "&&": "'&&' is R's. Write I((a > 0) & (b > 0)).",
    "!": "'!' is R's. Write I(x == 0) for 'not'.",
}
_R_MARK = re.compile(r"%in%|&&|!(?!=)|[|^$]")


@contextmanager
def engine_errors(text: str = "") -> Iterator[None]:
    """Turn whatever an engine raises, on `text` if that is known, into an error of ours."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (PelmodelsError, PelmodelsWarning, MemoryError):
        raise
    except Exception as error:
        origin = getattr(error, "origin", None)
        place = text or (origin.relevant_code() if origin else "")
        place = f" in {place if len(place) < 80 else place[:76] + ' ...'!r}" if place else ""
        # Further lines quote the formula as it was rewritten for the engine.
        reason = (getattr(error, "message", None) or str(error)).partition("\n")[0]
        if isinstance(error, RecursionError):
            reason = "it is too long or too deep for the engine. Write it as a sum of its terms."
        elif isinstance(error, SyntaxError) and ")." in text:
            reason = f"{error.msg}. formulaic needs I(...) around a chain of methods."
        elif re.search("outermost knots|beyond upper and/or lower bounds", reason):
            reason = (
                "some values lie outside the spline's range, where the data say little. To "
                "extrapolate, fit it with lower_bound and upper_bound."
            )
        message = f"The formula cannot be evaluated{place}: {reason.rstrip('.')}. {_r_advice(text)}"
        raise FormulaError(message.strip()) from error


def _r_advice(text: str) -> str:
    words = [token.text for token in syntax.tokens(text) if token.text[0] not in "'\"`"]
    marks = _R_MARK.findall("".join(words))
    names = [_r_name(word) for word in words if "." in word and word in _R_NAMES]
    return next(iter([*names, *map(_R_MARKS.__getitem__, marks)]), "")


def _r_name(name: str) -> str:
    return f"{name} is from R or one of its packages. " + _R_NAMES[name].format(name=name)


def refuse_unknown_names(factor: Factor, probe: Probe, data: pd.DataFrame) -> None:
    """Refuse a name that is neither a column nor known to the caller or the engine."""
    known = {**probe.builtins, **probe.namespace}
    for name in factor.functions:
        if not callable(known.get(name, getattr(builtins, name, None))):
            advice = _r_name(name) if name in _R_NAMES else "Define it, or pass it in eval_env."
            raise FormulaError(f"The formula calls {name!r}, which is no function here. {advice}")
    for name in factor.variables:
        value = known.get(name, getattr(builtins, name, ...))
        if name in probe.frame.columns or not (value is ... or (factor.column and callable(value))):
            continue
        advice = f" {_r_name(name)}" if name in _R_NAMES and name.isupper() else ""
        advice = advice or _where_to_find(name, list(data.columns), data.index.names)
        raise FormulaError(f"The formula names {name!r}, which is no column of data.{advice}")


def _where_to_find(name: str, columns: list[str], levels: Sequence[object]) -> str:
    if name in levels:
        return " It is in the index: pass data.reset_index()."
    return near_miss(name, columns)


def refuse_bitwise(factor: Factor, probe: Probe) -> None:
    """Refuse arithmetic and logic that Python would do bit by bit, unlike R and Stata."""
    for node in ast.walk(factor.tree):
        if advice := _bitwise_advice(node, node is factor.tree, probe):
            raise FormulaError(f"The formula has {factor.label!r}. {advice}")


def _bitwise_advice(node: ast.AST, outermost: bool, probe: Probe) -> str:
    def are(kinds: str, *sides: ast.expr) -> bool:
        dtypes = (getattr(probe.rows(side), "dtype", None) for side in sides)
        return all(getattr(dtype, "kind", "?") in kinds for dtype in dtypes)

    def is_flag(side: ast.expr) -> bool:
        value = probe.rows(side)
        return value is not None and bool(pd.Series(np.ravel(value)).dropna().isin([0, 1]).all())

    def is_logic(side: ast.expr) -> bool:
        return isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)

    match node:
        case ast.BinOp(left, ast.BitXor(), right) if not (is_flag(left) and is_flag(right)):
            return f"In Python '^' is not a power. {_POWERS}"
        case ast.BinOp(left, ast.BitOr(), right) if outermost and not are("b", left, right):
            return _RANDOM_EFFECTS
        case ast.BinOp(left, ast.Add(), right) if are("b", left, right):
            return "NumPy adds Booleans as 'or'. Write 1*a + 1*b to count them, or a | b."
        case ast.UnaryOp(ast.Invert(), operand) if are("i", operand):
            return "On integers '~' gives −1 and −2, not 1 and 0. Write x == 0 for 'not'."
        case ast.Compare(comparators=sides) if any(map(is_logic, sides)):
            return "Python takes '&' and '|' before a comparison. Write I((a > 0) & (b > 0))."
    return ""
