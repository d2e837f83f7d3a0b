"""The interface between a model and the solver."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import Values, gram

# In a parameter's unit. Long, since the gradient that is differenced may itself be a difference.
_CURVATURE_STEP = 1e-4
# A variance below this share of the mean square is rounding.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Traits:
    """The structure of some moments, which gives the solver its short cuts.

    Attributes
    ----------
    linear : bool
        Whether g is affine in θ.
    cheap_jacobian, cheap_curvature : bool
        Whether derivatives come without differences. If not, the solver asks for few.
    kernel : bool
        Whether the Jacobian is a kernel estimate of a density, and so far noisier than the moments.
    overlapping : bool
        Whether neighbouring rows overlap, so that folds must be runs of rows.
    owners : ndarray or None
        For each parameter, the moment that is its own, or −1; None if the model cannot say.
    means : bool
        Whether moment k is a variable less parameter k.
    clusterings : tuple of ndarray
        The cluster of each row, in one or two ways, if the rows are not independent although the
        objective treats them so. Inference must then sum within those clusters.
    design_effect : float
        How many rows are worth one independent row.
    related : ndarray or None
        Codes that join the rows which depend on each other most, and so must share a fold.
    """

    linear: bool = False
    cheap_jacobian: bool = True
    cheap_curvature: bool = False
    kernel: bool = False
    overlapping: bool = False
    owners: Array | None = None
    means: bool = False
    clusterings: tuple[Array, ...] = ()
    design_effect: float = 1.0
    related: Array | None = None

    def of_rows(self, rows: Array) -> "Traits":
        """Return the traits of some of the rows."""
        codes = (np.unique(labels[rows], return_inverse=True)[1] for labels in self.clusterings)
        return replace(self, clusterings=tuple(codes), related=None)


class Moments(ABC):
    """The functions gᵢ(θ) of n independent rows. They hold no state that a fit changes.

    Attributes
    ----------
    k_moments, k_params : int
    weights : ndarray
        The share of each row in the sample; they sum to one.
    size : float
        The n of the statistic 2nQ: the rows, with their frequencies, over the design effect.
    units : ndarray
        For each parameter, a change that moves the moments by about their own size.
    traits : Traits
    row_scale : ndarray or float
        The weights by which `weighted` has multiplied the rows.
    """

    row_scale: Array | float = 1.0

    def __init__(self, nobs: int, k_moments: int, units: Array, traits: Traits) -> None:
        self.k_moments, self.k_params, self.units = k_moments, len(units), units
        self.weights = np.full(nobs, 1 / nobs)
        self.size, self.traits = float(nobs), traits

    @property
    def nobs(self) -> int:
        return len(self.weights)

    @property
    def frequencies(self) -> Array:
        """How often each row occurs."""
        return self.weights * (self.size * self.traits.design_effect)

    @abstractmethod
    def at(self, theta: Array) -> "Point":
        """Evaluate the moments."""

    def calibrated(self, theta: Array) -> "Moments":
        """Return these moments, with any numerical derivatives tuned for use near `theta`."""
        return self

    def pooled(self, theta: Array) -> "Moments":
        """Return moments with the same values at `theta`, and one density for all rows."""
        return self

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        """Return the moments that belong to some parameters, if the model knows them.

        With `few`, only the relevant ones of many instruments count.
        """
        owners = self.traits.owners
        return None if owners is None else np.sort(owners[params])

    def weakly_identified(self) -> list[int]:
        """Return the parameters for which the best of many instruments may be so by chance."""
        return []

    def regression(self, weights: Array) -> Regression | None:
        """Return a regression that estimates θ, if there is one, under these row weights."""
        return None

    @abstractmethod
    def combine(self, which: Array) -> "Moments":
        """Return the moments G A for a matrix A, or those at some positions."""

    @abstractmethod
    def restrict(self, offset: Array, basis: Array) -> "Moments":
        """Return the moments as functions of φ, where θ = offset + basis φ."""

    @abstractmethod
    def take(self, rows: Array, counts: Array) -> "Moments":
        """Return some distinct rows, each as often as its count says."""

    @abstractmethod
    def weighted(self, scale: Array) -> "Moments":
        """Return the moments with each row multiplied by its weight."""

    def dependent(
        self, design_effect: float, clusterings: tuple[Array, ...], related: Array
    ) -> "Moments":
        """Return the same rows, as worth fewer independent ones."""
        twin = copy.copy(self)
        twin.size, total = self.size / design_effect, self.traits.design_effect * design_effect
        twin.traits = replace(
            self.traits, design_effect=total, clusterings=clusterings, related=related
        )
        return twin

    def subset(self, rows: Array) -> "Moments":
        """Return some of the moments, in order, as a model of its own."""
        return self.combine(rows)

    def keep(self, params: Array) -> "Moments":
        """Return the moments as functions of some parameters, with the others at zero."""
        if len(params) == self.k_params:
            return self
        return self.restrict(np.zeros(self.k_params), unit_columns(self.k_params, params))


def unit_columns(length: int, positions: Array) -> Array:
    """Return some columns of the identity matrix."""
    matrix = np.zeros((length, len(positions)))
    matrix[positions, np.arange(len(positions))] = 1
    return matrix


class JacobianTerms(NamedTuple):
    """Row i has the Jacobian Σₜ rows[i, t]·scale[t]·left[t] right[t]′; without `rows`, term i."""

    left: Array
    scale: Array | float
    right: Array
    rows: sparse.csr_array | None = None


class LeftOut(NamedTuple):
    """What the jackknife needs to know of absorbed effects.

    Attributes
    ----------
    point : Point
        Its row i has what the sums of the moments and of their Jacobians lose when that unit is
        left out and the effects are estimated again.
    share : ndarray or float
        One less the leverage of the effects. The squared changes overstate the variance by its
        inverse.
    """

    point: "Point"
    share: Array | float


class Point(ABC):
    """The moments and their derivatives at one θ. No method forms an n × r × p array.

    `rows` picks moments and `cols` parameters; λ always has an entry for every moment.
    """

    def __init__(self, moments: Moments, theta: Array, values: Values) -> None:
        self.moments, self.theta, self.values = moments, theta, values

    @abstractmethod
    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        """Return Σ wᵢ ∂gᵢ/∂θ′."""

    @abstractmethod
    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        """Return U, whose rows are λ′∂gᵢ/∂θ′."""

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        """Return U′w."""
        return weights @ self.directional(lam, cols)

    def slope(self, direction: Array, weights: Array) -> Array:
        """Return the weighted Jacobian times a direction in θ."""
        cols = np.flatnonzero(direction)
        return self.jacobian(weights, ALL, cols) @ direction[cols]

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        """Return Σ wᵢ ∂²(λ′gᵢ)/∂θ∂θ′; by default from differences of the gradient."""
        positions = np.arange(len(self.theta))[cols]
        result = np.zeros((len(positions), len(positions)))
        for place, k in enumerate([] if self.moments.traits.linear else positions):
            step = np.zeros(len(self.theta))
            step[k] = _CURVATURE_STEP * self.moments.units[k]
            ahead, behind = self.moments.at(self.theta + step), self.moments.at(self.theta - step)
            change = ahead.gradient(lam, weights, cols) - behind.gradient(lam, weights, cols)
            result[place] = change / (2 * step[k])
        return (result + result.T) / 2

    def second_order(
        self, lam: Array, first: Array, second: Array, rows: Index, cols: Index
    ) -> tuple[Array, Array]:
        """Return J(w₁) − G′diag(w₂)U and −U′diag(w₂)U, the pieces of the outer Hessian."""
        directional = self.directional(lam, cols)
        mixed = self.values.columns(rows).cross(second, directional)
        return self.jacobian(first, rows, cols) - mixed, -gram(directional, np.sqrt(second))

    def expected(self) -> "Point":
        """Return this point without the terms of mean zero in its Jacobian, for covariances."""
        return self

    def jacobian_terms(self) -> JacobianTerms | None:
        """Return the Jacobians of single rows as sums of outer products, if they are such."""
        return None

    def left_out(self, clusters: Array | None = None) -> LeftOut:
        """Prepare for leaving out each row, or each of some clusters of rows."""
        return LeftOut(self, 1.0)

    def spread(self) -> Array:
        """Return the standard deviation of each moment, where that can serve as its unit."""
        weights = self.moments.weights
        rms = self.values.rms(weights)
        return np.sqrt(
            np.maximum(rms**2 - self.values.mean(weights) ** 2, _LEAST_VARIANCE * rms**2)
        )
