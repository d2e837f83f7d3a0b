"""Projected moments: a few equations for some parameters, insensitive to all the others."""

import math
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.dantzig import Row, StandardJacobian, solve_row
from pelmodels.inference.nuisance import COLLINEAR, Nuisance
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import Moments, unit_columns
from pelmodels.selection import pilot
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.settings import FEW_MOMENTS, Method

# At one half, a row could respond to another parameter as much as to its own.
_HIGHEST_TAU = 0.45
# A second row that needs a τ this many times the first one's would only add bias.
_SECOND_TAU = 1.1
_INSEPARABLE = "The moments cannot separate {names} from other parameters"


@dataclass(frozen=True)
class Failure:
    """Why there is no projection, as a sentence in which `{names}` stands for the parameters."""

    reason: str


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


def _irrelevant(moments: Moments) -> Array:
    """Return a mask of the many instruments that no first stage keeps.

    The program would pick those that fit the endogenous regressors by chance, and so bias the
    estimate toward least squares.
    """
    mask = np.zeros(moments.k_moments, dtype=bool)
    if moments.traits.owners is not None and moments.k_moments > FEW_MOMENTS * moments.size:
        kept = moments.own_moments(np.arange(moments.k_params), few=True)
        if kept is not None and len(kept) >= moments.k_params:
            mask[np.delete(np.arange(moments.k_moments), kept)] = True
    return mask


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
        self.nuisance = (
            Nuisance(moments, theta, support, factors) if options.nuisance == "refit" else None
        )
        self.theta = theta if self.nuisance is None else self.nuisance.theta
        point = moments.at(self.theta)
        spread = moment_units(point)
        self.scales = pilot.parameter_units(point, spread)
        directions = None if self.nuisance is None else self.nuisance.directions
        if self.nuisance is not None:
            spread = np.where(_irrelevant(moments), np.inf, spread)
        self.jacobian = StandardJacobian(point, spread, self.scales, directions)
        rate = math.sqrt(math.log(max(moments.k_params, 2)) / moments.size)
        self.tau = min(rate, _HIGHEST_TAU) if options.tau is None else options.tau

    def _rows(self, contrasts: Array, exact: Array) -> list[Row] | None:
        options, rows = self.options, []
        for contrast in contrasts / self.jacobian.scales:
            previous, target = None, contrast / np.abs(contrast).max()
            for _ in range(options.n_equations):
                row = solve_row(
                    self.jacobian, target, self.tau, exact, previous, options.time_limit
                )
                if row is None and previous is None:
                    return None
                if row is not None and (previous is None or row.tau <= _SECOND_TAU * rows[-1].tau):
                    rows.append(row)
                    previous = row.a
        return rows

    def project(self, targets: Array, contrasts: Array) -> Projected | Failure:
        """Return the fit for some parameters, or why the moments do not identify them.

        Each row of `contrasts` defines its target. It has one nonzero entry, except for an
        intercept, which depends on every coefficient once the columns are centred.
        """
        moments, nuisance = self.moments, self.nuisance
        if not self.scales[targets].all():
            return Failure(_INSEPARABLE)
        scale, df_resid = 1.0, math.inf
        basis: Array | None
        if nuisance is None:
            exact, origin = np.zeros(0, dtype=int), contrasts @ self.theta
            basis = unit_columns(moments.k_params, targets) @ np.linalg.inv(contrasts[:, targets])
        else:
            exact = np.setdiff1d(np.union1d(nuisance.free, nuisance.neighbours(targets)), targets)
            origin, basis = contrasts @ nuisance.sparse, nuisance.moves(targets, contrasts)
            taken, left = nuisance.leverage(exact, targets)
            scale, df_resid = 1 / (1 - taken), moments.size * left
        dense = np.count_nonzero(contrasts) > len(targets)
        rows = self._rows(contrasts, np.union1d(exact, targets) if dense and nuisance else exact)
        if basis is None or rows is None:
            return Failure(_INSEPARABLE)
        matrix = np.column_stack([self.jacobian.complete(row.a) for row in rows])
        projected, start = (
            moments.combine(matrix).restrict(self.theta, basis),
            np.zeros(len(targets)),
        )
        kept = independent_columns(projected.at(start).values.dense(), COLLINEAR)
        if len(kept) < len(targets):
            return Failure(_INSEPARABLE)
        projected = projected.combine(kept) if len(kept) < len(rows) else projected
        if nuisance is not None:
            # Weighting a spare equation adds noise to the estimate, and hides as much again.
            scale /= max(1 - (len(kept) - len(targets)) / moments.size, 0.5) ** 2
        objective = self.method.objective(projected)
        solution = minimize(objective, iterated_gmm(projected, start, 1e-10), Control())
        fit = Selected(projected, self.method, objective, solution.state)
        if not solution.converged or not fit.efficient.identified:
            return Failure(_INSEPARABLE)
        tau, optimal = max(row.tau for row in rows), all(row.optimal for row in rows)
        return Projected(fit, origin, tau, optimal, scale, df_resid)
