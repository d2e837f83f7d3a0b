"""The criterion's value at each level of a path with few moments."""

from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection import criteria, folds
from pelmodels.selection.minima import drop_cancelling_terms, sweep_back, trimmed
from pelmodels.selection.settings import Tuning
from pelmodels.solvers.gmm import START_RIDGE, iterated_gmm, whitener
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve
from pelmodels.solvers.objective import State
from pelmodels.solvers.outer import Solution, minimize
from pelmodels.solvers.settings import Estimate, Method
from pelmodels.solvers.terms import PenaltyTerm, support_of


def _effective_parameters(solution: Solution) -> float:
    """Fan and Li's tr{(H + diag(P′/|θ|))⁻¹ H} on the nonzero parameters."""
    term, state = solution.objective.penalty, solution.state
    assert term is not None
    support = support_of(state.theta, term)
    if support.size == 0 or not state.feasible:
        return float(len(support))
    information, theta = state.expand(support).outer, state.theta[support]
    slopes = term.on(support).slopes(theta)
    ridge = np.divide(slopes, np.abs(theta), out=np.zeros(len(theta)), where=slopes > 0)
    return float(np.trace(solve(firm_cholesky(information + np.diag(ridge)), information)))


def _held_out_losses(
    mask: Array,
    moments: Moments,
    whole: Moments,
    plain: Estimate,
    term: PenaltyTerm,
    levels: list[float],
    method: Method,
    tuning: Tuning,
) -> Array:
    """Fit the path without some rows, and measure each level on them."""
    training, pilot = folds.part(moments, ~mask), plain.solution.state.theta
    objective = method.objective(training, penalty=term)
    state: Array | State = iterated_gmm(training, pilot, START_RIDGE)
    solutions = []
    for level in levels:
        solution = minimize(objective.at_level(level), state, method.control)
        solutions.append(drop_cancelling_terms(solution, method.control))
        state = solutions[-1].state
        if not state.feasible:
            break
    solutions = [trimmed(s, tuning, method.control) for s in sweep_back(solutions, method.control)]
    weights = moments.weights * mask / moments.weights[mask].sum()
    regression, factor = whole.regression(weights) if predictive(whole) else None, None
    if regression is None:
        factor = whitener(moments, pilot, START_RIDGE)
    losses = np.full(len(levels), np.inf)
    for k, solution in enumerate(solutions):
        theta = solution.state.theta
        if solution.converged and regression is not None:
            losses[k] = regression.deviance(plain.reduction.full_theta(theta))
        elif solution.converged and factor is not None:
            losses[k] = (half_solve(factor, moments.at(theta).values.mean(weights)) ** 2).sum()
    return losses * moments.weights[mask].sum()


def predictive(moments: Moments) -> bool:
    """Whether the model is a regression on exogenous columns, so that its errors rank fits."""
    return (
        moments.traits.owners is not None
        and not moments.traits.means
        and bool((moments.traits.owners >= 0).all())
    )


def score_path(
    whole: Moments, plain: Estimate, solutions: list[Solution], method: Method, tuning: Tuning
) -> Array:
    moments, criterion = plain.reduction.moments, tuning.criterion or "abic"
    terms = [s.objective.penalty for s in solutions if s.objective.penalty is not None]
    if criterion == "cv":
        masks = folds.held_out_masks(whole, plain.theta, tuning)
        task = partial(
            _held_out_losses,
            moments=moments,
            whole=whole,
            plain=plain,
            term=terms[0],
            levels=[term.level for term in terms],
            method=method,
            tuning=tuning,
        )
        return np.sum(tuning.runner.map(task, masks, "folds"), axis=0)
    regression = (
        whole.regression(whole.weights) if criterion == "gcv" and predictive(whole) else None
    )
    scores = []
    for solution, term in zip(solutions, terms, strict=True):
        state = solution.state
        if criterion != "gcv":
            df = len(support_of(state.theta, term))
            scores.append(
                state.statistic + criteria.complexity(criterion, df, moments.size, moments.k_params)
            )
            continue
        # For least squares, 1 + 2Q is the residual variance over the full model's, to first order.
        loss, count = 1 + 2 * state.value, moments.size
        if regression is not None:
            loss, count = (
                regression.deviance(plain.reduction.full_theta(state.theta)),
                regression.count,
            )
        scores.append(loss / max(1 - _effective_parameters(solution) / count, 1e-8) ** 2)
    return np.array(scores)
