"""The checked options of intervals, regions and tests."""

import dataclasses
import inspect
from dataclasses import dataclass
from typing import Any, cast, get_args

from pelmodels._types import InferenceOptions, Intervals, Rng
from pelmodels.exceptions import InputError, listing
from pelmodels.inference import calibration as laws
from pelmodels.inference.projection import ProjectionOptions
from pelmodels.inputs import checks
from pelmodels.parallel import Runner

_CALIBRATIONS = {
    "wilks": ("chi2", "jackknife", "bartlett", "bootstrap"),
    "projected": ("f", "chi2", "normal", "jackknife", "bartlett", "bootstrap"),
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
        rng: Rng = None,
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


def resampling(n_resamples: int, rng: Rng, n_jobs: int | None, progress: bool) -> laws.Resampling:
    runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
    return laws.Resampling(
        checks.count("n_resamples", n_resamples, least=19), checks.generator(rng), runner
    )


def interval_kind(argument: str, value: str) -> Intervals:
    return cast(Intervals, checks.choice(argument, value, get_args(Intervals)))


def check_wald_options(options: InferenceOptions) -> None:
    """Refuse options that Wald intervals would ignore; those that only affect speed may pass."""
    Options.parse("projected", **options)
    if ignored := [
        k for k, v in options.items() if k not in ("n_jobs", "progress", "rng") and v is not None
    ]:
        raise InputError(
            f'{ignored[0]} applies to "wilks" and "projected" intervals, not to "wald".'
        )
