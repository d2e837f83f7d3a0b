"""Which penalized estimator to run: on all moments, on the terms' own, or doubly penalized."""

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.penalties import Lasso
from pelmodels.selection import controls
from pelmodels.selection.columns import useless_columns
from pelmodels.selection.doubly import fit_doubly, separated
from pelmodels.selection.inflation import Inflation
from pelmodels.selection.own import RELAXED, OwnPath
from pelmodels.selection.path import fit_path
from pelmodels.selection.reduced import room
from pelmodels.selection.settings import Choice, Tuning
from pelmodels.selection.surrogate import is_regression
from pelmodels.solvers.groups import Groups
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.plain import Unidentified, fit_plain
from pelmodels.solvers.settings import Estimate, Method

# In a regression the moments of dropped terms add little, so they go as soon as the statistic's
# excess passes this share: there its squared error passes a relaxed lasso's.
_REGRESSION_EXCESS = 0.07
# Elsewhere they can add much, and stay until aBIC would keep about this many false terms.
MOST_FALSE_TERMS = 1.0
# In standard errors: it adds 6% to a term's squared error.
_MOST_SHRINKAGE = 0.25

# "given" leaves it to the levels on λ.
MomentSet = Literal["auto", "all", "own", "given"]
Reason = Literal[
    "asked",
    "few",
    "inflated",
    "many",
    "underidentified",
    "controls",
    "groups",
    "collinear",
    "failed",
    "anchors",
    "disputed",
    "prediction",
]


@dataclass(frozen=True)
class Verdict:
    """A penalized fit, and why its estimator ran.

    Attributes
    ----------
    excess, false_terms : float
        The inflation of the statistic on all moments and its effect, or NaN if not measured.
    confounders, barred : tuple of int
        The controls that had to stay, and the columns that could not enter.
    """

    choice: Choice
    reason: Reason
    excess: float = np.nan
    false_terms: float = np.nan
    confounders: tuple[int, ...] = ()
    barred: tuple[int, ...] = ()


@dataclass(frozen=True)
class Estimators:
    """The estimators of one problem. `given` says whether the start is the user's."""

    moments: Moments
    start: Array
    given: bool
    method: Method
    tuning: Tuning

    def _plain(self) -> Estimate:
        return fit_plain(self.moments, self.start, self.method, self.given)

    def singly(self, reason: Reason = "asked", plain: Estimate | None = None) -> Verdict:
        """Penalize θ alone, on all moments."""
        moments, penalized = self.moments, self.tuning.factors > 0
        if moments.k_moments < moments.k_params:
            return self.doubly(reason)
        plain = plain or self._plain()
        verdict = Verdict(fit_path(moments, plain, self.method, self.tuning), reason)
        if reason != "asked" or not plain.solution.converged:
            return verdict
        inflation = Inflation.of(moments, plain)
        return dataclasses.replace(
            verdict, excess=inflation.worst(penalized), false_terms=inflation.false_terms(penalized)
        )

    def doubly(self, reason: Reason = "asked") -> Verdict:
        """Penalize λ too, at the levels of the tuning."""
        tuning = self.tuning
        choice = fit_doubly(self.moments, self.start, self.method, tuning, reason != "asked")
        tuned = tuning.moment_levels is None and tuning.anchor is not False
        if tuned and choice.solution.outcome in ("separated", "stalled", "hull"):
            other = self.own("anchors" if reason != "failed" else reason)
            if other.choice.solution.converged:
                return other
        return Verdict(choice, reason)

    def own(self, reason: Reason = "asked") -> Verdict:
        """Let each term that leaves take its moments with it."""
        asked = reason == "asked"
        share = 1.0 if asked and self.tuning.levels is not None else RELAXED
        path = OwnPath(self.method, self.tuning, share, self.moments.traits.means and not asked)
        return Verdict(path.fit(self.moments, self.start), reason)

    def run(self, moments: MomentSet) -> Verdict:
        """Run the estimator that the levels on λ ask for, or else choose one."""
        if moments == "given":
            return self.singly() if self.tuning.singly else self.doubly()
        return self._screened(moments)

    def _screened(self, moments: Literal["auto", "all", "own"]) -> Verdict:
        """Set aside useless columns, keep confounders, and run the estimator that suits."""
        tuning, length = self.tuning, self.moments.k_params
        barred = useless_columns(self.moments, tuning)
        tuning = _without_groups_of(
            dataclasses.replace(tuning, barred=tuple(barred.tolist())), barred
        )
        kept = barred[:0] if moments == "all" else controls.confounders(self.moments, tuning)
        factors = np.where(np.isin(np.arange(length), kept), 0.0, tuning.factors)
        tuning = _without_groups_of(dataclasses.replace(tuning, factors=factors), kept)
        ready = dataclasses.replace(self, tuning=tuning)
        verdict = {"auto": ready._automatic, "all": ready._on_all, "own": ready.own}[moments]()
        return dataclasses.replace(verdict, confounders=tuple(kept.tolist()), barred=tuning.barred)

    @property
    def few(self) -> bool:
        """Whether the moments are few enough to be used without a penalty, and identify θ."""
        moments = self.moments
        most = moments.nobs - 1 if self.method.divergence.two_stage else room(moments)
        return moments.k_params <= moments.k_moments <= most

    @property
    def _too_many(self) -> Reason:
        return "many" if self.moments.k_moments > room(self.moments) else "underidentified"

    def _on_all(self) -> Verdict:
        if not self.few:
            return self.doubly(self._too_many)
        if self.tuning.barred:
            return self.doubly("collinear")
        plain = self._plain()
        if plain.solution.outcome in ("hull", "separated") and not self.method.divergence.two_stage:
            return self.doubly("failed")
        return self.singly("asked", plain)

    def _automatic(self) -> Verdict:
        moments, tuning = self.moments, self.tuning
        unpenalized = tuning.levels is not None and not tuning.levels.any()
        if self.few and (unpenalized or not tuning.factors.any()):
            return self.singly("few")
        regressors = controls.endogenous(moments)
        droppable = regressors.size and np.delete(tuning.factors, regressors).any()
        if droppable and (self.few or not controls.many_instruments(moments)):
            return self.own("controls")
        if not self.few:
            shrinks = tuning.criterion == "cv" or not tuning.groups
            return self.doubly(self._too_many) if shrinks else self.own("groups")
        if tuning.groups or tuning.barred:
            return self._reduced("groups" if tuning.groups else "collinear")
        regression = is_regression(moments.calibrated(self.start), self.start)
        # The excess is at least r/2n. Rows that are taken as independent, but are not, add to it.
        crowded = regression and moments.k_moments > 2 * _REGRESSION_EXCESS * moments.size
        if crowded or moments.traits.clusterings:
            return self._reduced("inflated")
        try:
            plain = self._plain()
        except Unidentified as error:
            if (
                error.reason not in ("collinear", "rank")
                or not tuning.factors[error.positions].all()
            ):
                raise
            return self._reduced("collinear")
        if plain.solution.outcome in ("hull", "separated", "boundary"):
            return self._reduced("failed")
        inflation, penalized = Inflation.of(moments, plain), tuning.factors > 0
        excess = inflation.worst(penalized)
        inflated = regression and excess > _REGRESSION_EXCESS
        if inflated or inflation.false_terms(penalized) > MOST_FALSE_TERMS:
            return dataclasses.replace(self._reduced("inflated"), excess=excess)
        verdict = dataclasses.replace(self.singly("few", plain), excess=excess)
        return self._confirmed(verdict) if regression else verdict

    def _confirmed(self, verdict: Verdict) -> Verdict:
        """Keep a tuned fit of a regression on all moments only if own moments confirm it.

        A level that removes every false term also shrinks the weaker true ones. The statistic
        sees that, so the criterion must take either false terms or shrunken ones.
        """
        tuning = self.tuning
        if tuning.criterion is not None or isinstance(tuning.penalty, Lasso):
            return verdict
        tuned = dataclasses.replace(self, tuning=dataclasses.replace(tuning, levels=None))
        own = tuned.own("disputed")
        solution = own.choice.solution
        assert solution.objective.penalty is not None
        if tuning.levels is not None:
            # The level of a fit, given again, must give that fit again.
            better = tuning.levels.tolist() == [solution.objective.penalty.level]
        else:
            # A centred intercept may be exactly zero by chance.
            kept = (v.choice.full_theta[tuning.factors > 0] != 0 for v in (own, verdict))
            same = np.array_equal(*kept)
            better = not same or _shrinkage(verdict.choice.solution) > _MOST_SHRINKAGE
        return own if better and solution.converged else verdict

    def _reduced(self, reason: Reason) -> Verdict:
        """Run what replaces the fit on all moments, when they are few."""
        moments, penalizable = self.moments, not self.method.divergence.two_stage
        predictive = moments.regression(moments.weights) is not None
        if self.tuning.criterion == "cv" and predictive and penalizable:
            # Shrinking the moments costs Wilks inference, so mere inflation does not justify it.
            everything = np.arange(moments.k_params)
            if reason != "inflated" or separated(moments, self.start, everything):
                return self.doubly("prediction")
        verdict = self.own(reason)
        if verdict.choice.solution.outcome == "hull" and penalizable:
            return self.doubly("failed")
        return verdict


def _shrinkage(solution: Solution) -> float:
    """Return about how many standard errors the penalty takes off a selected term, at most."""
    term, theta = solution.objective.penalty, solution.state.theta
    assert term is not None
    slopes = (term.slopes(theta) / term.scales)[theta != 0]
    return float(slopes.max(initial=0.0) * np.sqrt(solution.objective.moments.size))


def _without_groups_of(tuning: Tuning, params: Array) -> Tuning:
    """Take some parameters out of their groups."""
    groups = Groups.of([np.setdiff1d(members, params) for members, _ in tuning.groups])
    return dataclasses.replace(tuning, groups=groups)
