"""Projected moments: a few equations for some parameters, insensitive to all the others."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.dantzig import INSEPARABLE, Failure, Row, StandardJacobian, solve_row
from pelmodels.inference.jackknife import Jackknife, jackknife
from pelmodels.inference.leave_out import Equations
from pelmodels.inference.nuisance import COLLINEAR, Nuisance, fits_all, without
from pelmodels.inference.partialled import Partialled
from pelmodels.inference.selected import Selected
from pelmodels.inference.straight import is_straight
from pelmodels.inference.units import partitions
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
_UNSOLVED = Failure("The projected equations of {names} have no solution that could be found")
_ONE_UNIT = Failure("A single row or cluster determines {names}")


@dataclass(frozen=True)
class ProjectionOptions:
    """See `MomentResults.conf_int`."""

    nuisance: str = "refit"
    tau: float | None = None
    n_equations: int = 1
    time_limit: float = 10.0


@dataclass(frozen=True)
class Projected:
    """The fit of the projected equations.

    Attributes
    ----------
    fit : Selected
        Its parameters are the targets' distances from `origin`.
    tau : float
        The largest τ that any row needed.
    scale, df_resid : float
        The statistic of all targets is compared with scale·df·F(df, df_resid).
    jackknife : Jackknife or None
        If present, it gives the law of any contrast.
    """

    fit: Selected
    origin: Array
    tau: float
    optimal: bool
    scale: float
    df_resid: float
    jackknife: Jackknife | None = None

    def calibrated(self, jackknife: Jackknife, factor: float) -> "Projected | Failure":
        """Return the same fit, with a multiple of a jackknife's variance."""
        if not np.isfinite(root := jackknife.root * math.sqrt(factor)).all():
            return _ONE_UNIT
        count, whitened = len(root), np.linalg.solve(self.fit.efficient.root, root)
        law = jackknife.freedom.law(np.eye(count))
        scale = law.scale * float((whitened**2).sum()) * self.fit.moments.size / count
        jackknife = replace(jackknife, root=root)
        return replace(self, scale=scale, df_resid=law.df_resid, jackknife=jackknife)

    def influence(self) -> Array:
        """Return a row for each target, whose products give their correlations with any others."""
        conditions = Equations(self.fit.point.expected(), self.fit.efficient.sensitivity)
        ways = partitions(self.fit.moments)[:2]
        steps = [conditions.first_order(way) * np.sqrt(way.counts)[:, None] for way in ways]
        return conditions.root @ np.vstack(steps).T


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


def _needs_care(moments: Moments) -> bool:
    """Whether the plain lasso and a count of the fitted terms would not do.

    That is so if the moments' rows are dependent, if shrinkage bends the moments, and if the rows
    can fit all parameters but the clusters cannot.
    """
    if moments.traits.clusterings:
        return True
    if fits_all(moments, moments.size):
        return False
    if not moments.traits.linear:
        return True
    regression = moments.regression(moments.weights)
    return regression is not None and fits_all(moments, len(regression.response))


class Projector:
    """Builds the projected equations of any parameters, for one fit.

    With care, what clearly matters is fitted without a penalty and partialled out, the program only
    trims what is left, and the variance is a jackknife's.

    Parameters
    ----------
    named : tuple of int
        The effects of interest. Naming any asks for care.
    jackknifed : bool
        Take care, and use the jackknife's variance in full.
    """

    def __init__(
        self,
        moments: Moments,
        method: Method,
        theta: Array,
        support: Array,
        factors: Array,
        options: ProjectionOptions,
        named: tuple[int, ...] = (),
        jackknifed: bool = False,
    ) -> None:
        self.moments, self.method, self.options = moments, method, options
        self.jackknifed, self.nuisance, self.careful = jackknifed, None, False
        if options.nuisance == "refit":
            self.careful = bool(named) or jackknifed or _needs_care(moments)
            relaxed = np.array(named, dtype=int) if self.careful else None
            self.nuisance = Nuisance(moments, theta, support, factors, relaxed)
        self.theta = theta if self.nuisance is None else self.nuisance.theta
        point = moments.at(self.theta)
        spread = moment_units(point)
        self.scales = pilot.parameter_units(point, spread)
        directions = None if self.nuisance is None else self.nuisance.directions
        if self.nuisance is not None:
            spread = np.where(_irrelevant(moments), np.inf, spread)
        self.jacobian = StandardJacobian(point, spread, self.scales, directions)
        count = self.nuisance.count if self.nuisance and self.careful else moments.size
        rate = math.sqrt(math.log(max(moments.k_params, 2)) / count)
        self.tau = min(rate, _HIGHEST_TAU) if options.tau is None else options.tau

    @cached_property
    def _inverse(self) -> Array | None:
        """Γ⁻¹, if every parameter is fitted and just identified, which leaves a row no choice."""
        height, width = self.jacobian.shape
        if self.nuisance is None or not height == width == len(self.nuisance.free):
            return None
        matrix = self.jacobian.block(np.arange(height), np.arange(width))
        return np.linalg.inv(matrix) if np.linalg.cond(matrix) < COLLINEAR**-2 else None

    def _rows(self, contrasts: Array, exact: Array) -> list[Row] | Failure:
        options, rows = self.options, []
        for contrast in contrasts / self.jacobian.scales:
            previous, target = None, contrast / np.abs(contrast).max()
            if self._inverse is not None:
                rows.append(Row(target @ self._inverse, self.tau, True))
                continue
            for _ in range(options.n_equations):
                strict = options.tau is not None and previous is None
                row = solve_row(
                    self.jacobian, target, self.tau, exact, previous, options.time_limit, strict
                )
                if isinstance(row, Failure):
                    if previous is None:
                        return row
                elif previous is None or row.tau <= _SECOND_TAU * rows[-1].tau:
                    rows.append(row)
                    previous = row.a
        return rows

    def project(self, targets: Array, contrasts: Array) -> Projected | Failure:
        """Return the fit for some parameters, or why there is none.

        Each row of `contrasts` defines its target. It has one nonzero entry, except for an
        intercept, which depends on every coefficient once the columns are centred.
        """
        if not self.scales[targets].all():
            return INSEPARABLE
        if self.nuisance is not None:
            return self._refitted(self.nuisance, targets, contrasts)
        basis = unit_columns(len(self.theta), targets) @ np.linalg.inv(contrasts[:, targets])
        rows = self._rows(contrasts, np.zeros(0, dtype=int))
        solved = rows if isinstance(rows, Failure) else self._solve(rows, basis, contrasts)
        if isinstance(solved, Failure):
            return solved
        if not self.jackknifed:
            return solved[0]
        return solved[0].calibrated(jackknife(solved[0].fit, np.eye(len(targets))), 1.0)

    def _refitted(
        self, nuisance: Nuisance, targets: Array, contrasts: Array
    ) -> Projected | Failure:
        options, size = self.options, self.moments.size
        if (basis := nuisance.moves(targets, contrasts)) is None:
            return INSEPARABLE
        exact = without(np.union1d(nuisance.free, nuisance.neighbours(targets)), targets)
        partialled = (
            Partialled(self.jacobian, exact, targets, nuisance.directions) if self.careful else None
        )
        if np.count_nonzero(contrasts) > len(targets):
            rows = self._rows(contrasts, np.union1d(exact, targets))
        elif partialled is None or options.tau is not None or options.n_equations > 1:
            rows = self._rows(contrasts, exact)
        else:
            units = nuisance.novelty * np.where(self.scales > 0, self.scales, np.inf)
            rows = partialled.rows(units, self.tau, options.time_limit)
        solved = rows if isinstance(rows, Failure) else self._solve(rows, basis, contrasts)
        if isinstance(solved, Failure):
            return solved
        projected, matrix = solved
        taken, left = nuisance.leverage(exact, targets)
        # Weighting a spare equation adds noise to the estimate, and hides as much again.
        spare = 1 / max(1 - (matrix.shape[1] - len(targets)) / size, 0.5) ** 2
        if partialled is None:
            return replace(projected, scale=spare / (1 - taken), df_resid=size * left)
        theta = self.theta + basis @ projected.fit.theta
        # Leaving units out overstates the variance by as much as their residuals understate it.
        return projected.calibrated(
            partialled.jackknife(projected.fit, matrix, theta, basis),
            spare * (1.0 if self.jackknifed else 1 - taken),
        )

    def _solve(
        self, rows: list[Row], basis: Array, contrasts: Array
    ) -> tuple[Projected, Array] | Failure:
        """Return the fit of some rows along `basis`, and the weights of the moments in each."""
        matrix = np.column_stack([self.jacobian.complete(row.a) for row in rows])
        moments = self.moments.combine(matrix).restrict(self.theta, basis)
        start = np.zeros(len(contrasts))
        point = moments.at(start)
        kept = independent_columns(point.values.dense(), COLLINEAR)
        if len(kept) < len(start):
            return INSEPARABLE
        moments = moments.combine(kept) if len(kept) < len(rows) else moments
        objective = self.method.objective(moments)
        if is_straight(objective) and (slope := point.jacobian(moments.weights).item()):
            start = -point.values.mean(moments.weights) / slope
        else:
            start = iterated_gmm(moments, start, 1e-10)
        solution = minimize(objective, start, Control())
        fit = Selected(moments, self.method, objective, solution.state)
        if not solution.converged:
            return _UNSOLVED
        if not fit.efficient.identified:
            return INSEPARABLE
        origin = contrasts @ (self.theta if self.nuisance is None else self.nuisance.sparse)
        tau, optimal = max(row.tau for row in rows), all(row.optimal for row in rows)
        return Projected(fit, origin, tau, optimal, 1.0, math.inf), matrix[:, kept]
