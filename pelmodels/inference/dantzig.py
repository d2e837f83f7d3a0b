"""The Dantzig-type linear program of a projection, by row and column generation on HiGHS."""

import time
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Point

# A Jacobian with at most this many cells is formed once; a larger one is read in slices.
_DENSE = 300_000
_BATCH = 12
# τ is itself a variable, at this price above the value asked for. That raises it where the program
# is infeasible, or so nearly so that the row would be mostly noise, in the same solve.
TAU_PRICE = 50.0
# The price of missing an exact constraint keeps every restricted program feasible.
_EXACT_PRICE = 1e7
_HIGHEST_MARKUP = 4096
# A τ that must be met is priced up in these steps; a row too long for the last is rounding error.
_STRICT_MARKUPS = (64.0, 4096.0, 2.0**20)
# HiGHS meets constraints to 1e-7, so smaller violations than these are its rounding.
_VIOLATION, _EXACT_GAP = 1e-6, 1e-5
# A row that responds less than this to its target says nothing of it.
_LEAST_RESPONSE = 1e-3
# The programs are small, dense and scaled, and each solve takes few pivots: set-up is the cost.
_OPTIONS: dict[str, bool | int | str] = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "simplex_dual_edge_weight_strategy": 0,
}


@dataclass(frozen=True)
class Failure:
    """Why there is no projection, as a sentence in which `{names}` stands for the parameters."""

    reason: str


INSEPARABLE = Failure("The moments cannot separate {names} from other parameters")
OUT_OF_TIME = Failure("The projection for {names} found no solution within time_limit")


class Operator(Protocol):
    """A matrix Γ that is read in blocks and products, and the row that is each column's own."""

    shape: tuple[int, int]
    owners: Array | None

    def block(self, rows: Array, cols: Array) -> Array: ...
    def left(self, a: Array) -> Array: ...
    def right(self, y: Array) -> Array: ...


class StandardJacobian:
    """Γ with rows over the moments' standard deviations and columns over the parameters' scales.

    Parameters
    ----------
    directions : ndarray, optional
        Directions V in θ. The matrix is then (I − P)Γ, with P the projection on ΓV, so that
        `complete` turns any row into one that is insensitive to them.
    """

    def __init__(
        self, point: Point, spread: Array, scales: Array, directions: Array | None = None
    ) -> None:
        self.point, self.spread, self.weights = point, spread, point.moments.weights
        self.scales = np.where(scales > 0, scales, 1.0)
        self.shape, self.owners = (len(spread), len(scales)), point.moments.traits.owners
        self.matrix = None
        self.removed, self.loadings = np.zeros((self.shape[0], 0)), np.zeros((0, self.shape[1]))
        if not point.moments.traits.cheap_jacobian or self.shape[0] * self.shape[1] <= _DENSE:
            self.matrix = point.jacobian(self.weights) / spread[:, None] / self.scales
        if directions is not None and directions.size:
            self._deflate(directions)

    def _deflate(self, directions: Array) -> None:
        removed = np.linalg.qr(np.array([self.right(v * self.scales) for v in directions.T]).T)[0]
        loadings = np.array([self.left(column) for column in removed.T])
        # What is left of a parameter's own entry is its new unit, as a partial variance would be.
        shrink, owners = np.ones(self.shape[1]), self.owners
        if self.matrix is not None:
            self.matrix -= removed @ loadings
            shrink = np.abs(self.matrix).max(axis=0)
        if owners is not None:
            explained = np.abs(np.einsum("kf,fk->k", removed[owners], loadings))
            shrink = np.where(owners >= 0, 1 - explained, 1.0)
        shrink = np.sqrt(np.clip(shrink, 1e-4, 1))
        self.removed, self.loadings, self.scales = removed, loadings / shrink, self.scales * shrink
        if self.matrix is not None:
            self.matrix /= shrink

    def block(self, rows: Array, cols: Array) -> Array:
        if self.matrix is not None:
            return self.matrix.take(rows, 0).take(cols, 1)
        block = self.point.jacobian(self.weights, rows, cols)
        block = block / self.spread[rows, None] / self.scales[cols]
        return block - self.removed[rows] @ self.loadings[:, cols]

    def left(self, a: Array) -> Array:
        """Return Γ′a."""
        if self.matrix is not None:
            used = np.flatnonzero(a)
            return a[used] @ self.matrix[used]
        whole = self.point.gradient(a / self.spread, self.weights) / self.scales
        return whole - (a @ self.removed) @ self.loadings

    def right(self, y: Array) -> Array:
        """Return Γ y."""
        if self.matrix is not None:
            used = np.flatnonzero(y)
            return self.matrix[:, used] @ y[used]
        whole = self.point.slope(y / self.scales, self.weights) / self.spread
        return whole - self.removed @ (self.loadings @ y)

    def complete(self, a: Array) -> Array:
        """Return the weights of the original moments that a row stands for."""
        return (a - self.removed @ (a @ self.removed)) / self.spread


@dataclass
class Row:
    """A row of the projection, the τ that it meets, and whether it is the optimum for that τ."""

    a: Array
    tau: float
    optimal: bool


class _Program:
    """The restricted program. Its columns are τ, the elastic pairs, and signed moments."""

    def __init__(
        self,
        jacobian: Operator,
        target: Array,
        tau: float,
        exact: Array,
        other: Array | None,
    ) -> None:
        import highspy

        self.jacobian, self.target, self.other = jacobian, target, other
        self.highs = highs = highspy.Highs()
        for option in _OPTIONS.items():
            highs.setOptionValue(*option)
        self.params, self.moments, self.signs = exact, np.zeros(0, dtype=int), np.zeros(0)
        self.extra = int(other is not None)
        values = np.concatenate([np.zeros(self.extra), target[exact]])
        empty = np.zeros(0, np.int32), np.zeros(0)
        highs.addRows(len(values), values, values, 0, np.zeros(len(values), np.int32), *empty)
        highs.addCol(TAU_PRICE, tau, np.inf, 0, *empty)
        rows = np.repeat(np.arange(self.extra, len(values), dtype=np.int32), 2)
        self._add_columns(_EXACT_PRICE, 2 * len(exact), rows, np.tile([1.0, -1.0], len(exact)))
        self.first = highs.getNumCol()

    def add_constraints(self, params: Array, signs: Array) -> None:
        """Add sign·(Γ′a − target) ≤ τ, or its mirror image so that all rows share one sign."""
        count, width = len(params), len(self.moments)
        values = np.empty((count, 1 + width))
        values[:, 0] = -signs
        values[:, 1:] = self.jacobian.block(self.moments, params).T * self.signs
        index = np.tile(np.append(0, self.first + np.arange(width)), count).astype(np.int32)
        bound = self.target[params]
        lower, upper = np.where(signs > 0, -np.inf, bound), np.where(signs > 0, bound, np.inf)
        starts = np.arange(count, dtype=np.int32) * (1 + width)
        self.highs.addRows(count, lower, upper, values.size, starts, index, values.ravel())
        self.params = np.concatenate([self.params, params])

    def add_moments(self, moments: Array, signs: Array) -> None:
        """Let some moments take weights of these signs."""
        block = self.jacobian.block(moments, self.params)
        if self.other is not None:
            block = np.column_stack([self.other[moments], block])
        count, height = block.shape
        rows = np.tile(np.arange(height, dtype=np.int32), count)
        self._add_columns(1.0, count, rows, (block * signs[:, None]).ravel())
        self.moments = np.concatenate([self.moments, moments])
        self.signs = np.concatenate([self.signs, signs])

    def _add_columns(self, cost: float, width: int, rows: Array, values: Array) -> None:
        if width:
            starts = np.arange(width, dtype=np.int32) * (len(rows) // width)
            bounds = np.zeros(width), np.full(width, np.inf)
            self.highs.addCols(
                width, np.full(width, cost), *bounds, len(rows), starts, rows, values
            )

    def raise_prices(self, markup: float) -> None:
        """Multiply the original prices of τ and of missing an exact constraint."""
        exact = _EXACT_PRICE * min(markup, _HIGHEST_MARKUP)
        costs = np.append(TAU_PRICE * markup, np.full(self.first - 1, exact))
        self.highs.changeColsCost(self.first, np.arange(self.first, dtype=np.int32), costs)

    def solve(self, seconds: float) -> tuple[Array, float, Array, bool]:
        """Return the optimum, its τ, the prices of absent columns, and whether it was reached."""
        self.highs.setOptionValue("time_limit", self.highs.getRunTime() + seconds)
        self.highs.run()
        solution = self.highs.getSolution()
        columns, duals = np.array(solution.col_value), np.array(solution.row_dual)
        a = np.bincount(self.moments, self.signs * columns[self.first :], self.jacobian.shape[0])
        y = np.bincount(self.params, duals[self.extra :], self.jacobian.shape[1])
        prices = self.jacobian.right(y) + (0 if self.other is None else duals[0] * self.other)
        prices[self.moments[prices[self.moments] * self.signs > 0]] = 0
        return a, float(columns[0]), prices, self.highs.getModelStatus().name == "kOptimal"


def _largest(excess: Array) -> Array:
    found = np.flatnonzero(excess > _VIOLATION)
    if len(found) > _BATCH:
        found = np.sort(found[np.argpartition(-excess[found], _BATCH)[:_BATCH]])
    return found


def solve_row(
    jacobian: Operator,
    target: Array,
    tau: float,
    exact: Array | None = None,
    orthogonal_to: Array | None = None,
    seconds: float = 10.0,
    strict: bool = False,
) -> Row | Failure:
    """Minimise ‖a‖₁ subject to ‖Γ′a − target‖∞ ≤ τ, for a target of largest entry one.

    Parameters
    ----------
    tau : float
        The least τ; see `TAU_PRICE`.
    exact : ndarray, optional
        Parameters whose constraints must hold with τ = 0.
    orthogonal_to : ndarray, optional
        A row to which `a` must be orthogonal.
    seconds : float
        After this time τ is raised to what the best row so far meets.
    strict : bool
        Raise τ only if it is infeasible, however long the row that meets it.

    Returns
    -------
    Row or Failure
        A failure if no row meets the exact constraints and still responds to the target, or if
        none was found in time.
    """
    deadline = time.monotonic() + seconds
    exact = np.zeros(0, dtype=int) if exact is None else exact
    program = _Program(jacobian, target, tau, exact, orthogonal_to)
    k = np.argmax(np.abs(target), keepdims=True)
    program.add_constraints(k, -np.sign(target[k]))
    pulls = jacobian.right(target)
    seeds = _largest(np.abs(pulls))
    if (owners := jacobian.owners) is not None:
        own = owners[np.append(exact, k)]
        seeds = np.union1d(seeds, own[own >= 0])
    program.add_moments(seeds, np.where(pulls[seeds] < 0, -1.0, 1.0))
    row = _generate(program, tau, exact, deadline, 1.0)
    if not strict or isinstance(row, Failure) or not row.optimal:
        return row
    stricter: Row | Failure = row
    for markup in _STRICT_MARKUPS:
        if isinstance(stricter, Row) and stricter.optimal and stricter.tau > tau + _VIOLATION:
            program.raise_prices(markup)
            stricter = _generate(program, tau, exact, deadline, markup)
    if isinstance(stricter, Row) and stricter.tau <= tau + _VIOLATION:
        return replace(stricter, tau=tau)
    # The least feasible τ would give a row of noise, so the priced one serves.
    return replace(row, optimal=time.monotonic() <= deadline)


def _generate(
    program: _Program, tau: float, exact: Array, deadline: float, markup: float
) -> Row | Failure:
    """Add the constraints that are violated and the moments that would pay, until none is left."""
    jacobian, target, best = program.jacobian, program.target, None
    while True:
        a, allowed, prices, solved = program.solve(max(deadline - time.monotonic(), 0.05))
        gaps = jacobian.left(a) - target
        responds = (gaps + target) @ target > _LEAST_RESPONSE
        usable = responds and np.abs(gaps[exact]).max(initial=0.0) < _EXACT_GAP
        gaps[exact] = 0
        params, moments = _largest(np.abs(gaps) - allowed), _largest(np.abs(prices) - 1)
        if solved and params.size == 0 and moments.size == 0:
            if usable or markup >= _HIGHEST_MARKUP:
                return Row(a, allowed, True) if usable else INSEPARABLE
            # Nearly collinear columns need so long a row that missing the constraints was cheaper.
            markup *= 4
            program.raise_prices(markup)
        reached = max(float(np.abs(gaps).max()), tau)
        if usable and (best is None or reached < best.tau):
            best = Row(a, reached, False)
        if (late := time.monotonic() > deadline) or not solved:
            return best or (OUT_OF_TIME if late else INSEPARABLE)
        if moments.size:
            program.add_moments(moments, np.sign(prices[moments]))
        if params.size:
            program.add_constraints(params, np.sign(gaps[params]))
