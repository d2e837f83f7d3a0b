"""Nested supports around a pilot's, ranked by a measure that many moments do not inflate."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.regression import Regression
from pelmodels.selection.lasso import LassoPath, SubsetSearch
from pelmodels.selection.pilot import parameter_units
from pelmodels.selection.reduced import reduced_moments
from pelmodels.selection.settings import Tuning
from pelmodels.selection.surrogate import misfits, moment_units, surrogate
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve
from pelmodels.solvers.quasi_likelihood import refit

# A sandwich is noisy, so it overrules the deviance only where it is this much larger than the
# variance that the deviance assumes, unless the rows depend on each other.
_SANDWICH_NOISE = 1.2
# Candidates that the moments examine, where the deviance only ranks them roughly.
_SHORT_LIST = 5
# Steps below the pilot's support. No criterion is stricter than the pilot's, so they are for show.
_SPARSER_STEPS = 12
# The least ratio of neighbouring thresholds: above the pilot's, so that a plot shows each; below
# it, only so that they differ.
_SPACING, _LEAST_SPACING = 1.15, 1.001


@dataclass(frozen=True)
class Subset:
    """A support, its unpenalized fit, and its misfit on the scale of −2 log-likelihood."""

    support: Array
    theta: Array
    misfit: float


def on_independent_rows(moments: Moments, regression: Regression) -> bool:
    """Whether the rows of a regression are the moments' independent units."""
    same = regression.dispersion is None and len(regression.response) == moments.nobs
    return same and not moments.traits.clusterings


def _bernoulli(moments: Moments, regression: Regression) -> bool:
    """Whether the deviance is that of binary responses of equal weight."""
    weighted = isinstance(moments.row_scale, np.ndarray)
    return not weighted and regression.family is not None and regression.binary


def _between(score: float, wald: float) -> float:
    """Return the likelihood ratio that a score and a Wald statistic imply.

    If k units carry a term, they are k·W/(k + W) and W, and it is k·log(1 + W/k). A sandwich of a
    few clusters can be tiny by chance, and this allows for that.
    """
    if not 0 < score < wald < math.inf:
        return wald
    return wald * score / (wald - score) * math.log(wald / score)


class Stepwise:
    """Add and drop terms by the evidence for each.

    The evidence is the fall in the deviance of the model's regression, but at most the term's
    robust Wald statistic, which an outlier, a cluster or a large variance cannot raise. Outside
    least squares on independent rows, it is at least the robust score statistic.

    Parameters
    ----------
    criterion : str
        What the best support is best by.
    borrow : bool
        As for `reduced_moments`.
    """

    def __init__(
        self, moments: Moments, theta: Array, tuning: Tuning, criterion: str, borrow: bool
    ) -> None:
        self.moments, self.pilot, self.tuning, self.borrow = moments, theta, tuning, borrow
        self.regression, self.groups = surrogate(moments, theta), tuning.groups
        self.lasso = LassoPath(self.regression, tuning.search_factors, theta, self.groups)
        self.search = SubsetSearch(self.lasso, criterion, moments.size, None)
        self.independent = on_independent_rows(moments, self.regression)
        # The squared threshold of each term, in units of that of a lone one with weight one.
        units = tuning.factors.copy()
        if tuning.scales is not None:
            point = moments.at(theta)
            units *= tuning.scales / np.maximum(parameter_units(point, moment_units(point)), 1e-300)
        self.costs = units**2 * self.search.term_prices() / self.search.lone_price

    def moments_of(self, point: Point, support: Array) -> Array:
        return reduced_moments(point, support, self.borrow)

    def _statistics(self, point: Point, support: Array) -> Array:
        """Return each term's z² after a GMM step: Wald's at its fit, the score's without it."""
        moments, rows = self.moments, self.moments_of(point, support)
        values = point.values.columns(rows)
        factor = firm_cholesky(values.gram(moments.weights))
        slopes = half_solve(factor, point.expected().jacobian(moments.weights, rows, support))
        variance = solve(firm_cholesky(slopes.T @ slopes), np.eye(len(support)))
        sensitivity = variance @ half_solve(factor, slopes, transpose=True).T
        theta = point.theta[support] - sensitivity @ values.mean(moments.weights)
        variances = [variance / moments.size]
        for clusters in moments.traits.clusterings:
            sums = np.zeros((clusters.max() + 1, len(support)))
            np.add.at(sums, clusters, moments.weights[:, None] * values.dense() @ sensitivity.T)
            variances.append(sums.T @ sums)
        groups, found = self.groups.on(support, moments.k_params), np.zeros(moments.k_params)
        found[support] = np.min([groups.squares(theta, own) for own in variances], axis=0)
        return found

    def _walds(self, theta: Array, support: Array) -> Array:
        return self._statistics(self.moments.at(theta), support)

    def _fit(self, support: Array, start: Array) -> Array:
        return refit(self.regression, support, start)

    def _evidence(self, small: Array, large: Array, wald: float, score: float) -> float:
        without, within = misfits(self.moments, self.pilot, [small, large], self.regression)
        most = _SANDWICH_NOISE * wald if self.independent else _between(score, wald)
        if self.independent and _bernoulli(self.moments, self.regression):
            # There is no variance to get wrong, and Wald's statistic vanishes near separation.
            most = math.inf
        return float(np.fmax(np.fmin(without - within, most), np.fmax(score, 0)))

    def _score(self, point: Point, support: Array, k: int) -> float:
        linear = self.independent and self.regression.family is None
        return 0.0 if linear else self._statistics(point, support)[k]

    def sparser(self, subset: Subset) -> Subset | None:
        """Drop the weakest term, if any is penalized."""
        optional = subset.support[~self.lasso.free[subset.support]]
        if optional.size == 0:
            return None
        walds = self._walds(subset.theta, subset.support)
        k = optional[np.argmin(np.nan_to_num(walds / self.costs, nan=np.inf)[optional])]
        support = np.setdiff1d(subset.support, self.groups.around(k))
        theta = self._fit(support, subset.theta)
        score = self._score(self.moments.at(theta), subset.support, k)
        evidence = self._evidence(theta, subset.theta, walds[k], score)
        return Subset(support, theta, subset.misfit + evidence)

    def denser(self, subset: Subset) -> Subset | None:
        """Add the strongest term, if there is room for one."""
        gains = self.search.gains(subset.support, subset.theta) / np.maximum(self.costs, 1e-300)
        for members, _ in self.groups:
            gains[members[1:]] = 0
        listed = np.argsort(-gains, kind="stable")[: 1 if self.independent else _SHORT_LIST]
        supports = {k: np.union1d(subset.support, self.groups.around(k)) for k in listed}
        most = min(self.search.most, self.moments.nobs / 2)
        supports = {k: own for k, own in supports.items() if gains[k] > 0 and len(own) <= most}
        if not supports:
            return None
        point = self.moments.at(subset.theta)
        scores = {k: self._score(point, own, k) for k, own in supports.items()}
        k = max(scores, key=lambda k: scores[k] / self.costs[k])
        theta = self._fit(supports[k], subset.theta)
        wald = self._walds(theta, supports[k])[k]
        evidence = self._evidence(subset.theta, theta, wald, scores[k])
        return Subset(supports[k], theta, subset.misfit - evidence)

    def best(self) -> Subset:
        """Return the pilot's support, after the single steps that lower its criterion."""
        support = np.flatnonzero(self.groups.whole(self.pilot != 0) | self.lasso.free)
        now, seen = Subset(support, self._fit(support, self.pilot), 0.0), {support.tobytes()}
        while True:
            for move in (self.sparser, self.denser):
                trial = move(now)
                if trial is None or trial.support.tobytes() in seen:
                    continue
                if trial.misfit + self.search.price(trial.support) < (
                    now.misfit + self.search.price(now.support)
                ):
                    now = trial
                    seen.add(now.support.tobytes())
                    break
            else:
                misfit = misfits(self.moments, self.pilot, [now.theta], self.regression)[0]
                return Subset(now.support, now.theta, misfit)

    def _gain(self, dense: Subset, sparse: Subset) -> float:
        """Return the z² at which the term between two supports leaves."""
        return (sparse.misfit - dense.misfit) / self.costs[
            np.setdiff1d(dense.support, sparse.support)[0]
        ]

    def thresholds(self, least_gain: float) -> list[tuple[Subset, float, float]]:
        """Return nested supports from dense to sparse, each with its range of thresholds on z.

        Terms join the best support until one has a z² below `least_gain`. A term that gains more
        than the one that joined before it, or less than the one that left, must wait for its turn.
        """
        nested, ends = [self.best()], [math.inf]
        most = self.lasso.free.sum() + (self.tuning.max_nonzero or 0)
        limited = self.tuning.max_nonzero is not None
        while len(nested) <= _SPARSER_STEPS or (limited and len(nested[-1].support) > most):
            if (sparser := self.sparser(nested[-1])) is None:
                break
            earliest = _SPACING * ends[-2] if len(ends) > 1 else 0.0
            ends.insert(-1, max(math.sqrt(self._gain(nested[-1], sparser)), earliest))
            nested.append(sparser)
        while (denser := self.denser(nested[0])) is not None:
            gain = self._gain(denser, nested[0])
            ends.insert(0, min(math.sqrt(gain), ends[0] / _LEAST_SPACING))
            if gain < least_gain:
                break
            nested.insert(0, denser)
        else:
            ends.insert(0, 0.0)
        return [(s, *pair) for s, pair in zip(nested, pairwise(ends), strict=True) if pair[1] > 0]
