"""The weighted-L1 quadratic program, by an active-set method on Cholesky factors."""

import numpy as np

from pelmodels._types import Array
from pelmodels.solvers.linalg import firm_cholesky, solve

Constraints = tuple[Array, Array]


def solve_quadratic(
    hessian: Array,
    linear: Array,
    weights: Array,
    start: Array,
    constraints: Constraints | None = None,
) -> tuple[Array, Array, bool]:
    """Minimise ½ x′Hx + c′x + Σ wₖ|xₖ|, optionally subject to A x = b.

    Parameters
    ----------
    hessian, linear, weights : ndarray
        H (positive semi-definite), c and w ≥ 0.
    start : ndarray
        A guess; its signs are the first active set.
    constraints : tuple of ndarray, optional
        A and b. The start need not satisfy them.

    Returns
    -------
    x : ndarray
        The minimiser, with exact zeros.
    multipliers : ndarray
        μ such that the gradient of the smooth part is Hx + c + A′μ.
    solved : bool
        Whether the optimality conditions hold.
    """
    x = start.astype(float)
    kinked = weights > 0
    signs = np.sign(x) * kinked
    active = (x != 0) | ~kinked
    multipliers = np.zeros(0 if constraints is None else len(constraints[1]))
    roots = np.sqrt(np.abs(hessian.diagonal()))
    greedy = True
    for _ in range(20 * len(x) + 50):
        free = active.nonzero()[0]
        factor = firm_cholesky(hessian.take(free, 0).take(free, 1))
        target = -solve(factor, linear[free] + weights[free] * signs[free])
        if constraints is not None:
            target, multipliers = _project(factor, target, constraints, free, roots)
        current = x[free]
        crossed = (target * signs[free] < 0).nonzero()[0]
        if crossed.size:
            ratios = current[crossed] / (current[crossed] - target[crossed])
            step = ratios.min()
            # A variable that enters alone moves the right way; several together may not.
            greedy = greedy and step > 0
            x[free] = current + step * (target - current)
            leaving = free[crossed[ratios <= step]]
            x[leaving], signs[leaving], active[leaving] = 0.0, 0.0, False
            continue
        x[free] = target
        if free.size == len(x):
            return x, multipliers, True
        gradient = hessian @ x + linear
        if constraints is not None:
            gradient += multipliers @ constraints[0]
        rounding = 1e-13 * (np.abs(linear) + roots * (roots @ np.abs(x)))
        excess = np.where(active, 0.0, np.abs(gradient) - weights * (1 + 1e-11) - rounding)
        entering = (excess > 0).nonzero()[0]
        if entering.size == 0:
            return x, multipliers, True
        order = np.argsort(-excess[entering] / np.maximum(roots[entering], 1e-150))
        entering = entering[order[: 4 if greedy else 1]]
        active[entering], signs[entering] = True, -np.sign(gradient[entering])
    return x, multipliers, False


def _project(
    factor: Array, target: Array, constraints: Constraints, free: Array, roots: Array
) -> tuple[Array, Array]:
    """Move the unconstrained minimiser onto the constraints, in the metric of the Hessian."""
    matrix, values = constraints
    rows = matrix[:, free]
    directions = solve(factor, rows.T)
    # The ridge gives a huge multiplier, which wakes a variable, when the free ones cannot comply.
    ridge = 1e-14 * ((matrix / np.maximum(roots, 1e-150)) ** 2).sum(axis=1)
    multipliers = solve(firm_cholesky(rows @ directions + np.diag(ridge)), rows @ target - values)
    return target - directions @ multipliers, multipliers
