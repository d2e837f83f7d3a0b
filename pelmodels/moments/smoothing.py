"""Kernel smoothing of time-series moments (Kitamura and Stutzer 1997; Smith 2011)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.wrappers import RowMap

KERNELS = ("truncated", "bartlett")
# Andrews' limit on an autocorrelation, near which the bandwidth would explode.
_MOST_CORRELATION = 0.97
# A window of 2m + 1 rows then takes at most a quarter of the series.
_ROWS_PER_LAG = 8


def kernel_weights(kernel: str, bandwidth: float) -> Array:
    """Return the weights of the lags −m, …, m; they sum to one."""
    lags = np.arange(-int(bandwidth), int(bandwidth) + 1)
    weights = np.ones(len(lags)) if kernel == "truncated" else 1 - np.abs(lags) / max(bandwidth, 1)
    weights = weights[weights > 0]
    return weights / weights.sum()


def smoothed(inner: Moments, kernel: str, bandwidth: float) -> Moments:
    """Return moving averages of the rows, wherever the window is whole.

    A smoothed row has Σω² times the long-run variance, so n Σω² takes the place of n in every
    statistic and covariance.
    """
    weights = kernel_weights(kernel, bandwidth)
    count = inner.nobs - len(weights) + 1
    matrix = sparse.diags_array(weights, offsets=np.arange(len(weights)), shape=(count, inner.nobs))
    result = RowMap(inner, matrix, np.full(count, 1 / count), count * float(weights @ weights))
    result.traits = replace(result.traits, overlapping=True)
    return result


def automatic_bandwidth(values: Array, kernel: str) -> float:
    """Return Andrews' (1991) AR(1) bandwidth, converted from the lag window to the smoother.

    The truncated smoother implies Bartlett's window, of width 2m + 1, and Bartlett's smoother
    implies Parzen's, of twice its own bandwidth. Each moment counts alike, whatever its units.
    """
    centred = values - values.mean(axis=0)
    squares = np.einsum("ij,ij->j", centred, centred)
    rho = np.einsum("ij,ij->j", centred[1:], centred[:-1])[squares > 0] / squares[squares > 0]
    rho = np.clip(rho if rho.size else [0.0], -_MOST_CORRELATION, _MOST_CORRELATION)
    weights, nobs = ((1 + rho) / (1 - rho)) ** 2, len(values)
    if kernel == "truncated":
        alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=weights)
        bandwidth = round((1.1447 * (alpha * nobs) ** (1 / 3) - 1) / 2)
    else:
        alpha = np.average((2 * rho / (1 - rho) ** 2) ** 2, weights=weights)
        bandwidth = 2.6614 * (alpha * nobs) ** (1 / 5) / 2
    return float(np.clip(bandwidth, 0, nobs // _ROWS_PER_LAG))
