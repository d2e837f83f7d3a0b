"""The first fit of a quantile model, whose residuals give the bandwidth."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.quantile import CheckLoss, normal_density
from pelmodels.moments.values import cross, gram
from pelmodels.selection.pilot import PilotSearch, identifying_moments
from pelmodels.solvers.gmm import weighted_gmm
from pelmodels.solvers.linalg import firm_cholesky, half_solve, solve
from pelmodels.solvers.plain import Unidentified
from pelmodels.solvers.settings import FEW_MOMENTS

# With fewer rows to a column, so many residuals are fitted to zero that a sparse fit must serve.
_ROWS_PER_COLUMN = 10
# That fit is least squares, again and again, with residuals cut off at this many spreads.
_CLIP, _CLIP_ROUNDS = 2.5, 3
# A spread near the quantile below this share of the overall one means that residuals are tied.
_TIED = 1e-2
# The bandwidth has settled once a round changes it by less than this factor. A wild response
# can put least squares many such rounds away.
_SETTLED, _MOST_ROUNDS = 1.1, 40
# Newton's method stops at a step of this many standard errors: in a round, and at the end.
_ROUGH, _EXACT, _MOST_STEPS = 0.3, 1e-9, 100
# The share of `CheckLoss.pulls` in its curvature, for the columns with no residual near zero.
_PULL_SHARE = 1e-3
# Residuals below this share of the response's spread are rounding.
_ROUNDING = 1e-9
_NORMAL_IQR = 2 * special.ndtri(0.75)


class Pilot(NamedTuple):
    """An estimate, and the loss that it minimises."""

    theta: Array
    loss: CheckLoss


def quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """Return weighted quantiles, which are the same whether a row is repeated or weighted."""
    sides = np.add.outer([-1e-9, 1e-9], levels)
    if np.ptp(weights) == 0:
        ordered, places = np.sort(values), (sides * len(values)).astype(int)
    else:
        order = np.argsort(values)
        ordered, shares = values[order], np.cumsum(weights[order])
        places = np.searchsorted(shares / shares[-1], sides)
    return ordered[np.minimum(places, len(values) - 1)].mean(axis=0)


def _spread(residuals: Array, weights: Array) -> float:
    """Return the smaller of the standard deviation and its robust estimate, unless that is zero."""
    lower, upper = quantiles(residuals, weights, [0.25, 0.75])
    deviation = math.sqrt(weights @ (residuals - weights @ residuals) ** 2)
    robust = (upper - lower) / _NORMAL_IQR
    return min(deviation, robust) if robust > 0 else deviation


@dataclass(frozen=True)
class _Search:
    """Fits of all the parameters of some linear moments, as a quantile model."""

    moments: IndexMoments
    quantile: float
    exogenous: bool

    @cached_property
    def weights(self) -> Array:
        weights = self.moments.weights * self.moments.row_scale
        return weights / weights.sum()

    @cached_property
    def count(self) -> float:
        """Kish's effective number of rows."""
        moments = self.moments
        return float(moments.size / (self.weights @ (self.weights / moments.weights)))

    def residuals(self, theta: Array) -> Array:
        return self.moments.response - self.moments.design @ theta

    def loss_for(self, residuals: Array) -> CheckLoss:
        """Apply the rule for h: n^(−1/3) times the spread of the residuals near their quantile.

        That is the spread of a normal law with the same density there, from Hall and Sheather's
        window. Where it is above the overall spread, the density is steep, and h gets less.
        """
        q, count, weights = self.quantile, self.count, self.weights
        z, overall = special.ndtri(q), _spread(residuals, weights)
        half = (1.5 * special.ndtri(0.975) ** 2 * normal_density(z) ** 2 / (2 * z * z + 1)) ** (
            1 / 3
        )
        # Fitting draws about half a residual for each parameter into the window.
        drawn = self.moments.k_params / count / 4
        half = min(half / np.cbrt(count) + 2 * drawn, 0.9 * min(q, 1 - q))
        lower, upper = quantiles(residuals, weights, [q - half, q + half])
        half = max(half - drawn, half / 2)
        local = (upper - lower) / (special.ndtri(q + half) - special.ndtri(q - half))
        overall = overall or float(self.moments.units.max(initial=1.0))
        local = local if local > _TIED * overall else overall
        smoothing = min(local, math.sqrt(local * overall)) / np.cbrt(count)
        return CheckLoss(q, float(smoothing), float(local / normal_density(z)))

    def least_squares(self) -> Array:
        """Return least squares, in two stages if need be, moved to the residuals' quantile."""
        moments, weights = self.moments, self.weights
        factor = firm_cholesky(gram(moments.instruments, np.sqrt(weights)))
        slopes = half_solve(factor, cross(moments.instruments, weights, moments.design))
        inverse = half_solve(factor, np.linalg.pinv(slopes, 1e-7).T, transpose=True).T
        theta = inverse @ ((weights * moments.response) @ moments.instruments)
        shift = quantiles(self.residuals(theta), weights, [self.quantile])
        return theta + shift * (inverse @ (weights @ moments.instruments))

    def solve(self, loss: CheckLoss, theta: Array, tol: float) -> Array:
        if theta.size == 0:
            return theta
        if self.exogenous:
            return self._newton(loss, theta, tol)
        factor = firm_cholesky(gram(self.moments.instruments, np.sqrt(self.weights)))
        traits = replace(self.moments.traits, linear=False)
        return weighted_gmm(self.moments.replace(family=loss, traits=traits), theta, factor)

    def _newton(self, loss: CheckLoss, theta: Array, tol: float) -> Array:
        design, weights, residuals = self.moments.design, self.weights, self.residuals(theta)
        scores = loss.scores(residuals)
        least_gain = tol**2 * loss.dispersion / self.count
        for _ in range(_MOST_STEPS):
            curvatures = loss.densities(residuals) + _PULL_SHARE * loss.pulls(residuals, scores)
            gradient = (weights * scores) @ design
            step = solve(firm_cholesky(gram(design, np.sqrt(weights * curvatures))), gradient)
            if not step @ gradient > least_gain:
                break
            move, length = design @ step, 1.0
            for _ in range(_MOST_STEPS):
                scores = loss.scores(moved := residuals - length * move)
                # The loss is convex, so its slope can judge a step, and no wild row rounds it.
                if (weights * scores) @ move > -(step @ gradient) / 2:
                    break
                length /= 2
            theta, residuals = theta + length * step, moved
        return theta

    def run(self, fixed: CheckLoss | None = None) -> Pilot:
        """Alternate between the fit and the rule, or go down to a given loss.

        With instruments there is no convex loss, and h comes down by halves from where the
        moments are nearly linear.
        """
        theta = self.least_squares()
        loss = fixed or self.loss_for(self.residuals(theta))
        smoothing = 0.0 if self.exogenous else _spread(self.residuals(theta), self.weights)
        for _ in range(_MOST_ROUNDS):
            smoothing = max(loss.smoothing, smoothing / 2 * (not self.exogenous))
            theta = self.solve(replace(loss, smoothing=smoothing), theta, _ROUGH)
            loss = fixed or self.loss_for(self.residuals(theta))
            if smoothing < _SETTLED * loss.smoothing:
                break
        return Pilot(theta, loss)


def _sparse_support(search: _Search, factors: Array) -> Array:
    """Return the columns that move the response's centre or its spread, whatever its tails."""
    moments, weights = search.moments, search.weights
    pilot = PilotSearch(factors, "bic" if _few(moments) else "ebic")
    centre = zero = np.zeros(len(factors))

    def clipped(theta: Array) -> tuple[Array, Array]:
        residuals = search.residuals(theta)
        middle, reach = quantiles(residuals, weights, [0.5]), _CLIP * _spread(residuals, weights)
        return moments.response - residuals + middle, (residuals - middle).clip(-reach, reach)

    def fit(response: Array, start: Array) -> Array:
        return pilot.run(moments.replace(response=response, traits=moments.traits), start)[1]

    for _ in range(_CLIP_ROUNDS):
        centre = fit(np.add(*clipped(centre)), centre)
    spread = fit(np.abs(clipped(centre)[1]), zero)
    return np.flatnonzero((centre != 0) | (spread != 0) | (factors == 0))


def _few(moments: IndexMoments) -> bool:
    return moments.k_params <= moments.k_moments <= FEW_MOMENTS * moments.size


def quantile_pilot(
    moments: IndexMoments, quantile: float, smoothing: float | None, factors: Array
) -> Pilot:
    """Return the pilot for a linear model's moments; `factors` is zero for an intercept."""
    assert moments.owners is not None
    own, theta = moments.owners >= 0, np.zeros(moments.k_params)
    whole = search = _Search(moments, quantile, bool(own.all()))
    support = np.arange(moments.k_params)
    if not _few(moments) or _ROWS_PER_COLUMN * moments.k_moments > moments.size:
        support = _sparse_support(whole, factors)
        rows = identifying_moments(moments.at(theta), support, few=not _few(moments))
        small = moments.combine(rows).keep(support)
        assert isinstance(small, IndexMoments)
        search = _Search(small, quantile, bool(own[support].all()))
    found, loss = search.run()
    exact = np.ptp(search.residuals(found)) < _ROUNDING * moments.units[0]
    if exact and 2 * len(found) < moments.size:
        raise Unidentified(support, "exact")
    loss = replace(loss, smoothing=smoothing or loss.smoothing)
    if search is not whole and _few(moments):
        search, support, found = whole, np.arange(len(theta)), whole.run(loss).theta
    theta[support] = search.solve(loss, found, _EXACT)
    return Pilot(theta, loss)
