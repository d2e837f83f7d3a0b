"""A search for the other local minima of a profile, which weak moments often leave."""

from collections.abc import Iterator

import numpy as np

from pelmodels._types import Array
from pelmodels.solvers.linalg import firm_cholesky, solve
from pelmodels.solvers.outer import Control, Solution, minimize
from pelmodels.solvers.settings import trustworthy

# In standard errors by the curvature at the estimate, which understates how flat a profile is.
_DISTANCES = (4.0, 12.0)
# A start whose statistic has risen by this share of the quadratic's is on the same slope.
_QUADRATIC = 0.6
# Minima that are closer than this many standard errors are one.
_APART = 0.1
# The search is along the least precise few of the parameters, since each costs several fits.
_MOST_AXES = 4


def _starts(solution: Solution, params: Array, covariance: Array) -> Iterator[tuple[Array, float]]:
    """Yield points along each parameter's profile, and the rise of a quadratic there."""
    variances = covariance.diagonal()
    relative = variances[params] / solution.objective.moments.units[params] ** 2
    for k in params[np.argsort(-relative)][:_MOST_AXES]:
        axis = covariance[k] / np.sqrt(variances[k])
        for distance in _DISTANCES:
            for sign in (1, -1):
                yield solution.state.theta + sign * distance * axis, distance**2


def local_minima(solution: Solution, params: Array, control: Control) -> list[Solution]:
    """Return a converged solution and the minima found along some parameters, lowest first."""
    objective, state = solution.objective, solution.state
    size, everything = objective.moments.size, np.arange(len(state.theta))
    information = size * state.expand(everything).outer
    covariance = solve(firm_cholesky(information), np.eye(len(everything)))
    found = [solution]
    for theta, quadratic in _starts(solution, params, covariance):
        start = objective.evaluate(theta)
        if start.feasible and start.statistic - state.statistic > _QUADRATIC * quadratic:
            continue
        other = minimize(objective, start, control)
        gaps = [other.state.theta - known.state.theta for known in found]
        if trustworthy(other) and all(gap @ information @ gap > _APART**2 for gap in gaps):
            found.append(other)
    return sorted(found, key=lambda known: known.total)
