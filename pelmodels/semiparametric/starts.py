"""Grid searches for a start within order n^(−ψ) of the maximum (Cheng's Theorem 1)."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError, TooLargeError
from pelmodels.parallel import Runner
from pelmodels.semiparametric.derivatives import standard_frame
from pelmodels.semiparametric.profile import Profile

MAX_POINTS = 100_000
# The default box reaches this many single-observation standard deviations from the pilot.
_REACH = 8.0


@dataclass(frozen=True)
class Start:
    """A point, a frame that suits it, and the axes on which it touches the edge of its box."""

    point: Array
    frame: Array
    edges: Array


def candidates(
    kind: str,
    width: int,
    nobs: int,
    rate: Fraction,
    points: int | None,
    rng: np.random.Generator,
) -> Array:
    """Return the points to try, in the cube [−1, 1]^width."""
    per_axis = max(math.ceil(2 * nobs ** float(rate)), math.ceil(25 ** (1 / width)))
    if kind == "grid":
        per_axis = points or per_axis
        if per_axis**width > MAX_POINTS:
            raise TooLargeError(
                f"A grid of {per_axis} points on each of {width} axes has about "
                f"10^{width * math.log10(per_axis):.0f} points, past the limit of {MAX_POINTS:,}. "
                'Call fit(start="random"), leave out bounds and points, or give start values.'
            )
        return np.array(list(itertools.product(np.linspace(-1, 1, per_axis), repeat=width)))
    from scipy.stats import qmc

    # Cheng's n^ψ points reach the rate in one dimension only.
    count = points or min(per_axis**width, 8 * width * per_axis, MAX_POINTS)
    if count > MAX_POINTS:
        raise TooLargeError(f"points must be at most {MAX_POINTS:,}; got {count:,}.")
    sobol = qmc.Sobol(width, seed=rng).random_base2(math.ceil(math.log2(count)))
    return 2 * sobol[:count] - 1


def search(
    profile: Profile,
    cube: Array | None,
    bounds: Array | None,
    rate: Fraction,
    refine: bool,
    runner: Runner,
) -> Start:
    """Return the best of the points of `cube` in a box, or of a lattice around it.

    Without `bounds` the box surrounds the pilot, and without `cube` its centre is the one
    candidate. With `refine`, the search goes on over ever finer lattices, down to a spacing of
    n^(−ψ) in the parameters' own scales: then the rate holds however wide the box is.
    """
    frame = None
    if bounds is None:
        centre = profile.pilot()
        frame, _ = standard_frame(profile, centre, profile.value(centre))
        axes = _REACH * np.sqrt(profile.nobs) * frame
        to_cube = _inverse(axes)
    else:
        half = (bounds[:, 1] - bounds[:, 0]) / 2
        centre = profile.coordinates.point(bounds.mean(axis=1))
        axes = profile.coordinates.inverse * half
        to_cube = profile.coordinates.basis / half[:, None]
    if cube is None:
        cube = np.zeros((1, len(centre)))
    values = runner.map(profile.value, list(centre + cube @ axes.T), "Grid search")
    place, value = cube[np.argmax(values)], max(values)
    if value == -np.inf:
        raise InputError(
            f"The profile log-likelihood is not finite at any of the {len(cube)} points tried. "
            "Pass bounds or start values where it is."
        )
    if frame is None:
        frame, _ = standard_frame(profile, centre + axes @ place, value)
    if refine:
        moves = (to_cube @ frame).T * profile.nobs ** (0.5 - float(rate))
        cell = 1 / _REACH if len(cube) == 1 else len(cube) ** (-1 / len(centre))
        place, moved = _walk(profile, centre, axes, place, value, moves, cell)
        if moved > value:
            frame, _ = standard_frame(profile, centre + axes @ place, moved)
    outermost = np.ones(len(centre)) if refine else np.abs(cube).max(axis=0) - 1 / len(cube)
    return Start(centre + axes @ place, frame, np.flatnonzero(np.abs(place) >= outermost))


def _inverse(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1)
    return np.linalg.pinv(matrix / lengths[:, None]) / lengths


def _walk(
    profile: Profile,
    centre: Array,
    axes: Array,
    place: Array,
    value: float,
    moves: Array,
    cell: float,
) -> tuple[Array, float]:
    """Climb a lattice inside the cube, halving its spacing from `cell` down to `moves`."""
    coarsest = int(np.clip(np.log2(cell / np.abs(moves).max(axis=1).min()), 0, 60))
    for level in range(coarsest, -1, -1):
        for _ in range(50):
            before = value
            for move in 2.0**level * moves:
                pair = np.clip([place + move, place - move], -1, 1)
                values = [profile.value(centre + axes @ other) for other in pair]
                if max(values) > value + profile.rounding(value):
                    place, value = pair[np.argmax(values)], max(values)
            if value == before:
                break
    return place, value
