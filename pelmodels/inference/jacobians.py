"""The Jacobian Γ as a projection reads it: in blocks and products, and whole only if small."""

from typing import Protocol

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import JacobianTerms, Point

# A Jacobian with at most this many cells is formed once, and so are factors with at most that many.
# Anything larger is read in slices.
_DENSE, _FACTORED = 300_000, 2_000_000


class Operator(Protocol):
    """A matrix Γ that is read in blocks and products."""

    def block(self, rows: Array, cols: Array) -> Array: ...
    def left(self, a: Array) -> Array: ...
    def right(self, y: Array) -> Array: ...


class Jacobian(Operator, Protocol):
    """Γ, the row that is each column's own, and any form of it that is quicker but less exact."""

    owners: Array | None
    sketch: Operator | None


def _combination(weights: Array, rows: Array) -> Array:
    used = (weights != 0).nonzero()[0]
    return weights[used] @ rows[used]


class _Factored:
    """Γ = A B′, of the data's rank. Memory bounds its products, so they are in single precision."""

    def __init__(self, firsts: Array, seconds: Array) -> None:
        self.firsts, self.seconds = np.ascontiguousarray(firsts), np.ascontiguousarray(seconds)
        self.singles = [np.asfortranarray(factor, np.float32) for factor in (firsts, seconds)]

    def block(self, rows: Array, cols: Array) -> Array:
        return self.firsts.take(rows, 0) @ self.seconds.take(cols, 0).T

    def left(self, a: Array) -> Array:
        return self.singles[1] @ _combination(a, self.firsts).astype(np.float32)

    def right(self, y: Array) -> Array:
        return self.singles[0] @ _combination(y, self.seconds).astype(np.float32)


class StandardJacobian:
    """Γ with rows over the moments' standard deviations and columns over the parameters' scales.

    Parameters
    ----------
    directions : ndarray, optional
        Directions V in θ. The matrix is then (I − P)Γ, with P the projection on ΓV, so that
        `complete` turns any row into one that is insensitive to them.
    """

    def __init__(
        self, point: Point, spread: Array, scales: Array, directions: Array | None = None
    ) -> None:
        self.point, self.spread, self.weights = point, spread, point.moments.weights
        self.scales = np.where(scales > 0, scales, 1.0)
        self.shape, self.owners = (len(spread), len(scales)), point.moments.traits.owners
        self.matrix: Array | None = None
        self.sketch: Operator | None = None
        self.removed, self.loadings = np.zeros((self.shape[0], 0)), np.zeros((0, self.shape[1]))
        if not point.moments.traits.cheap_jacobian or self.shape[0] * self.shape[1] <= _DENSE:
            self.matrix = point.jacobian(self.weights) / spread[:, None] / self.scales
        if directions is not None and directions.size:
            self._deflate(directions)
        if self.matrix is None and (terms := point.jacobian_terms()) is not None:
            self.sketch = self._factored(terms)

    def _factored(self, terms: JacobianTerms) -> "_Factored | None":
        if len(terms.left) * sum(self.shape) > _FACTORED:
            return None
        weights = terms.scale * (self.weights if terms.rows is None else self.weights @ terms.rows)
        firsts = np.hstack([terms.left.T * weights / self.spread[:, None], -self.removed])
        return _Factored(firsts, np.hstack([terms.right.T / self.scales[:, None], self.loadings.T]))

    def _deflate(self, directions: Array) -> None:
        removed = np.linalg.qr(np.array([self.right(v * self.scales) for v in directions.T]).T)[0]
        loadings = np.array([self.left(column) for column in removed.T])
        # What is left of a parameter's own entry is its new unit, as a partial variance would be.
        shrink, owners = np.ones(self.shape[1]), self.owners
        if self.matrix is not None:
            self.matrix -= removed @ loadings
            shrink = np.abs(self.matrix).max(axis=0)
        if owners is not None:
            explained = np.abs(np.einsum("kf,fk->k", removed[owners], loadings))
            shrink = np.where(owners >= 0, 1 - explained, 1.0)
        shrink = np.sqrt(np.clip(shrink, 1e-4, 1))
        self.removed, self.loadings, self.scales = removed, loadings / shrink, self.scales * shrink
        if self.matrix is not None:
            self.matrix /= shrink

    def block(self, rows: Array, cols: Array) -> Array:
        if self.matrix is not None:
            return self.matrix.take(rows, 0).take(cols, 1)
        block = self.point.jacobian(self.weights, rows, cols)
        block = block / self.spread[rows, None] / self.scales[cols]
        return block - self.removed[rows] @ self.loadings[:, cols]

    def left(self, a: Array) -> Array:
        """Return Γ′a."""
        if self.matrix is not None:
            return _combination(a, self.matrix)
        whole = self.point.gradient(a / self.spread, self.weights) / self.scales
        return whole - (a @ self.removed) @ self.loadings

    def right(self, y: Array) -> Array:
        """Return Γ y."""
        if self.matrix is not None:
            return _combination(y, self.matrix.T)
        whole = self.point.slope(y / self.scales, self.weights) / self.spread
        return whole - self.removed @ (self.loadings @ y)

    def complete(self, a: Array) -> Array:
        """Return the weights of the original moments that a row stands for."""
        return (a - self.removed @ (a @ self.removed)) / self.spread


class Remainder:
    """Γ − Γ_E L, with each row and column times a factor."""

    sketch: Operator | None = None

    def __init__(
        self, jacobian: StandardJacobian, slopes: Array, loadings: Array, rows: Array, cols: Array
    ) -> None:
        self.jacobian, self.owners = jacobian, jacobian.owners
        self.slopes, self.loadings, self.rows, self.cols = slopes, loadings, rows, cols

    def block(self, rows: Array, cols: Array) -> Array:
        block = self.jacobian.block(rows, cols) - self.slopes[rows] @ self.loadings[:, cols]
        return self.rows[rows, None] * block * self.cols[cols]

    def left(self, a: Array) -> Array:
        a = a * self.rows
        return (self.jacobian.left(a) - (a @ self.slopes) @ self.loadings) * self.cols

    def right(self, y: Array) -> Array:
        y = y * self.cols
        return (self.jacobian.right(y) - self.slopes @ (self.loadings @ y)) * self.rows
