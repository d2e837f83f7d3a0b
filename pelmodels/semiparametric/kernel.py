"""Conditionally normal and conditionally exponential models, with a kernel estimate."""

from functools import cached_property
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import IdentificationError, InferenceWarning, InputError, listing, warn
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting.tables import format_number
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric.builtin import (
    BuiltinModel,
    BuiltinResults,
    Table,
    concurvity,
    labelled,
)
from pelmodels.semiparametric.conditional import (
    ConditionalProfile,
    ExponentialProfile,
    NormalProfile,
)
from pelmodels.semiparametric.profile import whiten
from pelmodels.semiparametric.rates import kernel_nuisance_rate
from pelmodels.semiparametric.smoother import Smoother, silverman, spread

_FAMILIES = ("exponential", "normal")
_RULES = ("auto", "silverman", "cv")
# The multiples of Silverman's bandwidth that cross-validation chooses from.
_MULTIPLES = 2.0 ** np.arange(2, -4.1, -0.5)
# The kernel weight of a row about five bandwidths away.
_LEAST_WEIGHT = 1e-6


def _sums(table: Table, points: Array) -> tuple[Array, Array]:
    """Return the kernel weight at each point, NaN far from the data, and the tabulated sums."""
    weights = spread((points - table["middle"]) / table["bandwidth"], table["nodes"])
    counts = weights @ table["counts"]
    far = ~(counts > _LEAST_WEIGHT)
    if (lost := far & ~np.isnan(points)).any():
        warn(
            f"No row lies within five bandwidths of {listing(points[lost], 3)}, so the kernel "
            "estimate there is NaN. A larger bandwidth would reach further.",
            InferenceWarning,
        )
    return np.where(far, np.nan, counts), weights @ table["sums"]


class KernelResults(BuiltinResults):
    """The results of `KernelModel.fit`; see `ProfileResults` for the common members.

    `nuisance(points)` is η: the term added to the log mean of an exponential response, or the
    variance of a normal one. It is NaN, with a warning, over five bandwidths from every row.
    """

    _title = "Kernel Profile Likelihood Results"

    @property
    def bandwidth(self) -> float:
        """The standard deviation of the Gaussian kernel, in the units of `smooth`."""
        return self.model.bandwidth

    @classmethod
    def _function(cls, table: Table, points: Array) -> Array:
        counts, sums = _sums(table, points)
        if "offset" in table:
            return np.log(sums[:, 0] / counts) + table["log_unit"] - table["offset"]
        totals = np.maximum(counts, NormalProfile.floor)
        variance = (sums[:, 0] + (totals - counts) * table["overall"]) / totals
        return variance * np.exp(table["log_unit"])

    def _log_mean(self, matrix: Array, counts: Array, sums: Array) -> Array:
        linear = (matrix - self._table["means"]) @ self.params
        return linear + np.log(sums[:, 0] / counts) + self._table["log_unit"]

    def get_prediction(  # type: ignore[override]
        self, exog: Any = None, transform: bool = True, *, smooth: Any = None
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
        table = self._table
        with numerics():
            counts, sums = _sums(table, points)
            # η falls by the local mean of x as θ rises, and ψ/m has variance 1.
            slopes = matrix - table["means"] - sums[:, 1:] / sums[:, :1]
            narrow = np.sqrt(2) * (points - table["middle"]) / table["bandwidth"]
            squares = spread(narrow, table["narrow_nodes"]) @ table["narrow_counts"]
            errors = np.sqrt(((slopes @ self._cov_root) ** 2).sum(axis=1) + squares / counts**2)
            return Prediction(self._log_mean(matrix, counts, sums), errors, index, np.exp, np.exp)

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
            By default the column of `exog` that the model smoothed over. The mean of the normal
            family does not depend on it.

        Returns
        -------
        Series or ndarray
        """
        if self.model.family == "normal":
            matrix, index = self.model._new_exog(exog, transform)
            return labelled(matrix @ self.params, index)
        matrix, points, index = self.model._new_rows(exog, transform, "smooth", smooth)
        with numerics():
            return labelled(np.exp(self._log_mean(matrix, *_sums(self._table, points))), index)

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Family:", self.model.family),
            ("Smoothed over:", self.model._label("smooth")),
            ("Bandwidth:", format_number(self.bandwidth)),
        ]

    def _axis_labels(self) -> tuple[str, str]:
        normal = self.model.family == "normal"
        return self.model._label("smooth"), "Variance η" if normal else "Term η of the log mean"


class KernelModel(BuiltinModel):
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
    smooth: Array

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        smooth: Any,
        family: str = "exponential",
        bandwidth: float | str | None = None,
        missing: str = "none",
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
        rule = "auto" if bandwidth is None else bandwidth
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

    def _positions(self, bandwidth: float) -> Array:
        return (self.smooth - np.median(self.smooth)) / bandwidth

    def _profile_at(self, bandwidth: float) -> ConditionalProfile:
        positions = self._positions(bandwidth)
        if self.family == "normal":
            return NormalProfile(self.endog, self.exog, positions, self._const_idx)
        return ExponentialProfile(self.endog, self.exog, positions)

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

    def _tabulate(self, point: Array) -> Table:
        profile = self._profile
        psi, _, _, log_unit = profile.psi(point)
        table = {
            "middle": np.median(self.smooth),
            "bandwidth": self.bandwidth,
            "range": np.array([self.smooth.min(), self.smooth.max()]),
            "nodes": profile.smoother.nodes,
            "counts": profile.smoother.node_counts,
            "log_unit": log_unit,
        }
        if self.family == "normal":
            return table | {"sums": profile.smoother.node_sums(psi[:, None]), "overall": psi.mean()}
        means = self.exog.mean(axis=0)
        # The square of the kernel is a kernel whose bandwidth is smaller by √2.
        narrow = Smoother(self._positions(self.bandwidth / np.sqrt(2)))
        return table | {
            "sums": profile.smoother.node_sums(
                psi[:, None] * np.insert(self.exog - means, 0, 1, 1)
            ),
            "means": means,
            "offset": means @ profile.coordinates.params(point),
            "narrow_nodes": narrow.nodes,
            "narrow_counts": narrow.node_counts,
        }
