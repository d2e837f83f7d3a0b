"""The bootstrap of likelihood-ratio statistics."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.calibration import Resampling
from pelmodels.inference.selected import Selected
from pelmodels.inference.wilks import Profile
from pelmodels.moments.base import Moments
from pelmodels.moments.wrappers import Shifted
from pelmodels.selection.criteria import canonical_order
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.settings import Method
from pelmodels.solvers.stacked import Stack, stack_length
from pelmodels.solvers.terms import PenaltyTerm

# A resampled statistic is only ranked or averaged, so a few digits are enough.
_RESAMPLE_CONTROL = Control(50, 1e-4)


@dataclass
class _NullPopulation:
    """A population in which the estimate is the truth and every moment holds."""

    moments: Moments
    method: Method
    penalty: PenaltyTerm | None
    theta: Array
    order: Array

    def counts(self, seed: int) -> Array:
        """Draw a sample: how often each row occurs in it."""
        moments, counts = self.moments, np.empty(len(self.order))
        counts[self.order] = np.random.default_rng(seed).multinomial(
            max(round(moments.size), 2), moments.weights[self.order]
        )
        return counts

    def statistics(self, contrasts: list[Array | None], seeds: list[int]) -> Array:
        """Draw samples, and test in them hypotheses that are true; None is the model itself."""
        counts = np.array([self.counts(seed) for seed in seeds])
        found = np.full((len(seeds), len(contrasts)), np.nan)
        if stack_length(self.moments, self.method, self.penalty) > 1:
            stack = Stack(self.moments, self.method, self.penalty, self.theta, counts)
            fits = stack.minimize()
            for column, matrix in zip(found.T, contrasts, strict=True):
                rise = fits.values
                if matrix is not None:
                    rise = stack.minimize(fits, (matrix, matrix @ self.theta)).totals - fits.totals
                column[:] = 2 * stack.size * np.maximum(rise, 0)
        for row in np.flatnonzero(np.isnan(found).any(axis=1)):
            left = np.flatnonzero(np.isnan(found[row]))
            found[row, left] = self.careful_statistics([contrasts[k] for k in left], counts[row])
        return found

    def careful_statistics(self, contrasts: list[Array | None], counts: Array) -> list[float]:
        """Test in one sample, with every safeguard of the solver."""
        moments, rows = self.moments, np.flatnonzero(counts)
        objective = self.method.objective(moments.take(rows, counts[rows]), penalty=self.penalty)
        fit = minimize(objective, self.theta, _RESAMPLE_CONTROL)
        if not fit.converged:
            unsatisfiable = fit.outcome == "hull"
            return [math.inf if c is None and unsatisfiable else math.nan for c in contrasts]
        profile, statistics = Profile(objective, fit.state, _RESAMPLE_CONTROL), []
        for matrix in contrasts:
            if matrix is None:
                statistics.append(fit.state.statistic)
                continue
            restricted = profile.local_minimum((matrix, matrix @ self.theta))
            known = restricted.outcome in ("converged", "hull")
            statistics.append(max(profile.rise(restricted), 0.0) if known else math.nan)
        return statistics


def bootstrap(fit: Selected, contrasts: list[Array | None], resampling: Resampling) -> Array:
    """Return a column of statistics for each contrast, NaN where a resample could not be fitted.

    Whole rows of the moments are drawn, so clusters and subjects stay together. The moments are
    centred at the estimate (Hall and Horowitz 1996), which makes each hypothesis true.
    """
    moments, theta = fit.moments, fit.theta
    values = fit.point.values
    mean = values.mean(moments.weights)
    order = canonical_order(moments, theta)
    if (np.abs(mean) > 1e-9 * values.rms(moments.weights)).any():
        moments = Shifted(moments, mean)
    population = _NullPopulation(moments, fit.method, fit.objective.penalty, theta, order)
    task = partial(population.statistics, contrasts)
    seeds, length = resampling.seeds(), stack_length(moments, fit.method, population.penalty)
    stacks = [seeds[start : start + length] for start in range(0, len(seeds), length)]
    label = "resamples" if length == 1 else f"resamples, {length} at a time"
    return np.vstack(resampling.runner.map(task, stacks, label))
