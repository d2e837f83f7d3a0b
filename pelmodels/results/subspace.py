"""The likelihood ratio of some of the user's parameters, and its interval."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, warn
from pelmodels.inference import calibration as laws
from pelmodels.inference.projection import Projected
from pelmodels.inference.selected import Selected
from pelmodels.inference.wilks import Functional, Profile
from pelmodels.results.options import Options
from pelmodels.solvers.linalg import independent_columns, triangle
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.quadratic import Constraints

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
            "calibration may be too mild; adjusted=True avoids that."
        )
    return laws.from_draws(calibration, draws, df), doubt


class Subspace:
    """Some of the user's parameters as `constant + matrix @ θ`, with θ that of a fit."""

    def __init__(
        self,
        fit: Selected,
        positions: Array,
        constant: Array,
        matrix: Array,
        projected: Projected | None = None,
    ) -> None:
        self.fit, self.positions, self.projected = fit, positions, projected
        self.constant, self.matrix = constant, matrix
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
        scale, df_resid = 1.0, math.inf
        if self.projected is not None:
            scale, df_resid = self.projected.scale, self.projected.df_resid
        if options.calibration in ("bartlett", "bootstrap"):
            draws = scale * laws.bootstrap(self.fit, list(contrasts), options.resampling)
            found = [
                resampled(options.calibration, d, len(c))
                for d, c in zip(draws.T, contrasts, strict=True)
            ]
            return [law for law, _ in found], max(doubt for _, doubt in found)
        if options.calibration == "normal":
            return [laws.ManyComponents(len(c), scale) for c in contrasts], ""
        if options.calibration == "f":
            return [laws.ChiSquare(len(c), scale, df_resid) for c in contrasts], ""
        return [laws.ChiSquare(len(c)) for c in contrasts], ""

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
    # Text in which {names} stands for the parameters concerned.
    doubt: str = ""


def interval_line(alpha: float, tests: bool, job: tuple[Subspace, int, laws.Reference]) -> Line:
    space, position, law = job
    function = space.coordinate(position)
    estimate, row = function.evaluate(space.fit.theta)
    line = Line(estimate, *space.profile.interval(function, law.cutoff(alpha)))
    if math.isnan(line.lower) or math.isnan(line.upper):
        line.doubt = "An end of the interval for {names} could not be verified, and is NaN."
    if tests and row.any():
        line.statistic, flag, _ = space.statistic(
            (row[None], np.array([row @ space.fit.theta - estimate]))
        )
        line.pvalue = law.pvalue(line.statistic)
        if flag in ("open", "lower") and line.pvalue > 1e-12:
            line.doubt = f"In the test of {{names}}, {REASONS[flag]}."
    return line
