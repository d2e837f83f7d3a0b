"""The Dantzig-type linear program of a projection, by generating its rows and columns."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.jacobians import Jacobian, Operator
from pelmodels.solvers.simplex import Vertex, simplex

# τ is itself a variable, at this price above the value asked for. That raises it where the program
# is infeasible, or so nearly so that the row would be mostly noise, in the same solve.
TAU_PRICE = 50.0
# A round takes in this many constraints and moments, or more as the basis grows, from those that
# reach this share of their bounds.
_BATCH, _NEAR = 35, 0.8
# It lets go of all but as many outside the basis. That can lead in circles, so it ends after these.
_PRUNED_ROUNDS = 12
# Smaller violations than these are rounding.
_VIOLATION, _EXACT_GAP = 1e-6, 1e-5
# A moment undoes a proof of infeasibility if its price passes this share of the multipliers.
_PROOF = 1e-11
# The simplex method may lose its way so often; a fresh table usually puts it right.
_MOST_STOPS = 2
_ODD = -1
# A row that responds less than this to its target says nothing of it.
_LEAST_RESPONSE = 1e-3


@dataclass(frozen=True)
class Failure:
    """Why there is no projection, as a sentence in which `{names}` stands for the parameters."""

    reason: str


INSEPARABLE = Failure("The moments cannot separate {names} from other parameters")
OUT_OF_TIME = Failure("The projection for {names} found no solution within time_limit")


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


class _Trial(NamedTuple):
    """A row, its gaps and the moments' prices, each with the size from which to take them in."""

    row: Row
    usable: bool
    gaps: tuple[Array, float]
    prices: tuple[Array, float]


class _Program:
    """The program on some moments, each with a sign, and on one side of some constraints.

    The odd moment is the rise in τ, and the odd constraint the orthogonality to another row.
    """

    def __init__(
        self,
        jacobian: Jacobian,
        target: Array,
        tau: float,
        exact: Array,
        other: Array | None,
        strict: bool,
    ) -> None:
        self.jacobian, self.quick = jacobian, jacobian.sketch or jacobian
        self.target, self.tau, self.exact, self.other = target, tau, exact, other
        self.equalities = exact if other is None else np.append(exact, _ODD)
        self.loose = np.ones(len(target) + 1)
        self.loose[self.equalities] = 0
        (self.moments, self.params), self.rank = self._start(strict), 0

    def _start(self, strict: bool) -> tuple[_Signed, _Signed]:
        """Begin with the moments that move the target most, and what the first of them moves."""
        target, owners = self.target, self.jacobian.owners
        k, pulls = np.abs(target).argmax(0, keepdims=True), self.quick.right(target)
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

    def _vertex(self, deadline: float) -> Vertex:
        moments, params = self.moments, self.params
        matrix, loose = self.quick.block(moments.places, params.places), self.loose[params.places]
        bounds, rise = self.target[params.places], moments.places == _ODD
        if self.other is not None:
            odd = params.places == _ODD
            matrix[:, odd], bounds[odd] = self.other[moments.places, None], 0.0
        matrix *= params.signs
        matrix *= moments.signs[:, None]
        matrix[rise] = -loose
        bounds = bounds * params.signs + self.tau * loose
        return simplex(matrix.T, bounds, np.where(rise, TAU_PRICE, 1.0), self.rank, deadline)

    def _measured(self, vertex: Vertex, operator: Operator) -> _Trial:
        """Hold a vertex against every constraint and moment."""
        width = len(self.moments.places)
        a, rise = self.moments.total(vertex.primal[:width])
        y, odd = self.params.total(-vertex.dual[width:])
        slopes, prices = operator.left(a), operator.right(y)
        if self.other is not None:
            prices = prices + odd * self.other
        gaps, feasible = slopes - self.target, vertex.status != "infeasible"
        usable = feasible and np.abs(gaps[self.exact]).max(initial=0.0) < _EXACT_GAP
        usable = usable and slopes @ self.target > _LEAST_RESPONSE
        gaps[self.exact] = 0
        allowed = self.tau + (rise if rise > _VIOLATION**2 else 0.0)
        reached = max(float(np.abs(gaps).max()), self.tau)
        optimal = vertex.status == "optimal" and reached < allowed + _VIOLATION
        optimal = optimal and np.abs(prices).max() < 1 + _VIOLATION
        # Without a feasible row, the prices are those of the proof: any would help.
        least = _NEAR if feasible else _PROOF * np.abs(y).max()
        row = Row(a, allowed if optimal else reached, bool(optimal))
        return _Trial(row, bool(usable), (gaps, _NEAR * allowed + _VIOLATION / 2), (prices, least))

    def _renew(self, vertex: Vertex, trial: _Trial, prune: bool) -> bool:
        """Add the constraints and the moments nearest to the basis; return whether any moment."""
        moments, params, width = self.moments, self.params, len(self.moments.places)
        self.rank = int(np.count_nonzero(vertex.basic[:width]))
        count = max(_BATCH, self.rank)
        stay = self.rank + count + 2 * len(self.equalities) if prune else None
        moments.keep(vertex.basic[:width], vertex.dual[:width] * (moments.places != _ODD), stay)
        params.keep(~vertex.basic[width:], vertex.primal[width:] * self.loose[params.places], stay)
        params.add(*trial.gaps, count)
        return moments.add(*trial.prices, count) > 0

    def solve(self, deadline: float) -> Row | Failure:
        """Solve on what is at hand and add what that misses, until it misses nothing."""
        operator, best, rounds, stops = self.quick, None, 0, 0
        while True:
            # The first round is short, and without it there would be no row at all.
            vertex = self._vertex(deadline if rounds else math.inf)
            rounds, stops = rounds + 1, stops + (vertex.status == "stopped")
            solved = vertex.status == "optimal"
            operator = operator if solved and vertex.pivots else self.jacobian
            trial = self._measured(vertex, operator)
            # If a late round gains nothing, what seems to be left is rounding.
            if trial.row.optimal or (solved and not vertex.pivots and rounds > _PRUNED_ROUNDS):
                if trial.usable:
                    return replace(trial.row, optimal=True)
                if operator is self.jacobian:
                    return INSEPARABLE
            if trial.usable and (best is None or trial.row.tau < best.tau):
                best = trial.row
            if (late := time.monotonic() > deadline) or stops > _MOST_STOPS:
                return best or (OUT_OF_TIME if late else INSEPARABLE)
            grown = self._renew(vertex, trial, solved and rounds < _PRUNED_ROUNDS)
            if vertex.status == "infeasible" and not grown:
                return INSEPARABLE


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
    row = _Program(jacobian, target, tau, exact, orthogonal_to, False).solve(deadline)
    if not strict or time.monotonic() > deadline or (isinstance(row, Row) and row.tau == tau):
        return row
    stricter = _Program(jacobian, target, tau, exact, orthogonal_to, True).solve(deadline)
    if isinstance(stricter, Row) and stricter.tau <= tau + _EXACT_GAP:
        return replace(stricter, tau=tau)
    # The least feasible τ would give a row of noise, so the priced one serves.
    return replace(row, optimal=time.monotonic() <= deadline) if isinstance(row, Row) else row
