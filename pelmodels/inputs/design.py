"""One side of a formula, from its terms to a matrix, for the fit and for new rows.

Terms that are plain numeric columns bypass the engine, which takes seconds for thousands of
them or overflows its stack. A placeholder keeps the place of each run of such terms.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, PelmodelsError, TooLargeError, listing
from pelmodels.inputs import checks, syntax
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import plain_column, refuse_numbers_as_text
from pelmodels.inputs.engines import ENGINES, Spec, current_engine
from pelmodels.inputs.syntax import Term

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
    inputs : list of str
        The columns that the engine reads.
    dropped : list of str
        Columns of the matrix that the user asked to leave out.
    """

    spec: Spec
    runs: dict[str, list[tuple[str, str]]]
    inputs: list[str]
    dropped: list[str]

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
        terms = _cancel(terms)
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
        used = dict.fromkeys(name for _, text in kept for name in syntax.variables(text))
        inputs = [name for name in used if name in frame.columns]
        _check_categories(kept, frame)
        local = {name: namespace[name] for name in used if name in namespace and name not in inputs}
        with _engine_errors(kept, frame[inputs]):
            spec = current_engine().learn(_join(kept), _engine_frame(frame, inputs, runs), local)
        return cls(spec, runs, inputs, list(drop_cols))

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
        return list(dict.fromkeys(self.inputs + plain))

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
        return cls(spec, frozen["runs"], frozen["inputs"], frozen["dropped"])


def _cancel(terms: list[Term]) -> list[Term]:
    """Drop repeats of a variable, and variables that a later minus removes."""
    kept: dict[Any, Term] = {}
    compound = False
    for place, (sign, text) in enumerate(terms):
        name = syntax.sole_variable(text)
        compound = compound or (name is None and not text.isdigit())
        if name is not None and sign == "+":
            kept.setdefault(name, (sign, text))
            continue
        kept.pop(name, None)
        if name is None or compound:
            kept[place] = (sign, text)
    return list(kept.values())


def _join(terms: list[Term]) -> str:
    """Write terms for the engine, in groups, since patsy recurses once per plus sign."""
    parts, group = ["1"], []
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


def _engine_frame(frame: pd.DataFrame, inputs: list[str], runs: Collection[str]) -> pd.DataFrame:
    columns: dict[str, Any] = {name: plain_column(frame[name]) for name in inputs}
    return pd.DataFrame({**columns, **dict.fromkeys(runs, 0.0)}, index=frame.index)


def _check_categories(terms: list[Term], frame: pd.DataFrame) -> None:
    for _, text in terms:
        bare = [name for name in syntax.bare_variables(text) if name in frame.columns]
        for name in bare:
            refuse_numbers_as_text(name, frame[name])
            if frame[name].dtype.kind in "mM":
                raise InputError(
                    f"Column {name!r} holds dates or durations. Convert it to a number, such as "
                    f"days since a start, or write C({syntax.quote(name)}) for categories."
                )
        coded = [name for name in re.findall(r"\bC\(\s*(\w+)\s*[,)]", text) if name in frame]
        for name in [name for name in bare if frame[name].dtype.kind == "O"] + coded:
            if (levels := frame[name].nunique()) > checks.MAX_LEVELS:
                raise TooLargeError(
                    f"Column {name!r} has {levels:,} levels, past the limit of "
                    f"{checks.MAX_LEVELS:,}. Merge levels, or pass identifiers as groups=."
                )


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
        reason = getattr(error, "message", None) or str(error)
        raise FormulaError(f"The formula cannot be evaluated{place}: {reason}") from error
