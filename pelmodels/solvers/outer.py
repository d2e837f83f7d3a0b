"""The outer problem: proximal Newton on the profile, for every model, divergence and penalty."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pelmodels._types import Array
from pelmodels.solvers.groups import solve_grouped
from pelmodels.solvers.inner import ARMIJO
from pelmodels.solvers.linalg import cholesky, firm_cholesky, solve
from pelmodels.solvers.objective import Expansion, Objective, State
from pelmodels.solvers.quadratic import Constraints, solve_quadratic
from pelmodels.solvers.sparse_inner import violators
from pelmodels.solvers.terms import PenaltyTerm

Outcome = Literal[
    "converged",
    "maxiter",
    "stalled",
    "hull",
    "diverged",
    "separated",
    "boundary",
    "abandoned",
    "unranked",
]

# A step of this many standard errors that no longer shrinks is rounding, not a failure.
_ROUNDING = 1e-4
# Newton's method needs far fewer steps than this, except along a valley.
PATIENCE = 40
# Ridges on λ, in units of Ω, from one that acts like GMM to one that hardly acts.
_HULL_RIDGES = (1.0, 3e-2, 1e-3, 3e-5, 1e-6)
# Levenberg's damping starts where it barely shortens a step, and gives up where none is left.
_LEAST_DAMPING, _MOST_DAMPING = 1e-4, 1e6


@dataclass(frozen=True)
class Control:
    """When to stop: after `maxiter` steps, or at a Newton step of `tol` standard errors.

    A path also abandons a level once its statistic passes `ceiling`, or is still above `rival`
    after many steps: a high penalty can send the parameters along a valley that has no end.
    Levenberg's damping starts at `damping`.
    """

    maxiter: int = 200
    tol: float = 1e-7
    ceiling: float = math.inf
    rival: float = math.inf
    damping: float = 0.0


@dataclass
class Solution:
    """Where the iteration ended, and why. `culprits` are the parameters to blame, if known."""

    objective: Objective
    state: State
    outcome: Outcome
    iterations: int
    culprits: tuple[int, ...] = ()

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"

    @property
    def total(self) -> float:
        return self.objective.total(self.state)


def minimize(
    objective: Objective,
    start: Array | State,
    control: Control,
    constraints: Constraints | None = None,
) -> Solution:
    """Find a local minimum, from a start that satisfies the constraints but maybe not the hull."""
    state = start if isinstance(start, State) else objective.evaluate(start)
    if not state.feasible:
        state = _enter_hull(objective, state, constraints)
    if not state.feasible:
        return Solution(objective, state, "hull" if state.dual.status == "hull" else "stalled", 0)
    return _Newton(objective, control, constraints).run(state)


def _enter_hull(objective: Objective, state: State, constraints: Constraints | None) -> State:
    """Look for a θ at which the inner problem has a solution.

    A ridge on λ makes the objective finite everywhere, and like GMM while it is large. Its
    minimisers lead into the hull as it shrinks.
    """
    if not state.point.values.finite() or objective.moment_penalty is not None:
        return state
    theta, lam = state.theta, None
    for strength in _HULL_RIDGES:
        second = objective.moments.at(theta).values.gram(objective.moments.weights)
        ridge = strength * (second + 1e-10 * np.diag(second.diagonal()))
        relaxed = objective.replace(penalty=None, ridge=ridge)
        current = relaxed.evaluate(theta, lam)
        if not current.feasible:
            break
        current = _Newton(relaxed, Control(20, 1e-2), constraints).run(current).state
        theta, lam = current.theta, current.dual.lam
        if (candidate := objective.evaluate(theta, lam)).feasible:
            return candidate
    return state


class _Newton:
    def __init__(
        self, objective: Objective, control: Control, constraints: Constraints | None
    ) -> None:
        self.objective, self.control, self.constraints = objective, control, constraints
        self.damping = control.damping
        self.inherited: tuple[Array, Array] | None = None
        # The last working set, θ and expansion, and the curvature learnt from them.
        self.memory: tuple[Array, Array, Expansion, Array] | None = None

    def run(self, state: State) -> Solution:
        objective, control = self.objective, self.control
        size, last, iterations = objective.moments.size, math.inf, 0
        check_zeros, late_ceiling = (
            objective.moments.traits.cheap_jacobian,
            min(control.rival, control.ceiling),
        )
        undamped = None
        while True:
            cols = self._working_set(state, check_zeros)
            if cols.size == 0:
                local, target, distance = None, state.theta[cols], 0.0
            else:
                local = state.expand(cols)
                hessian = self._hessian(state, cols, local)
                target, exact = self._propose(state, cols, local, hessian)
                step = target - state.theta[cols]
                distance = math.sqrt(size * max(step @ hessian @ step, 0)) if exact else math.inf
            same_support = (
                objective.penalty is None or ((target == 0) == (state.theta[cols] == 0)).all()
            )
            stuck = last * 0.9 < distance < max(_ROUNDING, control.tol)
            if (distance <= control.tol and same_support) or stuck:
                if self.damping > 0 and undamped is not state:
                    self.damping, last, undamped = 0.0, math.inf, state
                    iterations += 1
                    continue
                # Where the profile is flat, no step without any damping may exist.
                if self.damping <= _LEAST_DAMPING:
                    if check_zeros or objective.penalty is None:
                        return Solution(objective, state, "converged", iterations)
                    check_zeros, last = True, math.inf
                    continue
            if iterations >= control.maxiter:
                return Solution(objective, state, "maxiter", iterations)
            iterations += 1
            assert local is not None
            trial = self._search(state, cols, local, target, distance)
            if trial is None:
                if self.damping > _MOST_DAMPING:
                    return Solution(objective, state, "stalled", iterations)
                self.damping = max(100 * self.damping, _LEAST_DAMPING)
                self.memory = self.inherited = state.learnt = None
                continue
            state, last, check_zeros = trial, distance, objective.moments.traits.cheap_jacobian
            if state.statistic > (control.ceiling if iterations < PATIENCE else late_ceiling):
                return Solution(objective, state, "abandoned", iterations)

    def _working_set(self, state: State, check_zeros: bool) -> Array:
        """The nonzero parameters, and if asked the zeros that violate their condition."""
        penalty = self.objective.penalty
        if penalty is None or self.constraints is not None:
            return np.arange(len(state.theta))
        free = penalty.in_play(state.theta)
        if check_zeros and not free.all():
            slopes, groups = penalty.slopes(state.theta), penalty.groups
            most = 10 + int(free.sum())
            free[violators(state.gradient(), slopes, ~free, penalty.scales, most, groups)] = True
        return np.flatnonzero(free)

    def _hessian(self, state: State, cols: Array, local: Expansion) -> Array:
        hessian = local.hessian
        if not self.objective.moments.traits.cheap_curvature:
            learnt = self._learn(state, cols, local)
            if cholesky(hessian + learnt) is not None:
                hessian = hessian + learnt
        if self.constraints is not None and cholesky(hessian) is None:
            # Curvature across the constraints does not affect the step, so it may be made positive.
            rows = self.constraints[0]
            across = firm_cholesky(rows @ solve(firm_cholesky(local.outer), rows.T))
            hessian = hessian + 100 * rows.T @ solve(across, rows)
        if cholesky(hessian) is None:
            # Negative curvature is kept in part: without any, steps along a ridge are too short.
            for share in (0.8, 0.4, 0.0):
                hessian = local.outer + share * (local.hessian - local.outer)
                if share == 0 or cholesky(hessian) is not None:
                    break
        scale = local.outer.diagonal()
        floor = 0.0
        short = self.objective.moments.k_moments < self.objective.moments.k_params
        if (short or self.objective.moment_penalty) and self.objective.penalty is not None:
            # With fewer active moments than parameters the profile is flat in some directions.
            scale, floor = np.maximum(scale, self.objective.penalty.scales[cols] ** 2), 1e-9
        return hessian + np.diag((self.damping + floor) * scale)

    def _learn(self, state: State, cols: Array, local: Expansion) -> Array:
        """Estimate the second derivatives of g, which the expansion lacks, by SR1 updates."""
        theta, learnt = state.theta[cols], np.zeros_like(local.hessian)
        if self.memory is None and state.learnt is not None:
            self.inherited = state.learnt
        if self.inherited is not None:
            _, mine, theirs = np.intersect1d(cols, self.inherited[0], True, return_indices=True)
            learnt[np.ix_(mine, mine)] = self.inherited[1][np.ix_(theirs, theirs)]
        if self.memory is not None and np.array_equal(self.memory[0], cols):
            _, before, previous, learnt = self.memory
            step = theta - before
            explained = ((local.hessian + previous.hessian) / 2 + learnt) @ step
            rest = local.gradient - previous.gradient - explained
            units = np.sqrt(np.maximum(local.outer.diagonal(), 1e-300))
            if abs(rest @ step) > 1e-2 * np.linalg.norm(rest / units) * np.linalg.norm(
                step * units
            ):
                learnt = learnt + np.outer(rest, rest) / (rest @ step)
        self.memory = cols, theta, local, learnt
        self.inherited = state.learnt = cols, learnt
        return learnt

    def _propose(
        self, state: State, cols: Array, local: Expansion, hessian: Array
    ) -> tuple[Array, bool]:
        penalty = self.objective.penalty
        term = None if penalty is None else penalty.on(cols)
        return minimize_model(hessian, local.gradient, state.theta[cols], term, self.constraints)

    def _search(
        self, state: State, cols: Array, local: Expansion, target: Array, distance: float
    ) -> State | None:
        objective, step = self.objective, target - state.theta[cols]
        if not np.isfinite(step).all():
            return None
        current = objective.total(state)
        gain = distance**2 / objective.moments.size if math.isfinite(distance) else 0.0
        # Close to the end a true gain is smaller than the rounding of the objective.
        slack = 1e-14 * (1 + abs(current)) + (1e-10 if distance < _ROUNDING else 0.0)
        for length in (1.0, 0.4, 0.1, 0.02):
            theta, lam = state.theta.copy(), state.dual.lam.copy()
            theta[cols] = target if length == 1 else theta[cols] + length * step
            lam[state.dual.active] += length * (local.tangent @ step)
            bound = current - ARMIJO * length * gain + slack
            trial = objective.evaluate(theta, lam, state.factor, bound)
            if objective.total(trial) <= bound:
                if length == 1:
                    self.damping = self.damping / 10 if self.damping > 1e-7 else 0.0
                elif length < 0.2:
                    self.damping = max(3 * self.damping, _LEAST_DAMPING)
                return trial
        return None


def minimize_model(
    hessian: Array,
    gradient: Array,
    theta: Array,
    term: PenaltyTerm | None,
    constraints: Constraints | None = None,
) -> tuple[Array, bool]:
    """Minimise a quadratic model around θ plus the penalty; also say whether that succeeded."""
    if term is None:
        moved = (
            None
            if constraints is None
            else (constraints[0], constraints[1] - constraints[0] @ theta)
        )
        nothing = np.zeros(len(theta))
        step, _, solved = solve_quadratic(hessian, gradient, nothing, nothing, moved)
        return theta + step, solved
    linear, target = gradient - hessian @ theta, theta
    slopes = term.slopes(theta)
    for _ in range(20):
        target, solved = solve_grouped(hessian, linear, slopes, target, term.groups, constraints)
        previous, slopes = slopes, term.slopes(target)
        if not solved or np.abs(slopes - previous).max() == 0:
            break
        # Linearising the penalty converges slowly where it bends; Newton's step does not.
        if (
            constraints is None
            and not term.groups
            and (bent := _bent_step(hessian, linear, target, term)) is not None
        ):
            target, slopes = bent, term.slopes(bent)
            zeros = target == 0
            if (np.abs(hessian[zeros] @ target + linear[zeros]) <= slopes[zeros]).all():
                break
    return target, solved


def _bent_step(hessian: Array, linear: Array, x: Array, term: PenaltyTerm) -> Array | None:
    """Take a Newton step with the penalty's curvature, if it stays where that curvature holds."""
    used = np.flatnonzero((x != 0) | (term.factors == 0))
    part, now = term.on(used), x[used]
    block, bends = hessian.take(used, 0).take(used, 1), part.bends(now)
    if not bends.any() or (factor := cholesky(block + np.diag(bends))) is None:
        return None
    moved = now - solve(factor, block @ now + linear[used] + np.sign(now) * part.slopes(now))
    if (moved * now * part.factors < 0).any() or not np.array_equal(part.bends(moved), bends):
        return None
    result = np.zeros_like(x)
    result[used] = moved
    return result
