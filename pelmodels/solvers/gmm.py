"""Iterated GMM by Levenberg–Marquardt: the start of every fit with few moments."""

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.values import Values
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve

# Ridges on Ω, relative to its diagonal: one that only survives redundant moments, and one that
# ignores the correlations.
START_RIDGE, DIAGONAL_RIDGE = 1e-10, 1e3
# The share of the mean squared residual added to each: a small residual would otherwise earn its
# row more weight, and so shrink further at the next step.
_RESIDUAL_FLOOR = 0.05
# New weights no longer matter once a step moves ḡ by less than this, in squared units of Ω.
_SETTLED = 0.01


def whitener(moments: Moments, theta: Array, ridge: float) -> Array:
    """Return the Cholesky factor of about Ω(θ), with a ridge relative to its diagonal."""
    values = moments.at(theta).values
    if values.factor is not None:
        squares = values.factor**2
        values = Values(
            values.base, np.sqrt(squares + _RESIDUAL_FLOOR * (moments.weights @ squares))
        )
    second = values.gram(moments.weights)
    second[np.diag_indices_from(second)] *= 1 + ridge
    return firm_cholesky(second)


def weighted_gmm(moments: Moments, theta: Array, factor: Array, maxiter: int = 100) -> Array:
    """Minimise |L⁻¹ḡ(θ)|² for a fixed factor L."""
    point, weights = moments.at(theta), moments.weights
    residual, damping = half_solve(factor, point.values.mean(weights)), 0.0
    for _ in range(1 if moments.traits.linear else maxiter):
        slopes = half_solve(factor, point.expected().jacobian(weights))
        normal, gradient = slopes.T @ slopes, slopes.T @ residual
        if not np.isfinite(normal).all():
            break
        for _ in range(40):
            step = -solve(firm_cholesky(normal + damping * np.diag(normal.diagonal())), gradient)
            trial = moments.at(point.theta + step)
            after = half_solve(factor, trial.values.mean(weights))
            if trial.values.finite() and after @ after <= residual @ residual:
                break
            damping = max(4 * damping, 1e-12)
        else:
            break
        gain, point, residual = residual @ residual - after @ after, trial, after
        if gain <= 1e-6 * (residual @ residual) + 1e-24:
            break
        damping = damping / 8 if damping > 1e-12 else 0.0
    return point.theta


def iterated_gmm(moments: Moments, theta: Array, ridge: float = 0.0) -> Array:
    """Update the weights until θ moves by little against its standard error.

    Two steps do from a fair start. A poor one gives poor weights, and needs more.
    """
    if moments.k_params == 0:
        return theta
    for _ in range(8):
        factor = whitener(moments, theta, ridge)
        before, theta = theta, weighted_gmm(moments, theta, factor)
        means = [moments.at(x).values.mean(moments.weights) for x in (before, theta)]
        change = half_solve(factor, means[1] - means[0])
        if not change @ change > _SETTLED:
            break
    return theta
