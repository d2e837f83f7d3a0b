"""A sparse first estimate for many moments, its anchors, and the units that come with it."""

from dataclasses import dataclass

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.index import Stage
from pelmodels.moments.regression import Regression
from pelmodels.selection.criteria import complexity
from pelmodels.selection.lasso import LassoPath, SubsetSearch
from pelmodels.selection.surrogate import curved_scores, misfits, moment_units, surrogate
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.groups import NO_GROUPS, Groups
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.quasi_likelihood import refit
from pelmodels.solvers.reduction import RANK_TOL

# The most terms per row: where the variance of the moments must be estimated beside them, and in
# the first fit, which only has to give residuals near the true ones.
_LARGEST_SHARE, _GENEROUS_SHARE = 1 / 3, 1 / 6
# Rounds of linearising and selecting; the support repeats after two or three as a rule.
_MOST_ROUNDS = 8


def first_stage(instruments: Array, regressor: Array, weights: Array, included: Array) -> Stage:
    """Select the instruments of a regressor by EBIC, and keep at least one excluded one."""
    count = 1 / (weights @ weights)
    regression = Regression(instruments, regressor, 0.0, None, weights, count)
    factors = (np.ptp(instruments, axis=0) > 0) | (instruments[0] == 0)
    path = LassoPath(regression, factors.astype(float), np.zeros(len(factors)))
    search = SubsetSearch(path, "ebic", count, None)
    theta = search.run()
    if weak := not theta[~included].any():
        support = np.flatnonzero((theta != 0) | path.free)
        best = np.argmax(np.where(included, -1.0, search.gains(support, theta)))
        theta = refit(regression, np.union1d(support, [best]), theta)
    return Stage(np.flatnonzero((theta != 0) & ~included), regression.index(theta), weak)


def parameter_units(point: Point, spread: Array) -> Array:
    """Return |Γⱼₖ|/σⱼ for each parameter's own moment, or for the one it moves most."""
    moments = point.moments
    owners = (
        np.full(moments.k_params, -1) if moments.traits.owners is None else moments.traits.owners
    )
    scales = np.zeros(moments.k_params)
    for own in (True, False):
        params = np.flatnonzero((owners >= 0) == own)
        for start in range(0, len(params), 64):
            cols = params[start : start + 64]
            rows = owners[cols] if own else ALL
            slopes = np.abs(point.jacobian(moments.weights, rows, cols)) / spread[rows, None]
            scales[cols] = slopes.diagonal() if own else slopes.max(axis=0)
    return scales


def identifying_moments(point: Point, support: Array, few: bool = True) -> Array:
    """Return the moments that belong to some parameters, and any more that they need.

    The others are the rows of the standardised Jacobian that pivoting takes.
    """
    moments = point.moments
    own = moments.own_moments(support, few)
    chosen = [] if own is None else own.tolist()
    if support.size == 0:
        return np.array(chosen, dtype=int)
    slopes = point.jacobian(moments.weights, ALL, support) / moment_units(point)[:, None]
    lengths = np.abs(slopes).max(axis=0)
    slopes = slopes / np.where(lengths > 0, lengths, 1)
    if chosen:
        _, sizes, directions = np.linalg.svd(slopes[chosen])
        slopes = slopes @ directions[(sizes > RANK_TOL * sizes[0]).sum() :].T
    return np.unique(np.array(chosen + _pivots(slopes), dtype=int))


def _pivots(matrix: Array) -> list[int]:
    """Return independent rows whose volume no single exchange raises much."""
    rows, rest = [], matrix
    for _ in range(matrix.shape[1]):
        norms = np.einsum("ij,ij->i", rest, rest)
        row = int(np.argmax(norms >= norms.max() * (1 - 1e-6)))
        if not norms[row] > 1e-12:
            break
        rows.append(row)
        rest = rest - np.outer(rest @ rest[row], rest[row] / norms[row])
    for _ in range(2 * len(rows)):
        gains = np.abs(matrix @ np.linalg.pinv(matrix[rows]))
        if not gains.max() > 1.01:
            break
        row, place = divmod(int(np.argmax(gains >= gains.max() * (1 - 1e-6))), len(rows))
        rows[place] = row
    return rows


def independent_moments(point: Point, rows: Array) -> Array:
    """Return those of some moments that vary, and are not combinations of the others."""
    columns = point.values.columns(rows).dense() * np.sqrt(point.moments.weights)[:, None]
    return rows[independent_columns(columns, 1e-6, moment_units(point)[rows])]


def own_fit(moments: Moments, theta: Array, support: Array) -> Array:
    """Return GMM for some parameters on the moments that identify them."""
    result = np.zeros_like(theta)
    result[support] = theta[support]
    rows = identifying_moments(moments.at(result), support)
    if support.size and len(rows) >= len(support):
        result[support] = iterated_gmm(moments.combine(rows).keep(support), theta[support], 1e-8)
    return result


@dataclass(frozen=True)
class PilotSearch:
    """How to choose a pilot: which coefficients are penalized, and what a term must be worth."""

    factors: Array
    criterion: str = "ebic"
    most: int | None = None
    groups: Groups = NO_GROUPS

    def run(self, moments: Moments, start: Array) -> tuple[Moments, Array]:
        """Return the moments, calibrated at the pilot, and the pilot."""
        if moments.traits.means and not self.groups:
            return moments, self._largest_means(moments, start)
        if (regression := moments.regression(moments.weights)) is not None:
            theta = self._subset(regression, start, moments.size)
            if regression.first_stages is not None:
                theta = self._subset(regression.near(theta), start, moments.size)
            return moments, theta
        regression = surrogate(moments, start)
        seen: dict[bytes, Array] = {}
        scores = regression.dispersion is None
        theta = start if scores else self._overfit(moments, regression, start)
        for _ in range(_MOST_ROUNDS):
            if theta is not start:
                moments = moments.calibrated(theta)
                regression = surrogate(moments, theta)
            chosen = self._subset(regression, theta, moments.size)
            support = np.flatnonzero((chosen != 0) | (self.factors == 0))
            theta = own_fit(moments, chosen, support)
            if support.tobytes() in seen:
                break
            seen[support.tobytes()] = theta
        if curved_scores(moments, regression) and len(seen) > 1:
            fits = list(seen.values())
            counts = [int(np.count_nonzero(fit)) for fit in fits]
            prices = [complexity(self.criterion, k, moments.size, len(theta)) for k in counts]
            theta = fits[np.argmin(np.add(misfits(moments, fits[np.argmax(counts)], fits), prices))]
            moments = moments.calibrated(theta)
        return moments, theta

    def _subset(self, regression: Regression, start: Array, size: float) -> Array:
        path = LassoPath(regression, self.factors, start, self.groups)
        if regression.dispersion is not None:
            path.largest = min(path.largest, int(path.free.sum() + size * _LARGEST_SHARE))
        return SubsetSearch(path, self.criterion, size, self.most).run()

    def _overfit(self, moments: Moments, regression: Regression, start: Array) -> Array:
        """Fit too many terms, so that the first weights come from residuals near the true ones."""
        path = LassoPath(regression, self.factors, start, self.groups)
        most = int(path.free.sum() + moments.size * _GENEROUS_SHARE)
        theta = [path.null, *path.walk(path.levels(), min(most, moments.k_moments))][-1]
        support = np.flatnonzero((theta != 0) | path.free)
        fitted = own_fit(moments, np.where(start != 0, start, theta), support)
        return fitted if moments.at(fitted).values.finite() else start

    def _largest_means(self, moments: Moments, start: Array) -> Array:
        point, weights = moments.at(start), moments.weights
        means = start - point.values.mean(weights) / point.slope(np.ones(len(start)), weights)
        at_zero = moments.at(np.zeros(len(start))).values
        shares = (at_zero.mean(weights) / np.maximum(at_zero.rms(weights), 1e-300)) ** 2
        gains = -moments.size * np.log1p(-np.minimum(shares, 1 - 1e-12))
        optional = np.flatnonzero(self.factors > 0)
        order = optional[np.argsort(-gains[optional], kind="stable")]
        most = min(
            len(order), int(moments.size / 2), len(order) if self.most is None else self.most
        )
        prices = [complexity(self.criterion, k, moments.size, len(order)) for k in range(most + 1)]
        kept = np.argmin(prices - np.append(0, np.cumsum(gains[order[:most]])))
        means[order[kept:]] = 0
        return means
