"""Projected inference in the user's parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import UnsupportedError, listing
from pelmodels.inference import calibration as laws
from pelmodels.inference.context import Context
from pelmodels.inference.dantzig import Failure
from pelmodels.inference.jackknife import Jackknife
from pelmodels.inference.projection import Projected, Projector
from pelmodels.inference.straight import StraightProfile, is_straight
from pelmodels.moments.problem import Coordinates
from pelmodels.parallel import Runner
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.options import Options
from pelmodels.results.subspace import Line, Subspace, interval_line
from pelmodels.solvers.linalg import triangle

TIMED_OUT = "The projection for {names} reached time_limit, and used a larger tau."
_F_LAWS = ("f", "jackknife")


@dataclass
class ProjectedLine(Line):
    """A line with its standard error and its influence.

    `influence` has length one, and its products with others' are the estimates' correlations.
    """

    error: float = math.nan
    influence: Array | None = None


@dataclass
class Projections:
    """What a worker needs to project, without the model and its results."""

    projector: Projector
    coordinates: Coordinates
    options: Options

    @classmethod
    def of(cls, context: Context, record: MomentFit, options: Options) -> "Projections":
        if context.refitted:
            raise UnsupportedError('Use method="projected" on the penalized fit, not on its refit.')
        plugin, calibration = options.projection.nuisance == "plugin", options.calibration
        allowed = ("jackknife",) if plugin else _F_LAWS
        if context.moments.traits.clusterings and calibration not in allowed:
            raise UnsupportedError(
                f'calibration="{calibration}" takes the rows to be independent. With two-way '
                'clusters, or as many moments as clusters, use calibration="jackknife".'
            )
        projector = Projector(
            context.trusted_moments,
            context.method,
            context.theta,
            context.support,
            context.weights,
            options.projection,
            record.targets,
            calibration == "jackknife" or (record.cov_type == "jackknife" and not plugin),
        )
        return cls(projector, context.problem.params, options)

    def _project(self, positions: Array) -> tuple[Projected | Failure, Array]:
        """Return the fit, and the user's units for each of its own."""
        rows = self.coordinates.rows(positions)
        scales = rows[np.arange(len(positions)), positions]
        return self.projector.project(positions, rows / scales[:, None]), scales

    def subspace(self, positions: Array) -> Subspace | Failure:
        projected, scales = self._project(positions)
        if isinstance(projected, Failure):
            return projected
        constant, jackknife = self.coordinates.offset[positions] + scales * projected.origin, None
        if (own := projected.jackknife) is not None and self.options.calibration in _F_LAWS:
            basis = None if own.freedom.basis is None else scales[:, None] * own.freedom.basis
            freedom = replace(own.freedom, basis=basis)
            jackknife = Jackknife(root=scales[:, None] * own.root, freedom=freedom)
        fit = projected.fit
        space = Subspace(fit, positions, constant, np.diag(scales), projected, jackknife)
        if is_straight(fit.objective):
            space.profile = StraightProfile(fit.objective, fit.state)
        return space

    def doubt(self, projected: Projected) -> str:
        """Say if a projection is not the one that was asked for."""
        if not projected.optimal:
            return TIMED_OUT
        if (tau := self.options.projection.tau) is not None and projected.tau > tau:
            return f"No projection for {{names}} meets tau={tau:g}, so a larger one was used."
        return ""

    def line(
        self, alpha: float, tests: bool, job: tuple[int, int], influence: bool = False
    ) -> ProjectedLine:
        position, seed = job
        space = self.subspace(np.array([position]))
        if isinstance(space, Failure):
            return ProjectedLine(doubt=f"{space.reason}, so the interval is NaN.")
        projected, unit = space.projected, space.matrix.item()
        assert projected is not None
        own = laws.Resampling(
            self.options.resampling.count, np.random.default_rng([seed, position]), Runner(1)
        )
        (law,), doubt = space.references([np.ones((1, 1))], replace(self.options, resampling=own))
        line = ProjectedLine(**vars(interval_line(alpha, tests, (space, position, law))))
        line.tau, line.doubt = projected.tau, line.doubt or doubt or self.doubt(projected)
        line.scale, line.df = projected.scale, projected.df_resid
        line.error = abs(unit * space.fit.efficient.root.item())
        line.error *= math.sqrt(projected.scale / space.fit.moments.size)
        line.influence = _direction(projected, unit) if influence else None
        return line

    def lines(self, positions: Array, alpha: float) -> list[ProjectedLine]:
        """Return the whole line of each parameter."""
        resampling = self.options.resampling
        task, seed = partial(self.line, alpha, True, influence=True), resampling.seeds()[0]
        return resampling.runner.map(task, [(k, seed) for k in positions.tolist()], "coefficients")

    def _influence(self, position: int) -> Array | None:
        projected, scales = self._project(np.array([position]))
        return None if isinstance(projected, Failure) else _direction(projected, scales.item())

    def root(self, positions: Array) -> Array:
        """Return a root of the correlations of some parameters' separate projections."""
        runner = self.options.resampling.runner
        return correlation_root(runner.map(self._influence, positions.tolist(), "correlations"))


def _direction(projected: Projected, unit: float) -> Array:
    influence = projected.influence()[0]
    return influence * np.sign(unit) / np.linalg.norm(influence)


def correlation_root(influences: Sequence[Array | None]) -> Array:
    """Return rows with the same products, but no entry per unit; NaN for one that is missing."""
    known = [row for row in influences if row is not None]
    lower = triangle(np.transpose(known)).T if known else np.zeros((0, 1))
    root = np.full((len(influences), lower.shape[1]), np.nan)
    root[[row is not None for row in influences]] = lower
    return root


def doubts(lines: Sequence[Line], names: Sequence[str]) -> list[str]:
    """Return each distinct doubt once, with the names that it concerns."""
    concerned: dict[str, list[str]] = {}
    for line, name in zip(lines, names, strict=True):
        concerned.setdefault(line.doubt, []).append(name)
    return [text.replace("{names}", listing(own)) for text, own in concerned.items() if text]


def describe_laws(calibration: str | None, pairs: Array | Sequence[tuple[float, float]]) -> str:
    """Name the laws of some lines from each one's scale and df, if they are F laws."""
    scales, dfs = np.reshape(pairs, (-1, 2)).T
    if (calibration or "f").lower() not in _F_LAWS or not (known := np.isfinite(dfs)).any():
        return ""

    def span(values: Array, digits: int) -> str:
        ends = (f"{end:.{digits}f}" for end in (values[known].min(), values[known].max()))
        return " to ".join(dict.fromkeys(ends))

    return (
        f"Each projected LR is compared with c F(1, d), where c is {span(scales, 2)} and d is "
        f"{span(dfs, 0)}."
    )
