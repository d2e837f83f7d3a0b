"""What a fit is asked for, and what it gives back, as arrays."""

from dataclasses import dataclass, field
from typing import Any

from pelmodels._types import Array
from pelmodels.divergences import Divergence
from pelmodels.moments import rows
from pelmodels.moments.base import Moments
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


@dataclass
class Estimate:
    """A fit in the coordinates of the moments.

    Attributes
    ----------
    reduction : Reduction
        How the solver's moments and parameters relate to the model's.
    solution : Solution
    """

    reduction: Reduction
    solution: Solution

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
