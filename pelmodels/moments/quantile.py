"""Smoothed quantile moments z (q − Φ((x′θ − y)/h)), and the check loss whose scores they are."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.families import Family
from pelmodels.moments.index import IndexMoments, IndexPoint
from pelmodels.moments.values import gram

# Past this many bandwidths, Φ is 0 or 1 to the last digit.
_REACH = 8.5
# A covariance takes the density near each row from at least this many residuals.
_LEAST_NEIGHBOURS = 3
# The weight of a kernel with heavy tails in that density, which keeps it above zero.
_HEAVY_SHARE = 1e-3


def normal_density(z: Array | float) -> Array:
    return np.exp(-0.5 * np.square(z)) / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class CheckLoss(Family):
    """The check loss of y − η, averaged over a normal shift.

    Attributes
    ----------
    quantile : float
    smoothing : float
        h, the standard deviation of the shift.
    sparsity : float
        One over the mean density of the errors at zero.
    """

    quantile: float
    smoothing: float
    sparsity: float
    counts = False

    @property
    def dispersion(self) -> float:  # type: ignore[override]
        return self.quantile * (1 - self.quantile) * self.sparsity

    @property
    def likelihood(self) -> Family:
        return _Scoring(self.quantile, self.smoothing, self.sparsity)

    def _near(self, residuals: Array) -> tuple[Array, Array]:
        """Return the rows that the kernel reaches, and their residuals in bandwidths."""
        reach = _REACH * self.smoothing
        near = np.flatnonzero(~((residuals > reach) | (residuals < -reach)))
        return near, residuals[near] / self.smoothing

    def scores(self, residuals: Array) -> Array:
        """Return q − Φ(−u/h) for each residual."""
        scores, (near, z) = self.quantile - (residuals < 0), self._near(residuals)
        scores[near] = self.quantile - special.ndtr(-z)
        return scores

    def densities(self, residuals: Array) -> Array:
        """Return the kernel's density at each residual, which is the slope of its score."""
        densities, (near, z) = np.zeros(len(residuals)), self._near(residuals)
        densities[near] = normal_density(z) / self.smoothing
        return densities

    def pulls(self, residuals: Array, scores: Array) -> Array:
        """Return curvatures that would take each row to its fitted value, however far away."""
        pulls = np.abs(residuals)
        pulls += self.smoothing
        return np.abs(np.divide(scores, pulls, out=pulls), out=pulls)

    def mean(self, eta: Array) -> Array:
        return eta

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return np.ones(1), self.scores(y - eta)

    def slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return np.zeros(1), -self.densities(y - eta)

    def second_slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return np.zeros(1), (eta - y) / self.smoothing**2 * self.densities(y - eta)

    def deviances(self, eta: Array, y: Array) -> Array:
        residuals = y - eta
        losses, (near, z) = residuals * self.scores(residuals), self._near(residuals)
        losses[near] += self.smoothing * normal_density(z)
        return 2 * losses


class _Scoring(CheckLoss):
    """Gives all rows the mean curvature, since few have any: selection then sees every row."""

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        scores = self.scores(residuals := y - eta)
        density = normal_density(self._near(residuals)[1]).sum() / (len(y) * self.smoothing)
        root = np.sqrt(max(density, self.pulls(residuals, scores).mean() / 2))
        return np.full(1, root), scores / root


class QuantileMoments(IndexMoments):
    """The moments of a linear model, with each residual replaced by its score under a loss."""

    family: CheckLoss

    def __init__(self, linear: IndexMoments, loss: CheckLoss) -> None:
        vars(self).update(vars(linear), family=loss)
        self.units = np.full(linear.k_params, loss.dispersion)
        self.traits = replace(linear.traits, linear=False, kernel=True)

    def at(self, theta: Array) -> "QuantilePoint":
        return QuantilePoint(self, theta)

    def pooled(self, theta: Array) -> Moments:
        scores = self.family.scores(self.response - self.design @ theta - self.offset)
        design = self.design / self.family.sparsity
        linear = IndexMoments(scores + design @ theta, design, self.instruments, 1.0)
        shared = {name: getattr(self, name) for name in ("weights", "size", "units", "row_scale")}
        return linear.replace(traits=replace(self.traits, linear=True, kernel=False), **shared)

    def windows(self) -> Array | float:
        """Return each row's bandwidth for a covariance: h, or more if few rows are like it.

        A row with leverage ℓ is one of 1/ℓ, of which 2√π h f have residuals within the kernel.
        """
        family, rows = self.family, self.size * self.traits.design_effect
        if not 0 < 2 * self.k_params <= self.nobs:
            return family.smoothing
        inverse = np.linalg.pinv(gram(self.design, np.sqrt(self.weights)), hermitian=True)
        inverse *= _LEAST_NEIGHBOURS * family.sparsity / (2 * math.sqrt(math.pi) * rows)
        sizes = np.maximum(self.design.max(axis=0), -self.design.min(axis=0))
        if sizes @ np.abs(inverse) @ sizes <= family.smoothing:
            return family.smoothing
        needed = np.einsum("ij,ij->i", self.design @ inverse, self.design)
        return np.maximum(family.smoothing, needed)


class QuantilePoint(IndexPoint):
    """The Jacobian is a kernel estimate of a density, which a rare column leaves without rows."""

    moments: QuantileMoments

    def expected(self) -> Point:
        moments, twin = self.moments, copy.copy(self)
        windows = moments.windows()
        z = (moments.response - self._eta) / windows
        density = replace(moments.family, smoothing=1.0).densities(z)
        density += _HEAVY_SHARE / math.pi / (1 + z * z)
        twin._slope = np.multiply(density, -moments.row_scale / windows, out=density)
        return twin
