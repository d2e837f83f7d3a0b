"""The parsers of the two engines, which say what the summands of a formula mean."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import patsy
from patsy.parse_formula import parse_formula

from pelmodels.exceptions import FormulaError, TooLargeError
from pelmodels.inputs import checks
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.factors import Factor, Term

# formulaic expands (a + b + c)**k by going through all 3**k products, some 10⁵ a second.
_MOST_PRODUCTS = 10_000_000


class Parser:
    """What pelmodels asks of an engine before it has seen any data."""

    def terms(self, text: str) -> list[Term]:
        """Expand a right-hand side; the intercept is the empty term."""
        raise NotImplementedError

    def builtins(self) -> Mapping[str, Any]:
        """Return the names that the engine gives to every formula."""
        raise NotImplementedError

    def native(self, factor: Factor) -> Any:
        """Return the engine's own form of a factor."""
        return factor.native or self.terms(factor.code)[-1][0].native

    def _tree(self, text: str) -> Any:
        raise NotImplementedError

    def _node(self, node: Any) -> tuple[str, Sequence[Any]]:
        """Return a node's operator and operands, or a leaf's text and none."""
        raise NotImplementedError

    def _check_power(self, base: int, power: int) -> None:
        """Refuse a power that the engine would take too long to expand."""

    def count(self, text: str) -> int:
        """Return at most how many terms a summand has, and refuse too many, without expanding."""
        if (count := self._count(self._tree(text))) > checks.MAX_TERM_COLUMNS:
            raise too_wide(text)
        return count

    def _count(self, node: Any) -> int:
        operator, operands = self._node(node)
        if not operands:
            return 1
        if operator in ("**", "^"):
            base, exponent = self._count(operands[0]), self._node(operands[1])[0]
            power = int(exponent) if exponent.isdecimal() else 1
            # Past this order any base that allows it is over the limit.
            orders = min(power, base, checks.MAX_TERM_COLUMNS.bit_length() + 1)
            count = sum(math.comb(base, k) for k in range(1, orders + 1))
            if count <= checks.MAX_TERM_COLUMNS:
                self._check_power(base, power)
            return count
        counts = [self._count(operand) for operand in operands]
        if operator == "-":
            return counts[0]
        if operator == ":":
            return math.prod(counts)
        return sum(counts) + (math.prod(counts) if operator == "*" else 0)


def too_wide(text: str) -> TooLargeError:
    return TooLargeError(
        f"The term {textwrap.shorten(text, 60)!r} expands past the limit of "
        f"{checks.MAX_TERM_COLUMNS:,} columns. Use fewer interactions, or pass a matrix."
    )


class PatsyParser(Parser):
    def terms(self, text: str) -> list[Term]:
        found = patsy.ModelDesc.from_formula(syntax.backticks_to_q(text)).rhs_termlist
        return [tuple(map(self.factor, term.factors)) for term in found]

    @staticmethod
    def factor(native: Any) -> Factor:
        return Factor(native.code, native.code, native)

    def builtins(self) -> Mapping[str, Any]:
        return {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}

    def _tree(self, text: str) -> Any:
        return parse_formula(syntax.backticks_to_q(text))

    def _node(self, node: Any) -> tuple[str, Sequence[Any]]:
        return node.type if node.args else node.token.extra, node.args


@cache
def _formulaic_parser() -> Any:
    from formulaic.parser import DefaultFormulaParser

    return DefaultFormulaParser()


class FormulaicParser(Parser):
    def terms(self, text: str) -> list[Term]:
        found = _formulaic_parser().get_terms(syntax.escapes_to_backticks(text)).root
        if isinstance(found, tuple):
            raise FormulaError("The formula cannot have parts divided by '|' here.")
        for native in (native for term in found for native in term.factors):
            # formulaic takes frame.column for one name; columns with a dot arrive here quoted.
            dotted = native.eval_method.value == "lookup" and "." in native.expr
            if dotted and f"`{native.expr}`" not in text:
                native.eval_method = "python"
        return [() if term == "1" else tuple(map(self.factor, term.factors)) for term in found]

    @staticmethod
    def factor(native: Any) -> Factor:
        as_python = syntax.quote if native.eval_method.value == "lookup" else syntax.backticks_to_q
        return Factor(as_python(native.expr), native.expr, native)

    def builtins(self) -> Mapping[str, Any]:
        from formulaic.transforms import TRANSFORMS

        return TRANSFORMS

    def _tree(self, text: str) -> Any:
        return _formulaic_parser().get_ast(syntax.escapes_to_backticks(text))

    def _node(self, node: Any) -> tuple[str, Sequence[Any]]:
        return (node.operator.symbol, node.args) if hasattr(node, "args") else (node.token, ())

    def _check_power(self, base: int, power: int) -> None:
        if power * math.log(max(base, 2)) > math.log(_MOST_PRODUCTS):
            raise TooLargeError(
                f"formulaic would go through {base}**{power} products to expand the formula, past "
                f"the limit of {_MOST_PRODUCTS:,}. Use a lower power, or join the terms with '*'."
            )
