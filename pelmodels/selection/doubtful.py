"""Which of some doubtful moments are false.

Each gets a penalized parameter, its violation, which is subtracted from it. A moment whose
violation is free says nothing about θ, so the fit that follows simply leaves it out.
"""

from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point, unit_columns
from pelmodels.moments.regression import Regression
from pelmodels.selection.lasso import LassoPath, SubsetSearch
from pelmodels.selection.pilot import PilotSearch, identifying_moments
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.plain import Unidentified, fit_plain
from pelmodels.solvers.settings import FEW_MOMENTS, Method

_MOST_ROUNDS = 6
# The search has settled once θ moves the moments by less than this many standard errors.
_SETTLED = 0.5
# Redundant moments need some weight on the identity.
_LEAST_SHRINKAGE = 1e-3
# Violations are sought in at most this many moments for each row, or else in all.
_MOST_PER_ROW = 1 / 3


@dataclass(frozen=True)
class Violations:
    """The moments found false, with their estimated means and the standard errors of those."""

    positions: Array
    means: Array
    errors: Array


def find_violations(
    moments: Moments, start: Array, doubtful: Array, factors: Array, method: Method
) -> Violations:
    """Start from the trusted moments' estimate, and choose the violations by EBIC."""
    trusted = np.delete(np.arange(moments.k_moments), doubtful)
    theta, support, rows = _trusted_fit(moments.subset(trusted), start, factors, method)
    rows = np.concatenate([trusted[rows], doubtful])
    moments, theta = moments.calibrated(theta).combine(rows).keep(support), theta[support]
    for _ in range(_MOST_ROUNDS):
        model = _Linearized(moments.at(theta), len(doubtful))
        found = model.search()
        step, violations = model.estimate(found)
        if not moments.at(theta + step).values.finite():
            break
        theta = theta + step
        if moments.size * ((model.design[:, : len(step)] @ step) ** 2).sum() < _SETTLED**2:
            break
    return Violations(doubtful[found], violations.means, violations.errors)


def _trusted_fit(
    moments: Moments, start: Array, factors: Array, method: Method
) -> tuple[Array, Array, Array]:
    """Return θ from the trusted moments, its nonzero parameters, and the moments that it used."""
    everything = np.arange(moments.k_params)
    if moments.k_moments < moments.k_params:
        owners = moments.traits.owners
        raise Unidentified(everything if owners is None else everything[owners < 0], "trusted")
    if moments.k_moments > FEW_MOMENTS * moments.size and moments.k_params > 1:
        moments, theta = PilotSearch(factors).run(moments.calibrated(start), start)
        support = np.flatnonzero((theta != 0) | (factors == 0))
        return theta, support, identifying_moments(moments.at(theta), support)
    try:
        estimate = fit_plain(moments, start, method)
    except Unidentified as error:
        reason = "trusted" if error.reason == "rank" else error.reason
        raise Unidentified(error.positions, reason) from None
    theta = estimate.theta if estimate.solution.converged else iterated_gmm(moments, start, 1e-10)
    return theta, everything, np.arange(moments.k_moments)


class _Linearized:
    """The whitened means of the moments, as a regression on θ's step and on the violations.

    The last `count` moments are the doubtful ones.
    """

    def __init__(self, point: Point, count: int) -> None:
        moments, weights = point.moments, point.moments.weights
        self.size, self.width = moments.size, moments.k_params
        self.units = moment_units(point)
        means = point.values.mean(weights)
        rows = (point.values.dense() - means) / self.units * np.sqrt(weights)[:, None]
        _, roots, axes = np.linalg.svd(rows, full_matrices=False)
        share = _shrinkage(rows, weights, roots**2, self.size)
        excess = 1 / np.sqrt((1 - share) * roots**2 + share) - 1 / np.sqrt(share)

        def whiten(matrix: Array) -> Array:
            return matrix / np.sqrt(share) + axes.T @ (excess[:, None] * (axes @ matrix))

        slack = unit_columns(len(means), np.arange(len(means) - count, len(means)))
        self.design = whiten(np.hstack([-point.jacobian(weights) / self.units[:, None], slack]))
        self.response, self.noise = whiten((means / self.units)[:, None])[:, 0], whiten(rows.T)
        self.units = self.units[len(means) - count :]

    def search(self) -> Array:
        """Return the places, among the doubtful moments, of those whose violation is not zero."""
        height, count = len(self.response), len(self.units)
        slack = self.design[:, self.width :]
        # Shrunken weights leave each violation's score a variance that is only near one.
        variances = ((self.noise.T @ slack) ** 2).sum(axis=0) / (slack**2).sum(axis=0)
        dispersion = max(float(variances.mean()), 1.0) / self.size
        weights = np.full(height, 1 / height)
        design = np.asfortranarray(self.design)
        regression = Regression(design, self.response, 0.0, None, weights, height, dispersion)
        factors = np.repeat([0.0, 1.0], [self.width, count])
        path = LassoPath(regression, factors, np.zeros(len(factors)))
        if count > self.size:
            path.largest = self.width + int(_MOST_PER_ROW * self.size)
        return np.flatnonzero(SubsetSearch(path, "ebic", self.size, None).run()[self.width :])

    def estimate(self, found: Array) -> tuple[Array, Violations]:
        """Return θ's step and the violations, if just these are free."""
        columns = self.design[:, np.append(np.arange(self.width), self.width + found)]
        lengths = np.linalg.norm(columns, axis=0)
        sensitivity = np.linalg.pinv(columns / lengths) / lengths[:, None]
        estimates, units = sensitivity @ self.response, self.units[found]
        errors = np.linalg.norm(sensitivity[self.width :] @ self.noise, axis=1) / np.sqrt(self.size)
        violations = Violations(found, estimates[self.width :] * units, errors * units)
        return estimates[: self.width], violations


def _shrinkage(rows: Array, weights: Array, eigenvalues: Array, size: float) -> float:
    """Return the weight on the identity that minimises the error of the rows' correlation matrix.

    It is the share of noise in the squared correlations.
    """
    squares = rows**2
    fourth = (squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)) @ (1 / weights)
    correlations = (eigenvalues**2).sum() - (squares.sum(axis=0) ** 2).sum()
    noise = (fourth - correlations) / size
    return float(np.clip(noise / max(correlations, 1e-300), _LEAST_SHRINKAGE, 1))
