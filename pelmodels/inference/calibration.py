"""Reference distributions for likelihood-ratio statistics."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.parallel import Runner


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
