"""The doubly penalized fit: a search over the levels of the penalties on θ and on λ."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import Values
from pelmodels.parallel import Runner
from pelmodels.penalties import Lasso
from pelmodels.selection import criteria, folds, pilot
from pelmodels.selection.criteria import choose, step_of, unless_unranked
from pelmodels.selection.lasso import LassoPath
from pelmodels.selection.levels import pilot_penalty
from pelmodels.selection.minima import trimmed
from pelmodels.selection.settings import Choice, Step, Tuning
from pelmodels.selection.stepwise import Stepwise, on_independent_rows
from pelmodels.selection.surrogate import misfits, moment_units
from pelmodels.solvers.groups import NO_GROUPS, Groups
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import Solution, minimize
from pelmodels.solvers.plain import check_design, unreduced
from pelmodels.solvers.quasi_likelihood import ROUGH, refit
from pelmodels.solvers.reduction import RANK_TOL
from pelmodels.solvers.separation import breakdown
from pelmodels.solvers.settings import Method, trustworthy
from pelmodels.solvers.terms import PenaltyTerm, support_of

# The automatic grids, in units of √(log p / n) and √(log r / n). Noise alone takes the largest
# standardised mean of a moment to about 1.4 of the latter.
_LEVELS = 0.25 * 1.5 ** np.arange(8)
_MOMENT_LEVELS = np.array([4.0, 2.0, 1.4])
_UNANCHORED_LEVELS = np.array([1.4, 1.0, 0.7, 0.5])
# For prediction: levels on θ, and levels on λ in units of the one that a lasso pilot just meets.
_GENTLE_LEVELS = np.array([0.01, 0.04])
_SHRINKING_LEVELS = np.array([1.001, 0.85])
# A cross-validated pilot goes down to a hundredth of the top level, as glmnet does for p > n.
_PILOT_LEVELS = 36
# Terms whose price a higher level may add to twice the first statistic, and still be chosen.
_SPARE_TERMS = 3
# The share of the mean squared residual that a rare level's moment is taken to have at least.
_LEAST_SPREAD = 1 / 16
# How a fold is solved around its lasso. The tolerance, in standard errors, is far below the noise
# of a held-out loss. Few moments are active, so the profile is flat and a full step goes astray.
_FOLD_TOL, _FOLD_DAMPING = 0.05, 0.03

# An objective with its level on λ, and the levels on θ to try in it.
Line = tuple[Objective, Array]
# A mask of the held-out rows, and the lasso without them if that is the pilot.
Fold = tuple[Array, Array | None]


def _moment_groups(point: Point, tuning: Tuning, penalized: Array) -> Groups:
    """Group the moments of each group, so that its coding does not decide which are kept."""
    moments, values, owners = point.moments, point.values, point.moments.traits.owners
    if owners is None or tuning.moment_scales is not None:
        return NO_GROUPS
    owned = [moments.own_moments(own) for own, _ in tuning.groups if (owners[own] >= 0).all()]
    groups = Groups.of([rows for rows in owned if rows is not None and penalized[rows].all()])
    if values.factor is not None:
        squares = values.factor**2
        values = Values(values.base, np.sqrt(squares + _LEAST_SPREAD * moments.weights @ squares))

    def metric(rows: Array) -> Array:
        second = values.columns(rows).gram(moments.weights)
        return second + np.diag(RANK_TOL * second.diagonal())

    return groups.measured(metric)


def separated(moments: Moments, theta: Array, support: Array) -> bool:
    """Whether some terms have no finite fit without shrinkage."""
    regression = moments.regression(moments.weights)
    if regression is None or regression.family is None:
        return False
    return breakdown(regression, refit(regression, support, theta), support) is not None


def _shrinks(tuning: Tuning, lasso: bool) -> bool:
    """Whether the grid begins with lines that keep the shrinkage of the pilot."""
    return lasso and tuning.anchor is None and tuning.moment_levels is None


def _lines(
    moments: Moments,
    theta: Array,
    method: Method,
    tuning: Tuning,
    lasso: bool,
    anchors: bool = True,
) -> list[Line]:
    """Return the grid, with the units and anchors of a pilot.

    Anchors undo the shrinkage of a pilot that is a lasso, which predicts worse as often as better.
    Such a pilot therefore gets lines without them too, where the level on λ keeps the shrinkage.
    It gets no others if its terms separate the responses, or if `anchors` is false.
    """
    point = moments.at(theta)
    term = pilot_penalty(point, tuning)
    units = moment_units(point) if tuning.moment_scales is None else tuning.moment_scales

    def rate(count: int) -> float:
        return math.sqrt(math.log(max(count, 3)) / moments.size)

    def unit_term(anchored: Array | None) -> PenaltyTerm:
        factors = np.ones(moments.k_moments)
        if anchored is not None:
            anchors = pilot.identifying_moments(point, anchored)
            factors[pilot.independent_moments(point, anchors)] = 0
        groups = _moment_groups(point, tuning, factors > 0)
        factors *= np.sqrt(groups.widths(len(factors)))
        return PenaltyTerm(tuning.moment_penalty, units, factors, groups=groups)

    def lines(anchored: Array | None, levels: Array, moment_levels: Array) -> list[Line]:
        on_moments = unit_term(anchored)
        levels = levels * rate(moments.k_params)
        levels = levels / tuning.penalty.adapt(levels) / max(tuning.factors.max(), 1e-300)
        if tuning.levels is not None or not tuning.factors.any():
            levels = np.zeros(1) if tuning.levels is None else np.unique(tuning.levels)
        if tuning.moment_levels is not None:
            moment_levels = np.unique(tuning.moment_levels)[::-1]
        terms = [on_moments.at_level(level) if level else None for level in moment_levels]
        return [(method.objective(moments, penalty=term, moment_penalty=t), levels) for t in terms]

    support, unit = support_of(theta, term), rate(moments.k_moments)
    if tuning.anchor is False:
        return lines(None, _LEVELS, _UNANCHORED_LEVELS * unit)
    if not _shrinks(tuning, lasso):
        return lines(support, _LEVELS, _MOMENT_LEVELS * unit)
    plain = unit_term(None)
    pulls = plain.groups.pulls(point.values.mean(moments.weights))
    met = max(
        float((pulls / dataclasses.replace(plain, penalty=Lasso()).slopes(0 * pulls)).max()), 1e-8
    )
    shrinking = lines(np.flatnonzero(tuning.factors == 0), _GENTLE_LEVELS, _SHRINKING_LEVELS * met)
    if not anchors or separated(moments, theta, support):
        return shrinking
    return shrinking + lines(support, _LEVELS[:3], _MOMENT_LEVELS[:1] * unit)


def _search(
    lines: list[Line], theta: Array, method: Method, tuning: Tuning, rough: int = 0
) -> dict[tuple[int, int], Solution]:
    """In each line, start at the pilot and raise the level on θ. The first few may be `rough`."""
    solutions, automatic = {}, tuning.levels is None
    with tuning.runner.bar(sum(len(levels) for _, levels in lines), "levels") as advance:
        for j, (objective, levels) in enumerate(lines):
            state, control = _feasible_start(objective, theta, method), method.control
            if j < rough:
                control = dataclasses.replace(control, tol=_FOLD_TOL, damping=_FOLD_DAMPING)
            for k, level in enumerate(levels):
                solution = minimize(objective.at_level(level), state, control)
                advance(1)
                if (
                    automatic
                    and k > 0
                    and not trustworthy(solution)
                    and solution.outcome != "maxiter"
                ):
                    break
                solutions[j, k] = trimmed(solution, tuning, method.control)
                state = solution.state if trustworthy(solution) else state
                if automatic and k == 0:
                    price = criteria.complexity("ebic", 1, objective.moments.size, len(theta))
                    control = dataclasses.replace(
                        control, ceiling=2 * state.statistic + _SPARE_TERMS * price
                    )
    return solutions


def _feasible_start(objective: Objective, theta: Array, method: Method) -> State:
    """Evaluate at the pilot, or if that is outside the hull, at the fit to the anchors alone."""
    state = objective.evaluate(theta)
    term = objective.moment_penalty
    anchors = np.flatnonzero(term.factors == 0) if term else np.arange(objective.moments.k_moments)
    if state.feasible or anchors.size == 0:
        return state
    support = np.flatnonzero(theta)
    small = Objective(objective.moments.combine(anchors).keep(support), objective.divergence)
    moved = np.zeros_like(theta)
    moved[support] = minimize(small, theta[support], method.control).state.theta
    return objective.evaluate(moved)


def _overconfident(moments: Moments, regression: Regression) -> bool:
    """Whether the rows depend on each other, or a family claims how their variances differ."""
    family = regression.family
    claimed = family is not None and family.dispersion is None and not regression.binary
    return claimed or not on_independent_rows(moments, regression)


def _pilot_search(tuning: Tuning) -> pilot.PilotSearch:
    # A liberal criterion cannot rank supports that a search has picked from thousands.
    return pilot.PilotSearch(tuning.search_factors, "ebic", tuning.max_nonzero, tuning.groups)


@dataclass
class _Validation:
    """Cross-validation of the pilot and the levels, with every step repeated inside each fold."""

    moments: Moments
    start: Array
    method: Method
    tuning: Tuning

    def lasso_pilots(self, regression: Regression, masks: list[Array]) -> tuple[Array, list[Fold]]:
        """For prediction, the pilot is a cross-validated lasso: EBIC keeps too few terms."""
        path = self._path(regression)
        levels = path.levels(_PILOT_LEVELS)
        walks = self.tuning.runner.map(partial(self._lasso_walk, levels), masks, "folds")
        best = criteria.first_minimum(np.sum([losses for _, losses in walks], axis=0))
        theta, level = path.null, path.top
        steps = np.append(levels[:best:2], levels[best])
        for reached in zip(path.walk(steps, tol=ROUGH), steps, strict=False):
            theta, level = reached
        pilots = [fits[best] for fits, _ in walks]
        return path.solve(level, theta), list(zip(masks, pilots, strict=True))

    def _path(self, regression: Regression) -> LassoPath:
        return LassoPath(regression, self.tuning.search_factors, self.start, self.tuning.groups)

    def _regression(self, mask: Array) -> Regression:
        weights = self.moments.weights * mask
        regression = self.moments.regression(weights / weights.sum())
        assert regression is not None
        return regression

    def _lasso_walk(self, levels: Array, mask: Array) -> tuple[list[Array], Array]:
        """Return the lasso without some rows at each level, and its loss on them."""
        path, held_out = self._path(self._regression(~mask)), self._regression(mask)
        fits = list(path.walk(levels, tol=ROUGH)) or [path.null]
        fits += fits[-1:] * (len(levels) - len(fits))
        return fits, np.array([*map(held_out.deviance, fits)]) * self.moments.weights[mask].sum()

    def losses(self, units: Array, anchors: bool, fold: Fold) -> dict[tuple[int, int], float]:
        """Return the held-out loss at each place of the grid that could be fitted."""
        mask, theta = fold
        training, lasso = folds.part(self.moments, ~mask), theta is not None
        if theta is None:
            training, theta = _pilot_search(self.tuning).run(training, self.start)
        quiet = dataclasses.replace(self.tuning, runner=Runner())
        lines = _lines(training, theta, self.method, quiet, lasso, anchors)
        rough = len(_SHRINKING_LEVELS) if _shrinks(quiet, lasso) else 0
        found = _search(lines, theta, self.method, quiet, rough)
        weights, held_out = self.moments.weights * mask, self._regression(mask) if lasso else None

        def loss(fitted: Array) -> float:
            if held_out is not None:
                return held_out.deviance(fitted)
            return float(
                ((self.moments.at(fitted).values.mean(weights / weights.sum()) / units) ** 2).mean()
            )

        return {
            place: loss(s.state.theta) * weights.sum() for place, s in found.items() if s.converged
        }


def _scores(
    moments: Moments, theta: Array, solutions: list[Solution], criterion: str
) -> list[float]:
    """Rank by the pilot's measure of fit: 2nQ is zero for any θ that solves the anchors."""
    if moments.traits.means:
        spread = moment_units(moments.at(theta))
        means = [moments.at(s.state.theta).values.mean(moments.weights) / spread for s in solutions]
        losses = [moments.size * float(np.log1p(mean**2).sum()) for mean in means]
    else:
        losses = misfits(moments, theta, [s.state.theta for s in solutions])
    scores = []
    for misfit, solution in zip(losses, solutions, strict=True):
        df = len(support_of(solution.state.theta, solution.objective.penalty))
        if criterion == "gcv":
            scores.append(misfit + criteria.gcv_price(df, moments.size))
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


def _unless_separated(
    solution: Solution, regression: Regression | None, anchored_only: bool = False
) -> Solution:
    """Return a solution, as a failure if its terms, or those that nothing shrinks, run off."""
    theta, objective = solution.state.theta, solution.objective
    support, owners = np.flatnonzero(theta), objective.moments.traits.owners
    if anchored_only and owners is not None and objective.moment_penalty is not None:
        support = support[objective.moment_penalty.factors[owners[support]] == 0]
    if (failure := breakdown(regression, theta, support)) is None:
        return solution
    return dataclasses.replace(solution, outcome=failure.outcome, culprits=failure.culprits)


def fit_doubly(
    moments: Moments, start: Array, method: Method, tuning: Tuning, robust: bool = False
) -> Choice:
    """Find a pilot, search the two levels from it, and choose a pair.

    A level of zero on λ gives the singly penalized fit, which with fewer moments than parameters
    has no unpenalized estimate to start from. With `robust`, a pilot's terms must also pass a
    sandwich where its deviance may overstate them.
    """
    criterion, moments = tuning.criterion or "ebic", moments.calibrated(start)
    regression = moments.regression(moments.weights)
    if regression is not None:
        check_design(regression, start, np.flatnonzero(tuning.factors == 0))
    validation, masks = _Validation(moments, start, method, tuning), []
    if criterion == "cv":
        masks = folds.held_out_masks(moments, start, tuning)
    parts: list[Fold] = [(mask, None) for mask in masks]
    if masks and regression is not None:
        theta, parts = validation.lasso_pilots(regression, masks)
    else:
        moments, theta = _pilot_search(tuning).run(moments, start)
        if robust and regression is not None and _overconfident(moments, regression):
            theta = Stepwise(moments, theta, tuning, "ebic", False).best().theta

    lasso = bool(masks) and regression is not None
    lines = _lines(moments, theta, method, tuning, lasso)
    found = _search(lines, theta, method, tuning)
    solutions = list(found.values())
    if not masks:
        scores = _scores(moments, theta, solutions, criterion)
    else:
        anchors = len(lines) > len(_SHRINKING_LEVELS)
        task = partial(validation.losses, moment_units(moments.at(theta)), anchors)
        losses = tuning.runner.map(task, parts, "folds")
        scores = [sum(fold.get(place, math.inf) for fold in losses) for place in found]
    if masks and regression is not None:
        # A fit that misses its own rows by more than the folds miss new ones is not like theirs.
        scores = np.maximum(
            scores, [regression.deviance(s.state.theta) for s in solutions]
        ).tolist()
        solutions = [_unless_separated(s, regression, anchored_only=True) for s in solutions]
    steps = [step_of(s, s.state.theta, score) for s, score in zip(solutions, scores, strict=True)]
    solution = solutions[choose(steps) if tuning.anchor is False else _choose(steps, criterion)]
    if solution.converged and 2 * sum(s.outcome == "maxiter" for s in solutions) > len(solutions):
        solution = dataclasses.replace(solution, outcome="maxiter")
    solution = unless_unranked(
        solution if lasso else _unless_separated(solution, regression), steps
    )
    return Choice(
        unreduced(moments, theta), solution, path=steps, criterion=criterion, weights=tuning.factors
    )
