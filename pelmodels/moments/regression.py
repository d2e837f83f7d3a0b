"""The quasi-likelihood view of a model, which gives start values, pilots and prediction errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.values import Values


class Family:
    """The functions of the linear index η that quasi-likelihood needs.

    Parameters
    ----------
    family : object
        With the `link`, `variance` and `deviance` machinery of a statsmodels family.
    counts : bool
        Whether the family fixes the dispersion at one.
    bounds : tuple of float
        The range of the mean.
    """

    def __init__(self, family: Any, counts: bool, bounds: tuple[float, float]) -> None:
        self._family, self.counts, self._bounds = family, counts, bounds

    def mean(self, eta: Array) -> Array:
        """Return μ, or NaN where the link takes it out of the family's range."""
        mean = self._family.link.inverse(eta)
        return np.where((self._bounds[0] <= mean) & (mean <= self._bounds[1]), mean, np.nan)

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return a = μ′/√V and the Pearson residual e; the quasi-score is x·a·e."""
        mean = self.mean(eta)
        root = np.sqrt(self._family.variance(mean))
        return self._family.link.inverse_deriv(eta) / root, (y - mean) / root

    def slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return the derivatives of a and e in η."""
        link, variance = self._family.link, self._family.variance
        mean, slope = self.mean(eta), link.inverse_deriv(eta)
        spread = variance(mean)
        root, growth = np.sqrt(spread), variance.deriv(mean) * slope / (2 * spread)
        return (
            (link.inverse_deriv2(eta) - slope * growth) / root,
            -(slope + (y - mean) * growth) / root,
        )

    def bends(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return the second derivatives of a and e, which statsmodels' links do not give."""
        step = 1e-5 * np.maximum(np.abs(eta), np.abs(eta).mean() or 1.0)
        ahead, behind = self.slopes(eta + step, y), self.slopes(eta - step, y)
        return (ahead[0] - behind[0]) / (2 * step), (ahead[1] - behind[1]) / (2 * step)

    def deviances(self, eta: Array, y: Array) -> Array:
        """Return each row's deviance."""
        return self._family.resid_dev(y, self.mean(eta)) ** 2


@dataclass
class Regression:
    """The regression of `response` on `design`; least squares if there is no family.

    Attributes
    ----------
    weights : ndarray
        They sum to one; a row may have none.
    count : float
        How many independent rows the data are worth.
    dispersion : float or None
        The variance of an error, if it is known.
    first_stages : tuple of ndarray, optional
        In a second stage, the positions of the fitted columns and their first-stage residuals.
    """

    design: Array
    response: Array
    offset: Array | float
    family: Family | None
    weights: Array
    count: float
    dispersion: float | None = None
    first_stages: tuple[Array, Array] | None = None

    def near(self, theta: Array) -> "Regression":
        """Return the regression whose errors at θ are the model's, free of first-stage noise."""
        if self.first_stages is None:
            return self
        cols, residuals = self.first_stages
        return replace(self, offset=self.offset + residuals @ theta[cols], first_stages=None)

    @cached_property
    def _binary(self) -> bool:
        return bool(np.isin(self.response, (0, 1)).all())

    def index(self, theta: Array) -> Array:
        """Return η, at a cost that follows the number of nonzero coefficients."""
        return sparse_dot(self.design, theta) + self.offset

    def deviance(self, theta: Array) -> float:
        """Return the mean deviance; infinite where the mean leaves its range."""
        eta = self.index(theta)
        if self.family is None:
            return float(self.weights @ (self.response - eta) ** 2)
        value = float(self.weights @ self.family.deviances(eta, self.response))
        return value if np.isfinite(value) else np.inf

    def working(self, theta: Array) -> tuple[Values, Array]:
        """Return D and e such that the deviance at θ + δ is about |e − D δ|², plus a constant."""
        eta, roots = self.index(theta), np.sqrt(self.weights)
        if self.family is None:
            return Values(self.design, roots), roots * (self.response - eta)
        slope, residual = self.family.factors(eta, self.response)
        return Values(self.design, roots * slope), roots * residual

    def misfit(self, deviance: float) -> float:
        """Return a mean deviance on the scale of −2 log-likelihood."""
        if self.dispersion is not None:
            return self.count * deviance / self.dispersion
        # Counts may be overdispersed, so a deviance above one also estimates the dispersion.
        if self.family is not None and self.family.counts and (deviance < 1 or self._binary):
            return self.count * (deviance - 1)
        return self.count * float(np.log(max(deviance, 1e-300)))


def sparse_dot(matrix: Array, vector: Array) -> Array:
    """Return a product, reading only the columns that count if they are few."""
    if len(vector) < 200:
        return matrix @ vector
    used = np.flatnonzero(vector)
    return matrix[:, used] @ vector[used] if 8 * len(used) < len(vector) else matrix @ vector


def independent_rows(scores: Array, by_cluster: Array) -> float:
    """Return what clustered rows are worth, from their scores and the clusters' sums of them."""
    ratio = np.einsum("ij,ij", scores, scores) / max(
        np.einsum("ij,ij", by_cluster, by_cluster), 1e-300
    )
    return float(np.clip(len(scores) * ratio, len(by_cluster), len(scores)))
