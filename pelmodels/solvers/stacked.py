"""Many small fits at once: one model under different weights for its rows.

Newton's method runs on λ and θ together, without a line search, on arrays whose first axis is the
sample. A sample whose end is not verified as a minimum is reported, for `minimize` to take over.
"""

from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.solvers.quadratic import Constraints
from pelmodels.solvers.settings import Method
from pelmodels.solvers.terms import PenaltyTerm

# The arrays of a stack should stay in the cache. A larger sample has little overhead to share.
_STACK_CELLS, _LARGEST_SAMPLE = 1 << 16, 1 << 14
_MOST_STEPS, _MOST_PIVOTS = 25, 30
# In standard errors. The value is extrapolated along the last step, which cubes this error.
_LAST_STEP = 3e-3
# A concave penalty is linearised again until its slopes move by less than this share of its level.
_SETTLED = 1e-4
# A step may shrink 1 + λ′g to this share, and lower λ′g by 2 under other divergences.
_LEAST_SHARE, _LONGEST_DROP = 0.3, 2.0
# Relative to the diagonal: what keeps a singular matrix solvable, and what counts as definite.
_RIDGE, _DEFINITE = 1e-13, 1e-8


def stack_length(moments: Moments, method: Method, penalty: PenaltyTerm | None) -> int:
    """Return how many samples to fit at once, or 1 if they must be fitted in turn."""
    cells = moments.nobs * (moments.k_moments + moments.k_params)
    special = method.divergence.two_stage or (penalty is not None and bool(penalty.groups))
    return 1 if special or cells > _LARGEST_SAMPLE else min(_STACK_CELLS // cells, 128)


class _Points:
    """The moments at several θ. Rows run along the last axis."""

    def __init__(self, moments: Moments, thetas: Array) -> None:
        self.traits, self.points = moments.traits, [moments.at(theta) for theta in thetas]
        self.values = np.array([point.values.dense().T for point in self.points])

    def derivatives(self, lams: Array, weights: Array) -> tuple[Array, Array, Array | float]:
        """Return U′, the weighted Jacobian, and the weighted second derivatives of λ′g."""
        each = list(zip(self.points, lams, weights, strict=True))
        cheap = self.traits.cheap_curvature
        return (
            np.array([point.directional(lam).T for point, lam, _ in each]),
            np.array([point.jacobian(row) for point, _, row in each]),
            np.array([point.curvature(lam, row) for point, lam, row in each]) if cheap else 0.0,
        )


class _AffinePoints:
    """The same for linear moments, from their values at one θ and their r × p × n slopes."""

    def __init__(self, values: Array, slopes: Array, steps: Array) -> None:
        self.slopes = slopes
        self.values = (steps @ slopes).swapaxes(0, 1) + values

    def derivatives(self, lams: Array, weights: Array) -> tuple[Array, Array, Array | float]:
        height, width, nobs = self.slopes.shape
        directional = lams @ self.slopes.reshape(height, -1)
        jacobian = weights @ self.slopes.reshape(-1, nobs).T
        return directional.reshape(-1, width, nobs), jacobian.reshape(-1, height, width), 0.0


@dataclass
class Fits:
    """The estimates, and Q without and with the penalty; NaN where no minimum was verified."""

    thetas: Array
    lams: Array
    values: Array
    totals: Array


class Stack:
    """Fits of some moments near `theta`, for rows that occur as often as each row of `counts`."""

    def __init__(
        self,
        moments: Moments,
        method: Method,
        penalty: PenaltyTerm | None,
        theta: Array,
        counts: Array,
    ) -> None:
        self.moments, self.method, self.penalty, self.theta = moments, method, penalty, theta
        self.size = float(counts[0].sum())
        self.shares = counts / self.size
        if method.adjusted:
            self.level, self.size = max(1.0, np.log(self.size) / 2), self.size + 1
            counts = np.column_stack([counts, np.ones(len(counts))])
        self.weights, self.drawn = counts / self.size, np.sign(counts)
        if moments.traits.linear:
            point = moments.at(theta)
            slopes = [point.directional(lam).T for lam in np.eye(moments.k_moments)]
            self.affine = point.values.dense().T, np.array(slopes)

    def minimize(self, start: Fits | None = None, constraints: Constraints | None = None) -> Fits:
        """Fit every sample, from `theta` or from other fits."""
        count = len(self.weights)
        thetas, lams = np.tile(self.theta, (count, 1)), np.zeros((count, self.moments.k_moments))
        live = np.arange(count)
        if start is not None:
            thetas, lams = start.thetas.copy(), start.lams.copy()
            live = np.flatnonzero(np.isfinite(start.totals))
        values = np.full(count, np.nan)
        for _ in range(_MOST_STEPS):
            if not live.size:
                break
            thetas[live], lams[live], values[live] = self._step(
                live, thetas[live], lams[live], constraints
            )
            live = live[np.isnan(values[live]) & np.isfinite(thetas[live]).all(axis=1)]
        charges = 0.0 if self.penalty is None else self.penalty.charges(thetas).sum(axis=1)
        return Fits(thetas, lams, values, values + charges)

    def _rows(self, rows: Array, live: Array) -> Array:
        """Append the row of an adjusted likelihood."""
        if not self.method.adjusted:
            return rows
        return np.concatenate([rows, -self.level * rows @ self.shares[live, :, None]], axis=2)

    def _step(
        self, live: Array, thetas: Array, lams: Array, constraints: Constraints | None
    ) -> tuple[Array, Array, Array]:
        """Return the next θ and λ, NaN for a sample that is lost, and Q for one that has ended."""
        divergence, weights, drawn = self.method.divergence, self.weights[live], self.drawn[live]
        points: _Points | _AffinePoints
        if self.moments.traits.linear:
            points = _AffinePoints(*self.affine, thetas - self.theta)
        else:
            points = _Points(self.moments, thetas)
        rows = self._rows(points.values, live)
        v = _combine(lams, rows) * drawn
        if divergence.positive_base:
            # The last step in θ may have taken λ′g further than its linear forecast said.
            retreat = 1 / np.maximum(-v.min(axis=1, keepdims=True) / (1 - 0.5 / self.size), 1)
            lams, v = lams * retreat, v * retreat
        value, first, second = divergence.stacked_terms(v, weights)

        inner = first[:, : self.moments.nobs]
        if self.method.adjusted:
            inner = inner - self.level * first[:, -1:] * self.shares[live]
        directional, jacobian, curvature = points.derivatives(lams, inner)
        both, width = np.concatenate([rows, self._rows(directional, live)], axis=1), len(lams.T)
        means = _apply(both, first)
        products = (both * second[:, None]) @ both.swapaxes(1, 2)
        if divergence.centred:
            products -= means[:, :, None] * means[:, None]
        lost = ~np.isfinite(products.sum(axis=(1, 2)) + (jacobian.sum(axis=(1, 2)) + value))
        products[lost], jacobian[lost], means[lost] = np.eye(len(means.T)), 0, 0

        # The profile in θ to second order, with λ's own Newton step taken into it.
        unsolved, mixed = means[:, :width], jacobian - products[:, :width, width:]
        solved = _solve(products[:, :width, :width], np.dstack([unsolved, mixed]))
        correction, tangent = solved[:, :, 0], solved[:, :, 1:]
        gradient = means[:, width:] + _combine(unsolved, tangent)
        outer = mixed.swapaxes(1, 2) @ tangent
        hessian = outer - products[:, width:, width:] + curvature
        definite = _is_definite(hessian, outer, constraints)
        hessian = np.where(definite[:, None, None], hessian, outer)
        target, exact = _minimize_models(hessian, gradient, thetas, self.penalty, constraints)
        step = target - thetas
        lam_step = correction + _apply(tangent, step)

        gain, bend = _dot(unsolved, correction), _dot(step, _apply(hessian, step))
        ended = definite & exact & ~lost & (self.size * (gain + np.abs(bend)) < _LAST_STEP**2)
        forecast = np.where(ended, value + gain / 2 + _dot(gradient, step) + bend / 2, np.nan)
        drops = -_combine(np.hstack([lam_step, step]), both) * drawn
        drops /= (1 - _LEAST_SHARE) * (1 + v) if divergence.positive_base else _LONGEST_DROP
        length = np.where(lost, np.nan, 1 / np.maximum(drops.max(axis=1), 1))[:, None]
        thetas = np.where(length == 1, target, thetas + length * step)
        return thetas, lams + length * lam_step, forecast


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("bi,bi->b", left, right)


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _combine(vectors: Array, matrices: Array) -> Array:
    return (vectors[:, None] @ matrices)[:, 0]


def _diagonals(matrices: Array) -> Array:
    return np.einsum("bii->bi", matrices)


def _solve(matrices: Array, right: Array) -> Array:
    matrices = matrices.copy()
    _diagonals(matrices)[:] += _RIDGE * np.abs(_diagonals(matrices)) + 1e-100
    return np.linalg.solve(matrices, right)


def _slopes(term: PenaltyTerm, x: Array) -> Array:
    """Return `term.slopes` of each row; a user's derivative need only take vectors."""
    levels = np.tile(term.level * term.factors, len(x))
    return term.scales * term.penalty.derivative(term.sizes(x).ravel(), levels).reshape(x.shape)


def _is_definite(hessian: Array, outer: Array, constraints: Constraints | None) -> Array:
    """Whether each Hessian is positive definite in the directions that are open."""
    if constraints is not None:
        basis = np.linalg.svd(constraints[0])[2][len(constraints[0]) :]
        hessian, outer = basis @ hessian @ basis.T, basis @ outer @ basis.T
    units = np.sqrt(np.abs(_diagonals(outer)))
    scaled = np.nan_to_num(hessian / units[:, None] / units[:, :, None], posinf=0, neginf=0)
    return np.linalg.eigvalsh(scaled).min(axis=1, initial=1) > _DEFINITE


def _minimize_models(
    hessian: Array,
    gradient: Array,
    thetas: Array,
    term: PenaltyTerm | None,
    constraints: Constraints | None,
) -> tuple[Array, Array]:
    """Minimise each quadratic model plus the penalty, by active sets; say where that ended."""
    count, width = thetas.shape
    rows, goal = constraints or (np.zeros((0, width)), np.zeros(0))
    system = np.zeros((count, width + len(rows), width + len(rows)))
    system[:, :width, :width] = hessian
    system[:, width:, :width], system[:, :width, width:] = rows, rows.T
    right = np.hstack([_apply(hessian, thetas) - gradient, np.tile(goal, (count, 1))])
    if term is None:
        return _solve(system, right[:, :, None])[:, :width, 0], np.ones(count, dtype=bool)

    slopes, penalized = _slopes(term, thetas), term.factors > 0
    points = thetas + (goal - thetas @ rows.T) @ np.linalg.pinv(rows).T
    signs, live = np.sign(points), np.arange(count)
    for _ in range(_MOST_PIVOTS):
        x, sign, slope, own = points[live], signs[live], slopes[live], system[live]
        padding, each = ((0, 0), (0, len(rows))), np.arange(len(live))
        free = np.pad((sign != 0) | ~penalized, padding, constant_values=True)
        masked = own * (free[:, None] & free[:, :, None])
        _diagonals(masked)[:] += ~free
        found = _solve(masked, (free * (right[live] - np.pad(sign * slope, padding)))[:, :, None])
        target = found[:, :width, 0]

        # Stop at the first entry that reaches zero, or else free the zero that pulls hardest.
        reach = np.where((target * sign < 0) & (slope > 0), x / (x - target), np.inf)
        length, leaving = np.minimum(reach.min(axis=1), 1), reach.argmin(axis=1)
        blocked, moved = np.isfinite(reach).any(axis=1), x + length[:, None] * (target - x)
        moved[each[blocked], leaving[blocked]] = 0
        pulls = (right[live] - (own @ found)[:, :, 0])[:, :width]
        excess = np.where(free[:, :width], 0, (np.abs(pulls) - slope) / term.scales)
        entering, joins = excess.argmax(axis=1), ~blocked & (excess.max(axis=1) > 1e-10)
        sign = np.sign(moved)
        sign[each[joins], entering[joins]] = np.sign(pulls[each[joins], entering[joins]])

        settled = ~blocked & ~joins
        points[live], signs[live] = moved, sign
        slopes[live] = np.where(settled[:, None], _slopes(term, moved), slope)
        shift = (np.abs(slopes[live] - slope) / term.scales).max(axis=1)
        live = live[~settled | (shift > _SETTLED * term.level)]
        if not live.size:
            break
    return points, ~np.isin(np.arange(count), live)
