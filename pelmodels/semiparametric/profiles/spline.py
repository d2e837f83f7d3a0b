"""The cubic smoothing spline, with a knot at every distinct point, by banded solves.

It minimises Σ (yᵢ − f(zᵢ))² + n ℓ⁴ ∫ f″², where the *length* ℓ is about the width of the
equivalent kernel and z spans [0, 1]. The usual systems of Reinsch and of B-splines divide by the
gaps between knots, and lose all precision when some are tiny, as they are in large samples. Here
the unknowns are f and its three derivatives at each knot, in units of ℓ. Taylor's formula links
neighbours, and f‴ jumps in proportion to the residual: a pentadiagonal system that only
multiplies by gaps.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pelmodels._types import Array

_COMPLEX_STEP = 1e-30


def smooth(knots: Array, counts: Array, means: Array, length: float) -> tuple[Array, Array, float]:
    """Return the spline of each column of `means`, its slope, and the trace of the smoother.

    `means` has the average response of the `counts` rows at each knot.
    """
    size = 4 * len(knots)
    gaps, weights = np.diff(knots) / length, counts / (counts.sum() * length)
    # LAPACK's band storage: entry (i, j) is at [4 + i − j, j], and two rows take the fill-in.
    band = np.zeros((7, size), dtype=complex, order="F")
    band[2] = 1.0
    for order in range(4):
        term = gaps**order / math.factorial(order)
        for derivative in range(order, 4):
            band[6 - order, derivative:-4:4] = -term
    band[4, -2:] = 1.0
    # The trace is the derivative of the log determinant in the log of the weights.
    band[5, ::4] = weights * complex(1, _COMPLEX_STEP)
    factors, pivots, _ = lapack.zgbtrf(band, 2, 2, overwrite_ab=True)
    trace = (factors[4].imag / factors[4].real).sum() / _COMPLEX_STEP
    right = np.zeros((size, means.shape[1]), order="F")
    right[1::4] = weights[:, None] * means
    states, _ = lapack.dgbtrs(factors.real, 2, 2, right, pivots, overwrite_b=True)
    return states[::4].copy(), states[1::4] / length, float(trace)


def interpolate(knots: Array, values: Array, slopes: Array, points: Array) -> Array:
    """Evaluate splines between their knots, and continue them as lines outside."""
    from scipy.interpolate import CubicHermiteSpline

    inside = np.clip(points, knots[0], knots[-1])
    end_slopes = slopes[np.where(points < knots[0], 0, -1)]
    beyond = (points - inside)[:, None] * end_slopes
    return CubicHermiteSpline(knots, values, slopes)(inside) + beyond


def variance(knots: Array, counts: Array, length: float, points: Array) -> Array:
    """Return Wahba's posterior variance of the spline at `points`, for a unit error variance.

    What the rows on each side tell of (f, f′) comes from an information filter, and adds up.
    """
    unit = counts.sum() * length
    knots, points, weights = knots / length, points / length, counts / unit
    before = np.searchsorted(knots, points, "right")
    a, b, c = _carry(*_filter(knots, weights, before, points))
    mirrored = _filter(-knots[::-1], weights[::-1], len(knots) - before, -points)
    d, e, f = _carry(*mirrored)
    return 1 / (a + d - (b - e) ** 2 / (c + f)) / unit


def _filter(
    knots: Array, weights: Array, seen: Array, points: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the information in the first `seen` knots, and the gap from the last of them."""
    states = np.zeros((len(knots) + 1, 3))
    for k, gap in enumerate(np.diff(knots, prepend=knots[0])):
        a, b, c = states[k]
        states[k + 1] = _carry(a, b, c, gap)
        states[k + 1, 0] += weights[k]
    a, b, c = states[seen].T
    return a, b, c, np.where(seen > 0, points - knots[seen - 1], 0.0)


def _carry(a: Array, b: Array, c: Array, gap: Array) -> tuple[Array, Array, Array]:
    """Move the information matrix [[a, b], [b, c]] across a gap in which f″ is white noise."""
    determinant = np.maximum(a * c - b * b, 0.0)
    b, c = b - a * gap, c - 2 * b * gap + a * gap**2
    scale = 1 + a * gap**3 / 3 + b * gap**2 + c * gap + determinant * gap**4 / 12
    return (
        (a + determinant * gap) / scale,
        (b - determinant * gap**2 / 2) / scale,
        (c + determinant * gap**3 / 3) / scale,
    )


def thin(knots: Array, counts: Array, most: int) -> tuple[Array, Array]:
    """Choose about `most` knots, evenly by rank and by value, and give each its nearest rows."""
    if len(knots) <= most:
        return np.arange(len(knots)), counts
    ranks = np.linspace(0, len(knots) - 1, most // 2).round().astype(int)
    after = np.searchsorted(knots, (np.arange(most // 4) + 0.5) / (most // 4))
    kept = np.unique(np.concatenate([ranks, after, after - 1]))
    nearest = np.searchsorted((knots[kept][1:] + knots[kept][:-1]) / 2, knots)
    return kept, np.bincount(nearest, counts, len(kept))


def equivalent_length(smooth: Array, df: float) -> float:
    """Return the length at which a spline has about `df` degrees of freedom, and its line one more.

    Where the density is f, each unit of z takes f^(1/4) / (√8 length) of them.
    """
    quantiles = np.quantile(smooth, np.linspace(0, 1, 2 + int(np.sqrt(len(smooth)))))
    gaps = np.diff(quantiles) / np.ptp(smooth)
    return float((gaps**0.75).sum() / len(gaps) ** 0.25 / (np.sqrt(8) * df))
