"""The partially linear model with a smoothing spline, and its sparse fit."""

from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Axes, Column, Figure, Missing, Vector
from pelmodels.exceptions import IdentificationError, InputError
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting import plots
from pelmodels.reporting.summary import criterion_label
from pelmodels.reporting.tables import format_number
from pelmodels.results.base import wrapped
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric import options
from pelmodels.semiparametric.builtin import labelled
from pelmodels.semiparametric.engine import jackknife, lasso
from pelmodels.semiparametric.engine.rates import HALF, required_steps, spline_nuisance_rate
from pelmodels.semiparametric.engine.ratio import Ratio
from pelmodels.semiparametric.engine.record import ProfileFit, SparseFit
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.partial_spline import SplineCurve, SplineProfile
from pelmodels.semiparametric.profiles.spline import equivalent_length
from pelmodels.semiparametric.smooth import FittedSpline, SmoothModel, SmoothResults

Criterion: TypeAlias = Literal["bic", "abic", "ebic", "aic"]
# From interpolation to a straight line, in double precision.
_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-30, 1e10
# Cross-validation may take a weak bend for a straight line, whose band would miss it. So a band
# lies about a spline with at least this many degrees of freedom.
_LEAST_BAND_DF = 4


class PartialSplineResults(SmoothResults):
    """The results of `PartialSplineModel.fit`; see `ProfileResults` for the common members.

    `nuisance(points)` is η, the intercept included; it continues as a straight line outside the
    data. The profile is quadratic, so Wald and Wilks intervals agree.
    """

    _title = "Partial Spline Results"
    _curve: SplineCurve

    def __init__(self, model: "PartialSplineModel", record: ProfileFit) -> None:
        super().__init__(model, record)
        self.df_resid = float(self._curve.df_resid) + len(self.params) - len(self._support)

    @property
    def smoothing(self) -> float:
        """λ, as given or as chosen by cross-validation."""
        return float(self._curve.length**2)

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the spline: 2 for a straight line."""
        return self._curve.trace

    @property
    def sigma2(self) -> float:
        """The error variance: the residual sum of squares over its degrees of freedom."""
        return float(self._curve.scale)

    def get_prediction(  # type: ignore[override]
        self, exog: ArrayLike | None = None, transform: bool = True, *, smooth: Column = None
    ) -> Prediction:
        """Return predicted means with standard errors; the arguments are those of `predict`.

        The errors are Wahba's, as in mgcv. They allow for the bias of smoothing, so the
        intervals hold their level on average over z rather than at each point. The jackknife
        replaces their sampling part, and keeps that allowance.
        """
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        self._check_level(self._support)
        with numerics():
            splines = self._curve.splines(points)
            rough = matrix - splines[:, 1:]
            mean = splines[:, 0] + rough @ self.params
            if (kept := self._record.errors) is not None:
                errors, df = FittedSpline(self._curve, kept, self._support).spread(matrix, points)
                return Prediction(mean, errors, index, df=df)
            variance = ((rough[:, self._support] @ self._cov_root) ** 2).sum(axis=1)
            return Prediction(mean, np.sqrt(variance + self._curve.variance(points)), index)

    @cached_property
    def _band_spline(self) -> FittedSpline:
        longest = equivalent_length(self.model._used("smooth")[0], _LEAST_BAND_DF)
        if self.model.smoothing is None and self._curve.length > longest:
            return self._with_errors(self.model._profile_at(longest))
        if (errors := self._record.errors) is None:
            regression = self.model._profile.regression(self._record.point)
            errors = jackknife.plain_errors(regression, self._cov_root, self.df_resid)
        return FittedSpline(self._curve, errors, self._support)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Smoothed over:", self.model._label("smooth")),
            ("Spline df:", f"{self.edf:.2f}"),
            ("Error variance:", format_number(self.sigma2)),
        ]

    def _curve_label(self) -> str:
        return "Smooth term η"


class SparseSplineResults(PartialSplineResults):
    """The results of `PartialSplineModel.fit_regularized`.

    An unselected coefficient is exactly 0 and has no standard error. The others have those of
    the model with only them, which take the selection as given. `iterates` holds the
    unpenalized estimate and the one step from it.

    Attributes
    ----------
    selected : list of str
    penalty : str
    alpha : float
        The level of the penalty.
    criterion : str
    path : DataFrame
        A row for each level tried: `alpha`, `df`, `llf`, the criterion, and `converged`.
    path_params : DataFrame
        The coefficients at those levels.
    """

    _title = "Sparse Partial Spline Results"
    _record: SparseFit

    def __init__(self, model: "PartialSplineModel", record: SparseFit) -> None:
        super().__init__(model, record)
        self.penalty, self.alpha, self.criterion = record.penalty, record.alpha, record.criterion
        self.path = pd.DataFrame(record.path)
        self.path_params = pd.DataFrame(record.path_params, columns=self._names, copy=True)

    @cached_property
    def _ratio(self) -> Ratio | str:
        self.model._require_data("Likelihood-ratio inference")
        return lasso.PenalizedRatio.of(self.model._profile, self._record)

    def _information_root(self) -> Array:
        return self._record.information_root

    def refit(self) -> "SparseSplineResults":
        """Return the fit on the selected regressors, without their penalty, at this smoothing."""
        self.model._require_data("Refitting")
        weights = np.ones(len(self.params))
        weights[self._support] = 0.0
        levels, ones = np.array([lasso.HUGE]), np.ones(len(weights))
        with numerics():
            record = self.model._sparse_fit(weights, 0.0, levels, self.criterion, ones)
            if self.cov_type == "jackknife":
                record = self.model._jackknifed(record)
        path, notes = record.path | {"alpha": np.zeros(1)}, self._record.notes
        record = replace(record, penalty="none (refit)", alpha=0.0, path=path, notes=notes)
        return wrapped(SparseSplineResults(self.model, record))

    def plot_path(self, *, ax: Axes | None = None) -> Figure:
        """Draw the coefficients and the criterion against the level, and mark the chosen one.

        Parameters
        ----------
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        standardized = self.path_params / (self._record.units * np.sqrt(self.nobs))
        table = self.path.assign(moment_alpha=0.0, chosen=self.path["alpha"] == self.alpha)
        return plots.path(table, standardized, self.criterion, self.converged, ax)

    def _method_facts(self) -> list[tuple[str, str]]:
        return [
            ("Penalty:", self._record.penalty),
            ("Level alpha:", format_number(self.alpha)),
            ("Chosen by:", criterion_label(self.criterion) if len(self.path) > 1 else "-"),
            ("Selected:", f"{len(self._support)} of {len(self.params)}"),
        ]

    def _remarks(self) -> list[str]:
        hidden = len(self.params) - len(self._shown())
        shrinkage = ", and the shrinkage toward zero that refit() removes" * bool(self.alpha)
        notes = [*self._notes(), f"Standard errors and intervals ignore selection{shrinkage}."]
        return notes + [f"{hidden} coefficients are zero and not shown."] * bool(hidden)


class PartialSplineModel(SmoothModel[PartialSplineResults]):
    """The partially linear model y = x′θ + η(z) + ε, with a cubic smoothing spline for η.

    The fit minimises Σ (y − x′θ − η(z))² + n λ² ∫ η″², with z rescaled to [0, 1] (Cheng's
    Example 4). Time and memory are proportional to the number of rows. Inference assumes
    independent errors of one variance, unless it is by the jackknife.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        Regressors, without a constant or a copy of z: η holds every straight line in z. A
        formula's intercept is left out.
    smooth : array_like
        z; ties are allowed. With a formula, also a column's name.
    smoothing : float, optional
        λ. By default it minimises the generalized cross-validation score of the whole fit.
        That would follow the noise of heavy rows, or of clusters whose rows share their z, so with
        those it is 5-fold cross-validation, which keeps such clusters whole.
    weights : array_like, optional
        Sampling or precision weights, in any unit. They multiply a row's log-likelihood; a row
        with a weight of zero is left out.
    groups : array_like, optional
        Cluster labels, in one column or two, for the errors.
    missing : {"none", "raise", "drop"}
        Whether a missing value is an error, or drops its row.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.uniform(size=(400, 4)), columns=["w1", "w2", "w3", "z"])
    >>> data["y"] = 2 * data.w1 + np.sin(6 * data.z) + rng.normal(size=400)
    >>> PartialSplineModel.from_formula("y ~ .", data, smooth="z").fit_regularized().selected
    ['w1']
    """

    nuisance_rate = spline_nuisance_rate(Fraction(2, 5))
    _results_class = PartialSplineResults
    _schema: ClassVar[dict[str, str]] = {"smoothing": "smoothing"}

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        smooth: ArrayLike,
        smoothing: float | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        missing: Missing = "none",
    ) -> None:
        self.smoothing = None if smoothing is None else checks.number("smoothing", smoothing)
        if self.smoothing is not None and not _LEAST_SMOOTHING <= self.smoothing <= _MOST_SMOOTHING:
            raise InputError(
                f"smoothing must lie between {_LEAST_SMOOTHING:g} and {_MOST_SMOOTHING:g}, which "
                f"already gives a straight line; got {smoothing!r}."
            )
        super().__init__(self._gather(endog, exog, missing, weights, groups, smooth=smooth))
        x, z = self._used("exog", "smooth")
        if (distinct := len(np.unique(z))) < 3:
            raise InputError(
                f"smooth ({self._label('smooth')!r}) must take at least 3 values; got {distinct}."
            )
        self._require_identified_beside_line()
        self._require_residual(np.column_stack([np.ones(self.nobs), z, x]))

    def _profile_at(self, length: float | None) -> SplineProfile:
        endog, exog, smooth = self._used("endog", "exog", "smooth")
        return SplineProfile(endog, exog, smooth, self._sample.weights, length, self._folds)

    @cached_property
    def _profile(self) -> SplineProfile:
        profile = self._profile_at(None if self.smoothing is None else np.sqrt(self.smoothing))
        gram = profile.fit.gram
        if not (
            profile.df_resid > 0.5
            and profile.scale > 1e-24 * np.var(self._used("endog"))
            and np.isfinite(gram).all()
            and np.linalg.eigvalsh(gram)[0] > 1e-9 * self.nobs
        ):
            raise IdentificationError(
                f"With smoothing={profile.fit.length**2:.3g}, the spline in "
                f"{self._label('smooth')!r} reproduces the response or a regressor, so nothing is "
                "left to estimate from. Pass a larger smoothing, or remove that regressor."
            )
        return profile

    def _doubts(self) -> list[str]:
        design, _ = whiten(np.column_stack(self._used("smooth", "exog")), None)
        return self._concurvity(design[:, 1:])

    def _predict(
        self,
        params: Array,
        curve: SplineCurve,
        exog: Any,
        transform: bool = True,
        *,
        smooth: Any = None,
    ) -> Vector:
        matrix, points, index = self._new_rows(exog, transform, "smooth", smooth)
        with numerics():
            return labelled(matrix @ params + curve(points), index)

    def fit_regularized(
        self,
        *,
        penalty: Literal["adaptive_lasso", "lasso"] = "adaptive_lasso",
        alpha: ArrayLike | None = None,
        criterion: Criterion | None = None,
        gamma: float = 1.0,
        penalty_weights: ArrayLike | None = None,
        cov_type: options.CovType | None = None,
    ) -> SparseSplineResults:
        """Select regressors by the adaptive lasso, on top of the roughness penalty.

        It minimises ``−S(θ)/n + alpha Σ wₖ |θₖ| / |θ̃ₖ|^γ``, with S the profile log-likelihood, θ̃
        its maximiser, and each coefficient in units of its own information. S is quadratic,
        so one step that solves this program is exact, with exact zeros. The smoothing and the
        error variance are those of the unpenalized fit.

        Parameters
        ----------
        penalty : {"adaptive_lasso", "lasso"}
            The lasso has γ = 0.
        alpha : float or sequence of float, optional
            The level of the penalty, or the levels to choose from. By default a grid is chosen.
        criterion : {"bic", "abic", "ebic", "aic"}, optional
            What chooses the level; "bic" by default. "ebic" admits fewer false terms when there
            are many candidates.
        gamma : float
            γ > 0, for the adaptive lasso.
        penalty_weights : dict or array_like, optional
            wₖ, by name, term or position; 1 by default, and 0 leaves a coefficient unpenalized.
        cov_type : {"efficient", "jackknife"}, optional
            As for `fit`. With the jackknife, the penalty and the criterion measure each coefficient
            by its jackknife error, so that clusters do not make noise look like an effect.

        Returns
        -------
        SparseSplineResults
        """
        self._require_data("Fitting")
        rule = checks.choice(
            "criterion", "bic" if criterion is None else criterion, get_args(Criterion)
        )
        adaptive = checks.choice("penalty", penalty, ["adaptive_lasso", "lasso"]) != "lasso"
        gamma = adaptive * checks.number("gamma", gamma)
        weights = options.penalty_weights(penalty_weights, self)
        levels = None if alpha is None else options.penalty_levels(alpha)
        jackknifed, inflation = self._uses_jackknife(cov_type), np.ones(len(weights))
        with numerics(self.exog.size):
            if jackknifed:
                profile, frame = self._profile, self._profile.inverse_root()
                errors = self._errors(profile, 0 * inflation, frame, np.arange(len(frame)), False)
                cov_root = profile.coordinates.basis @ frame
                inflation = lasso.variance_inflation(cov_root, errors, rule, self.nobs)
            record = self._reported(self._sparse_fit(weights, gamma, levels, rule, inflation))
            record = self._jackknifed(record) if jackknifed else record
        return wrapped(SparseSplineResults(self, record))

    def _sparse_fit(
        self, weights: Array, gamma: float, levels: Array | None, rule: str, inflation: Array
    ) -> SparseFit:
        theory = required_steps(HALF, self.nuisance_rate, "analytic")
        return lasso.fit(self._profile, theory, weights, gamma, levels, rule, inflation)

    def _fit_errors(self, record: ProfileFit, with_curve: bool) -> jackknife.Errors:
        if not isinstance(record, SparseFit):
            return super()._fit_errors(record, with_curve)
        # Units leave the fit on the selected regressors, without their penalty.
        profile = self._profile
        frame = profile.coordinates.inverse[:, record.support] @ record.information_root
        refitted = record.point + frame @ (profile.score(record.point) @ frame)
        return self._errors(profile, refitted, frame, record.support, with_curve)
