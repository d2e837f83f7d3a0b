"""Confidence sets that may come in pieces, as they do with weak instruments."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.inference.wilks import Profile

Pieces = list[tuple[float, float]]

_ANGLES = 40
# So many standard errors away, the statistic has reached its limit.
_FAR = 1e7


def _excess(profile: Profile, row: Array, cutoff: float, value: float) -> float:
    """Return how far the statistic is above the cut-off, kept finite for the root finder."""
    rise = profile.rise(profile.local_minimum((row[None], np.array([value]))))
    return min(rise - cutoff, 100 + 10 * abs(cutoff))


def _scales(profile: Profile, row: Array) -> tuple[float, float, float]:
    unit = float(np.abs(row) @ profile.objective.moments.units)
    return float(row @ profile.state.theta), profile.error(row), unit


def accepts_far(profile: Profile, row: Array, cutoff: float, side: int) -> bool:
    """Whether values of `row @ θ` that are as far out as can be, on one side, are accepted."""
    centre, error, unit = _scales(profile, row)
    return _excess(profile, row, cutoff, centre + side * _FAR * max(error, unit)) <= 0


def profile_set(profile: Profile, row: Array, cutoff: float) -> Pieces:
    """Return the values of `row @ θ` at which the profile has risen by less than the cut-off."""
    return pieces(partial(_excess, profile, row, cutoff), *_scales(profile, row))


def pieces(excess: Callable[[float], float], centre: float, error: float, unit: float) -> Pieces:
    """Return the intervals on which `excess` is negative, given an estimate and two scales.

    In a linear model a statistic is a smooth function of the angle between the response and the
    regressor, and meets itself at infinity, so an even grid of angles covers the whole line.
    """
    tangents = np.tan(np.linspace(-1, 1, _ANGLES + 2)[1:-1] * math.pi / 2)
    far = _FAR * max(error, unit)
    steps = np.concatenate([3 * error * tangents, unit * tangents, [-far, 0, far]])
    grid = centre + np.unique(steps)
    inside = np.array([excess(value) <= 0 for value in grid])
    ends = [
        float(optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-8 * error))
        for k in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))


def joined(intervals: Pieces) -> Pieces:
    """Return the union of some intervals, as disjoint ones in order."""
    union: Pieces = []
    for lower, upper in sorted(intervals):
        if union and lower <= union[-1][1]:
            lower, upper = union[-1][0], max(union.pop()[1], upper)
        union.append((float(lower), float(upper)))
    return union
