"""Projected moments: a few equations for some parameters, insensitive to all the others."""

import math
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import Moments, unit_columns
from pelmodels.solvers import pilot
from pelmodels.solvers.dantzig import StandardJacobian, solve_row
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.lasso import LassoPath, refit
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.settings import Method


@dataclass(frozen=True)
class ProjectionOptions:
    """See `MomentResults.conf_int`."""

    nuisance: str = "refit"
    tau: float | None = None
    n_equations: int = 1
    time_limit: float = 10.0


@dataclass
class Projected:
    """The fit of the projected equations.

    Attributes
    ----------
    fit : Selected
        Its parameters are the targets' distances from `origin`.
    tau : float
        The largest τ that any row needed.
    scale, df_resid : float
        The statistic is compared with scale·df·F(df, df_resid).
    """

    fit: Selected
    origin: Array
    tau: float
    optimal: bool
    scale: float
    df_resid: float
    inflation: float = 1.0


def nuisance_fit(
    moments: Moments, theta: Array, support: Array, factors: Array
) -> tuple[Array, Array]:
    """Return a generous set of parameters and their unpenalized estimates.

    A small coefficient that selection left out biases every interval. The set is therefore the
    support of a lasso at a level that noise alone nearly reaches.
    """
    regression = pilot.surrogate(moments, theta)
    path = LassoPath(regression, factors, theta)
    count, dispersion = regression.count, regression.dispersion
    most = int(path.free.sum() + (min(count, moments.nobs * 1e9) - path.free.sum()) * SHARE)
    if dispersion is not None:
        most = int(min(count, path.free.sum() + moments.size * SHARE))
    current, members = theta, support
    for _ in range(ROUNDS):
        if regression.dispersion is None:
            residual = regression.working(refit(regression, members, current))[1]
            dispersion = residual @ residual * count / max(count - len(members), 1)
        level = LEVEL * math.sqrt(dispersion * math.log(max(len(theta), 2)) / count)
        levels = path.levels(40, 0.85)
        current = [path.null, *path.walk([*levels[levels > level], level], most)][-1]
        members = np.union1d(support, np.flatnonzero(current))
    ordered = np.concatenate([support, np.setdiff1d(members, support)])
    columns = regression.working(theta)[0].columns(ordered).dense()
    members = np.sort(ordered[independent_columns(columns, 1e-6)])
    return members, refit(regression, members, theta)


LEVEL, SHARE, ROUNDS, OWN = 1.0, 0.5, 1, 0


class Projector:
    """Builds the projected equations of any parameters, for one fit."""

    def __init__(
        self,
        moments: Moments,
        method: Method,
        theta: Array,
        support: Array,
        factors: Array,
        options: ProjectionOptions,
    ) -> None:
        self.moments, self.method, self.options = moments, method, options
        self.nuisance, self.theta = np.zeros(0, dtype=int), theta
        if options.nuisance == "refit":
            self.nuisance, self.theta = nuisance_fit(moments, theta, support, factors)
        self.point = moments.at(self.theta)
        # Residuals at the sparse fit keep more of their spread than those of the generous one.
        self.spread = pilot.moment_units(moments.at(theta))
        self.scales = pilot.parameter_units(self.point, self.spread)
        self.jacobian = StandardJacobian(self.point, self.spread, self.scales, not moments.analytic)
        rate = math.sqrt(math.log(max(moments.k_params, 2)) / moments.size)
        self.tau = min(rate, 0.9) if options.tau is None else options.tau

    def _rows(
        self, targets: Array, contrasts: Array, others: Array
    ) -> tuple[Array, float, bool] | None:
        """Return Aₙ′, in the units of the moments."""
        options, rows = self.options, []
        exact = np.union1d(others, targets) if options.nuisance == "refit" else None
        for contrast in contrasts / self.jacobian.scales:
            previous, target = None, contrast / np.abs(contrast).max()
            for _ in range(options.n_equations):
                row = solve_row(
                    self.jacobian, target, self.tau, exact, previous, options.time_limit
                )
                if row is None and previous is None:
                    return None
                if row is not None:
                    rows.append(row)
                    previous = row.a
        matrix = np.array([row.a for row in rows]).T / self.spread[:, None]
        return matrix, max(row.tau for row in rows), all(row.optimal for row in rows)

    def _sensitivity(self, others: Array) -> tuple[Array, Array]:
        """Return the moments that estimate the nuisance parameters, and Γ⁺ on them."""
        owners = self.moments.owners
        if owners is not None and (owners[others] >= 0).all():
            rows = owners[others]
        else:
            rows = pilot.identifying_moments(self.point, others)
        inverse = np.linalg.pinv(self.jacobian.block(rows, others), 1e-10)
        return rows, inverse / self.spread[rows] / self.jacobian.scales[others, None]

    def _least_favourable(self, contrast: Array, params: Array) -> Array:
        """Return the direction in θ along which a contrast is hardest to estimate."""
        rows, sensitivity = self._sensitivity(params)
        effects = self.point.values.columns(rows).dense() @ sensitivity.T
        direction = np.zeros(len(contrast))
        direction[params] = (self.moments.weights * (effects @ contrast[params])) @ effects
        return direction

    def project(self, targets: Array, contrasts: Array) -> Projected | None:
        """Return the fit for some parameters, or None if the moments do not identify them.

        Each row of `contrasts` defines its target. It has one nonzero entry, except for an
        intercept, which depends on every coefficient once the columns are centred.
        """
        moments, point, weights = self.moments, self.point, self.moments.weights
        others = np.setdiff1d(self.nuisance, targets)
        if (
            not self.scales[targets].all()
            or (found := self._rows(targets, contrasts, others)) is None
        ):
            return None
        matrix, tau, optimal = found
        basis, leverage = unit_columns(moments.k_params, targets), 0.0
        if others.size:
            rows, sensitivity = self._sensitivity(others)
            basis[others] = -sensitivity @ point.jacobian(weights, rows, targets)
        for place in np.flatnonzero(np.count_nonzero(contrasts, axis=1) > 1):
            basis[:, place] = self._least_favourable(contrasts[place], np.union1d(others, targets))
        basis = np.linalg.solve((contrasts @ basis).T, basis.T).T
        projected = moments.combine(matrix).restrict(self.theta, basis)
        values = projected.at(np.zeros(len(targets))).values
        kept = independent_columns(values.dense(), 1e-6)
        if len(kept) < len(targets):
            return None
        if len(kept) < matrix.shape[1]:
            projected = projected.combine(kept)
        objective = self.method.objective(projected)
        solution = minimize(
            objective, iterated_gmm(projected, np.zeros(len(targets)), 1e-10), Control()
        )
        fit = Selected(projected, self.method, objective, solution.state)
        if not solution.converged or not fit.efficient.identified:
            return None
        scale, df_resid = 1.0, math.inf
        if self.options.nuisance == "refit":
            if others.size:
                moved = moments.at(self.theta + basis @ fit.theta)
                effects = moved.values.columns(rows).dense() @ sensitivity.T
                equations = fit.point.values.dense()
                shares = [
                    np.einsum("i,ij,ij", f * weights, moved.directional(a, others), effects)
                    / (weights @ f**2)
                    for a, f in zip(matrix.T[kept], equations.T, strict=True)
                ]
                leverage = float(np.mean(shares)) / moments.size
            leverage = min(max(leverage, 0.0) + len(targets) / moments.size, 0.9)
            scale, df_resid = 1 / (1 - leverage), moments.size * (1 - leverage)
        return Projected(fit, contrasts @ self.theta, tau, optimal, scale, df_resid, scale)
