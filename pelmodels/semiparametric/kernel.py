"""Conditionally normal and conditionally exponential models, with a kernel estimate."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import special

from pelmodels._types import Array, ArrayLike, Column, Missing, Vector
from pelmodels.exceptions import IdentificationError, InferenceWarning, InputError, warn
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting.tables import format_number
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric.builtin import labelled
from pelmodels.semiparametric.engine.rates import kernel_nuisance_rate
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.kernel import (
    FEWEST_ROWS,
    ConditionalProfile,
    ExponentialProfile,
    LogMeanCurve,
    NormalProfile,
)
from pelmodels.semiparametric.profiles.partial_spline import SplineProfile
from pelmodels.semiparametric.profiles.smoother import silverman
from pelmodels.semiparametric.smooth import FittedSpline, SmoothModel, SmoothResults

_FAMILIES = ("exponential", "normal")
_RULES = ("auto", "silverman", "cv")
# The multiples of Silverman's bandwidth that cross-validation chooses from.
_MULTIPLES = 2.0 ** np.arange(2, -4.1, -0.5)
# In standard errors. With this bias, a 95% interval covers 78%; less is lost in noise.
_MOST_BIAS = 1.2
# The bias is smooth, so a few of the points asked for show it.
_CHECKED_POINTS = 25
# The bias is taken from a curve this much smoother than the fit, whose noise would pass for it.
_STRETCH = 1.5


class KernelResults(SmoothResults):
    """The results of `KernelModel.fit`; see `ProfileResults` for the common members.

    `nuisance(points)` is η: the term added to the log mean of an exponential response, or the
    variance of a normal one. It is NaN, with a warning, over five bandwidths from every row.
    """

    _title = "Kernel Profile Likelihood Results"

    @property
    def bandwidth(self) -> float:
        """The standard deviation of the Gaussian kernel, in the units of `smooth`."""
        return self.model.bandwidth

    def get_prediction(  # type: ignore[override]
        self, exog: ArrayLike | None = None, transform: bool = True, *, smooth: Column = None
    ) -> Prediction:
        """Return predicted means with standard errors; the arguments are those of `predict`.

        For the exponential family they include the variance of the kernel estimate. Only with the
        jackknife do they allow for its bias, which is large where η is steep at an end of the data;
        without it, a large bias gives a warning.
        """
        if self.model.family == "normal":
            return self._linear_prediction(exog, transform)
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        self._check_level(self._support)
        with numerics():
            level, slopes, own = self._curve.log_mean(matrix, self.params, points)
            if (errors := self._record.errors) is None:
                variance = ((slopes @ self._cov_root) ** 2).sum(axis=1) + own
                df = np.full(len(level), np.inf)
                self._warn_of_bias(points, np.sqrt(variance))
            else:
                root, df = errors.root(slopes, points)
                # The residuals of a few isolated rows show nothing of their variance.
                variance = np.maximum((root**2).sum(axis=1), own * (own > 1 / FEWEST_ROWS))
                variance += (level - self._twin_curve.index(matrix, points)) ** 2
            return Prediction(level, np.sqrt(variance), index, np.exp, np.exp, df=df)

    def _warn_of_bias(self, points: Array, errors: Array) -> None:
        """Warn where the kernel's average of a smooth estimate of η is far from that estimate."""
        known = np.flatnonzero(np.isfinite(errors))
        if self.model.endog is None or known.size == 0:
            return
        ranks = np.linspace(0, len(known) - 1, _CHECKED_POINTS).round().astype(int)
        checked = np.unique(known[np.argsort(points[known])][ranks])
        twin = self.model._profile.spline_twin(self._record.point, _STRETCH)
        curve, (smooth,) = twin.curve(np.zeros(len(self.params))), self.model._used("smooth")
        heights = curve(smooth)
        biases = []
        for point, height in zip(points[checked], curve(points[checked]), strict=True):
            near = np.exp(-(((smooth - point) / self.bandwidth) ** 2) / 2)
            near *= self.model._sample.weights
            biases.append(special.logsumexp(heights - height, b=near / near.sum()))
        ratios = np.abs(biases) / errors[checked]
        if ratios.max() > _MOST_BIAS:
            warn(
                f"Near {self.model._label('smooth')} = {points[checked][ratios.argmax()]:.3g} the "
                f"kernel's bias may be {ratios.max():.1f} standard errors, which these intervals "
                'leave out. Fit with cov_type="jackknife", and try bandwidth="cv".',
                InferenceWarning,
            )

    @cached_property
    def _twin(self) -> SplineProfile:
        return self.model._profile.spline_twin(self._record.point)

    @cached_property
    def _twin_curve(self) -> Any:
        return self._record.kept_twin or self._twin.curve(np.zeros(len(self.params)))

    def _lasting_record(self) -> ProfileFit:
        record = super()._lasting_record()
        if record.errors is None or self.model.family == "normal":
            return record
        with numerics():
            return replace(record, kept_twin=self._twin_curve)

    @cached_property
    def _band_spline(self) -> FittedSpline:
        return self._with_errors(self._twin)

    def _band_ends(self, centre: Array, error: Array, df: Array, alpha: float) -> Array:
        # η is the log of a mean of few skewed values, which is nearly gamma and often too low.
        shape, tails = error**-2.0, np.array([[1 - alpha / 2], [alpha / 2]])
        skewed = -np.log(special.gammaincinv(shape, tails) / shape)
        ends = super()._band_ends(centre, error, df, alpha) + skewed + special.ndtri(tails) * error
        return np.exp(ends) if self.model.family == "normal" else ends

    @property
    def _ratio_name(self) -> str:
        return "" if self.model.family == "normal" else "ratio of means"

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Family:", self.model.family),
            ("Smoothed over:", self.model._label("smooth")),
            ("Bandwidth:", format_number(self.bandwidth)),
        ]

    def _curve_label(self) -> str:
        normal = self.model.family == "normal"
        return "Variance η" if normal else "Term η of the log mean"


class KernelModel(SmoothModel[KernelResults]):
    """A parametric model with one parameter that is an unknown smooth function of z.

    - "exponential": y is exponential with mean exp(x′θ + η(z)).
    - "normal": y is normal with mean x′θ and variance η(z).

    For each θ, η comes from a Gaussian kernel average (Cheng's Example 3). Derivatives are
    exact, and time and memory are proportional to the number of rows.

    Parameters
    ----------
    endog : array_like
        The response; positive for the exponential family.
    exog : array_like
        Regressors. For the exponential family η absorbs the intercept: a formula's is left out,
        and an array must have none.
    smooth : array_like
        z. With a formula, also a column's name.
    family : {"exponential", "normal"}
    bandwidth : float, "silverman" or "cv", optional
        The kernel's standard deviation, in the units of z. By default Silverman's rule, which is
        of the order n^(−1/5) that the theory asks for. "cv" takes the multiple of it, from 1/16
        to 4, that best predicts each row from the others; or each of 5 folds, with unequal
        weights or with clusters whose rows share their z.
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
    >>> data = pd.DataFrame(rng.uniform(size=(250, 2)), columns=["w", "z"])
    >>> data["y"] = rng.exponential(np.exp(data.w - data.z**2))
    >>> KernelModel.from_formula("y ~ w", data, smooth="z").fit(steps="required").steps
    2
    """

    nuisance_rate = kernel_nuisance_rate("1/5")
    _results_class = KernelResults
    _schema: ClassVar[dict[str, str]] = {"family": "family", "bandwidth": "bandwidth"}

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        smooth: ArrayLike,
        family: Literal["exponential", "normal"] = "exponential",
        bandwidth: float | Literal["auto", "silverman", "cv"] | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        missing: Missing = "none",
    ) -> None:
        self.family = checks.choice("family", family, _FAMILIES)
        super().__init__(self._gather(endog, exog, missing, weights, groups, smooth=smooth))
        y, x, z = self._used("endog", "exog", "smooth")
        name = self._label("smooth")
        if np.ptp(z) == 0:
            raise InputError(f"smooth ({name!r}) is constant; it must take several values.")
        if self.family == "normal":
            self._require_identified(x, spare=2)
            self._require_residual(x)
        elif y.min() <= 0:
            raise InputError(
                f"The response {self._label('endog')!r} must be positive for the exponential "
                f"family; got {y.min():g}."
            )
        else:
            self._require_identified_beside_line()
        rule: object = "auto" if bandwidth is None else bandwidth
        if isinstance(rule, str):
            rule, self.bandwidth = checks.choice("bandwidth", rule, _RULES), silverman(z)
        else:
            self.bandwidth = checks.number("bandwidth", bandwidth)
        if np.ptp(z) > 1e12 * self.bandwidth:
            raise InputError(
                f"smooth ({name!r}) spans more than 10^12 bandwidths of {self.bandwidth:.3g}. "
                "Transform it, remove its outliers, or pass a larger bandwidth."
            )
        if rule == "cv":
            candidates = self.bandwidth * _MULTIPLES
            with numerics(self.exog.size):
                losses = [self._profile_at(h).held_out_loss(self._folds) for h in candidates]
            self.bandwidth = float(candidates[np.argmin(losses)])

    @classmethod
    def _absorbs_intercept(cls, options: dict[str, Any]) -> bool:
        return checks.choice("family", options.get("family", "exponential"), _FAMILIES) != "normal"

    def _profile_at(self, bandwidth: float) -> ConditionalProfile:
        (endog, exog, smooth), weights = self._used("endog", "exog", "smooth"), self._sample.weights
        if self.family == "normal":
            return NormalProfile(endog, exog, smooth, bandwidth, weights, self._const_idx)
        return ExponentialProfile(endog, exog, smooth, bandwidth, weights)

    @cached_property
    def _profile(self) -> ConditionalProfile:
        profile = self._profile_at(self.bandwidth)
        if self.family == "normal":
            return profile
        rough = profile.design - profile.smoother.average(profile.design)
        if np.linalg.eigvalsh(rough.T @ rough)[0] < 1e-6:
            raise IdentificationError(
                f"With a bandwidth of {self.bandwidth:.3g}, the smooth function of "
                f"{self._label('smooth')!r} absorbs the regressors. Pass a larger bandwidth."
            )
        return profile

    def _doubts(self) -> list[str]:
        normal = self.family == "normal"
        return [] if normal else self._concurvity(whiten(self._used("exog")[0], None)[0])

    def _predict(
        self,
        params: Array,
        curve: LogMeanCurve,
        exog: Any,
        transform: bool = True,
        *,
        smooth: Any = None,
    ) -> Vector:
        if self.family == "normal":
            matrix, index = self._new_exog(exog, transform)
            return labelled(matrix @ params, index)
        matrix, points, index = self._new_rows(exog, transform, "smooth", smooth)
        with numerics():
            return labelled(np.exp(curve.log_mean(matrix, params, points)[0]), index)
