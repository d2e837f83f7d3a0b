"""The profile likelihood of the Cox model for current-status data."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.profiles import base
from pelmodels.semiparametric.profiles.base import (
    Curve,
    LinearSmoother,
    Profile,
    WorkingRegression,
    finite_or_lowest,
    whiten,
)

# Newton's method for log Λ takes about ten steps; none may be long enough to overflow.
_MAXITER, _LONGEST_STEP, _HALVINGS = 200, 5.0, 30
# A smaller rise of log Λ is rounding.
_LEAST_JUMP = 1e-9
# Beyond these cumulative hazards, a row's information is lost in rounding.
_INFORMATIVE = 1e-12, 30.0


@dataclass(frozen=True, kw_only=True, eq=False)
class HazardCurve(Curve, kind="hazard_curve"):
    """Λ. From each of `knots` on, its logarithm for the row `centre` is that of `levels`."""

    knots: Array
    levels: Array
    centre: Array
    offset: float
    events: int

    def _logarithm(self, times: Array) -> Array:
        levels = np.append(-np.inf, self.levels)[np.searchsorted(self.knots, times, "right")]
        return np.where(np.isnan(times), np.nan, levels)

    def of_rows(self, exog: Array, params: Array, times: Array) -> Array:
        """Return the cumulative hazard of some rows."""
        with np.errstate(all="ignore"):
            return np.exp((exog - self.centre) @ params + self._logarithm(times))

    def __call__(self, points: Array) -> Array:
        return np.exp(self._logarithm(points) - self.offset)


def pool_rows(time: Array, event: Array) -> tuple[Array, Array, Array]:
    """Group the rows over which the NPMLE is constant whatever the coefficients.

    The hazard can rise only from a time with a survivor to a time with an event. It is zero
    before the first event and infinite after the last survivor, where rows carry no information.

    Returns
    -------
    rows : ndarray
        The other rows, in order of time.
    blocks : ndarray
        The block of each. Every block has an event and a survivor.
    starts : ndarray
        The first time of each block.
    """
    first = time[event].min(initial=np.inf)
    rows = np.flatnonzero((time >= first) & (time <= time[~event].max(initial=-np.inf)))
    rows = rows[np.argsort(time[rows], kind="stable")]
    times, tie = np.unique(time[rows], return_inverse=True)
    events, survivors = np.bincount(tie, event[rows]), np.bincount(tie, ~event[rows])
    opens = events > 0
    opens[1:] &= survivors[:-1] > 0
    return rows, (np.cumsum(opens) - 1)[tie], times[opens]


class HazardProfile(Profile):
    """Σ δ log(1 − e^(−μ)) − (1 − δ) μ with μ = Λ(t) exp(x′θ), maximised over increasing Λ."""

    has_score = True

    def __init__(self, event: Array, exog: Array, time: Array, weights: Array) -> None:
        self.nobs, self._event, self._time = len(event), event, time
        rows, blocks, self.starts = pool_rows(time, event)
        _, self.coordinates = whiten(exog[rows], None)
        # Measured from a typical row, the index is extreme only in rows that are.
        self.centre = np.median(exog[rows], axis=0)
        design = (exog[rows] - self.centre) @ self.coordinates.basis
        failed = event[rows]
        self._events, self._survivors = design[failed], design[~failed]
        self._event_blocks, self._survivor_blocks = blocks[failed], blocks[~failed]
        self._rows = np.append(rows[failed], rows[~failed])
        self._event_weights, self._survivor_weights = weights[rows[failed]], weights[rows[~failed]]
        self._counts = np.bincount(self._event_blocks, self._event_weights)

    def _indexes(self, point: Array) -> tuple[Array, Array]:
        events, survivors = (
            np.clip(rows @ point, -base.LARGEST_EXPONENT, base.LARGEST_EXPONENT)
            for rows in (self._events, self._survivors)
        )
        return events, survivors

    def log_hazard(self, point: Array) -> tuple[Array, float]:
        """Return log Λ in each block and the likelihood, by the iterative convex minorant.

        In log Λ the likelihood is concave and a sum over blocks, so each weighted isotonic
        regression is an exact Newton step on the cone.
        """
        if not np.isfinite(point).all():
            return np.full(len(self.starts), np.nan), -np.inf
        blocks, counts = self._event_blocks, self._event_weights
        index, survivors = self._indexes(point)
        risk = np.exp(index)
        exposure = np.bincount(self._survivor_blocks, self._survivor_weights * np.exp(survivors))

        def evaluate(level: Array) -> tuple[float, Array, Array, Array]:
            hazard = np.exp(level)
            mu = np.minimum(hazard[blocks] * risk, 700.0)
            chance = -np.expm1(-mu)
            return (
                (counts * np.log(chance)).sum() - hazard @ exposure,
                mu,
                chance,
                hazard * exposure,
            )

        odds = optimize.isotonic_regression(self._counts / exposure, weights=exposure).x
        level = np.log(odds)
        value, mu, chance, expected = evaluate(level)
        for _ in range(_MAXITER):
            slope = counts * mu * np.exp(-mu) / chance
            gradient = np.bincount(blocks, slope) - expected
            weights = np.bincount(blocks, slope * np.maximum(mu / chance - 1, 0)) + expected + 1e-14
            target = optimize.isotonic_regression(level + gradient / weights, weights=weights).x
            step = target - level
            gain = weights @ step**2
            if gain < 1e-13:
                return target, finite_or_lowest(evaluate(target)[0])
            length = min(1.0, _LONGEST_STEP / np.abs(step).max())
            for _ in range(_HALVINGS):
                trial = evaluate(level + length * step)
                if trial[0] >= value + 1e-4 * length * gain - self.rounding(value):
                    break
                length /= 2
            else:
                break
            level = level + length * step
            value, mu, chance, expected = trial
        return np.full(len(level), np.nan), -np.inf

    def value(self, point: Array) -> float:
        return self.log_hazard(point)[1]

    def score(self, point: Array) -> Array:
        level, _ = self.log_hazard(point)
        events, survivors = self._indexes(point)
        mu = np.exp(level[self._event_blocks] + events)
        expected = self._survivor_weights * np.exp(level[self._survivor_blocks] + survivors)
        return self._event_weights * mu / np.expm1(mu) @ self._events - expected @ self._survivors

    def regression(self, point: Array) -> WorkingRegression:
        """The complementary log-log regression with an intercept for each step of Λ."""
        level, _ = self.log_hazard(point)
        blocks = np.append(self._event_blocks, self._survivor_blocks)
        steps = np.cumsum(np.append(0, np.diff(level) > _LEAST_JUMP))[blocks]
        mu = np.clip(np.exp(level[blocks] + np.concatenate(self._indexes(point))), *_INFORMATIVE)
        weights = np.append(self._event_weights, self._survivor_weights) * mu**2 / np.expm1(mu)
        resid = np.where(self._event[self._rows], 1.0, -np.expm1(mu)) / mu

        def step_means(columns: Array, points: Array) -> tuple[Array, Array]:
            sums = np.column_stack([np.bincount(steps, weights * column) for column in columns.T])
            means = sums / np.bincount(steps, weights)[:, None]
            return means[steps], means[points.astype(int)]

        smoother = LinearSmoother(steps, steps.max() + 1, step_means)
        design = np.vstack([self._events, self._survivors])
        return WorkingRegression(design, resid, weights, smoother, self._rows)

    def curve(self, point: Array) -> HazardCurve:
        knots, levels, time = self.starts, self.log_hazard(point)[0], self._time
        later = time[time > time[~self._event].max()]
        if later.size:
            knots, levels = np.append(knots, later.min()), np.append(levels, np.inf)
        jumps = np.append(True, np.diff(levels) > _LEAST_JUMP)
        return HazardCurve(
            range=np.array([time.min(), time.max()]),
            knots=knots[jumps],
            levels=levels[jumps],
            centre=self.centre,
            offset=self.centre @ self.coordinates.params(point),
            events=int(self._event.sum()),
        )
