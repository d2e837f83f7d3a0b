"""A model's moments in well-conditioned coordinates, and the way back to the user's."""

from collections.abc import Callable
from dataclasses import dataclass, replace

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
    kept : ndarray or None
        A mask of the model's moments, if these are only some.
    """

    moments: Moments
    start: Array
    params: Coordinates
    multipliers: Coordinates
    moment_names: list[str]
    kept: Array | None = None

    def subset(self, rows: Array) -> "Problem":
        """Return the problem of some of the moments."""
        kept = np.isin(np.arange(self.moments.k_moments), rows)
        names = [self.moment_names[j] for j in rows]
        return replace(self, moments=self.moments.subset(rows), moment_names=names, kept=kept)

    def _by_block(self, function: Callable[[Array], Array], lam: Array) -> Array:
        kept = np.ones(len(lam), dtype=bool) if self.kept is None else self.kept
        full = np.zeros(len(kept))
        full[kept] = lam
        blocks = full.reshape(-1, len(self.multipliers.scale))
        return np.concatenate([function(block) for block in blocks])[kept]

    def lagrange(self, lam: Array) -> Array:
        """Return the multipliers of the user's moments."""
        return self._by_block(self.multipliers.direction, lam)

    def from_lagrange(self, lagrange: Array) -> Array:
        """Undo `lagrange`."""
        return self._by_block(self.multipliers.from_user, lagrange)

    @property
    def moment_scales(self) -> Array:
        """The factor from each multiplier to the user's."""
        return self._by_block(lambda _: self.multipliers.scale, np.zeros(self.moments.k_moments))
