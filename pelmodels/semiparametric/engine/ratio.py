"""Profile likelihood-ratio statistics, and the intervals that invert them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.engine.derivatives import standard_frame
from pelmodels.semiparametric.engine.newton import NO_PEAK, Climb
from pelmodels.semiparametric.profiles.base import Coordinates, Profile

# An end further than 2^this Wald half-widths away counts as infinite.
_DOUBLINGS = 20
# A restriction that cannot be reached in one move is approached in this many.
_STAGES = 16
# In standard errors; the statistic is then right to its square.
_TOL = 1e-5


class Fall(NamedTuple):
    """A statistic, the restricted maximum behind it, and why it is not verified, if so."""

    statistic: float
    point: Array
    failure: str = ""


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
    def _has_edges(self) -> bool:
        return False

    def fall(self, rows: Array, gaps: Array) -> Fall:
        """Return the statistic for independent restrictions."""
        towards, free = self._split(rows, gaps)
        fall = self._fall(self.peak + towards, free)
        if fall.failure or fall.statistic == np.inf:
            fall = Fall(0.0, self.peak)
            for _ in range(_STAGES):
                fall = self._fall(fall.point + towards / _STAGES, free)
        return fall

    def interval(self, row: Array, cutoff: float) -> tuple[Array, str]:
        """Return how far `row @ point` can move each way; NaN, and why, for an end not verified."""
        error = np.linalg.norm(row @ self.frame)
        towards, free = self._split(row[None], np.array([error]))
        (low, first), (high, second) = (self._end(s * towards, free, cutoff) for s in (-1, 1))
        return error * np.array([-low, high]), first or second

    def _split(self, rows: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the move that the quadratic approximation makes, and the directions left."""
        scaled = rows @ self.frame
        lengths = np.linalg.norm(scaled, axis=1)
        left, singular, right = np.linalg.svd(scaled / lengths[:, None])
        move = (gaps / lengths) @ left / singular @ right[: len(rows)]
        return self.frame @ move, self.frame @ right[len(rows) :].T

    def _fall(self, start: Array, free: Array) -> Fall:
        """Return the statistic over start + span(free)."""
        raise NotImplementedError

    def _end(self, towards: Array, free: Array, cutoff: float) -> tuple[float, str]:
        """Return the number of standard errors at which the statistic reaches the cut-off."""
        root = np.sqrt(cutoff)
        known = {0.0: Fall(0.0, self.peak)}

        def excess(distance: float) -> float:
            if distance not in known:
                usable = [other for other in known if known[other].statistic < np.inf]
                near = min(usable, key=lambda other: abs(other - distance))
                known[distance] = self._fall(known[near].point + (distance - near) * towards, free)
            return min(np.sqrt(known[distance].statistic), 10 * root) - root

        inner, outer = 0.0, root
        for _ in range(_DOUBLINGS):
            if excess(outer) >= 0:
                end = optimize.brentq(excess, inner, outer, xtol=1e-7, disp=False)
                excess(end)
                # A jump over the cut-off is an end only where the domain stops.
                beyond = min((d for d in known if excess(d) >= 0), key=lambda d: abs(d - end))
                at_edge = known[beyond].statistic == np.inf and self._has_edges
                failure = known[end].failure
                if not (abs(excess(end)) < 1e-3 or at_edge):
                    failure = known[beyond].failure or "the statistic jumps over the cut-off"
                return np.nan if failure else end, failure
            inner, outer = outer, 2 * outer
        return np.inf, ""


@dataclass(frozen=True)
class ProfileRatio(Ratio):
    """The ratio of a profile likelihood, whose value at the peak is `height`."""

    profile: Profile
    height: float

    @property
    def _has_edges(self) -> bool:
        return self.profile.has_edges

    def _fall(self, start: Array, free: Array) -> Fall:
        climb = Climb.start(self.profile, start, free)
        if climb.value == -np.inf:
            outside = self.profile.has_edges and free.shape[1] == 0
            return Fall(np.inf, start, "" if outside else "the profile has no value there")
        failure = climb.converge(tol=_TOL)
        statistic = 2 * (self.height - climb.value)
        if statistic <= -1e-4:
            failure = "it lies above the fit, so there is a higher peak"
        return Fall(max(statistic, 0.0), climb.point, failure)


def ratio_at_maximum(profile: Profile, point: Array, value: float) -> Ratio | str:
    """Climb on from a k-step estimate; return the ratio there, or why there is no maximum."""
    climb = Climb.start(profile, point, standard_frame(profile, point, value)[0])
    if failure := climb.converge():
        return failure
    frame, definite = standard_frame(profile, climb.point, climb.value)
    if not (definite and climb.at_peak(frame)):
        return NO_PEAK
    return ProfileRatio(profile.coordinates, climb.point, frame, profile, climb.value)
