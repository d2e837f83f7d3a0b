"""The outer objective: Q with λ profiled out, and its first two derivatives in θ."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.divergences import Divergence
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.values import cross, gram
from pelmodels.solvers.inner import Dual, curvature, solve_dual
from pelmodels.solvers.linalg import cholesky, firm_cholesky, half_solve, solve
from pelmodels.solvers.sparse_inner import solve_sparse_dual
from pelmodels.solvers.terms import PenaltyTerm


@dataclass(frozen=True)
class Objective:
    """max over λ of {Q − P₂(λ) − ½ λ′Rλ}, plus P₁(θ). The ridge R only helps to find a start."""

    moments: Moments
    divergence: Divergence
    penalty: PenaltyTerm | None = None
    moment_penalty: PenaltyTerm | None = None
    ridge: Array | None = None

    def replace(self, **changes: object) -> "Objective":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def at_level(self, level: float) -> "Objective":
        assert self.penalty is not None
        return self.replace(penalty=self.penalty.at_level(level))

    def keep(self, params: Array) -> "Objective":
        """Return the objective of some parameters, with the others at zero."""
        penalty = None if self.penalty is None else self.penalty.on(params)
        return self.replace(moments=self.moments.keep(params), penalty=penalty)

    def evaluate(
        self,
        theta: Array,
        lam: Array | None = None,
        factor: Array | None = None,
        bound: float = math.inf,
    ) -> "State":
        """Solve the inner problem at θ, from the λ and factor of a nearby one.

        The state may be infeasible where `total` would exceed `bound`.
        """
        point, weights = self.moments.at(theta), self.moments.weights
        if self.divergence.two_stage:
            bound = math.inf
        elif self.penalty is not None and bound < math.inf:
            bound -= self.penalty.value(theta)
        if not point.values.finite():
            nowhere = np.full(len(weights), np.nan)
            lam = np.zeros(self.moments.k_moments)
            dual = Dual(lam, math.inf, nowhere, nowhere, nowhere, "stalled")
        elif self.moment_penalty is None:
            dual = solve_dual(
                point.values, weights, self.divergence, lam, factor, self.ridge, bound
            )
        else:
            dual = solve_sparse_dual(
                point.values, weights, self.divergence, self.moment_penalty, lam, bound
            )
        return State(self, point, dual)

    def total(self, state: "State") -> float:
        """Return the objective at a state, which may come from another level of P₁."""
        return state.value + (0.0 if self.penalty is None else self.penalty.value(state.theta))


@dataclass
class Expansion:
    """The profile to second order, on some parameters.

    Attributes
    ----------
    gradient, hessian : ndarray
    outer : ndarray
        Q_θλ (−Q_λλ)⁻¹ Q_λθ, the part of the Hessian that is never indefinite.
    tangent : ndarray
        ∂λ/∂θ′, on the active moments.
    """

    gradient: Array
    hessian: Array
    outer: Array
    tangent: Array


class State:
    """One θ with its inner problem solved."""

    def __init__(self, objective: Objective, point: Point, dual: Dual) -> None:
        self.objective, self.point, self.dual, self.theta = objective, point, dual, point.theta
        self.value = dual.value
        self._two_stage = objective.divergence.two_stage and objective.ridge is None
        if self._two_stage and self.feasible:
            self.value = float(objective.moments.weights @ dual.v) - dual.value
        # Some parameters, and the second derivatives of g that the steps so far imply for them.
        self.learnt: tuple[Array, Array] | None = None
        self._expansion: tuple[bytes, Expansion] | None = None

    @property
    def feasible(self) -> bool:
        return self.dual.status == "solved"

    @property
    def statistic(self) -> float:
        """2nQ."""
        return 2 * self.objective.moments.size * max(0.0, self.value)

    @property
    def probabilities(self) -> Array:
        """The implied probabilities of the rows."""
        return self.dual.first / self.dual.first.sum()

    @cached_property
    def factor(self) -> Array:
        """The Cholesky factor of −Q_λλ on the active moments."""
        objective, dual = self.objective, self.dual
        values = self.point.values.columns(dual.active)
        matrix = curvature(values, objective.divergence, dual.first, dual.second)
        if objective.ridge is not None:
            matrix += objective.ridge
        if objective.moment_penalty is not None:
            bends = objective.moment_penalty.on(dual.active).hessian(dual.lam[dual.active])
            if bends.any() and (factor := cholesky(matrix + bends)) is not None:
                return factor
        return firm_cholesky(matrix)

    @cached_property
    def _adjoint(self) -> tuple[Array, Array, Array]:
        """For ETEL: κ = (−Q_λλ)⁻¹ḡ, t = G κ centred, and the Lagrangian's gradient in v."""
        weights, probs, values = self.objective.moments.weights, self.dual.first, self.point.values
        kappa = solve(self.factor, values.mean(weights))
        t = values.dot(kappa)
        t -= probs @ t
        return kappa, t, weights - probs * (1 + t)

    def gradient(self, cols: Index = ALL) -> Array:
        """Return the gradient of the profile."""
        point, dual = self.point, self.dual
        if not self._two_stage:
            return point.gradient(dual.lam, dual.first, cols)
        kappa, _, by_row = self._adjoint
        return point.gradient(dual.lam, by_row, cols) + point.gradient(kappa, dual.first, cols)

    def expand(self, cols: Array, exact: bool = False) -> Expansion:
        """Return the expansion in some parameters.

        Second derivatives of g are left out where they are dear, unless `exact`.
        """
        key = cols.tobytes() + bytes([exact])
        if self._expansion is None or self._expansion[0] != key:
            self._expansion = (
                key,
                self._expand(ALL if len(cols) == len(self.theta) else cols, exact),
            )
        return self._expansion[1]

    def _expand(self, cols: Index, exact: bool) -> Expansion:
        point, dual, moments = self.point, self.dual, self.objective.moments
        curved = not moments.traits.linear and (exact or moments.traits.cheap_curvature)
        gradient = point.gradient(dual.lam, dual.first, cols)
        mixed, own = point.second_order(dual.lam, dual.first, dual.second, dual.active, cols)
        if self.objective.divergence.centred:
            mixed += np.outer(point.values.columns(dual.active).mean(dual.first), gradient)
            own += np.outer(gradient, gradient)
        half = half_solve(self.factor, mixed)
        outer, tangent = half.T @ half, half_solve(self.factor, half, transpose=True)
        if self._two_stage:
            hessian = self._two_stage_hessian(cols, tangent, curved)
            return Expansion(self.gradient(cols), hessian, outer, tangent)
        if curved:
            own += point.curvature(dual.lam, dual.first, cols)
        return Expansion(gradient, outer + own, outer, tangent)

    def _two_stage_hessian(self, cols: Index, tangent: Array, curved: bool) -> Array:
        """The Hessian of mean v − Q + κ′Σpg along the curve λ(θ)."""
        point, lam, probs = self.point, self.dual.lam, self.dual.first
        kappa, t, by_row = self._adjoint
        moved = self.row_slopes(cols, tangent)
        moved -= probs @ moved
        paired = point.jacobian(by_row, ALL, cols).T @ tangent
        paired -= cross(moved, probs, point.directional(kappa, cols))
        hessian = gram(moved, np.sqrt(probs)) + cross(moved, probs * t, moved) + paired + paired.T
        if curved:
            hessian += point.curvature(lam, by_row, cols) + point.curvature(kappa, probs, cols)
        return hessian

    def row_slopes(self, cols: Index, tangent: Array) -> Array:
        """Return the total derivative of each vᵢ in θ, with λ following."""
        values = self.point.values.columns(self.dual.active)
        return self.point.directional(self.dual.lam, cols) + values.dense() @ tangent

    def row_values(self) -> Array:
        """For ETEL, the derivative of the value in each row's weight, up to a constant."""
        _, t, _ = self._adjoint
        return self.dual.v + self.dual.first / self.objective.moments.weights * (1 + t)
