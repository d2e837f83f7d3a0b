"""Generalized profile likelihoods of conditionally parametric models (Cheng §5.1).

Both are −c Σ (log mᵢ + ψᵢ/mᵢ) plus a constant, where ψᵢ depends on the row's index x′θ and m is
the kernel average of ψ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, listing, warn
from pelmodels.semiparametric.profiles.base import (
    Curve,
    LinearSmoother,
    Profile,
    WorkingRegression,
    finite_or_lowest,
    row_slopes,
    whiten,
)
from pelmodels.semiparametric.profiles.partial_spline import SplineProfile
from pelmodels.semiparametric.profiles.smoother import Smoother, spread
from pelmodels.semiparametric.profiles.spline import equivalent_length

# A local variance from fewer rows is mostly noise, so the overall one makes up the rest.
FEWEST_ROWS = 5.0
# The kernel weight of a row about five bandwidths away.
_LEAST_WEIGHT = 1e-6
# Scoring takes the spline twin from the kernel's fit to this distance in about five steps.
_TWIN_TOL, _TWIN_MAXITER = 1e-4, 50


@dataclass(frozen=True, kw_only=True, eq=False)
class KernelCurve(Curve, kind="kernel_curve"):
    """Sums at the smoother's nodes: of the rows, and first in `sums` of ψ / exp(log_unit)."""

    middle: float
    bandwidth: float
    nodes: Array
    counts: Array
    sums: Array
    log_unit: float

    def local_sums(self, points: Array) -> tuple[Array, Array]:
        """Return the kernel weight at each point, NaN far from the data, and the kernel sums."""
        weights = spread((points - self.middle) / self.bandwidth, self.nodes)
        counts = weights @ self.counts
        far = ~(counts > _LEAST_WEIGHT)
        if (lost := far & ~np.isnan(points)).any():
            warn(
                f"No row lies within five bandwidths of {listing(points[lost], 3)}, so the kernel "
                "estimate there is NaN. A larger bandwidth would reach further.",
                InferenceWarning,
            )
        return np.where(far, np.nan, counts), weights @ self.sums


@dataclass(frozen=True, kw_only=True, eq=False)
class VarianceCurve(KernelCurve, kind="variance_curve"):
    overall: float

    def __call__(self, points: Array) -> Array:
        counts, sums = self.local_sums(points)
        totals = np.maximum(counts, FEWEST_ROWS)
        return (sums[:, 0] + (totals - counts) * self.overall) / totals * np.exp(self.log_unit)


@dataclass(frozen=True, kw_only=True, eq=False)
class LogMeanCurve(KernelCurve, kind="log_mean_curve"):
    """The other `sums` are of ψ (x − means). The narrow nodes serve the kernel's square."""

    means: Array
    offset: float
    narrow_nodes: Array
    narrow_counts: Array

    def log_mean(self, exog: Array, params: Array, points: Array) -> tuple[Array, Array, Array]:
        """Return x′θ + η(z), its derivative in θ, and the variance of the kernel average."""
        counts, sums = self.local_sums(points)
        centred = exog - self.means
        narrow = np.sqrt(2) * (points - self.middle) / self.bandwidth
        # η falls by the local mean of x as θ rises, and ψ/m has variance 1.
        variance = spread(narrow, self.narrow_nodes) @ self.narrow_counts / counts**2
        level = centred @ params + np.log(sums[:, 0] / counts) + self.log_unit
        return level, centred - sums[:, 1:] / sums[:, :1], variance

    def __call__(self, points: Array) -> Array:
        counts, sums = self.local_sums(points)
        return np.log(sums[:, 0] / counts) + self.log_unit - self.offset


class ConditionalProfile(Profile):
    """The part that does not depend on the family."""

    has_score = has_hessian = True
    factor = 1.0
    floor = 0.0
    design: Array

    def __init__(self, smooth: Array, bandwidth: float, weights: Array) -> None:
        self.nobs, middle = len(smooth), np.median(smooth)
        self.smooth, self.bandwidth, self.weights = smooth, bandwidth, weights
        self._positions = (smooth - middle) / bandwidth
        self.smoother = Smoother(self._positions, weights, self.floor)
        self._curve_fields: dict[str, Any] = {
            "range": np.array([smooth.min(), smooth.max()]),
            "middle": middle,
            "bandwidth": bandwidth,
            "nodes": self.smoother.nodes,
            "counts": self.smoother.node_counts,
        }

    def psi(self, point: Array) -> tuple[Array, Array, Array | float, float]:
        """Return ψ and its two derivatives in the index, in a unit whose logarithm comes last."""
        raise NotImplementedError

    def log_response(self, point: Array) -> tuple[Array, Array]:
        """Return the log of the variable whose log mean has a smooth term, and its regressors."""
        raise NotImplementedError

    def value(self, point: Array) -> float:
        psi, _, _, log_unit = self.psi(point)
        local = self.smoother.average(psi)
        total = self.weights @ (np.log(local) + psi / local) + self.nobs * log_unit
        return finite_or_lowest(float(-self.factor * total))

    def held_out_loss(self, folds: Array | None) -> float:
        """Return the loss in predicting each fold, or row, from the others, at the pilot."""
        psi, _, _, log_unit = self.psi(self.pilot())
        local = self.smoother.leave_out(psi, FEWEST_ROWS, folds)
        return -finite_or_lowest(-float(self.smoother.mean(np.log(local) + psi / local)) - log_unit)

    def spline_twin(self, point: Array, stretch: float = 1.0) -> SplineProfile:
        """Fit the smooth term on the log scale by a spline with the kernel's degrees of freedom.

        A kernel average is biased wherever η slopes near an end of the data, often by several
        standard errors. The spline is not, so it can carry a band. `stretch` makes it smoother.
        """
        logs, exog = self.log_response(point)
        psi, _, _, log_unit = self.psi(point)
        fitted = np.log(self.smoother.average(psi)) + log_unit
        if exog.size:
            fitted += self.design @ point
        length = stretch * equivalent_length(self.smooth, self.smoother.trace())
        for _ in range(_TWIN_MAXITER):
            working = fitted + np.expm1(logs - fitted)
            twin = SplineProfile(working, exog, self.smooth, self.weights, length)
            step = working - twin.fit.resid - fitted
            fitted = fitted + np.clip(step, -1, 1)
            if np.abs(step).max() < _TWIN_TOL:
                break
        return twin

    def _sensitivity(self, psi: Array, local: Array) -> Array:
        """The derivative of Σ w (log m + ψ/m) in each ψᵢ."""
        return self.weights * (self.smoother.adjoint((1 - psi / local) / local) + 1 / local)

    def _row_scores(self, point: Array) -> Array:
        """The derivative of the gradient in the log of each row's weight."""

        def by_weight(at: Array) -> Array:
            psi, _, _, log_unit = self.psi(at)
            local = self.smoother.average(psi)
            misfit = 1 - psi / local
            on_others = psi * self.smoother.adjoint(misfit / local) - self.smoother.adjoint(misfit)
            return np.log(local) + log_unit - misfit + on_others

        slopes = row_slopes(by_weight, point, np.eye(len(point)))
        return -self.factor * self.weights[:, None] * slopes

    def score(self, point: Array) -> Array:
        psi, slope, _, _ = self.psi(point)
        sensitivity = self._sensitivity(psi, self.smoother.average(psi))
        return -self.factor * (sensitivity * slope) @ self.design

    def hessian(self, point: Array) -> Array:
        psi, slope, bend, _ = self.psi(point)
        local = self.smoother.average(psi)
        own = slope[:, None] * self.design
        own, averaged = own / local[:, None], self.smoother.average(own) / local[:, None]
        cross = (own.T * self.weights) @ averaged
        total = (self.design.T * (self._sensitivity(psi, local) * bend)) @ self.design
        total += (averaged.T * self.weights * (2 * psi / local - 1)) @ averaged - cross - cross.T
        return -self.factor * total


class ExponentialProfile(ConditionalProfile):
    """y is exponential with mean exp(x′θ + η(z)), and ψ = y exp(−x′θ)."""

    def __init__(
        self, endog: Array, exog: Array, smooth: Array, bandwidth: float, weights: Array
    ) -> None:
        super().__init__(smooth, bandwidth, weights)
        design, self.coordinates = whiten(exog, None)
        # The likelihood's term Σ w x′θ then vanishes.
        self.design = design - self.smoother.mean(design)
        self._log_endog, self._exog = np.log(endog), exog

    def psi(self, point: Array) -> tuple[Array, Array, Array, float]:
        logs = self._log_endog - self.design @ point
        middle = (logs.max() + logs.min()) / 2
        psi = np.exp(logs - middle)
        return psi, -psi, psi, middle

    def pilot(self) -> Array:
        """Speckman's estimate of the partially linear model for log y."""
        columns = np.column_stack([self._log_endog - self._log_endog.mean(), self.design])
        rough = columns - self.smoother.average(columns)
        return np.linalg.lstsq(rough[:, 1:], rough[:, 0], rcond=None)[0]

    def regression(self, point: Array) -> WorkingRegression:
        psi = self.psi(point)[0]
        return WorkingRegression(
            self.design,
            psi / self.smoother.average(psi) - 1,
            self.weights,
            LinearSmoother(self.smooth, self.smoother.trace(), self._smooth_columns),
            scores=self._row_scores(point) - self.weights[:, None] * self.design,
            smooths_twice=True,
        )

    def _smooth_columns(self, columns: Array, points: Array) -> tuple[Array, Array]:
        near = spread((points - self._curve_fields["middle"]) / self.bandwidth, self.smoother.nodes)
        counts = np.maximum(near @ self.smoother.node_counts, np.finfo(float).tiny)
        at_points = near @ self.smoother.node_sums(columns) / counts[:, None]
        return self.smoother.average(columns), at_points

    def log_response(self, point: Array) -> tuple[Array, Array]:
        return self._log_endog, self._exog

    def curve(self, point: Array) -> LogMeanCurve:
        psi, _, _, log_unit = self.psi(point)
        means = self.smoother.mean(self._exog)
        # The square of the kernel is a kernel whose bandwidth is smaller by √2.
        narrow = Smoother(np.sqrt(2) * self._positions, self.weights)
        return LogMeanCurve(
            **self._curve_fields,
            sums=self.smoother.node_sums(psi[:, None] * np.insert(self._exog - means, 0, 1, 1)),
            log_unit=log_unit,
            means=means,
            offset=float(means @ self.coordinates.params(point)),
            narrow_nodes=narrow.nodes,
            narrow_counts=narrow.node_counts,
        )


class NormalProfile(ConditionalProfile):
    """y is normal with mean x′θ and variance η(z), and ψ = (y − x′θ)²."""

    factor = 0.5
    # An isolated row would be its own variance estimate, and the likelihood unbounded.
    floor = FEWEST_ROWS

    def __init__(
        self,
        endog: Array,
        exog: Array,
        smooth: Array,
        bandwidth: float,
        weights: Array,
        constant: int | None,
    ) -> None:
        super().__init__(smooth, bandwidth, weights)
        self.design, coordinates = whiten(exog, constant, centre=constant is not None)
        level = np.zeros(exog.shape[1])
        if constant is not None:
            level[constant] = endog.mean()
        centred = endog - level.sum()
        least_squares = centred @ self.design / self.nobs
        resid = centred - self.design @ least_squares
        self.unit = float(np.sqrt(np.mean(resid**2)))
        self._resid = resid / self.unit
        self.coordinates = coordinates.moved(level + least_squares, self.unit)

    def psi(self, point: Array) -> tuple[Array, Array, float, float]:
        resid = self._resid - self.design @ point
        return resid**2, -2 * resid, 2.0, 2 * np.log(self.unit)

    def value(self, point: Array) -> float:
        return super().value(point) - self.nobs / 2 * np.log(2 * np.pi)

    def curve(self, point: Array) -> VarianceCurve:
        psi, _, _, log_unit = self.psi(point)
        sums = self.smoother.node_sums(psi[:, None])
        overall = float(self.smoother.mean(psi))
        return VarianceCurve(**self._curve_fields, sums=sums, log_unit=log_unit, overall=overall)

    def regression(self, point: Array) -> WorkingRegression:
        resid = self._resid - self.design @ point
        weights = self.weights / self.smoother.average(resid**2)
        return WorkingRegression(self.design, resid, weights, scores=self._row_scores(point))

    def log_response(self, point: Array) -> tuple[Array, Array]:
        psi, _, _, log_unit = self.psi(point)
        return np.log(psi) + log_unit, np.empty((self.nobs, 0))
