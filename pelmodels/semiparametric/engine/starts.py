"""Grid searches for a start within order n^(−ψ) of the maximum (Cheng's Theorem 1)."""

import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError, TooLargeError
from pelmodels.parallel import Runner
from pelmodels.semiparametric.engine.derivatives import gradient, standard_frame
from pelmodels.semiparametric.profiles.base import Profile

MAX_POINTS = 100_000
# The default box reaches this many single-observation standard deviations from the pilot.
_REACH = 8.0
# Limits that only a profile without a peak reaches: lattices, and sweeps at each spacing.
_ROUNDS, _SWEEPS = 10, 50
# The fewest points of a default grid, and the random ones per axis and grid line.
_FEWEST_POINTS, _RANDOM_PER_LINE = 25, 8


@dataclass(frozen=True)
class Start:
    """How it was found, a point, a frame that suits it, and the axes where it touches its box."""

    kind: str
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
    per_axis = max(math.ceil(2 * nobs ** float(rate)), math.ceil(_FEWEST_POINTS ** (1 / width)))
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
    count = points or min(per_axis**width, _RANDOM_PER_LINE * width * per_axis, MAX_POINTS)
    if count > MAX_POINTS:
        raise TooLargeError(f"points must be at most {MAX_POINTS:,}; got {count:,}.")
    sobol = qmc.Sobol(width, seed=rng).random_base2(math.ceil(math.log2(count)))
    return 2 * sobol[:count] - 1


@dataclass(frozen=True)
class _Box:
    """The image of the cube [−1, 1]^d under place ↦ centre + axes @ place."""

    centre: Array
    axes: Array

    @classmethod
    def around(cls, profile: Profile, centre: Array, frame: Array) -> "_Box":
        return cls(centre, _REACH * np.sqrt(profile.nobs) * frame)

    def point(self, place: Array) -> Array:
        return self.centre + place @ self.axes.T

    def moves(self, frame: Array) -> Array:
        """Return the columns of a frame as rows of moves in the cube."""
        lengths = np.abs(self.axes).max(axis=1, keepdims=True)
        return np.linalg.lstsq(self.axes / lengths, frame / lengths, rcond=None)[0].T


def search(
    kind: str,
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
    if bounds is None:
        pilot = profile.pilot()
        frame, definite = standard_frame(profile, pilot, profile.value(pilot))
        box = _Box.around(profile, pilot, frame)
    else:
        axes = profile.coordinates.inverse * np.diff(bounds).T / 2
        box = _Box(profile.coordinates.point(bounds.mean(axis=1)), axes)
    width = len(box.centre)
    cube = np.zeros((1, width)) if cube is None else cube
    values = runner.map(profile.value, list(box.point(cube)), "Grid search")
    place, value = cube[np.argmax(values)], max(values)
    if value == -np.inf:
        raise InputError(
            f"The profile log-likelihood is not finite at any of the {len(cube)} points tried. "
            "Pass bounds or start values where it is."
        )
    if bounds is not None or place.any():
        frame, definite = standard_frame(profile, box.point(place), value)
    if not refine:
        # Random points never lie on the edge itself.
        outermost = np.abs(cube).max(axis=0) - 1 / len(cube)
        return Start(kind, box.point(place), frame, np.flatnonzero(np.abs(place) >= outermost))

    spacing = profile.nobs ** (0.5 - float(rate))
    cell = 1 / _REACH if len(cube) == 1 else len(cube) ** (-1 / width)
    # Scales measured far from the peak mislead, so each round measures them again.
    for _ in range(_ROUNDS):
        slope = gradient(profile, box.point(place), value, frame)
        if definite and np.linalg.norm(slope) < spacing / 4:
            break
        place, reached = _walk(profile, box, place, value, box.moves(spacing * frame), cell)
        if reached == value:
            break
        value, cell = reached, 0.0
        frame, definite = standard_frame(profile, box.point(place), value)
        if bounds is None and np.abs(place).max() == 1:
            box, place = _Box.around(profile, box.point(place), frame), np.zeros(width)
            cell = 1 / _REACH
    return Start(kind, box.point(place), frame, np.flatnonzero(np.abs(place) == 1))


def _walk(
    profile: Profile, box: _Box, place: Array, value: float, moves: Array, cell: float
) -> tuple[Array, float]:
    """Climb a lattice inside the cube, halving its spacing from `cell` down to `moves`."""
    coarsest = int(np.log2(np.clip(cell / max(np.abs(moves).max(axis=1).min(), 1e-16), 1, None)))
    for level in range(coarsest, -1, -1):
        for _ in range(_SWEEPS):
            before = value
            for move in 2.0**level * moves:
                pair = np.clip([place + move, place - move], -1, 1)
                values = [profile.value(point) for point in box.point(pair)]
                if max(values) > value + profile.rounding(value):
                    place, value = pair[np.argmax(values)], max(values)
            if value == before:
                break
    return place, value
