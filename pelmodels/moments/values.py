"""The n × r matrix of moments, and weighted products of tall matrices."""

import numpy as np
from scipy import sparse

from pelmodels._types import Array, Index

# Cells in a block of rows: a block and its scaled copy should stay in the L2 cache.
_BLOCK_CELLS = 1 << 15
# From this many rows on, a column at a time is quicker than a copy of the matrix in row order.
TALL = 20_000


def _blocks(nobs: int, width: int) -> list[slice]:
    height = max(_BLOCK_CELLS // max(width, 1), 1024)
    return [slice(start, start + height) for start in range(0, nobs, height)]


def cross(left: Array, weights: Array, right: Array) -> Array:
    """Return A′ diag(w) B, with no temporary as large as the data."""
    if right.shape[1] > left.shape[1]:
        return cross(right, weights, left).T
    if right.size <= 2 * _BLOCK_CELLS:
        return left.T @ (weights[:, None] * right)
    total = np.zeros((left.shape[1], right.shape[1]))
    for rows in _blocks(*left.shape):
        total += left[rows].T @ (weights[rows, None] * right[rows])
    return total


def gram(matrix: Array, roots: Array) -> Array:
    """Return A′ diag(roots²) A, by symmetric rank-k updates."""
    if matrix.size <= 2 * _BLOCK_CELLS:
        scaled = roots[:, None] * matrix
        return scaled.T @ scaled
    total = np.zeros((matrix.shape[1], matrix.shape[1]))
    for rows in _blocks(*matrix.shape):
        scaled = roots[rows, None] * matrix[rows]
        total += scaled.T @ scaled
    return total


def generic_numbers(length: int) -> Array:
    """Return fixed numbers of both signs, with no pattern that a model could share."""
    return np.sin(np.arange(1, length + 1) ** 2 * 0.7) + 0.3


class Values:
    """The matrix G = diag(factor) · base, which is formed only on request.

    In a regression the base is the fixed matrix of instruments, and only the factor, the
    residual, changes with θ.
    """

    __slots__ = ("base", "factor")

    def __init__(self, base: Array, factor: Array | None = None) -> None:
        self.base, self.factor = base, factor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def _scaled(self, vector: Array) -> Array:
        return vector if self.factor is None else vector * self.factor

    def finite(self) -> bool:
        """Whether all entries are finite, with room to square them."""
        changing = (self.base if self.factor is None else self.factor).ravel("K")
        return bool(np.isfinite(changing @ changing))

    def dense(self) -> Array:
        """Return G."""
        return self.base if self.factor is None else self.factor[:, None] * self.base

    def mapped(self, matrix: sparse.sparray) -> Array:
        """Return S G, for a sparse matrix S."""
        if self.shape[0] < TALL or not self.base.flags.f_contiguous:
            return matrix @ self.dense()
        result = np.empty((matrix.shape[0], self.shape[1]), order="F")
        for k, column in enumerate(self.base.T):
            result[:, k] = matrix @ self._scaled(column)
        return result

    def columns(self, which: Index) -> "Values":
        """Return some of the moments."""
        return Values(self.base[:, which], self.factor)

    def dot(self, multipliers: Array) -> Array:
        """Return G λ."""
        return self._scaled(self.base @ multipliers)

    def mean(self, weights: Array) -> Array:
        """Return G′w."""
        return self._scaled(weights) @ self.base

    def gram(self, weights: Array) -> Array:
        """Return G′ diag(w) G, for w ≥ 0."""
        return gram(self.base, self._scaled(np.sqrt(weights)))

    def cross(self, weights: Array, other: Array) -> Array:
        """Return G′ diag(w) B."""
        return cross(self.base, self._scaled(weights), other)

    def rms(self, weights: Array) -> Array:
        """Return the root mean square of each moment."""
        weights = self._scaled(self._scaled(weights))
        return np.sqrt(np.einsum("i,ij,ij->j", weights, self.base, self.base))

    def triangle(self, weights: Array) -> Array:
        """Return R with R′R = G′ diag(w) G, to the accuracy of G itself."""
        roots, upper = self._scaled(np.sqrt(weights)), np.zeros((0, self.shape[1]))
        for rows in _blocks(self.shape[0], self.shape[1] // 8):
            block = np.vstack([upper, roots[rows, None] * self.base[rows]])
            upper = np.asarray(np.linalg.qr(block, mode="r"))
        return upper
