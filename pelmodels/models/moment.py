"""Models given by a user's own moment function."""

import copy
from collections.abc import Callable, Sequence, Sized
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import (
    ALL,
    Array,
    ArrayLike,
    Missing,
)
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import has_own_index
from pelmodels.inputs.functions import checked_moments, length, own_data
from pelmodels.inputs.options import (
    DependenceOptions,
    spelt_out,
    takes_options,
)
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.function import FunctionMoments
from pelmodels.moments.problem import Coordinates, Problem
from pelmodels.results.assembly import Request
from pelmodels.results.moment import MomentResults
from pelmodels.solvers.settings import Method

__all__ = ["MomentModel"]

# From the parameters and the user's data.
Function = Callable[[Array, Any], ArrayLike]


@takes_options
class MomentModel(BaseMomentModel[MomentResults]):
    """Any smooth moments: subclass it with `momcond`, or call `from_function`.

    A subclass may also define `jacobian(params)`, as `from_function` describes it.

    Parameters
    ----------
    endog, exog, instrument : array_like
        The data, kept as attributes for `momcond`. Only `endog` is required.
    start_params : array_like or dict, optional
        Start values; a dict or Series also names the parameters. They may be left to `fit`, and
        are zeros by default if the number of parameters is known.
    param_names, moment_names : list of str, optional
    k_params, k_moms : int, optional
        The numbers of parameters and moments, as in statsmodels' GMM. Without any other sign,
        there is a parameter for each column of `exog`.
    missing, **options

    Examples
    --------
    >>> import numpy as np
    >>> import pelmodels as pm
    >>> class Poisson(pm.MomentModel):
    ...     def momcond(self, params):
    ...         error = self.endog - params[0]
    ...         return np.column_stack([error, error**2 - params[0]])
    >>> counts = np.random.default_rng(0).poisson(3, size=1000)
    >>> print(Poisson(counts, start_params={"mean": 1.0}).fit().params.round().to_dict())
    {'mean': 3.0}
    """

    _schema: ClassVar[dict[str, str]] = {
        "start": "_start",
        "given_names": "_given_names",
        "moment_names": "_moment_names",
        "k_params": "_k_params",
        "k_moments": "_k_moments",
    }
    instrument: Array | None = None
    jacobian: Callable[[Array], ArrayLike] | None = None

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        instrument: ArrayLike | None = None,
        *,
        start_params: ArrayLike | None = None,
        param_names: Sequence[str] | None = None,
        moment_names: Sequence[str] | None = None,
        k_params: int | None = None,
        k_moms: int | None = None,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        checks.given(endog=endog)
        matrices = {"endog": endog, "exog": exog, "instrument": instrument}
        dataset, dependence = read_rows(missing, options, matrices)
        if dataset.arrays["endog"].shape[1] == 1:
            dataset.arrays["endog"] = dataset.arrays["endog"][:, 0]
        super().__init__(dataset, dependence, [])
        self._given_names = _distinct("param_names", param_names)
        self._moment_names = _distinct("moment_names", moment_names)
        self._k_moments = None if k_moms is None else checks.count("k_moms", k_moms)
        self._k_params = None if k_params is None else checks.count("k_params", k_params)
        self._start: Array | None = None
        self._name_parameters(start_params)

    def _name_parameters(self, start_params: Any) -> None:
        """Settle the names, from whatever is known of the parameters."""
        names = self._given_names or _names_of(start_params)
        self._labelled = self._labelled or names is not None
        columns = self._dataset.names.get("exog", [])
        count = self._k_params or len(columns)
        if start_params is not None:
            count = len(start_params) if hasattr(start_params, "keys") else np.size(start_params)
        elif names is not None:
            count = self._k_params or len(names)
        for argument, size in (("param_names", names and len(names)), ("k_params", self._k_params)):
            if size not in (None, count):
                raise InputError(
                    f"{argument} gives {size} parameters, but there are {count} start values."
                )
        if names is None:
            names = columns if len(columns) == count else [f"p{k}" for k in range(count)]
        self._param_names = list(names)
        intercepts = [k for k, name in enumerate(names) if name.lower() in ("const", "intercept")]
        self._const_idx = intercepts[0] if intercepts else None
        if start_params is not None:
            self._start = checks.parameter_vector("start_params", start_params, names)
        self._attach()

    @classmethod
    @spelt_out
    def from_function(
        cls,
        func: Function,
        data: object,
        start_params: ArrayLike | None,
        jacobian: Function | None = None,
        *,
        param_names: Sequence[str] | None = None,
        moment_names: Sequence[str] | None = None,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> "MomentModel":
        """Build the model from a function.

        Parameters
        ----------
        func : callable
            `func(params, data)` gets a 1-D array, and returns an n × r array or DataFrame with a
            row per observation. It must be smooth in the parameters.
        data : object
            Passed to `func`, as a copy.
        start_params : array_like or dict
            A dict or Series also names the parameters.
        jacobian : callable, optional
            `jacobian(params, data)` returns the n × r × p derivatives of the rows, or their r × p
            mean. It is checked against differences, which also supply whatever it lacks.
        param_names, moment_names, bandwidth, kernel
            As for the class.
        missing : {"none", "drop", "raise"}
            "drop" leaves out the rows of an array, frame or dict that have a missing value in any
            column, used or not, and "raise" refuses them. "none" leaves them to `func`.
        groups, weights, freq_weights : array_like or str, optional
            As for the class, or the name of a column of `data`.

        Returns
        -------
        MomentModel

        Examples
        --------
        >>> import numpy as np
        >>> import pelmodels as pm
        >>> def moments(params, x):
        ...     return np.column_stack([x - params[0], (x - params[0]) ** 2 - params[1]])
        >>> model = pm.MomentModel.from_function(moments, np.arange(7.0), {"mean": 0, "var": 1})
        >>> print(model.fit().params.round(6).to_dict())
        {'mean': 3.0, 'var': 4.0}
        """
        for argument, value in (("func", func), ("jacobian", jacobian or func)):
            if not callable(value):
                raise InputError(f"{argument} must be a function of (params, data); got {value!r}.")
        if start_params is None or (isinstance(start_params, Sized) and not len(start_params)):
            raise InputError(
                f"start_params must give a value for each parameter; got {start_params!r}."
            )
        given: dict[str, Any] = dict(options)
        by_row = {name: given.pop(name, None) for name in cls._row_options}
        data, extras, dropped = own_data(
            data, by_row, checks.choice("missing", missing, ["none", "raise", "drop"])
        )
        index = getattr(data, "index", None) if has_own_index(data) else None
        # A model of one row settles the names and the order of the start values.
        start = MomentModel([0], start_params=start_params, param_names=param_names)._start_values()
        with np.errstate(all="ignore"):
            nobs = len(checked_moments(func(start, data), length(data), len(start), index)[0])
        for argument, value in extras.items():
            if np.ndim(value) and len(value) != nobs:
                raise InputError(
                    f"{argument} has {len(value)} values, but the moment function returns {nobs} "
                    "rows; they must be equal."
                )
        rows: Any = np.arange(nobs)
        if index is not None:
            rows = pd.Series(rows, index if len(index) == nobs else None)
        model = FunctionModel(
            rows,
            start_params=start_params,
            param_names=param_names,
            moment_names=moment_names,
            **given,
            **extras,
        )
        return model._holding(func, jacobian, data, dropped)

    def momcond(self, params: Array) -> ArrayLike:
        """Return the moments at some parameters: n × r, with a row per observation."""
        raise UnsupportedError(
            "MomentModel needs moments: subclass it and define momcond(params), or call "
            "MomentModel.from_function."
        )

    def _prepared(self, start_params: ArrayLike | None) -> Self:
        if self._start is not None or self._given_names is not None:
            return self
        model = copy.copy(self)
        model._name_parameters(start_params)
        if not model._param_names:
            raise InputError("The number of parameters is unknown: pass start_params.")
        return model

    def _request(
        self,
        method: Method,
        cov_type: str | None,
        weights: Array | None,
        start_params: ArrayLike | None,
    ) -> Request:
        model = self
        if start_params is not None:
            # The function is checked at the start, so the results need a model that knows it.
            model = copy.copy(self)
            model._start = checks.parameter_vector("start_params", start_params, self._param_names)
        return super(MomentModel, model)._request(method, cov_type, weights, start_params)

    def _derivative(self) -> Callable[[Array], ArrayLike] | None:
        return self.jacobian

    def _start_values(self) -> Array:
        return np.zeros(len(self._param_names)) if self._start is None else self._start.copy()

    def _moments_at_start(self) -> tuple[Array, list[str] | None]:
        start = self._start_values()
        with np.errstate(all="ignore"):
            result = self.momcond(start)
        return checked_moments(result, len(self.endog), len(start), self._dataset.index)

    def _nobs(self) -> int:
        # A series loses the rows that its lags take.
        return super()._nobs() if self.kernel is None else len(self._moments_at_start()[0])

    def _unit_labels(
        self, bandwidth: float | None, on_rows: bool = False
    ) -> tuple[pd.Index, Array | slice]:
        labels, counted = super()._unit_labels(bandwidth, on_rows)
        # With lags or sums by subject, the rows of the moments are not those of the data.
        if lost := len(self.endog) - len(self._moments_at_start()[0]):
            return pd.RangeIndex(len(labels) - lost), ALL
        return labels, counted

    def _build(self, centre: bool) -> Problem:
        start, derivative = self._start_values(), self._derivative()
        values, names = self._moments_at_start()
        shape, nobs = values.shape, len(self.endog)
        for argument in self._row_options:
            if shape[0] != nobs and argument in self._array_names:
                raise InputError(f"The moments have {shape[0]} rows, but {argument} has {nobs}.")
        names = self._moment_names or names or [f"g{j + 1}" for j in range(shape[1])]
        for argument, size in (("moment_names", len(names)), ("k_moms", self._k_moments)):
            if size not in (None, shape[1]):
                raise InputError(
                    f"{argument} gives {size} moments, but the function returns shape {shape}."
                )

        def function(theta: Array) -> Array:
            try:
                values = self.momcond(theta.copy())
            except (ArithmeticError, ValueError):
                # It worked at the start, so this θ is outside its domain.
                return np.full(shape, np.nan)
            if not (type(values) is np.ndarray and values.shape == shape and values.dtype == float):
                values = to_matrix("the moment function's result", values)[0]
            if values.shape != shape:
                raise InputError(
                    f"The moment function returned shape {shape} at the start, but {values.shape} "
                    f"at {theta}. Its shape must not depend on the parameters."
                )
            # The function may fill and return the same buffer on every call.
            return values.copy()

        def jacobian(theta: Array) -> Array:
            assert derivative is not None
            return np.array(derivative(theta.copy()), dtype=float)

        moments = FunctionMoments(
            function, jacobian if derivative else None, shape, self._param_names
        )
        maps = (Coordinates.scaling(np.ones(count)) for count in (len(start), shape[1]))
        return Problem(moments, start, next(maps), next(maps), names)


class FunctionModel(MomentModel):
    """What `MomentModel.from_function` returns. Saved files name this class."""

    _function: Function | None
    _jacobian: Function | None
    _payload: object
    _schema: ClassVar[dict[str, str]] = {
        "function": "_function",
        "jacobian": "_jacobian",
        "payload": "_payload",
    }

    def _holding(
        self, func: Function, jacobian: Function | None, data: object, dropped: int
    ) -> Self:
        self._function, self._jacobian, self._payload = func, jacobian, data
        self._dataset.names["endog"], self._dataset.dropped = ["-"], dropped
        self._attach()
        return self

    def momcond(self, params: Array) -> ArrayLike:
        self._require_data("momcond")
        assert self._function is not None
        return self._function(params, self._payload)

    def _derivative(self) -> Callable[[Array], ArrayLike] | None:
        jacobian = self._jacobian
        return None if jacobian is None else lambda params: jacobian(params, self._payload)

    def _without_data(self) -> Self:
        bare = super()._without_data()
        # A closure can hold the data too.
        bare._payload = bare._function = bare._jacobian = None
        return bare


def _names_of(start_params: Any) -> list[str] | None:
    keys = list(start_params.keys()) if hasattr(start_params, "keys") else []
    named = keys and all(isinstance(key, str) for key in keys)
    return _distinct("The names in start_params", keys) if named else None


def _distinct(argument: str, names: Sequence[str] | None) -> list[str] | None:
    if names is None:
        return None
    listed = [str(name) for name in ([names] if isinstance(names, str) else names)]
    if len(set(listed)) != len(listed):
        raise InputError(f"{argument} must be distinct; got {listing(listed)}.")
    return listed
