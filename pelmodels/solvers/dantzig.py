"""The Dantzig-type linear program of a projection, by row and column generation on HiGHS."""

import time
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Point

# A Jacobian with at most this many cells is formed once; a larger one is read in slices.
_DENSE = 300_000
_BATCH = 25
# The cost of missing a constraint. It keeps every restricted program feasible, and its duals
# then point to the columns that would help.
_ELASTIC = 1e4


class StandardJacobian:
    """Γ with rows over the moments' standard deviations and columns over the parameters' scales."""

    def __init__(self, point: Point, spread: Array, scales: Array, dense: bool = False) -> None:
        self.point, self.spread = point, spread
        self.scales = np.where(scales > 0, scales, 1.0)
        self.shape = len(spread), len(scales)
        self.weights, self.matrix = point.moments.weights, None
        if dense or self.shape[0] * self.shape[1] <= _DENSE:
            self.matrix = point.jacobian(self.weights) / spread[:, None] / self.scales

    def block(self, rows: Array, cols: Array) -> Array:
        if self.matrix is not None:
            return self.matrix.take(rows, 0).take(cols, 1)
        block = self.point.jacobian(self.weights, rows, cols)
        return block / self.spread[rows, None] / self.scales[cols]

    def left(self, a: Array) -> Array:
        """Return Γ′a."""
        if self.matrix is not None:
            used = np.flatnonzero(a)
            return a[used] @ self.matrix[used]
        return self.point.gradient(a / self.spread, self.weights) / self.scales

    def right(self, y: Array) -> Array:
        """Return Γ y."""
        if self.matrix is not None:
            return self.matrix @ y
        return self.point.slope(y / self.scales, self.weights) / self.spread


@dataclass
class Row:
    """A row of the projection, the τ that it meets, and whether it is the optimum for that τ."""

    a: Array
    tau: float
    optimal: bool


class _Program:
    def __init__(
        self, jacobian: StandardJacobian, target: Array, loose: Array, other: Array | None
    ) -> None:
        import highspy

        self.jacobian, self.target, self.loose, self.other = jacobian, target, loose, other
        self.highs = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("simplex_scale_strategy", 0),
        ):
            self.highs.setOptionValue(option, value)
        self.params = np.zeros(0, dtype=int)
        self.moments = np.zeros(0, dtype=int)
        # Where each moment's positive part lies among the columns; the negative one follows it.
        self.places = np.zeros(0, dtype=int)
        self.extra = int(other is not None)
        if other is not None:
            self.highs.addRow(0.0, 0.0, 0, np.zeros(0, np.int32), np.zeros(0))

    def _bounds(self, params: Array, tau: float) -> tuple[Array, Array]:
        return self.target[params] - tau * self.loose[params], self.target[
            params
        ] + tau * self.loose[params]

    def add_constraints(self, params: Array, tau: float) -> None:
        count, first = len(params), self.highs.getNumRow()
        block = self.jacobian.block(self.moments, params).T
        index = np.tile(np.concatenate([self.places, self.places + 1]), count).astype(np.int32)
        starts = np.arange(count, dtype=np.int32) * 2 * len(self.moments)
        values = np.hstack([block, -block]).ravel()
        self.highs.addRows(count, *self._bounds(params, tau), len(values), starts, index, values)
        rows = np.repeat(np.arange(first, first + count, dtype=np.int32), 2)
        self._add_pairs(_ELASTIC, count, rows, np.tile([1.0, -1.0], count))
        self.params = np.concatenate([self.params, params])

    def add_moments(self, moments: Array) -> None:
        block = self.jacobian.block(moments, self.params)
        if self.other is not None:
            block = np.column_stack([self.other[moments], block])
        count, height = block.shape
        places = self.highs.getNumCol() + 2 * np.arange(count)
        rows = np.tile(np.arange(height, dtype=np.int32), 2 * count)
        self._add_pairs(1.0, count, rows, np.hstack([block, -block]).ravel())
        self.moments, self.places = (
            np.concatenate([self.moments, moments]),
            np.concatenate([self.places, places]),
        )

    def _add_pairs(self, cost: float, count: int, rows: Array, values: Array) -> None:
        width = 2 * count
        starts = np.arange(width, dtype=np.int32) * (len(rows) // width)
        self.highs.addCols(
            width,
            np.full(width, cost),
            np.zeros(width),
            np.full(width, np.inf),
            len(rows),
            starts,
            rows,
            values,
        )

    def set_tau(self, tau: float) -> None:
        for place, (lower, upper) in enumerate(zip(*self._bounds(self.params, tau), strict=True)):
            self.highs.changeRowBounds(place + self.extra, lower, upper)

    def solve(self, seconds: float) -> tuple[Array, Array]:
        """Return the restricted optimum, and each moment's price under its duals."""
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
        self.highs.run()
        solution = self.highs.getSolution()
        columns, duals = np.array(solution.col_value), np.array(solution.row_dual)
        a, y = np.zeros(self.jacobian.shape[0]), np.zeros(self.jacobian.shape[1])
        a[self.moments] = columns[self.places] - columns[self.places + 1]
        y[self.params] = duals[self.extra :]
        prices = self.jacobian.right(y)
        return a, prices if self.other is None else prices + duals[0] * self.other


def _largest(excess: Array, taken: Array) -> Array:
    excess[taken] = 0
    found = np.flatnonzero(excess > 1e-7)
    if len(found) > _BATCH:
        found = np.sort(found[np.argpartition(-excess[found], _BATCH)[:_BATCH]])
    return found


def solve_row(
    jacobian: StandardJacobian,
    target: Array,
    tau: float,
    exact: Array | None = None,
    orthogonal_to: Array | None = None,
    seconds: float = 10.0,
) -> Row | None:
    """Minimise ‖a‖₁ subject to ‖Γ′a − target‖∞ ≤ τ, for a target of largest entry one.

    Parameters
    ----------
    exact : ndarray, optional
        Parameters whose constraints must hold with τ = 0.
    orthogonal_to : ndarray, optional
        A row to which `a` must be orthogonal.
    seconds : float
        After this time τ is raised to what the best row so far meets.

    Returns
    -------
    Row or None
        None if no τ is feasible, because the exact constraints are not.
    """
    deadline = time.monotonic() + seconds
    k, loose = int(np.argmax(np.abs(target))), np.ones(jacobian.shape[1])
    exact = np.zeros(0, dtype=int) if exact is None else exact
    loose[exact] = 0.0
    program, first = _Program(jacobian, target, loose, orthogonal_to), np.union1d(exact, [k])
    program.add_constraints(first, tau)
    seeds = np.argsort(-np.abs(jacobian.right(target)), kind="stable")[:10]
    if (owners := jacobian.point.moments.owners) is not None:
        seeds = np.union1d(seeds, owners[first][owners[first] >= 0])
    program.add_moments(seeds)
    best: Row | None = None
    while True:
        a, prices = program.solve(max(deadline - time.monotonic(), 0.05))
        gaps = np.abs(jacobian.left(a) - target)
        on_target = gaps[exact].max(initial=0.0) < 1e-6
        reached = float((gaps * loose).max())
        if on_target and (best is None or reached < best.tau):
            best = Row(a, max(reached, tau), False)
        constraints = _largest(gaps - tau * loose, program.params)
        moments = _largest(np.abs(prices) - 1, program.moments)
        if moments.size == 0 and (reached > tau + 1e-6 or not on_target) and constraints.size == 0:
            if tau > 1e3 or (loose[k] and tau >= 0.9) or not loose[program.params].any():
                return best
            tau = tau * 1.25 if tau < 1 else tau * 4
            tau = min(tau, 0.9) if loose[k] else tau
            program.set_tau(tau)
        elif moments.size == 0 and constraints.size == 0:
            return Row(a, tau, True)
        if time.monotonic() > deadline:
            return best
        if moments.size:
            program.add_moments(moments)
        if constraints.size:
            program.add_constraints(constraints, tau)
