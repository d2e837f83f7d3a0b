"""The quasi-likelihood view of a model, which gives start values, pilots and prediction errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.families import Family
from pelmodels.moments.poisson_effects import PoissonEffects
from pelmodels.moments.values import Values

# Gathering columns beats a full product from this width on, if under one in eight is used.
_SPARSE_WIDTH, _GATHER_COST = 200, 8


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
    instruments : ndarray, optional
        In a second stage, all instruments: a column for each moment.
    profile : PoissonEffects, optional
        Adds the best absorbed effects to the index.
    """

    design: Array
    response: Array
    offset: Array | float
    family: Family | None
    weights: Array
    count: float
    dispersion: float | None = None
    first_stages: tuple[Array, Array] | None = None
    instruments: Array | None = None
    profile: PoissonEffects | None = None

    def near(self, theta: Array) -> "Regression":
        """Return the regression whose errors at θ are the model's, free of first-stage noise."""
        if self.first_stages is None:
            return self
        cols, residuals = self.first_stages
        return replace(self, offset=self.offset + residuals @ theta[cols], first_stages=None)

    @cached_property
    def binary(self) -> bool:
        """Whether every response is 0 or 1."""
        return bool(np.isin(self.response, (0, 1)).all())

    def index(self, theta: Array) -> Array:
        """Return η, at a cost that follows the number of nonzero coefficients."""
        eta = sparse_dot(self.design, theta) + self.offset
        if self.profile is None:
            return eta
        return np.full_like(eta, np.nan) if (solved := self.profile(eta)) is None else solved.eta

    def null_residuals(self) -> Array:
        """Return the response less its mean, or less what absorbed effects alone would fit."""
        if self.profile is None:
            return self.response - self.response.mean()
        return self.response - np.exp(self.index(np.zeros(self.design.shape[1])))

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
        solved = self.profile and self.profile(sparse_dot(self.design, theta) + self.offset)
        design = solved.effects.sweep(self.design) if solved else self.design
        return Values(design, roots * slope), roots * residual

    def reweighted(self, scale: Array | float) -> "Regression":
        """Return the regression under sampling or precision weights.

        The rows then count in full if their variances fall as their weights rise, and by Kish's
        effective size if they do not.
        """
        if not isinstance(scale, np.ndarray):
            return self
        weights = self.weights * scale / (self.weights @ scale)
        squares = weights * (self.response - weights @ self.response) ** 2
        share = (self.weights @ scale) * squares.sum() / max(squares @ scale, 1e-300)
        return replace(self, weights=weights, count=self.count * (min(share, 1.0) or 1.0))

    def misfit(self, deviance: float) -> float:
        """Return a mean deviance on the scale of −2 log-likelihood."""
        if dispersion := self.dispersion or (self.family and self.family.dispersion):
            return self.count * deviance / dispersion
        # Counts may be overdispersed, so a deviance above one also estimates the dispersion.
        if self.family is not None and self.family.counts and (deviance < 1 or self.binary):
            return self.count * (deviance - 1)
        return self.count * float(np.log(max(deviance, 1e-300)))


def sparse_dot(matrix: Array, vector: Array) -> Array:
    """Return a product, reading only the columns that count if they are few."""
    if len(vector) >= _SPARSE_WIDTH and _GATHER_COST * np.count_nonzero(vector) < len(vector):
        return matrix[:, vector != 0] @ vector[vector != 0]
    return matrix @ vector


def independent_rows(scores: Array, by_cluster: Array) -> float:
    """Return what clustered rows are worth, from their scores and the clusters' sums of them."""
    ratio = np.einsum("ij,ij", scores, scores) / max(
        np.einsum("ij,ij", by_cluster, by_cluster), 1e-300
    )
    return float(np.clip(len(scores) * ratio, len(by_cluster), len(scores)))
