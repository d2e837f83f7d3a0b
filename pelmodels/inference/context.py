"""A fit in the solver's coordinates, with what each kind of fit allows inference to do."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pelmodels._types import Array, Intervals
from pelmodels.divergences import DIVERGENCES
from pelmodels.exceptions import UnsupportedError
from pelmodels.inference.bias import higher_order_bias, moment_penalty_bias
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import Moments
from pelmodels.moments.problem import Problem
from pelmodels.selection.pilot import identifying_moments, independent_moments
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.plain import unreduced
from pelmodels.solvers.reduction import Reduction, reduce
from pelmodels.solvers.settings import Method
from pelmodels.solvers.terms import PenaltyTerm


@dataclass(frozen=True, kw_only=True, eq=False)
class Context:
    """A fit with no penalty on λ, and the affine map to the user's selected parameters.

    Attributes
    ----------
    candidates, used : ndarray
        The moments in play, or None for all; and those among them that the estimate rests on.
    weights : ndarray
        The user's factor for each parameter's penalty.
    trusted : ndarray, optional
        The moments that were never in doubt, if some were.
    solved : tuple, optional
        What a fresh fit still has, to save the work of building it again.
    """

    problem: Problem
    method: Method
    theta: Array
    support: Array
    candidates: Array | None
    used: Array
    penalty: PenaltyTerm | None
    weights: Array
    refitted: bool
    trusted: Array | None = None
    solved: tuple[Reduction, State] | None = None

    default_intervals: ClassVar[Intervals] = "wilks"

    @property
    def default_test(self) -> str:
        """The likelihood ratio, unless selection left out spare moments, which may be false."""
        whole = self.problem.moments
        if self.penalty is None or self.trusted is not None or whole.traits.clusterings:
            return "lr"
        spare = whole.k_moments > whole.k_params
        left_out = len(self.kept_moments()) < whole.k_moments
        return "max" if spare and left_out and whole.own_moments(self.support) is None else "lr"

    @cached_property
    def moments(self) -> Moments:
        """All the model's moments, as functions of all its parameters."""
        return self.problem.moments.calibrated(self.theta)

    @cached_property
    def trusted_moments(self) -> Moments:
        """Those that hold whatever a search among doubtful moments has found."""
        return self.moments if self.trusted is None else self.moments.subset(self.trusted)

    @property
    def moments_in_play(self) -> Moments:
        """The candidates, as functions of all parameters."""
        return self.moments if self.candidates is None else self.moments.combine(self.candidates)

    @cached_property
    def reduction(self) -> Reduction:
        if self.solved is not None:
            return self.solved[0]
        return reduce(self.moments_in_play.keep(self.support), self.theta[self.support])

    @cached_property
    def selected(self) -> Selected:
        reduction = self.reduction
        if self.solved is not None:
            return Selected(
                reduction.moments, self.method, self.solved[1].objective, self.solved[1]
            )
        penalty = None if self.penalty is None else self.penalty.on(self.support[reduction.free])
        return self._evaluate(self.method.objective(reduction.moments, penalty=penalty))

    def _evaluate(self, objective: Objective, lam: Array | None = None) -> Selected:
        state = objective.evaluate(self.reduction.theta, lam)
        return Selected(self.reduction.moments, self.method, objective, state)

    @cached_property
    def identified(self) -> Selected:
        """The fit from which the covariance comes."""
        return self.selected

    @cached_property
    def matrix(self) -> Array:
        """The derivative of the user's selected parameters in those of `selected`."""
        basis = np.eye(len(self.support)) if self.reduction.basis is None else self.reduction.basis
        return self.problem.params.direction(basis, self.support)

    @cached_property
    def constant(self) -> Array:
        """The user's selected parameters where those of `selected` are zero."""
        coordinates, offset = self.problem.params, self.reduction.offset
        shift = 0.0 if offset is None else coordinates.direction(offset, self.support)
        return coordinates.offset[self.support] + shift

    def likelihood(self, refusal: str) -> Selected:
        """Return the fit whose statistic is χ², or refuse with a message if there is none."""
        return self.selected

    def own_moments(self) -> Array:
        """Return the moments that belong to the selected parameters."""
        return identifying_moments(self.moments.at(self.theta), self.support, few=False)

    def kept_moments(self) -> Array:
        """Return the moments that selection has left."""
        everything = np.arange(self.problem.moments.k_moments)
        return everything if self.candidates is None else self.candidates

    def identified_by_chance(self) -> list[int]:
        """Return the parameters that the moments kept may identify by chance alone."""
        return []

    def bias(self) -> Array:
        """Return the bias of the estimates of `selected`."""
        if self.moments.traits.overlapping and self.moments.size < self.moments.nobs:
            raise UnsupportedError(
                "The O(1/n) bias is known for independent rows, not for smoothed moments."
            )
        return higher_order_bias(self.selected)

    def test_start(self, printed: bool) -> tuple[Array, Array, bool]:
        """Return the maximum test's θ, the moments that estimate it, and whether to solve them."""
        theta = self.theta[self.support]
        if self.penalty is not None:
            theta = self.reduction.full_theta(self.selected.unpenalized.state.theta)
        return theta, self.used, not printed


@dataclass(frozen=True, kw_only=True, eq=False)
class DoublyContext(Context):
    """A fit with a penalty on λ too."""

    moment_penalty: PenaltyTerm
    lam: Array

    default_intervals = "projected"

    @property
    def default_test(self) -> str:
        return "max"

    @cached_property
    def reduction(self) -> Reduction:
        return unreduced(self.moments.keep(self.support), self.theta[self.support])

    def _evaluate(self, objective: Objective, lam: Array | None = None) -> Selected:
        return super()._evaluate(objective.replace(moment_penalty=self.moment_penalty), self.lam)

    @cached_property
    def identified(self) -> Selected:
        """The fit, or if the moments that it kept cannot give a covariance, its parameters' own."""
        if (fit := self.selected).efficient.identified:
            return fit
        own = independent_moments(self.moments.at(self.theta), self.own_moments())
        objective = Objective(moments := fit.moments.combine(own), DIVERGENCES["cue"])
        state = objective.evaluate(fit.theta)
        return Selected(moments, Method(objective.divergence), objective, state)

    def likelihood(self, refusal: str) -> Selected:
        raise UnsupportedError(refusal)

    def own_moments(self) -> Array:
        return identifying_moments(self.moments.at(self.theta), self.support)

    def kept_moments(self) -> Array:
        return self.used

    def identified_by_chance(self) -> list[int]:
        return self.moments.weakly_identified()

    def bias(self) -> Array:
        return moment_penalty_bias(self.selected)

    def test_start(self, printed: bool) -> tuple[Array, Array, bool]:
        theta, traits = self.theta[self.support], self.moments.traits
        if printed and self.selected.efficient.identified:
            return theta - self.bias(), self.used, False
        # Moments that were kept for being extreme must not also estimate θ. And a curved moment
        # that pivoting chose may be the false one: solving it alone can lead to where it says
        # nothing about θ, which hides the conflict.
        solvable = traits.linear or traits.owners is not None
        return theta, self.own_moments(), solvable and not printed
