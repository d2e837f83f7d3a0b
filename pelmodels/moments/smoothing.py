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
# With fewer rows to a moment, whitening the moments would also whiten the series.
_ROWS_PER_MOMENT = 4
# Combinations of moments that are this much shorter than the longest are rounding.
_REDUNDANT = 1e-7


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
    result.traits = replace(result.traits, overlapping=True, design_effect=count / result.size)
    return result


def _autocorrelations(values: Array) -> Array:
    """Return the first autocorrelations of the moments' least and most persistent combinations.

    They are the same for any equivalent moments. Their spread is reduced by what chance explains.
    """
    centred, nobs = values - values.mean(axis=0), len(values)
    lengths = np.linalg.norm(centred, axis=0)
    columns = centred[:, lengths > 0] / lengths[lengths > 0]
    if columns.shape[1] < 2 or _ROWS_PER_MOMENT * columns.shape[1] > nobs:
        return np.einsum("ij,ij->j", columns[1:], columns[:-1])
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes > _REDUNDANT * sizes[0]]
    lagged = basis[1:].T @ basis[:-1]
    rho = np.linalg.eigvalsh(lagged + lagged.T) / 2
    chance = (len(rho) + 2) * (len(rho) - 1) / (2 * nobs * len(rho))
    kept = np.sqrt(1 - chance / rho.var()) if rho.var() > chance else 0.0
    return rho.mean() + kept * (rho - rho.mean())


def automatic_bandwidth(values: Array, kernel: str) -> float:
    """Return Andrews' (1991) AR(1) bandwidth, converted from the lag window to the smoother.

    The truncated smoother implies Bartlett's window, of width 2m + 1, and Bartlett's smoother
    implies Parzen's, of twice its own bandwidth.
    """
    rho = _autocorrelations(values)
    rho = np.clip(rho if rho.size else [0.0], -_MOST_CORRELATION, _MOST_CORRELATION)
    weights, nobs = ((1 + rho) / (1 - rho)) ** 2, len(values)
    if kernel == "truncated":
        alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=weights)
        bandwidth = round((1.1447 * (alpha * nobs) ** (1 / 3) - 1) / 2)
    else:
        alpha = np.average((2 * rho / (1 - rho) ** 2) ** 2, weights=weights)
        bandwidth = 2.6614 * (alpha * nobs) ** (1 / 5) / 2
    return float(np.clip(bandwidth, 0, nobs // _ROWS_PER_LAG))
