"""A k-step fit from its start to its record, with a verdict on where it ended."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pelmodels._types import Array
from pelmodels.semiparametric.engine import derivatives
from pelmodels.semiparametric.engine.newton import NO_PEAK, Climb
from pelmodels.semiparametric.engine.rates import Construction, required_steps
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.engine.starts import Start
from pelmodels.semiparametric.profiles.base import Profile


@dataclass(frozen=True)
class Plan:
    """Which steps to take; `steps=None` goes on to convergence."""

    steps: int | None
    construction: Construction
    initial_rate: Fraction
    nuisance_rate: Fraction
    central: bool
    maxiter: int
    tol: float


def fit(profile: Profile, start: Start, plan: Plan, separation: str) -> ProfileFit:
    """Take the steps. A note in the record says what went wrong, as `separation` may already."""
    theory = required_steps(plan.initial_rate, plan.nuisance_rate, plan.construction)
    climb, failure = Climb.start(profile, start.point, start.frame), ""
    manner = plan.construction, plan.initial_rate, plan.nuisance_rate, plan.central
    if plan.steps is None:
        climb.take_steps(min(theory.steps, plan.maxiter), *manner, tol=plan.tol)
        failure = separation or climb.converge(plan.maxiter, plan.tol)
    else:
        climb.take_steps(plan.steps, *manner)
    here = profile, climb.point, climb.value
    frame, definite = derivatives.standard_frame(*here)
    if definite and not separation:
        distance = float(np.linalg.norm(derivatives.gradient(*here, frame)))
    else:
        frame, distance = np.full_like(frame, np.nan), np.nan
    if separation:
        problem = separation
    elif plan.steps is None:
        problem = _convergence_problem(climb, frame, distance, failure)
    elif plan.steps < theory.steps and distance >= plan.tol:
        problem = ""
    else:
        problem = _k_step_problem(climb, frame, distance)
    iterates = profile.coordinates.params(np.array(climb.points))
    return ProfileFit(
        params=iterates[-1].copy(),
        support=np.arange(len(frame)),
        cov_root=profile.coordinates.basis @ frame,
        nobs=profile.nobs,
        converged=not problem and (plan.steps is None or distance < plan.tol),
        notes=(problem,) if problem else (),
        point=climb.point,
        frame=frame,
        iterates=iterates,
        values=np.array(climb.values),
        lengths=np.array(climb.lengths),
        required_steps=theory.steps,
        rates=theory.rates,
        construction=plan.construction,
        start=start.kind,
        distance=distance,
        curve=profile.curve(climb.point),
    )


def _convergence_problem(climb: Climb, frame: Array, distance: float, failure: str) -> str:
    if not failure and (np.isnan(distance) or not climb.at_peak(frame)):
        failure = NO_PEAK
    return failure and (
        f"The fit did not converge: {failure}. Try more iterations or another start, and "
        "check that the data identify every parameter."
    )


def _k_step_problem(climb: Climb, frame: Array, distance: float) -> str:
    if np.isnan(distance):
        problem = "the profile is not concave, so there are no standard errors"
    elif distance > 1:
        problem = f"the estimate is still about {distance:.2g} standard errors from the maximum"
    elif not climb.at_peak(frame):
        problem = f"{NO_PEAK}: an estimate may be infinite"
    else:
        return ""
    return f"After {climb.steps} steps {problem}. Take more steps, or pass steps=None."
