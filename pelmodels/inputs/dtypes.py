"""Bring the frames and columns that people have to plain NumPy types."""

import re
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing

_NUMBER_LIKE = re.compile(
    r"\s*[-+−(]?[$€£]?\s*[.,]?\d[\d.,' \u00a0]*(?:[eE][-+]?\d+)?\s*[-%€)]?\s*"
)


def to_pandas(value: Any) -> Any:
    """Convert a polars or Arrow object, or a masked array; pass anything else through."""
    library = type(value).__module__.partition(".")[0]
    if library == "polars":
        if hasattr(value, "collect"):
            value = value.collect()
        if hasattr(value, "columns"):
            return pd.DataFrame({column.name: to_pandas(column) for column in value})
        # Through NumPy or lists, since polars' own conversion needs pyarrow.
        if value.dtype.is_integer() or value.dtype.is_float() or value.dtype.is_temporal():
            return pd.Series(value.to_numpy(), name=value.name)
        if hasattr(value.dtype, "categories") and type(value.dtype).__name__ == "Enum":
            levels = value.dtype.categories.to_list()
            return pd.Series(pd.Categorical(value.to_list(), levels), name=value.name)
        coded = type(value.dtype).__name__ == "Categorical"
        return pd.Series(value.to_list(), name=value.name, dtype="category" if coded else object)
    if library == "pyarrow":
        return value.to_pandas()
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float if value.dtype.kind in "biuf" else object), np.nan)
    return value


def has_own_index(value: Any) -> bool:
    """Whether the rows of `value` carry labels that must agree with those of other inputs."""
    return isinstance(value, pd.Series | pd.DataFrame)


def to_frame(data: Any) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data of a formula as a frame, and the matrices that a frame cannot hold."""
    data = to_pandas(data)
    if isinstance(data, pd.DataFrame):
        return data, {}
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data), {}
    if not isinstance(data, Mapping):
        raise InputError(
            f"data must be a DataFrame or a dict of columns; got {type(data).__name__}."
        )
    common_index(data)
    items = {key: to_pandas(value) for key, value in data.items()}
    lengths = {key: len(value) for key, value in items.items() if np.ndim(value)}
    if len(set(lengths.values())) > 1:
        raise InputError(f"The columns of data must have one length; got {lengths}.")
    columns = {key: value for key, value in items.items() if np.ndim(value) < 2}
    matrices = {key: value for key, value in items.items() if np.ndim(value) >= 2}
    indexed = any(has_own_index(value) for value in columns.values())
    rows = pd.RangeIndex(next(iter(lengths.values()), 1))
    return pd.DataFrame(columns, index=None if indexed else rows), matrices


def common_index(inputs: Mapping[str, Any]) -> pd.Index | None:
    """Return the index that all pandas inputs share."""
    indexed = [(name, value.index) for name, value in inputs.items() if has_own_index(value)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"The index of {name} ({len(index)} rows) differs from that of {indexed[0][0]} "
                f"({len(indexed[0][1])} rows). Rows are never matched by position: align them "
                "with reindex(), or if they are in the same order already, pass arrays."
            )
    return indexed[0][1] if indexed else None


def blank(values: Array) -> Array:
    """Mark the empty cells of a spreadsheet's text, which are missing and not a level."""
    return np.array([isinstance(value, str) and not value.strip() for value in values], dtype=bool)


def plain_column(column: pd.Series) -> pd.Series:
    """Return a column as NumPy numbers or Booleans, a categorical, dates, or Python objects."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pd.Index(dtype.categories.tolist())
        return pd.Series(
            pd.Categorical.from_codes(column.cat.codes, levels, dtype.ordered), index=column.index
        )
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        # Narrow types would overflow in a term such as I(x**2).
        return column if dtype.kind == "b" else column.astype(_wide_type(column.to_numpy()))
    if dtype.kind in "mMc":
        return column
    absent = column.isna().to_numpy()
    values = column.to_numpy(dtype=object, na_value=np.nan, copy=True)
    values[absent] = np.nan
    kinds = set(map(type, values[~absent]))
    if kinds and all(issubclass(kind, bool | np.bool_) for kind in kinds):
        plain = pd.Categorical(values, [False, True]) if absent.any() else values.astype(bool)
    elif all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        whole = types.is_integer_dtype(dtype) and not absent.any()
        plain = values.astype(_wide_type(values) if whole else float)
    else:
        values[blank(values)] = np.nan
        return pd.Series(values, index=column.index, dtype=object)
    return pd.Series(plain, index=column.index)


def plain_frame(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Copy some columns, in plain types."""
    if repeated := set(frame.columns[frame.columns.duplicated()]).intersection(names):
        raise InputError(f"data has several columns named {listing(sorted(repeated))}.")
    used = frame[names].reset_index(drop=True)
    if other := [name for name, dtype in used.dtypes.items() if dtype not in (float, int)]:
        converted = pd.DataFrame({name: plain_column(used[name]) for name in other})
        used = pd.concat([used.drop(columns=other), converted], axis=1)
    return used.set_axis(frame.index)


def _wide_type(values: Array) -> type:
    fits = values.dtype.kind != "f" and values.max(initial=0) <= np.iinfo(np.int64).max
    return np.int64 if fits else np.float64


def holds_dates(column: pd.Series) -> bool:
    """Whether a plain column holds dates, times or durations."""
    kind = types.infer_dtype(column) if column.dtype == object else ""
    return column.dtype.kind in "mM" or kind in ("date", "datetime", "time", "timedelta", "period")


def is_boolean(column: pd.Series) -> bool:
    """Whether a plain column holds only True, False and gaps."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.categories.dtype.kind == "b"
    return column.dtype.kind == "b"


def _offending_value(values: Any) -> Any:
    """The first value that is not a number, preferring one that Python cannot read as one."""
    texts = [value for value in values if not isinstance(value, Real | Decimal)]
    for text in texts:
        try:
            float(text)
        except (TypeError, ValueError):
            return text
    return texts[0] if texts else None


def is_number_like(value: object) -> bool:
    """Whether a value is a number, or the text of one in some country's spelling."""
    return bool(_NUMBER_LIKE.fullmatch(str(value)))


def refuse_numbers_as_text(name: str, column: pd.Series) -> None:
    """Refuse a text column that mostly holds numbers: it would become one dummy per value."""
    if column.dtype != object:
        return
    values = column.dropna()
    distinct = values.drop_duplicates().tolist()
    numbers = [value for value in distinct if is_number_like(value)]
    if numbers and (2 * len(numbers) > len(distinct) or values.isin(numbers).mean() > 0.8):
        term = name if name.isidentifier() else f"Q({name!r})"
        raise InputError(
            f"Column {name!r} holds numbers as text, such as {_offending_value(distinct)!r}. "
            f"Convert it with pandas.to_numeric, or write C({term}) to use it as categories. For "
            "'1,5', '1,500' or 'n/a', read the file with decimal=, thousands= or na_values=."
        )


def column_to_float(what: str, column: pd.Series) -> Array:
    """Return a column as floats, with NaN for each kind of gap."""
    plain = plain_column(column)
    if isinstance(plain.dtype, pd.CategoricalDtype):
        if plain.dtype.categories.dtype.kind in "biuf":
            return plain.astype(object).to_numpy(dtype=float, na_value=np.nan)
    elif plain.dtype.kind in "biuf":
        return plain.to_numpy(dtype=float)
    raise InputError(
        f"{what} must hold real numbers; got {column.dtype} values such as "
        f"{_offending_value(plain.dropna().tolist())!r}. Convert it, for example with "
        "pandas.to_numeric, or use a formula and write C(...) for categories."
    )


def without_na(value: Any) -> Any:
    """Return the nullable numbers of a Series or a frame as floats, whose gaps NumPy can handle."""
    if isinstance(value, pd.Series) and _is_nullable(value.dtype):
        return pd.Series(column_to_float("data", value), value.index, name=value.name)
    if isinstance(value, pd.DataFrame) and any(nullable := list(map(_is_nullable, value.dtypes))):
        value = value.copy(deep=False)
        for k in np.flatnonzero(nullable):
            value.isetitem(k, without_na(value.iloc[:, k]))
    return value


def _is_nullable(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and dtype.kind in "biuf"
