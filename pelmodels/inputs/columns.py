"""Options with a value per row, such as `groups=`, as the names of columns or as the values."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pelmodels.exceptions import InputError, listing
from pelmodels.inputs.dtypes import common_index
from pelmodels.inputs.keywords import near_miss
from pelmodels.inputs.labels import SEVERAL, label_columns, label_names, to_labels

# For each column of an option, the names that it is made of: several for an interaction.
Sources = list[list[Hashable]]


def _is_name(value: Any, frame: pd.DataFrame) -> bool:
    if not isinstance(value, str | int | np.integer | tuple) or isinstance(value, bool):
        return False
    return any(
        value == name for name in [*frame.columns, *frame.index.names] if _alike(value, name)
    )


def _alike(first: Any, second: Any) -> bool:
    return isinstance(first, tuple) == isinstance(second, tuple) and pd.api.types.is_hashable(first)


def sources(argument: str, value: Any, frame: pd.DataFrame) -> Sources | None:
    """Return the names that an option gives, or None if it gives values."""
    if isinstance(value, pd.Grouper) and value.freq is None:
        level = frame.index.names[value.level] if isinstance(value.level, int) else value.level
        value = level if value.key is None else value.key
    if isinstance(value, str) or _is_name(value, frame):
        return [[value]]
    if not isinstance(value, list | tuple | pd.Index) or len(value) in (0, len(frame)):
        return None
    few = len(value) <= frame.shape[1] + frame.index.nlevels
    named = few and all(isinstance(item, str) or _is_name(item, frame) for item in value)
    if named and len(value) > 1 and argument not in SEVERAL:
        raise InputError(f"{argument} must name one column; got {listing(map(repr, value))}.")
    return [[name] for name in dict.fromkeys(value)] if named else None


def _named(argument: str, name: Hashable, frame: pd.DataFrame) -> pd.Series:
    """Return a column, or else a level of the index, as pandas' groupby finds it."""
    places = [k for k, own in enumerate(frame.columns) if str(own) == str(name)]
    if len(places) > 1:
        raise InputError(f"data has several columns named {name}.")
    if places:
        return frame.iloc[:, places[0]].rename(str(name))
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(frame.index.names.index(name)), frame.index)
    known = [str(own) for own in [*frame.columns, *frame.index.names] if own is not None]
    raise InputError(
        f"{argument} has {name!r}, which is not among {listing(known)}."
        f"{near_miss(str(name), known)}"
    )


def _interaction(columns: Sequence[pd.Series]) -> pd.Series:
    """Return the combinations of several labels, as tuples."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    arrays = [to_labels("absorb", [column]) for column in columns]
    for array in arrays:
        own, distinct = pd.factorize(array, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    first = np.unique(codes, return_index=True)[1]
    levels = pd.Series(list(zip(*(pd.Series(array[first]) for array in arrays), strict=True)))
    values = levels.to_numpy()[codes]
    values[np.logical_or.reduce([pd.isna(array) for array in arrays])] = None
    return pd.Series(values, columns[0].index, name=":".join(str(c.name) for c in columns))


def by_name(argument: str, names: Sources, frame: pd.DataFrame) -> list[pd.Series]:
    """Return the columns that `names` describes."""
    found = ([_named(argument, name, frame) for name in own] for own in names)
    return [own[0] if len(own) == 1 else _interaction(own) for own in found]


def for_new_rows(argument: str, names: Sources | str, frame: pd.DataFrame) -> list[pd.Series]:
    """Return the columns of new data that an option named."""
    names = [[names]] if isinstance(names, str) else names
    known = {str(name) for name in [*frame.columns, *frame.index.names]}
    if absent := [name for own in names for name in own if str(name) not in known]:
        raise InputError(f"exog lacks the column {absent[0]!r}; add it, or pass {argument}=.")
    return by_name(argument, names, frame)


def by_value(argument: str, value: Any, frame: pd.DataFrame) -> list[pd.Series]:
    """Return the columns of an option that was given as values, on the frame's index."""
    columns = label_columns(argument, value)
    for item in value if isinstance(value, list | tuple) and len(columns) > 1 else [value]:
        common_index({"data": frame, argument: item})
    if len(columns[0]) != len(frame):
        raise InputError(
            f"{argument} has {len(columns[0])} values, but data has {len(frame)} rows; "
            "they must be equal."
        )
    return [column.set_axis(frame.index) for column in columns]


def packed(argument: str, columns: list[pd.Series]) -> pd.Series | pd.DataFrame:
    """Return columns as a constructor takes them: effects always in a frame."""
    if len(columns) == 1 and argument != "absorb":
        return columns[0]
    return pd.concat(columns, axis=1).set_axis(label_names(argument, columns), axis=1)
