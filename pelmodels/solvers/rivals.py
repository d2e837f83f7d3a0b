"""A search for the other local minima of a profile, which weak moments often leave."""

import numpy as np

from pelmodels._types import Array
from pelmodels.solvers.linalg import firm_cholesky, solve
from pelmodels.solvers.outer import Control, Solution, minimize
from pelmodels.solvers.settings import trustworthy

# In standard errors by the curvature at the estimate, which understates how flat a profile is:
# where searches start, and the range of distances at which another minimum may lie. Nearer ones
# are the same, and further ones are the plateau at infinity.
_STARTS, _NEAREST, _FURTHEST = (4.0, -4.0, 12.0, -12.0), 0.1, 1000.0
# A start whose statistic has risen by this share of the quadratic's is on the same slope.
_QUADRATIC = 0.6
# The search is along the least precise few of the parameters, since each costs several fits.
_MOST_AXES = 4
# In the parameters' units: beyond any estimate of use, and not yet too flat for a descent.
_FAR_SIDE = 30.0


def past_infinity(solution: Solution, start: Array, control: Control) -> Solution:
    """Go on from the far side, if a descent of linear moments has run off.

    Their profile meets itself at infinity, so a slope that falls toward it falls on beyond.
    """
    objective, away = solution.objective, solution.state.theta - start
    away *= _FAR_SIDE / np.abs(away / objective.moments.units).max()
    other = minimize(objective, start - away, control)
    near = np.abs(other.state.theta - start).max() < np.abs(away).max()
    return other if near and trustworthy(other) else solution


def local_minima(solution: Solution, axes: Array, control: Control) -> list[Solution]:
    """Return a converged solution and the minima found along some parameters, lowest first.

    `axes` marks those parameters.
    """
    objective, state, found = solution.objective, solution.state, [solution]
    cols = np.flatnonzero(state.theta)
    if not axes[cols].any():
        return found
    information = objective.moments.size * state.expand(cols).outer
    covariance = solve(firm_cholesky(information), np.eye(len(cols)))
    order = np.argsort(-covariance.diagonal() / objective.moments.units[cols] ** 2)
    for k in order[axes[cols][order]][:_MOST_AXES]:
        for distance in _STARTS:
            theta = state.theta.copy()
            theta[cols] += distance * covariance[k] / np.sqrt(covariance[k, k])
            start = objective.evaluate(theta)
            if start.feasible and start.statistic - state.statistic > _QUADRATIC * distance**2:
                continue
            other = minimize(objective, start, control)
            gaps = [(other.state.theta - known.state.theta)[cols] for known in found]
            apart = all(_NEAREST**2 < gap @ information @ gap < _FURTHEST**2 for gap in gaps)
            found += [other] * (apart and trustworthy(other))
    return sorted(found, key=lambda known: known.total)
