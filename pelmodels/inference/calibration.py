"""Reference distributions for likelihood-ratio statistics."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.inference.selected import Selected
from pelmodels.inference.wilks import Profile
from pelmodels.moments.base import Moments
from pelmodels.moments.wrappers import Shifted
from pelmodels.parallel import Runner
from pelmodels.selection.criteria import canonical_order
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.settings import Method
from pelmodels.solvers.stacked import Stack, stack_length
from pelmodels.solvers.terms import PenaltyTerm

# A resampled statistic is only ranked or averaged, so a few digits are enough.
_RESAMPLE_CONTROL = Control(50, 1e-4)


def t_cutoff(alpha: float, df: Array) -> Array:
    """Return the two-sided critical values of t, which is normal where df is infinite."""
    return np.where(np.isinf(df), special.ndtri(1 - alpha / 2), special.stdtrit(df, 1 - alpha / 2))


def t_pvalue(statistics: Array, df: Array) -> Array:
    """Return two-sided p-values of t, which is normal where df is infinite."""
    tails = -np.abs(statistics)
    return 2 * np.where(np.isinf(df), special.ndtr(tails), special.stdtr(df, tails))


class Reference(Protocol):
    def cutoff(self, alpha: float) -> float: ...

    def pvalue(self, statistic: float) -> float: ...


@dataclass(frozen=True)
class ChiSquare:
    """A multiple of χ², or of df·F when the variance has `df_resid` degrees of freedom."""

    df: float
    scale: float = 1.0
    df_resid: float = math.inf

    def cutoff(self, alpha: float) -> float:
        if math.isinf(self.df_resid):
            return self.scale * float(special.chdtri(self.df, alpha))
        return self.scale * self.df * float(special.fdtri(self.df, self.df_resid, 1 - alpha))

    def pvalue(self, statistic: float) -> float:
        if math.isinf(statistic):
            return 0.0
        if math.isinf(self.df_resid):
            return float(special.chdtrc(self.df, statistic / self.scale))
        return float(special.fdtrc(self.df, self.df_resid, statistic / self.scale / self.df))


@dataclass(frozen=True)
class Rescaled:
    """The law of a likelihood ratio that has another variance than its profile's curvature says.

    Near the estimate the ratio is a Wald statistic with the wrong covariance, and is scaled to the
    one with the right covariance. For several contrasts that factor depends on the direction.

    Attributes
    ----------
    law : ChiSquare
        That of the Wald statistic with the right covariance.
    assumed, actual : ndarray
        The two covariances of the contrasts.
    gap : ndarray
        The direction from the estimate to the hypothesis.
    """

    law: ChiSquare
    assumed: Array
    actual: Array
    gap: Array

    def toward(self, gap: Array) -> "Rescaled":
        return replace(self, gap=gap) if gap.any() else self

    @property
    def factor(self) -> float:
        """The likelihood ratio over the Wald statistic."""
        if not np.isfinite(self.actual).all():
            return math.nan
        assumed, actual = (
            self.gap @ np.linalg.pinv(c) @ self.gap for c in (self.assumed, self.actual)
        )
        return float(assumed / actual) if actual > 0 else math.nan

    @property
    def trusted(self) -> float:
        """The statistic past which the profile is continued as a parabola.

        On ν units, a larger one shows where their convex hull ends rather than how they vary, and
        no factor could take an interval past that.
        """
        return max(ChiSquare(self.law.df).cutoff(0.05), self.law.df_resid / 2)

    def cutoff(self, alpha: float) -> float:
        return self.factor * self.law.cutoff(alpha)

    def pvalue(self, statistic: float) -> float:
        return self.law.pvalue(statistic / self.factor)


def profile_cutoff(law: Reference, alpha: float) -> float:
    """Return the cut-off, or the lower level from which the profile is continued to it."""
    return min(law.cutoff(alpha), law.trusted) if isinstance(law, Rescaled) else law.cutoff(alpha)


@dataclass(frozen=True)
class ManyComponents:
    """The normal limit of χ² as its degrees of freedom grow."""

    df: int
    scale: float = 1.0

    def cutoff(self, alpha: float) -> float:
        return self.scale * (self.df + float(special.ndtri(1 - alpha)) * math.sqrt(2 * self.df))

    def pvalue(self, statistic: float) -> float:
        return float(special.ndtr((self.df - statistic / self.scale) / math.sqrt(2 * self.df)))


@dataclass(frozen=True)
class Draws:
    """Simulated statistics. The observed one counts as a draw, so that no p-value is zero."""

    draws: Array

    def cutoff(self, alpha: float) -> float:
        rank = math.ceil((1 - alpha) * (len(self.draws) + 1) - 1e-9)
        return float(np.sort(self.draws)[rank - 1]) if rank <= len(self.draws) else math.inf

    def pvalue(self, statistic: float) -> float:
        if math.isnan(statistic):
            return math.nan
        return float(((self.draws >= statistic).sum() + 1) / (len(self.draws) + 1))


def from_draws(calibration: str, draws: Array, df: int) -> Reference:
    """Return the bootstrap distribution, or χ² scaled to its mean; NaN draws are left out."""
    draws = draws[~np.isnan(draws)]
    if calibration == "bootstrap":
        return Draws(draws)
    finite = draws[np.isfinite(draws)]
    return ChiSquare(df, float(finite.mean()) / df if finite.size else math.nan)


@dataclass(frozen=True)
class Resampling:
    """How many draws to take, from which generator, on which workers."""

    count: int
    rng: np.random.Generator
    runner: Runner

    def seeds(self) -> list[int]:
        return self.rng.integers(2**62, size=self.count).tolist()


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
