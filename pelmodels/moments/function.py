"""A user's moment function, differenced where it comes without a Jacobian."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.exceptions import InputError
from pelmodels.moments.base import Point, Traits
from pelmodels.moments.values import Values, generic_numbers
from pelmodels.moments.wrappers import GenericMoments

# Derivatives of single rows are kept while they have no more cells than this.
_CACHE_CELLS = 12_000_000
_EPSILON = np.finfo(float).eps
# A trial step should change a moment by a share between rounding and curvature.
_LEAST_CHANGE, _AIMED_CHANGE, _MOST_CHANGE = 1e-9, 1e-5, 1e-3
# A difference matches a right Jacobian to this share of itself, plus this share of the moment.
_JACOBIAN_TOL, _ROUNDING = 1e-3, 1e-11


class FunctionMoments(GenericMoments):
    """Moments from a function of θ alone.

    Parameters
    ----------
    function : callable
        Returns n × r.
    jacobian : callable, optional
        Returns the derivatives of the rows (n × r × p), or their mean (r × p).
    shape : tuple
        n and r.
    names : sequence of str
        Of the parameters, for errors.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        jacobian: Callable[[Array], Array] | None,
        shape: tuple[int, ...],
        names: Sequence[str],
    ) -> None:
        super().__init__(shape[0], shape[1], np.ones(len(names)), Traits())
        self.function, self.jacobian, self.names = function, jacobian, names
        self.jacobian_by_row = False
        # θ, G and ∂G/∂θ (p × n × r) at one point, if G looks affine.
        self.plane: tuple[Array, Array, Array] | None = None

    def at(self, theta: Array) -> "FunctionPoint":
        return FunctionPoint(self, theta, Values(self.function(theta)))

    def calibrated(self, theta: Array) -> "FunctionMoments":
        twin = copy.copy(self)
        twin.plane, twin.jacobian_by_row = None, False
        values = self.function(theta)
        sizes = np.sqrt(np.einsum("ij,ij->j", values, values))
        twin.units = np.array([self._find_unit(theta, k, values, sizes) for k in range(len(theta))])
        if self.jacobian is not None:
            twin.jacobian_by_row = twin._check_jacobian(self.jacobian(theta), theta, sizes)
        if values.size * len(theta) <= _CACHE_CELLS:
            twin.plane = twin._find_plane(theta, values)
        linear = twin.plane is not None
        twin.traits = Traits(
            linear, cheap_jacobian=twin.jacobian_by_row or linear, cheap_curvature=linear
        )
        return twin

    def _find_unit(self, theta: Array, k: int, values: Array, sizes: Array) -> float:
        """Find the change in θₖ that moves some moment by its own size."""
        step, too_far, too_near = _AIMED_CHANGE * (abs(theta[k]) or self.units[k]), np.inf, 0.0
        moved, scale = theta.copy(), np.where(sizes > 0, sizes, np.inf)
        for _ in range(24):
            moved[k] = theta[k] + step
            change = self.function(moved) - values
            ratio = (np.sqrt(np.einsum("ij,ij->j", change, change)) / scale).max()
            if _LEAST_CHANGE < ratio < _MOST_CHANGE:
                return step / ratio
            if ratio <= _LEAST_CHANGE:
                too_near, step = step, step * 1e4
            else:
                too_far = step
                step *= max(_AIMED_CHANGE / ratio, 1e-6) if np.isfinite(ratio) else 1e-4
            if not too_near < step < too_far:
                step = np.sqrt(too_near * too_far)
            if too_far < 2 * too_near:
                break
        moved[k] = theta[k] + too_far
        rounding = too_far < 1e-13 * abs(theta[k])
        if too_far < 2 * too_near and not rounding and np.isfinite(self.function(moved)).all():
            raise InputError(
                f"The moment function jumps as {self.names[k]} moves past {moved[k]:.6g}. The "
                "solver needs derivatives: smooth any indicator, for example with a normal CDF."
            )
        return abs(theta[k]) or 1.0

    def steps(self, theta: Array) -> Array:
        """Return the step of a central difference in each parameter."""
        return self.units * np.cbrt(_EPSILON * np.maximum(1, np.abs(theta) / self.units))

    def _check_jacobian(self, given: Array, theta: Array, sizes: Array) -> bool:
        """Compare the user's Jacobian with a difference; return whether it is by row."""
        full = (self.nobs, self.k_moments, self.k_params)
        if given.shape not in (full, full[1:]):
            raise InputError(
                f"jacobian must return shape {full} (rows, moments, parameters) or {full[1:]} "
                f"(its mean over the rows); got {given.shape}."
            )
        step = self.steps(theta) * generic_numbers(len(theta))
        difference = (self.function(theta + step) - self.function(theta - step)) / 2
        typical = np.abs(difference).max(axis=0)
        error = np.abs(given @ step - (difference if given.ndim == 3 else difference.mean(axis=0)))
        wrong = ~(error <= _JACOBIAN_TOL * typical + _ROUNDING * sizes) & np.isfinite(typical)
        if wrong.any():
            moment = np.flatnonzero(np.atleast_2d(wrong).any(axis=0))[0] + 1
            raise InputError(
                "jacobian disagrees with the derivative of the moment function in moment "
                f"{moment}. Check its signs and the order of its axes, or leave it out."
            )
        return given.ndim == 3

    def _find_plane(self, theta: Array, values: Array) -> tuple[Array, Array, Array] | None:
        far = self.units * generic_numbers(len(theta))
        try:
            ahead, behind = self.function(theta + far), self.function(theta - far)
        except (ArithmeticError, ValueError):
            return None
        if not _equal_to_rounding((ahead + behind) / 2, values):
            return None
        # Long steps are exact on a plane, and free of rounding.
        moves = np.diag(self.units)
        slopes = np.array([self.function(theta + move) - values for move in moves])
        slopes /= self.units[:, None, None]
        on_plane = _equal_to_rounding(values + np.tensordot(far, slopes, 1), ahead)
        return (theta.copy(), values, slopes) if on_plane else None


def _equal_to_rounding(first: Array, second: Array) -> bool:
    gap = first - second
    return bool(
        (np.einsum("ij,ij->j", gap, gap) <= 1e-20 * np.einsum("ij,ij->j", second, second)).all()
    )


class FunctionPoint(Point):
    moments: FunctionMoments

    @cached_property
    def _row_derivatives(self) -> Array | None:
        """The derivatives of all rows (p × n × r), if they come without differences."""
        moments = self.moments
        if moments.plane is not None:
            theta, values, slopes = moments.plane
            # A function that is linear only in pieces must not be taken for its plane.
            change = (self.theta - theta) @ slopes.reshape(len(theta), -1)
            if _equal_to_rounding(values + change.reshape(values.shape), self.values.base):
                return slopes
        if moments.jacobian_by_row and moments.jacobian is not None:
            return np.ascontiguousarray(moments.jacobian(self.theta).transpose(2, 0, 1))
        return None

    @cached_property
    def _cached_differences(self) -> dict[int, Array]:
        return {}

    def _differences(self, cols: Index) -> Iterator[Array]:
        function, steps = self.moments.function, self.moments.steps(self.theta)
        for k in np.arange(len(self.theta))[cols].tolist():
            if (slope := self._cached_differences.get(k)) is None:
                ahead, behind = self.theta.copy(), self.theta.copy()
                ahead[k] += steps[k]
                behind[k] -= steps[k]
                slope = function(ahead) - function(behind)
                slope /= ahead[k] - behind[k]
                if (len(self._cached_differences) + 1) * slope.size <= _CACHE_CELLS:
                    self._cached_differences[k] = slope
            yield slope

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        moments = self.moments
        if self._row_derivatives is not None:
            return (weights @ self._row_derivatives[cols]).T[rows]
        if moments.jacobian is not None and weights is moments.weights:
            return moments.jacobian(self.theta)[rows][:, cols]
        means = [weights @ slope for slope in self._differences(cols)]
        return np.reshape(means, (-1, moments.k_moments)).T[rows]

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        if self._row_derivatives is not None:
            return (self._row_derivatives[cols] @ lam).T
        columns = [slope @ lam for slope in self._differences(cols)]
        return np.reshape(columns, (-1, self.moments.nobs)).T
