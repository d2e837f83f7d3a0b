"""Safeguarded Newton steps on a profile: a fixed number of them, or to convergence."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from pelmodels._types import Array
from pelmodels.semiparametric import derivatives
from pelmodels.semiparametric.profile import Profile
from pelmodels.semiparametric.rates import next_rate

MAXITER, TOL = 100, 1e-7


@dataclass
class Climb:
    """The iterates so far. They move only within the span of the frame.

    `lengths` holds the multiple of the Newton step that led to each point: 1 unless the
    safeguard acted, and NaN where the move was no Newton step.
    """

    profile: Profile
    frame: Array
    points: list[Array]
    values: list[float]
    lengths: list[float] = field(default_factory=lambda: [np.nan])

    @classmethod
    def start(cls, profile: Profile, point: Array, frame: Array) -> "Climb":
        return cls(profile, frame, [point], [profile.value(point)])

    @property
    def point(self) -> Array:
        return self.points[-1]

    @property
    def value(self) -> float:
        return self.values[-1]

    @property
    def steps(self) -> int:
        return len(self.points) - 1

    def take_steps(
        self,
        count: int,
        construction: str,
        rate: Fraction,
        nuisance_rate: Fraction,
        central: bool = True,
        tol: float = 0.0,
    ) -> None:
        """Take `count` steps of a construction from a point of this rate; fewer only by `tol`."""
        for _ in range(count):
            rates = rate, nuisance_rate
            gradient, curvature = derivatives.constructed(
                self.profile, self.point, self.value, self.frame, construction, rates, central
            )
            direction, distance = self._direction(gradient, curvature)
            if distance < tol:
                return
            if not self._advance(direction):
                self._record(self.point, self.value, 0.0)
            rate = min(next_rate(*rates, construction), Fraction(1))

    def converge(self, maxiter: int = MAXITER, tol: float = TOL) -> str:
        """Step until within `tol` standard errors of a maximum; else return the reason."""
        if self.frame.shape[1] == 0:
            return ""
        previous = np.inf
        while True:
            here = self.profile, self.point, self.value, self.frame
            gradient = derivatives.gradient(*here)
            curvature = derivatives.information(*here, local=True)
            direction, distance = self._direction(gradient, curvature)
            if not np.isfinite(distance):
                return "the profile has no finite derivatives at the last iterate"
            if derivatives.collapsed(self.frame):
                return "the profile is flat in some direction"
            # Once rounding hides the gain of a step, only a shrinking gradient shows progress.
            hidden = distance**2 < self.profile.rounding(self.value) and distance > 0.9 * previous
            previous = distance
            done = distance < tol or hidden
            if done and self._uphill_neighbour() is None:
                return ""
            if self.steps >= maxiter:
                return f"it reached maxiter={maxiter}"
            if not done and self._advance(direction, promised=distance**2 / 2):
                continue
            # At a kink, or in the noise of an inner solver, the neighbours decide.
            neighbour = self._uphill_neighbour()
            if neighbour is None:
                return "" if distance < 0.5 else "no step goes uphill, yet the gradient is not zero"
            self._record(*neighbour, np.nan)

    def at_peak(self, frame: Array) -> bool:
        """Whether the profile is lower two standard errors away on every side: no plateau."""
        points = self.point + 2 * np.concatenate([frame.T, -frame.T])
        return all(self.profile.value(point) < self.value - 0.01 for point in points)

    def _record(self, point: Array, value: float, length: float) -> None:
        self.points.append(point)
        self.values.append(value)
        self.lengths.append(length)

    def _direction(self, gradient: Array, curvature: Array) -> tuple[Array, float]:
        """Return the Newton step and its length in standard errors, and adapt the frame.

        Negative curvature is reflected, so that the step always points uphill.
        """
        if not (np.isfinite(gradient).all() and np.isfinite(curvature).all()):
            return np.zeros_like(self.point), np.inf
        values, vectors = np.linalg.eigh(curvature)
        along = gradient @ vectors
        step = along / np.maximum(np.abs(values), 1e-6)
        direction = self.frame @ vectors @ step
        self.frame = derivatives.rescale(self.frame, curvature)
        return direction, float(np.sqrt(along @ step))

    def _advance(self, direction: Array, promised: float = np.inf) -> bool:
        """Take the step, halved until it is not downhill; longer if it beats its promise."""
        if not direction.any():
            return False
        slack = self.profile.rounding(self.value)
        for halvings in range(50):
            length = 0.5**halvings
            value = self.profile.value(self.point + length * direction)
            if value > self.value + (slack if halvings else -slack):
                break
            if abs(value - self.value) <= slack:
                return False
        else:
            return False
        # Newton's method descends an exponential wall by one unit a step.
        if length == 1 and value - self.value > max(1.2 * promised, 1.0):
            for _ in range(30):
                further = self.profile.value(self.point + 2 * length * direction)
                if further <= value:
                    break
                length, value = 2 * length, further
        self._record(self.point + length * direction, value, length)
        return True

    def _uphill_neighbour(self) -> tuple[Array, float] | None:
        steps = derivatives.RESOLUTION * self.frame.T
        points = self.point + np.concatenate([steps, -steps])
        values = [self.profile.value(point) for point in points]
        best = int(np.argmax(values))
        uphill = values[best] > self.value + self.profile.rounding(self.value)
        return (points[best], values[best]) if uphill else None
