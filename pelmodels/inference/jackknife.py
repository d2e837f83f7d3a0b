"""The jackknife covariance of any moment fit, with its degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.context import Context
from pelmodels.inference.freedom import Freedom, Shares
from pelmodels.inference.leave_out import Equations, StackedEquations, active_point
from pelmodels.inference.selected import Selected
from pelmodels.inference.units import partitions

# A smaller part of a direction than this is rounding.
_INVOLVED = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Jackknife:
    """F, with F F′ the covariance, and its degrees of freedom.

    The row of F is NaN for a parameter that a single unit determines.
    """

    root: Array
    freedom: Freedom


def equations(fit: Selected, whitening: Array | None = None) -> Equations:
    """Return the first-order conditions of an identified fit."""
    sensitivity = fit.efficient.sensitivity
    if sensitivity.shape[1] > sensitivity.shape[0]:
        return StackedEquations(fit)
    return Equations(active_point(fit).expected(), sensitivity, whitening)


def jackknife(fit: Selected, matrix: Array, whitening: Array | None = None) -> Jackknife:
    """Return the jackknife of the parameters `matrix @ θ`."""
    if fit.theta.size and fit.efficient.identified and fit.state.feasible:
        return jackknife_of(equations(fit, whitening), matrix)
    root = np.full((len(matrix), 1), np.nan)
    return Jackknife(root=root, freedom=Freedom(by_parameter=root.T, effective_units=np.ones(1)))


def jackknife_of(conditions: Equations, matrix: Array) -> Jackknife:
    """Return the jackknife of `matrix @ θ`, where θ solves some equations."""
    ways, basis = partitions(conditions.moments), matrix @ conditions.root
    shares = [Shares(basis, len(way.counts)) for way in ways[:2]]
    steps = [
        conditions.steps(way, share) for way, share in zip(ways, [*shares, None], strict=False)
    ]
    root = matrix @ clustered_root([part.covariance for part in steps], conditions.root)
    directions = np.vstack([part.undetermined for part in steps])
    directions = directions[np.linalg.norm(directions, axis=1) > _INVOLVED]
    moves = np.abs(directions @ basis.T) / np.maximum(np.linalg.norm(basis, axis=1), 1e-300)
    undetermined = (moves > _INVOLVED * moves.max(axis=1, keepdims=True)).any(axis=0)
    root[undetermined] = np.nan
    return Jackknife(root=root, freedom=Shares.freedom(shares, undetermined))


def selected_jackknife(context: Context) -> Jackknife:
    """Return the jackknife of the user's selected parameters."""
    reduction, fit = context.reduction, context.identified
    if reduction.basis is None or not fit.efficient.identified:
        return jackknife(fit, context.matrix, reduction.whitening)
    # The solver has eliminated what single units determine, and only the full moments show it.
    used = np.union1d(reduction.kept, reduction.exact)
    used = used if context.candidates is None else context.candidates[used]
    moments = context.moments.keep(context.support).combine(used)
    point = moments.at(context.theta[context.support]).expected()
    jacobian = point.jacobian(moments.weights) * moments.units
    sizes = np.maximum(np.linalg.norm(jacobian, axis=1), np.finfo(float).tiny)
    sensitivity = moments.units[:, None] * np.linalg.pinv(jacobian / sizes[:, None]) / sizes
    matrix = context.problem.params.direction(np.eye(moments.k_params), context.support)
    full = jackknife_of(Equations(point, sensitivity), matrix)
    if moments.k_moments == moments.k_params:
        return full
    reduced, lost = jackknife(fit, context.matrix), np.isnan(full.root[:, 0])
    df = np.where(lost, np.nan, reduced.freedom.by_parameter)
    root = np.where(lost[:, None], np.nan, reduced.root)
    return Jackknife(root=root, freedom=replace(reduced.freedom, by_parameter=df))


def clustered_root(covariances: list[Array], basis: Array) -> Array:
    """Return a root of the covariance of `basis @ φ`, from that of φ under each partition.

    Two ways of clustering give V₁ + V₂ − V₁₂, with no variance below that of either way alone. That
    matrix need not be definite, so its correlations are those of the nearest above (V₁ + V₂)/2.
    """
    if len(covariances) == 1:
        return basis @ _root(covariances[0])
    first, second, cells = covariances
    both = _root(first + second)
    whitening = np.linalg.pinv(both)
    overlap, axes = np.linalg.eigh(whitening @ cells @ whitening.T)
    root = basis @ both @ (axes * np.sqrt(1 - np.clip(overlap, 0, 0.5)))
    one, other, common = (((basis @ part) * basis).sum(axis=1) for part in covariances)
    variances = np.maximum(one + other - common, np.maximum(one, other))
    return root * np.sqrt(variances / np.maximum((root**2).sum(axis=1), 1e-300))[:, None]


def _root(covariance: Array) -> Array:
    """Return a root with no column for a direction in which the variance is only rounding."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    sizes = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
    variances, axes = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = variances >= 1e-14 * variances[-1]
    return sizes[:, None] * axes[:, kept] * np.sqrt(variances[kept])
