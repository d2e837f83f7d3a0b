"""The results of the partial spline model, with and without selection."""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.parallel import numerics
from pelmodels.reporting.tables import format_number
from pelmodels.results.base import ResultsWrapper, WaldResults
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric import lasso, plots, spline
from pelmodels.semiparametric.builtin import BuiltinResults, Table, labelled
from pelmodels.semiparametric.profile import Coordinates
from pelmodels.semiparametric.rates import required_steps
from pelmodels.semiparametric.ratio import Ratio
from pelmodels.solvers import linalg


def _positions(table: Table, points: Array) -> Array:
    return (points - table["range"][0]) / np.ptp(table["range"])


def _splines(table: Table, points: Array) -> Array:
    """Return the splines of the response and of each regressor."""
    positions = _positions(table, points)
    curved = spline.interpolate(table["knots"], table["values"], table["slopes"], positions)
    return curved + table["lines"][0] + np.outer(positions, table["lines"][1])


class PartialSplineResults(BuiltinResults):
    """The results of `PartialSplineModel.fit`; see `ProfileResults` for the common members.

    `nuisance(points)` is η, the intercept included; it continues as a straight line outside the
    data. The profile is quadratic, so Wald and Wilks intervals agree.
    """

    _title = "Partial Spline Results"
    df_resid: Any

    @property
    def smoothing(self) -> float:
        """λ, as given or as chosen by generalized cross-validation."""
        return float(self._table["length"] ** 2)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the spline: 2 for a straight line."""
        return self._table["trace"]

    @property
    def sigma2(self) -> float:
        """The error variance: the residual sum of squares over its degrees of freedom."""
        return float(self._table["scale"])

    def _complete(self) -> None:
        super()._complete()
        self.df_resid = float(self.model._profile.df_resid) + len(self.params) - len(self._support)

    @classmethod
    def _function(cls, table: Table, points: Array) -> Array:
        return _splines(table, points) @ table["mixture"]

    def predict(  # type: ignore[override]
        self, exog: Any = None, transform: bool = True, *, smooth: Any = None
    ) -> Any:
        """Predict the mean of the response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        transform : bool
            Whether to apply the model's formula to `exog`.
        smooth : number, array_like or str, optional
            By default the column of `exog` that the model smoothed over.

        Returns
        -------
        Series or ndarray
        """
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        return labelled(matrix @ self.params + self.nuisance(points), index)

    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, transform: bool = True, *, smooth: Any = None
    ) -> Prediction:
        """Return predicted means with standard errors; the arguments are those of `predict`.

        The errors are Wahba's, as in mgcv. They allow for the bias of smoothing, so the
        intervals hold their level on average over z rather than at each point.
        """
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        table = self._table
        with numerics():
            splines = _splines(table, points)
            rough = matrix - splines[:, 1:]
            variance = ((rough[:, self._support] @ self._cov_root) ** 2).sum(axis=1)
            variance += self.sigma2 * spline.variance(
                table["knots"], table["counts"], table["length"], _positions(table, points)
            )
            return Prediction(splines[:, 0] + rough @ self.params, np.sqrt(variance), index)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Smoothed over:", self.model._label("smooth")),
            ("Spline df:", f"{self.edf:.2f}"),
            ("Error variance:", format_number(self.sigma2)),
        ]

    def _axis_labels(self) -> tuple[str, str]:
        return self.model._label("smooth"), "Smooth term η"


class SparseSplineResults(PartialSplineResults):
    """The results of `PartialSplineModel.fit_regularized`.

    An unselected coefficient is exactly 0 and has no standard error. The others have those of
    the model with only them, which take the selection as given. `iterates` holds the
    unpenalized estimate and the one step from it.

    Attributes
    ----------
    selected : list of str
    alpha : float
        The level of the penalty.
    criterion : str
    path : DataFrame
        A row for each level tried: `alpha`, `df`, `llf`, the criterion, and `converged`.
    path_params : DataFrame
        The coefficients at those levels.
    """

    _title = "Sparse Partial Spline Results"

    def __init__(
        self, model: Any, weights: Array, gamma: float, levels: Array | None, criterion: str
    ) -> None:
        profile, nobs = model._profile, model.nobs
        hessian, full, self._units = _standardized(profile)
        # An estimate of exactly zero gets a weight that is huge but finite.
        sizes = np.maximum(np.abs(full) / np.sqrt(nobs), 1e-12)
        weights = np.where(weights > 0, np.minimum(weights / sizes**gamma, 1e100), 0.0)
        problem = lasso.Lasso(hessian, full, np.sqrt(nobs) * weights)
        levels = problem.levels() if levels is None else levels
        solutions, solved = problem.path(levels)
        deviances = np.array([problem.deviance(solution) for solution in solutions])
        df = ((solutions != 0) | (weights == 0)).sum(axis=1)
        llf = profile.value(np.zeros(len(full))) - deviances / 2
        added = lasso.complexity(criterion, df, nobs, len(full))
        best = int(np.argmin(deviances + added))

        support = np.flatnonzero((solutions[best] != 0) | (weights == 0))
        factor = linalg.firm_cholesky(hessian[np.ix_(support, support)])
        self._frame = linalg.half_solve(factor, np.eye(len(support)), transpose=True)
        params = solutions[best] * self._units
        WaldResults.__init__(self, model, params, support, self._units[support, None] * self._frame)
        self.alpha, self.criterion = float(levels[best]), criterion
        self._penalty = "adaptive lasso" if gamma else "lasso"
        self.path = pd.DataFrame(
            {"alpha": levels, "df": df, "llf": llf, criterion: added - 2 * llf, "converged": solved}
        )
        self.path_params = pd.DataFrame(solutions * self._units, columns=self._names)
        self._weights = self.alpha * problem.weights[support]
        self._point, self._llf = profile.coordinates.point(params), float(llf[best])
        self._set_iterates(
            np.array([full * self._units, params]),
            [self._llf + deviances[best] / 2, self._llf],
            [np.nan, 1.0],
            required_steps(Fraction(1, 2), model.nuisance_rate, "analytic"),
        )
        self.construction, self.converged = "analytic", bool(solved[best])
        self.distance = 0.0 if self.converged else np.nan
        self._complete()

    @cached_property
    def _ratio(self) -> Ratio | None:
        self.model._require_data("Likelihood-ratio inference")
        hessian, full, _ = _standardized(self.model._profile)
        kept = self._support
        basis = np.diag(self._units)[:, kept]
        return lasso.PenalizedRatio(
            Coordinates(np.zeros(len(full)), basis, np.diag(1 / self._units)[kept]),
            (self.params / self._units)[kept],
            self._frame,
            hessian[np.ix_(kept, kept)],
            -(hessian @ full)[kept],
            self._weights,
        )

    def refit(self) -> ResultsWrapper:
        """Return the fit on the selected regressors, without their penalty, at this smoothing."""
        self.model._require_data("Refitting")
        weights = np.ones(len(self.params))
        weights[self._support] = 0.0
        with numerics():
            results = SparseSplineResults(
                self.model, weights, 0.0, np.array([1e100]), self.criterion
            )
        results.alpha = results.path["alpha"] = 0.0
        results._penalty, results._notes = "none (refit)", list(self._notes)
        return ResultsWrapper(results)

    def plot_path(self, *, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion against the level, and mark the chosen one.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        standardized = self.path_params / (self._units * np.sqrt(self.nobs))
        levels, scores = self.path["alpha"].to_numpy(), self.path.iloc[:, 3]
        return plots.path(levels, standardized, scores, self.alpha, ax)

    def _method_facts(self) -> list[tuple[str, str]]:
        return [
            ("Penalty:", self._penalty),
            ("Level alpha:", format_number(self.alpha)),
            ("Chosen by:", self.criterion.upper() if len(self.path) > 1 else "-"),
            ("Selected:", f"{len(self._support)} of {len(self.params)}"),
        ]

    def _remarks(self) -> list[str]:
        hidden = len(self.params) - len(self._shown())
        notes = [*self._notes, "Standard errors and intervals take the selection as given."]
        return notes + [f"{hidden} coefficients are zero and not shown."] * bool(hidden)


def _standardized(profile: Any) -> tuple[Array, Array, Array]:
    """Return the information and the estimate in units that make its diagonal 1, and the units."""
    inverse = profile.coordinates.inverse
    information = inverse.T @ profile.fit.gram @ inverse
    units = information.diagonal() ** -0.5
    return information * np.outer(units, units), profile.coordinates.origin / units, units
