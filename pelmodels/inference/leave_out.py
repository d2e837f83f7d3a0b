"""One Newton step from the estimate to the estimate without a unit, for every unit at once.

With the first-order conditions Σmᵢ = 0 and their derivative M = ΣMᵢ, the step is (M − Mᵢ)⁻¹mᵢ.
Each Mᵢ has low rank, so one inverse of M and a small system for each unit give all of them.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.inference.freedom import Shares, times
from pelmodels.inference.selected import Selected
from pelmodels.inference.units import Batch, Partition, jacobians, padded, windows
from pelmodels.moments.base import Point
from pelmodels.moments.values import Values, generic_numbers
from pelmodels.moments.wrappers import RowMap, RowPoint
from pelmodels.solvers.linalg import cholesky, firm_cholesky, triangle

# A unit whose leverage is this near to one determines some direction alone.
_SINGULAR = 1e-8
# Keeps a batched solver from stopping at a system that is singular to the last digit.
_RIDGE = 1e-14
# Below this leverage, three terms of the geometric series solve a unit's system to 1e-9.
_NEGLIGIBLE_LEVERAGE = 1e-3
# Second derivatives by differences cost p² passes, and matter only in small samples.
_CURVATURE_WORK = 2e6
# Γ⁻¹ counts as symmetric within the error of differences and of collinear columns.
_SYMMETRIC = 1e-6

# From a batch and its loadings to A and B for each unit, with M⁻¹Mᵢ = A′B.
Factoring = Callable[[Batch, tuple[Array, Array]], tuple[Array, Array]]


class Steps(NamedTuple):
    """The sum of the steps' outer products, and the directions that a single unit determines."""

    covariance: Array
    undetermined: Array


class Equations:
    """The conditions S Σwᵢgᵢ = 0, for a fixed S with S Γ = I: those of a just-identified fit.

    Steps are in the coordinates φ, where θ = root φ, in which the units' shares sum to I.

    Parameters
    ----------
    point : Point
    sensitivity : ndarray
        S.
    whitening : ndarray, optional
        The matrix by which the model's own moments were multiplied.
    """

    def __init__(self, point: Point, sensitivity: Array, whitening: Array | None = None) -> None:
        self.moments, self.point, self.windows = point.moments, point, windows(point.moments)
        self.root, self.symmetric = _working_root(point, sensitivity, whitening)
        self.sensitivity = np.linalg.solve(self.root, sensitivity)
        if self.windows is not None and isinstance(point, RowPoint):
            self.point = point.inner
        self.weights = self.tilted = self._unsmoothed(point.moments.weights)

    def _unsmoothed(self, weights: Array) -> Array:
        """Return the weights that the rows of `self.point` have in a sum over the fit's rows."""
        return weights if self.windows is None else self.windows.transposed @ weights

    def _effects(self, point: Point) -> Array:
        """Return M⁻¹mᵢ for each row, before its weight."""
        return _mapped(point.values, self.sensitivity.T)

    @cached_property
    def _own_effects(self) -> Array:
        return self._effects(self.point)

    def _unit_effects(self, point: Point, partition: Partition) -> Array:
        """Return M⁻¹mᵢ for each unit, less its part of what a penalty holds against Σmᵢ."""
        rows = self._own_effects if point is self.point else self._effects(point)
        effects, pull = partition.sums(self.tilted, rows), self.tilted @ self._own_effects
        # Without a penalty it is the solver's error, and not worth a pass.
        if np.abs(pull).max() > 1e-6 * np.abs(rows[:: len(rows) // 64 + 1]).max():
            effects -= np.outer(partition.totals(self.weights), pull)
        return effects

    def first_order(self, partition: Partition) -> Array:
        """Return each unit's step without the allowance for its leverage."""
        return self._unit_effects(self.point, partition)[:, : len(self.root)]

    def _loadings(self, batch: Batch) -> tuple[Array, Array]:
        return times(batch.left, self.sensitivity.T), times(batch.right, self.root)

    def _factoring(self, point: Point, partition: Partition, free: Array) -> Factoring:
        return lambda batch, loadings: loadings

    def steps(self, partition: Partition, shares: Shares | None) -> Steps:
        """Leave out each unit, and add its share in the parameters to `shares`."""
        point, free = self.point.left_out(partition.codes)
        counts, width = partition.counts, len(self.root)
        free = np.broadcast_to(free, counts.shape)
        weights = counts * np.minimum(free, 1 - 1 / counts.sum())
        effects = self._unit_effects(point, partition)
        factors = self._factoring(point, partition, free)
        covariance, undetermined = np.zeros((width, width)), [np.zeros((0, width))]
        for batch in jacobians(point, self.weights, partition):
            loadings, units = self._loadings(batch), batch.units
            steps, lost = _updated(effects[units], *factors(batch, loadings))
            steps = steps[:, :width] * (np.sqrt(weights[units]) / (1 - batch.multiple))[:, None]
            covariance += steps.T @ steps
            undetermined += [directions[:, :width] for directions in lost]
            if shares is not None and point is self.point:
                shares.add(*loadings, batch.multiple, counts[units], free[units])
        if shares is not None and point is not self.point:
            for batch in jacobians(self.point, self.weights, partition):
                units = batch.units
                shares.add(*self._loadings(batch), batch.multiple, counts[units], free[units])
        return Steps(covariance, np.vstack(undetermined))


class StackedEquations(Equations):
    """The conditions Σρ′(vᵢ)(Uᵢ, gᵢ) = 0 in θ and λ, for a fit with spare moments.

    The steps then take in the noise of the estimated Ω and Γ. The penalties' slopes stay fixed.
    """

    def __init__(self, fit: Selected) -> None:
        dual, objective, nobs = fit.state.dual, fit.objective, fit.moments.nobs
        point = active_point(fit)
        super().__init__(point, fit.efficient.sensitivity)
        first = dual.first
        if isinstance(objective.moments, RowMap) and fit.method.adjusted:
            first = objective.moments.transposed @ first
        self.lam, self.second = dual.lam[dual.active], dual.second[:nobs]
        self.tilted = self._unsmoothed(first)
        mixed, own = point.second_order(self.lam, first, self.second, ALL, ALL)
        work = math.prod(point.values.shape) * len(self.root) ** 2
        if point.moments.traits.cheap_curvature or work < _CURVATURE_WORK:
            own = own + point.curvature(self.lam, first, ALL)
        mixed, own = mixed @ self.root, self.root.T @ own @ self.root
        spread = np.linalg.inv(point.values.gram(self.second))
        tangent = spread @ mixed
        # Where a penalty holds θ away from a minimum of Q, only this part need be definite.
        hessian = mixed.T @ tangent
        hessian = hessian if cholesky(hessian + own) is None else hessian + own
        along = np.vstack([np.eye(len(own)), tangent])
        self.inverse = along @ np.linalg.solve(hessian, along.T)
        self.inverse[len(own) :, len(own) :] -= spread

    def _effects(self, point: Point) -> Array:
        width = len(self.root)
        effects = _mapped(point.values, self.inverse[width:])
        effects += point.directional(self.lam) @ (self.root @ self.inverse[:width])
        return effects

    def _factoring(self, point: Point, partition: Partition, free: Array) -> Factoring:
        width, rows = len(self.root), partition
        if self.windows is not None and partition.codes is not None:
            # A window belongs to the block of its middle row.
            margin = (len(partition.codes) - self.windows.nobs) // 2
            rows = Partition(partition.codes[margin:][: self.windows.nobs], self.second)
            point = self.windows.around(point)
        conditions = np.empty((len(self.second), len(self.inverse)))
        conditions[:, :width] = point.directional(self.lam) @ self.root
        conditions[:, width:] = point.values.dense()
        members = rows.matrix(self.second)
        members.resize(len(free), len(conditions))
        tilts = partition.totals(self.tilted) / partition.totals(self.weights)

        def factors(batch: Batch, loadings: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = tilts[batch.units, None, None] * batch.left, loadings[1]
            squares = _roots(members, batch.units, conditions, free[batch.units])
            terms = left.shape[1]
            seconds = np.zeros((len(left), 2 * terms + squares.shape[1], len(self.inverse)))
            seconds[:, :terms, :width], seconds[:, terms : 2 * terms, width:] = right, left
            seconds[:, 2 * terms :] = -squares
            firsts = [times(left, self.inverse[width:]), times(right, self.inverse[:width])]
            return np.concatenate([*firsts, times(squares, self.inverse)], axis=1), seconds

        return factors


def active_point(fit: Selected) -> Point:
    """Return the point of the moments that no penalty removed."""
    active = np.arange(fit.moments.k_moments)[fit.state.dual.active]
    whole = len(active) == fit.moments.k_moments
    return fit.point if whole else fit.moments.combine(active).at(fit.theta)


def _mapped(values: Values, matrix: Array) -> Array:
    product = values.base @ matrix
    if values.factor is not None:
        product *= values.factor[:, None]
    return product


def _roots(members: sparse.csr_array, units: Index, rows: Array, scales: Array) -> Array:
    """Return for each unit an R, such that R′R sums the weighted outer products of its rows."""
    places, weights = padded(members, units)
    roots = np.sqrt(weights * scales[:, None])[..., None] * rows[places]
    return triangle(roots) if roots.shape[1] > roots.shape[2] else roots


def _working_root(point: Point, sensitivity: Array, whitening: Array | None) -> tuple[Array, bool]:
    """Return a root of ±Γ⁻¹ and True if that is symmetric, or else one of the covariance.

    In a regression, Γ⁻¹ is the covariance under a constant variance, and is free of the residuals.
    """
    if sensitivity.shape[0] == sensitivity.shape[1]:
        inverse = sensitivity if whitening is None else sensitivity @ whitening.T
        sizes = np.sqrt(np.abs(inverse.diagonal()))
        symmetric = (np.abs(inverse - inverse.T) <= _SYMMETRIC * np.outer(sizes, sizes)).all()
        if symmetric and (root := cholesky(np.sign(inverse[0, 0]) * inverse)) is not None:
            return root, True
    second = point.values.gram(point.moments.weights)
    return firm_cholesky(sensitivity @ second @ sensitivity.T), False


def _updated(effects: Array, firsts: Array, seconds: Array) -> tuple[Array, list[Array]]:
    """Return (I − A′B)⁺e for each unit, and the null vectors of any that is singular."""
    count, terms, _ = firsts.shape
    if terms == 0:
        return effects, []
    right = np.einsum("utk,uk->ut", seconds, effects)[..., None]
    if terms == 1:
        leverage = np.einsum("utk,utk->u", seconds, firsts)[:, None, None]
        singular = np.abs(1 - leverage[:, 0, 0]) < _SINGULAR
        solved = right / (1 + _RIDGE - leverage)
    else:
        leverage = seconds @ firsts.transpose(0, 2, 1)
        solved, singular = right + leverage @ (right + leverage @ right), np.zeros(count, bool)
        large = np.einsum("ust,uts->u", leverage, leverage) ** 2 > _NEGLIGIBLE_LEVERAGE**4
        if large.any():
            # A generic right-hand side shows a singular system, where the real one is consistent.
            probe = np.broadcast_to(generic_numbers(terms)[:, None], right[large].shape)
            system = (1 + _RIDGE) * np.eye(terms) - leverage[large]
            both = np.linalg.solve(system, np.concatenate([right[large], probe], axis=2))
            solved[large] = both[..., :1]
            singular[large] = np.abs(both[..., 1]).max(axis=1) * math.sqrt(_SINGULAR) > 1
    lost = []
    for unit in np.flatnonzero(singular):
        outputs, sizes, inputs = np.linalg.svd(np.eye(terms) - leverage[unit])
        kept = sizes > _SINGULAR
        solved[unit] = inputs[kept].T @ (outputs[:, kept].T @ right[unit] / sizes[kept, None])
        directions = inputs[~kept] @ firsts[unit]
        lost.append(directions / np.linalg.norm(directions, axis=1, keepdims=True))
    return effects + np.einsum("utk,ut->uk", firsts, solved[..., 0]), lost
