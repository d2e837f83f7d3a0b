"""The likelihood ratio of some of the user's parameters, and its interval."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, warn
from pelmodels.inference import calibration as laws
from pelmodels.inference.bootstrap import bootstrap
from pelmodels.inference.confidence_sets import accepts_far
from pelmodels.inference.jackknife import Jackknife, jackknife
from pelmodels.inference.projection import Projected
from pelmodels.inference.selected import Selected
from pelmodels.inference.wilks import Functional, Profile
from pelmodels.results.options import Options
from pelmodels.results.wald import too_few_clusters
from pelmodels.solvers.linalg import independent_columns, triangle
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.quadratic import Constraints

# A smaller part of a contrast than this is rounding.
_ROUNDING = 1e-8
REASONS = {
    "hull": "under the hypothesis, zero is outside the convex hull of the moments",
    "open": "the restricted fit did not converge, so the statistic is only an upper bound",
    "lower": "the restricted fit is better than the estimate, which is only a local minimum",
}


def resampled(calibration: str, draws: Array, df: int) -> tuple[laws.Reference, str]:
    """Return the reference distribution from draws, and what is wrong with them if anything."""
    lost = np.isnan(draws) if calibration == "bootstrap" else ~np.isfinite(draws)
    if lost.all():
        raise UnsupportedError(
            "No resample could be fitted. Fit with adjusted=True, or fewer moments."
        )
    doubt = ""
    if lost.mean() > 0.05:
        doubt = (
            f"{lost.mean():.0%} of the resamples could not be fitted and were left out, so the "
            "calibration may be too mild; fewer moments, or adjusted=True, make that rarer."
        )
    return laws.from_draws(calibration, draws, df), doubt


class Subspace:
    """Some of the user's parameters as `constant + matrix @ θ`, with θ that of a fit.

    `jackknife` is theirs, for the calibration of that name.
    """

    def __init__(
        self,
        fit: Selected,
        positions: Array,
        constant: Array,
        matrix: Array,
        projected: Projected | None = None,
        jackknife: Jackknife | None = None,
    ) -> None:
        self.fit, self.positions, self.projected = fit, positions, projected
        self.constant, self.matrix, self.jackknife = constant, matrix, jackknife
        self.profile = Profile(fit.objective, fit.state)

    @property
    def estimates(self) -> Array:
        return self.constant + self.matrix @ self.fit.theta

    def coordinate(self, position: int) -> Functional:
        (place,) = np.flatnonzero(self.positions == position)
        return Functional.affine(self.matrix[place], self.constant[place])

    def constraints(self, matrix: Array, values: Array) -> Constraints:
        """Return a hypothesis in θ, as independent rows that are orthonormal in standard errors."""
        own = matrix[:, self.positions]
        rows, values = own @ self.matrix, values - own @ self.constant
        scaled = rows @ self.fit.efficient.root
        kept = independent_columns(scaled.T, 1e-13)
        if kept.size == 0:
            raise UnsupportedError("The hypothesis involves only what the model fits exactly.")
        shares = np.linalg.lstsq(
            (scaled[kept].T / np.linalg.norm(scaled[kept], axis=1)), scaled.T, rcond=1e-15
        )[0].T
        shares /= np.linalg.norm(scaled[kept], axis=1)
        if (
            np.abs(shares @ values[kept] - values)
            > 1e-8 * (np.abs(shares) @ np.abs(values[kept]) + np.linalg.norm(scaled, axis=1))
        ).any():
            raise InputError("The equations of hypothesis contradict one another.")
        lower = triangle(scaled[kept].T).T
        return np.linalg.solve(lower, rows[kept]), np.linalg.solve(lower, values[kept])

    def references(
        self, contrasts: list[Array], options: Options
    ) -> tuple[list[laws.Reference], str]:
        """Return the law of the statistic for each of some contrasts in θ."""
        if self.jackknife is not None:
            if self.fit.moments.traits.kernel and self.projected is None:
                return self._pooled_references(contrasts), ""
            return [self._rescaled(self.jackknife, contrast) for contrast in contrasts], ""
        scale, df_resid = 1.0, math.inf
        if self.projected is not None:
            scale, df_resid = self.projected.scale, self.projected.df_resid
        if options.calibration in ("bartlett", "bootstrap"):
            draws = scale * bootstrap(self.fit, list(contrasts), options.resampling)
            found = [
                resampled(options.calibration, d, len(c))
                for d, c in zip(draws.T, contrasts, strict=True)
            ]
            return [law for law, _ in found], max(doubt for _, doubt in found)
        if options.calibration == "normal":
            return [laws.ManyComponents(len(c), scale) for c in contrasts], ""
        if options.calibration in ("f", "jackknife"):
            return [laws.ChiSquare(len(c), scale, df_resid) for c in contrasts], ""
        return [laws.ChiSquare(len(c)) for c in contrasts], ""

    def _pooled_references(self, contrasts: list[Array]) -> list[laws.Reference]:
        """A likelihood ratio estimates no density, so its law must not allow for that noise."""
        fit = self.fit
        moments = fit.moments.pooled(fit.theta)
        objective = fit.method.objective(moments)
        fit = Selected(moments, fit.method, objective, objective.evaluate(fit.theta))
        space = Subspace(fit, self.positions, self.constant, self.matrix)
        own = jackknife(fit, self.matrix)
        return [space._rescaled(own, contrast) for contrast in contrasts]

    def _rescaled(self, jackknife: Jackknife, contrasts: Array) -> laws.Rescaled:
        sizes = np.linalg.norm(self.matrix, axis=1)
        known = np.isfinite(jackknife.root).all(axis=1) & (sizes > 0)
        rows, own = self.matrix[known] / sizes[known, None], np.zeros((len(contrasts), len(sizes)))
        shares = np.linalg.lstsq(rows.T, contrasts.T, rcond=None)[0].T
        lengths = _ROUNDING * np.linalg.norm(contrasts, axis=1, keepdims=True)
        own[:, known] = np.where(np.abs(shares) > lengths, shares, 0) / sizes[known]
        root = own[:, known] @ jackknife.root[known]
        root[(np.abs(shares @ rows - contrasts) > lengths).any(axis=1)] = np.nan
        if root.shape[1] < len(root):
            raise UnsupportedError(too_few_clusters(len(root), root.shape[1]))
        assumed = contrasts @ self.profile.covariance @ contrasts.T
        return laws.Rescaled(jackknife.freedom.law(own), assumed, root @ root.T, np.ones(len(root)))

    def end(
        self,
        function: Functional,
        side: int,
        law: laws.Reference,
        alpha: float,
        fixed: Constraints | None = None,
    ) -> float:
        """Return the value of a function at which the test starts to reject."""
        cutoff, reached = law.cutoff(alpha), laws.profile_cutoff(law, alpha)
        end = self.profile.end(function, side, reached, fixed)
        if not cutoff > reached:
            return end
        centre = function.evaluate(self.fit.theta)[0]
        return centre + (end - centre) * math.sqrt(cutoff / reached)

    def interval(
        self, function: Functional, law: laws.Reference, alpha: float
    ) -> tuple[float, float]:
        """Return the ends of a function's interval; NaN for one that could not be verified."""
        return self.end(function, -1, law, alpha), self.end(function, 1, law, alpha)

    def calibrated(
        self, constraints: Constraints, statistic: float, law: laws.Reference
    ) -> tuple[float, laws.Reference]:
        """Return a hypothesis's statistic as its law takes it, and the law in its direction."""
        if not isinstance(law, laws.Rescaled):
            return statistic, law
        (matrix, values), theta = constraints, self.fit.theta
        gap = values - matrix @ theta
        if statistic > law.trusted:
            along, across = gap @ matrix / (gap @ gap), linalg.null_space(gap[None]).T @ matrix
            fixed = (across, across @ theta) if len(across) else None
            share = self.profile.end(
                Functional.affine(along, -along @ theta), 1, law.trusted, fixed
            )
            statistic = law.trusted / share**2 if 0 < share <= 1 else statistic
        return statistic, law.toward(gap)

    def pvalue(self, constraints: Constraints, statistic: float, law: laws.Reference) -> float:
        statistic, law = self.calibrated(constraints, statistic, law)
        return law.pvalue(statistic)

    def statistic(self, constraints: Constraints) -> tuple[float, str, Solution]:
        """Return the statistic, a key of `REASONS` or nothing, and the restricted fit."""
        solution = self.profile.minimum(constraints)
        rise, flag = self.profile.rise(solution), ""
        if not solution.converged:
            flag = "hull" if solution.outcome == "hull" else "open"
        elif rise < -1e-5 and self.fit.objective.penalty is None:
            flag = "lower"
        return max(rise, 0.0), flag, solution


def warn_of(doubts: Iterable[str]) -> None:
    """Issue one warning for all the doubts of a call."""
    if distinct := [doubt for doubt in dict.fromkeys(doubts) if doubt]:
        warn(" ".join(distinct[:3]), InferenceWarning)


@dataclass
class Line:
    """A row of a table of intervals."""

    estimate: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    statistic: float = math.nan
    pvalue: float = math.nan
    tau: float = math.nan
    # A projected statistic is compared with scale·F(1, df).
    scale: float = math.nan
    df: float = math.nan
    # Text in which {names} stands for the parameters concerned.
    doubt: str = ""


def interval_line(alpha: float, tests: bool, job: tuple[Subspace, int, laws.Reference]) -> Line:
    space, position, law = job
    function = space.coordinate(position)
    estimate, row = function.evaluate(space.fit.theta)
    if not row.any():
        return Line(estimate, estimate, estimate)
    line = Line(estimate, *space.interval(function, law, alpha))
    if math.isnan(line.lower) or math.isnan(line.upper):
        line.doubt = "An end of the interval for {names} could not be verified, and is NaN."
    elif math.isinf(line.lower) != math.isinf(line.upper) and space.projected is None:
        closed_side, cutoff = -1 if math.isinf(line.upper) else 1, laws.profile_cutoff(law, alpha)
        if accepts_far(space.profile, row, cutoff, closed_side):
            line.doubt = "The Wilks set of {names} has another piece, which conf_set() gives too."
    if tests:
        constraints = row[None], np.array([row @ space.fit.theta - estimate])
        line.statistic, flag, _ = space.statistic(constraints)
        line.pvalue = space.pvalue(constraints, line.statistic, law)
        if flag in ("open", "lower") and line.pvalue > 1e-12:
            line.doubt = f"In the test of {{names}}, {REASONS[flag]}."
    return line
