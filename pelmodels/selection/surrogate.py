"""Any moments written as a regression, so that the lasso and subset search apply to them."""

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import generic_numbers

# With this many zeros, the median of their scores against that of χ²(1) measures the dispersion.
_ENOUGH_ZEROS, _CHI2_MEDIAN = 20, 0.455


def moment_units(point: Point) -> Array:
    """Return the standard deviation of each moment, or one if it has none."""
    spread = point.spread()
    return np.where(spread > 0, spread, 1.0)


def surrogate(moments: Moments, theta: Array) -> Regression:
    """Return the model's regression, or else the moments near θ written as one."""
    if (regression := moments.regression(moments.weights)) is not None:
        return regression.near(theta)
    point = moments.at(theta)
    return _least_squares(point) or _linearized(point)


def is_regression(moments: Moments, theta: Array) -> bool:
    """Whether the moments are a regression's, by the model's word or by their form."""
    if moments.regression(moments.weights) is not None:
        return True
    return not moments.traits.means and _least_squares(moments.at(theta)) is not None


def _least_squares(point: Point) -> Regression | None:
    """Return the regression whose scores the moments are near θ, if there is one.

    If gᵢ = dᵢeᵢ with ∂gᵢ/∂θ′ = ∓dᵢdᵢ′, one directional derivative reveals every dᵢ. Ranking
    supports by the residuals finds the true one far more often than ranking by the moments.
    """
    moments, values = point.moments, point.values.dense()
    if moments.k_moments != moments.k_params or moments.k_params < 2:
        return None
    units = moment_units(point)
    lam = generic_numbers(len(units)) / units
    slopes = point.directional(lam)
    squares = slopes @ lam
    sign = np.sign(squares.sum())
    design = slopes / np.sqrt(np.where(sign * squares > 0, sign * squares, np.inf))[:, None]
    scaled, values = design / units, values / units
    lengths = np.einsum("ij,ij->i", scaled, scaled)
    errors = np.einsum("ij,ij->i", scaled, values) / np.where(lengths > 0, lengths, 1)
    if not np.linalg.norm(values - errors[:, None] * scaled) < 1e-4 * np.linalg.norm(values):
        return None
    response = design @ point.theta - sign * errors
    return Regression(np.asfortranarray(design), response, 0.0, None, moments.weights, moments.size)


def _linearized(point: Point) -> Regression:
    """Weight the moments by (C + I)⁻¹, with C their correlation.

    Diagonal weights alone let one factor that the moments share drown everything else.
    """
    moments, theta, weights = point.moments, point.theta, point.moments.weights
    spread, mean = moment_units(point), point.values.mean(weights)
    rows = (point.values.dense() - mean) / spread * np.sqrt(weights)[:, None]
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    shrink = 1 - 1 / np.sqrt(1 + sizes**2)
    stacked = np.column_stack([-point.jacobian(weights), mean]) / spread[:, None]
    stacked -= directions.T @ (shrink[:, None] * (directions @ stacked))
    design, residual = np.asfortranarray(stacked[:, :-1]), stacked[:, -1]
    lengths = np.einsum("ij,ij->j", design, design)
    noise = ((sizes * (1 - shrink))[:, None] * (directions @ design)) ** 2
    dispersion = (
        noise.sum(axis=0)[lengths > 0] @ (1 / lengths[lengths > 0]) / max((lengths > 0).sum(), 1)
    )
    zeros = (theta == 0) & (lengths > 0)
    if zeros.sum() >= _ENOUGH_ZEROS:
        # With more moments than rows the sample misses most directions of their variance.
        scores = moments.size * (residual @ design[:, zeros]) ** 2 / lengths[zeros]
        dispersion = max(dispersion, np.median(scores) / _CHI2_MEDIAN)
    dispersion *= moments.size / max(moments.size - np.count_nonzero(theta), moments.size / 2)
    count = len(residual)
    return Regression(
        design,
        residual + design @ theta,
        0.0,
        None,
        np.full(count, 1 / count),
        count,
        dispersion=max(float(dispersion), 1e-12) / moments.size,
    )


def misfits(
    moments: Moments, theta: Array, candidates: list[Array], regression: Regression | None = None
) -> list[float]:
    """Return a measure of fit for each candidate, on the scale of −2 log-likelihood.

    `regression` is the surrogate at θ, if that is at hand.
    """
    regression = regression or surrogate(moments, theta)
    if not curved_scores(moments, regression):
        return [regression.misfit(regression.deviance(other)) for other in candidates]
    # A quadratic underrates large coefficients, so integrate the scores by Simpson's rule.
    spread, found = regression.deviance(theta), []
    for other in candidates:
        means = [
            moments.at(theta + share * (other - theta)).values.mean(moments.weights)
            for share in (0, 0.5, 1)
        ]
        sign = np.sign((means[2] - means[0]) @ (other - theta))
        rise = sign * (other - theta) @ (means[0] + 4 * means[1] + means[2]) / 3
        found.append(regression.misfit(max(spread + np.nan_to_num(rise, nan=np.inf), spread / 4)))
    return found


def curved_scores(moments: Moments, regression: Regression) -> bool:
    """Whether a surrogate is the least-squares approximation of nonlinear scores."""
    return regression.family is None and regression.dispersion is None and not moments.traits.linear
