"""What a penalized fit is asked for, and what it gives back, as arrays."""

from dataclasses import dataclass, field

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.parallel import Runner
from pelmodels.penalties import Penalty
from pelmodels.solvers.groups import NO_GROUPS, Groups
from pelmodels.solvers.settings import Estimate


@dataclass(frozen=True)
class Tuning:
    """The penalties and the search for their levels.

    Attributes
    ----------
    factors : ndarray
        The weight of each parameter's penalty.
    levels, moment_levels : ndarray or None
        The levels to try, or None for the automatic grid.
    scales, moment_scales : ndarray or None
        The units in which to penalize, or None to standardise.
    barred : tuple of int
        Parameters that no search may pick, since their columns add nothing.
    threshold : bool
        Whether a term must exceed its level to stay.
    """

    penalty: Penalty
    factors: Array
    criterion: str | None
    levels: Array | None
    moment_penalty: Penalty
    moment_levels: Array | None
    scales: Array | None = None
    moment_scales: Array | None = None
    groups: Groups = NO_GROUPS
    barred: tuple[int, ...] = ()
    max_nonzero: int | None = None
    threshold: bool = False
    anchor: bool | None = None
    folds: int = 5
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    runner: Runner = field(default_factory=Runner)

    @property
    def singly(self) -> bool:
        """Whether λ was given a level of zero."""
        return self.moment_levels is not None and not self.moment_levels.any()

    @property
    def search_factors(self) -> Array:
        """The factors, infinite for barred parameters."""
        factors = self.factors.copy()
        factors[list(self.barred)] = np.inf
        return factors


@dataclass
class Step:
    """One row of a path, with all the model's parameters."""

    level: float
    moment_level: float
    theta: Array
    k_moments: int
    statistic: float
    converged: bool
    usable: bool
    score: float = np.nan


@dataclass(kw_only=True)
class Choice(Estimate):
    """The fit at the chosen levels, and the path that it was chosen from.

    Attributes
    ----------
    weights : ndarray
        The factor of each parameter's penalty, zero also for those that had to stay.
    params, candidates : ndarray or None
        The only parameters and moments of `reduction`, if it does not have them all.
    """

    path: list[Step]
    criterion: str
    weights: Array
    params: Array | None = None
    candidates: Array | None = None

    @property
    def full_theta(self) -> Array:
        """The estimates of all the model's parameters."""
        theta = np.zeros(len(self.weights))
        theta[ALL if self.params is None else self.params] = self.theta
        return theta
