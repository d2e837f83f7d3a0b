"""Moves between the local minima of a penalized objective: dropping terms, and sweeping back."""

import numpy as np

from pelmodels._types import Array
from pelmodels.selection.settings import Tuning
from pelmodels.solvers.groups import held_at_zero
from pelmodels.solvers.linalg import firm_cholesky, solve
from pelmodels.solvers.objective import State
from pelmodels.solvers.outer import Control, Solution, minimize, minimize_model
from pelmodels.solvers.settings import least_share, trustworthy
from pelmodels.solvers.terms import PenaltyTerm, support_of

# A smaller fall in n times the objective is within the solver's tolerance.
_LEAST_GAIN = 1e-6
# The rise in Q up to which the quadratic model predicts where a descent ends.
_QUADRATIC_RANGE = 0.05


def penalized_count(solution: Solution) -> int:
    assert solution.objective.penalty is not None
    return int(np.count_nonzero(solution.state.theta[solution.objective.penalty.factors > 0]))


def _refit_on(solution: Solution, params: Array, start: Array, control: Control) -> Solution:
    """Minimise over some parameters, with the others held at zero."""
    objective = solution.objective
    small = minimize(objective.keep(params), start, Control(control.maxiter, control.tol))
    full = np.zeros(len(solution.state.theta))
    full[params] = small.state.theta
    state = objective.evaluate(full, small.state.dual.lam)
    return Solution(objective, state, small.outcome, small.iterations)


def _limit_support(solution: Solution, most: int, control: Control) -> Solution:
    """Drop the least significant terms until at most `most` penalized parameters are left."""
    state, term = solution.state, solution.objective.penalty
    if not state.feasible or penalized_count(solution) <= most:
        return solution
    assert term is not None
    support = np.flatnonzero(term.in_play(state.theta))
    inverse = solve(firm_cholesky(state.expand(support).outer), np.eye(len(support)))
    theta, term = state.theta[support], term.on(support)
    inside, optional = np.ones(len(support), dtype=bool), term.factors > 0
    while optional.sum() > most:
        squares = term.groups.squares(theta, inverse) / term.groups.widths(len(theta))
        members = term.groups.around(int(np.argmin(np.where(optional, squares, np.inf))))
        theta, inverse = held_at_zero(theta, inverse, members)
        optional[members] = inside[members] = False
    return _refit_on(solution, support[inside], theta[inside], control)


def above_threshold(solution: Solution, control: Control, multiple: float = 1.0) -> Solution:
    """Drop the terms whose size is at most a multiple of their level, and fit the others again."""
    term = solution.objective.penalty
    assert term is not None
    while solution.converged and term.level > 0:
        theta, cut = solution.state.theta, multiple * term.level * term.factors
        kept = (term.sizes(theta) > cut) | (term.factors == 0)
        if not theta[~kept].any():
            break
        solution = _refit_on(solution, np.flatnonzero(kept), theta[kept], control)
    return solution


def trimmed(solution: Solution, tuning: Tuning, control: Control) -> Solution:
    """Apply the limits that a user put on the support."""
    if tuning.max_nonzero is not None:
        solution = _limit_support(solution, tuning.max_nonzero, control)
    return above_threshold(solution, control) if tuning.threshold else solution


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
        steps = -(theta[ks] / inverse[ks, ks])[:, None] * inverse[ks]
        for members, _ in term.groups:
            if optional[members[0]]:
                steps[np.isin(ks, members)] = held_at_zero(theta, inverse, members)[0] - theta
        changes = steps @ gradient + term.groups.squares(theta, inverse)[ks] / 2
        changes += term.charges(theta + steps).sum(axis=1) - term.value(theta)
        best = int(np.argmin(changes))
        if not changes[best] < -_LEAST_GAIN / solution.objective.moments.size:
            break
        members, gradient = term.groups.around(ks[best]), gradient + local.outer @ steps[best]
        theta, inverse = held_at_zero(theta, inverse, members)
        optional[members] = False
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
            trial = objective.evaluate(candidates[k], state.dual.lam, state.factor, solution.total)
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


def _signs(term: PenaltyTerm, theta: Array) -> Array:
    """Return the side of each kink; a group has only zero and not zero."""
    return np.sign(np.where(term.groups.widths(len(theta)) > 1, term.sizes(theta), theta))


def _descends_to(start: State, known: Solution) -> bool:
    """Whether, by the quadratic model, a descent from nearby would end at a known minimum."""
    state, term = known.state, known.objective.penalty
    assert term is not None
    if np.array_equal(_signs(term, start.theta), _signs(term, state.theta)):
        return True
    cols = support_of(state.theta, term)
    if start.value - state.value > _QUADRATIC_RANGE or np.delete(start.theta, cols).any():
        return False
    local, theta = state.expand(cols), start.theta[cols]
    gradient = local.gradient + local.outer @ (theta - state.theta[cols])
    end, _ = minimize_model(local.outer, gradient, theta, term.on(cols))
    return np.array_equal(_signs(term.on(cols), end), _signs(term, state.theta)[cols])


def sweep_back(solutions: list[Solution], control: Control) -> list[Solution]:
    """Come down the levels from the sparse end, and keep the lower of the two minima at each."""
    solutions = list(solutions)
    for k in reversed(range(len(solutions) - 1)):
        above, here = solutions[k + 1], solutions[k]
        if above.converged and not (here.converged and _descends_to(above.state, here)):
            challenger = minimize(here.objective, above.state, control)
            solutions[k] = challenger if _improves_on(challenger, here) else here
    return solutions
