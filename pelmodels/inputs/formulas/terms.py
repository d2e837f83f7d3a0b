"""The terms of a formula, written out against its data before an engine sees them."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError
from pelmodels.inputs.dtypes import common_index, has_own_index
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.syntax import Term

Parts = Mapping[str, list[Term]]


def _other_roles(parts: Parts, part: str, dot: Term) -> set[str]:
    """The variables that a dot in one part of a formula does not stand for."""
    sides = [set(terms) for name, terms in parts.items() if name != "endog"]
    shared = set.intersection(*sides) if sides else set()
    if part != "endog" and dot in shared:
        # Outside an IV bracket, or in an ordinary formula, where I(x**2) leaves x in the dot.
        others = set.union(*sides) - shared | set(parts.get("endog", ()))
    else:
        others = {term for name, terms in parts.items() if name != part for term in terms}
    return {name for _, text in others for name in syntax.variables(text)}


def _long_sum(texts: list[str]) -> str:
    size = math.isqrt(len(texts)) + 1
    blocks = (" + ".join(texts[k : k + size]) for k in range(0, len(texts), size))
    return "((" + ") + (".join(blocks) + "))"


def written_out(
    parts: Parts, columns: pd.Index, taken: Collection[str]
) -> tuple[dict[str, list[Term]], dict[str, str]]:
    """Quote names such as Sepal.Length, and replace each dot by the columns with no other role.

    Returns the terms, and the labels of those that were quoted here.
    """
    dotted = {name for name in columns if "." in name}
    parts = {
        part: [(sign, syntax.quote_dotted(text, dotted)) for sign, text in terms]
        for part, terms in parts.items()
    }
    labels = {syntax.quote(name): name for name in dotted}
    expanded: dict[str, list[Term]] = {part: [] for part in parts}
    for part, terms in parts.items():
        for sign, text in terms:
            if "." not in text or syntax.expand_dot(text, "") == text:
                expanded[part].append((sign, text))
                continue
            elsewhere = _other_roles(parts, part, (sign, text)).union(taken)
            rest = {syntax.quote(name): name for name in columns if name not in elsewhere}
            if not rest:
                raise FormulaError("The '.' in the formula stands for no column of data.")
            labels.update(rest)
            texts = rest if text == "." else [syntax.expand_dot(text, _long_sum(list(rest)))]
            expanded[part] += [(sign, own) for own in texts]
    return {part: _cancel(terms) for part, terms in expanded.items()}, labels


def _cancel(terms: list[Term]) -> list[Term]:
    """Drop repeats of a variable, and variables that a later minus removes."""
    kept: dict[Any, Term] = {}
    compound: set[str] = set()
    for place, (sign, text) in enumerate(terms):
        name = syntax.sole_variable(text)
        if name is None:
            compound.update(syntax.bare_variables(text))
            kept[place] = (sign, text)
        elif sign == "+":
            kept.setdefault(name, (sign, text))
        else:
            kept.pop(name, None)
            # Only the engine can take x out of x*z.
            if name in compound:
                kept[place] = (sign, text)
    return list(kept.values())


def matrix_columns(name: str, matrix: Any) -> dict[str, Array]:
    """Name the columns of a matrix term as patsy does."""
    return {f"{name}[{k}]": column for k, column in enumerate(np.asarray(matrix).T)}


def with_outside_arrays(
    parts: Parts, labels: dict[str, str], frame: pd.DataFrame, outside: Mapping[str, Any]
) -> pd.DataFrame:
    """Move the arrays that a formula takes from outside its data into the frame.

    Their rows then follow `subset` and the missing rows, and no saved formula holds them. A
    matrix becomes a term for each column, in `parts` and `labels`.
    """
    added: dict[str, Any] = {}
    for terms in parts.values():
        for name in dict.fromkeys(n for _, text in terms for n in syntax.variables(text)):
            value: Any = None if name in frame.columns else outside.get(name)
            if isinstance(value, list) and ("+", name) in terms:
                value = pd.Series(value).to_numpy()
            if not has_rows(value, len(frame)):
                continue
            common_index({"data": frame, name: value})
            if np.ndim(value) == 1:
                added[name] = value.array if has_own_index(value) else np.asarray(value)
            elif ("+", name) in terms and np.ndim(value) == 2:
                spread = matrix_columns(name, value)
                added.update(spread)
                labels.update({syntax.quote(column): column for column in spread})
                place = terms.index(("+", name))
                terms[place : place + 1] = [("+", syntax.quote(column)) for column in spread]
    return pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1) if added else frame


def has_rows(value: Any, nobs: int) -> bool:
    """Whether `value` is an array or a frame with a row per observation."""
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (nobs,)
