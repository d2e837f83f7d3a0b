"""How far asymptotic intervals and tests may be from their level."""

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.inference.calibration import ChiSquare, t_pvalue
from pelmodels.inference.jackknife import equations
from pelmodels.inference.selected import Selected
from pelmodels.inference.units import partitions, unsmoothed
from pelmodels.moments.smoothing import automatic_bandwidth
from pelmodels.solvers.linalg import half_solve

ALPHA = 0.05
# With fewer units, or fewer to a moment, only the jackknife itself can tell.
_MANY_UNITS = 2000
_UNITS_PER_MOMENT = 100
# A variance that this many equal units share, and that is this near, gives a coverage over 93%.
_EVEN_UNITS = 100
_NEAR_VARIANCE = 1.1
# A series worth this many independent windows, and more for each spare moment, covers over 90%.
_MANY_WINDOWS, _WINDOWS_PER_SPARE_MOMENT = 40, 10
# With fewer degrees of freedom, a few episodes of even a long series carry the estimate.
_FEW_BLOCKS = 8
# How often chance alone may make the blocks' variance seem too large for a parameter.
_CHANCE = 1e-3


def coverage(errors: Array, jackknife_errors: Array, df: Array) -> Array:
    """Return how often asymptotic 95% intervals cover, if the jackknife's t laws are right."""
    with np.errstate(all="ignore"):
        ratios = np.where(jackknife_errors == 0, 1.0, errors / jackknife_errors)
    return 1 - t_pvalue(special.ndtri(1 - ALPHA / 2) * ratios, df)


def joint_coverage(root: Array, jackknife_root: Array, law: ChiSquare) -> float:
    """Return the same for a joint region, from the mean ratio of the two covariances."""
    if not (np.isfinite(root).all() and np.isfinite(jackknife_root).all()):
        return np.nan
    sizes = np.maximum(np.linalg.norm(root, axis=1), np.finfo(float).tiny)[:, None]
    whitened = np.linalg.lstsq(root / sizes, jackknife_root / sizes, rcond=None)[0]
    inflation = (whitened**2).sum() / law.df
    return 1 - law.pvalue(ChiSquare(law.df).cutoff(ALPHA) / inflation) if inflation else 1.0


def evidently_large(fit: Selected, matrix: Array, errors: Array) -> bool:
    """Whether one pass over the units shows that no jackknife could fault these errors.

    It needs the units' first-order effects on `matrix @ θ` to be many, even, and no larger than
    the errors say. High leverage makes them uneven, and many weak moments make them larger.
    """
    ways = partitions(fit.moments)[:2]
    least = max(_MANY_UNITS, _UNITS_PER_MOMENT * fit.efficient.sensitivity.shape[1])
    if min(way.counts.sum() for way in ways) < least:
        return False
    conditions = equations(fit)
    for way in ways:
        squares = conditions.first_order(way) @ (matrix @ conditions.root).T
        variances = way.counts @ np.square(squares, out=squares)
        even = variances**2 >= _EVEN_UNITS * (way.counts @ np.square(squares, out=squares))
        if not (even & (variances <= _NEAR_VARIANCE * errors**2)).all():
            return False
    return True


def evidently_long(
    fit: Selected, bandwidth: float, kernel: str, inflation: Array, df: Array
) -> bool:
    """Whether a series is long for its dependence, and its blocks do not say otherwise.

    The blocks are few even then, so their variance alone would fault four healthy fits in ten.
    `inflation` is the jackknife's variance over the asymptotic one.
    """
    moments = fit.moments
    spare = moments.k_moments - moments.k_params
    if moments.size < _MANY_WINDOWS + _WINDOWS_PER_SPARE_MOMENT * spare:
        return False
    if not ((df >= _FEW_BLOCKS) & (inflation * df <= special.chdtri(df, _CHANCE))).all():
        return False
    return 2 * bandwidth + 1 >= automatic_bandwidth(unsmoothed(fit.point).values.dense(), kernel)


def likelihood_ratio_size(fit: Selected) -> float:
    """Return roughly how often the likelihood ratio rejects a true model at 5%.

    The statistic's mean grows with the mean squared leverage of the moments, as the leading term
    of its Bartlett factor does.
    """
    moments, values = fit.moments, fit.point.values
    whitened = values.base @ half_solve(fit.efficient.factor, np.eye(moments.k_moments)).T
    lengths = np.einsum("ij,ij->i", whitened, whitened)
    lengths *= 1 if values.factor is None else values.factor**2
    excess = moments.weights @ lengths**2 / (moments.size * moments.k_moments)
    law = ChiSquare(moments.k_moments - moments.k_params)
    return law.pvalue(law.cutoff(ALPHA) * max(1 - excess, 0))
