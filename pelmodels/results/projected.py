"""Projected inference in the user's parameters."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.inference import calibration as laws
from pelmodels.inference.projection import Failure, Projector
from pelmodels.moments.problem import Coordinates
from pelmodels.parallel import Runner
from pelmodels.results.options import Options
from pelmodels.results.subspace import Line, Subspace, interval_line


@dataclass
class Projections:
    """What a worker needs to project, without the model and its results."""

    projector: Projector
    coordinates: Coordinates
    options: Options

    def subspace(self, positions: Array) -> Subspace | Failure:
        rows = self.coordinates.rows(positions)
        scales = rows[np.arange(len(positions)), positions]
        projected = self.projector.project(positions, rows / scales[:, None])
        if isinstance(projected, Failure):
            return projected
        constant = self.coordinates.offset[positions] + scales * projected.origin
        return Subspace(projected.fit, positions, constant, np.diag(scales), projected)

    def line(self, alpha: float, tests: bool, job: tuple[int, int]) -> Line:
        position, seed = job
        space = self.subspace(np.array([position]))
        if isinstance(space, Failure):
            return Line(doubt=f"{space.reason}, so the interval is NaN.")
        assert space.projected is not None
        own = laws.Resampling(
            self.options.resampling.count, np.random.default_rng([seed, position]), Runner(1)
        )
        (law,), doubt = space.references(
            [np.ones((1, 1))], dataclasses.replace(self.options, resampling=own)
        )
        line = interval_line(alpha, tests, (space, position, law))
        line.tau = space.projected.tau
        line.doubt = line.doubt or doubt or ("" if space.projected.optimal else TIMED_OUT)
        return line


TIMED_OUT = "The projection for {names} reached time_limit, and used a larger tau."
