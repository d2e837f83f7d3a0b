"""Projected moments: a few equations for some parameters, insensitive to all the others."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.inference.dantzig import INSEPARABLE, Failure, Row, solve_row
from pelmodels.inference.jackknife import Jackknife, jackknife
from pelmodels.inference.jacobians import StandardJacobian
from pelmodels.inference.leave_out import Equations
from pelmodels.inference.nuisance import COLLINEAR, Nuisance, fits_all, without
from pelmodels.inference.partialled import Partialled
from pelmodels.inference.selected import Efficient, Selected
from pelmodels.inference.units import partitions
from pelmodels.moments.base import Moments, unit_columns
from pelmodels.selection import pilot
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.gmm import START_RIDGE, iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.settings import FEW_MOMENTS, Method

# At one half, a row could respond to another parameter as much as to its own.
_HIGHEST_TAU = 0.45
# A second row that needs a τ this many times the first one's would only add bias.
_SECOND_TAU = 1.1
# Past this condition number of Γ, the least ‖a‖₁ trades collinear moments for irrelevant ones.
_ILL_CONDITIONED = 100.0
_SEPARATING = Failure("The responses are separated, which leaves {names} no finite estimate")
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
    scale: float = 1.0
    df_resid: float = math.inf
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


def _needs_care(moments: Moments, theta: Array) -> bool:
    """Whether the plain lasso, the program and a count of the fitted terms would not do.

    That is so if the moments' rows are dependent, if shrinkage bends the moments, if the rows can
    fit all parameters but the clusters cannot, and if spare moments meet nearly collinear ones.
    """
    if moments.traits.clusterings or moments.traits.design_effect > 1:
        return True
    if not fits_all(moments, moments.size):
        regression = moments.regression(moments.weights)
        rows = moments.size if regression is None else len(regression.response)
        return not moments.traits.linear or fits_all(moments, rows)
    if moments.k_moments == moments.k_params:
        return False
    point = moments.at(theta)
    slopes = point.jacobian(moments.weights) / moment_units(point)[:, None]
    sizes = np.linalg.svd(
        slopes / np.maximum(np.abs(slopes).max(axis=0), COLLINEAR), compute_uv=False
    )
    return bool(sizes[0] > _ILL_CONDITIONED * sizes[-1])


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
            self.careful = bool(named) or jackknifed or _needs_care(moments, theta)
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
        self.all_fitted = self.nuisance is not None and len(self.nuisance.free) == moments.k_params
        # A user who sets the program's options gets the program.
        self.direct = self.careful and options.tau is None and options.n_equations == 1

    @cached_property
    def _inverse(self) -> Array | None:
        """Γ⁻¹, if every parameter is fitted and just identified, which leaves a row no choice."""
        height, width = self.jacobian.shape
        if not (self.all_fitted and height == width):
            return None
        matrix = self.jacobian.block(np.arange(height), np.arange(width))
        return np.linalg.inv(matrix) if np.linalg.cond(matrix) < COLLINEAR**-2 else None

    @cached_property
    def _whole(self) -> tuple[Selected, Array] | None:
        """The unpenalized fit of all parameters and its moments, if some of those are spare.

        Partialling a parameter out by its own moments would hide how weakly they identify it.
        """
        moments, owners = self.moments, self.moments.traits.owners
        usable = np.flatnonzero(np.isfinite(self.jacobian.spread))
        instrumented = owners is not None and (owners < 0).any()
        most = moments.nobs - 1 if instrumented else FEW_MOMENTS * moments.size
        if not (self.direct and self.all_fitted and moments.k_params < len(usable) <= most):
            return None
        used = pilot.independent_moments(self.jacobian.point, usable)
        few = moments.combine(used)
        fit = self._fit(few, iterated_gmm(few, self.theta, START_RIDGE))
        return None if isinstance(fit, Failure) else (fit, used)

    def project(self, targets: Array, contrasts: Array) -> Projected | Failure:
        """Return the fit for some parameters, or why there is none.

        Each row of `contrasts` defines its target. It has one nonzero entry, except for an
        intercept, which depends on every coefficient once the columns are centred.
        """
        if self.nuisance is not None and self.nuisance.separates(targets):
            return _SEPARATING
        if not self.scales[targets].all():
            return INSEPARABLE
        if self._whole is not None:
            return self._of_whole(*self._whole, contrasts)
        if self.nuisance is not None:
            return self._refitted(self.nuisance, targets, contrasts)
        basis = unit_columns(len(self.theta), targets) @ np.linalg.inv(contrasts[:, targets])
        solved = self._solve(self._rows(contrasts, targets[:0]), basis, contrasts @ self.theta)
        if isinstance(solved, Failure):
            return solved
        if not self.jackknifed:
            return solved[0]
        return solved[0].calibrated(jackknife(solved[0].fit, np.eye(len(targets))), 1.0)

    def _of_whole(self, whole: Selected, used: Array, contrasts: Array) -> Projected | Failure:
        """Take the targets' own first-order conditions, with the jackknife of all."""
        weights, root = whole.state.probabilities[: whole.moments.nobs], whole.efficient.root
        tilted = Efficient(whole.point, weights, ALL) if weights.min() > 0 else whole.efficient
        matrix = unit_columns(self.moments.k_moments, used) @ (contrasts @ tilted.sensitivity).T
        moves = root @ np.linalg.pinv(contrasts @ root)
        moments = self.moments.combine(matrix).restrict(whole.theta, moves)
        if isinstance(fit := self._fit(moments, np.zeros(len(contrasts))), Failure):
            return fit
        projected = Projected(fit, contrasts @ whole.theta, self.tau, True)
        return projected.calibrated(jackknife(whole, contrasts), 1.0)

    def _refitted(
        self, nuisance: Nuisance, targets: Array, contrasts: Array
    ) -> Projected | Failure:
        size = self.moments.size
        if (basis := nuisance.moves(targets, contrasts)) is None:
            return INSEPARABLE
        exact = without(np.union1d(nuisance.free, nuisance.neighbours(targets)), targets)
        partialled = (
            Partialled(self.jacobian, exact, targets, nuisance.directions) if self.careful else None
        )
        if np.count_nonzero(contrasts) > len(targets):
            rows = self._rows(contrasts, np.union1d(exact, targets))
        elif partialled is not None and self.direct:
            units = nuisance.novelty * np.where(self.scales > 0, self.scales, np.inf)
            rows = partialled.rows(units, self.tau, self.options.time_limit)
        else:
            rows = self._rows(contrasts, exact)
        if isinstance(solved := self._solve(rows, basis, contrasts @ nuisance.sparse), Failure):
            return solved
        projected, matrix = solved
        theta = self.theta + basis @ projected.fit.theta
        if nuisance.separates(targets, theta):
            return _SEPARATING
        taken, left = nuisance.leverage(exact, targets)
        # Weighting a spare equation adds noise to the estimate, and hides as much again.
        spare = 1 / max(1 - (matrix.shape[1] - len(targets)) / size, 0.5) ** 2
        if partialled is None:
            return replace(projected, scale=spare / (1 - taken), df_resid=size * left)
        # Leaving units out overstates the variance by as much as their residuals understate it.
        return projected.calibrated(
            partialled.jackknife(projected.fit, matrix, theta, basis),
            spare * (1.0 if self.jackknifed else 1 - taken),
        )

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

    def _solve(
        self, rows: list[Row] | Failure, basis: Array, origin: Array
    ) -> tuple[Projected, Array] | Failure:
        """Return the fit of some rows along `basis`, and the weights of the moments in each."""
        if isinstance(rows, Failure):
            return rows
        matrix = np.column_stack([self.jacobian.complete(row.a) for row in rows])
        moments = self.moments.combine(matrix).restrict(self.theta, basis)
        point, kept = moments.at(start := np.zeros(len(origin))), np.arange(len(rows))
        if len(rows) > 1:
            kept = independent_columns(point.values.dense(), COLLINEAR)
            moments = moments.combine(kept) if len(kept) < len(rows) else moments
        if len(kept) < len(start):
            return INSEPARABLE
        straight = len(rows) == 1 and moments.traits.linear
        if straight and (slope := point.jacobian(moments.weights).item()):
            start = -point.values.mean(moments.weights) / slope
        else:
            start = iterated_gmm(moments, start, START_RIDGE)
        if isinstance(fit := self._fit(moments, start), Failure):
            return fit
        tau, optimal = max(row.tau for row in rows), all(row.optimal for row in rows)
        return Projected(fit, origin, tau, optimal), matrix[:, kept]

    def _fit(self, moments: Moments, start: Array) -> Selected | Failure:
        objective = self.method.objective(moments)
        solution = minimize(objective, start, Control())
        if not solution.converged:
            return _UNSOLVED
        fit = Selected(moments, self.method, objective, solution.state)
        return fit if fit.efficient.identified else INSEPARABLE
