"""Moments made from other moments by a linear map of their rows, columns or parameters."""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from typing_extensions import Self

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import JacobianTerms, LeftOut, Moments, Point, Traits
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import Values

_ROW_TRAITS = ("overlapping", "clusterings", "design_effect", "related")


class GenericMoments(Moments):
    """Moments with no quicker way to a linear map than a wrapper."""

    def combine(self, which: Array) -> Moments:
        return Combined(self, which)

    def restrict(self, offset: Array, basis: Array) -> Moments:
        return Restricted(self, offset, basis)

    def take(self, rows: Array, counts: Array) -> Moments:
        places = np.arange(len(rows))
        matrix = sparse.csr_array((np.ones(len(rows)), (places, rows)), (len(rows), self.nobs))
        taken = RowMap(self, matrix, counts / counts.sum(), float(counts.sum()))
        taken.traits = self.traits.of_rows(rows)
        if isinstance(self.row_scale, np.ndarray):
            taken.row_scale = self.row_scale[rows]
        return taken

    def weighted(self, scale: Array) -> Moments:
        weighted = RowMap(self, sparse.diags_array(scale), self.weights, self.size)
        weighted.row_scale = scale
        return weighted


class Wrapper(GenericMoments):
    """Moments that share the attributes of `inner`, except those that a subclass sets."""

    def __init__(self, inner: Moments) -> None:
        self.k_moments, self.k_params = inner.k_moments, inner.k_params
        self.weights, self.size, self.traits = inner.weights, inner.size, inner.traits
        self._set_inner(inner)

    def _set_inner(self, inner: Moments) -> None:
        self.inner, self.units = inner, inner.units
        self.traits = replace(self._inherited(inner), owners=None, means=False)

    def _inherited(self, inner: Moments) -> Traits:
        """Return the inner traits of the function, with this wrapper's traits of the rows."""
        rows = {name: getattr(self.traits, name) for name in _ROW_TRAITS}
        return replace(inner.traits, **rows)

    def calibrated(self, theta: Array) -> Moments:
        twin = copy.copy(self)
        twin._set_inner(self.inner.calibrated(theta))
        return twin


class OuterPoint(Point):
    """A point that is built on another."""

    inner: Point

    def expected(self) -> Point:
        twin = copy.copy(self)
        twin.inner = self.inner.expected()
        return twin


class WrappedPoint(OuterPoint):
    """A point that passes derivatives on to the inner point, with λ and the weights mapped."""

    def __init__(self, moments: Moments, inner: Point, values: Values) -> None:
        super().__init__(moments, inner.theta, values)
        self.inner = inner

    def _lam(self, lam: Array) -> Array:
        return lam

    def _weights(self, weights: Array) -> Array:
        return weights

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        return self.inner.jacobian(self._weights(weights), rows, cols)

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return self.inner.directional(self._lam(lam), cols)

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return self.inner.gradient(self._lam(lam), self._weights(weights), cols)

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return self.inner.curvature(self._lam(lam), self._weights(weights), cols)

    def jacobian_terms(self) -> JacobianTerms | None:
        return self.inner.jacobian_terms()


class RowWrapper(Wrapper):
    """Moments with other rows than `inner`, but the same columns and parameters."""

    def _set_inner(self, inner: Moments) -> None:
        self.inner, self.units, self.traits = inner, inner.units, self._inherited(inner)

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        return self.inner.own_moments(params, few)

    def weakly_identified(self) -> list[int]:
        return self.inner.weakly_identified()

    def _with_inner(self, inner: Moments) -> Self:
        twin = copy.copy(self)
        twin._set_inner(inner)
        twin.k_moments, twin.k_params = inner.k_moments, inner.k_params
        return twin

    def pooled(self, theta: Array) -> Moments:
        return self._with_inner(self.inner.pooled(theta))

    # Maps of the columns commute with maps of the rows, and are cheaper further in.
    def combine(self, which: Array) -> Moments:
        return self._with_inner(self.inner.combine(which))

    def subset(self, rows: Array) -> Moments:
        return self._with_inner(self.inner.subset(rows))

    def restrict(self, offset: Array, basis: Array) -> Moments:
        return self._with_inner(self.inner.restrict(offset, basis))


class RowMap(RowWrapper):
    """The moments S G, for a sparse matrix S.

    Attributes
    ----------
    clusters : ndarray or None
        The row of S that sums each inner row, if that is what S does.
    """

    clusters: Array | None = None

    def __init__(self, inner: Moments, matrix: sparse.sparray, weights: Array, size: float) -> None:
        super().__init__(inner)
        self.matrix, self.transposed = sparse.csr_array(matrix), sparse.csr_array(matrix.T)
        # S again, in the order that reads the inner rows in turn.
        self.by_columns = self.transposed.T
        self.weights, self.size = weights, size

    def at(self, theta: Array) -> Point:
        return self.around(self.inner.at(theta))

    def around(self, point: Point) -> "RowPoint":
        """Return the image of an inner point."""
        return RowPoint(self, point, Values(point.values.mapped(self.by_columns)))

    def regression(self, weights: Array) -> Regression | None:
        inner = self.transposed @ weights
        return self.inner.regression(inner / inner.sum())


class RowPoint(WrappedPoint):
    moments: RowMap

    def _weights(self, weights: Array) -> Array:
        return self.moments.transposed @ weights

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return Values(self.inner.directional(lam, cols)).mapped(self.moments.by_columns)

    def slope(self, direction: Array, weights: Array) -> Array:
        return self.inner.slope(direction, self._weights(weights))

    def jacobian_terms(self) -> JacobianTerms | None:
        terms, matrix = self.inner.jacobian_terms(), self.moments.matrix
        return terms and terms._replace(rows=matrix if terms.rows is None else matrix @ terms.rows)

    def left_out(self, clusters: Array | None = None) -> LeftOut:
        if (own := self.moments.clusters) is None:
            return super().left_out()
        inner, share = self.inner.left_out(own if clusters is None else clusters[own])
        if inner is self.inner:
            return super().left_out()
        return LeftOut(self.moments._with_inner(inner.moments).around(inner), share)


class Shifted(Wrapper):
    """The moments g − c, which hold exactly in a sample where c is their mean."""

    def __init__(self, inner: Moments, shift: Array) -> None:
        super().__init__(inner)
        self.shift = shift

    def at(self, theta: Array) -> Point:
        point = self.inner.at(theta)
        return WrappedPoint(self, point, Values(point.values.dense() - self.shift))

    def take(self, rows: Array, counts: Array) -> Moments:
        return Shifted(self.inner.take(rows, counts), self.shift)


class Combined(Wrapper):
    """Some of the moments, or linear combinations of them."""

    def __init__(self, inner: Moments, which: Array) -> None:
        super().__init__(inner)
        self.used = which if which.ndim == 1 else np.flatnonzero(which.any(axis=1))
        self.matrix = None if which.ndim == 1 else which[self.used]
        self.k_moments = which.shape[-1]

    def at(self, theta: Array) -> Point:
        point = self.inner.at(theta)
        values = point.values.columns(self.used)
        if self.matrix is not None:
            values = Values(values.base @ self.matrix, values.factor)
        return CombinedPoint(self, point, values)


class CombinedPoint(WrappedPoint):
    moments: Combined

    def _lam(self, lam: Array) -> Array:
        moments = self.moments
        full = np.zeros(moments.inner.k_moments)
        full[moments.used] = lam if moments.matrix is None else moments.matrix @ lam
        return full

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        used, matrix = self.moments.used, self.moments.matrix
        if matrix is None:
            return self.inner.jacobian(weights, used[rows], cols)
        return matrix[:, rows].T @ self.inner.jacobian(weights, used, cols)

    def jacobian_terms(self) -> JacobianTerms | None:
        if (terms := self.inner.jacobian_terms()) is None:
            return None
        left, matrix = terms.left[:, self.moments.used], self.moments.matrix
        return terms._replace(left=left if matrix is None else left @ matrix)


class Restricted(Wrapper):
    """The moments on an affine subspace of the parameters."""

    def __init__(self, inner: Moments, offset: Array, basis: Array) -> None:
        self.offset, self.used = offset, np.flatnonzero(basis.any(axis=1))
        self.basis = basis[self.used]
        super().__init__(inner)
        self.k_params = basis.shape[1]

    def _set_inner(self, inner: Moments) -> None:
        super()._set_inner(inner)
        self.units = 1 / np.abs(self.basis / inner.units[self.used, None]).max(axis=0, initial=0)

    def _full(self, theta: Array) -> Array:
        full = self.offset.copy()
        full[self.used] += self.basis @ theta
        return full

    def calibrated(self, theta: Array) -> Moments:
        return super().calibrated(self._full(theta))

    def at(self, theta: Array) -> Point:
        return RestrictedPoint(self, theta, self.inner.at(self._full(theta)))


class RestrictedPoint(OuterPoint):
    moments: Restricted

    def __init__(self, moments: Restricted, theta: Array, inner: Point) -> None:
        super().__init__(moments, theta, inner.values)
        self.inner = inner

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        return self.inner.jacobian(weights, rows, self.moments.used) @ self.moments.basis[:, cols]

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return self.inner.directional(lam, self.moments.used) @ self.moments.basis[:, cols]

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return self.inner.gradient(lam, weights, self.moments.used) @ self.moments.basis[:, cols]

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        basis = self.moments.basis[:, cols]
        return basis.T @ self.inner.curvature(lam, weights, self.moments.used) @ basis

    def jacobian_terms(self) -> JacobianTerms | None:
        terms, moments = self.inner.jacobian_terms(), self.moments
        return terms and terms._replace(right=terms.right[:, moments.used] @ moments.basis)

    def spread(self) -> Array:
        return self.inner.spread()
