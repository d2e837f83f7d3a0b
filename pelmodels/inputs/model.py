"""The statsmodels `Model` that all our models derive from: data, labels and pickling."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import cloudpickle
import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from statsmodels.base.model import Model

from pelmodels._types import Array
from pelmodels.exceptions import InputError, LoadError, UnsupportedError, listing
from pelmodels.inputs.dataset import Dataset, constant_column, to_matrix
from pelmodels.inputs.dtypes import has_own_index
from pelmodels.inputs.formulas import evaluation, syntax
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.formulas.terms import has_rows

FORMAT_VERSION = 1

M = TypeVar("M", bound="DataModel")


def check_format(version: int) -> None:
    """Refuse a state that a later release wrote."""
    if version > FORMAT_VERSION:
        raise LoadError(
            f"This was saved in format {version} by a newer release of pelmodels; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade pelmodels to load it."
        )


def own_attributes(instance: Any) -> dict[str, Any]:
    """Return an object's attributes without the cached ones, which can be computed again."""
    return {
        name: value
        for name, value in vars(instance).items()
        if not isinstance(getattr(type(instance), name, None), cached_property)
    }


class DataModel(Model):
    """A model that holds a `Dataset`.

    Each array of the dataset is an attribute. Whatever else a subclass derives from the rows
    belongs in a `cached_property`, so that saving skips it and `remove_data` removes it.
    """

    # The constructor's options that have a value per row, and so may name a column in a formula.
    _row_options: ClassVar[tuple[str, ...]] = ()
    endog: Any
    exog: Any

    def __init__(self, dataset: Dataset, param_names: list[str] | None = None) -> None:
        exog = dataset.arrays.get("exog")
        self._dataset = dataset
        self._designs: dict[str, Design] = {}
        self._param_names = dataset.names.get("exog", []) if param_names is None else param_names
        self._labelled = dataset.index is not None
        self._const_idx = None if exog is None else constant_column(exog)
        self._array_names = list(dataset.arrays)
        self._attach()

    def _attach(self) -> None:
        """Set up what statsmodels expects of a model, from the dataset."""
        dataset = self._dataset
        for name in self._array_names:
            setattr(self, name, dataset.arrays.get(name))
        data = object.__new__(PandasData if self._labelled else ModelData)
        data._cache = {}
        data.orig_endog = data.endog = self.endog = dataset.arrays.get("endog")
        data.orig_exog = data.exog = self.exog = dataset.arrays.get("exog")
        data.const_idx = self._const_idx
        data.k_constant = self.k_constant = int(self._const_idx is not None)
        responses = dataset.names.get("endog", ["y"])
        data.ynames = responses[0] if len(responses) == 1 else responses
        data.xnames = data.param_names = list(self._param_names)
        data._cache["row_labels"] = dataset.index
        self.data = data
        self._data_attr: list[str] = []
        self._init_keys: list[str] = []

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: list[str] | None = None,
        *,
        missing: str = "drop",
        eval_env: Any = None,
        **options: Any,
    ) -> M:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            In the syntax of statsmodels' formula engine. A dot stands for the columns that have
            no other role.
        data : DataFrame or dict
            From pandas or polars. It is never changed.
        subset : array_like, optional
            A Boolean mask, or the labels of the rows to use.
        drop_cols : list of str, optional
            Columns to leave out of the design matrix.
        missing : {"drop", "raise"}
            What to do with a row that has a missing value in anything the model uses.
        eval_env : int or dict, optional
            Where to look up names that are not columns: the caller's frame by default.
        **options
            The constructor's options. Those with a value per row may name a column.

        Returns
        -------
        model
        """
        extras = {name: options.pop(name) for name in cls._row_options if name in options}
        evaluated = evaluation.evaluate(
            cls._formula_parts(formula),
            data,
            extras=extras,
            subset=subset,
            drop_cols=drop_cols,
            missing=missing,
            eval_env=eval_env,
            may_be_missing=cls._may_be_missing(options),
        )
        model = cls._from_evaluated(evaluated, options)
        model.formula = formula
        model._designs = {k: v for k, v in evaluated.designs.items() if k != "endog"}
        model._dataset.dropped += evaluated.dropped
        model._column_options = {k: v for k, v in extras.items() if isinstance(v, str)}
        return model

    @classmethod
    def _formula_parts(cls, formula: str) -> Mapping[str, list[syntax.Term]]:
        return dict(zip(("endog", "exog"), syntax.parse(formula), strict=True))

    @classmethod
    def _may_be_missing(cls, options: Mapping[str, Any]) -> tuple[str, ...]:
        return ()

    @classmethod
    def _from_evaluated(
        cls: type[M], evaluated: evaluation.Evaluated, options: dict[str, Any]
    ) -> M:
        constructor: Callable[..., M] = cls
        return constructor(*evaluated.frames.values(), **evaluated.extras, **options)

    def _require_data(self, what: str) -> None:
        if not self._dataset.arrays:
            raise UnsupportedError(
                f"{what} needs the data, which remove_data() has removed. Fit the model again."
            )

    def _new_exog(self, exog: Any, transform: bool = True) -> tuple[Array, pd.Index | None]:
        """Return the design matrix of new rows, and their labels."""
        if exog is None:
            self._require_data("Predicting the fitted rows")
            return self.exog, self._dataset.index
        if transform and "exog" in self._designs:
            return evaluation.new_rows(self._designs["exog"], exog)
        wanted = self._dataset.names["exog"]
        if isinstance(exog, pd.Series) and len(wanted) > 1:
            exog = exog.to_frame().T
        matrix, names = to_matrix("exog", exog)
        if np.ndim(exog) == 1 and len(wanted) > 1:
            matrix = matrix.T
        if names is not None and "exog" in self._dataset.named:
            lookup = {name: k for k, name in enumerate(names)}
            if absent := [name for name in wanted if name not in lookup]:
                raise InputError(f"exog lacks the columns {listing(absent)}.")
            matrix = matrix[:, [lookup[name] for name in wanted]]
        if matrix.shape[1] != len(wanted):
            raise InputError(
                f"exog must have {len(wanted)} columns ({listing(wanted)}); "
                f"got shape {matrix.shape}."
            )
        return matrix, exog.index if has_own_index(exog) else None

    def _new_column(self, option: str, value: Any, exog: Any) -> Array | None:
        """Return an option such as the offset for new rows: as given, or from its column."""
        if value is None and exog is None:
            return self._dataset.arrays.get(option)
        column = getattr(self, "_column_options", {}).get(option) if value is None else value
        if isinstance(column, str):
            by_name = isinstance(exog, Mapping | pd.Series)
            if column not in (exog if by_name else getattr(exog, "columns", ())):
                raise InputError(f"exog lacks the column {column!r}; add it, or pass {option}=.")
            value = exog[column]
        if value is None:
            return None
        evaluation.common_index({"exog": exog, option: value})
        return to_matrix(option, [value] if np.ndim(value) == 0 else value)[0][:, 0]

    def _without_data(self: M) -> M:
        """Return a copy that has its names and formula but no rows."""
        bare = copy.copy(self)
        dataset = self._dataset
        bare._dataset = Dataset({}, dataset.names, None, dataset.dropped, dataset.named)
        bare._designs = {k: design for k, design in self._designs.items() if not design.holds_rows}
        # A user's subclass may keep data of its own.
        nobs = max(map(len, dataset.arrays.values()), default=-1)
        own = [k for k, v in vars(bare).items() if not k.startswith("_") and has_rows(v, nobs)]
        bare.__dict__.update(dict.fromkeys(own))
        bare._attach()
        return bare

    def __copy__(self: M) -> M:
        twin = object.__new__(type(self))
        twin.__dict__.update(own_attributes(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = {"data", "endog", "exog", "_dataset", "_designs", *self._array_names}
        attributes = {k: v for k, v in own_attributes(self).items() if k not in rebuilt}
        # Users' functions go by value where another process could not import them.
        functions = {k: cloudpickle.dumps(v) for k, v in attributes.items() if _holds_function(v)}
        return {
            "format": FORMAT_VERSION,
            "attributes": {k: v for k, v in attributes.items() if k not in functions},
            "functions": functions,
            "dataset": vars(self._dataset),
            "designs": {part: design.freeze() for part, design in self._designs.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        self.__dict__.update(state["attributes"])
        self.__dict__.update({k: cloudpickle.loads(v) for k, v in state["functions"].items()})
        self._dataset = Dataset(**state["dataset"])
        self._designs = {part: Design.thaw(frozen) for part, frozen in state["designs"].items()}
        self._attach()


def _holds_function(value: Any) -> bool:
    return callable(value) or (isinstance(value, list | tuple) and any(map(callable, value)))
