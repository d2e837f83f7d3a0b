"""The numerical state behind a results object, rebuilt from its plain attributes."""

from functools import cached_property
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.divergences import DIVERGENCES
from pelmodels.inference.selected import Selected
from pelmodels.moments.problem import Problem
from pelmodels.selection.pilot import identifying_moments, independent_moments
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.plain import unreduced
from pelmodels.solvers.reduction import Reduction, reduce
from pelmodels.solvers.settings import Method
from pelmodels.solvers.terms import PenaltyTerm


class Context:
    """A fit in the solver's coordinates, and the affine map to the user's selected parameters.

    Results keep only what the user could read, so a fresh fit and a loaded one both come here.
    `problem` and `solved` only save the work of building again what the fit still had.
    """

    def __init__(
        self,
        results: Any,
        problem: Problem | None = None,
        solved: tuple[Reduction, State] | None = None,
    ) -> None:
        self.problem = problem or results.model._problem(results._centred, results.bandwidth)
        self.method = Method(DIVERGENCES[results.method], results.adjusted)
        self.support: Array = results._support
        self.theta = self.problem.params.from_user(results.params)
        self.doubly = results.moment_alpha > 0
        self._candidates, self._lagrange = results._candidates, results.lagrange
        self.penalty = self.moment_penalty = None
        if results.penalty is not None:
            scales = results._penalty_scales * self.problem.params.scale
            self.penalty = PenaltyTerm(
                results.penalty, scales, results._penalty_factors, results.alpha
            )
        if self.doubly:
            scales = results._moment_scales * self.problem.moment_scales
            self.moment_penalty = PenaltyTerm(
                results.moment_penalty, scales, results._moment_factors, results.moment_alpha
            )
        self._solved = solved

    @cached_property
    def moments(self) -> Any:
        """All the model's moments, as functions of all its parameters."""
        return self.problem.moments.calibrated(self.theta)

    @cached_property
    def reduction(self) -> Reduction:
        if self._solved is not None:
            return self._solved[0]
        moments = (
            self.moments if self._candidates is None else self.moments.combine(self._candidates)
        )
        moments, theta = moments.keep(self.support), self.theta[self.support]
        return unreduced(moments, theta) if self.doubly else reduce(moments, theta)

    @cached_property
    def selected(self) -> Selected:
        reduction, lam = self.reduction, None
        if self._solved is not None:
            state = self._solved[1]
            return Selected(reduction.moments, self.method, state.objective, state)
        penalty = None if self.penalty is None else self.penalty.on(self.support[reduction.free])
        objective = self.method.objective(
            reduction.moments, penalty=penalty, moment_penalty=self.moment_penalty
        )
        if self.doubly:
            blocks = self._lagrange.reshape(-1, len(self.problem.multipliers.scale))
            lam = np.concatenate([self.problem.multipliers.from_user(block) for block in blocks])
        return Selected(
            reduction.moments, self.method, objective, objective.evaluate(reduction.theta, lam)
        )

    @cached_property
    def identified(self) -> Selected:
        """The fit, or if the moments that it kept cannot give a covariance, its parameters' own."""
        fit = self.selected
        if not self.doubly or fit.efficient.identified:
            return fit
        point = self.moments.at(self.theta)
        own = fit.moments.combine(
            independent_moments(point, identifying_moments(point, self.support))
        )
        objective = Objective(own, DIVERGENCES["cue"])
        return Selected(own, Method(objective.divergence), objective, objective.evaluate(fit.theta))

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
