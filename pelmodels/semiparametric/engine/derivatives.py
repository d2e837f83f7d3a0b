"""Gradients and curvatures of a profile along the columns of a frame.

Curvature is minus the Hessian, so it is the identity when the frame is right. Sizes are in
standard errors: a step of n^(−a) times a parameter's own scale is n^(1/2 − a) of them.
"""

import itertools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from pelmodels._types import Array
from pelmodels.semiparametric.engine.rates import HALF, next_rate
from pelmodels.semiparametric.profiles.base import Profile

# Lemma 1 gives orders only. With this constant the information spans 1.4 standard errors at
# n = 1000: wide enough to average over the kinks of a profile, too narrow to feel its skew.
_STEP_CONSTANT = 0.25
# The finest distance that is resolved without an exact gradient.
RESOLUTION = 0.01
# A frame is right once its curvatures are this near 1, which takes three or four rounds.
_FRAME_TOL, _FRAME_ROUNDS = 0.02, 10


def _step_size(profile: Profile, order: Fraction) -> float:
    return _STEP_CONSTANT * profile.nobs ** float(HALF - order)


def _within_domain(difference: Callable[[float], Array], size: float) -> Array:
    """Take a difference, with a shorter step if it leaves the domain."""
    for _ in range(12):
        result = difference(size)
        if np.isfinite(result).all():
            break
        size /= 4
    return result


def _values(profile: Profile, points: Array) -> Array:
    return np.array([profile.value(point) for point in points])


def value_gradient(
    profile: Profile, point: Array, value: float, frame: Array, size: float, central: bool = True
) -> Array:
    """Return Cheng's (14), or its symmetric form."""

    def difference(size: float) -> Array:
        ahead = _values(profile, point + size * frame.T)
        if central:
            return (ahead - _values(profile, point - size * frame.T)) / (2 * size)
        return (ahead - value) / size

    return _within_domain(difference, size)


def value_curvature(
    profile: Profile, point: Array, value: float, frame: Array, size: float, central: bool = True
) -> Array:
    """Return Cheng's (15), or its symmetric form."""

    def difference(size: float) -> Array:
        def rise(step: Array) -> float:
            ahead = profile.value(point + size * step) - value
            return (ahead + profile.value(point - size * step) - value) / 2 if central else ahead

        single = [rise(axis) for axis in frame.T]
        second = np.empty((len(single), len(single)))
        for i, j in itertools.combinations_with_replacement(range(len(single)), 2):
            if central and i == j:
                second[i, i] = 2 * single[i]
            else:
                pair = rise(frame[:, i] + frame[:, j])
                second[i, j] = second[j, i] = pair - single[i] - single[j]
        return -second / size**2

    return _within_domain(difference, size)


def score_curvature(
    profile: Profile, point: Array, frame: Array, size: float, central: bool = True
) -> Array:
    """Return Cheng's (21) with (t₁, t₂) = (−1, 1) or (1, 2) times `size`, made symmetric."""
    first, second = (-1, 1) if central else (1, 2)

    def difference(size: float) -> Array:
        changes = [
            profile.score(point + first * step) - profile.score(point + second * step)
            for step in size * frame.T
        ]
        curvature = np.array(changes) @ frame / ((second - first) * size)
        return (curvature + curvature.T) / 2

    return _within_domain(difference, size)


def by_construction(
    profile: Profile,
    point: Array,
    value: float,
    frame: Array,
    construction: str,
    rates: tuple[Fraction, Fraction],
    central: bool,
) -> tuple[Array, Array]:
    """Return the gradient and curvature of a construction, given the point's and nuisance rate."""
    if construction == "profile":
        # In all three stages of Lemma 1, s has the order of the next iterate's error.
        s = _step_size(profile, next_rate(*rates, construction))
        t = _step_size(profile, rates[0] / 2)
        return (
            value_gradient(profile, point, value, frame, s, central),
            value_curvature(profile, point, value, frame, t, central),
        )
    slope = profile.score(point) @ frame
    if construction == "analytic":
        return slope, -frame.T @ profile.hessian(point) @ frame
    return slope, score_curvature(profile, point, frame, 1.0, central)


def gradient(profile: Profile, point: Array, value: float, frame: Array) -> Array:
    """Return the most accurate gradient on offer."""
    if profile.has_score:
        return profile.score(point) @ frame
    return value_gradient(profile, point, value, frame, RESOLUTION)


def information(
    profile: Profile, point: Array, value: float, frame: Array, local: bool = False
) -> Array:
    """Return the observed profile information.

    `local` asks for the curvature at the point itself, which is the better one for Newton's
    method and the noisier one for standard errors.
    """
    if profile.has_hessian:
        return -frame.T @ profile.hessian(point) @ frame
    size = _step_size(profile, HALF / 2)
    if profile.has_score:
        return score_curvature(profile, point, frame, RESOLUTION if local else size)
    return value_curvature(profile, point, value, frame, size)


def rescale(frame: Array, curvature: Array) -> Array:
    """Return the frame in which the curvature is the identity, changing it at most tenfold."""
    values, vectors = np.linalg.eigh(curvature)
    return frame @ (vectors / np.sqrt(np.clip(np.abs(values), 1e-2, 1e2))) @ vectors.T


def collapsed(frame: Array) -> bool:
    """Whether some combination of the parameters is beyond the reach of double precision."""
    if not np.isfinite(frame).all():
        return True
    lengths = np.linalg.norm(frame, axis=1, keepdims=True)
    singular = np.linalg.svd(frame / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
    return bool(singular[-1] < 1e-8 * singular[0])


def standard_frame(profile: Profile, point: Array, value: float) -> tuple[Array, bool]:
    """Return F with F F′ the inverse information, and whether that is positive definite.

    The differences are sized by the standard errors that they estimate, hence the iteration.
    """
    frame, definite = profile.rough_frame(point), False
    for _ in range(_FRAME_ROUNDS):
        curvature = information(profile, point, value, frame)
        if not np.isfinite(curvature).all():
            return frame, False
        values = np.linalg.eigvalsh(curvature)
        frame = rescale(frame, curvature)
        if collapsed(frame):
            return profile.rough_frame(point), False
        definite = bool(values[0] > 0.1 and values[-1] < 10)
        if np.abs(np.abs(values) - 1).max() < _FRAME_TOL or (definite and profile.has_hessian):
            break
    return frame, definite


def probed_frame(profile: Profile, point: Array) -> Array:
    """Return a diagonal frame for a function of unknown scale, from its values alone."""
    value = profile.value(point)
    target = max(1.0, 1e4 * profile.rounding(value))
    lengths = np.where(point != 0, np.abs(point) / 100, 1.0)
    for k, axis in enumerate(np.eye(len(point))):
        length, short, long = lengths[k], 0.0, np.inf
        for _ in range(60):
            ends = _values(profile, np.array([point - length * axis, point + length * axis]))
            bend = abs(2 * value - ends.sum()) / target
            if 0.5 < bend < 2 or long < 1.5 * short:
                lengths[k] = short or length if np.isinf(bend) else length
                break
            short, long = (length, long) if bend < 1 else (short, length)
            length *= np.clip(bend, 1e-6, 1e6) ** -0.5
            if not short < length < long:
                length = np.sqrt(short * long)
    return np.diag(lengths)
