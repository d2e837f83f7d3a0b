"""The adaptive lasso on a quadratic profile likelihood (Cheng's Example 4).

Coefficients are in units that give the information a unit diagonal. The objective is
½ (b − full)′ H (b − full) + level Σ wₖ|bₖ|, where `full` is the unpenalized estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.semiparametric.ratio import Ratio
from pelmodels.solvers import linalg
from pelmodels.solvers.quadratic import Constraints, solve_quadratic

CRITERIA = ("bic", "abic", "ebic", "aic")
_LEVELS = 100


@dataclass(frozen=True)
class Lasso:
    """One problem, at any level."""

    hessian: Array
    full: Array
    weights: Array

    def deviance(self, coefficients: Array) -> float:
        """Return twice the fall of the unpenalized profile from its maximum."""
        gap = coefficients - self.full
        return float(gap @ self.hessian @ gap)

    def path(self, levels: Array) -> tuple[Array, Array]:
        """Return the minimisers, with exact zeros, and whether their optimality conditions hold."""
        solutions, solved = np.zeros((len(levels), len(self.full))), np.zeros(len(levels), bool)
        linear = -self.hessian @ self.full
        for k, level in enumerate(levels):
            solutions[k], _, solved[k] = solve_quadratic(
                self.hessian, linear, level * self.weights, solutions[k - 1]
            )
        return solutions, solved

    def levels(self) -> Array:
        """Return levels from the least that removes every penalized term to one that keeps all."""
        free = self.weights == 0
        if free.all():
            return np.zeros(1)
        pull = self.hessian @ self.full
        factor = linalg.firm_cholesky(self.hessian[np.ix_(free, free)])
        pull = pull - self.hessian[:, free] @ linalg.solve(factor, pull[free])
        highest = (np.abs(pull[~free]) / self.weights[~free]).max() * (1 + 1e-9)
        # Below the lowest, no coefficient is moved by more than a hundredth of a standard error.
        penalized = np.where(np.abs(self.full) > 0.1, self.weights, 0.0)
        factor = linalg.firm_cholesky(self.hessian)
        drift = np.linalg.norm(linalg.half_solve(factor, penalized * np.sign(self.full)))
        lowest = min(0.01 / drift if drift > 0 else np.inf, highest / 100)
        if not lowest > 0:
            return np.ones(1)
        return np.geomspace(highest, lowest, max(_LEVELS, int(20 * np.log10(highest / lowest))))


def complexity(criterion: str, df: Array, nobs: int, width: int) -> Array:
    """Return what a criterion adds to the deviance."""
    if criterion == "aic":
        return 2.0 * df
    if criterion == "abic":
        return max(1.0, np.log(np.log(max(width, 2)))) * np.log(nobs) * df
    log_choices = -np.log(width + 1) - special.betaln(df + 1, width - df + 1)
    return np.log(nobs) * df + (2 * log_choices if criterion == "ebic" else 0.0)


@dataclass(frozen=True)
class PenalizedRatio(Ratio):
    """Twice the rise of the penalized objective, over the selected coefficients."""

    hessian: Array
    linear: Array
    weights: Array

    def _objective(self, point: Array) -> float:
        gap = point - self.peak
        smooth = gap @ (self.hessian @ (self.peak + gap / 2) + self.linear)
        return float(smooth + self.weights @ (np.abs(point) - np.abs(self.peak)))

    def _fall(self, start: Array, free: Array) -> tuple[float, bool, Array]:
        fixed = np.linalg.svd(free)[0][:, free.shape[1] :].T
        constraints: Constraints = fixed, fixed @ start
        point, _, solved = solve_quadratic(
            self.hessian, self.linear, self.weights, start, constraints
        )
        return max(2 * self._objective(point), 0.0), solved, point
