"""Labels of categories, groups and effects: their conversion, and the signs of mistyped ones."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, SpecificationWarning, listing, warn
from pelmodels.inputs.dtypes import blank, common_index, is_number_like, to_pandas

# The options that may have several labels for each row.
SEVERAL = ("groups", "absorb")
# How Stata, SAS, R, spreadsheets and databases write a gap.
_GAP = re.compile(r"\.\.?|\.[a-z]|\?|#?n/a|(?-i:NA|na)|<na>|nan|null", re.IGNORECASE)
# Months and rating scales have no more levels, and are often meant as categories.
_MOST_NUMBERED_LEVELS = 12


def label_columns(argument: str, value: Any) -> list[pd.Series]:
    """Return the columns of labels in a vector, a matrix, a frame or a list of vectors."""
    value = to_pandas(value)
    if isinstance(value, pd.MultiIndex):
        raise InputError(f"{argument} is a MultiIndex; choose a level with get_level_values().")
    if isinstance(value, Mapping) and all(map(np.ndim, value.values())):
        common_index(value)
        value = pd.DataFrame(value)
    if isinstance(value, list | tuple) and value and all(map(_is_vector, value)):
        common_index({f"{argument}[{k}]": item for k, item in enumerate(value)})
        columns = [pd.Series(to_pandas(item)) for item in value]
        if len(lengths := {len(column) for column in columns}) > 1:
            raise InputError(f"The columns of {argument} must have one length; got {lengths}.")
    elif isinstance(value, pd.DataFrame):
        columns = [column for _, column in value.items()]
    elif np.ndim(value) == 2:
        columns = [column.rename(None) for _, column in pd.DataFrame(value).items()]
    else:
        columns = [pd.Series(value)] if np.ndim(value) == 1 else []
    if not columns or (len(columns) > 1 and argument not in SEVERAL):
        got = repr(value) if isinstance(value, str) else type(value).__name__
        got = f"shape {np.shape(value)}" if np.ndim(value) else got
        raise InputError(
            f"{argument} must have one value per row; got {got}. "
            "In from_formula it may also be a column's name."
        )
    return columns


def _is_vector(value: Any) -> bool:
    return len(getattr(value, "shape", ())) == 1 and len(value) > 1


def label_names(argument: str, columns: list[pd.Series]) -> list[str]:
    """Return the columns' own names, or else the argument's, numbered if there are several."""
    numbers = [""] if len(columns) == 1 else range(1, len(columns) + 1)
    pairs = zip(columns, numbers, strict=True)
    return [f"{argument}{k}" if column.name is None else str(column.name) for column, k in pairs]


def to_labels(argument: str, columns: list[pd.Series]) -> Array:
    """Return a label per row, or a matrix of them for several columns."""
    # Effects keep their own labels, by which new rows find them.
    arrays = [_labels(column, argument != "absorb") for column in columns]
    if len(arrays) == 1:
        return arrays[0]
    if len({array.dtype for array in arrays}) > 1:
        arrays = [pd.Series(array).astype(object).to_numpy() for array in arrays]
    return np.array(arrays).T


def _labels(column: pd.Series, ranks: bool) -> Array:
    """Return plain labels with None for blanks; with `ranks`, ordered categories become codes."""
    if ranks and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return column.cat.codes.where(column.notna()).to_numpy(dtype=float)
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy()
    codes, distinct = pd.factorize(column)
    labels = np.append(distinct.astype(object), np.array([None]))
    labels[blank(labels)] = None
    return labels[codes]


def warn_of_stray_labels(what: str, column: pd.Series) -> None:
    """Warn of labels that differ only in spacing, case or encoding, or that stand for a gap."""
    if column.dtype.kind != "O":
        return
    levels = [level for level in column.dropna().unique().tolist() if str(level).strip()]
    spellings = defaultdict(list)
    for level in levels:
        spellings[_folded(str(level))].append(level)
    # The genotypes AA, Aa and aa differ in nothing but case.
    genotypes = len(spellings) == 1 and all(str(v).isalpha() and len(v) == 2 for v in levels)
    if (twins := [own for own in spellings.values() if len(own) > 1]) and not genotypes:
        merges = {level: own[0] for own in twins[:4] for level in own[1:]}
        warn(
            f"{what} has labels that differ only in spacing, case or encoding, and that count as "
            f"different levels: {listing((' and '.join(map(repr, own)) for own in twins), 4)}. If "
            f"they mean the same, replace the column by column.astype(object).replace({merges!r}).",
            SpecificationWarning,
        )
    # Among codes of countries or continents, NA is one more.
    codes = all(isinstance(level, str) and len(level) == 2 and level.isupper() for level in levels)
    if (gaps := [v for v in levels if _GAP.fullmatch(str(v).strip())]) and not codes:
        warn(
            f"{what} has {listing(map(repr, gaps))} as a level of its own. If that means a missing "
            f"value, replace the column by column.mask(column.isin({gaps[:8]!r})).",
            SpecificationWarning,
        )


def _folded(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    text = " ".join(text.split())
    text = text.removesuffix(".") if text[:1].isalpha() else text
    # Generated identifiers such as 'aB3x' differ by case on purpose.
    generated = len(text) > 2 and text not in (text.upper(), text.title(), text.capitalize())
    return text if generated and " " not in text else text.lower()


def warn_of_labelled_numbers(name: str, quoted: str, column: pd.Series) -> None:
    """Warn of a numeric variable that its value labels have made categorical, as from Stata."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return
    levels = column.dropna().unique().sort_values().tolist()
    words = [level for level in levels if not is_number_like(level)]
    numbered = len(levels) > max(_MOST_NUMBERED_LEVELS, 2 * len(words))
    if numbered and (words or column.dtype.ordered):
        numbers = [level for level in levels if is_number_like(level)]
        warn(
            f"Column {name!r} is categorical with {len(levels)} levels, such as "
            f"{listing(map(repr, numbers[:2] + words[:2]))}, and each becomes a dummy. For a "
            "number that has value labels, read the file with convert_categoricals=False; for "
            f"dummies, write C({quoted}).",
            SpecificationWarning,
        )
