"""Likelihood-ratio inference in the user's parameters: by Wilks' theorem, or by projection."""

import dataclasses
import inspect
import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, listing, warn
from pelmodels.inference import calibration as laws
from pelmodels.inference.projection import Projected, ProjectionOptions, Projector
from pelmodels.inference.selected import Selected
from pelmodels.inference.wilks import Functional, Profile
from pelmodels.inputs import checks
from pelmodels.parallel import Runner
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.solvers.linalg import independent_columns, triangle
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.quadratic import Constraints

_CALIBRATIONS = {
    "wilks": ("chi2", "bartlett", "bootstrap"),
    "projected": ("f", "chi2", "normal", "bartlett", "bootstrap"),
}
_REASONS = {
    "hull": "under the hypothesis, zero is outside the convex hull of the moments",
    "open": "the restricted fit did not converge, so the statistic is only an upper bound",
    "lower": "the restricted fit is better than the estimate, which is only a local minimum",
}


@dataclass(frozen=True)
class Options:
    """The checked options of an interval, a region or a test."""

    method: str
    calibration: str
    resampling: laws.Resampling
    projection: ProjectionOptions

    @classmethod
    def parse(
        cls,
        method: str,
        *,
        calibration: str | None = None,
        n_resamples: int = 999,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
        **projection: Any,
    ) -> "Options":
        method = checks.choice("method", method, _CALIBRATIONS)
        known = [field.name for field in dataclasses.fields(ProjectionOptions)]
        if unknown := [name for name in projection if name not in known]:
            allowed = [*list(inspect.signature(cls.parse).parameters)[1:-1], *known]
            raise TypeError(
                f"Unexpected keyword {unknown[0]!r}; the options are {listing(allowed, 12)}."
            )
        if projection and method != "projected":
            raise InputError(f'{listing(projection)} applies to method="projected" only.')
        given = ProjectionOptions(**projection)
        given = ProjectionOptions(
            checks.choice("nuisance", given.nuisance, ("refit", "plugin")),
            None if given.tau is None else checks.number("tau", given.tau),
            checks.count("n_equations", given.n_equations),
            checks.number("time_limit", given.time_limit),
        )
        if given.n_equations > 2 or (given.tau or 0) >= 1:
            raise InputError(
                f"n_equations must be 1 or 2, and tau below 1; got {given.n_equations} and "
                f"{given.tau}."
            )
        default = "f" if method == "projected" and given.nuisance == "refit" else "chi2"
        calibration = checks.choice(
            "calibration", default if calibration is None else calibration, _CALIBRATIONS[method]
        )
        return cls(method, calibration, resampling(n_resamples, rng, n_jobs, progress), given)


def resampling(n_resamples: Any, rng: Any, n_jobs: Any, progress: Any) -> laws.Resampling:
    runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
    return laws.Resampling(
        checks.count("n_resamples", n_resamples, least=19), checks.generator(rng), runner
    )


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
        """Return the statistic, a key of `_REASONS` or nothing, and the restricted fit."""
        solution = self.profile.minimum(constraints)
        rise, flag = self.profile.rise(solution), ""
        if not solution.converged:
            flag = "hull" if solution.outcome == "hull" else "open"
        elif rise < -1e-5 and self.fit.objective.penalty is None:
            flag = "lower"
        return max(rise, 0.0), flag, solution


def warn_of(doubts: Any) -> None:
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


def _line(alpha: float, tests: bool, job: tuple[Subspace, int, laws.Reference]) -> Line:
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
            line.doubt = f"In the test of {{names}}, {_REASONS[flag]}."
    return line


@dataclass
class _Projections:
    """What a worker needs to project, without the model and its results."""

    projector: Projector
    coordinates: Any
    options: Options

    def subspace(self, positions: Array) -> Subspace | None:
        rows = self.coordinates.rows(positions)
        scales = rows[np.arange(len(positions)), positions]
        projected = self.projector.project(positions, rows / scales[:, None])
        if projected is None:
            return None
        constant = self.coordinates.offset[positions] + scales * projected.origin
        return Subspace(projected.fit, positions, constant, np.diag(scales), projected)

    def line(self, alpha: float, tests: bool, job: tuple[int, int]) -> Line:
        position, seed = job
        space = self.subspace(np.array([position]))
        if space is None or space.projected is None:
            return Line(doubt=_INSEPARABLE)
        own = laws.Resampling(
            self.options.resampling.count, np.random.default_rng([seed, position]), Runner(1)
        )
        (law,), doubt = space.references(
            [np.ones((1, 1))], dataclasses.replace(self.options, resampling=own)
        )
        line = _line(alpha, tests, (space, position, law))
        line.tau = space.projected.tau
        line.doubt = line.doubt or doubt or ("" if space.projected.optimal else _TIMED_OUT)
        return line


_INSEPARABLE = "The moments cannot separate {names} from other parameters, so the interval is NaN."
_TIMED_OUT = "The projection for {names} reached time_limit, and used a larger tau."


class Likelihood:
    """The likelihood-ratio inference of one results object, under one set of options."""

    def __init__(self, results: Any, options: Options) -> None:
        self.results, self.options, self.context = results, options, results._context
        self.names = results._names
        if not results.converged:
            raise UnsupportedError(
                "Likelihood-ratio inference needs a converged fit; summary() says what went wrong."
            )
        if options.method == "wilks" and self.context.doubly:
            raise UnsupportedError(
                "Wilks' theorem does not hold when the moments are penalized, as they are with "
                'more moments than the rows support. Use method="projected", or '
                'refit(moments="own").'
            )

    @cached_property
    def _projections(self) -> _Projections:
        context, results = self.context, self.results
        if results._refitted:
            raise UnsupportedError('Use method="projected" on the penalized fit, not on its refit.')
        weights = getattr(results, "_penalty_weights", np.zeros(len(self.names)))
        projector = Projector(
            context.moments,
            context.method,
            context.theta,
            context.support,
            weights,
            self.options.projection,
        )
        return _Projections(projector, context.problem.params, self.options)

    def subspace(self, positions: Array) -> Subspace:
        """Return a subspace that holds some parameters."""
        context = self.context
        if self.options.method == "wilks":
            self.results._require_selected(self.results._unit_rows(positions), "Wilks inference")
            return Subspace(context.selected, context.support, context.constant, context.matrix)
        equations = len(positions) * self.options.projection.n_equations
        if 2 * equations > context.moments.nobs:
            raise UnsupportedError(
                f"{equations} projected equations are too many for {context.moments.nobs} rows; at "
                "most half as many can be used jointly. Take fewer parameters at a time."
            )
        space = self._projections.subspace(positions)
        names = listing(self.names[k] for k in positions)
        if space is None or space.projected is None:
            raise UnsupportedError(f"The moments cannot separate {names} from other parameters.")
        warn_of([] if space.projected.optimal else [_TIMED_OUT.replace("{names}", names)])
        return space

    def lines(self, positions: Array, alpha: float, tests: bool) -> list[Line]:
        """Return an interval, and if asked a test of zero, for each parameter."""
        runner, doubt = self.options.resampling.runner, ""
        if self.options.method == "projected":
            seed = self.options.resampling.seeds()[0]
            task = partial(self._projections.line, alpha, tests)
            found = runner.map(task, [(k, seed) for k in positions.tolist()], "coefficients")
            by_position = dict(zip(positions.tolist(), found, strict=True))
        else:
            selected = np.intersect1d(positions, self.context.support).tolist()
            by_position = {}
            if selected:
                space = self.subspace(np.array(selected))
                rows = [space.coordinate(k).evaluate(space.fit.theta)[1][None] for k in selected]
                references, doubt = space.references(rows, self.options)
                jobs = [(space, k, law) for k, law in zip(selected, references, strict=True)]
                found = runner.map(partial(_line, alpha, tests), jobs, "coefficients")
                by_position = dict(zip(selected, found, strict=True))
        concerned: dict[str, list[str]] = {doubt: []}
        for k, line in by_position.items():
            concerned.setdefault(line.doubt, []).append(self.names[k])
        warn_of(text.replace("{names}", listing(names)) for text, names in concerned.items())
        return [by_position.get(k, Line()) for k in positions.tolist()]

    def test(self, matrix: Array, values: Array) -> HypothesisTest:
        """Return the test of R θ = q."""
        space = self.subspace(np.flatnonzero(matrix.any(axis=0)))
        constraints = space.constraints(matrix, values)
        statistic, flag, solution = space.statistic(constraints)
        (law,), doubt = space.references([constraints[0]], self.options)
        warn_of([doubt, f"In this test, {_REASONS[flag]}." if flag in ("open", "lower") else ""])
        probabilities = None
        if solution.state.feasible:
            probabilities = solution.state.probabilities[: space.fit.moments.nobs]
            probabilities = probabilities / probabilities.sum()
        notes = [_REASONS[flag]] if flag else []
        notes += [] if space.projected is None else [f"tau = {space.projected.tau:.3g}"]
        return HypothesisTest(
            "Likelihood-ratio test"
            if space.projected is None
            else "Projected likelihood-ratio test",
            statistic,
            law.pvalue(statistic),
            len(constraints[1]),
            self.options.calibration,
            "; ".join(notes),
            implied_probs=probabilities,
        )
