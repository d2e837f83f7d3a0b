"""Likelihood-ratio statistics and intervals, from the profile of the objective."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from pelmodels._types import ALL, Array
from pelmodels.selection.criteria import canonical_order
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.inner import Dual
from pelmodels.solvers.linalg import cholesky, firm_cholesky, half_solve, solve
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import Control, Solution, minimize, minimize_model
from pelmodels.solvers.quadratic import Constraints

_CONTROL = Control(maxiter=60)
_WAYPOINT_CONTROL = Control(10, 1e-2)  # A point on the way only has to start the next step.
_SHORTEST_STRIDE = 2e-3  # Shorter steps along the way mean that it ends at the hull.
_DISTANT_SHARE = 1 / 8  # A statistic above this share of n often has several local minima.
# An end is probed along an axis if the share of curvature lost there, times the squared share of n
# in the statistic, passes this. Each second minimum in 7000 ends from tiny samples had over 0.03.
_SOFTENED = 0.025
_PROBE_REACH = 2  # In standard errors per root of the statistic; nearer starts miss more.
_PROBE_RIDGE = 0.03  # On λ, in units of Ω. It spares a probe the slow proof that it left the hull.
# A probe only has to show which minimum it is heading for: to within so many standard errors.
_PROBE_CONTROL, _RETURNED = Control(30, 0.25), 0.75
_RESTARTS = 24
_RESTART_WORK = 2e7  # Restarts serve small samples; this many operations bound them in large ones.
_STATISTIC_TOLERANCE = 1e-7  # Statistics that differ by less are equal, up to the solver's error.
_ARRIVED = 1e-9  # A squared step, in standard errors, that leaves only rounding to correct.
_LONG_STEP = 1 / 16  # After a squared step of this share of n, λ is too far off to go unsolved.
_OVERSHOOT = 2  # A step that passes the cut-off by this many times as much is shortened.
_STIFFNESS = 100  # In units of the curvature at the estimate, more than a profile ever loses.
_MOST_FAILURES = 3  # With more failed fits outside an end, the end is not trusted.
# Past this many standard errors, a profile that is still under the cut-off stays there.
_UNBOUNDED_DISTANCE = 1e7


@dataclass(frozen=True)
class Functional:
    """A smooth function of θ: `evaluate` returns its value and its gradient."""

    evaluate: Callable[[Array], tuple[float, Array]]
    linear: bool = False

    @classmethod
    def affine(cls, row: Array, constant: float = 0.0) -> "Functional":
        return cls(lambda theta: (float(row @ theta) + constant, row), True)


def _stack(fixed: Constraints | None, row: Array, value: float) -> Constraints:
    if fixed is None:
        return row[None], np.array([value])
    return np.vstack([fixed[0], row]), np.append(fixed[1], value)


class Profile:
    """Twice n times the rise of the objective above its minimum at `state`."""

    def __init__(self, objective: Objective, state: State, control: Control = _CONTROL) -> None:
        self.objective, self.state, self.control = objective, state, control
        self.size, self.lowest = objective.moments.size, objective.total(state)
        self.everything = np.arange(len(state.theta))

    def rise(self, solution: Solution) -> float:
        """Return the statistic; it is negative if the fit was not the lowest minimum."""
        return 2 * self.size * (solution.total - self.lowest)

    def _step_onto(self, origin: State, constraints: Constraints) -> State:
        """Move onto the constraints along the quadratic model at a state."""
        local = origin.expand(self.everything)
        hessian = local.outer if cholesky(local.hessian) is None else local.hessian
        theta, _ = minimize_model(
            hessian, local.gradient, origin.theta, self.objective.penalty, constraints
        )
        lam = origin.dual.lam + local.tangent @ (theta - origin.theta)
        return self.objective.evaluate(theta, lam, origin.factor)

    def _follow_path(
        self, origin: State, constraints: Constraints, stride: float
    ) -> Solution | None:
        """Follow the minimum as the constraints move from a state to their values."""
        matrix, goal = constraints
        start, done = matrix @ origin.theta, 0.0
        for _ in range(40):
            share = min(done + stride, 1.0)
            moved = (matrix, start + share * (goal - start))
            if (landed := self._step_onto(origin, moved)).feasible:
                control = self.control if share == 1 else _WAYPOINT_CONTROL
                solution = minimize(self.objective, landed, control, moved)
                if share == 1:
                    return solution
                origin, done = solution.state, share
            elif (stride := stride / 3) < _SHORTEST_STRIDE:
                break
        return None

    def local_minimum(self, constraints: Constraints, origin: State | None = None) -> Solution:
        """Return the restricted minimum that is nearest to a state."""
        origin = origin or self.state
        if len(constraints[1]) == len(origin.theta):
            state = self.objective.evaluate(np.linalg.solve(*constraints), origin.dual.lam)
            status = state.dual.status
            return Solution(self.objective, state, "converged" if status == "solved" else status, 0)
        solution = minimize(
            self.objective, self._step_onto(origin, constraints), self.control, constraints
        )
        if solution.converged:
            return solution
        followed = self._follow_path(origin, constraints, 0.3)
        return solution if followed is None else self._better_of(solution, followed)

    def _better_of(self, holder: Solution, challenger: Solution) -> Solution:
        margin = _STATISTIC_TOLERANCE / self.size
        tied = (
            challenger.converged
            and not holder.converged
            and challenger.total < holder.total + margin
        )
        return challenger if tied or challenger.total < holder.total - margin else holder

    def _restarts(self, constraints: Constraints, anchor: Array) -> Iterator[Array]:
        """Yield restricted GMM fits under random weights for the rows."""
        moments, units = self.objective.moments, self.objective.moments.units
        basis = units[:, None] * linalg.null_space(constraints[0] * units)
        restricted, rows = moments.restrict(anchor, basis), np.arange(moments.nobs)
        order, rng = canonical_order(moments, self.state.theta), np.random.default_rng(0)
        for attempt in range(_RESTARTS if basis.size else 0):
            counts = np.empty(len(rows))
            counts[order] = rng.exponential(size=len(rows)) ** (1 + attempt % 3) + 1e-3
            weighted = restricted.take(rows, counts * moments.weights)
            yield anchor + basis @ iterated_gmm(weighted, np.zeros(basis.shape[1]), 1e-8)

    def is_distant(self, statistic: float) -> bool:
        """Whether a statistic is so large against n that other minima are likely."""
        return not statistic <= _DISTANT_SHARE * self.size

    def minimum(self, constraints: Constraints, origin: State | None = None) -> Solution:
        """Return the lowest restricted minimum that can be found."""
        best = self.local_minimum(constraints, origin)
        if best.converged and not self.is_distant(self.rise(best)):
            return best
        if len(constraints[1]) == len(self.everything):
            return best
        anchor = best.state.theta
        if (followed := self._follow_path(self.state, constraints, 0.15)) is not None:
            best = self._better_of(best, followed)
        work = self.objective.moments.nobs * self.objective.moments.k_moments**2
        starts, failures = self._restarts(constraints, anchor), 0
        for theta in itertools.islice(starts, int(_RESTART_WORK / work) + 2):
            restart = minimize(self.objective, theta, self.control, constraints)
            if restart.converged:
                best = self._better_of(best, restart)
            elif (failures := failures + 1) > (8 if best.converged else 4):
                break
        return best

    @cached_property
    def _information(self) -> Array:
        return firm_cholesky(self.state.expand(self.everything).outer)

    def error(self, gradient: Array) -> float:
        """Return the Wald standard error of a linear function."""
        return float(np.linalg.norm(half_solve(self._information, gradient)) / math.sqrt(self.size))

    @cached_property
    def covariance(self) -> Array:
        """The covariance under which the statistic is Wald's, near the estimate."""
        hessian, term = self.state.expand(self.everything).hessian, self.objective.penalty
        if term is not None:
            hessian = hessian + term.hessian(self.state.theta)
        factor = self._information if (own := cholesky(hessian)) is None else own
        return solve(factor, np.eye(len(factor))) / self.size

    def interval(self, function: Functional, cutoff: float) -> tuple[float, float]:
        """Return the ends of the interval; NaN for one that could not be verified."""
        return self.end(function, -1, cutoff), self.end(function, 1, cutoff)

    def end(
        self, function: Functional, side: int, cutoff: float, fixed: Constraints | None = None
    ) -> float:
        """Return the value of a function at which the statistic first reaches the cut-off."""
        centre, gradient = function.evaluate(self.state.theta)
        if not math.isfinite(cutoff):
            return side * cutoff
        if not gradient.any():
            return centre if function.linear else math.nan
        state = self._newton_end(function, side, cutoff, fixed)
        if state is not None:
            value = function.evaluate(state.theta)[0]
            if side * (value - centre) > 0 and (
                self._is_alone(state, function, cutoff, fixed)
                or self.rise(self.pinned(function, value, state, fixed, True)) > cutoff - 1e-6
            ):
                return value
        return _Bracketing(self, function, side, cutoff, fixed).end()

    def _is_alone(
        self, end: State, function: Functional, cutoff: float, fixed: Constraints | None
    ) -> bool:
        """Whether the minimum at an end shows no sign of another, so that restarts are needless.

        A second minimum needs a direction in which the profile has lost curvature. Fits that
        start far out along each such direction must come back.
        """
        if not self.is_distant(cutoff):
            return True
        rows = _stack(fixed, function.evaluate(end.theta)[1], 0.0)[0]
        local = end.expand(self.everything, exact=True)
        hessian, term = local.hessian, self.objective.penalty
        hessian = hessian if term is None else hessian + term.hessian(end.theta)
        root = half_solve(firm_cholesky(local.outer), np.eye(len(hessian))).T
        free = root @ np.linalg.qr((rows @ root).T, mode="complete")[0][:, len(rows) :]
        kept, axes = np.linalg.eigh(free.T @ hessian @ free)
        share = max(cutoff, end.statistic) / self.size
        soft = (free @ axes).T[(1 - kept) * share**2 > _SOFTENED]
        ridge = _PROBE_RIDGE * end.point.values.gram(self.objective.moments.weights)
        relaxed = self.objective.replace(ridge=ridge)
        for move in _PROBE_REACH * math.sqrt(share) * np.vstack([soft, -soft]):
            probe = minimize(relaxed, end.theta + move, _PROBE_CONTROL, (rows, rows @ end.theta))
            gap = probe.state.theta - end.theta
            if probe.state.feasible and self.size * (gap @ local.outer @ gap) > _RETURNED**2:
                return False
        return True

    def _newton_end(
        self, function: Functional, side: int, cutoff: float, fixed: Constraints | None
    ) -> State | None:
        """Newton's method on λ and θ together, with the statistic held at the cut-off.

        It must end with a Hessian that is positive definite where the function is constant, so
        what it finds is a minimum.
        """
        objective, state, term = self.objective, self.state, self.objective.penalty
        weights, divergence = objective.moments.weights, objective.divergence
        goal = self.lowest + cutoff / (2 * self.size)
        for _ in range(40):
            theta, local = state.theta, state.expand(self.everything)
            value, gradient, hessian = objective.total(state), local.gradient, local.hessian
            # An unsolved λ adds its own Newton step to the value and the gradient.
            unsolved = state.point.values.mean(state.dual.first)
            correction = solve(state.factor, unsolved)
            value, gradient = value + unsolved @ correction / 2, gradient + unsolved @ local.tangent
            if term is not None:
                if (theta * self.state.theta * term.factors < 0).any():
                    return None
                gradient = gradient + term.gradient(theta)
                hessian = hessian + term.hessian(theta)
            slope = side * function.evaluate(theta)[1]
            aim = goal - value, gradient, slope, slope @ (theta - self.state.theta), fixed
            convex = self._step_to(hessian, *aim)
            if (found := convex or self._step_to(local.outer, *aim)) is None:
                return None
            step, length = found
            distance = self.size * (length + unsolved @ correction)
            lam, change = state.dual.lam + correction, local.tangent @ step
            if divergence.two_stage or not _ARRIVED <= distance <= _LONG_STEP * self.size:
                for share in (1.0, 0.6, 0.3, 0.1):
                    trial = objective.evaluate(
                        theta + share * step, lam + share * change, state.factor
                    )
                    miss = 2 * self.size * (objective.total(trial) - goal)
                    if miss < _OVERSHOOT * cutoff:
                        break
                else:
                    return None
                if distance < _ARRIVED and abs(miss) < _STATISTIC_TOLERANCE:
                    return trial if convex else None
                state = trial
                continue
            point, lam = objective.moments.at(theta + step), lam + change
            v = point.values.dot(lam)
            value, first, second = divergence.terms(v, weights)
            if not math.isfinite(value):
                return None
            state = State(objective, point, Dual(lam, value, v, first, second, active=ALL))
        return None

    def _step_to(
        self,
        hessian: Array,
        gain: float,
        gradient: Array,
        slope: Array,
        travelled: float,
        fixed: Constraints | None,
    ) -> tuple[Array, float] | None:
        """Return the step up a slope at which the profile gains so much, and its squared length."""
        factor = convex = cholesky(hessian)
        if factor is None:
            # Curvature across the constraints does not move the minimum along them.
            rows = _stack(fixed, slope, 0.0)[0]
            across = firm_cholesky(rows @ solve(self._information, rows.T))
            if (factor := cholesky(hessian + _STIFFNESS * rows.T @ solve(across, rows))) is None:
                return None
        down, along = _solve_along(factor, np.column_stack([gradient, slope]), fixed).T
        if not (variance := slope @ along) > 0:
            return None
        if convex is not None and (room := 2 * gain + gradient @ down) > 0:
            step = math.sqrt(room / variance) * along - down
            return step, step @ hessian @ step
        # The profile is no parabola here, so follow its tangent, but not far enough to pass a peak.
        if not (rate := gradient @ along) > 0:
            return None
        level = along * (slope @ down) / variance - down
        reach = travelled / 2 / variance
        step = level + along * min(max((gain - gradient @ level / 2) / rate, -reach), reach)
        return step, ((step @ self._information) ** 2).sum()

    def pinned(
        self,
        function: Functional,
        value: float,
        origin: State,
        fixed: Constraints | None = None,
        thorough: bool = False,
    ) -> Solution:
        """Return the minimum with a function held at a value, linearising it as often as needed."""
        scale = self.error(function.evaluate(self.state.theta)[1])
        for _ in range(30):
            now, gradient = function.evaluate(origin.theta)
            if not (math.isfinite(now) and np.isfinite(gradient).all() and gradient.any()):
                break
            constraints = _stack(fixed, gradient, value - now + gradient @ origin.theta)
            solution = (self.minimum if thorough else self.local_minimum)(constraints, origin)
            if function.linear or not solution.state.feasible:
                return solution
            if abs(function.evaluate(solution.state.theta)[0] - value) < 1e-9 * (
                scale + 1e-4 * abs(value)
            ):
                return solution
            origin, thorough = solution.state, False
        lost = State(self.objective, origin.point, Dual(**vars(origin.dual)).failed("stalled"))
        return Solution(self.objective, lost, "stalled", 0)


class _Unverified(Exception):
    """Too many restricted fits failed for an end to be trusted."""


class _Bracketing:
    """Find an end by walking out along the profile, where Newton's method could not.

    Distances are in Wald standard errors from the estimate.
    """

    def __init__(
        self,
        profile: Profile,
        function: Functional,
        side: int,
        cutoff: float,
        fixed: Constraints | None,
    ) -> None:
        self.profile, self.function, self.cutoff, self.fixed = profile, function, cutoff, fixed
        self.centre, gradient = function.evaluate(profile.state.theta)
        self.scale, self.root = side * profile.error(gradient), math.sqrt(cutoff)
        # The farthest point known to be inside, and the last fit found outside.
        self.inside, self.near, self.gap = profile.state, 0.0, -self.root
        self.outside: Solution | None = None
        self.failures = 0

    def excess(self, distance: float, thorough: bool = False) -> float:
        if distance == self.near:
            return self.gap
        value = self.centre + distance * self.scale
        solution = self.profile.pinned(self.function, value, self.inside, self.fixed, thorough)
        gap = math.sqrt(min(max(self.profile.rise(solution), 0), 9 * self.cutoff)) - self.root
        if gap <= 0:
            # Any point under the cut-off is inside, whether or not it is the minimum.
            if distance > self.near:
                self.inside, self.near, self.gap = solution.state, distance, gap
            return gap
        self.outside = solution
        self.failures += solution.outcome not in ("converged", "hull")
        if self.failures > _MOST_FAILURES:
            raise _Unverified
        return gap

    def _crossing(self) -> float:
        far = max(self.root, 1.2 * self.near)
        while self.excess(far) <= 0:
            if far > _UNBOUNDED_DISTANCE:
                return math.inf
            far *= 1.5 if far < 20 else 8
        return float(optimize.brentq(self.excess, self.near, far, xtol=1e-7, rtol=1e-9))

    def end(self) -> float:
        try:
            for _ in range(4):
                distance = self._crossing()
                if math.isinf(distance):
                    return math.copysign(math.inf, self.scale)
                if self.outside is None or self.outside.outcome not in ("converged", "hull"):
                    break
                if (
                    not self.profile.is_distant(self.cutoff)
                    or self.excess(distance + 1e-5, True) > 0
                ):
                    return self.centre + distance * self.scale
        except (_Unverified, ValueError, RuntimeError):
            pass
        return math.nan


def _solve_along(factor: Array, right: Array, fixed: Constraints | None) -> Array:
    """Apply the inverse Hessian within the directions that the constraints leave open."""
    result = solve(factor, right)
    if fixed is not None:
        across = solve(factor, fixed[0].T)
        result -= across @ solve(firm_cholesky(fixed[0] @ across), fixed[0] @ result)
    return result
