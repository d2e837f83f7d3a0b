"""The penalized fit on the selected parameters' own moments: Tang, Yan and Zhao's (2.7)."""

import dataclasses
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.parallel import Runner
from pelmodels.selection import criteria, folds
from pelmodels.selection.lasso import SubsetSearch
from pelmodels.selection.levels import level_of, standardised_penalty
from pelmodels.selection.minima import above_threshold
from pelmodels.selection.pilot import PilotSearch
from pelmodels.selection.separation import bounded_fit
from pelmodels.selection.settings import Choice, Step, Tuning
from pelmodels.selection.stepwise import Stepwise, Subset
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.objective import Objective
from pelmodels.solvers.outer import Solution, minimize
from pelmodels.solvers.plain import Unidentified, check_design, fit_plain, unreduced
from pelmodels.solvers.separation import breakdown
from pelmodels.solvers.settings import Estimate, Method

# The share of its level at which a selected term is penalized, as in the relaxed lasso. SCAD and
# MCP are then flat for every term that the level keeps.
RELAXED = 0.25
# Each support's level is this factor above the lowest that gives it, for the least shrinkage.
_MARGIN = 1.05
# The lowest threshold on z that a path tries by itself.
_LOWEST_Z = 0.05
# Cross-validation and GCV charge about what AIC does.
_LIKE_AIC = ("aic", "gcv", "cv")


@dataclass
class _Fit:
    """The fit at one level, with the parameters and the moments that it has."""

    estimate: Estimate
    params: Array
    candidates: Array | None
    theta: Array


@dataclass(frozen=True)
class OwnPath:
    """The path on which a term that leaves takes its moments with it.

    Attributes
    ----------
    share : float
        The share of the level at which the selected terms are penalized.
    borrow : bool
        Whether the moments of dropped terms may stay if they add information.
    """

    method: Method
    tuning: Tuning
    share: float = RELAXED
    borrow: bool = False

    @property
    def criterion(self) -> str:
        return self.tuning.criterion or "holm"

    def _stepwise(self, moments: Moments, start: Array) -> Stepwise:
        # A liberal criterion cannot rank supports that a search has picked from many.
        criterion = "holm" if self.criterion == "holm" else "ebic"
        search = PilotSearch(self.tuning.search_factors, criterion, groups=self.tuning.groups)
        return Stepwise(*search.run(moments, start), self.tuning, criterion, self.borrow)

    def _supports(self, stepwise: Stepwise, wanted: Array | None) -> list[tuple[float, Subset]]:
        """Return each level with its support."""
        tuning, size = self.tuning, stepwise.moments.size
        to_level = partial(level_of, tuning.penalty, size)
        price = 2.0 if tuning.criterion in _LIKE_AIC else math.log(size)
        least_gain = (
            stepwise.search.lone_price if self.criterion in ("holm", "ebic") else price
        ) / 2
        while wanted is not None and least_gain > 0 and to_level(math.sqrt(least_gain)) > wanted[0]:
            least_gain = least_gain / 2 if wanted[0] > 0 else 0.0
        most = math.inf if tuning.max_nonzero is None else tuning.max_nonzero
        found = [
            (subset, max(lowest, min(_LOWEST_Z, highest / 2)), highest)
            for subset, lowest, highest in stepwise.thresholds(least_gain)
            if np.count_nonzero(tuning.factors[subset.support]) <= most
        ]
        if wanted is None:
            return [(to_level(min(low * _MARGIN, math.sqrt(low * up))), s) for s, low, up in found]
        ends = [to_level(highest) for _, _, highest in found[:-1]]
        return [(level, found[np.searchsorted(ends, level)][0]) for level in wanted.tolist()]

    def _fit(self, stepwise: Stepwise, support: Array, theta: Array, level: float) -> _Fit:
        """Fit some parameters, and again without any that the penalty removes."""
        moments, regression = stepwise.moments, stepwise.regression
        failure = breakdown(regression, theta, support)
        if bounded := failure and bounded_fit(
            stepwise, self.method, theta, support, failure, level
        ):
            estimate, params = bounded
            return _Fit(estimate, params, None, _placed(estimate.theta, params, len(theta)))
        rows = stepwise.moments_of(moments.at(theta), support)
        small = moments.combine(rows).keep(support)
        if failure is not None or support.size == 0:
            objective = self.method.objective(small)
            outcome, culprits = failure or ("converged", ())
            solution = Solution(objective, objective.evaluate(theta[support]), outcome, 0, culprits)
            plain = Estimate(unreduced(small, theta[support]), solution)
        else:
            try:
                plain = fit_plain(small, theta[support], self.method, given=True)
            except Unidentified as error:
                raise Unidentified(support[error.positions], error.reason) from None
        solution = self._penalized(plain, support, level)
        estimate = Estimate(plain.reduction, solution)
        theta, term = _placed(estimate.theta, support, len(theta)), solution.objective.penalty
        assert term is not None
        gone = support[plain.reduction.free[~term.in_play(solution.state.theta)]]
        if gone.size and solution.converged and level > 0:
            return self._fit(stepwise, np.setdiff1d(support, gone), theta, level)
        return _Fit(estimate, support, rows, theta)

    def _penalized(self, plain: Estimate, support: Array, level: float) -> Solution:
        reduction, start = plain.reduction, plain.solution
        term, _, _ = standardised_penalty(
            reduction.moments, start.state.theta, self.tuning, support[reduction.free]
        )
        term = dataclasses.replace(term, factors=term.factors * self.share, level=level)
        objective: Objective = start.objective.replace(penalty=term)
        if not start.converged:
            return dataclasses.replace(start, objective=objective)
        solution = minimize(objective, start.state, self.method.control)
        solution.iterations += start.iterations
        if self.tuning.threshold:
            return above_threshold(solution, self.method.control, 1 / self.share)
        return solution

    def _held_out(self, moments: Moments, theta: Array, levels: Array, mask: Array) -> Array:
        """Repeat the search without some rows, and measure each level on them."""
        stepwise = self._stepwise(folds.part(moments, ~mask), theta)
        weights = moments.weights * mask / moments.weights[mask].sum()
        fits = [subset.theta for _, subset in self._supports(stepwise, levels)]
        if (regression := moments.regression(weights)) is not None:
            losses = [regression.near(theta).deviance(fit) for fit in fits]
        else:
            units = moment_units(moments.at(theta))
            losses = [((moments.at(fit).values.mean(weights) / units) ** 2).mean() for fit in fits]
        return np.array(losses) * moments.weights[mask].sum()

    def _scores(self, stepwise: Stepwise, supports: list[tuple[float, Subset]]) -> Array:
        moments, tuning = stepwise.moments, self.tuning
        if tuning.criterion == "cv":
            masks = folds.held_out_masks(moments, stepwise.pilot, tuning)
            quiet = dataclasses.replace(self, tuning=dataclasses.replace(tuning, runner=Runner()))
            levels = np.array([level for level, _ in supports])
            task = partial(quiet._held_out, moments, stepwise.pilot, levels)
            return np.sum(tuning.runner.map(task, masks, "folds"), axis=0)
        if tuning.criterion == "gcv":
            count = stepwise.regression.count if stepwise.independent else moments.size
            prices = [criteria.gcv_price(len(subset.support), count) for _, subset in supports]
        else:
            search = SubsetSearch(stepwise.lasso, self.criterion, moments.size, None)
            prices = [search.price(subset.support) for _, subset in supports]
        return np.add([subset.misfit for _, subset in supports], prices)

    def fit(self, moments: Moments, start: Array) -> Choice:
        """Find the supports, fit each on its own moments, and choose one."""
        tuning, moments = self.tuning, moments.calibrated(start)
        if (regression := moments.regression(moments.weights)) is not None:
            check_design(regression, start, np.flatnonzero(tuning.factors == 0))
        stepwise = self._stepwise(moments, start)
        supports = self._supports(
            stepwise, None if tuning.levels is None else np.unique(tuning.levels)
        )
        scores = self._scores(stepwise, supports)
        best = criteria.first_minimum(np.nan_to_num(scores, nan=np.inf, posinf=np.inf))
        steps: list[Step] = []
        with tuning.runner.bar(len(supports), "levels") as advance:
            for k, (level, subset) in enumerate(supports):
                advance(1)
                try:
                    fit = self._fit(stepwise, subset.support, subset.theta, level)
                except Unidentified:
                    if k == best:
                        raise
                    continue
                steps.append(criteria.step_of(fit.estimate.solution, fit.theta, scores[k]))
                if k == best:
                    chosen = fit
        return Choice(
            chosen.estimate.reduction,
            criteria.unless_unranked(chosen.estimate.solution, steps),
            path=steps,
            criterion=self.criterion,
            weights=tuning.factors,
            params=chosen.params,
            candidates=chosen.candidates,
        )


def _placed(values: Array, positions: Array, length: int) -> Array:
    full = np.zeros(length)
    full[positions] = values
    return full
