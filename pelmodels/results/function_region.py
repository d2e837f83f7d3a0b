"""The joint confidence region of several smooth functions of the parameters."""

import math

import numpy as np
import pandas as pd
from scipy import optimize

from pelmodels._types import Array, ArrayLike
from pelmodels.exceptions import UnsupportedError
from pelmodels.inference.calibration import ChiSquare, Rescaled
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.results.functions import OnSubspace, UserFunction
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.regions import ConfidenceRegion
from pelmodels.results.subspace import warn_of
from pelmodels.solvers.linalg import independent_columns, triangle
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.quadratic import Constraints

# In standard errors: how near a restricted fit must come to the values, and how far one
# linearisation of the functions is trusted.
_REACHED, _STRIDE = 1e-7, 1.0
_MOST_STEPS = 100
# Differences give a gradient to about this share of its length.
_DEPENDENT = 1e-6
# A ray that is still inside after so many doublings stays there.
_DOUBLINGS = 20


class FunctionRegion(ConfidenceRegion):
    """The values v for which the least statistic over {θ: S(θ) = v} is under the cut-off."""

    def __init__(self, function: UserFunction, alpha: float, likelihood: Likelihood | None) -> None:
        results, self.names, self.alpha = function.results, function.names, alpha
        if likelihood is None:
            gradients, root = function.linearized()
            self._check_rank(root)
            results._check_level(gradients, joint=True)
            self.method, self._space, centre = "wald", None, function(results.params)
            self.cutoff = self._wald_cutoff = results._wald_law(gradients).cutoff(alpha)
        else:
            self._inner = inner = OnSubspace(likelihood, function)
            self._options, self._space = likelihood.options, inner.space
            centre, root = inner.centre, inner.slopes @ inner.root
            self._check_rank(root)
            rows = self._orthonormal(inner.slopes, centre)[0]
            (self._law,), doubt = inner.space.references([rows], self._options)
            self.method, self.cutoff = self._options.method, self._law.cutoff(alpha)
            self._wald_cutoff = ChiSquare(len(centre)).cutoff(alpha)
            warn_of([doubt])
        self.center, self._root = pd.Series(centre, self.names), triangle(root.T).T

    @staticmethod
    def _check_rank(root: Array) -> None:
        if np.isnan(root).any() or len(independent_columns(root.T, _DEPENDENT)) < len(root):
            raise UnsupportedError(
                f"The {len(root)} values of func have no joint covariance of full rank. Leave out "
                "any that follows from the others, or that involves a parameter without an error."
            )

    def _orthonormal(self, slopes: Array, values: Array) -> Constraints:
        lower = triangle((slopes @ self._inner.root).T).T
        return np.linalg.solve(lower, slopes), np.linalg.solve(lower, values)

    def _restricted(self, values: Array) -> tuple[Solution, Constraints] | None:
        """Walk to the minimum at which the functions take some values, linearising as it goes."""
        inner = self._inner
        profile, state, reach = inner.space.profile, inner.space.fit.state, _STRIDE
        for _ in range(_MOST_STEPS):
            now, slopes = inner.evaluate(state.theta)
            if not np.isfinite(slopes).all() or len(independent_columns(slopes.T, 0)) < len(now):
                break
            rows, gap = self._orthonormal(slopes, values - now)
            share = min(reach / max(float(np.linalg.norm(gap)), _REACHED), 1.0)
            constraints = rows, rows @ state.theta + share * gap
            solution = profile.local_minimum(constraints, state)
            moved = np.linalg.solve(inner.root, solution.state.theta - state.theta)
            if not solution.converged or np.linalg.norm(moved) < math.sqrt(_REACHED):
                return solution, constraints
            state, reach = solution.state, max(_STRIDE, math.sqrt(abs(profile.rise(solution))))
        return None

    def _calibrated(self, values: Array) -> float:
        found, space = self._restricted(values), self._inner.space
        if found is None or found[0].outcome not in ("converged", "hull"):
            return math.nan
        solution, constraints = found
        statistic = max(space.profile.rise(solution), 0.0)
        if not isinstance(self._law, Rescaled):
            return statistic
        (law,), _ = space.references([constraints[0]], self._options)
        statistic, law = space.calibrated(constraints, statistic, law)
        return statistic * self.cutoff / law.cutoff(self.alpha)

    def statistic(self, point: ArrayLike) -> float:
        """Return the test statistic for some values of the functions, in order or by name."""
        if self._space is None:
            return super().statistic(point)
        with numerics():
            statistic = self._calibrated(checks.parameter_vector("point", point, self.names))
        if math.isnan(statistic):
            warn_of(
                ["No fit was found at which func takes these values, so they count as outside."]
            )
        return statistic

    def _radius(self, direction: Array) -> float:
        near, far = 0.0, math.sqrt(self.cutoff)
        if self._space is None:
            return far

        def excess(radius: float) -> float:
            statistic = self._calibrated(self.center.to_numpy() + radius * self._root @ direction)
            return math.sqrt(np.fmin(statistic, 4 * self.cutoff)) - math.sqrt(self.cutoff)

        for _ in range(_DOUBLINGS):
            if excess(far) > 0:
                radius = optimize.brentq(excess, near, far, xtol=_REACHED)
                # A jump, where the fits begin to fail, is no boundary.
                return float(radius) if abs(excess(radius)) < math.sqrt(_REACHED) else math.nan
            near, far = far, 2 * far
        return math.inf
