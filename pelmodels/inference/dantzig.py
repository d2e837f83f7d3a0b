"""The Dantzig-type linear program of a projection, by generating its rows and columns."""

import math
import time
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import JacobianTerms, Point
from pelmodels.solvers.simplex import Vertex, simplex

# A Jacobian with at most this many cells is formed once, and so are factors with at most that many.
# Anything larger is read in slices.
_DENSE, _FACTORED = 300_000, 2_000_000
# τ is itself a variable, at this price above the value asked for. That raises it where the program
# is infeasible, or so nearly so that the row would be mostly noise, in the same solve.
TAU_PRICE = 50.0
# A round takes in this many constraints and moments, or more as the basis grows, from those that
# reach this share of their bounds.
_BATCH, _NEAR = 50, 0.8
# It lets go of all but as many outside the basis. That can lead in circles, so it ends after these.
_PRUNED_ROUNDS = 12
# Smaller violations than these are rounding.
_VIOLATION, _EXACT_GAP = 1e-6, 1e-5
# A moment undoes a proof of infeasibility if its price passes this share of the multipliers.
_PROOF = 1e-11
_ODD = -1
# A row that responds less than this to its target says nothing of it.
_LEAST_RESPONSE = 1e-3


@dataclass(frozen=True)
class Failure:
    """Why there is no projection, as a sentence in which `{names}` stands for the parameters."""

    reason: str


INSEPARABLE = Failure("The moments cannot separate {names} from other parameters")
OUT_OF_TIME = Failure("The projection for {names} found no solution within time_limit")


class Operator(Protocol):
    """A matrix Γ that is read in blocks and products."""

    def block(self, rows: Array, cols: Array) -> Array: ...
    def left(self, a: Array) -> Array: ...
    def right(self, y: Array) -> Array: ...


class Jacobian(Operator, Protocol):
    """Γ, the row that is each column's own, and any form of it that is quicker but less exact."""

    owners: Array | None
    sketch: Operator | None


def _combination(weights: Array, rows: Array) -> Array:
    used = (weights != 0).nonzero()[0]
    return weights[used] @ rows[used]


class _Factored:
    """Γ = A B′, of the data's rank. Memory bounds its products, so they are in single precision."""

    def __init__(self, firsts: Array, seconds: Array) -> None:
        self.firsts, self.seconds = np.ascontiguousarray(firsts), np.ascontiguousarray(seconds)
        self.singles = [np.asfortranarray(factor, np.float32) for factor in (firsts, seconds)]

    def block(self, rows: Array, cols: Array) -> Array:
        return self.firsts.take(rows, 0) @ self.seconds.take(cols, 0).T

    def left(self, a: Array) -> Array:
        return self.singles[1] @ _combination(a, self.firsts).astype(np.float32)

    def right(self, y: Array) -> Array:
        return self.singles[0] @ _combination(y, self.seconds).astype(np.float32)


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
        self.matrix: Array | None = None
        self.sketch: Operator | None = None
        self.removed, self.loadings = np.zeros((self.shape[0], 0)), np.zeros((0, self.shape[1]))
        if not point.moments.traits.cheap_jacobian or self.shape[0] * self.shape[1] <= _DENSE:
            self.matrix = point.jacobian(self.weights) / spread[:, None] / self.scales
        if directions is not None and directions.size:
            self._deflate(directions)
        if self.matrix is None and (terms := point.jacobian_terms()) is not None:
            self.sketch = self._factored(terms)

    def _factored(self, terms: JacobianTerms) -> "_Factored | None":
        if len(terms.left) * sum(self.shape) > _FACTORED:
            return None
        weights = terms.scale * (self.weights if terms.rows is None else self.weights @ terms.rows)
        firsts = np.hstack([terms.left.T * weights / self.spread[:, None], -self.removed])
        return _Factored(firsts, np.hstack([terms.right.T / self.scales[:, None], self.loadings.T]))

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
            return _combination(a, self.matrix)
        whole = self.point.gradient(a / self.spread, self.weights) / self.scales
        return whole - (a @ self.removed) @ self.loadings

    def right(self, y: Array) -> Array:
        """Return Γ y."""
        if self.matrix is not None:
            return _combination(y, self.matrix.T)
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


def _leading(values: Array, least: float, count: int) -> tuple[Array, Array]:
    """Return the positions and the signs of the largest entries above some size."""
    sizes = np.abs(values)
    found = (sizes > least).nonzero()[0]
    if len(found) > count:
        found = found[sizes[found].argpartition(-count)[-count:]]
    return found, np.sign(values[found])


def _both_signs(places: Array) -> tuple[Array, Array]:
    return np.concatenate([places, places]), np.repeat([1.0, -1.0], len(places))


class _Signed:
    """Positions with signs, of which the first are in the basis. Position −1 is the odd one out."""

    def __init__(self, length: int, *parts: tuple[Array, Array]) -> None:
        self.length = length
        self.places, self.signs = map(np.concatenate, zip(*parts, strict=True))

    def total(self, weights: Array) -> tuple[Array, float]:
        """Return the signed sum of some weights at each position, and at the odd one."""
        totals = np.bincount(self.places + 1, weights * self.signs, self.length + 1)
        return totals[1:], totals.item(0)

    def keep(self, basis: Array, distances: Array, count: int | None) -> None:
        """Put the basis first, and then those that are nearest to it."""
        order = np.where(basis, -np.inf, distances).argsort()[:count]
        self.places, self.signs = self.places[order], self.signs[order]

    def add(self, pulls: Array, least: float, count: int) -> int:
        """Add the absent ones that pull hardest, and count them."""
        places, signs = self.places, self.signs
        pulls[places[(pulls[places] * signs > 0) & (places != _ODD)]] = 0
        new = _leading(pulls, least, count)
        self.places, self.signs = np.concatenate([places, new[0]]), np.concatenate([signs, new[1]])
        return len(new[0])


class _Program:
    """The program on some moments, each with a sign, and on one side of some constraints.

    The odd moment is the rise in τ, and the odd constraint the orthogonality to another row.
    """

    def __init__(
        self, jacobian: Jacobian, target: Array, tau: float, exact: Array, other: Array | None
    ) -> None:
        self.jacobian, self.quick = jacobian, jacobian.sketch or jacobian
        self.target, self.tau, self.exact, self.other = target, tau, exact, other
        self.equalities = exact if other is None else np.append(exact, _ODD)
        self.loose = np.ones(len(target) + 1)
        self.loose[self.equalities] = 0

    def _start(self, strict: bool) -> tuple[_Signed, _Signed]:
        """Begin with the moments that move the target most, and what the first of them moves."""
        target, owners = self.target, self.jacobian.owners
        k, pulls = np.abs(target).argmax(keepdims=True), self.quick.right(target)
        moments = [_leading(pulls, 0.0, _BATCH)]
        if owners is not None:
            moments.append(_both_signs((own := owners[np.append(self.exact, k)])[own >= 0]))
        if not strict:
            moments.append((np.array([_ODD]), np.ones(1)))
        first, j = np.zeros(len(pulls)), np.abs(pulls).argmax()
        first[j] = np.sign(pulls[j])
        moved = self.quick.left(first) * self.loose[:-1]
        moved[k] = 0
        params = (k, -np.sign(target[k])), _both_signs(self.equalities), _leading(moved, 0, _BATCH)
        return _Signed(len(pulls), *moments), _Signed(len(target), *params)

    def _vertex(self, moments: _Signed, params: _Signed, rank: int, deadline: float) -> Vertex:
        matrix, loose = self.quick.block(moments.places, params.places), self.loose[params.places]
        bounds, rise = self.target[params.places], moments.places == _ODD
        if self.other is not None:
            odd = params.places == _ODD
            matrix[:, odd], bounds[odd] = self.other[moments.places, None], 0.0
        matrix *= params.signs
        matrix *= moments.signs[:, None]
        matrix[rise] = -loose
        bounds = bounds * params.signs + self.tau * loose
        return simplex(matrix.T, bounds, np.where(rise, TAU_PRICE, 1.0), rank, deadline)

    def solve(self, deadline: float, strict: bool) -> Row | Failure:
        """Add the constraints that are violated and the moments that would pay, while any are."""
        target, tau, operator = self.target, self.tau, self.quick
        (moments, params), rank, best = self._start(strict), 0, None
        rounds = stops = 0
        while True:
            # The first round is short, and without it there would be no row at all.
            vertex = self._vertex(moments, params, rank, deadline if rounds else math.inf)
            status, basic, primal, dual, pivots = vertex
            width, optimal, rounds = len(moments.places), status == "optimal", rounds + 1
            rank = int(np.count_nonzero(basic[:width]))
            (a, rise), (y, odd) = moments.total(primal[:width]), params.total(-dual[width:])
            allowed = tau + (rise if rise > _VIOLATION**2 else 0.0)
            operator = operator if pivots and optimal else self.jacobian
            slopes, prices = operator.left(a), operator.right(y)
            if self.other is not None:
                prices = prices + odd * self.other
            gaps = slopes - target
            usable = np.abs(gaps[self.exact]).max(initial=0.0) < _EXACT_GAP
            usable &= slopes @ target > _LEAST_RESPONSE and status != "infeasible"
            gaps[self.exact] = 0
            reached, price = max(np.abs(gaps).max(), tau), np.abs(prices).max()
            # If a round gains nothing, what seems to be left is rounding.
            idle = optimal and not pivots and rounds > _PRUNED_ROUNDS
            if idle or (optimal and reached < allowed + _VIOLATION and price < 1 + _VIOLATION):
                if usable:
                    return Row(a, float(reached) if idle else allowed, True)
                if operator is self.jacobian:
                    return INSEPARABLE
            if usable and (best is None or reached < best.tau):
                best = Row(a, float(reached), False)
            if (late := time.monotonic() > deadline) or (
                stops := stops + (status == "stopped")
            ) > 2:
                return best or (OUT_OF_TIME if late else INSEPARABLE)
            count = max(_BATCH, rank)
            spare = count + 2 * len(self.equalities)
            stay = rank + spare if optimal and rounds < _PRUNED_ROUNDS else None
            moments.keep(basic[:width], dual[:width] * (moments.places != _ODD), stay)
            params.keep(~basic[width:], primal[width:] * self.loose[params.places], stay)
            # Without a feasible row, the prices are those of the proof: any would help.
            least = _PROOF * np.abs(y).max() if status == "infeasible" else _NEAR
            if not moments.add(prices, least, count) and status == "infeasible":
                return INSEPARABLE
            params.add(gaps, _NEAR * allowed + _VIOLATION / 2, count)


def solve_row(
    jacobian: Jacobian,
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
    row = program.solve(deadline, False)
    if not strict or time.monotonic() > deadline or (isinstance(row, Row) and row.tau == tau):
        return row
    stricter = program.solve(deadline, True)
    if isinstance(stricter, Row) and stricter.tau <= tau + _EXACT_GAP:
        return replace(stricter, tau=tau)
    # The least feasible τ would give a row of noise, so the priced one serves.
    return replace(row, optimal=time.monotonic() <= deadline) if isinstance(row, Row) else row
