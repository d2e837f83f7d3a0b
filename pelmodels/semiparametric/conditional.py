"""Generalized profile likelihoods of conditionally parametric models (Cheng §5.1).

Both are −c Σ (log mᵢ + ψᵢ/mᵢ) plus a constant, where ψᵢ depends on the row's index x′θ and m is
the kernel average of ψ.
"""

import numpy as np

from pelmodels._types import Array
from pelmodels.semiparametric.profile import Profile, finite_or_lowest, whiten
from pelmodels.semiparametric.smoother import Smoother

_FEWEST_ROWS = 5.0


class ConditionalProfile(Profile):
    """The part that does not depend on the family."""

    has_score = has_hessian = True
    weight = 1.0
    floor = 0.0
    design: Array

    def __init__(self, positions: Array) -> None:
        self.nobs, self.smoother = len(positions), Smoother(positions, self.floor)

    def psi(self, point: Array) -> tuple[Array, Array, Array | float, float]:
        """Return ψ and its two derivatives in the index, in a unit whose logarithm comes last."""
        raise NotImplementedError

    def value(self, point: Array) -> float:
        psi, _, _, log_unit = self.psi(point)
        local = self.smoother.average(psi)
        total = np.log(local).sum() + (psi / local).sum() + self.nobs * log_unit
        return finite_or_lowest(-self.weight * total)

    def held_out_loss(self) -> float:
        """Return the loss in predicting each row from the others, at the pilot estimate."""
        psi, _, _, log_unit = self.psi(self.pilot())
        local = self.smoother.leave_one_out(psi, _FEWEST_ROWS)
        return -finite_or_lowest(-np.mean(np.log(local) + psi / local) - log_unit)

    def _sensitivity(self, psi: Array, local: Array) -> Array:
        """The derivative of Σ (log m + ψ/m) in each ψᵢ."""
        return self.smoother.adjoint((1 - psi / local) / local) + 1 / local

    def score(self, point: Array) -> Array:
        psi, slope, _, _ = self.psi(point)
        sensitivity = self._sensitivity(psi, self.smoother.average(psi))
        return -self.weight * (sensitivity * slope) @ self.design

    def hessian(self, point: Array) -> Array:
        psi, slope, bend, _ = self.psi(point)
        local = self.smoother.average(psi)
        own = slope[:, None] * self.design
        own, averaged = own / local[:, None], self.smoother.average(own) / local[:, None]
        cross = own.T @ averaged
        total = (self.design.T * (self._sensitivity(psi, local) * bend)) @ self.design
        total += (averaged.T * (2 * psi / local - 1)) @ averaged - cross - cross.T
        return -self.weight * total


class ExponentialProfile(ConditionalProfile):
    """y is exponential with mean exp(x′θ + η(z)), and ψ = y exp(−x′θ)."""

    def __init__(self, endog: Array, exog: Array, positions: Array) -> None:
        super().__init__(positions)
        self.design, self.coordinates = whiten(exog, None)
        self._log_endog = np.log(endog)

    def psi(self, point: Array) -> tuple[Array, Array, Array, float]:
        logs = self._log_endog - self.design @ point
        middle = (logs.max() + logs.min()) / 2
        psi = np.exp(logs - middle)
        return psi, -psi, psi, middle

    def pilot(self) -> Array:
        """Speckman's estimate of the partially linear model for log y."""
        columns = np.column_stack([self._log_endog - self._log_endog.mean(), self.design])
        rough = columns - self.smoother.average(columns)
        return np.linalg.lstsq(rough[:, 1:], rough[:, 0], rcond=None)[0]


class NormalProfile(ConditionalProfile):
    """y is normal with mean x′θ and variance η(z), and ψ = (y − x′θ)²."""

    weight = 0.5
    # An isolated row would be its own variance estimate, and the likelihood unbounded.
    floor = _FEWEST_ROWS

    def __init__(self, endog: Array, exog: Array, positions: Array, constant: int | None) -> None:
        super().__init__(positions)
        self.design, coordinates = whiten(exog, constant, centre=constant is not None)
        level = np.zeros(exog.shape[1])
        if constant is not None:
            level[constant] = endog.mean()
        centred = endog - level.sum()
        least_squares = centred @ self.design / self.nobs
        resid = centred - self.design @ least_squares
        self.unit = float(np.sqrt(np.mean(resid**2)))
        self._resid = resid / self.unit
        self.coordinates = coordinates.moved(level + least_squares, self.unit)

    def psi(self, point: Array) -> tuple[Array, Array, float, float]:
        resid = self._resid - self.design @ point
        return resid**2, -2 * resid, 2.0, 2 * np.log(self.unit)

    def value(self, point: Array) -> float:
        return super().value(point) - self.nobs / 2 * np.log(2 * np.pi)
