"""The outline of a formula, which the engines cannot give: its sides, `[d ~ z]`, `|` and `.`.

The outline is a sum for each part. What a summand means is left to the engine.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Literal, NamedTuple, NoReturn

from pelmodels.exceptions import FormulaError, TooLargeError

# Python's own parser stops here.
MAX_NESTING = 200

_STRING = r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'"""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{_STRING}|`[^`]*`|{_NUMBER}|\w[\w.]*|\.[^\W\d][\w.]*|\S")
_VARIABLE = re.compile(rf"([^\W\d]\w*)(?![\w(])|`([^`]*)`|(?<![\w.])Q\(\s*({_STRING})\s*\)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OPERATORS = set("~|+-*/:^%([")

Summand = tuple[str, str]
Outline = dict[str, list[Summand]]
Instruments = Literal["refused", "optional", "required"]


class Token(NamedTuple):
    """A word or mark, its place, the brackets around it, and whether one of them is Python's."""

    text: str
    start: int
    depth: int
    in_code: bool

    @property
    def stop(self) -> int:
        return self.start + len(self.text)


def syntax_error(text: str, place: int, problem: str) -> NoReturn:
    """Raise an error that shows the line, with a caret under the place."""
    start = max(text.rfind("\n", 0, place) + 1, place - 60)
    line = text[start : place + 40].split("\n")[0].replace("\t", " ")
    raise FormulaError(f"{problem}\n    {line}\n    {' ' * (place - start)}^")


def tokens(text: str) -> Iterator[Token]:
    """Yield the tokens of a text whose quotes and brackets are balanced."""
    opened: list[Token] = []
    previous = "~"
    for match in _TOKEN.finditer(text):
        mark, place = match.group(), match.start()
        in_code = bool(opened) and opened[-1].in_code
        if mark in ("'", '"', "`"):
            syntax_error(text, place, "This quote in the formula is never closed.")
        if mark in _CLOSERS.values() and (not opened or _CLOSERS[opened.pop().text] != mark):
            syntax_error(text, place, f"This {mark!r} in the formula closes nothing.")
        calls = mark in _CLOSERS and (mark == "{" or previous not in _OPERATORS)
        token = Token(mark, place, len(opened), in_code or calls)
        if mark in _CLOSERS:
            opened.append(token)
            if len(opened) > MAX_NESTING:
                raise TooLargeError(f"The formula nests brackets past the limit of {MAX_NESTING}.")
        previous = mark
        yield token
    if opened:
        last = opened[-1]
        syntax_error(
            text, last.start, f"This bracket {last.text!r} in the formula is never closed."
        )


class _Span(NamedTuple):
    """A stretch of a formula, all at one depth of brackets or deeper."""

    formula: str
    tokens: Sequence[Token]
    start: int
    stop: int

    @property
    def text(self) -> str:
        return " ".join(self.formula[self.start : self.stop].splitlines()).strip()

    def fail(self, problem: str, place: int | None = None) -> NoReturn:
        syntax_error(self.formula, self.start if place is None else place, problem)

    def outer(self, marks: Collection[str]) -> list[int]:
        depth = self.tokens[0].depth if self.tokens else 0
        return [k for k, t in enumerate(self.tokens) if t.depth == depth and t.text in marks]

    def between(self, first: int, last: int) -> "_Span":
        start = self.tokens[first].stop if first >= 0 else self.start
        stop = self.tokens[last].start if last < len(self.tokens) else self.stop
        return _Span(self.formula, self.tokens[first + 1 : last], start, stop)

    def cut(self, places: list[int]) -> list["_Span"]:
        pairs = zip([-1, *places], [*places, len(self.tokens)], strict=True)
        return [self.between(*pair) for pair in pairs]

    def sides(self, example: str) -> list["_Span"]:
        if len(tildes := self.outer("~")) != 1:
            place = self.tokens[tildes[1]].start if tildes else None
            self.fail(f"The formula needs exactly one '~' here, as in {example!r}.", place)
        return self.cut(tildes)

    def summands(self) -> Iterator[tuple[str, "_Span"]]:
        """Yield each summand with the signs before it."""
        places = [
            k for k in self.outer(("+", "-")) if not k or self.tokens[k - 1].text not in "*/:^"
        ]
        signs = ""
        for span, place in zip(self.cut(places), [*places, None], strict=True):
            if span.tokens:
                yield signs, span
                signs = ""
            elif place is None:
                self.fail("The formula needs a term here.", self.stop)
            signs += "" if place is None else self.tokens[place].text

    def sum(self) -> list[Summand]:
        return [(signs or "+", span.text) for signs, span in self.summands()]


def outline(formula: str, instruments: Instruments = "refused", effects: bool = False) -> Outline:
    """Return the signed summands of each part of `y ~ w + [d ~ z] | a + b`.

    The parts are "endog" (y), "exog" (w) and, where the formula has them, "endogenous" (d),
    "instrument" (z) and "absorb" (a + b).
    """
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be text, such as 'y ~ x'; got {type(formula).__name__}.")
    whole = _Span(formula, list(tokens(formula)), 0, len(formula))
    bars, tildes = whole.outer("|"), whole.outer("~")
    if bars and (len(bars) > 1 or any(tilde > bars[0] for tilde in tildes)):
        whole.fail(
            "One '|' may follow the regressors, with the effects after it. Instruments go in a "
            "bracket, in IVModel: 'y ~ w + [d ~ z] | firm + year'.",
            whole.tokens[bars[-1]].start,
        )
    regression, *absorbed = whole.cut(bars)
    left, right = regression.sides("y ~ w + [d ~ z]" if instruments == "required" else "y ~ x")
    parts = {"endog": left.sum(), **_regressors(right, instruments)}
    if instruments == "required" and "instrument" not in parts:
        whole.fail(
            "The formula names no instruments: add a bracket such as '[d ~ z1 + z2]', "
            "or use LinearModel.",
            regression.stop,
        )
    if absorbed and not effects:
        whole.fail(
            "This model cannot absorb the effects after '|', as LinearModel, IVModel and "
            "GeneralizedLinearModel can; DynamicPanelModel removes those of its groups by itself. "
            "Write C(name) for the dummies of a few large levels, or I(a | b) for 'or'.",
            regression.stop,
        )
    return parts | ({"absorb": absorbed[0].sum()} if absorbed else {})


def _regressors(side: _Span, instruments: Instruments) -> Outline:
    parts: Outline = {"exog": []}
    for signs, span in side.summands():
        marks = span.outer("[]")
        pairs = zip(marks[::2], marks[1::2], strict=True)
        brackets = [(a, b) for a, b in pairs if a == 0 or span.between(a, b).outer("~")]
        if not brackets:
            parts["exog"].append((signs or "+", span.text))
            continue
        opening, closing = brackets[0]
        place = span.tokens[opening].start
        if instruments == "refused":
            span.fail(
                "Instruments in [...] need IVModel, GeneralizedLinearModel or QuantileModel.", place
            )
        if "-" in signs or "instrument" in parts:
            span.fail("Add one bracket with '+', as in '[d1 + d2 ~ z1 + z2]'.", place)
        if opening or closing < len(span.tokens) - 1:
            place = place if opening else span.tokens[closing].stop
            span.fail("A '+' must join the bracket to the other terms.", place)
        left, right = span.between(opening, closing).sides("[d ~ z]")
        parts |= {"endogenous": left.sum(), "instrument": right.sum()}
    return parts


def sole_variable(text: str) -> str | None:
    """Return the name if the text is one variable, bare or quoted, and nothing else."""
    if not (match := _VARIABLE.fullmatch(text)):
        return None
    if not match[3]:
        return match[1] or match[2]
    try:
        return ast.literal_eval(match[3]) if "\\" in match[3] else match[3][1:-1]
    except (SyntaxError, ValueError):
        return None


def quote(name: str) -> str:
    """Return a column's name as both engines read it."""
    # Python would read the micro sign as a Greek mu, which is another name.
    stable = unicodedata.normalize("NFKC", name) == name and not keyword.iskeyword(name)
    if stable and name.isidentifier() and re.fullmatch(r"\w+", name):
        return name
    return "Q({})".format(repr(name).replace("`", r"\x60"))


def _rewritten(text: str, change: Callable[[re.Match[str]], str | None]) -> str:
    return _TOKEN.sub(lambda match: change(match) or match.group(), text)


def quote_dotted(text: str, dotted: Collection[str]) -> str:
    """Quote the columns with a dot in their name, which Python would take for an attribute."""

    def quoted(match: re.Match[str]) -> str | None:
        name = match.group()
        named = name in dotted and name[0].isidentifier() and not text.startswith("(", match.end())
        return quote(name) if named else None

    return _rewritten(text, quoted) if "." in text else text


def replace_dot(text: str, replacement: str) -> str:
    """Put `replacement` for each dot that stands for the other columns."""
    return _rewritten(text, lambda match: replacement if match.group() == "." else None)


def backticks_to_q(text: str) -> str:
    """Rewrite formulaic's quotes as Python."""
    return _rewritten(text, lambda m: f"Q({m.group()[1:-1]!r})" if m.group()[0] == "`" else None)


def escapes_to_backticks(text: str) -> str:
    """Rewrite Q() for formulaic where the name has an escape or a lone bracket."""

    def rewritten(match: re.Match[str]) -> str:
        name = sole_variable(match.group()) if match[3] else None
        if name is None or "`" in name:
            return match.group()
        balanced = all(name.count(a) == name.count(b) for a, b in ("()", "[]"))
        return match.group() if balanced and "\\" not in match[3] else f"`{name}`"

    return _VARIABLE.sub(rewritten, text)
