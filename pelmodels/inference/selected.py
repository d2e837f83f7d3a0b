"""A fit restricted to its selected parameters: what all inference starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.objective import Objective, State
from pelmodels.solvers.outer import Control, Solution, minimize
from pelmodels.solvers.reduction import unidentified
from pelmodels.solvers.settings import Method


@dataclass
class Selected:
    """The moments of the selected parameters, and the objective's state at the estimate.

    Attributes
    ----------
    moments : Moments
        Without the row that an adjusted likelihood appends.
    """

    moments: Moments
    method: Method
    objective: Objective
    state: State

    @property
    def theta(self) -> Array:
        return self.state.theta

    @cached_property
    def point(self) -> Point:
        return self.moments.at(self.theta) if self.method.adjusted else self.state.point

    @cached_property
    def efficient(self) -> "Efficient":
        return Efficient(self.point, self.moments.weights, self.state.dual.active)

    @cached_property
    def unpenalized(self) -> Solution:
        """The fit of the selected parameters without the penalty on them."""
        return minimize(self.objective.replace(penalty=None), self.state, Control())

    def score_at(self, contrast: Array, distance: float) -> float:
        """Return the smaller |z| of a contrast's score, at some distance to either side of it."""
        efficient, weights = self.efficient, self.moments.weights
        whitened, here = contrast @ efficient.root, self.point.values.mean(weights)
        step = distance * efficient.root @ whitened / (whitened @ whitened)
        means = [self.moments.at(self.theta + move).values.mean(weights) for move in (step, -step)]
        moved = (np.array(means) - here)[:, self.state.dual.active] @ efficient.sensitivity.T
        error = np.sqrt(whitened @ whitened / self.moments.size)
        return float(np.abs(moved @ contrast).min() / error)


class Efficient:
    """Optimally weighted GMM near a point.

    Attributes
    ----------
    factor : ndarray
        L, with Ω = L L′.
    identified : bool
        Whether L⁻¹Γ has full column rank. If not, `root` and `sensitivity` are NaN.
    root : ndarray
        F, with F F′ = (Γ′Ω⁻¹Γ)⁻¹.
    sensitivity : ndarray
        (Γ′Ω⁻¹Γ)⁻¹ Γ′Ω⁻¹, which takes an error in the moments to minus the error in θ.
    """

    def __init__(self, point: Point, weights: Array, rows: Array | slice) -> None:
        values = point.values.columns(rows)
        second = (
            values.gram(weights) if weights.min() >= 0 else values.cross(weights, values.dense())
        )
        self.factor, self.jacobian = firm_cholesky(second), point.expected().jacobian(weights, rows)
        slopes = half_solve(self.factor, self.jacobian)
        height, width = slopes.shape
        self.identified = width == 0 or (
            height >= width and bool(np.isfinite(slopes).all()) and unidentified(slopes).size == 0
        )
        self.root, self.sensitivity = (
            np.full((width, width), np.nan),
            np.full((width, height), np.nan),
        )
        if self.identified and width:
            basis, upper = np.linalg.qr(slopes)
            self.root = half_solve(np.ascontiguousarray(upper.T), np.eye(width)).T
            self.sensitivity = self.root @ half_solve(self.factor, basis, transpose=True).T
