"""From a formula and a data frame to aligned matrices."""

import dataclasses
import reprlib
import sys
from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_labels
from pelmodels.inputs.dtypes import (
    common_index,
    has_own_index,
    is_boolean,
    plain_column,
    refuse_numbers_as_text,
    to_frame,
    to_pandas,
)
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.formulas.syntax import Term
from pelmodels.inputs.formulas.terms import (
    has_rows,
    matrix_columns,
    with_outside_arrays,
    written_out,
)

# Calls whose value in a row needs no neighbouring row, and is missing when its input is.
_ROW_WISE = frozenset(
    "C I Q bs cc cr te poly center scale standardize Treatment Sum Poly Helmert Diff "  # noqa: SIM905
    "log log2 log10 log1p exp expm1 sqrt square power abs sin cos tan tanh arcsinh sign "
    "minimum maximum clip floor ceil round astype".split()
)


@dataclasses.dataclass
class Evaluated:
    """A formula on the complete rows of its data.

    Attributes
    ----------
    frames : dict of DataFrame
        The matrix of each part, such as "endog" and "exog".
    designs : dict of Design
        The recipe of each part.
    extras : dict of Series
        The options that have a value per row, on the same rows.
    dropped : int
        The number of rows dropped for missing values.
    """

    frames: dict[str, pd.DataFrame]
    designs: dict[str, Design]
    extras: dict[str, pd.Series]
    dropped: int


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use besides the columns of its data."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    depth = 0 if eval_env is None else checks.count("eval_env", eval_env, least=-1)
    if depth < 0:
        return {}
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pelmodels."):
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})


def _subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    if subset is None:
        return np.arange(len(frame))
    try:
        chosen = to_pandas(subset)
        chosen = chosen if has_own_index(subset) or isinstance(chosen, slice) else list(chosen)
        return pd.Series(np.arange(len(frame)), frame.index).loc[chosen].to_numpy()
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise InputError(
            "subset must be a Boolean mask with a value per row of data, or a list of its row "
            f"labels; got {reprlib.repr(subset)}."
        ) from error


def _extra_column(argument: str, value: Any, frame: pd.DataFrame) -> pd.Series:
    if isinstance(value, str):
        checks.positions(argument, value, list(frame.columns))
        _refuse_repeats(frame, [value])
        return frame[value].reset_index(drop=True)
    common_index({"data": frame, argument: value})
    value = to_pandas(value)
    column = value if isinstance(value, pd.Series) else pd.Series(to_labels(argument, value))
    if len(column) != len(frame):
        raise InputError(
            f"{argument} has {len(column)} values, but data has {len(frame)} rows; "
            "they must be equal."
        )
    return column.reset_index(drop=True)


def _refuse_repeats(frame: pd.DataFrame, names: list[str]) -> None:
    if repeated := set(frame.columns[frame.columns.duplicated()]).intersection(names):
        raise InputError(f"data has several columns named {listing(sorted(repeated))}.")


def _plain_frame(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Copy the columns in use, in plain types, with positions for an index."""
    _refuse_repeats(frame, names)
    used = frame[names].reset_index(drop=True)
    other = [name for name, dtype in used.dtypes.items() if dtype not in (float, int)]
    if not other:
        return used
    converted = pd.DataFrame({name: plain_column(used[name]) for name in other})
    return pd.concat([used.drop(columns=other), converted], axis=1)


def _response(terms: list[Term], frame: pd.DataFrame) -> None:
    """Make the columns of the response numeric, in place."""
    for name in {n for _, text in terms for n in syntax.bare_variables(text) if n in frame}:
        refuse_numbers_as_text(name, frame[name])
        if is_boolean(frame[name]):
            frame[name] = frame[name].astype(object).astype(float)
        elif frame[name].dtype.kind not in "iuf":
            raise InputError(
                f"The response {name!r} must be numeric or Boolean; got values such as "
                f"{listing(map(repr, frame[name].dropna().unique().tolist()), 3)}. "
                "Code it as numbers."
            )


def _tidy_levels(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop unused levels, and make Booleans plain once their gaps are gone."""
    coded = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    frame = frame.copy(deep=False)
    for name in coded:
        column = frame[name]
        whole = is_boolean(column) and column.notna().all()
        frame[name] = column.astype(bool) if whole else column.cat.remove_unused_categories()
    return frame


def _is_row_wise(texts: Iterable[str]) -> bool:
    return all(c.rpartition(".")[2] in _ROW_WISE for text in texts for c in syntax.calls(text))


def evaluate(
    parts: Mapping[str, list[Term]],
    data: Any,
    *,
    extras: Mapping[str, Any] | None = None,
    subset: Any = None,
    drop_cols: Collection[str] | None = None,
    missing: str = "drop",
    eval_env: Any = None,
    may_be_missing: Collection[str] = (),
) -> Evaluated:
    """Evaluate the parts of a formula on the rows that are complete in all of them.

    Parameters
    ----------
    parts : mapping
        The terms of each matrix. The one named "endog" is the response, and has no intercept.
    data : DataFrame or dict
    extras : mapping
        Options with a value per row, each a column's name or an array; None is left out.
    subset, drop_cols, missing, eval_env
        As in statsmodels.
    may_be_missing : collection of str
        Columns whose gaps are part of the model. Each must enter as a plain term.
    """
    missing = checks.choice("missing", missing, ["none", "raise", "drop"])
    original, matrices = to_frame(data)
    original = original.rename(columns=str)
    given = {k: v for k, v in (extras or {}).items() if v is not None}
    columns = {k: _extra_column(k, v, original) for k, v in given.items()}
    taken = [value for value in given.values() if isinstance(value, str)]
    terms, labels = written_out(parts, original.columns, taken)
    outside = {**caller_namespace(eval_env), **matrices}
    source = with_outside_arrays(terms, labels, original, outside)
    texts = [text for part in terms.values() for _, text in part]
    read = dict.fromkeys(n for text in texts for n in syntax.variables(text) if n in source.columns)
    named = {name for text in texts for name in syntax.names(text)}.difference(read)
    namespace = {name: outside[name] for name in named if name in outside}
    _check_removed(parts, source.columns)

    rows = _subset_rows(original, subset)
    frame = _plain_frame(source, list(read))
    frame = frame.iloc[rows].reset_index(drop=True)
    columns = {k: column.iloc[rows].reset_index(drop=True) for k, column in columns.items()}
    _response(terms.get("endog", []), frame)

    # Knots, centres and levels should come from the complete rows. A lag or an unknown function
    # may need the others, and then rows are dropped only once it has been evaluated.
    outside_rows = any(has_rows(value, len(original)) for value in namespace.values())
    row_wise = _is_row_wise(texts) and not outside_rows
    optional = [name for name in frame.columns if name in may_be_missing]
    gaps = frame.drop(columns=optional).isna() if row_wise else pd.DataFrame(index=frame.index)
    unknown = {k: pd.isna(to_labels(k, column)) for k, column in columns.items()}
    gaps = pd.concat([gaps, pd.DataFrame(unknown, frame.index)], axis=1)
    complete = _complete_rows(gaps, missing, original.index[rows])
    basis = _tidy_levels(frame[complete] if row_wise else frame)

    designs, built = {}, {}
    drop_cols = [drop_cols] if isinstance(drop_cols, str) else list(drop_cols or ())
    for part, own in terms.items():
        own = [("+", "0"), *own] if part == "endog" else own
        omit = () if part == "endog" else drop_cols
        designs[part] = Design.learn(own, basis, namespace, labels, omit)
        built[part] = pd.DataFrame(designs[part].build(basis), basis.index, designs[part].columns)
        if built[part].shape[1] == 0:
            raise FormulaError(f"The formula leaves {part} with no column; add a term.")
    if drop_cols:
        whole = [dataclasses.replace(design, dropped=[]) for design in designs.values()]
        checks.positions("drop_cols", drop_cols, [c for design in whole for c in design.columns])
    late = pd.concat([matrix.isna() for matrix in built.values()], axis=1)
    late = late.reindex(frame.index, fill_value=False)
    late = late.loc[:, ~late.columns.isin(list(may_be_missing))]
    late.loc[~complete] = False
    complete &= _complete_rows(late, missing, original.index[rows], ~complete)

    kept = np.flatnonzero(complete)
    index = original.index[rows[kept]]
    frames = {part: matrix.loc[kept].set_axis(index) for part, matrix in built.items()}
    if "endog" in frames:
        frames["endog"] = _true_column(frames["endog"])
    extra = {k: column.iloc[kept].set_axis(index) for k, column in columns.items()}
    return Evaluated(frames, designs, extra, len(rows) - len(kept))


def _check_removed(parts: Mapping[str, list[Term]], columns: pd.Index) -> None:
    """Refuse `. - name` if the name is misspelt, which would leave the column in the model."""
    for terms in parts.values():
        if ("+", ".") in terms:
            removed = [syntax.sole_variable(text) for sign, text in terms if sign == "-"]
            checks.positions("The formula", [name for name in removed if name], list(columns))


def _true_column(response: pd.DataFrame) -> pd.DataFrame:
    """Keep one column of a Boolean expression, which the engines code as two."""
    first, last = response.columns[0], response.columns[-1]
    if response.shape[1] == 2 and first.endswith("[False]") and last.endswith("[True]"):
        return response[[last]].set_axis([last.removesuffix("[True]")], axis=1)
    return response


def _complete_rows(gaps: pd.DataFrame, missing: str, index: pd.Index, lost: Any = False) -> Array:
    marks = gaps.to_numpy(dtype=bool)
    incomplete = marks.any(axis=1)
    culprits = listing(dict.fromkeys(gaps.columns[marks.any(axis=0)]))
    if incomplete.any() and missing != "drop":
        raise InputError(
            f"There are missing values (NaN) in {culprits} (rows {listing(index[incomplete], 5)}). "
            'Pass missing="drop" to leave those rows out.'
        )
    if (incomplete | lost).all():
        cause = f"each has a missing value in {culprits}" if len(index) else "data has none"
        raise InputError(f"No row is left to fit: {cause}.")
    return ~incomplete


def new_rows(design: Design, data: Any) -> tuple[Array, pd.Index]:
    """Return the matrix for new data, with NaN in incomplete rows, and the data's index."""
    if design.holds_rows:
        raise UnsupportedError(
            "The formula reads the fitted rows from outside its data, so it cannot be evaluated on "
            "new rows. Put every variable in data, or pass a design matrix with transform=False."
        )
    if isinstance(data, pd.Series):
        data = data.to_frame() if data.name in design.variables else data.to_frame().T
    elif isinstance(data, list | np.ndarray) and not np.asarray(data).dtype.names:
        raise InputError(
            f"exog must be a DataFrame or a dict with the columns {listing(design.variables)}; got "
            f"{type(data).__name__}. For a design matrix, pass transform=False."
        )
    frame, matrices = to_frame(data)
    spread = {k: v for name, m in matrices.items() for k, v in matrix_columns(name, m).items()}
    frame = frame.rename(columns=str)
    if spread:
        frame = pd.concat([frame, pd.DataFrame(spread, frame.index)], axis=1)
    plain = _plain_frame(frame, [name for name in design.variables if name in frame.columns])
    # A spline refuses NaN, so incomplete rows are kept from the engine.
    complete = plain.notna().all(axis=1).to_numpy() | (not _is_row_wise(design.spec.terms))
    matrix = np.full((len(frame), len(design.columns)), np.nan)
    matrix[complete] = design.build(plain[complete])
    return matrix, frame.index
