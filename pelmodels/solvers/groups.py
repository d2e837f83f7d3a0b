"""Entries that a penalty keeps or drops together, and the quadratic program with their norms."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pelmodels._types import Array, Index
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve
from pelmodels.solvers.quadratic import Constraints, solve_quadratic

# How closely each group's pull must match its weight; the second suffices once rounding rules.
_SOLVED, _ROUNDING = 1e-11, 1e-6
# Newton's method needs about five steps from a cold start.
_MOST_STEPS = 60
# A radius, relative to the penalty's threshold, that is as good as zero.
_VANISHING = 1e-12


class Group(NamedTuple):
    """Some positions, and a lower triangle L such that their size is |L′x|."""

    members: Array
    root: Array


@dataclass(frozen=True)
class Groups:
    """Disjoint groups. An entry that is in none stands alone."""

    items: tuple[Group, ...] = ()

    def __iter__(self) -> Iterator[Group]:
        return iter(self.items)

    def __len__(self) -> int:
        return len(self.items)

    @classmethod
    def of(cls, members: list[Array]) -> "Groups":
        """Return groups with the Euclidean norm; fewer than two members make none."""
        return cls(tuple(Group(own, np.eye(len(own))) for own in members if len(own) > 1))

    def measured(self, metric: Callable[[Array], Array]) -> "Groups":
        """Return the groups with sizes √(x′Mx), given M as a function of the members."""
        return Groups(tuple(Group(own, firm_cholesky(metric(own))) for own, _ in self))

    def on(self, which: Index, length: int) -> "Groups":
        """Return the groups among some of `length` entries, with the others at zero."""
        if not self.items or isinstance(which, slice):
            return self
        places, found = np.full(length, -1), []
        places[which] = np.arange(len(places[which]))
        for members, root in self:
            if (inside := places[members] >= 0).any():
                part = root if inside.all() else firm_cholesky(root[inside] @ root[inside].T)
                found.append(Group(places[members[inside]], part))
        return Groups(tuple(found))

    def placed(self, positions: Array) -> "Groups":
        """Undo `on`: entry k moves to `positions[k]`."""
        return Groups(tuple(Group(positions[own], root) for own, root in self))

    def whole(self, mask: Array) -> Array:
        """Return a mask with all of each group that it touches."""
        mask = mask.copy()
        for members, _ in self:
            mask[members] = mask[members].any()
        return mask

    def around(self, k: int) -> Array:
        """Return an entry with the rest of its group."""
        return next((own for own, _ in self if k in own), np.array([k]))

    def widths(self, length: int) -> Array:
        """Return the number of members of each entry's group."""
        widths = np.ones(length)
        for members, _ in self:
            widths[members] = len(members)
        return widths

    def sizes(self, x: Array, scales: Array | float = 1.0) -> Array:
        """Return scales·|x|, or for a member the size of its group."""
        sizes = scales * np.abs(x)
        for members, root in self:
            sizes[..., members] = np.linalg.norm(x[..., members] @ root, axis=-1, keepdims=True)
        return sizes

    def pulls(self, gradient: Array) -> Array:
        """Return the least weight of a penalty on `sizes` that holds each entry at zero."""
        pulls = np.abs(gradient)
        for members, root in self:
            pulls[members] = np.linalg.norm(half_solve(root, gradient[members]))
        return pulls

    def squares(self, x: Array, variance: Array) -> Array:
        """Return each entry's Wald statistic x²/V, or its group's x′V⁻¹x."""
        squares = x**2 / np.maximum(variance.diagonal(), 1e-300)
        for own, _ in self:
            squares[own] = x[own] @ solve(firm_cholesky(variance[np.ix_(own, own)]), x[own])
        return squares


NO_GROUPS = Groups()


def held_at_zero(x: Array, variance: Array, members: Array) -> tuple[Array, Array]:
    """Return the minimum x of a quadratic, and its inverse Hessian, with some entries at zero."""
    for k in members:
        column = variance[:, k] / variance[k, k]
        x, variance = x - column * x[k], variance - np.outer(column, variance[k])
    return x, variance


def solve_grouped(
    hessian: Array,
    linear: Array,
    weights: Array,
    start: Array,
    groups: Groups,
    constraints: Constraints | None = None,
) -> tuple[Array, bool]:
    """As `solve_quadratic`, with one weight times its size for each group; return x and success."""
    groups = groups and Groups(tuple(group for group in groups if weights[group.members[0]] > 0))
    if not groups:
        x, _, solved = solve_quadratic(hessian, linear, weights, start, constraints)
        return x, solved
    basis, begin = np.eye(len(start)), start.astype(float)
    for members, root in groups:
        basis[np.ix_(members, members)] = half_solve(root, np.eye(len(members)), transpose=True)
        begin[members] = start[members] @ root
    program = _Ridges(
        basis.T @ hessian @ basis,
        linear @ basis,
        weights,
        np.array([np.isin(np.arange(len(start)), group.members) for group in groups]),
        None if constraints is None else (constraints[0] @ basis, constraints[1]),
    )
    x, solved = program.minimize(begin)
    return basis @ x, solved


class _Iterate(NamedTuple):
    """The minimum at some radii; each group's `direction` is minus its gradient over its weight."""

    radii: Array
    x: Array
    value: float
    direction: Array
    solved: bool


class _Ridges:
    """The program with Euclidean norms, each written as |x| = min over r ≥ 0 of (|x|²/r + r)/2.

    At fixed radii r it is an L1 program with ridges. Its value is smooth and convex in r, even
    where a radius of zero removes a group, so Newton's method applies and gives exact zeros.
    """

    def __init__(
        self,
        hessian: Array,
        linear: Array,
        weights: Array,
        membership: Array,
        constraints: Constraints | None,
    ) -> None:
        self.hessian, self.linear, self.constraints = hessian, linear, constraints
        self.membership, self.grouped = membership, membership.any(axis=0)
        self.weights = weights[membership.argmax(axis=1)]
        self.lone_weights = np.where(self.grouped, 0.0, weights)

    def _ridges(self, radii: Array) -> tuple[Array, Array]:
        """Return a mask of the entries in play, and the ridge of each entry."""
        if self.constraints is not None:
            # A constraint on a removed group would leave its multiplier undetermined.
            radii = np.maximum(radii, _VANISHING * self.weights / self.hessian.diagonal().max())
        ridges = np.divide(self.weights, radii, out=np.zeros(len(radii)), where=radii > 0)
        ridges = ridges @ self.membership
        return ~self.grouped | (ridges > 0), ridges

    def _at(self, radii: Array, start: Array) -> _Iterate:
        (inside, ridges), x, bound = self._ridges(radii), np.zeros(len(start)), self.constraints
        x[inside], multipliers, solved = solve_quadratic(
            self.hessian[np.ix_(inside, inside)] + np.diag(ridges[inside]),
            self.linear[inside],
            self.lone_weights[inside],
            start[inside],
            None if bound is None else (bound[0][:, inside], bound[1]),
        )
        gradient = self.hessian @ x + self.linear
        value = (x @ (gradient + self.linear + ridges * x) + self.weights @ radii) / 2
        value += self.lone_weights @ np.abs(x)
        if bound is not None:
            gradient += multipliers @ bound[0]
            value += multipliers @ (bound[0] @ x - bound[1])
        direction = -gradient * self.membership / self.weights[:, None]
        return _Iterate(radii, x, value, direction, solved)

    def _targets(self, now: _Iterate, pulls: Array) -> Iterator[Array]:
        """Yield radii to try, the most ambitious first."""
        inside, ridges = self._ridges(now.radii)
        free = inside & ((now.x != 0) | (self.lone_weights == 0))
        moved = self.hessian @ now.direction.T
        factor = firm_cholesky(self.hessian[np.ix_(free, free)] + np.diag(ridges[free]))
        absorbed = half_solve(factor, moved[free])
        curvature = now.direction @ moved - absorbed.T @ absorbed
        if self.constraints is not None:
            rows = self.constraints[0]
            across = half_solve(factor, rows[:, free].T)
            ridge = np.diag(1e-14 * (rows**2 / np.maximum(self.hessian.diagonal(), 1e-300)).sum(1))
            broken = rows @ now.direction.T - across.T @ absorbed
            curvature += broken.T @ solve(firm_cholesky(across.T @ across + ridge), broken)
        root = firm_cholesky(curvature)
        # A lone group's 1/pull is linear in its radius, so the first step would be exact for it.
        for slope, lengths in (
            (pulls**2 * (1 - pulls), (1.0,)),
            ((1 - pulls**2) / 2, 0.25 ** np.arange(12.0)),
        ):
            centre = now.radii @ root - half_solve(root, self.weights * slope)
            target = optimize.nnls(root.T, centre, maxiter=30 * len(centre))[0]
            yield from (target + (1 - length) * (now.radii - target) for length in lengths)

    def minimize(self, start: Array) -> tuple[Array, bool]:
        now, last = self._at(np.sqrt(self.membership @ start**2), start), np.inf
        for _ in range(_MOST_STEPS):
            pulls = np.linalg.norm(now.direction, axis=1)
            error = np.where(now.radii > 0, np.abs(pulls - 1), pulls - 1).max()
            if not np.isfinite(error) or error < _SOLVED or last / 2 < error < _ROUNDING:
                break
            slack = 1e-13 * (abs(now.value) + abs(self.linear @ now.x))
            trials = (self._at(radii, now.x) for radii in self._targets(now, pulls))
            if (better := next((t for t in trials if t.value <= now.value + slack), None)) is None:
                break
            now, last = better, error
        return now.x * ~((now.radii == 0) @ self.membership), bool(now.solved and error < _ROUNDING)
