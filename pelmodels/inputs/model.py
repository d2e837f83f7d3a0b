"""The statsmodels `Model` that all our models derive from: data, labels and pickling."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.data import ModelData, PandasData
from typing_extensions import Self, Unpack

from pelmodels._types import Array, ArrayLike, Data, Missing, Names
from pelmodels.exceptions import InputError, LoadError, UnsupportedError, listing
from pelmodels.inputs import columns, pickling
from pelmodels.inputs.dataset import Dataset, constant_column, to_matrix
from pelmodels.inputs.dtypes import common_index, has_own_index
from pelmodels.inputs.formulas import evaluation, syntax
from pelmodels.inputs.formulas.design import Design
from pelmodels.inputs.keywords import explaining_keywords
from pelmodels.inputs.labels import label_columns, to_labels
from pelmodels.inputs.names import positions
from pelmodels.inputs.options import FormulaOptions

if TYPE_CHECKING:
    # statsmodels has no types, and a base of unknown type would let any misspelt name pass.
    class Model:
        endog_names: str | list[str]
        exog_names: list[str]
        predict: Callable[..., Array]
else:
    from statsmodels.base.model import Model

FORMAT_VERSION = 2
_ATTACHED = ("data", "endog", "exog", "k_constant", "_data_attr", "_init_keys")


def check_format(version: int) -> None:
    """Refuse a state that a later release wrote."""
    if version > FORMAT_VERSION:
        raise LoadError(
            f"This was saved in format {version} by a newer release of pelmodels; this one reads "
            f"formats up to {FORMAT_VERSION}. Upgrade pelmodels to load it."
        )


def _own_attributes(instance: object) -> dict[str, Any]:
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
    # Whether a formula may have a bracket `[d ~ z]`, which gives the constructor `instrument`.
    _instruments: ClassVar[syntax.Instruments] = "refused"
    # What a file holds besides the dataset: each key, with the attribute that it fills.
    _schema: ClassVar[dict[str, str]] = {
        "param_names": "_param_names",
        "labelled": "_labelled",
        "const_idx": "_const_idx",
        "array_names": "_array_names",
        "column_options": "_column_options",
        "formula": "formula",
    }
    endog: Array
    exog: Array
    formula: str
    # Format 1 has a name where there are sources.
    _column_options: Mapping[str, columns.Sources | str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith("pelmodels."):
            for name in vars(cls).keys() & {"__init__", "fit", "fit_regularized"}:
                setattr(cls, name, explaining_keywords(vars(cls)[name]))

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
        arrays: Any = dataset.arrays
        for name in self._array_names:
            setattr(self, name, arrays.get(name))
        data = object.__new__(PandasData if self._labelled else ModelData)
        data._cache = {}
        data.orig_endog = data.endog = self.endog = arrays.get("endog")
        data.orig_exog = data.exog = self.exog = arrays.get("exog")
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
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        missing: Missing = "drop",
        eval_env: int | Mapping[str, object] | None = None,
        **options: Unpack[FormulaOptions],
    ) -> Self:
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
            Where to look up names that are not columns: 1, the default, is the caller's frame.
        **options
            The constructor's options. Those with a value per row may name a column.

        Returns
        -------
        model
        """
        given: dict[str, Any] = dict(options)
        extras = {name: given.pop(name) for name in cls._row_options if name in given}
        evaluated = evaluation.evaluate(
            cls._formula_parts(formula),
            data,
            extras=extras,
            subset=subset,
            drop_cols=drop_cols,
            missing=missing,
            eval_env=eval_env,
            may_be_missing=cls._may_be_missing(given),
        )
        model = cls._from_evaluated(evaluated, given)
        model.formula = formula
        model._designs = {k: v for k, v in evaluated.designs.items() if k == "exog"}
        model._dataset.dropped += evaluated.dropped
        model._column_options = evaluated.sources
        return model

    @classmethod
    def _formula_parts(cls, formula: str) -> syntax.Outline:
        return syntax.outline(formula, cls._instruments, effects="absorb" in cls._row_options)

    @classmethod
    def _may_be_missing(cls, options: Mapping[str, Any]) -> tuple[str, ...]:
        return ()

    @classmethod
    def _from_evaluated(cls, evaluated: evaluation.Evaluated, options: dict[str, Any]) -> Self:
        constructor: Callable[..., Self] = cls
        sides = [evaluated.frames[part] for part in ("endog", "exog") if part in evaluated.frames]
        bracket = {part: own for part, own in evaluated.frames.items() if part == "instrument"}
        return constructor(*sides, **bracket, **evaluated.extras, **options)

    @property
    def _terms(self) -> dict[str, list[int]]:
        """The positions of each term's parameters. Without a formula, each is a term."""
        terms = {name: [k] for k, name in enumerate(self._param_names)}
        if (design := self._designs.get("exog")) is None:
            return terms
        columns = design.columns
        grouped = {
            term: [terms[columns[k]][0] for k in places if columns[k] in terms]
            for term, places in design.terms.items()
        }
        built = set(columns)
        return grouped | {name: places for name, places in terms.items() if name not in built}

    def _positions(self, argument: str, wanted: Names | Array | None) -> Array:
        return positions(argument, wanted, self._param_names, self._terms)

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
        wanted, design = self._dataset.names["exog"], self._designs.get("exog")
        # A frame that has the formula's variables, and not the matrix's columns, is data.
        given = set(exog.columns) if isinstance(exog, pd.DataFrame) else set(wanted)
        if design and (transform or (given >= set(design.variables) and not given >= set(wanted))):
            return evaluation.new_rows(design, exog)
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
        if (found := self._new_option(option, value, exog)) is None:
            return None
        return to_matrix(option, found[0])[0][:, 0]

    def _new_labels(self, option: str, value: Any, exog: Any) -> Array | None:
        """Return labels such as the effects' for new rows, with a column for each factor."""
        if value is None and exog is None:
            labels = self._dataset.arrays.get(option)
        else:
            found = self._new_option(option, value, exog)
            labels = None if found is None else to_labels(option, found)
        return None if labels is None else labels.reshape(len(labels), -1)

    def _new_option(self, option: str, value: Any, exog: Any) -> list[pd.Series] | None:
        if value is not None and not isinstance(value, str):
            common_index({"exog": exog, option: value})
            single = np.isscalar(value) or getattr(value, "shape", None) == ()
            return label_columns(option, np.ravel(value) if single else value)
        names = getattr(self, "_column_options", {}).get(option) if value is None else value
        if names is None:
            return None
        frame = pd.DataFrame()
        if hasattr(exog, "columns") or isinstance(exog, Mapping | pd.Series):
            design = self._designs.get("exog")
            frame = evaluation.new_frame(exog, design.variables if design else ())[0]
        return columns.for_new_rows(option, names, frame)

    def _without_data(self) -> Self:
        """Return a copy that has its names and formula but no rows."""
        dataset = self._dataset
        if not dataset.arrays:
            return self

        def clean(value: object) -> bool:
            return not pickling.holds_rows(value, dataset.nobs)

        # A user's subclass, and any function of theirs, may keep data or read a script's.
        cls = type(self)
        if not clean(cls):
            cls = type(cls.__name__, (next(filter(clean, cls.__mro__)),), {})
        bare, schema = object.__new__(cls), self._saved_fields().values()
        for name, value in self._lasting().items():
            ours = name in schema and not _holds_function(value)
            setattr(bare, name, value if ours or clean(value) else None)
        bare._dataset = Dataset({}, dataset.names, None, dataset.dropped, dataset.named)
        bare._designs = {
            part: design
            for part, design in self._designs.items()
            if not design.holds_rows and clean(design.spec.namespace)
        }
        bare._attach()
        return bare

    @classmethod
    def _saved_fields(cls) -> dict[str, str]:
        return {k: v for base in cls.__mro__ for k, v in vars(base).get("_schema", {}).items()}

    def _lasting(self) -> dict[str, Any]:
        """Return the attributes that do not follow from the dataset and the designs."""
        rebuilt = {*_ATTACHED, "_dataset", "_designs", *self._array_names}
        return {name: value for name, value in _own_attributes(self).items() if name not in rebuilt}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(_own_attributes(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        own = {
            name: pickling.Portable(value) if _holds_function(value) else value
            for name, value in self._lasting().items()
        }
        return {
            "format": FORMAT_VERSION,
            "fields": {
                key: own.pop(name) for key, name in self._saved_fields().items() if name in own
            },
            "user_attributes": own,
            "dataset": vars(self._dataset),
            "designs": {part: design.freeze() for part, design in self._designs.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state["format"])
        schema = self._saved_fields()
        if state["format"] == 1:
            state = _from_format_1(state, schema)
        self.__dict__.update(state["user_attributes"])
        self.__dict__.update({schema[key]: value for key, value in state["fields"].items()})
        self._dataset = Dataset(**state["dataset"])
        self._designs = {part: Design.thaw(frozen) for part, frozen in state["designs"].items()}
        self._attach()


def _from_format_1(state: dict[str, Any], schema: Collection[str]) -> dict[str, Any]:
    """Format 1 held the attributes themselves, whose names without underscores are today's keys."""
    own = state["attributes"] | {k: pickling.loads(v) for k, v in state["functions"].items()}
    fields = {
        key: own.pop(name) for key in schema if (name := f"_{key}") in own or (name := key) in own
    }
    return {**state, "fields": fields, "user_attributes": own}


def _holds_function(value: object) -> bool:
    return callable(value) or (isinstance(value, list | tuple) and any(map(callable, value)))
