"""The path over the level of the penalty on θ, when the moments are few."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection import criteria
from pelmodels.solvers.gmm import iterated_gmm, whitener
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import PATIENCE, Control, Solution, minimize, minimize_model
from pelmodels.solvers.reduction import whitened_jacobian
from pelmodels.solvers.settings import (
    FEW_ROWS,
    Estimate,
    Method,
    Step,
    Tuning,
    effective_share,
    trustworthy,
)
from pelmodels.solvers.terms import PenaltyTerm


def support_of(theta: Array, term: PenaltyTerm | None) -> Array:
    """Return the parameters that are nonzero or unpenalized."""
    if term is None or term.level == 0:
        return np.arange(len(theta))
    return np.flatnonzero((theta != 0) | (term.factors == 0))


def with_level(objective: Objective, level: float) -> Objective:
    assert objective.penalty is not None
    return objective.replace(penalty=objective.penalty.at_level(level))


def penalized_count(solution: Solution) -> int:
    assert solution.objective.penalty is not None
    return int(np.count_nonzero(solution.state.theta[solution.objective.penalty.factors > 0]))


def limit_support(solution: Solution, most: int | None, control: Control) -> Solution:
    """Drop the least significant terms until at most `most` penalized ones are left."""
    objective, state = solution.objective, solution.state
    if most is None or not state.feasible or penalized_count(solution) <= most:
        return solution
    assert objective.penalty is not None
    support = np.flatnonzero((state.theta != 0) | (objective.penalty.factors == 0))
    inverse = solve(firm_cholesky(state.expand(support).outer), np.eye(len(support)))
    theta, optional = state.theta[support], objective.penalty.factors[support] > 0
    inside = np.ones(len(support), dtype=bool)
    while optional.sum() > most:
        k = int(np.argmin(np.where(optional, theta**2 / inverse.diagonal(), np.inf)))
        column = inverse[:, k] / inverse[k, k]
        theta, inverse = theta - column * theta[k], inverse - np.outer(column, inverse[k])
        optional[k] = inside[k] = False
    unlimited = Control(control.maxiter, control.tol)
    small = minimize(objective.keep(support[inside]), theta[inside], unlimited)
    full = np.zeros(len(state.theta))
    full[support[inside]] = small.state.theta
    return Solution(
        objective, objective.evaluate(full, small.state.dual.lam), small.outcome, small.iterations
    )


def _expendable(solution: Solution) -> list[Array]:
    """Return θ after each of the eliminations that lower the quadratic model plus the penalty."""
    state, term = solution.state, solution.objective.penalty
    assert term is not None
    support = support_of(state.theta, term)
    if not term.factors[support].any():
        return []
    local, term, theta = state.expand(support), term.on(support), state.theta[support]
    inverse = solve(firm_cholesky(local.outer), np.eye(len(support)))
    optional, gradient, found = term.factors > 0, local.gradient, []
    while optional.any():
        ks = np.flatnonzero(optional)
        shares = theta[ks] / inverse[ks, ks]
        steps = -shares[:, None] * inverse[ks]
        charges = term.penalty.value(term.scales * np.abs(theta + steps), term.level * term.factors)
        changes = (
            steps @ gradient + shares * theta[ks] / 2 + charges.sum(axis=1) - term.value(theta)
        )
        best = int(np.argmin(changes))
        if not changes[best] < -1e-6 / solution.objective.moments.size:
            break
        k = ks[best]
        theta, gradient = theta + steps[best], gradient + local.outer @ steps[best]
        inverse = inverse - np.outer(inverse[k], inverse[k] / inverse[k, k])
        optional[k] = False
        theta[~optional & (term.factors > 0)] = 0
        found.append(np.zeros_like(state.theta))
        found[-1][support] = theta
    return found


def drop_cancelling_terms(solution: Solution, control: Control) -> Solution:
    """Leave a local minimum by dropping terms, for as long as that lowers the objective.

    Correlated columns give large coefficients that cancel. A concave penalty is flat there, so no
    descent removes them, however little they add to the fit.
    """
    while solution.converged and (candidates := _expendable(solution)):
        objective, state = solution.objective, solution.state
        for k in dict.fromkeys([len(candidates) - 1, (len(candidates) - 1) // 3, 0]):
            trial = objective.evaluate(candidates[k], state.dual.lam, state.factor)
            if objective.total(trial) < solution.total and _better(
                challenger := minimize(objective, trial, control), solution
            ):
                solution = challenger
                break
        else:
            break
    return solution


def _better(challenger: Solution, holder: Solution) -> bool:
    if not trustworthy(challenger, min(FEW_ROWS, effective_share(holder) / 2)):
        return False
    margin = 1e-7 / holder.objective.moments.size
    return not holder.converged or challenger.total < holder.total - margin


def _descends_to(start: State, known: Solution) -> bool:
    """Whether, by the quadratic model, a descent from nearby would end at a known minimum."""
    state, term = known.state, known.objective.penalty
    assert term is not None
    if np.array_equal(np.sign(start.theta), np.sign(state.theta)):
        return True
    cols = support_of(state.theta, term)
    if start.value - state.value > 0.05 or np.count_nonzero(start.theta) > np.count_nonzero(
        start.theta[cols]
    ):
        return False
    local, theta = state.expand(cols), start.theta[cols]
    gradient = local.gradient + local.outer @ (theta - state.theta[cols])
    end, _ = minimize_model(local.outer, gradient, theta, term.on(cols))
    return bool(np.array_equal(np.sign(end), np.sign(state.theta[cols])))


def sweep_back(solutions: list[Solution], control: Control) -> list[Solution]:
    """Come down the levels from the sparse end, and keep the lower of the two minima at each."""
    solutions = list(solutions)
    for k in reversed(range(len(solutions) - 1)):
        above, here = solutions[k + 1], solutions[k]
        if above.converged and not (here.converged and _descends_to(above.state, here)):
            challenger = minimize(here.objective, above.state, control)
            solutions[k] = challenger if _better(challenger, here) else here
    return solutions


def _ladder(term: PenaltyTerm, size: float, lowest: float) -> Iterator[float]:
    """Yield rising levels, as the thresholds they set on a coefficient's z statistic."""
    threshold = lowest
    while threshold < 1e9:
        t = threshold / math.sqrt(size)
        yield t / float(term.penalty.adapt(np.array([t]))[0])
        threshold *= 1.6 if threshold < 0.5 else 1.15


def _standardise(
    moments: Moments, theta: Array, tuning: Tuning, free: Array
) -> tuple[PenaltyTerm, Array, float]:
    """Return the penalty, the information's scales, and the lowest useful threshold."""
    factors = tuning.factors[free]
    slopes = whitened_jacobian(moments, theta)
    basis = np.linalg.qr(slopes[:, factors == 0])[0]
    natural = np.linalg.norm(slopes - basis @ (basis.T @ slopes), axis=0)
    natural[factors == 0] = 1.0
    errors = np.linalg.norm(
        half_solve(firm_cholesky(slopes.T @ slopes), np.eye(len(theta))), axis=0
    )
    # Correlated columns start to vanish at lower levels.
    lowest = max(0.3 / (errors * natural)[factors > 0].max(initial=1.0), 1e-3)
    scales = natural if tuning.scales is None else tuning.scales[free]
    factors = factors * tuning.penalty.adapt(scales * np.abs(theta))
    return PenaltyTerm(tuning.penalty, scales, factors), natural, lowest


def _automatic_levels(
    term: PenaltyTerm, weights: Array, natural: Array, size: float, lowest: float
) -> list[float]:
    penalized = weights > 0
    if not penalized.any():
        return [0.0]
    # The first level must be low for the parameter that feels it most.
    strongest = float((weights * term.scales / natural)[penalized].max())
    return [level / strongest for level in _ladder(term, size, lowest)]


def _least_share(unpenalized: Solution) -> float:
    """A misspecified model leans on few rows at every level; only more of that is a collapse."""
    return min(FEW_ROWS, effective_share(unpenalized) / 2)


def _ascend(
    objective: Objective,
    state: State,
    automatic: list[float],
    wanted: Array,
    tuning: Tuning,
    control: Control,
    advance: Callable[[int], object],
) -> list[Solution]:
    """Raise the level until nothing penalized is left, or no sparser fit could be chosen."""
    size, width = objective.moments.size, len(state.theta)
    strictest = "ebic" if tuning.criterion == "ebic" else "abic"
    solutions: list[Solution] = []
    best, empty = math.inf, False
    least_share = _least_share(Solution(objective, state, "converged", 0))
    for level in np.union1d(automatic, wanted).tolist():
        needed = wanted.size > 0 and level <= wanted[-1]
        if empty and level not in wanted:
            continue
        limits = control
        if not needed:
            limits = dataclasses.replace(control, ceiling=2 * best + 20, rival=best)
        solution = drop_cancelling_terms(
            minimize(with_level(objective, level), state, limits), limits
        )
        healthy = trustworthy(solution, least_share)
        advance(1)
        if not (healthy or needed or solution.outcome == "maxiter" or not solutions):
            break
        solutions.append(solution)
        if not needed and [s.outcome for s in solutions[-3:]] == 3 * ["maxiter"]:
            break
        if solution.state.feasible:
            state, count = solution.state, penalized_count(solution)
            empty = count == 0 or (needed and not healthy)
            if tuning.max_nonzero is None or count <= tuning.max_nonzero:
                best = min(
                    best, state.statistic + criteria.complexity(strictest, count, size, width)
                )
    return solutions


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


def _fold_losses(
    mask: Array,
    moments: Moments,
    whole: Moments,
    plain: Estimate,
    term: PenaltyTerm,
    levels: list[float],
    method: Method,
    most: int | None,
) -> Array:
    """Fit the path without some rows, and measure each level on them."""
    training, pilot = criteria.part(moments, ~mask), plain.solution.state.theta
    objective = method.objective(training, penalty=term)
    state: Array | State = iterated_gmm(training, pilot, 1e-10)
    solutions = []
    for level in levels:
        solution = minimize(with_level(objective, level), state, method.control)
        solutions.append(drop_cancelling_terms(solution, method.control))
        state = solutions[-1].state
        if not state.feasible:
            break
    solutions = [
        limit_support(s, most, method.control) for s in sweep_back(solutions, method.control)
    ]
    weights = moments.weights * mask / moments.weights[mask].sum()
    regression, factor = whole.regression(weights) if _predictive(whole) else None, None
    if regression is None:
        factor = whitener(moments, pilot, 1e-10)
    losses = np.full(len(levels), np.inf)
    for k, solution in enumerate(solutions):
        theta = solution.state.theta
        if solution.converged and regression is not None:
            losses[k] = regression.deviance(plain.reduction.full_theta(theta))
        elif solution.converged and factor is not None:
            losses[k] = (half_solve(factor, moments.at(theta).values.mean(weights)) ** 2).sum()
    return losses * moments.weights[mask].sum()


def _predictive(moments: Moments) -> bool:
    """Whether the model is a regression on exogenous columns, so that its errors rank fits."""
    return (
        moments.traits.owners is not None
        and not moments.traits.means
        and bool((moments.traits.owners >= 0).all())
    )


def _scores(
    whole: Moments, plain: Estimate, solutions: list[Solution], method: Method, tuning: Tuning
) -> Array:
    moments, criterion = plain.reduction.moments, tuning.criterion or "abic"
    terms = [s.objective.penalty for s in solutions if s.objective.penalty is not None]
    if criterion == "cv":
        masks = criteria.folds(whole, plain.theta, tuning.folds, tuning.rng)
        task = partial(
            _fold_losses,
            moments=moments,
            whole=whole,
            plain=dataclasses.replace(plain),
            term=terms[0],
            levels=[term.level for term in terms],
            method=method,
            most=tuning.max_nonzero,
        )
        return np.sum(tuning.runner.map(task, masks, "folds"), axis=0)
    regression = (
        whole.regression(whole.weights) if criterion == "gcv" and _predictive(whole) else None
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


def step_of(solution: Solution, theta: Array, score: float, least_share: float = FEW_ROWS) -> Step:
    """Return the row of the path for a solution."""
    objective, state = solution.objective, solution.state
    return Step(
        objective.penalty.level if objective.penalty else 0.0,
        objective.moment_penalty.level if objective.moment_penalty else 0.0,
        theta,
        len(state.dual.lam[state.dual.active]),
        state.statistic,
        solution.converged,
        trustworthy(solution, least_share),
        score,
    )


def choose(steps: list[Step]) -> int:
    """Return the best step that can be trusted, or failing that the best of any."""
    scores = np.nan_to_num([step.score for step in steps], nan=np.inf, posinf=np.inf)
    for allowed in ([s.usable for s in steps], [s.converged for s in steps]):
        if any(allowed):
            ranked = np.where(allowed, scores, np.inf)
            return (
                criteria.first_minimum(ranked) if np.isfinite(ranked.min()) else allowed.index(True)
            )
    return criteria.first_minimum(scores)


def fit_path(whole: Moments, plain: Estimate, method: Method, tuning: Tuning) -> Estimate:
    """Follow the path up from the unpenalized fit and back, and choose a level.

    Levels that the user gives are put among the automatic ones. The objective is not convex, so
    only then does `alpha=res.alpha` give `res` again.
    """
    reduction, start = plain.reduction, plain.solution.state
    term, natural, lowest = _standardise(reduction.moments, start.theta, tuning, reduction.free)
    objective = plain.solution.objective.replace(penalty=term)
    weights = tuning.factors[reduction.free]
    automatic = _automatic_levels(term, weights, natural, objective.moments.size, lowest)
    wanted = np.zeros(0) if tuning.levels is None else np.unique(tuning.levels)
    if start.feasible:
        with tuning.runner.bar(None, "levels") as advance:
            solutions = _ascend(
                objective, start, automatic, wanted, tuning, method.control, advance
            )
        solutions = sweep_back(solutions, method.control)
    else:
        levels = wanted if wanted.size else automatic[:1]
        solutions = [
            Solution(with_level(objective, k), start, plain.solution.outcome, 0) for k in levels
        ]
    if wanted.size:
        solutions = [
            s for s in solutions if s.objective.penalty and s.objective.penalty.level in wanted
        ]
    solutions = [limit_support(s, tuning.max_nonzero, method.control) for s in solutions]
    scores = _scores(whole, plain, solutions, method, tuning)
    steps = [
        step_of(
            solution,
            reduction.full_theta(solution.state.theta),
            score,
            _least_share(plain.solution),
        )
        for solution, score in zip(solutions, scores, strict=True)
    ]
    best = choose(steps)
    chosen = solutions[best]
    # The level that should have been chosen may be among those that were cut short. One that is
    # still behind after many steps is drifting along a valley, and would not have won.
    rivals = [
        solution
        for solution, score in zip(solutions, scores, strict=True)
        if solution.iterations < PATIENCE or score < scores[best]
    ]
    if chosen.converged and any(s.outcome == "maxiter" for s in (plain.solution, *rivals)):
        chosen = dataclasses.replace(chosen, outcome="maxiter")
    return Estimate(reduction, chosen, steps, tuning.criterion or "abic")
