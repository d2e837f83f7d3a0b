"""Moves between the local minima of a penalized objective: dropping terms, and sweeping back."""

import numpy as np

from pelmodels._types import Array
from pelmodels.solvers.linalg import firm_cholesky, solve
from pelmodels.solvers.objective import State
from pelmodels.solvers.outer import Control, Solution, minimize, minimize_model
from pelmodels.solvers.settings import least_share, trustworthy
from pelmodels.solvers.terms import support_of

# A smaller fall in n times the objective is within the solver's tolerance.
_LEAST_GAIN = 1e-6
# The rise in Q up to which the quadratic model predicts where a descent ends.
_QUADRATIC_RANGE = 0.05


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


def _eliminations(solution: Solution) -> list[Array]:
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
        if not changes[best] < -_LEAST_GAIN / solution.objective.moments.size:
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
    while solution.converged and (candidates := _eliminations(solution)):
        objective, state = solution.objective, solution.state
        for k in dict.fromkeys([len(candidates) - 1, (len(candidates) - 1) // 3, 0]):
            trial = objective.evaluate(candidates[k], state.dual.lam, state.factor)
            if objective.total(trial) < solution.total and _improves_on(
                challenger := minimize(objective, trial, control), solution
            ):
                solution = challenger
                break
        else:
            break
    return solution


def _improves_on(challenger: Solution, holder: Solution) -> bool:
    if not trustworthy(challenger, least_share(holder)):
        return False
    margin = _LEAST_GAIN / 10 / holder.objective.moments.size
    return not holder.converged or challenger.total < holder.total - margin


def _descends_to(start: State, known: Solution) -> bool:
    """Whether, by the quadratic model, a descent from nearby would end at a known minimum."""
    state, term = known.state, known.objective.penalty
    assert term is not None
    if np.array_equal(np.sign(start.theta), np.sign(state.theta)):
        return True
    cols = support_of(state.theta, term)
    if start.value - state.value > _QUADRATIC_RANGE or np.delete(start.theta, cols).any():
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
            solutions[k] = challenger if _improves_on(challenger, here) else here
    return solutions
