"""Quasi-likelihood families, as functions of the linear index."""

from typing import Any

import numpy as np
from scipy import special

from pelmodels._types import Array

# The cube root of the machine's precision, about, which suits a central difference.
_RELATIVE_STEP = 1e-5
# Beyond it, the odds overflow.
_LARGEST_LOGIT = 600
# They are in the range of every family.
_TWO_MEANS = np.array([0.25, 0.75])


def _zero_at_bounds(derivative: Array, mean: Array) -> Array:
    """Where a probability has reached its bound, statsmodels' links return ∞/∞ for zero."""
    lost = np.isnan(derivative)
    return np.where(lost & np.isfinite(mean), 0.0, derivative) if lost.any() else derivative


def _score_weights(family: Any) -> Array:
    return 1 / (family.link.deriv(_TWO_MEANS) * family.variance(_TWO_MEANS))


def multiplicative(family: Any) -> bool:
    """Whether a statsmodels family has the score y/μ − 1."""
    return bool(np.isclose(*(_score_weights(family) * _TWO_MEANS)))


class Family:
    """The functions of the linear index η that quasi-likelihood needs.

    Parameters
    ----------
    family : object
        With the `link`, `variance` and `deviance` machinery of a statsmodels family.
    counts : bool
        Whether the family fixes the dispersion at one.
    bounds : tuple of float
        The range of the mean.
    """

    # The variance of a Pearson residual, if it is taken as known but is not one.
    dispersion: float | None = None
    # The `likelihood`, if this family's own deviance cannot serve.
    guide: "Family | None" = None

    def __init__(self, family: Any, counts: bool, bounds: tuple[float, float]) -> None:
        self._family, self.counts, self.bounds = family, counts, bounds

    @property
    def likelihood(self) -> "Family":
        """The family whose deviance gives start values and ranks fits."""
        return self.guide or self

    def instrumented(self) -> "Family":
        """Return the family whose score an instrument may multiply.

        The weight μ′/V would carry an endogenous regressor into the instrument. It stays only if
        it is constant, or makes the score y/μ − 1.
        """
        constant = np.isclose(*_score_weights(self._family))
        return self if constant or multiplicative(self._family) else Residual(self)

    def mean(self, eta: Array) -> Array:
        """Return μ, or NaN where the link takes it out of the family's range."""
        mean = self._family.link.inverse(eta)
        return np.where((self.bounds[0] <= mean) & (mean <= self.bounds[1]), mean, np.nan)

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return a = μ′/√V and the Pearson residual e; the quasi-score is x·a·e."""
        mean = self.mean(eta)
        root = np.sqrt(self._family.variance(mean))
        return _zero_at_bounds(self._family.link.inverse_deriv(eta), mean) / root, (y - mean) / root

    def slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return the derivatives of a and e in η."""
        link, variance = self._family.link, self._family.variance
        mean = self.mean(eta)
        slope = _zero_at_bounds(link.inverse_deriv(eta), mean)
        spread = variance(mean)
        root, growth = np.sqrt(spread), variance.deriv(mean) * slope / (2 * spread)
        return (
            (_zero_at_bounds(link.inverse_deriv2(eta), mean) - slope * growth) / root,
            -(slope + (y - mean) * growth) / root,
        )

    def second_slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return the second derivatives of a and e, which statsmodels' links do not give."""
        step = _RELATIVE_STEP * np.maximum(np.abs(eta), np.abs(eta).mean() or 1.0)
        ahead, behind = self.slopes(eta + step, y), self.slopes(eta - step, y)
        return (ahead[0] - behind[0]) / (2 * step), (ahead[1] - behind[1]) / (2 * step)

    def deviances(self, eta: Array, y: Array) -> Array:
        """Return each row's deviance."""
        return self._family.resid_dev(y, self.mean(eta)) ** 2


class Residual(Family):
    """The score y − μ, with the mean of another family."""

    def __init__(self, family: Family) -> None:
        super().__init__(family._family, family.counts, family.bounds)
        self.guide = family.likelihood

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return np.ones_like(eta), y - self.mean(eta)

    def slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        slope = _zero_at_bounds(self._family.link.inverse_deriv(eta), self.mean(eta))
        return np.zeros_like(eta), -slope


class Logistic(Family):
    """The binomial family with the logit link, in forms that stay exact where μ rounds to 0 or 1.

    statsmodels clips μ there, which would erase the score of a far row on the wrong side.
    """

    def factors(self, eta: Array, y: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT) / 2)
        return 1 / (odds + 1 / odds), y / odds - (1 - y) * odds

    def slopes(self, eta: Array, y: Array) -> tuple[Array, Array]:
        odds = np.exp(np.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT) / 2)
        return -np.tanh(eta / 2) / (odds + 1 / odds) / 2, -(y / odds + (1 - y) * odds) / 2

    def deviances(self, eta: Array, y: Array) -> Array:
        losses = np.log1p(np.exp(-np.abs(eta))) + eta * ((eta > 0) - y)
        if (y * (1 - y)).any():
            losses -= special.entr(y) + special.entr(1 - y)
        return 2 * losses
