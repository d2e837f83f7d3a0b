"""One side of a formula, from its terms to a matrix, for the fit and for new rows.

Terms that are plain numeric columns bypass the engine, which takes seconds for thousands of
them or overflows its stack. A placeholder keeps the place of each run of such terms.
"""

import re
import textwrap
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, PelmodelsError, TooLargeError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import column_to_float, holds_dates, refuse_numbers_as_text
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.engines import ENGINES, Spec, current_engine
from pelmodels.inputs.formulas.syntax import Term
from pelmodels.inputs.formulas.terms import has_rows

_GROUP = 50


@dataclass
class Design:
    """The recipe for a design matrix.

    Attributes
    ----------
    spec : PatsySpec or FormulaicSpec
        The engine's part.
    runs : dict
        For each placeholder, the (label, column) pairs that it stands for.
    inputs : dict
        The columns that the engine reads, with the kind of each: see `_kind`.
    dropped : list of str
        Columns of the matrix that the user asked to leave out.
    holds_rows : bool
        Whether a term reads the fitted rows from outside the data, as `other["x"]` does.
    """

    spec: Spec
    runs: dict[str, list[tuple[str, str]]]
    inputs: dict[str, Any]
    dropped: list[str]
    holds_rows: bool = False

    @classmethod
    def learn(
        cls,
        terms: list[Term],
        frame: pd.DataFrame,
        namespace: dict[str, Any],
        labels: dict[str, str],
        drop_cols: Collection[str] = (),
    ) -> "Design":
        """Learn levels, knots and centres from `frame`, whose index is unique."""
        numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"}
        sole = [syntax.sole_variable(text) if sign == "+" else None for sign, text in terms]
        # The coding of x:C(g) depends on whether x stands alone too, so the engine must see it.
        entangled = {
            name
            for (_, text), only in zip(terms, sole, strict=True)
            if only is None
            for name in syntax.bare_variables(text)
        }
        runs: dict[str, list[tuple[str, str]]] = {}
        kept: list[Term] = []
        for (sign, text), name in zip(terms, sole, strict=True):
            if name is None or name not in numeric or name in entangled:
                kept.append((sign, text))
                continue
            if not kept or kept[-1][1] not in runs:
                kept.append(("+", f"_plain{len(runs)}_"))
                runs[kept[-1][1]] = []
            runs[kept[-1][1]].append((labels.get(text, text), name))
        read = dict.fromkeys(name for _, text in kept for name in syntax.variables(text))
        inputs = {name: _kind(frame[name]) for name in read if name in frame.columns}
        _check_terms(kept, frame)
        used = {name for _, text in kept for name in syntax.names(text)}.difference(inputs)
        local = {name: namespace[name] for name in used if name in namespace}
        with _engine_errors(kept, frame[list(inputs)]):
            spec = current_engine().learn(_join(kept), _engine_frame(frame, inputs, runs), local)
        for term, places in spec.terms.items():
            if len(places) > 2 and set(syntax.calls(term)) <= {"I", "Q"}:
                for name in inputs.keys() & syntax.variables(term):
                    refuse_numbers_as_text(name, frame[name])
        holds_rows = any(has_rows(value, len(frame)) for value in local.values())
        return cls(spec, runs, inputs, list(drop_cols), holds_rows)

    def _sources(self) -> Iterator[tuple[str, int, str | None]]:
        for place, column in enumerate(self.spec.columns):
            for label, source in self.runs.get(column, [(column, None)]):
                if label not in self.dropped:
                    yield label, place, source

    @property
    def columns(self) -> list[str]:
        """The names of the matrix's columns."""
        return [label for label, _, _ in self._sources()]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that the matrix needs."""
        plain = [source for _, _, source in self._sources() if source is not None]
        return list(dict.fromkeys([*self.inputs, *plain]))

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        owner = {place: term for term, places in self.spec.terms.items() for place in places}
        terms: dict[str, list[int]] = {}
        for k, (label, place, source) in enumerate(self._sources()):
            terms.setdefault(owner[place] if source is None else label, []).append(k)
        return terms

    def build(self, frame: pd.DataFrame) -> Array:
        """Return a row for each row of `frame`, with NaN where a value is missing."""
        if absent := [name for name in self.variables if name not in frame.columns]:
            raise InputError(f"The data lack columns that the formula uses: {listing(absent)}.")
        sources = list(self._sources())
        checks.check_cells("The design matrix", len(frame), len(sources))
        matrix = np.full((len(frame), len(sources)), np.nan)
        own = _engine_frame(frame, self.inputs, self.runs)
        if len(own):
            with _engine_errors([], own):
                built, kept = self.spec.build(own)
            rows = own.index.get_indexer(kept)
            mine = [k for k, item in enumerate(sources) if item[2] is None]
            matrix[np.ix_(rows, mine)] = built[:, [sources[k][1] for k in mine]]
        if plain := [k for k, item in enumerate(sources) if item[2] is not None]:
            matrix[:, plain] = to_matrix("data", frame[[sources[k][2] for k in plain]])[0]
        return matrix

    def freeze(self) -> dict[str, Any]:
        """Return plain values from which `thaw` makes the design again."""
        return {**vars(self), "spec": self.spec.freeze(), "engine": self.spec.engine}

    @classmethod
    def thaw(cls, frozen: dict[str, Any]) -> "Design":
        spec = ENGINES[frozen["engine"]].thaw(frozen["spec"])
        return cls(spec, frozen["runs"], frozen["inputs"], frozen["dropped"], frozen["holds_rows"])


def _join(terms: list[Term]) -> str:
    """Write terms for the engine, in groups, since patsy recurses once per plus sign."""
    parts = ["1"]
    group: list[str] = []
    for sign, text in [*terms, ("", "")]:
        loose = sign != "+" or len(terms) <= _GROUP or text.isdigit()
        if group and (loose or len(group) == _GROUP):
            parts.append(f"+ ({' + '.join(group)})")
            group = []
        if loose:
            parts.append(f"{sign} {text}")
        else:
            group.append(text)
    return " ".join(parts)


def _kind(column: pd.Series) -> Any:
    """Return "number", "flag", "text", "other", or the levels and whether they are ordered."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.tolist(), column.dtype.ordered
    kinds = {"b": "flag", "i": "number", "f": "number", "O": "text"}
    return kinds.get(column.dtype.kind, "other")


def _as_kind(name: str, column: pd.Series, kind: Any) -> pd.Series:
    """Give new rows the kind that the fitted ones had; formulaic would code another one wrongly."""
    if kind in ("other", _kind(column)):
        return column
    if kind == "text":
        return column.astype(object)
    if isinstance(kind, tuple):
        places = {level: k for k, level in enumerate(kind[0])}
        if unseen := [level for level in column.dropna().unique().tolist() if level not in places]:
            raise FormulaError(
                f"Column {name!r} has levels that the fit has not seen: "
                f"{listing(map(repr, unseen))}."
            )
        codes = np.array([places.get(level, -1) for level in column.tolist()], dtype=int)
        return pd.Series(pd.Categorical.from_codes(codes, *kind), column.index)
    values = pd.Series(column_to_float(f"Column {name!r}", column), column.index)
    if kind == "number":
        return values
    if not values.isin([0, 1]).all():
        raise InputError(f"Column {name!r} must hold only True and False, as it did in the fit.")
    return values.astype(bool)


def _engine_frame(
    frame: pd.DataFrame, inputs: dict[str, Any], runs: Collection[str]
) -> pd.DataFrame:
    columns = {name: _as_kind(name, frame[name], kind) for name, kind in inputs.items()}
    return pd.DataFrame({**columns, **dict.fromkeys(runs, 0.0)}, index=frame.index)


def _check_terms(terms: list[Term], frame: pd.DataFrame) -> None:
    """Refuse what would silently become dummies, or too many columns."""

    def levels(factor: str) -> int:
        coded = factor.startswith("C(") or syntax.sole_variable(factor) is not None
        name = next(iter(syntax.variables(factor)), None)
        if not coded or name not in frame.columns:
            return 1
        if not factor.startswith("C(") and frame[name].dtype.kind != "O":
            return 1
        if (count := frame[name].nunique()) > checks.MAX_LEVELS:
            raise TooLargeError(
                f"Column {name!r} has {count:,} levels, past the limit of "
                f"{checks.MAX_LEVELS:,}. Merge levels, or pass identifiers as groups=."
            )
        return max(count - 1, 1)

    total = 0
    for text in [text for sign, text in terms if sign == "+"]:
        for name in [name for name in syntax.bare_variables(text) if name in frame.columns]:
            refuse_numbers_as_text(name, frame[name])
            if holds_dates(frame[name]):
                raise InputError(
                    f"Column {name!r} holds dates or durations. Convert it to a number, such as "
                    f"days since a start, or write C({syntax.quote(name)}) for categories."
                )
        if (width := syntax.width(text, levels)) > checks.MAX_TERM_COLUMNS:
            raise TooLargeError(
                f"The term {textwrap.shorten(text, 60)!r} expands past the limit of "
                f"{checks.MAX_TERM_COLUMNS:,} columns. Use fewer interactions, or pass a matrix."
            )
        total += width
    checks.check_cells("The design matrix", len(frame), total)


@contextmanager
def _engine_errors(terms: list[Term], frame: pd.DataFrame) -> Iterator[None]:
    """Turn whatever an engine raises into an error of ours."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (PelmodelsError, MemoryError):
        raise
    except Exception as error:
        for name in [n for _, text in terms if "C(" not in text for n in syntax.variables(text)]:
            if name in frame.columns:
                refuse_numbers_as_text(name, frame[name])
        origin = getattr(error, "origin", None)
        place = f" in {origin.relevant_code()!r}" if origin else ""
        # Further lines quote the formula as it was rewritten for the engine.
        reason = (getattr(error, "message", None) or str(error)).partition("\n")[0]
        if re.search("outermost knots|beyond upper and/or lower bounds", reason):
            reason = (
                "some values lie outside the spline's range. Give it lower_bound and upper_bound."
            )
        raise FormulaError(f"The formula cannot be evaluated{place}: {reason}") from error
