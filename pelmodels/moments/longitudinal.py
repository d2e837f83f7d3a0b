"""Quadratic inference functions: a block of moments for each basis matrix."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import JacobianTerms, Point, Traits
from pelmodels.moments.families import Family
from pelmodels.moments.regression import Regression, independent_rows, sparse_dot
from pelmodels.moments.values import Values, cross
from pelmodels.moments.wrappers import GenericMoments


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
        visits = np.arange(len(subjects))
        self.subject_sums = sparse.csr_array((np.ones(len(visits)), (subjects, visits)))

    def at(self, theta: Array) -> Point:
        return LongitudinalPoint(self, theta)

    def own_moments(self, params: Array, few: bool = False) -> Array:
        return (self.k_params * np.arange(len(self.bases))[:, None] + np.sort(params)).ravel()

    def regression(self, weights: Array) -> Regression:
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
            moments.subject_sums @ ((self._a * m)[:, None] * moments.design)
            for m in self._basis_residuals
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
        design = self.moments.design
        return [sparse_dot(design, block) for block in lam.reshape(len(self._basis_residuals), -1)]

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
        design, by_row = moments.design, weights[moments.subjects]
        blocks, regressors = np.divmod(np.arange(moments.k_moments)[rows], moments.k_params)
        columns = design[:, cols]
        result = np.empty((len(blocks), columns.shape[1]))
        for block in range(len(moments.bases)):
            own = blocks == block
            result[own] = cross(design[:, regressors[own]], by_row, self._changes(block, columns))
        return result

    def jacobian_terms(self) -> JacobianTerms:
        moments, (da, de) = self.moments, self._slopes
        design, scaled = moments.design, self._a[:, None] * moments.design
        blocks = [
            de[:, None] * (basis @ scaled) + (da * residuals)[:, None] * design
            for basis, residuals in zip(moments.transposed, self._basis_residuals, strict=True)
        ]
        return JacobianTerms(np.hstack(blocks), 1.0, design, moments.subject_sums)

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
        blocks = range(len(self._basis_residuals))
        return np.concatenate([(by_row * self._changes(b, change)[:, 0]) @ design for b in blocks])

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
