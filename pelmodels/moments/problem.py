"""A model's moments in well-conditioned coordinates, and the way back to the user's."""

from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, unit_columns

# Rows copied at a time into column order, so that both copies stay in the cache.
_COPY_ROWS = 2048
# A column whose spread is below this share of its mean is constant, up to rounding.
_FLAT = 1e-13


@dataclass
class Coordinates:
    """The map user = offset + scale∘x, to whose entry `pivot` the sum `row @ x` is added.

    Centring columns changes the intercept alone, so a zero stays a zero everywhere else.
    """

    scale: Array
    offset: Array
    pivot: int | None = None
    row: Array | None = None

    @classmethod
    def scaling(cls, scale: Array) -> "Coordinates":
        return cls(scale, np.zeros(len(scale)))

    def direction(self, x: Array, support: Array | None = None) -> Array:
        """Map changes in x, one per column. With `support`, x has those entries only."""
        support = np.arange(len(self.scale)) if support is None else support
        result = (x.T * self.scale[support]).T
        if self.row is not None:
            result[support == self.pivot] += self.row[support] @ x
        return result

    def to_user(self, x: Array) -> Array:
        return self.offset + self.direction(x)

    def from_user(self, user: Array) -> Array:
        x = (user - self.offset) / self.scale
        if self.row is not None and self.pivot is not None:
            x[self.pivot] -= self.row @ x / self.scale[self.pivot]
        return x

    def rows(self, positions: Array) -> Array:
        """Return the derivatives in x of some of the user's entries."""
        rows = unit_columns(len(self.scale), positions).T * self.scale
        if self.row is not None:
            rows[positions == self.pivot] += self.row
        return rows


def standardised(
    matrix: Array, constant: int | None, weights: Array | None
) -> tuple[Array, Coordinates]:
    """Return columns of unit size, centred if there is a constant, and their coefficients' map."""
    result = np.empty(matrix.shape, order="F")
    for start in range(0, len(matrix), _COPY_ROWS):
        result[start : start + _COPY_ROWS] = matrix[start : start + _COPY_ROWS]
    weights = np.full(len(matrix), 1 / len(matrix)) if weights is None else weights / weights.sum()
    means = np.zeros(matrix.shape[1])
    if constant is not None:
        means = weights @ result
        means[constant] = 0
        result -= means
    sizes = np.sqrt(np.einsum("i,ij,ij->j", weights, result, result))
    flat = sizes <= _FLAT * np.abs(means)
    result[:, flat], sizes[flat] = 0.0, 1.0
    result /= sizes
    coordinates = Coordinates.scaling(1 / sizes)
    if constant is not None:
        coordinates.pivot, coordinates.row = constant, -means / sizes / matrix[0, constant]
    return result, coordinates


@dataclass
class Problem:
    """What the solver needs of a model.

    Attributes
    ----------
    start : ndarray
        A θ at which the moments are finite.
    params, multipliers : Coordinates
        The maps of θ, and of each block of λ.
    """

    moments: Moments
    start: Array
    params: Coordinates
    multipliers: Coordinates
    moment_names: list[str]

    def lagrange(self, lam: Array) -> Array:
        """Return the multipliers of the user's moments."""
        blocks = lam.reshape(-1, len(self.multipliers.scale))
        return self.multipliers.direction(blocks.T).T.ravel()

    @property
    def moment_scales(self) -> Array:
        """The factor from each multiplier to the user's."""
        return np.resize(self.multipliers.scale, self.moments.k_moments)
