"""Which rows of a formula are missing, decided factor by factor from how each treats a gap."""

import ast
import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array, Index
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs.dtypes import is_boolean
from pelmodels.inputs.formulas.factors import Factor
from pelmodels.inputs.formulas.probe import FAILED, Probe, operands

# A step of an expression, and the steps that its value goes through.
Path = tuple[ast.expr, ...]


class Gaps:
    """The missing rows, with the names of what they miss."""

    def __init__(self, index: pd.Index) -> None:
        self.index = index
        self.rows = np.zeros(len(index), dtype=bool)
        # Those that the data lack, and not those that a lag or a logarithm has lost.
        self._in_data = self.rows.copy()
        # Each name, and whether it misses every row.
        self._culprits: dict[str, bool] = {}
        self._keeps_gaps = False

    @classmethod
    def of(cls, factors: list[Factor], probe: Probe) -> "Gaps":
        frame = probe.frame
        found = cls(frame.index)
        plain = list(dict.fromkeys(f.column for f in factors if f.column in frame.columns))
        marks = frame[plain].isna().to_numpy(dtype=bool)
        for k in np.flatnonzero(marks.any(axis=0)):
            found.add(str(plain[k]), marks[:, k], in_data=True)
        for factor in factors:
            if factor.column not in frame.columns:
                lost, in_data = _missing_rows(factor, probe)
                read = frame.loc[in_data, probe.columns_in(factor.tree)]
                for name in read.columns[read.isna().any()]:
                    found.add(name, in_data, in_data=True)
                found.add(factor.label, lost & ~in_data)
        return found

    def add(self, name: str, rows: Array, in_data: bool = False) -> None:
        if rows.any():
            self._culprits[name] = bool(rows.all())
            self.rows |= rows
            self._in_data |= rows & in_data

    def add_matrix(
        self, matrix: Array, names: list[str], basis: Index, allowed: Collection[str]
    ) -> None:
        """Add the gaps that only the engine has met, in a matrix of the rows `basis`."""
        marks = np.isnan(matrix) & ~self.rows[basis, None]
        for k in np.flatnonzero(marks.any(axis=0)):
            rows = np.zeros_like(self.rows)
            rows[basis] = marks[:, k] & (names[k] not in (*allowed, "Intercept"))
            self.add(names[k], rows)

    def check(self, missing: str) -> None:
        """Refuse missing rows unless they are to be dropped, and the loss of all rows."""
        culprits = listing(self._culprits)
        if self.rows.any() and missing != "drop":
            raise InputError(
                f"There are missing values (NaN) in {culprits} (rows "
                f"{listing(self.index[self.rows], 5)}). "
                'Pass missing="drop" to leave those rows out.'
            )
        if self.rows.all():
            culprits = listing(name for name, empty in self._culprits.items() if empty) or culprits
            cause = f"each has a missing value in {culprits}" if culprits else "data has none"
            advice = (
                " Where a lag or a mean needs the incomplete rows, center() and its like meet their"
                " gaps too: make the lag or the mean a column of data."
            )
            raise InputError(f"No row is left to fit: {cause}.{advice * self._keeps_gaps}")

    def basis(self, factors: list[Factor], probe: Probe) -> tuple[Index, pd.DataFrame]:
        """Return the rows that the engine is to see, and their frame.

        Knots, centres and levels should come from the complete rows. A lag or a group's mean
        needs the others too, and then rows are dropped only once the formula is evaluated.
        """
        if self._in_data.any():
            complete = ~self._in_data
            part = probe.on(_tidy_levels(probe.frame[complete]))
            if not any(needs_other_rows(factor, probe, part, complete) for factor in factors):
                return complete, part.frame
        self._keeps_gaps = bool(self.rows.any())
        return ALL, _tidy_levels(probe.frame)


def selection(mask: Array) -> Index:
    """Return an index for the marked rows that copies nothing if all are."""
    return ALL if mask.all() else mask


def _tidy_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop unused levels, and make Booleans plain once their gaps are gone."""
    coded = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    frame = frame.copy(deep=False)
    for name in coded:
        column = frame[name]
        whole = is_boolean(column) and column.notna().all()
        frame[name] = (
            column.astype(bool) if whole else column.cat.remove_unused_categories()
        ).array
    return frame


def _paths(*path: ast.expr) -> Iterator[Path]:
    yield path
    for operand in operands(path[0]):
        yield from _paths(operand, *path)


def _by_row(marks: Any) -> Array:
    marks = np.asarray(marks)
    return marks.any(axis=tuple(range(1, marks.ndim)))


def _gaps(value: Any) -> Array:
    return _by_row(pd.isna(value))


def _missing_rows(factor: Factor, probe: Probe) -> tuple[Array, Array]:
    """Mark the rows in which a factor has no value, and those of them that lack one of its columns.

    A gap counts if it reaches the factor's value, or if it was taken for a value on the way, as
    `z > 0` takes NaN for a negative number. One that is filled, tested for or shifted does not.
    """
    frame = probe.frame
    lost, lacking = np.zeros((2, len(frame)), dtype=bool)
    for piece in probe.pieces(factor.tree):
        absent = _gaps(frame[probe.columns_in(piece)])
        lacking |= absent
        if probe.value(piece) is FAILED:
            lost |= absent
            continue
        if (value := probe.rows(piece)) is not None:
            lost |= _gaps(value)
        lost |= _misread_rows(piece, probe)
    return lost, lost & lacking


def _misread_rows(piece: ast.expr, probe: Probe) -> Array:
    """Mark the rows that get a value from a gap, unless some step deals with that gap."""
    none = np.zeros(len(probe.frame), dtype=bool)
    misread: list[tuple[Path, str, Array]] = []
    handled: dict[str, Array] = {}
    for path in _paths(piece):
        gappy = {key: value for key, value in _inputs(path[0], probe) if _gaps(value).any()}
        if not gappy or (result := probe.rows(path[0])) is None:
            continue
        vanished = {key: _gaps(value) & ~_gaps(result) for key, value in gappy.items()}
        if not any(rows.any() for rows in vanished.values()):
            continue
        ends = [
            probe.evaluate(path[0], {key: _filled(value, end) for key, value in gappy.items()})
            for end in (0, 1)
        ]
        low, high = (_same_rows(result, end) for end in ends)
        # Where neither end changes the result, the step is a test such as isin(), or else it has
        # no use for the value in this row, as a lag has none.
        taken = (low | high) if _is_test(result, len(_inputs(path[0], probe))) else low ^ high
        # Dummies get a column more, and no attribute, such as g.cat.codes, fills gaps on purpose.
        taken |= isinstance(path[0], ast.Attribute) or (
            ends[0] is not FAILED and np.shape(ends[0]) != np.shape(result)
        )
        for key, rows in vanished.items():
            misread.append((path, key, rows & taken))
            handled[key] = handled.get(key, none) | (rows & ~low & ~high & ~taken)
    reached = (_carried(path, rows & ~handled[key], probe) for path, key, rows in misread)
    return np.logical_or.reduce([none, *reached])


def _inputs(step: ast.expr, probe: Probe) -> list[tuple[str, Any]]:
    """Return the operands that have rows, each under its key for `Probe.evaluate`."""
    if isinstance(step, ast.Attribute):
        nodes = operands(step.value) if isinstance(step.value, ast.Attribute) else []
    else:
        nodes = operands(step) if isinstance(step, ast.Call | ast.Compare | ast.BinOp) else []
    found = {ast.dump(node): probe.rows(node) for node in nodes}
    return [(key, value) for key, value in found.items() if value is not None]


def _is_test(result: Any, inputs: int) -> bool:
    values = np.asarray(result)
    return values.dtype == bool or (inputs == 1 and len(pd.unique(values.ravel())) <= 2)


def _carried(path: Path, rows: Array, probe: Probe) -> Array:
    """Follow the false values of a step through those after it, which may move them, as lags do."""
    steps = [step for step in path if probe.rows(step) is not None] if rows.any() else []
    for below, step in itertools.pairwise(steps):
        if np.ndim(values := np.asarray(probe.rows(below))) == 1:
            masked = pd.Series(values, probe.frame.index).mask(rows)
            masked = masked.astype(float) if values.dtype == bool else masked
            value, moved = probe.rows(step), probe.evaluate(step, {ast.dump(below): masked})
            if np.shape(moved) == np.shape(value) and (new := _gaps(moved) & ~_gaps(value)).any():
                rows = new
    return rows


def _filled(value: Any, end: int) -> Any:
    """Put the gaps below (0) or above (1) all other values."""
    if isinstance(value, pd.DataFrame):
        return value.apply(_filled, end=end)
    if not isinstance(value, pd.Series):
        filled = _filled(pd.Series(np.ravel(value)), end)
        return filled.to_numpy().reshape(np.shape(value))
    if isinstance(value.dtype, pd.CategoricalDtype):
        value = value.astype(object).infer_objects()
    if value.dtype.kind in "mM":
        return value.fillna((value.min(), value.max())[end])
    # Finite, so that a test for gaps with isfinite() tells the two apart.
    numeric = value.dtype.kind == "f" or not any(isinstance(v, str) for v in value.dropna()[:1])
    ends = (-1e100, 1e100) if numeric else ("\x01", "\U0010ffff")
    return value.astype(float if value.dtype.kind == "f" else object).where(
        value.notna(), ends[end]
    )


def _same_rows(first: Any, second: Any) -> Array:
    """Mark the rows in which two values agree, gaps included."""
    if second is FAILED or np.shape(first) != np.shape(second):
        return np.zeros(len(first), dtype=bool)
    a, b = np.asarray(first), np.asarray(second)
    if a.dtype.kind == b.dtype.kind == "f":
        return ~_by_row(~np.isclose(a, b, rtol=1e-12, atol=0, equal_nan=True))
    absent = pd.isna(a) | pd.isna(b)
    differ = np.where(absent, 0, a.astype(object)) != np.where(absent, 0, b.astype(object))
    return ~_by_row(differ | (pd.isna(a) != pd.isna(b)))


def needs_other_rows(factor: Factor, whole: Probe, part: Probe, kept: Array) -> bool:
    """Whether a factor's values in the rows `kept` change when only those are there."""
    for piece in [] if factor.column in whole.frame.columns else whole.pieces(factor.tree):
        if (value := whole.rows(piece)) is not None:
            alone = part.value(piece)
            if not _same_rows(np.asarray(value)[kept], alone).all():
                return True
        elif whole.columns_in(piece) and whole.value(piece) is not FAILED:
            return True
    return False
