"""What a fit is asked for, and what it gives back, as arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.divergences import Divergence
from pelmodels.moments import rows
from pelmodels.moments.base import Moments
from pelmodels.parallel import Runner
from pelmodels.penalties import Penalty
from pelmodels.solvers.objective import Objective
from pelmodels.solvers.outer import Control, Solution
from pelmodels.solvers.reduction import Reduction

# Below this effective share of the rows, a fit says little about the rest of them.
FEW_ROWS = 0.1
# With more moments than this share of the rows, zero often lies outside the convex hull.
FEW_MOMENTS = 0.4


@dataclass(frozen=True)
class Method:
    """The objective and the stopping rule."""

    divergence: Divergence
    adjusted: bool = False
    control: Control = field(default_factory=Control)

    def objective(self, moments: Moments, **terms: Any) -> Objective:
        return Objective(
            rows.adjusted(moments) if self.adjusted else moments, self.divergence, **terms
        )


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
    """

    penalty: Penalty
    factors: Array
    criterion: str | None
    levels: Array | None
    moment_penalty: Penalty
    moment_levels: Array | None
    scales: Array | None = None
    moment_scales: Array | None = None
    max_nonzero: int | None = None
    anchor: bool | None = None
    folds: int = 5
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    runner: Runner = field(default_factory=Runner)


@dataclass
class Step:
    """One row of a path."""

    level: float
    moment_level: float
    theta: Array
    k_moments: int
    statistic: float
    converged: bool
    usable: bool
    score: float = np.nan


@dataclass
class Estimate:
    """A fit in the coordinates of the moments.

    Attributes
    ----------
    reduction : Reduction
        How the solver's moments and parameters relate to the model's.
    solution : Solution
    path : list of Step
        Empty without a penalty.
    """

    reduction: Reduction
    solution: Solution
    path: list[Step] = field(default_factory=list)
    criterion: str | None = None

    @property
    def theta(self) -> Array:
        return self.reduction.full_theta(self.solution.state.theta)


def effective_share(solution: Solution) -> float:
    """Return Kish's effective number of rows under the implied probabilities, as a share of all."""
    state, objective = solution.state, solution.objective
    if not state.feasible or not objective.divergence.needs_hull:
        return 1.0
    probabilities = state.probabilities
    return float(1 / (probabilities @ (probabilities / objective.moments.weights)))


def least_share(reference: Solution) -> float:
    """A misspecified model leans on few rows at every level; only more of that is a collapse."""
    return min(FEW_ROWS, effective_share(reference) / 2)


def trustworthy(solution: Solution, share: float = FEW_ROWS) -> bool:
    """Whether a solution converged, and describes more than a few rows."""
    return solution.converged and effective_share(solution) >= share
