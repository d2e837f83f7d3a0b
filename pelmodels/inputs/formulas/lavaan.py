"""The part of lavaan's model syntax that describes a covariance structure."""

import re
from dataclasses import dataclass

from pelmodels.exceptions import FormulaError
from pelmodels.inputs.formulas.syntax import syntax_error

_TOKEN = re.compile(
    r"(?P<skip>[ \t\r]+|[#!][^\n]*)|(?P<end>[\n;])|(?P<operator>=~|~~|~)"
    r"|(?P<number>-?\s*(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))"
    r"|(?P<name>[^\W\d][\w.]*|`[^`\n]+`)|(?P<plus>\+)|(?P<times>\*)|(?P<other>.)"
)


@dataclass
class Statement:
    """One relation between two variables.

    Attributes
    ----------
    modifier : float, str or None
        A fixed value, a label that parameters share, "NA" to free a default, or nothing.
    """

    left: str
    operator: str
    right: str
    modifier: float | str | None = None

    @property
    def key(self) -> tuple[bool, str, str]:
        """The cell that it sets: whether it is a covariance, its row and its column."""
        if self.operator == "~~":
            return True, min(self.left, self.right), max(self.left, self.right)
        return (
            (False, self.right, self.left)
            if self.operator == "=~"
            else (False, self.left, self.right)
        )


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.place = text, 0
        found = [(m.lastgroup or "", m.group(), m.start()) for m in _TOKEN.finditer(text)]
        found = [token for token in found if token[0] != "skip"]
        self.tokens: list[tuple[str, str, int]] = []
        for token in [*found, ("end", ";", len(text))]:
            # A statement may break its line before or after a plus sign, or after its operator.
            if token[1] == "\n" and self.tokens and self.tokens[-1][0] in ("plus", "operator"):
                continue
            while token[0] == "plus" and self.tokens and self.tokens[-1][1] == "\n":
                self.tokens.pop()
            self.tokens.append(token)

    def accept(self, kind: str) -> str | None:
        if self.tokens[self.place][0] != kind:
            return None
        self.place += 1
        return self.tokens[self.place - 1][1].strip("`")

    def expect(self, kind: str, wanted: str) -> str:
        if (found := self.accept(kind)) is None:
            syntax_error(self.text, self.tokens[self.place][2], f"The model needs {wanted} here.")
        return found

    def term(self) -> tuple[str, float | str | None]:
        start = self.tokens[self.place][2]
        if (number := self.accept("number")) is not None:
            value = float("".join(number.split()))
            if self.accept("times") is None:
                problem = "Means are not modelled; a number must fix a parameter, as in '0.8*x'."
                syntax_error(self.text, start, problem)
            if value and not 1e-15 <= abs(value) <= 1e15:
                problem = "A fixed value must be 0, or between 1e-15 and 1e15 in size."
                syntax_error(self.text, start, problem)
            return self.expect("name", "a variable"), value
        name = self.expect("name", "a variable")
        return (
            (name, None)
            if self.accept("times") is None
            else (self.expect("name", "a variable"), name)
        )

    def statements(self) -> list[Statement]:
        found: dict[tuple[bool, str, str], Statement] = {}
        while self.place < len(self.tokens):
            if self.accept("end") is not None:
                continue
            lefts = [self.expect("name", "a variable")]
            while self.accept("plus"):
                lefts.append(self.expect("name", "a variable"))
            operator = self.expect("operator", "one of the operators '=~', '~' and '~~'")
            while True:
                start = self.tokens[self.place][2]
                right, modifier = self.term()
                for left in lefts:
                    statement = Statement(left, operator, right, modifier)
                    if left == right and operator != "~~":
                        syntax_error(self.text, start, f"{left} cannot depend on itself.")
                    if found.setdefault(statement.key, statement) is not statement:
                        syntax_error(self.text, start, "This parameter is already in the model.")
                if not self.accept("plus"):
                    break
            self.expect("end", "a '+' or the end of the line")
        return list(found.values())


def parse(text: str) -> list[Statement]:
    """Return the statements of a model, in order."""
    if not isinstance(text, str):
        raise FormulaError(
            f"formula must be text, such as 'f =~ a + b'; got {type(text).__name__}."
        )
    statements = _Parser(text).statements()
    if not statements:
        raise FormulaError("The model is empty; write statements such as 'f =~ a + b + c'.")
    return statements


def variables(statements: list[Statement]) -> tuple[list[str], list[str]]:
    """Return the observed and the latent variables, in lavaan's order."""
    latent = list(dict.fromkeys(s.left for s in statements if s.operator == "=~"))
    names = [s.right for s in statements if s.operator == "=~"]
    for operator in ("~", "~~"):
        names += [
            getattr(s, side)
            for side in ("left", "right")
            for s in statements
            if s.operator == operator
        ]
    return [name for name in dict.fromkeys(names) if name not in latent], latent


def _with_markers(statements: list[Statement]) -> list[Statement]:
    """Fix each factor's first loading at 1, and whatever shares its label."""
    first = {s.left: s for s in reversed(statements) if s.operator == "=~"}.values()
    labels = {s.modifier for s in first if isinstance(s.modifier, str)} - {"NA"}
    return [
        Statement(s.left, s.operator, s.right, 1.0)
        if s.modifier in labels or (s.modifier is None and s in first)
        else s
        for s in statements
    ]


def with_defaults(statements: list[Statement]) -> list[Statement]:
    """Add what lavaan's sem() adds, with the covariances of exogenous variables free."""
    observed, latent = variables(statements)
    table = _with_markers(statements)
    indicators = {f: [s.right for s in table if (s.left, s.operator) == (f, "=~")] for f in latent}
    measured = [name for own in indicators.values() for name in own]
    sole = {own[0] for own in indicators.values() if len(own) == 1 and measured.count(own[0]) == 1}
    outcomes = list(dict.fromkeys(s.left for s in statements if s.operator == "~"))
    causes = {s.right for s in statements if s.operator == "~"}
    free = [name for name in observed + latent if name not in measured and name not in outcomes]
    added = [Statement(v, "~~", v, 0.0 if v in sole else None) for v in observed + latent]
    for block in (
        [name for name in free if name in latent],
        [name for name in outcomes if name not in causes and name not in measured],
        [name for name in free if name in causes and name in observed],
    ):
        added += [Statement(a, "~~", b) for k, a in enumerate(block) for b in block[k + 1 :]]
    given = {s.key for s in table}
    return table + [s for s in added if s.key not in given]
