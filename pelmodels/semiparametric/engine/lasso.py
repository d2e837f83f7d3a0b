"""The adaptive lasso on a quadratic profile likelihood (Cheng's Example 4).

Coefficients are in units that give the information a unit diagonal. The objective is
½ (b − full)′ H (b − full) + level Σ wₖ|bₖ|, where `full` is the unpenalized estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.inference.calibration import t_cutoff
from pelmodels.selection.criteria import complexity
from pelmodels.semiparametric.engine.jackknife import Errors
from pelmodels.semiparametric.engine.rates import RequiredSteps
from pelmodels.semiparametric.engine.ratio import Fall, Ratio
from pelmodels.semiparametric.engine.record import SparseFit
from pelmodels.semiparametric.profiles.base import Coordinates
from pelmodels.semiparametric.profiles.partial_spline import SplineProfile
from pelmodels.solvers import linalg
from pelmodels.solvers.quadratic import Constraints, solve_quadratic

# The fewest levels of a path, and how many a factor of ten gets in a longer one.
_LEVELS, _LEVELS_PER_DECADE = 100, 20
# Stands for an infinite weight or level, whose product with zero would be NaN.
HUGE = 1e100
UNSOLVED = "the quadratic program was not solved"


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
        count = max(_LEVELS, int(_LEVELS_PER_DECADE * np.log10(highest / lowest)))
        return np.geomspace(highest, lowest, count)


def _standardized(profile: SplineProfile) -> tuple[Array, Array, Array]:
    """Return the information and the estimate in units that make its diagonal 1, and the units."""
    inverse = profile.coordinates.inverse
    information = inverse.T @ profile.fit.gram @ inverse
    units = information.diagonal() ** -0.5
    return information * np.outer(units, units), profile.coordinates.origin / units, units


def variance_inflation(cov_root: Array, errors: Errors, criterion: str, nobs: int) -> Array:
    """Return each jackknife variance over the information's, and more if it is itself uncertain.

    Then the criterion keeps a term of pure noise as seldom as it does among independent rows.
    """
    assert errors.freedom is not None
    price = complexity(criterion, 1, nobs, len(cov_root))
    cutoffs = t_cutoff(special.chdtrc(1, price), errors.freedom.df)
    ratios = (errors.cov_root**2).sum(axis=1) / (cov_root**2).sum(axis=1)
    # A term that one cluster alone determines could be that cluster's own noise.
    return np.nan_to_num(ratios * cutoffs**2 / price, nan=nobs)


def fit(
    profile: SplineProfile,
    theory: RequiredSteps,
    weights: Array,
    gamma: float,
    levels: Array | None,
    criterion: str,
    inflation: Array,
) -> SparseFit:
    """Solve at each level, and keep the one that the criterion prefers.

    A coefficient whose variance is `inflation` times what the information says must have a squared
    z that many times as large, to enter the path and to pay its price in the criterion.
    """
    (hessian, full, units), nobs = _standardized(profile), profile.nobs
    sizes = np.maximum(np.abs(full) / np.sqrt(nobs), 1e-12)
    weights = weights * inflation ** ((1 + gamma) / 2)
    weights = np.where(weights > 0, np.minimum(weights / sizes**gamma, HUGE), 0.0)
    problem = Lasso(hessian, full, np.sqrt(nobs) * weights)
    levels = problem.levels() if levels is None else levels
    solutions, solved = problem.path(levels)
    deviances = np.array([problem.deviance(solution) for solution in solutions])
    kept = (solutions != 0) | (weights == 0)
    df = kept.sum(axis=1)
    height = profile.value(np.zeros(len(full)))
    llf = height - deviances / 2
    added = np.array([complexity(criterion, count, nobs, len(full)) for count in df])
    added *= kept @ inflation / np.maximum(df, 1)
    best = int(np.argmin(deviances + added))

    support = np.flatnonzero(kept[best])
    factor = linalg.firm_cholesky(hessian[np.ix_(support, support)])
    frame = linalg.half_solve(factor, np.eye(len(support)), transpose=True)
    params = solutions[best] * units
    point = profile.coordinates.point(params)
    return SparseFit(
        params=params,
        support=support,
        cov_root=units[support, None] * frame,
        nobs=nobs,
        converged=bool(solved[best]),
        notes=() if solved[best] else (f"The fit did not converge: {UNSOLVED}.",),
        point=point,
        frame=frame,
        iterates=np.array([full * units, params]),
        values=np.array([height, llf[best]]),
        lengths=np.array([np.nan, 1.0]),
        required_steps=theory.steps,
        rates=theory.rates,
        construction="analytic",
        start="given",
        distance=0.0 if solved[best] else np.nan,
        curve=profile.curve(point),
        penalty="adaptive lasso" if gamma else "lasso",
        alpha=float(levels[best]),
        criterion=criterion,
        path={
            "alpha": levels,
            "df": df,
            "llf": llf,
            criterion: added - 2 * llf,
            "converged": solved,
        },
        path_params=solutions * units,
        units=units,
        thresholds=levels[best] * problem.weights[support],
    )


@dataclass(frozen=True)
class PenalizedRatio(Ratio):
    """Twice the rise of the penalized objective, over the selected coefficients."""

    hessian: Array
    linear: Array
    weights: Array

    @classmethod
    def of(cls, profile: SplineProfile, record: SparseFit) -> "PenalizedRatio":
        (hessian, full, units), kept = _standardized(profile), record.support
        basis, inverse = np.diag(units)[:, kept], np.diag(1 / units)[kept]
        coordinates, peak = Coordinates(0 * full, basis, inverse), (record.params / units)[kept]
        quadratic = hessian[np.ix_(kept, kept)], -(hessian @ full)[kept]
        return cls(coordinates, peak, record.frame, *quadratic, record.thresholds)

    def _objective(self, point: Array) -> float:
        gap = point - self.peak
        smooth = gap @ (self.hessian @ (self.peak + gap / 2) + self.linear)
        return float(smooth + self.weights @ (np.abs(point) - np.abs(self.peak)))

    def _fall(self, start: Array, free: Array) -> Fall:
        fixed = np.linalg.svd(free)[0][:, free.shape[1] :].T
        constraints: Constraints = fixed, fixed @ start
        point, _, solved = solve_quadratic(
            self.hessian, self.linear, self.weights, start, constraints
        )
        return Fall(max(2 * self._objective(point), 0.0), point, "" if solved else UNSOLVED)
