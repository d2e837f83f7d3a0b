"""The moments that go with a set of parameters, once the others are known to be zero."""

import numpy as np
from scipy import special

from pelmodels._types import ALL, Array
from pelmodels.moments.base import Moments, Point
from pelmodels.moments.values import Values
from pelmodels.selection.pilot import identifying_moments, independent_moments
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.settings import FEW_MOMENTS

# A moment that adds no information still seems to, by χ² over n times about this factor: the
# noise of a covariance between products, as the scores of a regression are.
_SPURIOUS_GAIN = 2.0
# A moment that others explain to this share is their copy, and what is left of it is rounding.
_COPY = 1e-8


def room(moments: Moments) -> float:
    """Return the most moments that count as few."""
    return FEW_MOMENTS * min(moments.size, moments.nobs)


def excluded_instruments(moments: Moments) -> Array:
    """Return the moments that no parameter owns, in a model that has endogenous regressors."""
    assert moments.traits.owners is not None
    return np.setdiff1d(np.arange(moments.k_moments), moments.traits.owners)


def reduced_moments(point: Point, support: Array, borrow: bool) -> Array:
    """Return the moments on which to estimate some parameters.

    They are those that the model gives to the parameters, as long as these are few. Where it does
    not say, or with `borrow`, they are those that identify them and those that add information.
    """
    moments, owners = point.moments, point.moments.traits.owners
    if support.size == 0:
        return support
    if owners is not None and not borrow:
        # The excluded instruments stay without their regressor, which they can still test.
        own = moments.own_moments(np.union1d(support, np.flatnonzero(owners < 0)))
        if own is not None and len(own) <= max(room(moments), len(support)):
            return own
        if (owners[support] >= 0).all():
            return np.sort(owners[support])
        if len(excluded_instruments(moments)) <= room(moments) / 2 and own is not None:
            return own
    rows, allowed = identifying_moments(point, support), np.ones(moments.k_moments, dtype=bool)
    if owners is not None and (owners < 0).any():
        # The moment of a dropped control would make it an instrument.
        allowed[owners[owners >= 0]] = False
    return _with_informative(point, support, independent_moments(point, rows), allowed)


def _with_informative(point: Point, support: Array, rows: Array, allowed: Array) -> Array:
    """Add moments one by one, while one raises the log-determinant of Γ′Ω⁻¹Γ beyond chance."""
    moments, weights = point.moments, point.moments.weights
    if len(rows) < len(support):
        return rows
    values = Values(point.values.dense() - point.values.mean(weights))
    variances = values.rms(weights) ** 2
    jacobian = point.expected().jacobian(weights, ALL, support)
    chance = _SPURIOUS_GAIN * special.chdtri(len(support), 1 / max(moments.k_moments, 2))
    while len(rows) + 1 <= room(moments):
        covariances = values.cross(weights, values.base[:, rows])
        factor = firm_cholesky(covariances[rows])
        shared, slopes = half_solve(factor, covariances.T), half_solve(factor, jacobian[rows])
        new = variances - np.einsum("ij,ij->j", shared, shared)
        extra = half_solve(firm_cholesky(slopes.T @ slopes), jacobian.T - slopes.T @ shared)
        gains = np.where(allowed & (new > _COPY * variances), (extra**2).sum(axis=0) / new, 0.0)
        best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
        if not (moments.size - len(rows)) * gains[best] > chance:
            break
        rows = np.union1d(rows, [best])
    return rows
