"""What the four built-in models share: checks, working coordinates and the nuisance curve."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self

from pelmodels._types import Array, ArrayLike, Axes, Column, Figure, Vector
from pelmodels.exceptions import (
    FormulaError,
    IdentificationError,
    InputError,
    UnsupportedError,
    listing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, gather, to_matrix
from pelmodels.inputs.formulas import evaluation
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import numerics
from pelmodels.reporting import semiparametric as plots
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.model import ProfileModel, R
from pelmodels.semiparametric.profiles.base import Curve
from pelmodels.semiparametric.results import ProfileResults
from pelmodels.solvers.linalg import independent_columns

# Enough points for a line to look smooth.
_PLOTTED_POINTS = 300


class BuiltinModel(ProfileModel[R]):
    """A model whose numerical work is a `Profile` in working coordinates."""

    # What takes the place of the intercept, if the model has none.
    _absorber: ClassVar[str] = ""

    def __init__(self, dataset: Dataset) -> None:
        DataModel.__init__(self, dataset)

    @classmethod
    def _gather(cls, endog: Any, exog: Any, missing: str, **columns: Any) -> Dataset:
        for name, value in {"endog": endog, "exog": exog, **columns}.items():
            if value is None:
                raise InputError(f"{name} must have a value for each row; got None.")
        return gather({"exog": exog}, {"endog": endog, **columns}, missing=missing)

    @classmethod
    def _absorbs_intercept(cls, options: dict[str, Any]) -> bool:
        return bool(cls._absorber)

    @classmethod
    def _from_evaluated(cls, evaluated: evaluation.Evaluated, options: dict[str, Any]) -> Self:
        if absent := [name for name in cls._row_options if name not in evaluated.extras]:
            raise InputError(f"{cls.__name__} needs {absent[0]}=, a column's name or an array.")
        # The intercept goes only now, so that categories are coded against a reference level.
        exog = evaluated.frames["exog"]
        if cls._absorbs_intercept(options) and "Intercept" in exog:
            if exog.shape[1] == 1:
                raise FormulaError(f"The formula needs a regressor: {cls._absorber} the intercept.")
            evaluated.frames["exog"] = exog.drop(columns="Intercept")
            evaluated.designs["exog"].dropped.append("Intercept")
        return super()._from_evaluated(evaluated, options)

    def _label(self, argument: str) -> str:
        return self._dataset.names[argument][0]

    def _require_binary_response(self) -> None:
        name, values = self._label("endog"), np.unique(self.endog)
        if not np.isin(values, [0, 1]).all():
            raise InputError(
                f"The response {name!r} must be 0 or 1 (or Boolean); got the values "
                f"{listing((f'{value:g}' for value in values), 5)}."
            )
        if len(values) == 1:
            raise IdentificationError(
                f"The response {name!r} is {values[0]:g} in every row; both 0 and 1 must occur."
            )

    def _require_identified(
        self, exog: Array, absorbed: Array | None = None, what: str = "", spare: int = 1
    ) -> None:
        """Refuse columns that are combinations of earlier ones, or of the `absorbed` columns."""
        known = np.empty((len(exog), 0)) if absorbed is None else absorbed
        if len(exog) < (needed := exog.shape[1] + known.shape[1] + spare):
            raise IdentificationError(
                f"{exog.shape[1]} coefficients need at least {needed} rows; got {len(exog)}. "
                "Use fewer columns."
            )
        columns = np.column_stack([known, exog])
        if (dependent := dependent_columns(columns) - known.shape[1]).size:
            names = listing(self._param_names[k] for k in dependent if k >= 0)
            raise IdentificationError(
                f"The coefficients of {names} are not identified: each of these columns is a "
                f"combination of the others{what}. Remove them."
            )

    def _require_identified_beside(self, smooth: Array) -> None:
        """Refuse regressors that a smooth function of `smooth` would absorb."""
        name = self._label("smooth")
        line = np.column_stack([np.ones(len(smooth)), smooth - smooth.mean()])
        what = f", a constant and {name!r}, which the smooth function absorbs"
        self._require_identified(self.exog, line, what, spare=2)

    def _require_residual(self, columns: Array) -> None:
        if dependent_columns(np.column_stack([columns, self.endog]), 1e-9).size:
            raise IdentificationError(
                f"The response {self._label('endog')!r} is constant or an exact linear function of "
                "the other columns, so it has no error variance to estimate."
            )

    def _point(self, params: ArrayLike) -> Array:
        self._require_data("The profile likelihood")
        vector = checks.parameter_vector("params", params, self._param_names)
        return self._profile.coordinates.point(vector)

    def profile_loglike(self, params: ArrayLike) -> float:
        """Return the log-likelihood with the nuisance function estimated at `params`."""
        with numerics():
            point = self._point(params)
            return self._profile.value(point)

    def score(self, params: ArrayLike) -> Array:
        """Return the exact gradient of the profile log-likelihood."""
        with numerics():
            point = self._point(params)
            return self._profile.score(point) @ self._profile.coordinates.inverse

    def hessian(self, params: ArrayLike) -> Array:
        """Return the exact Hessian of the profile log-likelihood, where it is smooth."""
        with numerics():
            point = self._point(params)
            if not self._profile.has_hessian:
                raise UnsupportedError(
                    f"The profile of {type(self).__name__} has no continuous second derivative. "
                    "Use cov_params() of a fit, which averages over the kinks."
                )
            inverse = self._profile.coordinates.inverse
            return inverse.T @ self._profile.hessian(point) @ inverse

    def nuisance(self, params: ArrayLike, points: ArrayLike) -> Array:
        """Return the nuisance function at `points`, as estimated at these parameters."""
        return _evaluate(self._curve_at(params), points)

    def predict(
        self, params: ArrayLike, exog: ArrayLike | None = None, *args: Any, **kwargs: Any
    ) -> Array:
        """Return predictions at any parameters; the arguments are those of the results' method."""
        vector = checks.parameter_vector("params", params, self._param_names)
        return np.asarray(self._predict(vector, self._curve_at(params), exog, *args, **kwargs))

    def _predict(self, params: Array, curve: Any, exog: Any, transform: bool = True) -> Vector:
        raise NotImplementedError

    def _curve_at(self, params: ArrayLike) -> Any:
        with numerics():
            point = self._point(params)
            return self._profile.curve(point)

    def _new_rows(
        self, exog: Any, transform: bool, option: str, value: Any
    ) -> tuple[Array, Array, pd.Index | None]:
        """Return the regressors of new rows, their values of a row option, and their labels."""
        matrix, index = self._new_exog(exog, transform)
        label = self._label(option)
        if value is None and exog is not None and label in getattr(exog, "columns", ()):
            value = label
        if isinstance(exog, pd.Series) and len(matrix) == 1 and label in exog.index:
            value = exog[label] if value is None else value
        column = self._new_column(option, value, exog)
        if column is None or len(column) not in (1, len(matrix)):
            got = "none" if column is None else len(column)
            raise InputError(
                f"{option} must have one value, or one for each of the {len(matrix)} rows; "
                f"got {got}. Pass {option}=."
            )
        return matrix, np.broadcast_to(column, len(matrix)), index


class BuiltinResults(ProfileResults):
    """Results that keep their nuisance function, and so predict without the data."""

    # Whether the nuisance function is a staircase.
    _stepwise = False

    def __init__(self, model: DataModel, record: ProfileFit) -> None:
        super().__init__(model, record)
        self._curve: Any = record.curve

    def nuisance(self, points: ArrayLike) -> Array:
        """Return the estimated nuisance function at `points`; the class says what it is."""
        return _evaluate(self._curve, points)

    @cached_property
    def fittedvalues(self) -> Array:
        """The mean of the response in each fitted row."""
        return np.asarray(self.predict())

    @cached_property
    def resid(self) -> Array:
        """The response less its fitted mean."""
        fitted = self.fittedvalues
        return self.model.endog - fitted

    def _axis_labels(self) -> tuple[str, str]:
        raise NotImplementedError

    def plot_nuisance(self, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Figure:
        if points is None and self._stepwise:
            points = np.union1d(self._curve.range, self._curve.knots)
        elif points is None:
            points = np.linspace(self._curve.range[0], self._curve.range[1], _PLOTTED_POINTS)
        points = np.sort(to_matrix("points", points)[0].ravel())
        values = self.nuisance(points)
        return plots.curve(points, values, *self._axis_labels(), self._stepwise, ax)

    plot_nuisance.__doc__ = ProfileResults.plot_nuisance.__doc__


class SmoothResults(BuiltinResults):
    """Results whose nuisance is a smooth function of one variable."""

    def predict(  # type: ignore[override]
        self, exog: ArrayLike | None = None, transform: bool = True, *, smooth: Column = None
    ) -> Vector:
        """Predict the mean of the response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        transform : bool
            Whether to apply the model's formula to `exog`.
        smooth : number, array_like or str, optional
            By default the column of `exog` that the model smoothed over. The mean of the normal
            family does not depend on it.

        Returns
        -------
        Series or ndarray
        """
        return self.model._predict(self.params, self._curve, exog, transform, smooth=smooth)


def _evaluate(curve: Curve, points: Any) -> Array:
    flat = to_matrix("points", [points] if np.ndim(points) == 0 else points)[0].ravel()
    with numerics():
        values = np.where(np.isnan(flat), np.nan, curve(flat))
    return values.reshape(np.shape(points))[()]


def labelled(values: Array, index: pd.Index | None) -> Vector:
    """Put predictions on the index of their rows, if those had one."""
    return values if index is None else pd.Series(values, index)


def dependent_columns(columns: Array, tol: float = 1e-7) -> Array:
    """Return the positions of columns that are combinations of earlier ones, at any origin."""
    lengths = np.linalg.norm(columns, axis=0)
    constant = (np.ptp(columns, axis=0) == 0) & (lengths > 0)
    if constant.any():
        columns = np.where(constant, columns, columns - columns.mean(axis=0))
        lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-13 / tol * lengths)
    return np.setdiff1d(np.arange(len(lengths)), independent_columns(columns, tol, lengths))


def concurvity(design: Array, smooth: Array, name: str) -> list[str]:
    """Return a doubt if whitened regressors hardly vary between neighbours in `smooth`."""
    changes = np.diff(design[np.argsort(smooth, kind="stable")], axis=0)
    if np.linalg.eigvalsh(changes.T @ changes / 2)[0] >= 1:
        return []
    return [
        f"Some combination of the regressors is nearly a function of {name!r}, so the amount of "
        "smoothing, not the data, decides its coefficient. Remove that regressor."
    ]
