"""The inner problem with a penalty on λ, by proximal Newton steps on a working set."""

import math

import numpy as np

from pelmodels._types import Array
from pelmodels.divergences import Divergence
from pelmodels.moments.regression import sparse_dot
from pelmodels.moments.values import Values
from pelmodels.solvers.groups import NO_GROUPS, Groups, solve_grouped
from pelmodels.solvers.inner import ARMIJO, MAX_STEPS, ROUNDING, SOLVED, Dual, curvature
from pelmodels.solvers.terms import PenaltyTerm

# Moments that may enter at once: correlated ones violate together, and few of them stay.
_MOST_ENTERING = 8


def violators(
    gradient: Array,
    slopes: Array,
    outside: Array,
    scales: Array,
    most: int,
    groups: Groups = NO_GROUPS,
) -> Array:
    """Return the zero entries that most want to move, with the rest of their groups."""
    excess = groups.pulls(gradient) - slopes * (1 + 1e-10)
    wanting, urge = outside & (excess > 0), excess / scales
    for members, _ in groups:
        wanting[members[1:]], urge[members] = False, excess[members]
    found = np.flatnonzero(wanting)
    if len(found) > most:
        found = found[np.argpartition(-urge[found], most)[:most]]
    return np.concatenate([found[:0], *map(groups.around, found.tolist())]) if groups else found


def solve_sparse_dual(
    values: Values,
    weights: Array,
    divergence: Divergence,
    term: PenaltyTerm,
    lam: Array | None,
    bound: float = math.inf,
) -> Dual:
    """Maximise Q(λ) − Σ P₂(|λⱼ|); a local maximum if the penalty is concave.

    `lam` and `bound` are as for `solve_dual`.
    """

    def evaluate(lam: Array) -> Dual:
        v = sparse_dot(values.base, lam)
        v = v if values.factor is None else v * values.factor
        value, first, second = divergence.terms(v, weights)
        return Dual(lam, value - term.value(lam), v, first, second)

    dual = None if lam is None else evaluate(lam)
    if dual is None or not dual.value >= 0:
        dual = evaluate(np.zeros(values.shape[1]))
    last = math.inf
    for _ in range(MAX_STEPS):
        if dual.value > bound:
            break
        free = term.in_play(dual.lam)
        gradient, slopes = values.mean(dual.first), term.slopes(dual.lam)
        if dual.value > 0 and divergence.needs_hull:
            costless = dual.v.min() >= 0 and not slopes[free].any()
            if costless or divergence.unbounded(dual.value, dual.v, weights):
                return dual.failed("hull")
        entering = violators(gradient, slopes, ~free, term.scales, _MOST_ENTERING, term.groups)
        dual.active = np.flatnonzero(free)
        working = np.concatenate([dual.active, entering])
        if working.size == 0:
            return dual
        matrix = curvature(values.columns(working), divergence, dual.first, dual.second)
        if len(working) >= len(weights) - 1:
            matrix[np.diag_indices_from(matrix)] *= 1 + 1e-8
        now, groups = dual.lam[working], term.groups.on(working, len(free))
        target, _ = solve_grouped(
            matrix, -gradient[working] - matrix @ now, slopes[working], now, groups
        )
        step = target - now
        decrement = step @ matrix @ step
        if not math.isfinite(decrement):
            break
        if decrement <= SOLVED or last * 0.999 < decrement < ROUNDING:
            return dual if divergence.genuine(dual.v, weights) else dual.failed("hull")
        for length in 0.3 ** np.arange(25.0):
            lam = dual.lam.copy()
            lam[working] = target if length == 1 else now + length * step
            trial = evaluate(lam)
            if trial.value >= dual.value + ARMIJO * length * decrement - 1e-14:
                break
        else:
            break
        dual, last = trial, decrement
    return dual.failed("stalled")
