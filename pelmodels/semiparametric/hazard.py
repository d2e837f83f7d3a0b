"""The profile likelihood of the Cox model for current-status data."""

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.profile import Profile, finite_or_lowest, whiten

# Keeps sums of relative hazards, and their ratios, inside double precision.
_LARGEST_INDEX = 300.0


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

    def __init__(self, event: Array, exog: Array, time: Array) -> None:
        self.nobs = len(event)
        rows, blocks, self.starts = pool_rows(time, event)
        _, self.coordinates = whiten(exog[rows], None)
        # Measured from a typical row, the index is extreme only in rows that are.
        self.centre = np.median(exog[rows], axis=0)
        design = (exog[rows] - self.centre) @ self.coordinates.basis
        failed = event[rows]
        self._events, self._survivors = design[failed], design[~failed]
        self._event_blocks, self._survivor_blocks = blocks[failed], blocks[~failed]
        self._counts = np.bincount(self._event_blocks)

    def _indexes(self, point: Array) -> tuple[Array, Array]:
        events, survivors = (
            np.clip(rows @ point, -_LARGEST_INDEX, _LARGEST_INDEX)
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
        blocks = self._event_blocks
        index, survivors = self._indexes(point)
        risk = np.exp(index)
        exposure = np.bincount(self._survivor_blocks, np.exp(survivors))

        def evaluate(level: Array) -> tuple[float, Array, Array, Array]:
            hazard = np.exp(level)
            mu = np.minimum(hazard[blocks] * risk, 700.0)
            chance = -np.expm1(-mu)
            return np.log(chance).sum() - hazard @ exposure, mu, chance, hazard * exposure

        odds = optimize.isotonic_regression(self._counts / exposure, weights=exposure).x
        level = np.log(odds)
        value, mu, chance, expected = evaluate(level)
        for _ in range(200):
            slope = mu * np.exp(-mu) / chance
            gradient = np.bincount(blocks, slope) - expected
            weights = np.bincount(blocks, slope * np.maximum(mu / chance - 1, 0)) + expected + 1e-14
            target = optimize.isotonic_regression(level + gradient / weights, weights=weights).x
            step = target - level
            gain = weights @ step**2
            if gain < 1e-13:
                return target, finite_or_lowest(evaluate(target)[0])
            length = min(1.0, 5 / np.abs(step).max())
            for _ in range(30):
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
        expected = np.exp(level[self._survivor_blocks] + survivors)
        return mu / np.expm1(mu) @ self._events - expected @ self._survivors
