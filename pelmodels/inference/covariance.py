"""Covariances of the estimates, each as a root F with Σ = F F′, and the influence of rows."""

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.inference.jackknife import clustered_root, equations
from pelmodels.inference.leave_out import Equations, active_point
from pelmodels.inference.selected import Efficient, Selected
from pelmodels.inference.units import partitions
from pelmodels.moments.values import Values
from pelmodels.solvers.linalg import cholesky, solve

COV_TYPES = ("efficient", "implied", "misspecified", "jackknife")


def covariance_root(fit: Selected, cov_type: str) -> Array:
    """Return the root, with NaN if the moments in use do not identify the parameters."""
    state, size = fit.state, fit.moments.size
    root = fit.efficient.root
    if fit.moments.traits.clusterings and root.size and fit.efficient.identified:
        return _clustered_sandwich_root(fit, cov_type)
    if cov_type == "efficient" or root.size == 0 or not fit.efficient.identified:
        return root / np.sqrt(size)
    if not state.feasible:
        return np.full_like(root, np.nan)
    if cov_type == "implied":
        return Efficient(state.point, state.probabilities, state.dual.active).root / np.sqrt(size)
    return _sandwich_root(fit) / np.sqrt(size)


def _clustered_sandwich_root(fit: Selected, cov_type: str) -> Array:
    """Sum the rows' first-order effects within the clusters that the objective does not know."""
    if cov_type == "efficient":
        conditions = Equations(active_point(fit).expected(), fit.efficient.sensitivity)
    else:
        conditions = equations(fit)
    effects = [conditions.first_order(way) for way in partitions(fit.moments)]
    return clustered_root([part.T @ part for part in effects], conditions.root)


def _sandwich_root(fit: Selected) -> Array:
    """The θ block of the sandwich of the first-order conditions in (θ, λ), with λ eliminated."""
    state, weights = fit.state, fit.objective.moments.weights
    local = state.expand(np.arange(len(fit.theta)), exact=True)
    factor = cholesky(local.hessian)
    if factor is None:
        return np.full_like(local.hessian, np.nan)
    if fit.objective.divergence.two_stage:
        scores = _two_stage_scores(fit)
    else:
        slopes = state.row_slopes(ALL, local.tangent)
        if fit.objective.divergence.centred:
            slopes -= state.dual.first @ slopes
        scores = (state.dual.first / weights)[:, None] * slopes
    return solve(factor, Values(scores - weights @ scores).triangle(weights).T)


def _two_stage_scores(fit: Selected) -> Array:
    """Differentiate each row's share of the ETEL value, which involves third derivatives of Q."""
    state, root = fit.state, 1e-4 * fit.efficient.root
    changes = []
    for step in root.T:
        ahead, behind = (
            fit.objective.evaluate(fit.theta + s * step, state.dual.lam) for s in (1, -1)
        )
        changes.append((ahead.row_values() - behind.row_values()) / 2)
    return np.array(changes).T @ np.linalg.inv(root)


def influence(fit: Selected) -> Array:
    """Return the first-order change in the estimates from each row's presence."""
    values, weights = fit.point.values.columns(fit.state.dual.active), fit.moments.weights
    return -weights[:, None] * (values.dense() @ fit.efficient.sensitivity.T)
