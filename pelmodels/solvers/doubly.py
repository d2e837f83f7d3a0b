"""The doubly penalized fit: a search over the levels of the penalties on θ and on λ."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.regression import Regression
from pelmodels.solvers import criteria, pilot
from pelmodels.solvers.lasso import LassoPath
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import Solution, minimize
from pelmodels.solvers.path import choose, sieve, step_of, support_of, with_level
from pelmodels.solvers.plain import check_design, separated, unreduced
from pelmodels.solvers.settings import Estimate, Method, Step, Tuning, sound
from pelmodels.solvers.terms import PenaltyTerm

# The automatic grids, in units of √(log p / n) and √(log r / n). Noise alone takes the largest
# standardised mean of a moment to about 1.4 of the latter.
_LEVELS = 0.25 * 1.5 ** np.arange(8)
_MOMENT_LEVELS = np.array([4.0, 2.0, 1.4])
_UNANCHORED_LEVELS = np.array([1.4, 1.0, 0.7, 0.5])


def _objective(moments: Moments, theta: Array, method: Method, tuning: Tuning) -> Objective:
    """Return the objective at level one, with the units and anchors of a pilot."""
    point = moments.at(theta)
    spread = pilot.moment_units(point)
    natural = pilot.parameter_units(point, spread)
    scales = np.where(natural > 0, natural, 1.0) if tuning.scales is None else tuning.scales
    # A pilot's zero would otherwise get an infinite adaptive level.
    sizes = np.maximum(
        scales * np.abs(theta), scales / np.maximum(natural, 1e-300) / math.sqrt(moments.size)
    )
    term = PenaltyTerm(tuning.penalty, scales, tuning.factors * tuning.penalty.adapt(sizes))
    factors = np.ones(moments.k_moments)
    if tuning.anchor:
        own = pilot.identifying_moments(point, support_of(theta, term))
        factors[pilot.independent_moments(point, own)] = 0
    units = spread if tuning.moment_scales is None else tuning.moment_scales
    moment_term = PenaltyTerm(tuning.moment_penalty, units, factors)
    return method.objective(moments, penalty=term, moment_penalty=moment_term)


def _grids(moments: Moments, tuning: Tuning) -> tuple[Array, Array]:
    def rate(count: int) -> float:
        return math.sqrt(math.log(max(count, 3)) / moments.size)

    levels = _LEVELS * rate(moments.k_params)
    levels = levels / tuning.penalty.adapt(levels) / max(tuning.factors.max(), 1e-300)
    moment_levels = (_MOMENT_LEVELS if tuning.anchor else _UNANCHORED_LEVELS) * rate(
        moments.k_moments
    )
    if tuning.levels is not None or not tuning.factors.any():
        levels = np.zeros(1) if tuning.levels is None else np.unique(tuning.levels)
    if tuning.moment_levels is not None:
        moment_levels = np.unique(tuning.moment_levels)[::-1]
    return levels, moment_levels


def _search(
    objective: Objective,
    theta: Array,
    grids: tuple[Array, Array],
    method: Method,
    tuning: Tuning,
    stop: bool,
) -> dict[tuple[int, int], Solution]:
    """For each level on λ, start at the pilot and raise the level on θ."""
    assert objective.moment_penalty is not None
    solutions = {}
    with tuning.runner.bar(len(grids[0]) * len(grids[1]), "levels") as advance:
        for j, moment_level in enumerate(grids[1]):
            row = objective.replace(moment_penalty=objective.moment_penalty.at_level(moment_level))
            state = _feasible_start(row, theta, method)
            control = method.control
            for k, level in enumerate(grids[0]):
                solution = minimize(with_level(row, level), state, control)
                advance(1)
                healthy = sound(solution)
                if stop and k > 0 and not healthy and solution.outcome != "maxiter":
                    break
                solutions[j, k] = sieve(solution, tuning.max_nonzero, method.control)
                state = solution.state if healthy else state
                if stop and k == 0:
                    # No criterion pays this much for dropping a few terms.
                    price = criteria.complexity("ebic", 1, row.moments.size, len(theta))
                    control = dataclasses.replace(control, ceiling=2 * state.statistic + 3 * price)
    return solutions


def _feasible_start(objective: Objective, theta: Array, method: Method) -> State:
    """Evaluate at the pilot, or if that is outside the hull, at the fit to the anchors alone."""
    state = objective.evaluate(theta)
    assert objective.moment_penalty is not None
    anchors = np.flatnonzero(objective.moment_penalty.factors == 0)
    if state.feasible or anchors.size == 0:
        return state
    support = np.flatnonzero(theta)
    small = Objective(objective.moments.combine(anchors).keep(support), objective.divergence)
    moved = np.zeros_like(theta)
    moved[support] = minimize(small, theta[support], method.control).state.theta
    return objective.evaluate(moved)


@dataclass
class _Validation:
    """Cross-validation of the pilot and the levels, with every step repeated inside each fold."""

    moments: Moments
    start: Array
    method: Method
    tuning: Tuning
    masks: list[Array]
    # The level of the lasso that serves as the pilot of a regression.
    pilot_level: float | None = None

    def choose_pilot(self, regression: Regression) -> Array:
        """For prediction, the pilot is a cross-validated lasso: EBIC keeps too few terms."""
        path = LassoPath(regression, self.tuning.factors, self.start)
        levels = path.levels(36)
        losses = self.tuning.runner.map(partial(self._lasso_losses, levels), self.masks, "folds")
        best = criteria.first_minimum(np.sum(losses, axis=0))
        self.pilot_level = float(levels[best])
        return self._lasso(path, self.pilot_level)

    def _lasso(self, path: LassoPath, level: float) -> Array:
        levels = path.levels(36)
        return [path.null, *path.walk([*levels[levels > level][::2], level])][-1]

    def _regression(self, mask: Array) -> Regression:
        weights = self.moments.weights * mask
        regression = self.moments.regression(weights / weights.sum())
        assert regression is not None
        return regression

    def _lasso_losses(self, levels: Array, mask: Array) -> Array:
        path = LassoPath(self._regression(~mask), self.tuning.factors, self.start)
        held_out = self._regression(mask)
        losses = [held_out.deviance(theta) for theta in path.walk(levels)] or [
            held_out.deviance(path.null)
        ]
        return (
            np.pad(losses, (0, len(levels) - len(losses)), "edge")
            * self.moments.weights[mask].sum()
        )

    def losses(self, grids: tuple[Array, Array], units: Array, mask: Array) -> Array:
        """Return the held-out loss at each pair of levels."""
        training = criteria.part(self.moments, ~mask)
        if self.pilot_level is None:
            search = pilot.PilotSearch(self.tuning.factors, "ebic", self.tuning.max_nonzero)
            training, theta = search.run(training, self.start)
        else:
            path = LassoPath(self._regression(~mask), self.tuning.factors, self.start)
            theta = self._lasso(path, self.pilot_level)
        quiet = dataclasses.replace(self.tuning, runner=type(self.tuning.runner)())
        objective = _objective(training, theta, self.method, quiet)
        held_out = None if self.pilot_level is None else self._regression(mask)
        weights = self.moments.weights * mask
        losses = np.full((len(grids[1]), len(grids[0])), np.inf)
        for place, solution in _search(objective, theta, grids, self.method, quiet, True).items():
            fitted = solution.state.theta
            if solution.converged and held_out is not None:
                losses[place] = held_out.deviance(fitted)
            elif solution.converged:
                means = self.moments.at(fitted).values.mean(weights / weights.sum())
                losses[place] = ((means / units) ** 2).mean()
        return losses * weights.sum()


def _scores(
    moments: Moments, theta: Array, solutions: list[Solution], criterion: str
) -> list[float]:
    """Rank by the pilot's measure of fit: 2nQ is zero for any θ that solves the anchors."""
    if moments.diagonal:
        spread = pilot.moment_units(moments.at(theta))
        means = [moments.at(s.state.theta).values.mean(moments.weights) / spread for s in solutions]
        misfits = [moments.size * float(np.log1p(mean**2).sum()) for mean in means]
    else:
        regression = pilot.surrogate(moments, theta)
        misfits = [regression.misfit(regression.deviance(s.state.theta)) for s in solutions]
    scores = []
    for misfit, solution in zip(misfits, solutions, strict=True):
        df = len(support_of(solution.state.theta, solution.objective.penalty))
        if criterion == "gcv":
            scores.append(misfit - 2 * moments.size * math.log(max(1 - df / moments.size, 1e-8)))
        else:
            scores.append(
                misfit + criteria.complexity(criterion, df, moments.size, moments.k_params)
            )
    return scores


def _choose(steps: list[Step], criterion: str) -> int:
    """Among steps with the best support, take the highest level on λ.

    A moment that is kept because its mean is extreme biases the estimate, and the criterion
    cannot see that.
    """
    best = choose(steps)
    if criterion == "cv" or not steps[best].usable:
        return best
    chosen = steps[best].theta != 0
    rivals = [
        k for k, step in enumerate(steps) if step.usable and np.array_equal(step.theta != 0, chosen)
    ]
    highest = max(steps[k].moment_level for k in rivals)
    rivals = [k for k in rivals if steps[k].moment_level == highest]
    return rivals[choose([steps[k] for k in rivals])]


def fit_doubly(moments: Moments, start: Array, method: Method, tuning: Tuning) -> Estimate:
    """Find a pilot, search the two levels from it, and choose a pair."""
    criterion, moments = tuning.criterion or "ebic", moments.calibrated(start)
    regression = moments.regression(moments.weights)
    if regression is not None:
        check_design(regression, start, np.flatnonzero(tuning.factors == 0))
    validation = None
    if criterion == "cv":
        masks = criteria.folds(moments, start, tuning.folds, tuning.rng)
        validation = _Validation(moments, start, method, tuning, masks)
    if validation is not None and regression is not None:
        theta = validation.choose_pilot(regression)
    else:
        # A liberal criterion cannot rank supports that a search has picked from thousands.
        moments, theta = pilot.PilotSearch(tuning.factors, "ebic", tuning.max_nonzero).run(
            moments, start
        )

    objective, grids = _objective(moments, theta, method, tuning), _grids(moments, tuning)
    found = _search(objective, theta, grids, method, tuning, stop=tuning.levels is None)
    solutions = list(found.values())
    if validation is None:
        scores = _scores(moments, theta, solutions, criterion)
    else:
        task = partial(validation.losses, grids, pilot.moment_units(moments.at(theta)))
        losses = np.sum(tuning.runner.map(task, validation.masks, "folds"), axis=0)
        scores = [losses[place] for place in found]
    steps = [step_of(s, s.state.theta, score) for s, score in zip(solutions, scores, strict=True)]
    solution = solutions[_choose(steps, criterion) if tuning.anchor else choose(steps)]
    if solution.converged and 2 * sum(s.outcome == "maxiter" for s in solutions) > len(solutions):
        solution = dataclasses.replace(solution, outcome="maxiter")
    if separated(regression, solution.state.theta, np.flatnonzero(solution.state.theta)):
        solution.outcome = "separated"
    return Estimate(unreduced(moments, theta), solution, steps, criterion)
