"""The targets' own moments with some parameters partialled out, and the jackknife of such rows."""

import numpy as np
from scipy import linalg

from pelmodels._types import Array
from pelmodels.inference.dantzig import INSEPARABLE, Failure, Row, solve_row
from pelmodels.inference.jackknife import Jackknife, jackknife_of
from pelmodels.inference.jacobians import Remainder, StandardJacobian
from pelmodels.inference.leave_out import Equations
from pelmodels.inference.nuisance import COLLINEAR
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import unit_columns
from pelmodels.selection.pilot import identifying_moments
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.settings import FEW_MOMENTS


class Partialled:
    """Removes the parameters `exact` from any row, by means of their own moments.

    In a regression, the target's own moment so becomes that of least squares on those columns: the
    shortest row that is insensitive to them, where the least ‖a‖₁ need not be short.
    """

    def __init__(
        self, jacobian: StandardJacobian, exact: Array, targets: Array, factors: Array
    ) -> None:
        self.jacobian, self.targets, self.factors = jacobian, targets, factors
        self.moments, height = jacobian.point.moments, jacobian.shape[0]
        slopes = jacobian.block(np.arange(height), exact)
        kept = independent_columns(slopes, COLLINEAR**2)
        self.exact, self.slopes = exact[kept], slopes[:, kept]
        owners = None if jacobian.owners is None else jacobian.owners[self.exact]
        # One moment for each is enough, and spare ones would only add their noise.
        own = owners if owners is not None and (owners >= 0).all() else self._own(self.exact)
        self.sensitivity = np.zeros((len(self.exact), height))
        self.sensitivity[:, own] = np.linalg.pinv(self.slopes[own], 1e-14)

    def _own(self, params: Array) -> Array:
        moments = self.moments
        many = moments.k_moments > FEW_MOMENTS * moments.size
        own = identifying_moments(self.jacobian.point, params, few=many)
        return own[np.isfinite(self.jacobian.spread[own])]

    def _partial(self, a: Array) -> Array:
        return a - (a @ self.slopes) @ self.sensitivity

    def _target_moments(self) -> Array:
        everything = np.union1d(self.exact, self.targets)
        if self.jacobian.owners is not None:
            own = self.jacobian.owners[self.targets]
            if (own >= 0).all():
                return self._own(self.targets)
            instruments = np.setdiff1d(self._own(everything), self.jacobian.owners)
            return np.union1d(own[own >= 0], instruments)
        return np.setdiff1d(self._own(everything), self._own(self.exact))

    def rows(self, units: Array, tau: float, seconds: float) -> list[Row] | Failure:
        """Return a row for each of the targets' moments, trimmed by a Dantzig program.

        The program adds the least ‖c‖₁ that keeps the row's correlation with each other parameter's
        column under τ. `units` has the size of what is left of those columns.
        """
        jacobian, own = self.jacobian, self._target_moments()
        bases = self._partial(unit_columns(jacobian.shape[0], own).T)
        bases = bases[independent_columns(bases.T, COLLINEAR, np.ones(len(own)))]
        if len(bases) < len(self.targets):
            return INSEPARABLE
        usable, cols = np.ones(jacobian.shape[0]), jacobian.scales / units
        usable[own], cols[self.targets], cols[self.exact] = 0, 0, 0
        if not cols.any():
            return [Row(base, tau, True) for base in bases]
        loadings = np.reshape([jacobian.left(row) for row in self.sensitivity], (-1, len(cols)))
        remainder, rows = Remainder(jacobian, self.slopes, loadings, usable, cols), []
        for base in bases:
            values = jacobian.point.values.dot(jacobian.complete(base))
            pulls = jacobian.left(base) * cols / np.sqrt(self.moments.weights @ values**2)
            if not (largest := np.abs(pulls).max()) > tau:
                rows.append(Row(base, tau, True))
                continue
            trim = solve_row(remainder, -pulls / largest, tau / largest, seconds=seconds)
            if isinstance(trim, Failure):
                # Where no other moment can help, the row stands as it is.
                rows.append(Row(base, float(largest), trim == INSEPARABLE))
                continue
            length = np.abs(jacobian.left(base) * cols).max()
            a = base + length * self._partial(trim.a * usable)
            rows.append(Row(a, float(trim.tau * largest), trim.optimal))
        return rows

    def jackknife(self, fit: Selected, matrix: Array, theta: Array, moves: Array) -> Jackknife:
        """Return the jackknife of a projected fit, as the partialled parameters are refitted.

        `matrix` has the weights of the moments in the equations of `fit`, and θ is its estimate.
        """
        jacobian, efficient = self.jacobian, fit.efficient
        # Each equation of a target has unit variance, and each parameter moves one equation alone.
        whitened = matrix @ np.linalg.solve(efficient.root, efficient.sensitivity).T
        others = [jacobian.complete(row) for row in linalg.orth(self.sensitivity.T, 1e-14).T]
        weights = np.column_stack([whitened, *others, jacobian.removed / jacobian.spread[:, None]])
        directions = np.hstack([moves, unit_columns(len(theta), self.exact), self.factors])
        stacked, origin = self.moments.combine(weights), np.zeros(directions.shape[1])
        slopes = stacked.restrict(theta, directions).at(origin).expected().jacobian(stacked.weights)
        sizes = np.linalg.norm(slopes, axis=0)
        stacked = stacked.restrict(
            theta, directions / sizes @ np.linalg.pinv(slopes / sizes, 1e-14)
        )
        count = weights.shape[1]
        conditions = Equations(stacked.at(np.zeros(count)).expected(), np.eye(count))
        return jackknife_of(
            conditions, np.pad(efficient.root, ((0, 0), (0, count - len(fit.theta))))
        )
