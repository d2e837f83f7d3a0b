"""Conditionally normal and conditionally exponential models, with a kernel estimate."""

from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np

from pelmodels._types import Array, ArrayLike, Column, Missing, Vector
from pelmodels.exceptions import IdentificationError, InputError
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting.tables import format_number
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric.builtin import (
    BuiltinModel,
    SmoothResults,
    concurvity,
    labelled,
)
from pelmodels.semiparametric.engine.rates import kernel_nuisance_rate
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.kernel import (
    ConditionalProfile,
    ExponentialProfile,
    LogMeanCurve,
    NormalProfile,
)
from pelmodels.semiparametric.profiles.smoother import silverman

_FAMILIES = ("exponential", "normal")
_RULES = ("auto", "silverman", "cv")
# The multiples of Silverman's bandwidth that cross-validation chooses from.
_MULTIPLES = 2.0 ** np.arange(2, -4.1, -0.5)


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

        For the exponential family they include the variance of the kernel estimate, but not
        its bias.
        """
        if self.model.family == "normal":
            matrix, index = self.model._new_exog(exog, transform)
            errors = np.linalg.norm(matrix @ self._cov_root, axis=1)
            return Prediction(matrix @ self.params, errors, index)
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        with numerics():
            level, slopes, variance = self._curve.log_mean(matrix, self.params, points)
            errors = np.sqrt(((slopes @ self._cov_root) ** 2).sum(axis=1) + variance)
            return Prediction(level, errors, index, np.exp, np.exp)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Family:", self.model.family),
            ("Smoothed over:", self.model._label("smooth")),
            ("Bandwidth:", format_number(self.bandwidth)),
        ]

    def _axis_labels(self) -> tuple[str, str]:
        normal = self.model.family == "normal"
        return self.model._label("smooth"), "Variance η" if normal else "Term η of the log mean"


class KernelModel(BuiltinModel[KernelResults]):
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
        to 4, that best predicts each row from the others.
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
    _row_options = ("smooth",)
    _results_class = KernelResults
    _construction = "analytic"
    _absorber = "the smooth function takes the place of"
    _schema: ClassVar[dict[str, str]] = {"family": "family", "bandwidth": "bandwidth"}
    smooth: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        smooth: ArrayLike,
        family: Literal["exponential", "normal"] = "exponential",
        bandwidth: float | Literal["auto", "silverman", "cv"] | None = None,
        missing: Missing = "none",
    ) -> None:
        self.family = checks.choice("family", family, _FAMILIES)
        super().__init__(self._gather(endog, exog, missing, smooth=smooth))
        name = self._label("smooth")
        if np.ptp(self.smooth) == 0:
            raise InputError(f"smooth ({name!r}) is constant; it must take several values.")
        if self.family == "normal":
            self._require_identified(self.exog, spare=2)
            self._require_residual(self.exog)
        elif self.endog.min() <= 0:
            raise InputError(
                f"The response {self._label('endog')!r} must be positive for the exponential "
                f"family; got {self.endog.min():g}."
            )
        else:
            self._require_identified_beside(self.smooth)
        rule: object = "auto" if bandwidth is None else bandwidth
        if isinstance(rule, str):
            rule, self.bandwidth = checks.choice("bandwidth", rule, _RULES), silverman(self.smooth)
        else:
            self.bandwidth = checks.number("bandwidth", bandwidth)
        if np.ptp(self.smooth) > 1e12 * self.bandwidth:
            raise InputError(
                f"smooth ({name!r}) spans more than 10^12 bandwidths of {self.bandwidth:.3g}. "
                "Transform it, remove its outliers, or pass a larger bandwidth."
            )
        if rule == "cv":
            candidates = self.bandwidth * _MULTIPLES
            with numerics(self.exog.size):
                losses = [self._profile_at(width).held_out_loss() for width in candidates]
            self.bandwidth = float(candidates[np.argmin(losses)])

    @classmethod
    def _absorbs_intercept(cls, options: dict[str, Any]) -> bool:
        return checks.choice("family", options.get("family", "exponential"), _FAMILIES) != "normal"

    def _profile_at(self, bandwidth: float) -> ConditionalProfile:
        if self.family == "normal":
            return NormalProfile(self.endog, self.exog, self.smooth, bandwidth, self._const_idx)
        return ExponentialProfile(self.endog, self.exog, self.smooth, bandwidth)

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
        if self.family == "normal":
            return []
        return concurvity(whiten(self.exog, None)[0], self.smooth, self._label("smooth"))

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
