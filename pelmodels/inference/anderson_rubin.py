"""The Anderson–Rubin confidence set, which stays valid however weak the instruments are."""

import math

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.inference.wilks import Profile


def confidence_set(profile: Profile, row: Array, cutoff: float) -> list[tuple[float, float]]:
    """Return the intervals of `row @ θ` on which the restricted 2nQ is under the cut-off.

    The statistic is a smooth function of the angle between the response and the regressor, and
    meets itself at infinity, so an even grid of angles covers the whole line.
    """
    centre, error = float(row @ profile.state.theta), profile.error(row)
    natural = float(np.abs(row) @ profile.objective.moments.units)
    tangents = np.tan(np.linspace(-1, 1, 42)[1:-1] * math.pi / 2)
    far = 1e7 * max(error, natural)
    grid = centre + np.unique(
        np.concatenate([3 * error * tangents, natural * tangents, [-far, 0, far]])
    )

    def excess(value: float) -> float:
        solution = profile.local_minimum((row[None], np.array([value])))
        return min(solution.state.statistic, 10 * cutoff) - cutoff

    inside = np.array([excess(value) <= 0 for value in grid])
    ends = [
        optimize.brentq(excess, grid[k], grid[k + 1], xtol=1e-8 * error)
        for k in np.flatnonzero(inside[1:] != inside[:-1])
    ]
    ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))
