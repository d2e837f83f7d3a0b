"""Penalties on the size of a standardised coefficient or multiplier."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError

__all__ = ["MCP", "SCAD", "AdaptiveLasso", "Lasso", "Penalty"]


class Penalty(ABC):
    """A penalty P(t), increasing and concave in t ≥ 0, with P(0) = 0.

    A subclass gives `value` and `derivative`. Each method takes arrays of sizes `t` and of
    levels, and works element by element. A level of zero must mean no penalty.

    Examples
    --------
    >>> class Log(Penalty):
    ...     def value(self, t, level):
    ...         return level * np.log1p(t)
    ...     def derivative(self, t, level):
    ...         return level / (1 + t)
    """

    @property
    def name(self) -> str:
        """The name shown in summaries."""
        return type(self).__name__

    @abstractmethod
    def value(self, t: Array, level: Array) -> Array:
        """Return P(t)."""

    @abstractmethod
    def derivative(self, t: Array, level: Array) -> Array:
        """Return P′(t), from the right at zero."""

    def second_derivative(self, t: Array, level: Array) -> Array:
        """Return P″(t). It only speeds up the solver, so zero is a safe default."""
        return np.zeros_like(t)

    def adapt(self, pilot: Array) -> Array:
        """Return a factor for each coefficient's level, given the sizes of a pilot estimate."""
        return np.ones_like(pilot)


def _check_shape(name: str, value: object, bound: float) -> None:
    if not (isinstance(value, Real) and bound < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above {bound}; got {value!r}.")


@dataclass(frozen=True)
class Lasso(Penalty):
    """The L1 penalty, P(t) = α t."""

    def value(self, t: Array, level: Array) -> Array:
        return level * t

    def derivative(self, t: Array, level: Array) -> Array:
        return level + np.zeros_like(t)


@dataclass(frozen=True)
class AdaptiveLasso(Lasso):
    """The L1 penalty with the level divided by a power of a pilot estimate's size.

    Parameters
    ----------
    gamma : float
        The power.
    """

    gamma: float = 1.0

    def __post_init__(self) -> None:
        _check_shape("gamma", self.gamma, 0)

    def adapt(self, pilot: Array) -> Array:
        return np.maximum(pilot, 1e-8) ** -self.gamma


@dataclass(frozen=True)
class SCAD(Penalty):
    """The smoothly clipped absolute deviation: L1 up to α, and flat beyond a α.

    Parameters
    ----------
    a : float
        Where the penalty becomes flat, in multiples of the level; above 2.
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        _check_shape("a", self.a, 2)

    def value(self, t: Array, level: Array) -> Array:
        t = np.minimum(t, self.a * level)
        return level * t - np.maximum(t - level, 0) ** 2 / (2 * (self.a - 1))

    def derivative(self, t: Array, level: Array) -> Array:
        return np.minimum(level, np.maximum(self.a * level - t, 0) / (self.a - 1))

    def second_derivative(self, t: Array, level: Array) -> Array:
        return ((t > level) & (t < self.a * level)) / (1 - self.a)


@dataclass(frozen=True)
class MCP(Penalty):
    """The minimax concave penalty: its slope falls from α at zero to nothing at γ α.

    Parameters
    ----------
    gamma : float
        Where the penalty becomes flat, in multiples of the level; above 1.
    """

    gamma: float = 3.0

    def __post_init__(self) -> None:
        _check_shape("gamma", self.gamma, 1)

    def value(self, t: Array, level: Array) -> Array:
        t = np.minimum(t, self.gamma * level)
        return level * t - t**2 / (2 * self.gamma)

    def derivative(self, t: Array, level: Array) -> Array:
        return np.maximum(level - t / self.gamma, 0)

    def second_derivative(self, t: Array, level: Array) -> Array:
        return (t < self.gamma * level) / -self.gamma


PENALTIES: dict[str, Penalty] = {
    "scad": SCAD(),
    "mcp": MCP(),
    "lasso": Lasso(),
    "l1": Lasso(),
    "adaptive_lasso": AdaptiveLasso(),
}
