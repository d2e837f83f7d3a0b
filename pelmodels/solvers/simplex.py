"""A dense simplex method for small linear programs, from any basis."""

import time
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pelmodels._types import Array

# A value or a reduced cost under this share of the largest is zero.
_ZERO = 1e-9
# So is a pivot under this share of its line's largest entry, but nothing above `_SAFE`.
_LEAST_PIVOT, _SAFE = 1e-11, 1e-4
# The steepest edge is sought among the violations within this factor of the worst.
_CANDIDATES = 1e3
# Costs that are all positive keep the dual steps from stalling.
_COST_SHIFT = 0.1
# A method that needs more pivots than this for each line is going round in circles.
_MOST_PIVOTS = 20


class Vertex(NamedTuple):
    """Where the method ended.

    Attributes
    ----------
    status : {"optimal", "infeasible", "stopped"}
    basic : ndarray
        A mask of the basic variables, and then of the constraints whose slack is basic.
    primal : ndarray
        The variables, and then the slacks.
    dual : ndarray
        The reduced costs, and then the multipliers. If infeasible, those multipliers prove it.
    """

    status: str
    basic: Array
    primal: Array
    dual: Array
    pivots: int


def simplex(matrix: Array, bounds: Array, costs: Array, rank: int, deadline: float) -> Vertex:
    """Minimise c′x subject to A x ≤ b and x ≥ 0, for c ≥ 0.

    The first `rank` variables and constraints are the basis to start from, which need not be
    feasible in any sense. Dual steps under other costs make it so, and primal steps finish.
    """
    height, width = matrix.shape
    table = np.empty((height + 2, width + 1))
    table[:height, :width], table[:height, width] = matrix, bounds
    table[height, :width], table[height, width] = costs, 0.0
    if rank:
        _exchange(table[:-1], rank)
    table[-1] = np.abs(table[-2]) + _COST_SHIFT
    rows = [*range(rank), *range(width + rank, width + height)]
    cols = [*range(width, width + rank), *range(rank, width)]
    status, line, pivots = _steps(table, rows, cols, True, deadline)
    if status == "optimal":
        status, line, more = _steps(table, rows, cols, False, deadline)
        # The objective is bounded, so only rounding can leave a column without a pivot.
        status, pivots = "optimal" if status == "optimal" else "stopped", pivots + more
    basic, (primal, dual) = np.zeros(width + height, dtype=bool), np.zeros((2, width + height))
    inside, outside = np.array(rows), np.array(cols)
    basic[inside], primal[inside], dual[outside] = True, table[:-2, -1], table[-2, :-1]
    if status == "infeasible":
        dual[outside], dual[rows[line]] = table[line, :-1], 1.0
    return Vertex(status, basic, primal, dual, pivots)


def _exchange(table: Array, rank: int) -> None:
    """Pivot on the whole leading block."""
    factor, order, _ = lapack.dgetrf(table[:rank, :rank])
    inverse = lapack.dgetri(factor, order)[0]
    table[:rank, rank:] = inverse @ table[:rank, rank:]
    table[rank:, rank:] -= table[rank:, :rank] @ table[:rank, rank:]
    table[rank:, :rank] = table[rank:, :rank] @ -inverse
    table[:rank, :rank] = inverse


def _steps(
    table: Array, rows: list[int], cols: list[int], dual: bool, deadline: float
) -> tuple[str, int, int]:
    """Pivot until no value is negative, or if not `dual` no cost.

    Return the status, the last line, and the number of pivots. The loop is short on calls into
    NumPy, since they cost more than the arithmetic.
    """
    body, values, by_columns = table[:-2, :-1], table[:-2, -1], table.T
    if dual:
        lines, wrong, kept, sign = body, values, table[-1, :-1], -1.0
    else:
        lines, wrong, kept, sign = body.T, table[-2, :-1], values, 1.0
    floor, ratios = np.full(len(kept), _ZERO), np.empty(len(kept))
    best, patience = ratios.argmin if dual else ratios.argmax, min(table.shape)
    for pivots in range(_MOST_PIVOTS * sum(table.shape)):
        worst = wrong.item(line := int(wrong.argmin()))
        if worst > -_SAFE and worst > -_ZERO * max(wrong.max(), 1):
            return "optimal", line, pivots
        if pivots > patience:
            # The steepest edge doubles the cost of a pivot, and only pays in a hard program.
            lengths = np.sqrt(1 + np.einsum("ij,ij->i", lines, lines))
            line = int(np.where(wrong < worst / _CANDIDATES, wrong / lengths, 0).argmin())
        entries = lines[line]
        # The floor gives a tie among zeros to the largest pivot.
        np.divide(entries, np.maximum(kept, floor), ratios)
        if not sign * (pivot := entries.item(other := int(best()))) > _SAFE:
            ratios[~(sign * entries > max(_LEAST_PIVOT * np.abs(entries).max(), _ZERO))] = 0
            pivot = entries.item(other := int(best()))
            if not sign * ratios[other] > 0:
                return "infeasible", line, pivots
        if time.monotonic() > deadline:
            break
        i, j = (line, other) if dual else (other, line)
        row, column = table[i].copy(), by_columns[j].copy()
        row[j], column[i] = pivot + 1, pivot - 1
        # One update of rank one also rewrites the pivot's own row and column.
        blas.dger(-1 / pivot, row, column, 1, 1, by_columns, 1, 1, 1)
        rows[i], cols[j] = cols[j], rows[i]
    return "stopped", line, pivots
