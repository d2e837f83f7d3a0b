"""Moments that subtract a function of θ from fixed data: means and covariance structures."""

from functools import cached_property
from typing import Protocol

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import Point, Traits
from pelmodels.moments.values import Values
from pelmodels.moments.wrappers import GenericMoments


class MeanMoments(GenericMoments):
    """The moments x − θ."""

    def __init__(self, data: Array, units: Array) -> None:
        traits = Traits(linear=True, cheap_curvature=True, owners=np.arange(len(units)), means=True)
        super().__init__(len(data), data.shape[1], units, traits)
        self.data = data

    def at(self, theta: Array) -> Point:
        return MeanPoint(self, theta, Values(self.data - theta))


class MeanPoint(Point):
    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        positions = np.arange(len(self.theta))
        return (positions[rows, None] == positions[cols]) * -weights.sum()

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return np.tile(-lam[cols], (self.values.shape[0], 1))

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return -weights.sum() * lam[cols]

    def slope(self, direction: Array, weights: Array) -> Array:
        return -weights.sum() * direction


class Structure(Protocol):
    """A model m(θ) for the mean of some data."""

    def implied(self, theta: Array) -> Array:
        """Return m(θ)."""

    def derivative(self, theta: Array) -> Array:
        """Return ∂m/∂θ′."""


class StructureMoments(GenericMoments):
    """The moments d − m(θ)."""

    def __init__(self, data: Array, structure: Structure, k_params: int) -> None:
        super().__init__(len(data), data.shape[1], np.ones(k_params), Traits())
        self.data, self.structure = data, structure

    def at(self, theta: Array) -> Point:
        return StructurePoint(self, theta, Values(self.data - self.structure.implied(theta)))


class StructurePoint(Point):
    moments: StructureMoments

    @cached_property
    def _jacobian(self) -> Array:
        return -self.moments.structure.derivative(self.theta)

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        return weights.sum() * self._jacobian[rows][:, cols]

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return np.tile(lam @ self._jacobian[:, cols], (self.values.shape[0], 1))

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return weights.sum() * (lam @ self._jacobian[:, cols])
