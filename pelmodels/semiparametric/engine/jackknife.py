"""The jackknife of a profile fit: each unit leaves its working regression, and the curve follows.

The regression's hat matrix is H = U V′, in the few columns of the regressors and of a basis for
the curve. Leaving out unit g changes V′y by V_g′ (I − H_gg)⁻¹ r_g, as in CR3 and HC3. The amount
of smoothing stays as it is. Rows are multiplied by the roots of their weights throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pelmodels._types import Array
from pelmodels.inference.freedom import Shares
from pelmodels.inference.jackknife import clustered_root
from pelmodels.inference.units import Partition, padded, similar_rows
from pelmodels.results.record import Record, SavedFreedom
from pelmodels.semiparametric.profiles import spline
from pelmodels.semiparametric.profiles.base import LinearSmoother, WorkingRegression

# Broken lines with this many knots per degree of freedom hold a smoother to about 1%. The most
# knots bound the cost, which grows with their square.
_KNOTS_PER_DF, _FEWEST_KNOTS, _MOST_KNOTS = 8, 40, 600
# The same for the points at which the curve's errors are kept.
_POINTS_PER_DF, _FEWEST_POINTS, _MOST_POINTS = 8, 80, 600
_COLUMNS_AT_ONCE = 16
# Where less than this is left of a direction without a unit, the unit alone determines it.
_NOTHING_LEFT = 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class Errors(Record, kind="profile_errors"):
    """Roots, in common columns, of the covariance of the parameters and of the curve.

    Attributes
    ----------
    grid, curve_root, curve_df : ndarray
        The smooth of the response at some points, with the parameters held fixed.
    plain_variance : ndarray
        Its variance there, if the rows were independent and their weights were precisions.
    """

    cov_root: Array
    freedom: SavedFreedom | None
    grid: Array
    curve_root: Array
    curve_df: Array
    plain_variance: Array

    def root(self, slopes: Array, points: Array) -> tuple[Array, Array]:
        """Return the root and the degrees of freedom for `slopes @ params` plus the smooth."""
        lacking = np.isnan(self.cov_root).any(axis=1)
        linear = slopes @ np.nan_to_num(self.cov_root)
        linear[slopes[:, lacking].any(axis=1)] = np.nan
        curved = _hats(self.grid, points) @ self.curve_root
        df = np.interp(points, self.grid, self.curve_df)
        if self.freedom is not None and slopes.size:
            # No sum of two variances has fewer degrees of freedom than this mean of theirs.
            first, second = (linear**2).sum(axis=1), (curved**2).sum(axis=1)
            df = (first + second) / (first / self.freedom.of_contrasts(slopes) + second / df)
        return linear + curved, df


def _hats(knots: Array, points: Array) -> sparse.csr_array:
    """Return the map from values at knots to their broken line, which goes on past the ends."""
    if len(knots) == 1:
        return sparse.csr_array(np.ones((len(points), 1)))
    left = np.searchsorted(knots[1:-1], points, "right")
    share = (points - knots[left]) / (knots[left + 1] - knots[left])
    entries, columns = np.column_stack([1 - share, share]), np.column_stack([left, left + 1])
    starts = np.arange(0, entries.size + 1, 2)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(points), len(knots)))


def _knots(smoother: LinearSmoother) -> Array:
    values, counts = np.unique(smoother.z, return_counts=True)
    most = int(np.clip(_KNOTS_PER_DF * smoother.df, _FEWEST_KNOTS, _MOST_KNOTS))
    positions = (values - values[0]) / (np.ptp(values) or 1)
    return values[spline.thin(positions, counts, most)[0]].astype(float)


def curve_grid(regression: WorkingRegression) -> Array:
    """Return points, evenly by value and by rank, between which the curve's errors are linear."""
    if (smoother := regression.smoother) is None:
        return np.empty(0)
    count = int(np.clip(_POINTS_PER_DF * smoother.df, _FEWEST_POINTS, _MOST_POINTS))
    even, low, span = np.linspace(0, 1, count), smoother.z.min(), np.ptp(smoother.z)
    by_rank = (np.quantile(smoother.z, even[::2]) - low) / span
    return np.unique(low + span * np.unique(np.append(even, by_rank).round(9)))


class _Basis:
    """Orthonormal columns Q = hats @ whitening. The smoother is about Q T Q′, or E Q′ on a grid."""

    def __init__(self, regression: WorkingRegression, grid: Array) -> None:
        roots, smoother = np.sqrt(regression.weights), regression.smoother
        self.hats = sparse.csr_array((len(roots), 0))
        self.whitening = self.transfer = np.zeros((0, 0))
        self.on_grid = np.zeros((len(grid), 0))
        if smoother is None:
            return
        plain = _hats(_knots(smoother), smoother.z)
        self.hats = sparse.diags_array(roots, format="csr") @ plain
        count = plain.shape[1]
        factor = linalg.cholesky((self.hats.T @ self.hats).toarray())
        self.whitening = linalg.solve_triangular(factor, np.eye(count))
        self.transfer, self.on_grid = np.empty((count, count)), np.empty((len(grid), count))
        for start in range(0, count, _COLUMNS_AT_ONCE):
            part = slice(start, start + _COLUMNS_AT_ONCE)
            at_rows, self.on_grid[:, part] = smoother.apply(plain @ self.whitening[:, part], grid)
            self.transfer[:, part] = self._coefficients(roots[:, None] * at_rows)

    def _coefficients(self, columns: Array) -> Array:
        return self.whitening.T @ (self.hats.T @ columns)

    def less(self, transfer: Array, columns: Array) -> Array:
        return columns - self.hats @ (self.whitening @ (transfer @ self._coefficients(columns)))

    def rows(self, places: Array) -> Array:
        return (self.hats[places.ravel()] @ self.whitening).reshape(*places.shape, -1)


def _inflated_totals(left: Array, right: Array, resid: Array) -> Array:
    """Return V′ (I − U V′)⁻¹ r for a stack of units, by the smaller of two equal systems."""
    across = right.transpose(0, 2, 1)
    if left.shape[1] <= left.shape[2]:
        return (across @ _solve_rest(left @ across, resid[..., None]))[..., 0]
    return _solve_rest(across @ left, across @ resid[..., None])[..., 0]


def _solve_rest(hat: Array, target: Array) -> Array:
    """Apply the inverse of I − hat, without the directions of which nothing is left."""
    identity = np.eye(hat.shape[1])
    across = (identity - hat).transpose(0, 2, 1)
    return np.linalg.solve(across @ (identity - hat) + _NOTHING_LEFT**2 * identity, across @ target)


def undetermined(columns: Array, ways: Sequence[Array]) -> Array:
    """Mark the columns, of full rank, whose coefficients are not identified without some unit."""
    orthonormal, factor = np.linalg.qr(columns)
    inverse = linalg.solve_triangular(factor, np.eye(len(factor)))
    inverse /= np.linalg.norm(inverse, axis=1, keepdims=True)
    lost = np.zeros(len(factor), dtype=bool)
    for codes in ways:
        for unit in np.flatnonzero(np.bincount(codes, (orthonormal**2).sum(axis=1)) > 0.5):
            _, sizes, axes = np.linalg.svd(orthonormal[codes == unit], full_matrices=False)
            alone = axes[sizes**2 > 1 - _NOTHING_LEFT]
            lost |= np.linalg.norm(inverse @ alone.T, axis=1) ** 2 > _NOTHING_LEFT
    return lost


def plain_errors(regression: WorkingRegression, cov_root: Array, df: float) -> Errors:
    """Return the errors of a fit whose rows are independent and as variable as the model says."""
    grid = curve_grid(regression)
    curve_root = regression.scale * _Basis(regression, grid).on_grid
    return Errors(
        cov_root=np.pad(cov_root, ((0, 0), (0, curve_root.shape[1]))),
        freedom=None,
        grid=grid,
        curve_root=np.pad(curve_root, ((0, 0), (cov_root.shape[1], 0))),
        curve_df=np.full(len(grid), df),
        plain_variance=(curve_root**2).sum(axis=1),
    )


def jackknife(
    regression: WorkingRegression,
    frame: Array,
    cov_root: Array,
    weights: Array,
    ways: Sequence[Array],
    lost: Array,
    grid: Array,
) -> Errors:
    """Return the errors from leaving out each unit.

    Parameters
    ----------
    frame, cov_root : ndarray
        The root of the inverse information, for a point and for the estimated parameters.
    weights : ndarray
        The user's. If they are sampling weights, a row's share of a variance grows with their
        square; the degrees of freedom assume so, which is the cautious choice.
    ways : sequence of ndarray
        The unit of each row, in one way of clustering or in two.
    lost : ndarray
        Which of the parameters a single unit determines; they get NaN.
    grid : ndarray
        Where the curve is wanted.
    """
    roots, basis = np.sqrt(regression.weights), _Basis(regression, grid)
    design, resid = roots[:, None] * (regression.design @ frame), roots * regression.resid
    rough = instruments = basis.less(basis.transfer, design)
    if regression.smooths_twice:
        instruments = basis.less(basis.transfer.T, rough)
    inverse = np.linalg.inv(instruments.T @ design)
    to_params = cov_root @ inverse if regression.has_information else cov_root
    to_curve, rough = regression.scale * basis.on_grid, rough @ inverse
    emphasis = np.sqrt(weights[regression.rows, None])
    orthonormal, factor = np.linalg.qr(emphasis * instruments)
    missed = np.zeros_like(design)
    if regression.scores is not None:
        missed = regression.scores @ frame - instruments * resid[:, None]
    targets = linalg.block_diag(to_params, to_curve)

    def leave_out(codes: Array) -> tuple[Array, Shares, Array]:
        codes = np.unique(codes[regression.rows], return_inverse=True)[1]
        partition, width = Partition(codes, np.ones(len(codes))), targets.shape[1]
        count, members = len(partition.counts), partition.matrix(partition.frequencies)
        shares = Shares(to_params @ factor.T, count)
        products, sums = np.zeros((width, width)), np.zeros((2, len(grid)))
        for units in similar_rows(members, width):
            places, real = padded(members, units)
            mask, smooth, ones = real[..., None], basis.rows(places), np.ones(len(units))
            left = mask * np.concatenate([rough[places], smooth @ basis.transfer], axis=2)
            right = mask * np.concatenate([instruments[places], smooth], axis=2)
            totals = _inflated_totals(left, right, real * resid[places])
            totals[:, : len(factor)] += (mask * missed[places]).sum(axis=1)
            products += totals.T @ totals
            shares.add(mask * orthonormal[places], mask * orthonormal[places], 0.0, ones, ones)
            own = ((mask * emphasis[places] * smooth @ to_curve.T) ** 2).sum(axis=1)
            sums += own.sum(axis=0), (own**2).sum(axis=0)
        df = np.maximum(np.nan_to_num(sums[0] ** 2 / sums[1]) - 1, 1)
        return products * (count - 1) / count, shares, df

    found = [leave_out(codes) for codes in ways]
    covariances, shares, df = map(list, zip(*found, strict=True))
    if len(ways) == 2:
        covariances.append(leave_out(ways[0] * (ways[1].max() + 1) + ways[1])[0])
    root = clustered_root(covariances, targets)
    return Errors(
        cov_root=np.where(lost[:, None], np.nan, root[: len(lost)]),
        freedom=SavedFreedom.of(Shares.freedom(shares, lost)),
        grid=grid,
        curve_root=root[len(lost) :],
        curve_df=np.min(df, axis=0),
        plain_variance=(to_curve**2).sum(axis=1),
    )
