"""Safeguarded Newton steps on a profile: a fixed number of them, or to convergence."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.engine import derivatives
from pelmodels.semiparametric.engine.rates import next_rate
from pelmodels.semiparametric.profiles.base import Profile

MAXITER, TOL = 100, 1e-7
NO_PEAK = "the profile is flat or still rising"
# What a smooth profile loses within the resolution of its peak.
_NEGLIGIBLE = derivatives.RESOLUTION**2 / 2
# A smaller change of the log-likelihood, a full step away, is a plateau.
_PLATEAU = 0.01
# After so many halvings or doublings a step has left double precision, or any plausible scale.
_HALVINGS, _DOUBLINGS = 50, 30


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
            gradient, curvature = derivatives.by_construction(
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
        previous, stuck = np.inf, "no step goes uphill, yet the gradient is not zero"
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
            noise = min(self.profile.rounding(self.value), derivatives.RESOLUTION**2)
            stalled = distance**2 < noise and distance > 0.9 * previous
            previous = distance
            done = distance < tol or stalled
            if done and not self._has_uphill_neighbour(by=derivatives.RESOLUTION * tol):
                return ""
            if self.steps >= maxiter:
                return f"it reached maxiter={maxiter}"
            before = self.value
            if not done and self._advance(direction, promised=distance**2 / 2):
                short = 1e-4 if self.profile.has_score else 0.1
                crawling = self.lengths[-1] < short and self.value - before < _PLATEAU
                if not crawling or self.steps >= maxiter:
                    continue
            # At a kink, or in the noise of an inner solver, only values can decide.
            if distance < derivatives.RESOLUTION and not self._has_uphill_neighbour():
                return ""
            if self.profile.has_score:
                return stuck
            if not self._advance_by_simplex():
                return "" if distance < 1 and not self._has_uphill_neighbour(_NEGLIGIBLE) else stuck

    def at_peak(self, frame: Array) -> bool:
        """Whether the profile is lower on every side, well beyond the expected peak: no plateau."""
        slope = derivatives.gradient(self.profile, self.point, self.value, frame)
        distance = np.linalg.norm(slope)
        sides = [*frame.T, *-frame.T, *([frame @ slope / distance] if distance > 0 else [])]
        points = self.point + 2 * (1 + distance) * np.array(sides)
        return all(self.profile.value(point) < self.value - _PLATEAU for point in points)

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
        for halvings in range(_HALVINGS):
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
            for _ in range(_DOUBLINGS):
                further = self.profile.value(self.point + 2 * length * direction)
                if further <= value:
                    break
                length, value = 2 * length, further
        self._record(self.point + length * direction, value, length)
        return True

    def _advance_by_simplex(self) -> bool:
        """Move by Nelder and Mead's method, which follows a ridge that stops Newton's."""
        width = self.frame.shape[1]
        simplex = np.vstack([np.zeros(width), np.eye(width) / 2])
        found = optimize.minimize(
            lambda move: self.value - self.profile.value(self.point + self.frame @ move),
            simplex[0],
            method="Nelder-Mead",
            options={
                "initial_simplex": simplex,
                "xatol": 1e-3,
                "fatol": 1e-6,
                "adaptive": width > 2,
            },
        )
        if -found.fun <= _NEGLIGIBLE + self.profile.rounding(self.value):
            return False
        point = self.point + self.frame @ found.x
        self._record(point, self.profile.value(point), np.nan)
        return True

    def _has_uphill_neighbour(self, by: float = 0.0) -> bool:
        steps = derivatives.RESOLUTION * np.concatenate([self.frame.T, -self.frame.T])
        bar = self.value + by + self.profile.rounding(self.value)
        return any(self.profile.value(point) > bar for point in self.point + steps)
