"""Generalized profile likelihoods of conditionally parametric models (Cheng §5.1).

Both are −c Σ (log mᵢ + ψᵢ/mᵢ) plus a constant, where ψᵢ depends on the row's index x′θ and m is
the kernel average of ψ.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, listing, warn
from pelmodels.semiparametric.profiles.base import Curve, Profile, finite_or_lowest, whiten
from pelmodels.semiparametric.profiles.smoother import Smoother, spread

# A local variance from fewer rows is mostly noise, so the overall one makes up the rest.
_FEWEST_ROWS = 5.0
# The kernel weight of a row about five bandwidths away.
_LEAST_WEIGHT = 1e-6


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
        totals = np.maximum(counts, _FEWEST_ROWS)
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
    weight = 1.0
    floor = 0.0
    design: Array

    def __init__(self, smooth: Array, bandwidth: float) -> None:
        self.nobs, middle = len(smooth), np.median(smooth)
        self._positions = (smooth - middle) / bandwidth
        self.smoother = Smoother(self._positions, self.floor)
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

    def value(self, point: Array) -> float:
        psi, _, _, log_unit = self.psi(point)
        local = self.smoother.average(psi)
        total = np.log(local).sum() + (psi / local).sum() + self.nobs * log_unit
        return finite_or_lowest(-self.weight * total)

    def held_out_loss(self) -> float:
        """Return the loss in predicting each row from the others, at the pilot estimate."""
        psi, _, _, log_unit = self.psi(self.pilot())
        local = self.smoother.leave_one_out(psi, _FEWEST_ROWS)
        return -finite_or_lowest(-np.mean(np.log(local) + psi / local) - log_unit)

    def _sensitivity(self, psi: Array, local: Array) -> Array:
        """The derivative of Σ (log m + ψ/m) in each ψᵢ."""
        return self.smoother.adjoint((1 - psi / local) / local) + 1 / local

    def score(self, point: Array) -> Array:
        psi, slope, _, _ = self.psi(point)
        sensitivity = self._sensitivity(psi, self.smoother.average(psi))
        return -self.weight * (sensitivity * slope) @ self.design

    def hessian(self, point: Array) -> Array:
        psi, slope, bend, _ = self.psi(point)
        local = self.smoother.average(psi)
        own = slope[:, None] * self.design
        own, averaged = own / local[:, None], self.smoother.average(own) / local[:, None]
        cross = own.T @ averaged
        total = (self.design.T * (self._sensitivity(psi, local) * bend)) @ self.design
        total += (averaged.T * (2 * psi / local - 1)) @ averaged - cross - cross.T
        return -self.weight * total


class ExponentialProfile(ConditionalProfile):
    """y is exponential with mean exp(x′θ + η(z)), and ψ = y exp(−x′θ)."""

    def __init__(self, endog: Array, exog: Array, smooth: Array, bandwidth: float) -> None:
        super().__init__(smooth, bandwidth)
        self.design, self.coordinates = whiten(exog, None)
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

    def curve(self, point: Array) -> LogMeanCurve:
        psi, _, _, log_unit = self.psi(point)
        means = self._exog.mean(axis=0)
        # The square of the kernel is a kernel whose bandwidth is smaller by √2.
        narrow = Smoother(np.sqrt(2) * self._positions)
        return LogMeanCurve(
            **self._curve_fields,
            sums=self.smoother.node_sums(psi[:, None] * np.insert(self._exog - means, 0, 1, 1)),
            log_unit=log_unit,
            means=means,
            offset=means @ self.coordinates.params(point),
            narrow_nodes=narrow.nodes,
            narrow_counts=narrow.node_counts,
        )


class NormalProfile(ConditionalProfile):
    """y is normal with mean x′θ and variance η(z), and ψ = (y − x′θ)²."""

    weight = 0.5
    # An isolated row would be its own variance estimate, and the likelihood unbounded.
    floor = _FEWEST_ROWS

    def __init__(
        self, endog: Array, exog: Array, smooth: Array, bandwidth: float, constant: int | None
    ) -> None:
        super().__init__(smooth, bandwidth)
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
        return VarianceCurve(**self._curve_fields, sums=sums, log_unit=log_unit, overall=psi.mean())
