"""From a formula and a data frame to aligned matrices."""

import dataclasses
import reprlib
import sys
from collections import ChainMap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, InputError, UnsupportedError, listing
from pelmodels.inputs import checks, columns
from pelmodels.inputs.dtypes import has_own_index, plain_frame, to_frame, to_pandas, without_na
from pelmodels.inputs.formulas import brackets, effects, gaps, response
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.formulas.engines import current_engine
from pelmodels.inputs.formulas.factors import factors_of, variables_of
from pelmodels.inputs.formulas.probe import Probe
from pelmodels.inputs.formulas.screening import screen
from pelmodels.inputs.formulas.syntax import Outline
from pelmodels.inputs.formulas.terms import Expansion, Parts, matrix_columns, with_outside_arrays
from pelmodels.inputs.labels import to_labels


@dataclasses.dataclass
class Evaluated:
    """A formula on the complete rows of its data.

    Attributes
    ----------
    frames : dict of DataFrame
        The matrix of each part: "endog", "exog" and, with a bracket, "instrument".
    designs : dict of Design
        The recipe of each part.
    extras : dict of Series or DataFrame
        The options that have a value per row, on the same rows.
    sources : dict
        For those that named columns, the names.
    dropped : int
        The number of rows dropped for missing values.
    """

    frames: dict[str, pd.DataFrame]
    designs: dict[str, Design]
    extras: dict[str, pd.Series | pd.DataFrame]
    sources: dict[str, columns.Sources]
    dropped: int


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """Return the names that a formula may use besides the columns of its data."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if hasattr(eval_env, "namespace"):
        return eval_env.namespace
    depth = 1 if eval_env is None else checks.count("eval_env", eval_env, least=-1)
    if depth < 0:
        return {}
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("pelmodels."):
        frame = frame.f_back
    # As in statsmodels, 1 is the caller of from_formula.
    for _ in range(depth - 1):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})


def _subset_rows(frame: pd.DataFrame, subset: Any) -> Array | slice:
    if subset is None:
        return slice(None)
    try:
        chosen = to_pandas(subset)
        chosen = chosen if has_own_index(subset) or isinstance(chosen, slice) else list(chosen)
        return pd.Series(np.arange(len(frame)), frame.index).loc[chosen].to_numpy()
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise InputError(
            "subset must be a Boolean mask with a value per row of data, or a list of its row "
            f"labels; got {reprlib.repr(subset)}."
        ) from error


def _row_options(
    outline: Outline, extras: Mapping[str, Any], frame: pd.DataFrame
) -> tuple[dict[str, list[pd.Series]], dict[str, columns.Sources]]:
    """Return the columns of each option, and the names of those that were given by name."""
    given = {name: value for name, value in extras.items() if value is not None}
    sources = {k: own for k, v in given.items() if (own := columns.sources(k, v, frame))}
    if absorbed := effects.effect_sources(outline.get("absorb", []), frame):
        if "absorb" in given:
            raise InputError(
                "Name the effects after '|' in the formula or in absorb=, not in both."
            )
        sources["absorb"] = absorbed
    found = {k: columns.by_value(k, v, frame) for k, v in given.items() if k not in sources}
    found |= {name: columns.by_name(name, own, frame) for name, own in sources.items()}
    if absorbed:
        effects.refuse_measurements(found["absorb"])
    return found, sources


def _expand(outline: Outline, frame: pd.DataFrame, taken: Collection[str]) -> Parts:
    sums = {part: summands for part, summands in outline.items() if part != "absorb"}
    return Expansion(sums, frame, taken, current_engine().parser).parts()


def regressor_columns(outline: Outline, frame: pd.DataFrame, taken: Collection[str]) -> list[str]:
    """Return the columns that the regressors read; a dot does not stand for those `taken`."""
    return [name for name in variables_of(_expand(outline, frame, taken)["exog"]) if name in frame]


def evaluate(
    outline: Outline,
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
    outline : dict
        As `syntax.outline` returns it.
    data : DataFrame or dict
    extras : mapping
        Options with a value per row, each as names of columns or as values; None is left out.
    subset, drop_cols, missing, eval_env
        As in statsmodels.
    may_be_missing : collection of str
        Columns whose gaps are part of the model. Each must enter as a plain term.
    """
    missing = checks.choice("missing", missing, ["none", "raise", "drop"])
    original, matrices = to_frame(data)
    options, sources = _row_options(outline, extras or {}, original)
    taken = {str(name) for own in sources.values() for names in own for name in names}
    original = original.rename(columns=str)
    outside = {**caller_namespace(eval_env), **matrices}
    written, source = with_outside_arrays(_expand(outline, original, taken), original, outside)
    if "absorb" in options:
        # Categories are coded against a reference level, since the effects span the intercept.
        written["exog"] = [(), *filter(None, written["exog"])]
    parts = brackets.merged(written)

    rows = _subset_rows(original, subset)
    probe = _probe(parts, source.iloc[rows], outside)
    screen(parts.values(), probe, original)
    brackets.warn_of_endogenous_parts(written, probe, sources.get("absorb", []))
    options = {name: [column.iloc[rows] for column in own] for name, own in options.items()}
    factors = factors_of(term for terms in parts.values() for term in terms)
    found = gaps.Gaps.of([f for f in factors if f.column not in may_be_missing], probe)
    for name, own in options.items():
        for column in own:
            found.add(name, pd.isna(to_labels(name, [column])), in_data=True)
    found.check(missing)

    basis, frame = found.basis(factors, probe)
    drop_cols = [drop_cols] if isinstance(drop_cols, str) else list(drop_cols or ())
    omitted = drop_cols + ["Intercept"] * ("absorb" in options)
    designs, built = {}, {}
    for part, terms in parts.items():
        designs[part] = Design.learn(terms, frame, probe.namespace, omitted * (part != "endog"))
        built[part] = designs[part].build(frame)
        if built[part].shape[1] == 0:
            raise FormulaError(f"The formula leaves {part} with no column; add a term.")
        found.add_matrix(built[part], designs[part].columns, basis, may_be_missing)
    if drop_cols:
        whole = [dataclasses.replace(design, dropped=[]) for design in designs.values()]
        checks.positions("drop_cols", drop_cols, [c for design in whole for c in design.columns])
    found.check(missing)

    kept, within = gaps.selection(~found.rows), gaps.selection(~found.rows[basis])
    index = probe.frame.index[kept]
    frames = {
        part: pd.DataFrame(matrix[within], index, designs[part].columns, copy=False)
        for part, matrix in built.items()
    }
    frames["endog"] = response.true_columns(frames["endog"])
    packed = {k: columns.packed(k, [c.iloc[kept] for c in own]) for k, own in options.items()}
    return Evaluated(frames, designs, packed, sources, int(found.rows.sum()))


def _probe(parts: Parts, source: pd.DataFrame, outside: Mapping[str, Any]) -> Probe:
    """Return the columns and the caller's objects that the terms use, ready to be evaluated."""
    factors = factors_of(term for terms in parts.values() for term in terms)
    read = dict.fromkeys(name for factor in factors for name in factor.variables)
    frame = plain_frame(source, [name for name in read if name in source.columns])
    response.make_numeric(parts["endog"], frame)
    named = {name for name in read if name not in source.columns}
    named.update(name for factor in factors for name in factor.functions)
    namespace = {name: without_na(outside[name]) for name in named if name in outside}
    return Probe(frame, namespace, current_engine().parser.builtins())


def new_rows(design: Design, data: Any) -> tuple[Array, pd.Index]:
    """Return the matrix for new data, with NaN in incomplete rows, and the data's index."""
    if design.holds_rows:
        raise UnsupportedError(
            "The formula reads the fitted rows from outside its data, so it cannot be evaluated on "
            "new rows. Put every variable in data, or pass a design matrix with transform=False."
        )
    if isinstance(data, list | np.ndarray) and not np.asarray(data).dtype.names:
        raise InputError(
            f"exog must be a DataFrame or a dict with the columns {listing(design.variables)}; got "
            f"{type(data).__name__}. For a design matrix, pass transform=False."
        )
    frame, matrices = new_frame(data, design.variables)
    spread = {k: v for name, m in matrices.items() for k, v in matrix_columns(name, m).items()}
    frame = frame.rename(columns=str)
    if spread:
        frame = pd.concat([frame, pd.DataFrame(spread, frame.index)], axis=1)
    if absent := [name for name in design.variables if name not in frame.columns]:
        raise InputError(f"The data lack columns that the formula uses: {listing(absent)}.")
    plain = plain_frame(frame, design.variables)
    probe = Probe(plain, design.spec.namespace, design.spec.parser.builtins())
    found = gaps.Gaps.of(design.factors, probe)
    found.add("exog", plain[design.plain].isna().to_numpy().any(axis=1), in_data=True)
    basis, _ = found.basis(design.factors, probe)
    matrix = np.full((len(frame), len(design.columns)), np.nan)
    matrix[basis] = design.build(plain.iloc[basis])
    matrix[found.rows] = np.nan
    return matrix, frame.index


def new_frame(data: Any, variables: Collection[str]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return new data as `to_frame` does. A Series is one of the variables, or else one row."""
    if isinstance(data, pd.Series):
        data = data.to_frame() if data.name in variables else data.to_frame().T
    return to_frame(data)
