"""How far 2nQ on all moments runs above χ², and what that does to selection."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection.criteria import complexity
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.settings import Estimate

# Higher orders, and the search among terms, multiply the first-order excess b: simulations of
# means and regressions keep false terms as if each one's statistic were χ²/(1 − b) to this power.
_COMPOUNDING = 3
# Rows in a block of the leverages, which keeps a temporary matrix in the cache.
_BLOCK = 4096


@dataclass(frozen=True)
class Inflation:
    """The leading term of the Bartlett correction, Σhᵢ²/2r with hᵢ the leverage of row i.

    It is about r/2n for normal moments, three times that for the scores of a regression, and
    3/2k for a column that is nonzero in k rows.

    Attributes
    ----------
    joint : float
        That of all moments.
    single : ndarray
        That of each parameter's own moment, or of the median moment if it has none.
    """

    joint: float
    single: Array
    size: float

    @classmethod
    def of(cls, moments: Moments, plain: Estimate) -> "Inflation":
        """Measure it at an unpenalized fit."""
        weights, counts = moments.weights, moments.weights * moments.size
        reduced = plain.reduction.moments.at(plain.solution.state.theta).values
        factor = firm_cholesky(reduced.gram(weights))
        whitening = half_solve(factor, np.eye(len(factor))).T
        values = moments.calibrated(plain.theta).at(plain.theta).values
        spread = np.maximum(values.rms(weights), 1e-300)
        joint, single = 0.0, np.zeros(moments.k_moments)
        for start in range(0, len(weights), _BLOCK):
            rows = slice(start, start + _BLOCK)
            shares = weights[rows] ** 2 / counts[rows] / 2
            whitened = reduced.base[rows] @ whitening
            leverage = np.einsum("ij,ij->i", whitened, whitened)
            if reduced.factor is not None:
                leverage *= reduced.factor[rows] ** 2
            joint += shares @ leverage**2 / len(factor)
            factors = 1.0 if values.factor is None else values.factor[rows, None]
            single += shares @ np.square(np.square(values.base[rows] * factors / spread))
        # A moment that one row carries has that row fitted exactly, and so looks harmless.
        single[plain.reduction.exact] = 1.0
        owners = moments.traits.owners
        owners = np.full(moments.k_params, -1) if owners is None else owners
        return cls(joint, np.where(owners >= 0, single[owners], np.median(single)), moments.size)

    def worst(self, penalized: Array) -> float:
        """Return the largest excess, as a share of the statistic, that a penalized term meets."""
        return float(self.single[penalized].max(initial=self.joint))

    def false_terms(self, penalized: Array) -> float:
        """Return about how many penalized terms aBIC would keep if all were noise."""
        excess = np.minimum(np.maximum(self.single[penalized], self.joint), 1.0)
        price = complexity("abic", 1, self.size, len(self.single))
        found = float(special.chdtrc(1, price * (1 - excess) ** _COMPOUNDING).sum())
        return found if math.isfinite(found) else math.inf
