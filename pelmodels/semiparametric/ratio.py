"""Profile likelihood-ratio statistics, and the intervals that invert them."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.newton import Climb
from pelmodels.semiparametric.profile import Coordinates, Profile

# An end further than 2^this Wald half-widths away counts as infinite.
_DOUBLINGS = 20


@dataclass(frozen=True)
class Ratio:
    """Twice the fall of a profile from its maximum, under linear restrictions.

    Restrictions are written as `rows @ (point − peak) = gaps`. `frame` is a root of the
    covariance at the peak.
    """

    coordinates: Coordinates
    peak: Array
    frame: Array

    @property
    def _edges(self) -> bool:
        return False

    def statistic(self, rows: Array, gaps: Array) -> tuple[float, bool]:
        """Return the statistic for independent restrictions, and whether it was verified."""
        towards, free = self._split(rows, gaps)
        statistic, sound, _ = self._fall(self.peak + towards, free)
        if sound and statistic < np.inf:
            return statistic, sound
        point = self.peak
        for _ in range(16):
            statistic, sound, point = self._fall(point + towards / 16, free)
        return statistic, sound

    def interval(self, row: Array, cutoff: float) -> Array:
        """Return how far `row @ point` can move each way; NaN for an end not verified."""
        error = np.linalg.norm(row @ self.frame)
        towards, free = self._split(row[None], np.array([error]))
        return error * np.array(
            [side * self._end(side * towards, free, cutoff) for side in (-1, 1)]
        )

    def _split(self, rows: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the move that the quadratic approximation makes, and the directions left."""
        scaled = rows @ self.frame
        lengths = np.linalg.norm(scaled, axis=1)
        left, singular, right = np.linalg.svd(scaled / lengths[:, None])
        move = (gaps / lengths) @ left / singular @ right[: len(rows)]
        return self.frame @ move, self.frame @ right[len(rows) :].T

    def _fall(self, start: Array, free: Array) -> tuple[float, bool, Array]:
        """Return the statistic over start + span(free), whether it is verified, and where."""
        raise NotImplementedError

    def _end(self, towards: Array, free: Array, cutoff: float) -> float:
        """Return the number of standard errors at which the statistic reaches the cut-off."""
        root = np.sqrt(cutoff)
        known = {0.0: (0.0, True, self.peak)}

        def excess(distance: float) -> float:
            if distance not in known:
                usable = [other for other in known if known[other][0] < np.inf]
                near = min(usable, key=lambda other: abs(other - distance))
                known[distance] = self._fall(known[near][2] + (distance - near) * towards, free)
            return min(np.sqrt(known[distance][0]), 10 * root) - root

        inner, outer = 0.0, root
        for _ in range(_DOUBLINGS):
            if excess(outer) >= 0:
                end = optimize.brentq(excess, inner, outer, xtol=1e-7, disp=False)
                excess(end)
                # A jump over the cut-off is an end only where the domain stops.
                beyond = min((d for d in known if excess(d) >= 0), key=lambda d: abs(d - end))
                verified = abs(excess(end)) < 1e-3 or (known[beyond][0] == np.inf and self._edges)
                return end if verified and known[end][1] else np.nan
            inner, outer = outer, 2 * outer
        return np.inf


@dataclass(frozen=True)
class ProfileRatio(Ratio):
    """The ratio of a profile likelihood, whose value at the peak is `height`."""

    profile: Profile
    height: float

    @property
    def _edges(self) -> bool:
        return self.profile.has_edges

    def _fall(self, start: Array, free: Array) -> tuple[float, bool, Array]:
        climb = Climb.start(self.profile, start, free)
        if climb.value == -np.inf:
            return np.inf, self.profile.has_edges and free.shape[1] == 0, start
        failure = climb.converge(tol=1e-5)
        statistic = 2 * (self.height - climb.value)
        return max(statistic, 0.0), not failure and statistic > -1e-4, climb.point
