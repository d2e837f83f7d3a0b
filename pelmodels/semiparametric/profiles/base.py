"""A profile log-likelihood as the engine sees it, and the coordinates that it works in.

A *point* is the parameter in working coordinates, which are free of the columns' units and
origins. A *frame* is a matrix whose columns are steps of about one standard error; every
difference, grid spacing and tolerance is measured in it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pelmodels._types import ALL, Array, Index
from pelmodels.results.record import Record

# The relative error of a long sum, with room to spare.
_SUM_ROUNDING = 1e-13
# Keeps sums of exponentials, and their ratios, inside double precision.
LARGEST_EXPONENT = 300.0
# The step of a central difference in standardized coefficients, which is then right to 1e-9.
_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Coordinates:
    """The affine map params = origin + basis @ point."""

    origin: Array
    basis: Array
    inverse: Array

    @classmethod
    def identity(cls, width: int) -> "Coordinates":
        return cls(np.zeros(width), np.eye(width), np.eye(width))

    def params(self, point: Array) -> Array:
        return self.origin + point @ self.basis.T

    def point(self, params: Array) -> Array:
        return (params - self.origin) @ self.inverse.T

    def moved(self, point: Array, unit: float) -> "Coordinates":
        """Return coordinates that are zero at `point`, and whose unit is `unit` of these."""
        return Coordinates(self.params(point), self.basis * unit, self.inverse / unit)


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve(Record, kind="curve"):
    """An estimated nuisance function, in small arrays, and the range of the data behind it."""

    range: Array

    def __call__(self, points: Array) -> Array:
        raise NotImplementedError


class LinearSmoother(NamedTuple):
    """How the nuisance function of `z` follows the working response, with about `df` degrees.

    `apply(columns, points)` smooths each column, and evaluates it at the rows and at the points.
    """

    z: Array
    df: float
    apply: Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class WorkingRegression:
    """The weighted regression that a fit is, to first order, for the rows that inform it.

    Attributes
    ----------
    design, resid, weights : ndarray
        The coefficients are those of a point, and the residuals are in units of `scale`.
    scores : ndarray, optional
        Each row's exact effect on the profile's gradient, where second-order terms matter.
    smooths_twice : bool
        Whether the fit minimises the squares of the smoothed residuals, as a kernel's profile
        does. A penalized or nonparametric maximum likelihood smooths them once.
    has_information : bool
        Whether the regression's own information matrix is that of the profile.
    """

    design: Array
    resid: Array
    weights: Array
    smoother: LinearSmoother | None = None
    rows: Index = field(default_factory=lambda: ALL)
    scale: float = 1.0
    scores: Array | None = None
    smooths_twice: bool = False
    has_information: bool = False


class Profile:
    """A function to maximise. Outside its domain the value is −∞.

    Where rows have weights, these are positive and their mean is 1.
    """

    has_score = has_hessian = False
    # Whether −∞ marks the end of the domain, rather than a failure to compute the value.
    has_edges = False
    nobs: int
    coordinates: Coordinates

    def value(self, point: Array) -> float:
        raise NotImplementedError

    def score(self, point: Array) -> Array:
        raise NotImplementedError

    def hessian(self, point: Array) -> Array:
        raise NotImplementedError

    def curve(self, point: Array) -> Curve | None:
        """Return the nuisance function that goes with a point, if the profile knows it."""
        return None

    def regression(self, point: Array) -> WorkingRegression:
        """Return the working regression at a point."""
        raise NotImplementedError

    def pilot(self) -> Array:
        """Return the centre of the default box."""
        return np.zeros(len(self.coordinates.origin))

    def rough_frame(self, point: Array) -> Array:
        """Return a frame that is right to a few orders of magnitude."""
        return np.eye(len(point)) / np.sqrt(self.nobs)

    def rounding(self, value: float) -> float:
        """Return the change in a value that rounding alone may cause."""
        return _SUM_ROUNDING * (abs(value) + self.nobs)


def row_slopes(values: Callable[[Array], Array], point: Array, directions: Array) -> Array:
    """Return the derivative of a value per row, with a column for each direction."""
    steps = _DIFFERENCE * directions
    return np.column_stack([values(point + s) - values(point - s) for s in steps]) / (
        2 * _DIFFERENCE
    )


def finite_or_lowest(value: float) -> float:
    """Return the value, or −∞ in place of NaN and +∞."""
    return float(value) if np.isfinite(value) else -np.inf


def whiten(exog: Array, constant: int | None, centre: bool = True) -> tuple[Array, Coordinates]:
    """Return uncorrelated columns of unit size, and the map from their coefficients.

    Column `constant`, if there is one, becomes ones and takes up the means of the others.
    """
    nobs, width = exog.shape
    others = np.flatnonzero(np.arange(width) != constant)
    means = exog[:, others].mean(axis=0) if centre else np.zeros(len(others))
    design, basis, inverse = np.ones((nobs, width)), np.eye(width), np.eye(width)
    if others.size:
        centred = exog[:, others] - means
        factor = np.linalg.qr(centred, mode="r") / np.sqrt(nobs)
        factor *= np.sign(factor.diagonal())[:, None]
        block = np.ix_(others, others)
        inverse[block], basis[block] = factor, linalg.solve_triangular(factor, np.eye(len(others)))
        design[:, others] = centred @ basis[block]
    if constant is not None:
        level = exog[0, constant]
        inverse[constant, constant], inverse[constant, others] = level, means
        basis[constant] = -(means @ basis[others]) / level
        basis[constant, constant] = 1 / level
    return design, Coordinates(np.zeros(width), basis, inverse)
