"""Checks of scalar arguments, and the size limits."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError, TooLargeError, listing
from pelmodels.inputs.keywords import advice_for_choice, near_miss

MAX_CELLS = 1_000_000_000
MAX_LEVELS = 10_000
MAX_TERM_COLUMNS = 100_000


def check_cells(what: str, rows: int, columns: int, instead: str = "") -> None:
    """Refuse a matrix past the size limit, before it is allocated."""
    if int(rows) * int(columns) > MAX_CELLS:
        raise TooLargeError(
            f"{what} would have {rows:,} × {columns:,} entries, past the limit of "
            f"{MAX_CELLS:,}. {instead or 'Use fewer rows or columns.'}"
        )


def given(**arguments: Any) -> None:
    """Refuse None for data that a model needs."""
    for name, value in arguments.items():
        if value is None:
            raise InputError(f"{name} must be an array or a frame; got None.")


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return the option that `value` spells, whatever its letter case."""
    options = list(options)
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    raise InputError(
        f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}."
        f"{advice_for_choice(name, value)}"
    )


def flag(name: str, value: Any) -> bool:
    """Return a true Boolean; a string such as "False" is refused."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False; got {value!r}.")


def number(name: str, value: Any, *, above: float = 0.0, inclusive: bool = False) -> float:
    """Return a finite number that is above (or at least) a bound."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) and (result > above or (inclusive and result == above)):
            return result
    relation = "of at least" if inclusive else "above"
    raise InputError(f"{name} must be a finite number {relation} {above:g}; got {value!r}.")


def count(name: str, value: Any, *, least: int = 1) -> int:
    """Return a whole number of at least `least`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def significance(value: Any) -> float:
    """Return a significance level."""
    if isinstance(value, Real) and 0 < float(value) < 1:
        return float(value)
    raise InputError(
        f"alpha must be a significance level between 0 and 1, such as 0.05; got {value!r}."
    )


def jobs(value: Any) -> int | None:
    """Return `n_jobs` as joblib takes it."""
    if value is None:
        return None
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) != 0:
        return int(value)
    raise InputError(f"n_jobs must be None, a number of workers, or -1 for all; got {value!r}.")


def generator(rng: Any) -> np.random.Generator:
    """Return a generator. None is a fixed seed, so that a published call repeats."""
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        return np.random.default_rng(0 if rng is None else rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be None, a non-negative seed or a numpy Generator; got {rng!r}."
        ) from None


def positions(name: str, wanted: Any, names: Sequence[str]) -> Array:
    """Return the positions of one or several names; whole numbers pass as positions."""
    if wanted is None:
        return np.arange(len(names))
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    lookup = {label: k for k, label in enumerate(names)}
    found = []
    for item in wanted:
        whole = isinstance(item, Integral) and not isinstance(item, bool)
        if isinstance(item, str) and item in lookup:
            found.append(lookup[item])
        elif whole and -len(names) <= item < len(names):
            found.append(int(item) % len(names))
        else:
            hint = near_miss(str(item), names)
            raise InputError(f"{name} has {item!r}, which is not among {listing(names)}.{hint}")
    return np.array(found, dtype=int)


def parameter_vector(name: str, value: Any, names: Sequence[str]) -> Array:
    """Return one finite number per parameter, from a sequence or a mapping by name."""
    if hasattr(value, "keys") and any(isinstance(key, str) for key in value.keys()):  # noqa: SIM118
        by_name = dict(value.items())
        positions(name, list(by_name), names)
        if absent := [label for label in names if label not in by_name]:
            raise InputError(f"{name} has no value for {listing(absent)}.")
        value = [by_name[label] for label in names]
    try:
        vector = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers; got {value!r}.") from None
    if vector.shape != (len(names),):
        raise InputError(
            f"{name} must have {len(names)} values, one for each of {listing(names)}; "
            f"got shape {vector.shape}."
        )
    if not np.isfinite(vector).all():
        raise InputError(f"{name} must be finite; got {listing(vector)}.")
    return vector
