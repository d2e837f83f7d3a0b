"""The arrays of a model: converted, checked against each other, and without missing rows."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dtypes import column_to_float, common_index, to_pandas
from pelmodels.inputs.labels import label_columns, label_names, to_labels, warn_of_stray_labels

# Squares and cross-products of values outside this range leave double precision.
_LARGEST, _SMALLEST = 1e60, 1e-60
_COPIED = 2_000_000
_PREFIXES = {"endog": "y", "exog": "x", "instrument": "z"}


@dataclass
class Dataset:
    """Named arrays with one row per complete observation.

    Attributes
    ----------
    arrays : dict of ndarray
        By argument name. Matrices are 2-D floats, vectors 1-D floats. Labels are of any type:
        1-D, or 2-D if there are several for each row.
    names : dict of list of str
        The column names of each array.
    index : Index or None
        Row labels, if any input came in a frame.
    dropped : int
        The number of rows dropped for missing values.
    named : list of str
        The arguments whose column names the user gave.
    """

    arrays: dict[str, Array]
    names: dict[str, list[str]]
    index: pd.Index | None = None
    dropped: int = 0
    named: list[str] = field(default_factory=list)

    @property
    def nobs(self) -> int:
        return len(next(iter(self.arrays.values())))


def to_matrix(argument: str, value: Any) -> tuple[Array, list[str] | None]:
    """Return a 2-D float array, and its column names if it has any."""
    value = to_pandas(value)
    names = getattr(getattr(value, "design_info", None), "column_names", None)
    if hasattr(value, "toarray"):
        checks.check_cells(argument, *value.shape)
        value = value.toarray()
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        value = pd.DataFrame(value)
    if isinstance(value, pd.Series):
        names = None if value.name is None else [str(value.name)]
        what = f"{argument} ({names[0]!r})" if names else argument
        return column_to_float(what, value)[:, None], names
    if not isinstance(value, pd.DataFrame):
        try:
            value = np.asarray(value)
        except ValueError:
            raise InputError(f"The rows of {argument} must all have one length.") from None
        if value.ndim not in (1, 2):
            raise InputError(
                f"{argument} must be a vector or a matrix with a row per observation; "
                f"got shape {value.shape}."
            )
        value = value[:, None] if value.ndim == 1 else value
        checks.check_cells(argument, *value.shape)
        if value.dtype.kind in "biuf":
            return np.asarray(value, dtype=float), names
        value = pd.DataFrame(value)
    elif not isinstance(value.columns, pd.RangeIndex):
        names = ["_".join(map(str, c)) if isinstance(c, tuple) else str(c) for c in value.columns]
    checks.check_cells(argument, *value.shape)
    if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(value.dtypes)):
        return value.to_numpy(dtype=float), names
    columns = [column_to_float(f"Column {k!r} of {argument}", c) for k, c in value.items()]
    return np.column_stack(columns), names


def constant_column(matrix: Array) -> int | None:
    """Return the position of the intercept: a column of ones, or else any nonzero constant."""
    head = matrix[:64]
    suspects = np.flatnonzero((head == head[0]).all(axis=0) & (head[0] != 0))
    constant = [int(k) for k in suspects if (matrix[:, k] == matrix[0, k]).all()]
    return min(constant, key=lambda k: matrix[0, k] != 1, default=None)


def _default_names(argument: str, matrix: Array) -> list[str]:
    prefix, width = _PREFIXES.get(argument, argument), matrix.shape[1]
    if argument not in ("exog", "instrument"):
        return [prefix] if width == 1 else [f"{prefix}{k + 1}" for k in range(width)]
    constant = constant_column(matrix)
    names = [f"{prefix}{k + 1}" for k in range(width - (constant is not None))]
    if constant is not None:
        names.insert(constant, "const")
    return names


def _place(argument: str, bad: Array, names: list[str] | None, index: pd.Index | None) -> str:
    bad = bad.reshape(len(bad), -1)
    rows = np.flatnonzero(bad.any(axis=1))
    where = f"rows {listing(rows if index is None else index[rows], 5)}"
    if names is None:
        return f"{argument} ({where})"
    return (
        f"{argument} ({listing((names[k] for k in np.flatnonzero(bad.any(axis=0))), 5)}; {where})"
    )


def _check_range(argument: str, matrix: Array, names: list[str], index: pd.Index | None) -> None:
    size = np.fmax(np.fmax.reduce(matrix, axis=0), -np.fmin.reduce(matrix, axis=0))
    if np.isinf(size).any():
        raise InputError(
            f"There are infinite values in {_place(argument, np.isinf(matrix), names, index)}. "
            "Remove those rows or replace the values."
        )
    for k in np.flatnonzero((size > _LARGEST) | ((size < _SMALLEST) & (size > 0))):
        raise InputError(
            f"Column {names[k]!r} of {argument} has values of size {size[k]:.3g}. Rescale it so "
            f"that its largest value lies between {_SMALLEST:g} and {_LARGEST:g}."
        )


def gather(
    matrices: Mapping[str, Any],
    vectors: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    *,
    missing: str = "none",
    may_be_missing: Collection[str] = (),
) -> Dataset:
    """Convert and check the inputs of a model. Inputs that are None are left out.

    Parameters
    ----------
    matrices, vectors, labels : mapping
        By argument name: numeric inputs of any width, numeric inputs of one column, and
        identifiers of any type.
    missing : {"none", "raise", "drop"}
        Whether a missing value is an error, or drops its row from every input.
    may_be_missing : collection of str
        Names of columns whose gaps are part of the model and stay as NaN.
    """
    missing = checks.choice("missing", missing, ["none", "raise", "drop"])
    vectors, labels = vectors or {}, labels or {}
    given = {k: v for k, v in {**vectors, **matrices, **labels}.items() if v is not None}
    given = dict(sorted(given.items(), key=lambda item: item[0] != "endog"))
    # The Series in a dict are rows too, and must not be realigned on their way into a frame.
    nested = {
        f"{argument}[{key!r}]": column
        for argument, value in given.items()
        if isinstance(value, Mapping) or (argument in labels and isinstance(value, list | tuple))
        for key, column in (value.items() if isinstance(value, Mapping) else enumerate(value[:9]))
    }
    index = common_index({**given, **nested})
    arrays: dict[str, Array] = {}
    names: dict[str, Any] = {}
    label_headers: dict[str, list[str]] = {}
    checked: dict[str, pd.Series] = {}
    for argument, value in given.items():
        if argument in labels:
            columns = label_columns(argument, value)
            arrays[argument] = to_labels(argument, columns)
            label_headers[argument] = label_names(argument, columns)
            for name, column in zip(label_headers[argument], columns, strict=True):
                what = name if name == argument else f"{argument} ({name!r})"
                # One column is often both the clusters and an effect.
                if not column.equals(checked.get(name)):
                    warn_of_stray_labels(what, column)
                checked[name] = column
            continue
        if isinstance(value, str):
            raise InputError(
                f"{argument} must be numbers; got {value!r}. Only from_formula takes names."
            )
        arrays[argument], names[argument] = to_matrix(argument, value)
        shape = arrays[argument].shape
        if 0 in shape:
            raise InputError(f"{argument} must have rows and columns; got shape {shape}.")
        if argument in vectors and shape[1] != 1:
            raise InputError(f"{argument} must be one column; got shape {shape}.")
        if repeated := [k for k, times in Counter(names[argument] or ()).items() if times > 1]:
            raise InputError(f"{argument} has several columns named {listing(repeated)}.")

    first, *_ = arrays
    nobs = len(arrays[first])
    if index is None and any(type(v).__module__.startswith("polars") for v in given.values()):
        index = pd.RangeIndex(nobs)
    incomplete = np.zeros(nobs, dtype=bool)
    for argument, array in arrays.items():
        if len(array) != nobs:
            raise InputError(
                f"{argument} has {len(array)} rows, but {first} has {nobs}; they must be equal."
            )
        if argument not in labels and not np.isnan(array.min()):
            continue
        gaps = pd.isna(array)
        if names.get(argument):
            gaps[:, np.isin(names[argument], list(may_be_missing))] = False
        if gaps.any() and missing != "drop":
            raise InputError(
                f"There are missing values (NaN) in "
                f"{_place(argument, gaps, names.get(argument), index)}. "
                'Pass missing="drop" to leave those rows out.'
            )
        incomplete |= gaps.reshape(nobs, -1).any(axis=1)
    if incomplete.all():
        raise InputError(f"Each of the {nobs} rows has a missing value; no row is left to fit.")
    if incomplete.any():
        arrays = {argument: array[~incomplete] for argument, array in arrays.items()}
        index = None if index is None else index[~incomplete]

    named = [argument for argument in names if names[argument] is not None]
    for argument in names:
        names[argument] = names[argument] or _default_names(argument, arrays[argument])
        _check_range(argument, arrays[argument], names[argument], index)
        if argument in vectors:
            arrays[argument] = arrays[argument][:, 0]
    # A copy shields the model from later changes to the user's arrays, where memory allows.
    arrays = {k: v.copy("K") if v.size <= _COPIED else v for k, v in arrays.items()}
    return Dataset(arrays, names | label_headers, index, int(incomplete.sum()), named)
