"""From the outline of a formula to the terms of each matrix.

The engine expands each summand. They are added up here, since a sum of thousands takes the
engines minutes or overflows their stack.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, SpecificationWarning, warn
from pelmodels.inputs import checks
from pelmodels.inputs.dtypes import common_index, has_own_index
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.factors import Factor, Term, identity, variables_of
from pelmodels.inputs.formulas.parsers import Parser
from pelmodels.inputs.formulas.refusals import engine_errors
from pelmodels.inputs.formulas.syntax import Outline, Summand

Parts = dict[str, list[Term]]


def column_term(name: str, label: str) -> Term:
    return (Factor(syntax.quote(name), label),)


class Expansion:
    """Expands an outline against the columns of its data.

    `taken` names the columns that have a role outside the formula, such as the groups.
    """

    def __init__(
        self, outline: Outline, frame: pd.DataFrame, taken: Collection[str], parser: Parser
    ) -> None:
        self.columns, self.nobs = list(frame.columns), len(frame)
        self.taken, self.parser = taken, parser
        dotted = {name for name in self.columns if "." in name}
        self.labels = {syntax.quote(name): name for name in dotted}
        self.outline = {
            part: [(signs, syntax.quote_dotted(text, dotted)) for signs, text in summands]
            for part, summands in outline.items()
        }

    def parts(self) -> Parts:
        """Return the terms of each part. Only "exog" has an intercept by default."""
        return {part: self._sum(part) for part in self.outline}

    def _sum(self, part: str) -> list[Term]:
        summands = self.outline[part]
        terms: dict[tuple[str, ...], Term] = {}
        dotted = ("+", ".") in summands
        for signs, text in summands:
            for term in self._terms(text, part):
                if signs.count("-") % 2 == 0:
                    terms.setdefault(identity(term), term)
                elif not terms.pop(identity(term), None) and dotted and len(term) == 1:
                    self._check_removed(term[0])
        return [()] * self._has_intercept(part) + list(terms.values())

    def _check_removed(self, factor: Factor) -> None:
        """Refuse `. - name` if the name is misspelt, which would leave the column in the model."""
        if factor.column is not None:
            checks.positions("The formula", factor.column, self.columns)

    def _has_intercept(self, part: str) -> bool:
        """Ask the engine, with one stand-in for each run of summands that have no 0 or 1."""
        if part not in ("endog", "exog"):
            return False
        skeleton = ["0"] if part == "endog" else []
        for numbered, run in itertools.groupby(self.outline[part], _has_zero_or_one):
            for signs, text in run if numbered else [("+", "_")]:
                skeleton += [*signs, syntax.replace_dot(text, "_")]
        with engine_errors(" ".join(skeleton)):
            return () in self.parser.terms(" ".join(skeleton) or "1")

    def _terms(self, text: str, part: str) -> list[Term]:
        if text == ".":
            return [column_term(name, name) for name in self._rest(part)]
        if syntax.sole_variable(text) is not None:
            return [(Factor(text, self.labels.get(text, text)),)]
        shown = text
        if syntax.replace_dot(text, "_") != text:
            text = syntax.replace_dot(text, _long_sum([*map(syntax.quote, self._rest(part))]))
        with engine_errors(shown):
            checks.check_cells("The design matrix", self.nobs, self.parser.count(text))
            terms = [term for term in self.parser.terms(text) if term]
            # This parses the Python in each factor, so that its errors arise here.
            variables_of(terms)
        # patsy leaves x^2 to Python, and the factor is refused later.
        alone = len(terms) == 1 and "^" not in terms[0][-1].code
        if alone and (power := re.fullmatch(r"([^:]*?)\s*(?:\*\*|\^)\s*([2-9])", shown)):
            warn(
                f"In a formula {shown!r} is the term crossed with itself, which is the term alone. "
                f"Write I({power[1]}**{power[2]}) for a power.",
                SpecificationWarning,
            )
        return terms

    def _rest(self, part: str) -> list[str]:
        """The columns that a dot stands for: those with no role in another part."""
        others = [own for name, own in self.outline.items() if name != part]
        texts = [syntax.replace_dot(text, "_") for own in others for _, text in own]
        with engine_errors():
            used = variables_of(term for text in texts for term in self._terms(text, part))
        elsewhere = {*used, *self.taken}
        if not (rest := [name for name in self.columns if name not in elsewhere]):
            raise FormulaError("The '.' in the formula stands for no column of data.")
        return rest


def _has_zero_or_one(summand: Summand) -> bool:
    text = summand[1]
    if text.isidentifier():
        return False
    return any(token.text in ("0", "1") and not token.in_code for token in syntax.tokens(text))


def _long_sum(texts: list[str]) -> str:
    """Write a sum in blocks, since the engines recurse once for each plus sign."""
    size = math.isqrt(len(texts)) + 1
    blocks = (" + ".join(texts[k : k + size]) for k in range(0, len(texts), size))
    return "((" + ") + (".join(blocks) + "))"


def matrix_columns(name: str, matrix: Any) -> dict[str, Array]:
    """Name the columns of a matrix term as patsy does."""
    return {f"{name}[{k}]": column for k, column in enumerate(np.asarray(matrix).T)}


def with_outside_arrays(
    parts: Parts, frame: pd.DataFrame, outside: Mapping[str, Any]
) -> tuple[Parts, pd.DataFrame]:
    """Move the arrays that a formula takes from outside its data into the frame.

    Their rows then follow `subset` and the missing rows, and no saved formula holds them. A
    matrix that is a term becomes a term for each column.
    """
    terms = [term for own in parts.values() for term in own]
    alone = {term[0].column for term in terms if len(term) == 1}
    added: dict[str, Any] = {}
    spread: dict[str | None, list[Term]] = {}
    for name in variables_of(terms):
        value: Any = None if name in frame.columns else outside.get(name)
        if isinstance(value, list) and name in alone:
            value = pd.Series(value).to_numpy()
        if not has_rows(value, len(frame)):
            continue
        if np.ndim(value) == 1:
            common_index({"data": frame, name: value})
            added[name] = value.array if has_own_index(value) else np.asarray(value)
        elif name in alone and np.ndim(value) == 2:
            common_index({"data": frame, name: value})
            added |= (columns := matrix_columns(name, value))
            spread[name] = [column_term(column, column) for column in columns]
    if not added:
        return parts, frame

    def written_out(own: list[Term]) -> Iterator[Term]:
        for term in own:
            yield from spread.get(term[0].column, [term]) if len(term) == 1 else [term]

    frame = pd.concat([frame, pd.DataFrame(added, frame.index)], axis=1)
    return {part: list(written_out(own)) for part, own in parts.items()}, frame


def has_rows(value: Any, nobs: int) -> bool:
    """Whether `value` is an array or a frame with a row per observation."""
    return isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (nobs,)
