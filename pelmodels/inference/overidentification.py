"""Tests of the moment conditions themselves."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.inference.bias import curvature_term
from pelmodels.inference.calibration import ChiSquare, Draws, Resampling
from pelmodels.inference.jackknife import clustered_root
from pelmodels.inference.selected import Efficient
from pelmodels.inference.units import partitions, unsmoothed, unsmoothed_weights
from pelmodels.moments.base import Moments
from pelmodels.selection.criteria import canonical_order
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.objective import State

_DRAWS_PER_TASK = 50  # Fixed, so that the draws do not depend on the number of workers.
_LEAST_SPREAD = 0.1  # Overlapping windows can make the leverages claim all of J's variance.
_LEAST_LEFT = 1e-6  # A moment with a smaller share left once θ is estimated is fitted exactly.


def quadratic_statistic(kind: str, state: State) -> float:
    """Return the Lagrange-multiplier statistic nλ′Ω̃λ, or Hansen's J."""
    moments, values = state.objective.moments, state.point.values
    if kind == "lm" and state.objective.divergence.needs_hull:
        return moments.size * float(state.probabilities @ state.dual.v**2)
    factor = firm_cholesky(values.gram(moments.weights))
    return moments.size * float((half_solve(factor, values.mean(moments.weights)) ** 2).sum())


def small_sample_j(moments: Moments, state: State) -> tuple[float, ChiSquare]:
    """Return J on the combinations of moments that θ cannot move, and its law in this sample.

    The statistic is 1′P1, with P the projection on the units' values of those df combinations. A
    unit's own term Pᵢᵢ has a fixed sum, so only the others vary: the variance is 2(df − ΣPᵢᵢ²),
    and χ² is scaled to match. The Jacobian is taken under the implied probabilities, which frees
    it of its correlation with the moments. The units of a series are its blocks, or if those are
    too few its windows, which miss more of the dependence. With too few clusters J is NaN.
    """
    point, weights = moments.at(state.theta), moments.weights
    factor, df = firm_cholesky(point.values.gram(weights)), moments.k_moments - moments.k_params
    slopes = half_solve(factor, point.jacobian(state.probabilities[: moments.nobs]))
    spare = np.linalg.qr(slopes, mode="complete")[0][:, moments.k_params :]
    spare, ways = half_solve(factor, spare, transpose=True), partitions(moments)
    if ways[0].codes is not None and min(len(way.counts) for way in ways) > df + 1:
        point, weights = unsmoothed(point), unsmoothed_weights(moments, weights)
        rows = point.values.dense() @ spare
        sums = [way.sums(weights, rows) for way in ways]
        root = clustered_root([part.T @ part for part in sums], np.eye(df))
        statistic = (np.linalg.lstsq(root, weights @ rows, rcond=None)[0] ** 2).sum()
        whitened = (np.linalg.lstsq(root, own.T, rcond=None)[0] for own in sums)
        squares = max(((own**2).sum(axis=0) ** 2).sum() for own in whitened)
    elif moments.traits.clusterings:
        return math.nan, ChiSquare(df)
    else:
        rows = point.values.dense() @ spare
        statistic = moments.size * ((weights @ rows) ** 2).sum()
        squares = weights @ (rows**2).sum(axis=1) ** 2 / moments.size
    scale = max(1 - squares / df, _LEAST_SPREAD)
    return float(statistic), ChiSquare(df / scale, scale)


@dataclass
class MaximumTest:
    """The moments examined, and a statistic for each on the scale of χ²₁.

    Attributes
    ----------
    families : ndarray
        The family of each moment. Families share the level equally.
    draws : ndarray
        A column of simulated maxima for each family.
    """

    moments: Array
    statistics: Array
    families: Array
    draws: Array

    def pvalues(self) -> Array:
        """Return each moment's simultaneous p-value."""
        count, shares = self.draws.shape
        below = [np.searchsorted(np.sort(column), self.statistics) for column in self.draws.T]
        return np.minimum(shares * (count - np.choose(self.families, below) + 1) / (count + 1), 1)

    def cutoffs(self, alpha: float) -> Array:
        """Return each moment's simultaneous cut-off."""
        share = alpha / self.draws.shape[1]
        return np.array([Draws(column).cutoff(share) for column in self.draws.T])[self.families]


def marginal_ratios(values: Array, weights: Array, size: float) -> Array:
    """Return the EL statistic for a zero mean of each column, by one batched Newton iteration."""
    lowest, highest = values.min(axis=0), values.max(axis=0)
    inside = (lowest < 0) & (highest > 0)
    ratios = np.where((lowest == 0) & (highest == 0), 0.0, np.inf)
    values = values[:, inside]
    lower, upper, lam = -1 / highest[inside], -1 / lowest[inside], np.zeros(inside.sum())
    for _ in range(100):
        shares = values / (1 + lam * values)
        slope, bend = weights @ shares, weights @ shares**2
        moving = slope**2 > 1e-22 * bend
        if not moving.any():
            break
        lower, upper = np.where(slope > 0, lam, lower), np.where(slope < 0, lam, upper)
        newton = lam + slope / bend
        lam = np.where(
            moving, np.where((lower < newton) & (newton < upper), newton, (lower + upper) / 2), lam
        )
    ratios[inside] = 2 * size * (weights @ np.log1p(lam * values))
    return ratios


def _studentised_maxima(
    centred: Array, weights: Array, size: float, families: Array, job: tuple[int, int]
) -> Array:
    seed, count = job
    rows = max(round(size), 2)
    shares = np.random.default_rng(seed).multinomial(rows, weights, count) / rows
    means = shares @ centred
    variances = shares @ centred**2 - means**2
    # A resample in which a sparse moment is constant says nothing about that moment.
    ratios = np.where(variances > 1e-9, means**2 / variances, 0.0)
    maxima = [ratios[:, families == k].max(axis=1) for k in range(families.max() + 1)]
    return rows * np.column_stack(maxima)


def _gaussian_maxima(scaled: Array, weights: Array, job: tuple[int, int]) -> Array:
    seed, count = job
    noise = np.random.default_rng(seed).standard_normal((count, len(weights))) * np.sqrt(weights)
    return ((noise @ scaled) ** 2).max(axis=1, keepdims=True)


def maximum_test(
    moments: Moments,
    theta: Array,
    fitting: Array,
    examined: Array,
    screened: Array,
    printed: bool,
    resampling: Resampling,
) -> MaximumTest | None:
    """Test whether any of some moments has a nonzero mean; None if none is left to test.

    Parameters
    ----------
    moments : Moments
        Of the selected parameters.
    theta : ndarray
        An estimate, at which the effect of estimating θ is removed to first order.
    fitting, examined : ndarray
        The moments that estimate θ, and those to test.
    screened : ndarray
        The own moments of unselected parameters. Selection has taken the largest of them away, and
        they may be thousands, so in one maximum they would only drown the other moments.
    printed : bool
        Use marginal EL ratios and Gaussian draws, as Chang, Chen, Tang and Wu (2021) do.
    """
    weights, size = moments.weights, moments.size
    point = moments.at(theta)
    values = point.values.columns(examined).dense()
    efficient, jacobian = Efficient(point, weights, fitting), point.jacobian(weights, examined, ALL)
    left = values - point.values.columns(fitting).dense() @ efficient.sensitivity.T @ jacobian.T
    if not np.isfinite(left).all():
        return None
    means, sizes = weights @ left, np.sqrt(weights @ values**2)
    spread = np.sqrt(weights @ (left - means) ** 2)
    varies = sizes > 1e-7 * point.spread()[examined]
    kept = (np.hypot(spread, means) > _LEAST_LEFT * sizes) & varies
    if not kept.any():
        return None
    order = canonical_order(moments, theta)
    left, spread = left[np.ix_(order, kept)], np.maximum(spread[kept], 1e-12 * sizes[kept])
    families = np.unique(np.isin(examined[kept], screened), return_inverse=True)[1]
    if printed:
        statistics = marginal_ratios(values[:, kept], weights, size)
        task = partial(_gaussian_maxima, left / sizes[kept], weights[order])
    else:
        # Estimating θ shifts a curved moment, as it shifts a variance by the share 1/n.
        bend = np.nan_to_num(curvature_term(moments, theta, efficient.root))
        shift = (bend[examined] - jacobian @ (efficient.sensitivity @ bend[fitting])) / size
        statistics = size * ((means - shift)[kept] / spread) ** 2
        centred = (left - means[kept]) / spread
        task = partial(_studentised_maxima, centred, weights[order], size, families)
    seeds = resampling.seeds()[: math.ceil(resampling.count / _DRAWS_PER_TASK)]
    draws = np.concatenate(
        resampling.runner.map(task, [(s, _DRAWS_PER_TASK) for s in seeds], "resamples")
    )
    return MaximumTest(examined[kept], statistics, families, draws[: resampling.count])
