"""Confidence sets that may come in pieces, as they do with weak instruments."""

import math

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.inference.wilks import Profile

_ANGLES = 40
# So many standard errors away, the statistic has reached its limit.
_FAR = 1e7


def _excess(profile: Profile, row: Array, cutoff: float, value: float) -> float:
    """Return how far the statistic is above the cut-off, kept finite for the root finder."""
    rise = profile.rise(profile.local_minimum((row[None], np.array([value]))))
    return min(rise - cutoff, 100 + 10 * abs(cutoff))


def _scales(profile: Profile, row: Array) -> tuple[float, float, float]:
    """Return the estimate of `row @ θ`, its standard error, and its natural unit."""
    unit = float(np.abs(row) @ profile.objective.moments.units)
    return float(row @ profile.state.theta), profile.error(row), unit


def accepts_far(profile: Profile, row: Array, cutoff: float, side: int) -> bool:
    """Whether values of `row @ θ` that are as far out as can be, on one side, are accepted."""
    centre, error, unit = _scales(profile, row)
    return _excess(profile, row, cutoff, centre + side * _FAR * max(error, unit)) <= 0


def confidence_set(profile: Profile, row: Array, cutoff: float) -> list[tuple[float, float]]:
    """Return the intervals of `row @ θ` on which the profile has risen by less than the cut-off.

    In a linear model the statistic is a smooth function of the angle between the response and the
    regressor, and meets itself at infinity, so an even grid of angles covers the whole line.
    """
    centre, error, unit = _scales(profile, row)
    tangents = np.tan(np.linspace(-1, 1, _ANGLES + 2)[1:-1] * math.pi / 2)
    far = _FAR * max(error, unit)
    grid = centre + np.unique(
        np.concatenate([3 * error * tangents, unit * tangents, [-far, 0, far]])
    )

    def excess(value: float) -> float:
        return _excess(profile, row, cutoff, value)

    inside = np.array([excess(value) <= 0 for value in grid])
    ends = [
        optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-8 * error)
        for k in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
