"""The path over the level of the penalty on θ, when the moments are few."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection import criteria
from pelmodels.selection.criteria import choose, step_of, unless_unranked
from pelmodels.selection.levels import automatic_levels, standardised_penalty
from pelmodels.selection.minima import (
    drop_cancelling_terms,
    penalized_count,
    sweep_back,
    trimmed,
)
from pelmodels.selection.scores import score_path
from pelmodels.selection.settings import Choice, Tuning
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import PATIENCE, Control, Solution, minimize
from pelmodels.solvers.settings import Estimate, Method, least_share, trustworthy

# On its way to a minimum the statistic may pass twice the best score by this much, and yet win.
_OVERSHOOT = 20
# After this many levels in a row have run out of steps, the higher ones would too.
_MOST_SLOW = 3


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
    strictest = tuning.criterion if tuning.criterion in ("ebic", "holm") else "abic"
    solutions: list[Solution] = []
    best, empty = math.inf, False
    share = least_share(Solution(objective, state, "converged", 0))
    for level in np.union1d(automatic, wanted).tolist():
        needed = wanted.size > 0 and level <= wanted[-1]
        if empty and level not in wanted:
            continue
        limits = control
        if not needed:
            limits = dataclasses.replace(control, ceiling=2 * best + _OVERSHOOT, rival=best)
        solution = drop_cancelling_terms(minimize(objective.at_level(level), state, limits), limits)
        healthy = trustworthy(solution, share)
        advance(1)
        if not (healthy or needed or solution.outcome == "maxiter" or not solutions):
            break
        solutions.append(solution)
        if (
            not needed
            and sum(s.outcome == "maxiter" for s in solutions[-_MOST_SLOW:]) == _MOST_SLOW
        ):
            break
        if solution.state.feasible:
            state, count = solution.state, penalized_count(solution)
            empty = count == 0 or (needed and not healthy)
            if tuning.max_nonzero is None or count <= tuning.max_nonzero:
                best = min(
                    best, state.statistic + criteria.complexity(strictest, count, size, width)
                )
    return solutions


def fit_path(whole: Moments, plain: Estimate, method: Method, tuning: Tuning) -> Choice:
    """Follow the path up from the unpenalized fit and back, and choose a level.

    Levels that the user gives are put among the automatic ones. The objective is not convex, so
    only then does `alpha=res.alpha` give `res` again.
    """
    reduction, start = plain.reduction, plain.solution.state
    term, natural, lowest = standardised_penalty(
        reduction.moments, start.theta, tuning, reduction.free
    )
    objective = plain.solution.objective.replace(penalty=term)
    weights = tuning.factors[reduction.free]
    automatic = automatic_levels(term, weights, natural, objective.moments.size, lowest)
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
            dataclasses.replace(plain.solution, objective=objective.at_level(k)) for k in levels
        ]
    if wanted.size:
        solutions = [
            s for s in solutions if s.objective.penalty and s.objective.penalty.level in wanted
        ]
    solutions = [trimmed(s, tuning, method.control) for s in solutions]
    scores = score_path(whole, plain, solutions, method, tuning)
    steps = [
        step_of(
            solution,
            reduction.full_theta(solution.state.theta),
            score,
            least_share(plain.solution),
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
    return Choice(
        reduction,
        unless_unranked(chosen, steps),
        path=steps,
        criterion=tuning.criterion or "abic",
        weights=tuning.factors,
    )
