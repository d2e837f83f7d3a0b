"""What the four built-in models share: checks, working coordinates and the nuisance curve."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self

from pelmodels._types import Array, ArrayLike, Vector
from pelmodels.exceptions import (
    FormulaError,
    IdentificationError,
    InferenceWarning,
    InputError,
    UnsupportedError,
    listing,
    warn,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, gather, to_matrix
from pelmodels.inputs.formulas import evaluation
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import numerics
from pelmodels.results.level import LevelResults
from pelmodels.results.prediction import Prediction
from pelmodels.results.record import Estimates
from pelmodels.semiparametric import options
from pelmodels.semiparametric.engine import jackknife
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.model import F, ProfileModel, R
from pelmodels.semiparametric.profiles.base import Curve, Profile
from pelmodels.semiparametric.results import ProfileResults
from pelmodels.semiparametric.sample import Sample
from pelmodels.solvers.linalg import independent_columns


class BuiltinModel(ProfileModel[R]):
    """A model whose numerical work is a `Profile` in working coordinates."""

    # What takes the place of the intercept, if the model has none.
    _absorber: ClassVar[str] = ""
    weights: Array | None = None
    groups: Array | None = None

    def __init__(self, dataset: Dataset) -> None:
        DataModel.__init__(self, dataset)
        self._sample = Sample.of(dataset)

    @cached_property
    def _sample(self) -> Sample:
        return Sample.of(self._dataset)

    def _used(self, *names: str) -> list[Array]:
        """Return some arrays without the rows whose weight is zero."""
        return [self._dataset.arrays[name][self._sample.rows] for name in names]

    def _count_rows(self) -> int:
        return len(self._sample.weights)

    @classmethod
    def _gather(
        cls, endog: Any, exog: Any, missing: str, weights: Any, groups: Any, **columns: Any
    ) -> Dataset:
        for name, value in {"endog": endog, "exog": exog, **columns}.items():
            if value is None:
                raise InputError(f"{name} must have a value for each row; got None.")
        vectors = {"endog": endog, **columns, "weights": weights}
        return gather({"exog": exog}, vectors, {"groups": groups}, missing=missing)

    @classmethod
    def _absorbs_intercept(cls, options: dict[str, Any]) -> bool:
        return bool(cls._absorber)

    @classmethod
    def _from_evaluated(cls, evaluated: evaluation.Evaluated, options: dict[str, Any]) -> Self:
        if (needed := cls._row_options[0]) not in evaluated.extras:
            raise InputError(f"{cls.__name__} needs {needed}=, a column's name or an array.")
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
        name, values = self._label("endog"), np.unique(self._used("endog"))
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

    def _require_residual(self, columns: Array) -> None:
        if dependent_columns(np.column_stack([columns, *self._used("endog")]), 1e-9).size:
            raise IdentificationError(
                f"The response {self._label('endog')!r} is constant or an exact linear function of "
                "the other columns, so it has no error variance to estimate."
            )

    def _uses_jackknife(self, cov_type: str | None) -> bool:
        given = [name for name in ("groups", "weights") if name in self._array_names]
        chosen = options.cov_type(cov_type)
        if chosen == "efficient" and given:
            raise InputError(
                "cov_type='efficient' takes the rows as independent and alike, so its errors "
                f"would ignore the {' and '.join(given)}. Leave cov_type out, for the jackknife."
            )
        return chosen == "jackknife" or bool(given)

    def _errors(
        self, profile: Profile, point: Array, frame: Array, support: Array, with_curve: bool
    ) -> jackknife.Errors:
        """Return the jackknife of some coefficients, which a point moves along `frame`."""
        columns = np.nan_to_num(self._used("exog")[0][:, support])
        absorbed = not columns.size or self._absorbs_intercept(vars(self))
        if absorbed:
            columns = np.insert(columns - columns.mean(axis=0), 0, 1.0, axis=1)
        lost = jackknife.undetermined(columns, self._sample.ways)[int(absorbed) :]
        regression, cov_root = profile.regression(point), profile.coordinates.basis[support] @ frame
        grid = jackknife.curve_grid(regression) if with_curve else np.empty(0)
        weights, ways = self._sample.weights, self._sample.ways
        return jackknife.jackknife(regression, frame, cov_root, weights, ways, lost, grid)

    def _fit_errors(self, record: ProfileFit, with_curve: bool) -> jackknife.Errors:
        return self._errors(self._profile, record.point, record.frame, record.support, with_curve)

    def _jackknifed(self, record: F) -> F:
        counts = [int(codes.max()) + 1 for codes in self._sample.ways if self.groups is not None]
        record = replace(record, cov_type="jackknife", n_groups=tuple(counts))
        if not np.isfinite(record.frame).all():
            return record
        errors = self._fit_errors(record, with_curve="smooth" in self._array_names)
        if (lost := record.support[np.isnan(errors.cov_root).any(axis=1)]).size:
            unit = "cluster" if counts else "row"
            note = (
                f"There is no standard error for {listing(self._param_names[k] for k in lost)}: "
                f"without one {unit}, the data do not determine these coefficients."
            )
            warn(note, InferenceWarning)
            record = replace(record, notes=(*record.notes, note))
        return replace(record, cov_root=errors.cov_root, freedom=errors.freedom, errors=errors)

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


class BuiltinResults(LevelResults, ProfileResults):
    """Results that keep their nuisance function, and so predict without the data."""

    model: Any
    _record: ProfileFit

    def __init__(self, model: DataModel, record: ProfileFit) -> None:
        super().__init__(model, record)
        self._curve: Any = record.curve

    def nuisance(self, points: ArrayLike) -> Array:
        """Return the estimated nuisance function at `points`; the class says what it is."""
        return _evaluate(self._curve, points)

    def _linear_prediction(self, exog: Any, transform: bool, **link: Any) -> Prediction:
        """Return x′θ with its errors, through any `inverse_link` and its `slope`."""
        matrix, index = self.model._new_exog(exog, transform)
        errors, df = self._row_errors(matrix)
        return Prediction(matrix @ self.params, errors, index, df=df, **link)

    @cached_property
    def _counterpart(self) -> Estimates | None:
        record = self._record
        if self.model.endog is None or not np.isfinite(record.frame).all():
            return record.kept_counterpart
        if self._use_t:
            return replace(record, cov_root=self._information_root(), freedom=None)
        if record.support.size == 0:
            return record
        with numerics():
            errors = self.model._fit_errors(record, with_curve=False)
        return replace(record, cov_root=errors.cov_root, freedom=errors.freedom)

    def _information_root(self) -> Array:
        return self.model._profile.coordinates.basis @ self._record.frame

    def _cause(self, positions: Array) -> str:
        return "a few rows carry the estimate, or the errors vary more than the model says"

    def _lasting_record(self) -> ProfileFit:
        return replace(self._record, kept_counterpart=self._counterpart)

    @cached_property
    def fittedvalues(self) -> Array:
        """The mean of the response in each fitted row."""
        return np.asarray(self.predict())

    @cached_property
    def resid(self) -> Array:
        """The response less its fitted mean."""
        fitted = self.fittedvalues
        return self.model.endog - fitted


def _evaluate(curve: Curve, points: Any) -> Array:
    flat = to_matrix("points", [points] if np.ndim(points) == 0 else points)[0].ravel()
    with numerics():
        values = np.where(np.isnan(flat), np.nan, curve(flat))
    return values.reshape(np.shape(points))[()]


def sorted_points(points: ArrayLike) -> Array:
    """Return the points at which to draw or tabulate a curve."""
    return np.sort(to_matrix("points", np.atleast_1d(np.asarray(points)))[0].ravel())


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
