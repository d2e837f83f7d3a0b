"""One Newton step from the estimate to the estimate without a unit, for every unit at once.

With the first-order conditions Σmᵢ = 0 and their derivative M = ΣMᵢ, the step is (M − Mᵢ)⁻¹mᵢ.
Each Mᵢ has low rank, so one inverse of M and a small system for each unit give all of them.
"""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pelmodels._types import Array, Index
from pelmodels.inference.freedom import Shares, times
from pelmodels.inference.selected import Selected
from pelmodels.inference.units import (
    Batch,
    Partition,
    jacobians,
    padded,
    unsmoothed,
    unsmoothed_weights,
    windows,
)
from pelmodels.moments.base import Point
from pelmodels.moments.values import generic_numbers, gram
from pelmodels.moments.wrappers import RowMap
from pelmodels.solvers.linalg import cholesky, firm_cholesky, triangle

# A unit whose leverage is this near to one determines some direction alone.
_SINGULAR = 1e-8
# Keeps a batched solver from stopping at a system that is singular to the last digit.
_RIDGE = 1e-14
# Below this leverage, three terms of the geometric series solve a unit's system to 1e-9.
_NEGLIGIBLE_LEVERAGE = 1e-3
# Second derivatives by differences cost p² passes, and matter only in small samples.
_CURVATURE_WORK = 2e6
# A pull below this share of the effects of some units is the solver's error, and not worth a pass.
_UNPULLED, _SAMPLED_UNITS = 1e-6, 64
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
        self.moments, self.point = point.moments, unsmoothed(point)
        self.weights = unsmoothed_weights(self.moments, self.moments.weights)
        self.root = _working_root(point, sensitivity, whitening)
        self.sensitivity = np.linalg.solve(self.root, sensitivity)

    def _effects(self, point: Point, partition: Partition) -> Array:
        """Return M⁻¹mᵢ for each unit."""
        values = point.values
        weights = self.weights if values.factor is None else self.weights * values.factor
        return partition.sums(weights, values.base @ self.sensitivity.T)

    @cached_property
    def _pull(self) -> Array:
        """M⁻¹Σmᵢ, which a penalty holds away from zero."""
        return self.sensitivity @ self.point.values.mean(self.weights)

    def _unit_effects(self, point: Point, partition: Partition) -> Array:
        """Return M⁻¹mᵢ for each unit, less its part of the pull."""
        effects, count = self._effects(point, partition), partition.counts.sum()
        typical = np.abs(effects[:: len(effects) // _SAMPLED_UNITS + 1]).max()
        if np.abs(self._pull).max() > _UNPULLED * count * typical:
            effects -= np.outer(partition.totals(self.weights), self._pull)
        return effects

    def first_order(self, partition: Partition) -> Array:
        """Return each unit's step without the allowance for its leverage."""
        return self._unit_effects(self.point, partition)[:, : len(self.root)]

    def _loadings(self, batch: Batch) -> tuple[Array, Array]:
        return times(batch.left, self.sensitivity.T), times(batch.right, self.root)

    def _factoring(self, point: Point, partition: Partition, free: Array) -> Factoring:
        return lambda batch, loadings: _balanced(*loadings) if batch.left.shape[1] > 1 else loadings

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
    """The conditions in θ and λ of a fit with spare moments: the gradient of Σρ(λ′gᵢ).

    The steps then take in the noise of the estimated Ω and Γ. The penalties' slopes stay fixed.
    ETEL has those of Σ{vᵢ + exp(−vᵢ)(1 + tᵢ)}, in two stages: vᵢ = λ′gᵢ + τ and tᵢ = κ′gᵢ.

    Attributes
    ----------
    multipliers, slopes : list of ndarray
        For each stage, λ or κ, and the derivative in each row's product with it.
    """

    def __init__(self, fit: Selected) -> None:
        dual, objective, nobs = fit.state.dual, fit.objective, fit.moments.nobs
        point = active_point(fit)
        point = point.expected() if point.moments.traits.kernel else point
        super().__init__(point, fit.efficient.sensitivity)
        self.multipliers, slopes, self.t = [dual.lam[dual.active]], [dual.first], None
        if objective.divergence.two_stage:
            kappa, t, by_row = fit.state._adjoint
            self.multipliers.append(kappa[dual.active])
            slopes, self.t = [by_row, dual.first], t[:nobs]
        if isinstance(objective.moments, RowMap) and fit.method.adjusted:
            slopes = [objective.moments.transposed @ part for part in slopes]
        self.second = dual.second[:nobs]
        self.slopes = [unsmoothed_weights(self.moments, part) for part in slopes]
        self._own_gradients = self._stacked(self.point)
        self.inverse = self._inverse(point, slopes)

    def _gradients(self, point: Point) -> list[Array]:
        return self._own_gradients if point is self.point else self._stacked(point)

    def _stacked(self, point: Point) -> list[Array]:
        """Return for each stage the gradient of every row's product, in (φ, λ) or (φ, λ, κ, τ)."""
        (nobs, k_moments), width, stages = point.values.shape, len(self.root), len(self.slopes)
        found = np.zeros((stages, nobs, width + stages * (k_moments + 1) - 1))
        for stage, multiplier in enumerate(self.multipliers):
            found[stage, :, :width] = point.directional(multiplier) @ self.root
            found[stage, :, width + stage * k_moments :][:, :k_moments] = point.values.dense()
        found[0, :, width + stages * k_moments :] = 1
        return list(found)

    def _squares(self, point: Point) -> list[tuple[int, Array]]:
        """Return signed rows whose outer products, times `second`, are the curvature of ρ in M."""
        first, *others = self._gradients(point)
        if self.t is None:
            return [(-1, first)]
        paired = (1 + self.t[:, None]) * first / 2 - others[0]
        return [(sign, (first + sign * paired) / math.sqrt(2)) for sign in (-1, 1)]

    def _inverse(self, point: Point, slopes: list[Array]) -> Array:
        width, root, roots = len(self.root), self.root, np.sqrt(self.second)
        whole = np.sum([sign * gram(rows, roots) for sign, rows in self._squares(point)], axis=0)
        own, mixed = whole[:width, :width], whole[width:, :width]
        jacobians = np.vstack([point.jacobian(part) @ root for part in slopes])
        mixed[: len(jacobians)] += jacobians
        work = math.prod(point.values.shape) * width**2
        if point.moments.traits.cheap_curvature or work < _CURVATURE_WORK:
            for multiplier, part in zip(self.multipliers, slopes, strict=True):
                own += root.T @ point.curvature(multiplier, part) @ root
        spread = np.linalg.inv(-whole[width:, width:])
        tangent = spread @ mixed
        hessian = mixed.T @ tangent
        # Where a penalty holds θ away from a minimum of Q, only the first part need be definite.
        hessian = hessian if cholesky(hessian + own) is None else hessian + own
        along = np.vstack([np.eye(width), tangent])
        inverse = along @ np.linalg.solve(hessian, along.T)
        inverse[width:, width:] -= spread
        return inverse

    def _effects(self, point: Point, partition: Partition) -> Array:
        sums = map(partition.sums, self.slopes, self._gradients(point))
        return reduce(np.add, sums) @ self.inverse

    @cached_property
    def _pull(self) -> Array:
        return sum(map(np.matmul, self.slopes, self._own_gradients)) @ self.inverse

    def _factoring(self, point: Point, partition: Partition, free: Array) -> Factoring:
        width, rows, summed = len(self.root), partition, partition.codes is not None
        # Rows that are summed have tilts of their own. With their mean, a cluster's own dummy would
        # be nearly determined without it, and its huge step would leak into the other parameters.
        tilted = [jacobians(point, part, partition) for part in self.slopes if summed]
        tilts = [part / self.weights for part in self.slopes if not summed]
        if (smoothed := windows(self.moments)) is not None and partition.codes is not None:
            # A window belongs to the block of its middle row.
            margin = (len(partition.codes) - smoothed.nobs) // 2
            rows = Partition(partition.codes[margin:][: smoothed.nobs], self.second)
            point = smoothed.around(point)
        squares, members = self._squares(point), rows.matrix(self.second)
        members.resize(len(free), len(self.second))

        def factors(batch: Batch, loadings: tuple[Array, Array]) -> tuple[Array, Array]:
            units, terms = batch.units, batch.left.shape[1]
            lefts = [next(batches).left for batches in tilted]
            lefts += [tilt[units, None, None] * batch.left for tilt in tilts]
            left, right = _balanced(np.concatenate(lefts, axis=2), loadings[1])
            duals = slice(width, width + left.shape[2])
            paired = np.zeros((len(left), 2 * terms, len(self.inverse)))
            paired[:, :terms, :width], paired[:, terms:, duals] = right, left
            firsts = [times(left, self.inverse[duals]), times(right, self.inverse[:width])]
            seconds = [paired]
            for sign, part in squares:
                roots = _roots(members, units, part, free[units])
                firsts.append(times(roots, sign * self.inverse))
                seconds.append(roots)
            return np.concatenate(firsts, axis=1), np.concatenate(seconds, axis=1)

        return factors


def active_point(fit: Selected) -> Point:
    """Return the point of the moments that no penalty removed."""
    active = np.arange(fit.moments.k_moments)[fit.state.dual.active]
    whole = len(active) == fit.moments.k_moments
    return fit.point if whole else fit.moments.combine(active).at(fit.theta)


def _balanced(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the same products with right factors of length one, so that no unit of θ is left."""
    lengths = np.sqrt(np.einsum("utk,utk->ut", right, right))[..., None]
    return left * lengths, right / np.where(lengths > 0, lengths, 1)


def _roots(members: sparse.csr_array, units: Index, rows: Array, scales: Array) -> Array:
    """Return for each unit an R, such that R′R sums the weighted outer products of its rows."""
    places, weights = padded(members, units)
    roots = np.sqrt(weights * scales[:, None])[..., None] * rows[places]
    return triangle(roots) if roots.shape[1] > roots.shape[2] else roots


def _working_root(point: Point, sensitivity: Array, whitening: Array | None) -> Array:
    """Return a root of ±Γ⁻¹ if that is symmetric, or else one of the covariance.

    In a regression, Γ⁻¹ is the covariance under a constant variance, and is free of the residuals.
    """
    if sensitivity.shape[0] == sensitivity.shape[1]:
        inverse = sensitivity if whitening is None else sensitivity @ whitening.T
        sizes = np.sqrt(np.abs(inverse.diagonal()))
        symmetric = (np.abs(inverse - inverse.T) <= _SYMMETRIC * np.outer(sizes, sizes)).all()
        if symmetric and (root := cholesky(np.sign(inverse[0, 0]) * inverse)) is not None:
            return root
    second = point.values.gram(point.moments.weights)
    return firm_cholesky(sensitivity @ second @ sensitivity.T)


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
