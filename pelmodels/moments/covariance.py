"""The covariance matrix of a structural equation model, and its derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelmodels._types import Array


@dataclass
class CovarianceStructure:
    """Σ = F (I − B)⁻¹ Ψ (I − B)⁻ᵀ F′, where F keeps the first `observed` variables.

    Attributes
    ----------
    observed : int
    paths, covariances : ndarray
        The fixed parts of B, which holds loadings and regressions, and of Ψ.
    cells : ndarray
        A row for each free cell: its parameter, whether it lies in Ψ, its row and its column.
    factors : ndarray
        What each cell's parameter is multiplied by.
    """

    observed: int
    paths: Array
    covariances: Array
    cells: Array
    factors: Array

    @cached_property
    def pairs(self) -> tuple[Array, ...]:
        """The rows and columns of vech."""
        return np.triu_indices(self.observed)

    def matrices(self, theta: Array) -> tuple[Array, Array]:
        """Return (I − B)⁻¹ and the covariance of all variables, latent ones included."""
        parameter, symmetric, row, column = self.cells.T
        both = np.stack([self.paths, self.covariances])
        both[symmetric, row, column] = theta[parameter] * self.factors
        paths, covariances = both[0], np.triu(both[1]) + np.triu(both[1], 1).T
        try:
            total = np.linalg.inv(np.eye(len(paths)) - paths)
        except np.linalg.LinAlgError:
            total = np.full_like(paths, np.nan)
        return total, total @ covariances @ total.T

    def implied(self, theta: Array) -> Array:
        return self.matrices(theta)[1][self.pairs]

    def derivative(self, theta: Array) -> Array:
        total, covariance = self.matrices(theta)
        parameter, symmetric, row, column = self.cells.T
        left = total[:, row] * self.factors / (1 + symmetric * (row == column))
        right = np.where(symmetric, total[:, column], covariance[:, column])
        i, j = self.pairs
        by_cell = left[i] * right[j] + left[j] * right[i]
        return by_cell @ (parameter[:, None] == np.arange(len(theta)))
