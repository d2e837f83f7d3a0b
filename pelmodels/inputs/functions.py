"""The data that a user's moment function gets, and what the function returns."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import columns
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import common_index, has_own_index, to_pandas, without_na
from pelmodels.inputs.labels import label_columns, to_labels

# A result with fewer rows than this, and than half the data, is taken to have a row per moment.
_FEWEST_ROWS = 10


def _parts(data: Any) -> dict[Any, Any]:
    """Return the pieces of a dict, a tuple or a list of arrays; anything else is one piece."""
    if isinstance(data, Mapping):
        return dict(data)
    if isinstance(data, tuple | list) and any(getattr(part, "shape", ()) for part in data):
        return dict(enumerate(data))
    return {"data": data}


def _rows(part: Any) -> int | None:
    shape = (len(part),) if isinstance(part, list | tuple) else getattr(part, "shape", ())
    return shape[0] if shape else None


def length(data: Any) -> int | None:
    """Return the number of rows of the user's data, if it can be told."""
    lengths = {_rows(part) for part in _parts(data).values()} - {None}
    return lengths.pop() if len(lengths) == 1 else None


def _rebuilt(data: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(data, Mapping):
        return parts
    if "data" in parts:
        return parts["data"]
    return getattr(data, "_make", type(data))(parts.values())


def _cut(part: Any, keep: Array) -> Any:
    if _rows(part) is None:
        return part
    if type(part).__module__.startswith(("polars", "pyarrow")):
        return part.filter(keep)
    return part[keep] if has_own_index(part) else np.asarray(part)[keep]


def _option(argument: str, value: Any, data: Any) -> Any:
    """Return the values of an option that may name columns, with a row per observation."""
    if isinstance(data, pd.DataFrame):
        frame = data
    else:
        headers = getattr(data, "columns", data if isinstance(data, Mapping) else ())
        frame = pd.DataFrame(columns=list(headers), index=range(length(data) or 0))
    if names := columns.sources(argument, value, frame):
        found = columns.by_name(argument, names, frame)
        if frame is not data:
            own = {str(header): header for header in frame.columns}
            values = [to_pandas(data[own[column.name]]) for column in found]
            return values[0] if len(values) == 1 else _matrix(argument, values)
        return columns.packed(argument, found)
    return _matrix(argument, value) if isinstance(value, list | tuple) else value


def _matrix(argument: str, value: Any) -> Any:
    """Return a list of several columns as one table, and a list of values as it is."""
    if len(found := label_columns(argument, value)) == 1:
        return value
    table = columns.packed(argument, found)
    return table if any(map(has_own_index, value)) else table.to_numpy()


def own_data(data: Any, extras: dict[str, Any], missing: str) -> tuple[Any, dict[str, Any], int]:
    """Return a copy of the data, the options that have a value per row, and the rows dropped."""
    extras = {name: _option(name, own, data) for name, own in extras.items() if own is not None}
    parts = {key: without_na(part) for key, part in _parts(copy.deepcopy(data)).items()}
    named = {key if key == "data" else f"data[{key!r}]": part for key, part in parts.items()}
    nobs = length(data)
    # Pieces of different lengths, such as a table of constants, are not rows of one sample.
    common_index({**(named if nobs is not None else {}), **extras})
    if missing == "none":
        return _rebuilt(data, parts), extras, 0

    tables = [to_pandas(part) for part in parts.values() if _rows(part) is not None]
    tables += [to_labels(name, label_columns(name, value)) for name, value in extras.items()]
    if nobs is None or any(len(table) != nobs for table in tables):
        raise InputError(
            f'missing="{missing}" needs data and options that all have one row per observation.'
        )
    gaps = np.any([np.reshape(np.asarray(pd.isna(t)), (nobs, -1)).any(axis=1) for t in tables], 0)
    if gaps.any() and missing == "raise":
        rows = data.index[gaps] if has_own_index(data) else np.flatnonzero(gaps)
        raise InputError(
            f"There are missing values (NaN) in data (rows {listing(rows, 5)}). "
            'Pass missing="drop" to leave those rows out.'
        )
    if gaps.all():
        raise InputError(f"Each of the {nobs} rows has a missing value; no row is left to fit.")
    parts, extras = ({k: _cut(v, ~gaps) for k, v in each.items()} for each in (parts, extras))
    return _rebuilt(data, parts), extras, int(gaps.sum())


def _shape_advice(shape: tuple[int, ...], nobs: int | None, k_params: int) -> str | None:
    """Say what to do about a shape that cannot have a row per observation.

    Fewer rows than the data are fine, as lags and sums by subject give.
    """
    if len(shape) not in (1, 2) or 0 in shape:
        return "Return one matrix."
    rows, columns = (*shape, 1)[:2]
    few = rows < _FEWEST_ROWS and (nobs is None or 2 * rows < nobs)
    if len(shape) == 2 and (columns == nobs != rows or (few and columns > _FEWEST_ROWS * rows)):
        return "Transpose it."
    if len(shape) == 1 and (rows <= k_params if nobs is None else 2 * rows <= nobs):
        return "Do not average over the rows."
    if len(shape) == 1 and nobs is not None and rows > nobs:
        return "Put the moments side by side, as numpy.column_stack does."
    averaged = rows < 2 or (columns == 1 and few and nobs is not None)
    return "Do not average over the rows." if averaged else None


def checked_moments(
    result: Any, nobs: int | None, k_params: int, index: Any
) -> tuple[Array, list[str] | None]:
    """Return the moments at the start as a finite matrix, and their names if they have any."""
    shape = result.shape if hasattr(result, "shape") else np.array(result, dtype=object).shape
    if advice := _shape_advice(tuple(shape), nobs, k_params):
        raise InputError(
            f"The moment function must return shape ({nobs or 'n'}, r), with a row per observation "
            f"and a column per moment; got {shape or type(result).__name__}. {advice}"
        )
    values, names = to_matrix("the moment function's result", result)
    rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if rows.size:
        labelled = isinstance(index, pd.Index) and len(index) == len(values)
        raise InputError(
            f"The moment function is not finite (NaN or inf) at start_params in rows "
            f"{listing(index[rows] if labelled else rows, 5)}. Choose other start values, or pass "
            'missing="drop" if the data have gaps.'
        )
    return values, names if names is None or len(set(names)) == len(names) else None
