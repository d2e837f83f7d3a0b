"""The outline of a formula: its sides, its terms and an IV bracket.

What lies inside a term is left to the formula engine.
"""

import ast
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator
from typing import Any, NoReturn

from pelmodels.exceptions import FormulaError

_QUOTED = r'"(?:[^"\\]|\\.)*"|' + r"'(?:[^'\\]|\\.)*'|`[^`]*`"
_TOKEN = re.compile(rf"{_QUOTED}|(?<![\w.])(?:\d+\.?\d*|\.\d+)[eE][-+]\d+|[][(){{}}~+\-'\"`]")
_NAME = re.compile(
    rf"(?<![\w.])Q\(\s*({_QUOTED})\s*\)|(`[^`]*`)|{_QUOTED}|(?<![\w.])([^\W\d]\w*)(?!\w|\s*=[^=])"
)
_DOTTED = re.compile(rf"{_QUOTED}|(?<![\w.])[^\W\d]\w*(?:\.\w*)+(?![\w.(])")
_CALL = re.compile(r"([\w.]+)\s*\(")
_OPENING = re.compile(r"\s*\(")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

Term = tuple[str, str]


def syntax_error(text: str, place: int, problem: str) -> NoReturn:
    """Raise an error that shows the line, with a caret under the place."""
    start = max(text.rfind("\n", 0, place) + 1, place - 60)
    line = text[start : place + 40].split("\n")[0].replace("\t", " ")
    raise FormulaError(f"{problem}\n    {line}\n    {' ' * (place - start)}^")


def _outer_marks(text: str, start: int, stop: int) -> Iterator[tuple[int, str]]:
    """Yield the operators and brackets that lie outside all brackets and quotes."""
    opened: list[int] = []
    for match in _TOKEN.finditer(text, start, stop):
        mark, place = match.group(), match.start()
        if mark in ("'", '"', "`"):
            syntax_error(text, place, "This quote in the formula is never closed.")
        if mark in _CLOSERS.values() and (not opened or _CLOSERS[text[opened.pop()]] != mark):
            syntax_error(text, place, f"This {mark!r} in the formula closes nothing.")
        if len(mark) == 1 and not opened:
            yield place, mark
        if mark in _CLOSERS:
            opened.append(place)
    if opened:
        bracket = text[opened[-1]]
        syntax_error(text, opened[-1], f"This bracket {bracket!r} in the formula is never closed.")


def _sides(text: str, start: int, stop: int, example: str) -> int:
    tildes = [place for place, mark in _outer_marks(text, start, stop) if mark == "~"]
    if len(tildes) != 1:
        place = tildes[1] if tildes else start
        syntax_error(text, place, f"The formula needs exactly one '~' here, as in {example!r}.")
    return tildes[0]


def _spans(text: str, start: int, stop: int) -> list[tuple[str, int, int]]:
    cuts = [(place, mark) for place, mark in _outer_marks(text, start, stop) if mark in "+-"]
    spans, sign = [], "+"
    for place, mark in [*cuts, (stop, "")]:
        if text[start:place].strip():
            spans.append((sign, start, place))
            sign = mark
        elif mark:
            sign = "+" if sign == mark else "-"
        else:
            syntax_error(text, place, "The formula needs a term here.")
        start = place + 1
    return spans


def _terms(text: str, start: int, stop: int) -> list[Term]:
    return [
        (sign, " ".join(text[a:b].splitlines()).strip()) for sign, a, b in _spans(text, start, stop)
    ]


def _check_text(formula: Any) -> None:
    if not isinstance(formula, str):
        raise FormulaError(f"formula must be text, such as 'y ~ x'; got {type(formula).__name__}.")


def _is_bracket(text: str, start: int, stop: int) -> bool:
    return text[start:stop].lstrip().startswith("[")


def parse(formula: str) -> tuple[list[Term], list[Term]]:
    """Return the signed terms on the left and on the right of the tilde."""
    _check_text(formula)
    tilde = _sides(formula, 0, len(formula), "y ~ x")
    for _, start, stop in _spans(formula, tilde + 1, len(formula)):
        if _is_bracket(formula, start, stop):
            syntax_error(formula, formula.index("[", start), "Instruments in [...] need IVModel.")
    return _terms(formula, 0, tilde), _terms(formula, tilde + 1, len(formula))


def parse_iv(formula: str) -> tuple[list[Term], list[Term], list[Term], list[Term]]:
    """Return the response, exogenous, endogenous and instrument terms of `y ~ w + [d ~ z]`."""
    _check_text(formula)
    tilde = _sides(formula, 0, len(formula), "y ~ w + [d ~ z]")
    exogenous: list[Term] = []
    endogenous: list[Term] = []
    instruments: list[Term] = []
    for sign, start, stop in _spans(formula, tilde + 1, len(formula)):
        marks = list(_outer_marks(formula, start, stop))
        if not _is_bracket(formula, start, stop):
            for (a, mark), (b, _) in zip(marks[::2], marks[1::2], strict=True):
                if mark == "[" and "~" in formula[a:b]:
                    syntax_error(formula, a, "A '+' must join the bracket to the other terms.")
            exogenous.append((sign, _terms(formula, start, stop)[0][1]))
            continue
        opening, closing = marks[0][0], marks[1][0]
        if sign == "-" or endogenous:
            syntax_error(formula, opening, "Add one bracket with '+', as in '[d1 + d2 ~ z1 + z2]'.")
        if formula[closing + 1 : stop].strip():
            syntax_error(formula, closing + 1, "A '+' must join the bracket to the other terms.")
        inner = _sides(formula, opening + 1, closing, "[d ~ z]")
        endogenous = _terms(formula, opening + 1, inner)
        instruments = _terms(formula, inner + 1, closing)
    if not endogenous:
        syntax_error(
            formula,
            len(formula),
            "The formula names no instruments: add a bracket such as '[d ~ z1 + z2]', "
            "or use LinearModel.",
        )
    # A minus in the bracket acts on the bracket alone, as in 'w + [d ~ . - w]'.
    endogenous, instruments = (
        [(sign, text) for sign, text in part if sign == "+" or ("+", text) not in exogenous]
        for part in (endogenous, instruments)
    )
    return _terms(formula, 0, tilde), exogenous, endogenous, instruments


def _unquote(match: re.Match[str]) -> str | None:
    quoted = match.group(1) or match.group(2)
    if not quoted:
        return match.group(3)
    if quoted[0] != "`" and "\\" in quoted:
        try:
            return ast.literal_eval(quoted)
        except (SyntaxError, ValueError):
            return None
    return quoted[1:-1]


def names(term: str) -> list[str]:
    """Return every name that a term could look up, quoted or bare."""
    return [name for match in _NAME.finditer(term) if (name := _unquote(match)) is not None]


def variables(term: str) -> list[str]:
    """Return the names that a term reads without calling them: in C(g), a column C has no part."""
    read = [m for m in _NAME.finditer(term) if not _OPENING.match(term, m.end())]
    return [name for match in read if (name := _unquote(match)) is not None]


def sole_variable(term: str) -> str | None:
    """Return the name if the term is one variable and nothing else."""
    match = _NAME.fullmatch(term)
    return _unquote(match) if match else None


def bare_variables(term: str) -> list[str]:
    """Return the names that stand as factors, outside any call but Q()."""
    hidden = list(term)
    marks = list(_outer_marks(term, 0, len(term)))
    brackets = [(place, mark) for place, mark in marks if mark not in "+-~"]
    inner: list[str] = []
    for (a, mark), (b, _) in zip(brackets[::2], brackets[1::2], strict=True):
        callee = re.search(r"[\w.]*$", term[:a].rstrip())
        if callee and callee.group() == "Q":
            continue
        if mark == "(" and not (callee and callee.group()):
            inner += bare_variables(term[a + 1 : b])
        hidden[a : b + 1] = "." * (b + 1 - a)
    text = "".join(hidden)
    found = [_unquote(m) for m in _NAME.finditer(text) if text[m.end() : m.end() + 1] != "."]
    return [name for name in found if name is not None] + inner


def calls(term: str) -> list[str]:
    """Return the functions and methods that a term calls."""
    return _CALL.findall(re.sub(_QUOTED, "''", term))


def width(term: str, levels: Callable[[str], int]) -> int:
    """Return about how many columns a term expands to, given the levels of each factor."""
    term = term.strip()
    outer = list(re.sub(_QUOTED, lambda match: "_" * len(match.group()), term))
    brackets = [place for place, mark in _outer_marks(term, 0, len(term)) if mark not in "+-~"]
    for a, b in zip(brackets[::2], brackets[1::2], strict=True):
        outer[a + 1 : b] = "_" * (b - a - 1)
    mask = "".join(outer)
    for operator in (r"[-+]", r"(?<!\*)\*(?!\*)|/", ":"):
        cuts = [-1, *(match.start() for match in re.finditer(operator, mask)), len(term)]
        if len(cuts) == 2:
            continue
        spans = [(a + 1, b) for a, b in itertools.pairwise(cuts) if a < 0 or mask[a] != "-"]
        widths = [width(term[a:b], levels) for a, b in spans]
        if operator == ":":
            return math.prod(widths)
        return sum(widths) if operator == "[-+]" else math.prod(w + 1 for w in widths) - 1
    if power := re.search(r"(?:\*\*|\^)\s*(\d{1,4})$", mask):
        base = width(term[: power.start()], levels)
        return sum(math.comb(base, k) for k in range(1, min(int(power[1]), base) + 1))
    return width(term[1:-1], levels) if re.fullmatch(r"\(_*\)", mask) else levels(term)


def quote(name: str) -> str:
    """Return a column's name as both engines read it."""
    # Python would read the micro sign as a Greek mu, which is another name.
    stable = unicodedata.normalize("NFKC", name) == name and not keyword.iskeyword(name)
    if stable and name.isidentifier() and re.fullmatch(r"\w+", name):
        return name
    return "Q({})".format(repr(name).replace("`", r"\x60"))


def quote_dotted(term: str, columns: Collection[str]) -> str:
    """Quote the columns with a dot in their name, which Python would take for an attribute."""
    if "." not in term:
        return term
    return _DOTTED.sub(lambda m: quote(m.group()) if m.group() in columns else m.group(), term)


def expand_dot(term: str, replacement: str) -> str:
    """Put `replacement` for each dot that stands for the other columns."""
    return re.sub(
        rf"{_QUOTED}|(?<![\w.)\]])\.(?![\w.])",
        lambda match: replacement if match.group() == "." else match.group(),
        term,
    )


def backticks_to_q(term: str) -> str:
    """Rewrite formulaic's quotes for patsy."""
    return re.sub(
        _QUOTED, lambda m: f"Q({m.group()[1:-1]!r})" if m.group()[0] == "`" else m.group(), term
    )


def escapes_to_backticks(term: str) -> str:
    """Rewrite Q() for formulaic where the name has an escape."""

    def rewritten(match: re.Match[str]) -> str:
        name = _unquote(match) if "\\" in (match.group(1) or "") else None
        return match.group() if name is None or "`" in name else f"`{name}`"

    return _NAME.sub(rewritten, term)
