"""The arguments of a fit: the parameters' names, the start, the steps and the penalty."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import Runner
from pelmodels.semiparametric.engine import derivatives, starts
from pelmodels.semiparametric.profiles.base import Profile

CovType: TypeAlias = Literal["efficient", "jackknife"]
# Theory never asks for more than a few dozen.
_MAX_STEPS = 10_000


@dataclass(frozen=True)
class Search:
    """What `fit` was told about the start."""

    start: Any
    bounds: Any
    points: int | None
    rate: Fraction
    rng: np.random.Generator
    runner: Runner

    def run(
        self, profile: Profile, model: DataModel, peakless: bool
    ) -> tuple[starts.Start, list[str]]:
        """Return the start, and a doubt if it lies on the edge of its box."""
        names = model._param_names
        box = None if self.bounds is None else _box(self.bounds, model)
        points = None if self.points is None else checks.count("points", self.points, least=2)
        if not isinstance(self.start, str):
            return _given_start(
                profile,
                checks.parameter_vector("start", _by_column("start", self.start, model), names),
            ), []
        kind, cube = checks.choice("start", self.start, ["grid", "random"]), None
        if kind == "random" or box is not None or points is not None:
            cube = starts.candidates(kind, len(names), profile.nobs, self.rate, points, self.rng)
        refine = points is None and not peakless
        first = starts.search(kind, profile, cube, box, self.rate, refine, self.runner)
        if peakless or not first.edges.size:
            return first, []
        where = "" if box is None else f" for {listing(names[k] for k in first.edges)}"
        return first, [
            f"The start lies on the edge of its box{where}, so the maximum may be outside it and "
            "the required number of steps may be too few. Pass wider bounds."
        ]


def _given_start(profile: Profile, params: Array) -> starts.Start:
    point = profile.coordinates.point(params)
    if (value := profile.value(point)) == -np.inf:
        raise InputError(
            f"The profile log-likelihood is not finite at start = ({listing(params)}). "
            'Give other values, or start="grid".'
        )
    frame, _ = derivatives.standard_frame(profile, point, value)
    return starts.Start("given", point, frame, np.empty(0, dtype=int))


def implied_names(given: Any, pairs: bool) -> tuple[list[str], bool]:
    """Return names for start values or pairs of bounds, and whether they are the user's."""
    if given is None:
        raise InputError(
            "The number of parameters is unknown. Give the model exog or param_names, or give "
            "fit() bounds or start values."
        )
    if hasattr(given, "keys") and all(isinstance(key, str) for key in dict(given)):
        return list(dict(given)), True
    count = len(np.array(given, dtype=object, ndmin=2 if pairs else 1))
    return [f"param{k + 1}" for k in range(count)], False


def parameter_names(names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not all(isinstance(name, str) for name in listed) or not 0 < len(set(listed)) == len(listed):
        raise InputError(f"param_names must be one or more distinct strings; got {names!r}.")
    return [str(name) for name in listed]


def step_count(steps: Any, required: int) -> int | None:
    if steps is None:
        return None
    if isinstance(steps, str) and steps.lower() == "required":
        return required
    whole = isinstance(steps, int | np.integer) and not isinstance(steps, bool)
    if whole and 0 <= steps <= _MAX_STEPS:
        return int(steps)
    raise InputError(
        f"steps must be None, 'required' or a whole number from 0 to {_MAX_STEPS:,}; got {steps!r}."
    )


def _by_column(argument: str, given: Any, model: DataModel) -> Any:
    """Spell out a mapping whose keys may be terms; a column's own entry beats its term's."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        return given
    places = {key: model._positions(argument, key) for key in given}
    widest_first = sorted(given, key=lambda key: -len(places[key]))
    return {model._param_names[k]: given[key] for key in widest_first for k in places[key]}


def _box(bounds: Any, model: DataModel) -> Array:
    names, pairs = model._param_names, _by_column("bounds", bounds, model)
    if isinstance(pairs, Mapping):
        pairs = [pairs.get(name) for name in names]
    try:
        box = np.array(pairs, dtype=float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape == (2,):
        box = np.tile(box, (len(names), 1))
    if box.shape != (len(names), 2) or not (np.isfinite(box).all() and (np.diff(box) > 0).all()):
        raise InputError(
            f"bounds must be finite pairs (low, high) with low < high: one pair for all, or one "
            f"for each of {listing(names)}; got {bounds!r}."
        )
    return box


def cov_type(given: str | None) -> str | None:
    return None if given is None else checks.choice("cov_type", given, get_args(CovType))


def penalty_levels(alpha: Any) -> Array:
    given = [alpha] if np.ndim(alpha) == 0 else list(alpha)
    if not given:
        raise InputError("alpha must be None, a level, or one or more levels; got none.")
    return np.unique([checks.number("alpha", level, inclusive=True) for level in given])[::-1]


def penalty_weights(weights: Any, model: DataModel) -> Array:
    names = model._param_names
    if weights is None:
        return np.ones(len(names))
    if hasattr(weights, "keys"):
        given, weights = dict(weights.items()), np.ones(len(names), dtype=object)
        for name, weight in given.items():
            weights[model._positions("penalty_weights", [name])] = weight
    vector = checks.parameter_vector("penalty_weights", weights, names)
    if (vector < 0).any():
        raise InputError(f"penalty_weights must not be negative; got {vector.min():g}.")
    return vector
