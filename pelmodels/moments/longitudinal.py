"""Quadratic inference functions: a block of moments for each basis matrix."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import JacobianTerms, Moments, Point, Traits
from pelmodels.moments.families import Family
from pelmodels.moments.regression import Regression, independent_rows, sparse_dot
from pelmodels.moments.values import Values, cross
from pelmodels.moments.wrappers import GenericMoments

# A basis that leaves less than this share of a column has left only rounding.
_CANCELLED = 1e-10


def _without_cancelled(design: Array, basis: Any) -> Array:
    """Zero the columns that a basis cancels, as the exchangeable one does a balanced time."""
    left = np.abs(basis @ design).max(axis=0)
    kept = left > _CANCELLED * abs(basis).max() * np.abs(design).max(axis=0)
    return design if kept.all() else design * kept


class LongitudinalMoments(GenericMoments):
    """For each subject and basis M, the moments X′ diag(a) M e of `Family.factors`.

    Parameters
    ----------
    response, design, offset
        With the visits of each subject together.
    subjects : ndarray
        The subject of each row, counted from zero.
    bases : list of sparse matrices
        Each block diagonal, with a block per subject.
    scale : ndarray or float
        The weight of each visit, whose root multiplies both a and e.

    Attributes
    ----------
    instruments : list of ndarray
        For each basis, the columns of X whose moments are in use.
    """

    def __init__(
        self,
        response: Array,
        design: Array,
        unit: float,
        offset: Array | float,
        family: Family | None,
        subjects: Array,
        bases: list[Any],
        scale: Array | float = 1.0,
    ) -> None:
        nobs, width = int(subjects[-1]) + 1, design.shape[1]
        traits = Traits(linear=family is None, cheap_curvature=True, owners=np.arange(width))
        super().__init__(nobs, len(bases) * width, np.full(width, unit), traits)
        self.response, self.design, self.offset = response, np.ascontiguousarray(design), offset
        if isinstance(scale, np.ndarray):
            roots = sparse.diags_array(np.sqrt(scale))
            bases = [sparse.csr_array(roots @ basis @ roots) for basis in bases]
        self.family, self.subjects, self.bases, self.scale = family, subjects, bases, scale
        self.transposed = [basis.T.tocsr() for basis in bases]
        self.instruments = [
            self.design if family else _without_cancelled(self.design, basis)
            for basis in self.transposed
        ]
        visits = np.arange(len(subjects))
        self.subject_sums = sparse.csr_array((np.ones(len(visits)), (subjects, visits)))

    def at(self, theta: Array) -> Point:
        return LongitudinalPoint(self, theta)

    @property
    def starts(self) -> Array:
        """The position of each basis's first moment, and the number of all."""
        return np.cumsum([0, *(columns.shape[1] for columns in self.instruments)])

    def _part(self) -> "LongitudinalMoments":
        twin = copy.copy(self)
        twin.traits = replace(self.traits, owners=None)
        return twin

    def combine(self, which: Array) -> Moments:
        if which.ndim > 1 or (np.diff(which) < 0).any():
            return super().combine(which)
        twin, starts = self._part(), self.starts
        parts = np.split(which, np.searchsorted(which, starts[1:-1]))
        blocks = zip(self.instruments, parts, starts, strict=False)
        twin.instruments = [columns.take(part - start, axis=1) for columns, part, start in blocks]
        twin.k_moments = len(which)
        return twin

    def restrict(self, offset: Array, basis: Array) -> Moments:
        twin, used = self._part(), np.flatnonzero(basis.any(axis=1))
        twin.design = self.design[:, used] @ basis[used]
        twin.offset = self.offset + sparse_dot(self.design, offset)
        twin.units = 1 / np.abs(basis / self.units[:, None]).max(axis=0, initial=0)
        twin.k_params = basis.shape[1]
        return twin

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        if self.traits.owners is None:
            return None
        return (self.k_params * np.arange(len(self.bases))[:, None] + np.sort(params)).ravel()

    def regression(self, weights: Array) -> Regression | None:
        if self.traits.owners is None:
            return None
        by_row = weights[self.subjects]
        scores = ((self.response - self.response.mean()) * self.scale)[:, None] * self.design
        count = independent_rows(scores, self.subject_sums @ scores) * (by_row > 0).mean()
        return Regression(
            self.design, self.response, self.offset, self.family, by_row / by_row.sum(), count
        ).reweighted(self.scale)


class LongitudinalPoint(Point):
    moments: LongitudinalMoments

    def __init__(self, moments: LongitudinalMoments, theta: Array) -> None:
        self._eta = sparse_dot(moments.design, theta) + moments.offset
        if moments.family is None:
            self._a, residual = np.ones(len(self._eta)), moments.response - self._eta
        else:
            self._a, residual = moments.family.factors(self._eta, moments.response)
        self._basis_residuals = [basis @ residual for basis in moments.bases]
        blocks = [
            moments.subject_sums @ ((self._a * residuals)[:, None] * columns)
            for residuals, columns in zip(self._basis_residuals, moments.instruments, strict=True)
        ]
        super().__init__(moments, theta, Values(np.hstack(blocks)))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        if self.moments.family is None:
            return np.zeros(len(self._eta)), np.full(len(self._eta), -1.0)
        return self.moments.family.slopes(self._eta, self.moments.response)

    def expected(self) -> Point:
        # As in GEE. The terms in the residuals are noise, which moments that are nearly dependent
        # magnify into standard errors several times too small.
        twin = copy.copy(self)
        twin._slopes = np.zeros(len(self._a)), -self._a
        return twin

    def _indices(self, lam: Array) -> list[Array]:
        blocks = np.split(lam, self.moments.starts[1:-1])
        return list(map(sparse_dot, self.moments.instruments, blocks))

    def _index_derivative(self, lam: Array) -> Array:
        """The derivative of a subject's λ′g in the index of each of its visits."""
        da, de = self._slopes
        parts = zip(self._indices(lam), self._basis_residuals, self.moments.transposed, strict=True)
        terms = [t * da * mixed + de * (basis @ (t * self._a)) for t, mixed, basis in parts]
        return sum(terms[1:], terms[0])

    def _changes(self, block: int, columns: Array) -> Array:
        """The derivative of a∘(M e) along some changes of the index."""
        da, de = self._slopes
        through_residual = self.moments.bases[block] @ (de[:, None] * columns)
        return (da * self._basis_residuals[block])[:, None] * columns + self._a[
            :, None
        ] * through_residual

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        moments = self.moments
        by_row, starts = weights[moments.subjects], moments.starts
        wanted, columns = np.arange(moments.k_moments)[rows], moments.design[:, cols]
        result = np.empty((len(wanted), columns.shape[1]))
        for block, instruments in enumerate(moments.instruments):
            own = (starts[block] <= wanted) & (wanted < starts[block + 1])
            left = instruments[:, wanted[own] - starts[block]]
            result[own] = cross(left, by_row, self._changes(block, columns))
        return result

    def jacobian_terms(self) -> JacobianTerms:
        moments, (da, de) = self.moments, self._slopes
        parts = zip(moments.transposed, self._basis_residuals, moments.instruments, strict=True)
        blocks = [
            de[:, None] * (basis @ (self._a[:, None] * columns))
            + (da * residuals)[:, None] * columns
            for basis, residuals, columns in parts
        ]
        return JacobianTerms(np.hstack(blocks), 1.0, moments.design, moments.subject_sums)

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return self.moments.subject_sums @ (
            self._index_derivative(lam)[:, None] * self.moments.design[:, cols]
        )

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return (weights[self.moments.subjects] * self._index_derivative(lam)) @ self.moments.design[
            :, cols
        ]

    def slope(self, direction: Array, weights: Array) -> Array:
        design, by_row = self.moments.design, weights[self.moments.subjects]
        change = sparse_dot(design, direction)[:, None]
        blocks = enumerate(self.moments.instruments)
        return np.concatenate([(by_row * self._changes(b, change)[:, 0]) @ z for b, z in blocks])

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        design, by_row = moments.design[:, cols], weights[moments.subjects]
        result = np.zeros((design.shape[1], design.shape[1]))
        if moments.family is None:
            return result
        (da, de), (dda, dde) = (
            self._slopes,
            moments.family.second_slopes(self._eta, moments.response),
        )
        for block, t in enumerate(self._indices(lam)):
            own = t * dda * self._basis_residuals[block] + dde * (
                moments.transposed[block] @ (t * self._a)
            )
            paired = cross(design, by_row * t * da, moments.bases[block] @ (de[:, None] * design))
            result += cross(design, by_row * own, design) + paired + paired.T
        return result
