"""One side of a formula, from its terms to a matrix, for the fit and for new rows.

Terms that are plain numeric columns bypass the engine, which takes seconds for thousands of
them or overflows its stack. A placeholder keeps the place of each run of such terms.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import column_to_float
from pelmodels.inputs.formulas.engines import ENGINES, Spec, current_engine
from pelmodels.inputs.formulas.factors import Factor, Term, factors_of, variables_of
from pelmodels.inputs.formulas.probe import Probe
from pelmodels.inputs.formulas.refusals import engine_errors
from pelmodels.inputs.formulas.terms import column_term, has_rows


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
        namespace: Mapping[str, Any],
        drop_cols: Collection[str] = (),
    ) -> "Design":
        """Learn levels, knots and centres from `frame`."""
        numeric = {name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"}
        # The coding of x:C(g) depends on whether x stands alone too, so the engine must see it.
        uses = Counter(factor.column for term in terms for factor in term)

        def is_plain(term: Term) -> bool:
            return len(term) == 1 and term[0].column in numeric and uses[term[0].column] == 1

        runs: dict[str, list[tuple[str, str]]] = {}
        kept: list[Term] = []
        for plain, group in itertools.groupby(terms, is_plain):
            run = list(group)
            if plain:
                name = f"_plain{len(runs)}_"
                runs[name] = [(factor.label, str(factor.column)) for (factor,) in run]
            kept += [column_term(name, name)] if plain else run
        inputs = {name: _kind(frame[name]) for name in variables_of(kept) if name in frame.columns}
        used = {name for f in factors_of(kept) for name in f.variables + f.functions}
        local = {name: namespace[name] for name in used.difference(inputs) if name in namespace}
        with engine_errors():
            spec = current_engine().learn(kept, _engine_frame(frame, inputs, runs), local)
        holds_rows = any(has_rows(value, len(frame)) for value in local.values())
        if holds_rows:
            # What takes only a mean or a code book from outside gives one value for one row.
            one = Probe(frame[list(inputs)][:1], local, spec.parser.builtins())
            own = [factor for factor in factors_of(kept) if factor.column not in (*inputs, *runs)]
            pieces = (piece for factor in own for piece in one.pieces(factor.tree))
            holds_rows = any(one.rows(piece) is None for piece in pieces)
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
    def plain(self) -> list[str]:
        """The columns of the data that enter the matrix as they are."""
        return [source for _, _, source in self._sources() if source is not None]

    @property
    def variables(self) -> list[str]:
        """The columns of the data that the matrix needs."""
        return list(dict.fromkeys([*self.inputs, *self.plain]))

    @property
    def terms(self) -> dict[str, list[int]]:
        """The positions of each term's columns."""
        owner = {place: term for term, places in self.spec.terms.items() for place in places}
        terms: dict[str, list[int]] = {}
        for k, (label, place, source) in enumerate(self._sources()):
            terms.setdefault(owner[place] if source is None else label, []).append(k)
        return terms

    @property
    def factors(self) -> list[Factor]:
        """The factors that the engine evaluates."""
        return [factor for factor in self.spec.factors if factor.code not in (*self.runs, "1")]

    def contrast(self, term: str) -> tuple[list[Any], Array] | None:
        """Return the levels of a categorical main effect, and their coding by its columns."""
        if term not in self.terms or (coding := self.spec.contrast(term)) is None:
            return None
        columns = self.spec.columns
        return coding[0], coding[1][
            :, [columns[k] not in self.dropped for k in self.spec.terms[term]]
        ]

    def build(self, frame: pd.DataFrame) -> Array:
        """Return a row for each row of `frame`, with NaN where a value is missing."""
        sources = list(self._sources())
        checks.check_cells("The design matrix", len(frame), len(sources))
        matrix = np.empty((len(frame), len(sources)), order="F")
        own = _engine_frame(frame, self.inputs, self.runs)
        if len(own) and (mine := [k for k, item in enumerate(sources) if item[2] is None]):
            with engine_errors():
                built = self.spec.build(own if self.factors else own[:1])
            matrix[:, mine] = built[:, [sources[k][1] for k in mine]]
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
