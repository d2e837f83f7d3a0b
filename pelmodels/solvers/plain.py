"""The unpenalized fit."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.exceptions import IdentificationError
from pelmodels.moments.base import Moments
from pelmodels.moments.regression import Regression
from pelmodels.solvers.gmm import DIAGONAL_RIDGE, START_RIDGE, iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Solution, minimize
from pelmodels.solvers.quasi_likelihood import refit
from pelmodels.solvers.reduction import (
    RANK_TOL,
    Reduction,
    reduce,
    unidentified,
    whitened_jacobian,
)
from pelmodels.solvers.separation import breakdown
from pelmodels.solvers.settings import Estimate, Method

# A fit that took more steps than Newton's method needs near a minimum, and ended this far from its
# start in squared units of Ω, has run off.
_QUICK_STEPS, _FAR_AWAY = 6, 1e8


class Unidentified(IdentificationError):
    """Carries the positions of parameters up to the layer that knows their names."""

    def __init__(self, positions: Array, reason: str) -> None:
        super().__init__(positions, reason)
        self.positions, self.reason = positions, reason


def unreduced(moments: Moments, theta: Array) -> Reduction:
    return Reduction(moments, theta, np.arange(moments.k_params), np.arange(moments.k_moments))


def check_design(regression: Regression, theta: Array, cols: Array) -> None:
    """Refuse regressors that are combinations of one another."""
    design, residual = regression.working(theta)
    triangle = design.columns(cols).triangle(np.ones(len(residual)))
    dependent = np.delete(cols, independent_columns(triangle, RANK_TOL))
    if dependent.size:
        raise Unidentified(dependent, "collinear")


def fit_plain(moments: Moments, start: Array, method: Method, given: bool = False) -> Estimate:
    """Fit from iterated GMM, and also from the start itself if the user gave it."""
    moments, everything = moments.calibrated(start), np.arange(moments.k_params)
    own = start if given else None
    if (
        not moments.traits.linear
        and (regression := moments.regression(moments.weights)) is not None
    ):
        regression = regression.near(start)
        check_design(regression, start, everything)
        theta = refit(regression, everything, start)
        if (failure := breakdown(regression, theta, everything)) is None:
            return _fit_from(moments, theta, method, own)
        objective = method.objective(moments)
        solution = Solution(
            objective, objective.evaluate(theta), failure.outcome, 0, failure.culprits
        )
        return Estimate(unreduced(moments, theta), solution)

    found, errors = [], []
    for theta in _starts(moments, start):
        try:
            found.append(_fit_from(moments, theta, method, own if moments.traits.linear else start))
        except Unidentified as error:
            errors.append(error)
            continue
        if _plausible(found[-1]):
            break
    if not found:
        raise errors[0]
    return min(found, key=lambda fit: (not fit.solution.converged, round(fit.solution.total, 10)))


def _starts(moments: Moments, start: Array) -> Iterator[Array]:
    """Yield GMM estimates, for as long as the fits from them are implausible.

    Far from the solution the correlations of the moments mislead, and in a small sample they can
    hold the iteration there. So some of the estimates ignore them.
    """
    if moments.traits.linear:
        yield iterated_gmm(moments, start, START_RIDGE)
    rough = iterated_gmm(moments, start, DIAGONAL_RIDGE)
    yield iterated_gmm(moments, rough, START_RIDGE)
    if not moments.traits.linear:
        yield iterated_gmm(moments, start, START_RIDGE)
    yield rough


def _plausible(estimate: Estimate) -> bool:
    """Whether the fit converged, with a statistic that a true model gives 99 times in 100."""
    moments, solution = estimate.reduction.moments, estimate.solution
    df = max(moments.k_moments - moments.k_params, 1)
    return solution.converged and solution.state.statistic < special.chdtri(df, 0.01)


def _fit_from(moments: Moments, theta: Array, method: Method, own: Array | None) -> Estimate:
    moments = moments.calibrated(theta)
    reduction = reduce(moments, theta)
    reduced = reduction.moments
    if reduced.k_moments == 0:
        raise Unidentified(np.arange(moments.k_params), "exact")
    if reduced is not moments or not moments.traits.linear:
        reduction.theta = iterated_gmm(reduced, reduction.theta)
    _check_rank(reduction, reduction.theta)

    objective = method.objective(reduced)
    solution = minimize(objective, reduction.theta, method.control)
    if own is not None and not _plausible(Estimate(reduction, solution)):
        # The objective is not convex, and the user may know of a better basin.
        other = minimize(objective, own[reduction.free], method.control)
        if other.converged and (not solution.converged or other.total < solution.total - 1e-12):
            solution = other
    if solution.converged and (reduction.degenerate or _diverged(solution, reduction)):
        solution.outcome = "diverged"
    return Estimate(reduction, solution)


def _check_rank(reduction: Reduction, theta: Array) -> None:
    jacobian = whitened_jacobian(reduction.moments, theta)
    if not np.isfinite(jacobian).all():
        raise Unidentified(reduction.free[~np.isfinite(jacobian).all(axis=0)], "derivative")
    if (dependent := unidentified(jacobian)).size:
        raise Unidentified(reduction.free[dependent], "rank")


def _diverged(solution: Solution, reduction: Reduction) -> bool:
    """Whether the steps only became small because the objective is flat far away."""
    moments, theta = reduction.moments, solution.state.theta
    if solution.iterations <= _QUICK_STEPS:
        return False
    far = whitened_jacobian(moments, reduction.theta) @ (theta - reduction.theta)
    return not far @ far < _FAR_AWAY or unidentified(whitened_jacobian(moments, theta)).size > 0
