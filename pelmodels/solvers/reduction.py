"""Reduce a problem with few moments to full rank, and precondition it."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from pelmodels._types import Array
from pelmodels.moments.base import Moments, unit_columns
from pelmodels.moments.values import Values, generic_numbers
from pelmodels.solvers.linalg import cholesky, firm_cholesky, half_solve, independent_columns

# A column is redundant if less than this share of its length is new, as in R's lm.
RANK_TOL = 1e-7


def _none() -> Array:
    return np.zeros(0, dtype=int)


@dataclass
class Reduction:
    """Moments of full rank, as functions of the free parameters.

    Attributes
    ----------
    moments : Moments
    theta : ndarray
        The point of the reduction, in the free parameters.
    free : ndarray
        The positions of the free parameters. The others follow from rows fitted exactly.
    kept : ndarray
        The positions of the moments in use.
    redundant, exact : ndarray
        Those dropped as combinations of others, and those that have no variance.
    whitening : ndarray or None
        The moments are the kept ones times this.
    offset, basis : ndarray or None
        θ = offset + basis φ, if any parameter is not free.
    degenerate : bool
        Whether some moment vanishes at this θ alone.
    """

    moments: Moments
    theta: Array
    free: Array
    kept: Array
    redundant: Array = field(default_factory=_none)
    exact: Array = field(default_factory=_none)
    whitening: Array | None = None
    offset: Array | None = None
    basis: Array | None = None
    degenerate: bool = False

    def full_theta(self, theta: Array) -> Array:
        return theta if self.basis is None else self.offset + self.basis @ theta

    def full_lam(self, lam: Array) -> Array:
        full = np.zeros(len(self.kept) + len(self.redundant) + len(self.exact))
        full[self.kept] = lam if self.whitening is None else self.whitening @ lam
        return full


def unidentified(jacobian: Array) -> Array:
    """Return the parameters whose columns of a whitened Jacobian depend on earlier ones."""
    return np.setdiff1d(np.arange(jacobian.shape[1]), independent_columns(jacobian, RANK_TOL))


def whitened_jacobian(moments: Moments, theta: Array) -> Array:
    """Return Ω^(−1/2) Γ."""
    point = moments.at(theta)
    factor = firm_cholesky(point.values.gram(moments.weights))
    return half_solve(factor, point.expected().jacobian(moments.weights))


def nearby(moments: Moments, theta: Array) -> Values:
    """Return the moments at a point near θ with nothing special about it."""
    for distance in (0.3, 1e-2, 1e-4):
        move = distance * moments.units * generic_numbers(len(theta)) / np.sqrt(max(len(theta), 1))
        if (values := moments.at(theta + move).values).finite():
            return values
    return moments.at(theta).values


def _well_conditioned(moments: Moments, theta: Array) -> bool:
    values, weights = moments.at(theta).values, moments.weights
    second = values.gram(weights)
    sizes = np.sqrt(second.diagonal())
    if not (sizes > 1e-6 * nearby(moments, theta).rms(weights)).all():
        return False
    correlation = second / np.outer(sizes, sizes)
    factor = cholesky(correlation)
    if factor is None or lapack.dpocon(factor, np.abs(correlation).sum(0).max(), "L")[0] < 1e-6:
        return False
    inverse = half_solve(sizes[:, None] * factor, np.eye(len(sizes))).T
    return _lone_rows(values, weights, inverse).size == 0


def _lone_rows(values: Values, weights: Array, whitening: Array) -> Array:
    """Return the rows that alone carry some combination of the moments."""
    leverage = np.empty(len(weights))
    for start in range(0, len(weights), 4096):
        block = values.base[start : start + 4096] @ whitening
        leverage[start : start + 4096] = np.einsum("ij,ij->i", block, block)
    leverage *= weights if values.factor is None else weights * values.factor**2
    return np.flatnonzero(leverage > 1 - 1e-8)


def _inverse_root(triangle: Array) -> Array:
    """Return A such that the moments G A are orthonormal, given R′R = G′WG."""
    upper = np.asarray(np.linalg.qr(triangle, mode="r"))
    return half_solve(np.ascontiguousarray(upper.T), np.eye(len(upper))).T


def reduce(moments: Moments, theta: Array) -> Reduction:
    """Drop the moments that add nothing near θ, and whiten the rest if they need it.

    A dummy for one row gives a moment that only that row carries. No reweighting changes its
    sign, so it holds as an equation: it is solved for the parameter that nothing else determines.
    """
    everything, weights = np.arange(moments.k_moments), moments.weights
    result = Reduction(moments, theta, np.arange(moments.k_params), everything)
    if moments.k_moments == 0 or _well_conditioned(moments, theta):
        return result
    generic = nearby(moments, theta)
    triangle = generic.triangle(weights)
    # Instruments have the same rank under any residuals, and show it more sharply without them.
    plain = triangle if generic.factor is None else Values(generic.base).triangle(weights)
    kept = independent_columns(plain, RANK_TOL)
    kept = kept[independent_columns(triangle[:, kept], RANK_TOL / 1000)]
    result.redundant = np.setdiff1d(everything, kept)
    whitening = _inverse_root(triangle[:, kept])
    generic = generic.columns(kept)
    equations, passing = _equations(moments.combine(kept), theta, generic, whitening)
    if equations.size:
        # The last moment of each equation goes, as the last of two equal columns does.
        shares = np.linalg.qr(equations * generic.rms(weights)[:, None])[0].T[:, ::-1]
        gone = len(kept) - 1 - independent_columns(shares, 1e-4, np.ones(len(kept)))
        result.exact = np.sort(kept[gone])
        rest = np.delete(np.arange(len(kept)), gone)
        _impose(
            result, moments.combine(kept), equations, rest, _lone_rows(generic, weights, whitening)
        )
        kept = np.delete(kept, gone)
        # Moments that vanish only at this θ are back as soon as it moves, unless it cannot. And a
        # curved function that vanishes in every row has lost a term, as b·xᶜ does at b = 0.
        bound = moments.k_params - len(result.free)
        result.degenerate = (
            passing > bound
            if moments.traits.linear
            else passing > 0 and moments.traits.owners is None
        )
        if bound == 0:
            result.redundant, result.exact = np.union1d(result.redundant, result.exact), _none()

    reduced = moments if len(kept) == len(everything) else moments.combine(kept)
    if result.basis is not None and result.offset is not None:
        reduced = reduced.restrict(result.offset, result.basis)
    result.kept, result.moments = kept, reduced
    if kept.size:
        triangle = reduced.at(result.theta).values.triangle(weights)
        if len(independent_columns(triangle, RANK_TOL)) < len(kept):
            triangle = nearby(reduced, result.theta).triangle(weights)
        if len(independent_columns(triangle, RANK_TOL / 100)) == len(kept):
            result.whitening = _inverse_root(triangle)
            result.moments = reduced.combine(result.whitening)
    return result


def _equations(
    moments: Moments, theta: Array, generic: Values, whitening: Array
) -> tuple[Array, int]:
    """Return the combinations of moments with no variance, and how many have none only at θ."""
    if moments.k_moments == 0:
        return np.zeros((0, 0)), 0
    point, weights = moments.at(theta), moments.weights
    lone = (generic.base[_lone_rows(generic, weights, whitening)] @ whitening).T
    if lone.size:
        # A row fits exactly only if some parameter serves it alone.
        slopes = whitening.T @ point.jacobian(weights)
        basis = np.linalg.qr(slopes[:, independent_columns(slopes, RANK_TOL)])[0]
        lone = lone[
            :, np.linalg.norm(basis.T @ lone, axis=0) > (1 - 1e-9) * np.linalg.norm(lone, axis=0)
        ]
    sizes = generic.rms(weights)
    _, lengths, directions = np.linalg.svd(point.values.triangle(weights) / sizes)
    vanishing = directions[(lengths >= RANK_TOL).sum() :].T / sizes[:, None]
    elsewhere = np.linalg.norm(generic.triangle(weights) @ vanishing, axis=0) > 1e-4
    candidates = np.hstack([whitening @ lone, vanishing])
    found = independent_columns(candidates * sizes[:, None], 1e-4)
    return candidates[:, found], int(elsewhere[found[found >= lone.shape[1]] - lone.shape[1]].sum())


def _impose(
    result: Reduction, moments: Moments, equations: Array, rest: Array, lone: Array
) -> None:
    """Solve as many of the equations as the other moments and rows leave parameters open."""
    theta, weights = result.theta, moments.weights
    point, shared = moments.at(theta), weights.copy()
    shared[lone] = 0
    jacobian = point.jacobian(weights) * moments.units
    others = point.jacobian(shared, rest) * moments.units
    others /= nearby(moments, theta).rms(weights)[rest, None]
    lengths = np.linalg.norm(np.vstack([others, equations.T @ jacobian]), axis=0)
    free = independent_columns(others, RANK_TOL, lengths) if rest.size else _none()
    bound = np.setdiff1d(result.free, free)
    stacked = np.vstack([others, equations.T @ jacobian]) / np.where(lengths > 0, lengths, 1)
    needed = independent_columns(stacked.T, RANK_TOL)
    equations = equations[:, needed[needed >= len(rest)] - len(rest)]
    if bound.size == 0 or equations.shape[1] != len(bound):
        return
    theta = theta.copy()
    for _ in range(1 if moments.traits.linear else 8):
        point = moments.at(theta)
        rows = equations.T @ point.jacobian(weights)
        if not np.isfinite(rows).all():
            return
        inverse = np.linalg.pinv(rows[:, bound] * moments.units[bound]) * moments.units[bound, None]
        theta[bound] -= inverse @ (point.values.mean(weights) @ equations)
    basis = unit_columns(len(theta), free)
    basis[bound] = -inverse @ rows[:, free]
    result.free, result.theta = free, theta[free]
    result.basis, result.offset = basis, theta - basis @ theta[free]
