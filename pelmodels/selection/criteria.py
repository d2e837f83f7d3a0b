"""Criteria that rank the levels of a path, and the folds of cross-validation."""

import math

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.values import generic_numbers

CRITERIA = ("abic", "bic", "aic", "ebic", "gcv", "cv")


def log_binomial(total: int, chosen: int) -> float:
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(total - chosen + 1)


def complexity(criterion: str, df: int, size: float, k_params: int) -> float:
    """Return what an information criterion charges for `df` nonzero parameters."""
    if criterion == "aic":
        return 2.0 * df
    price = math.log(max(size, 2.0))
    if criterion == "abic":
        return df * price * max(1.0, math.log(math.log(max(k_params, 2))))
    return df * price + (2 * log_binomial(k_params, df) if criterion == "ebic" else 0.0)


def first_minimum(scores: Array) -> int:
    """Return the first of the lowest scores, so that rounding cannot break a tie."""
    best = scores.min()
    return int(np.argmax(scores <= best + 1e-7 * abs(best))) if np.isfinite(best) else 0


def canonical_order(moments: Moments, theta: Array) -> Array:
    """Order the rows by their content, so that what is drawn for a row ignores its position."""
    if moments.traits.overlapping:
        return np.arange(moments.nobs)
    values = moments.at(theta).values
    sizes = values.rms(moments.weights)
    shares = (2 + generic_numbers(len(sizes))) / np.where(sizes > 0, sizes, 1) ** 2
    key = np.einsum("ij,ij,j->i", values.base, values.base, shares)
    return np.argsort(key if values.factor is None else key * values.factor**2, kind="stable")


def folds(moments: Moments, theta: Array, count: int, rng: np.random.Generator) -> list[Array]:
    """Return a mask of the held-out rows of each fold; runs of rows for a time series."""
    labels = np.arange(moments.nobs) * count // moments.nobs
    if not moments.traits.overlapping:
        labels[canonical_order(moments, theta)] = rng.permutation(labels)
    return [labels == fold for fold in range(count)]


def part(moments: Moments, mask: Array) -> Moments:
    """Return the moments of some rows."""
    return moments.take(np.flatnonzero(mask), moments.weights[mask] * moments.size)
