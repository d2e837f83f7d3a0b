"""Degrees of freedom for a variance that is summed over independent units.

Unit i holds the share ℓᵢ(c) = u′Aᵢu of the variance of a contrast c, where u is c in coordinates
with ΣAᵢ = I. The variance then has about (Σℓᵢ)²/Σℓᵢ² − 1 degrees of freedom. With instruments a
share can be negative, and weak ones then leave few: about the best instrument's first-stage F.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.units import Partition, padded, similar_rows
from pelmodels.solvers.linalg import firm_cholesky, half_solve

# Σ vech(Aᵢ) vech(Aᵢ)′ has p⁴/4 entries, and past these sizes would cost more than the fit.
_MOST_PARAMETERS = 20
_MOST_CELLS = 1_000_000
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, kw_only=True, eq=False)
class Freedom:
    """What gives the degrees of freedom of any contrast, without a value per unit.

    The first axis of `by_parameter`, `effective_units` and `products` runs over the ways in which
    rows are clustered, of which the one with the fewest degrees of freedom counts.

    Attributes
    ----------
    by_parameter : ndarray
        The degrees of freedom of each parameter; NaN if it has no standard error.
    effective_units : ndarray
        The number of equal units that would spread the leverage as evenly.
    basis, products : ndarray or None
        u = basis′c, and Σ vech(Aᵢ) vech(Aᵢ)′. Without them, a contrast gets the fewest degrees of
        freedom among the parameters in it.
    """

    by_parameter: Array
    effective_units: Array
    basis: Array | None = None
    products: Array | None = None

    @staticmethod
    def of_loadings(loadings: Array, units: Array) -> "Freedom":
        """Return the freedom where a unit's share in c sums (loadings @ c)² over its rows."""
        basis = firm_cholesky(loadings.T @ loadings)
        partition = Partition(units, np.ones(len(units)))
        whitened, matrix = half_solve(basis, loadings.T).T, partition.matrix(partition.frequencies)
        shares = Shares(basis, len(partition.counts))
        for batch in similar_rows(matrix, len(basis)):
            places, real = padded(matrix, batch)
            terms = real[..., None] * whitened[places]
            shares.add(terms, terms, 0.0, np.ones(len(batch)), np.ones(len(batch)))
        return Shares.freedom([shares], np.zeros(len(basis), dtype=bool))

    @property
    def df(self) -> Array:
        """The degrees of freedom of each parameter."""
        return self.by_parameter.min(axis=0)

    def of_contrasts(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row."""
        involved = contrasts != 0
        df = np.where(involved, self.df, np.inf).min(axis=1, initial=np.inf)
        if self.basis is None or self.products is None:
            return df
        mixed = np.flatnonzero((involved.sum(axis=1) > 1) & np.isfinite(df))
        for rows in np.array_split(mixed, len(mixed) // _ROWS_AT_ONCE + 1):
            u = contrasts[rows] @ self.basis
            forms = _bilinear(u, u) / (u * u).sum(axis=1, keepdims=True)
            squares = ((forms @ self.products) * forms).sum(axis=-1).max(axis=0)
            df[rows] = np.maximum(1 / squares - 1, 1)
        return df

    def law(self, contrasts: Array) -> ChiSquare:
        """Return Hotelling's law for the Wald statistic of some independent contrasts.

        Its degrees of freedom η match the total variance of the estimated covariance's entries
        to that of a Wishart matrix.
        """
        count = len(contrasts)
        if count == 1:
            return ChiSquare(1, 1.0, float(self.of_contrasts(contrasts)[0]))
        eta = max(count * (count + 1) / self._total_variance(contrasts).max() - 1, count)
        return ChiSquare(count, eta / (eta - count + 1), eta - count + 1)

    def _total_variance(self, contrasts: Array) -> Array:
        """Return Σ tr(Aᵢ²) + tr(Aᵢ)², with Aᵢ restricted to some contrasts."""
        count = len(contrasts)
        if self.basis is None or self.products is None:
            own = 1 / (self.by_parameter[:, contrasts.any(axis=0)] + 1)
            worst = np.sort(own, axis=1)[:, -count:].sum(axis=1)
            return 2 * worst + count * (count - 1) / self.effective_units
        axes = np.linalg.qr((contrasts @ self.basis).T)[0].T
        entries = _bilinear(np.repeat(axes, count, axis=0), np.tile(axes, (count, 1)))
        forms = np.vstack([entries, _bilinear(axes, axes).sum(axis=0)])
        return ((forms @ self.products) * forms).sum(axis=(1, 2))


def _bilinear(left: Array, right: Array) -> Array:
    """Return rows f such that f · vech(A) = left′ A right, for a symmetric A."""
    i, j = np.triu_indices(left.shape[1])
    return (left[:, i] * right[:, j] + left[:, j] * right[:, i]) / (1 + (i == j))


class Shares:
    """The sums over the units of one partition, from which `Freedom` follows.

    Parameters
    ----------
    basis : ndarray
        u = basis′c.
    count : int
        The number of units that will be added.
    """

    def __init__(self, basis: Array, count: int) -> None:
        self.basis, width = basis, basis.shape[1]
        self.axes = (basis / np.maximum(np.linalg.norm(basis, axis=1), 1e-300)[:, None]).T
        # The last entry is for the leverage in all parameters together.
        self.totals, self.squares = np.zeros((2, len(basis) + 1))
        cells = width * (width + 1) // 2
        affordable = width <= _MOST_PARAMETERS and count * cells <= _MOST_CELLS
        self.products = np.zeros((cells, cells)) if affordable else None

    def add(
        self, left: Array, right: Array, multiple: Array | float, counts: Array, free: Array
    ) -> None:
        """Add units with Aᵢ = multiple · I + left′ right, of whose variance `free` is left."""
        if left.shape[1]:
            own = np.einsum("utk,utk->uk", times(left, self.axes), times(right, self.axes))
        else:
            own, self.products = np.outer(multiple, np.ones(len(self.basis))), None
        whole = own @ np.ones(own.shape[1])
        self.totals += np.append(counts @ own, counts @ whole)
        self.squares += np.append((counts / free) @ own**2, (counts / free) @ whole**2)
        if self.products is not None:
            i, j = np.triu_indices(left.shape[2])
            matrices = left.transpose(0, 2, 1) @ right
            entries = (matrices[:, i, j] + matrices[:, j, i]) * np.sqrt(counts / free / 4)[:, None]
            self.products += entries.T @ entries

    @staticmethod
    def freedom(ways: Sequence["Shares"], undetermined: Array) -> Freedom:
        """Return the freedom under one or two partitions."""
        with np.errstate(invalid="ignore"):
            units = np.array([way.totals**2 / way.squares for way in ways])
        # A parameter in which no unit has a share is known exactly.
        df = np.maximum(np.nan_to_num(units[:, :-1], nan=np.inf, posinf=np.inf) - 1, 1)
        products = [way.products for way in ways if way.products is not None]
        exact = len(products) == len(ways)
        return Freedom(
            by_parameter=np.where(undetermined, np.nan, df),
            effective_units=units[:, -1],
            basis=ways[0].basis if exact else None,
            products=np.array(products) if exact else None,
        )


def times(stack: Array, matrix: Array) -> Array:
    """Multiply each matrix of a stack by one matrix, in a single call to BLAS."""
    count, terms, width = stack.shape
    return (stack.reshape(count * terms, width) @ matrix).reshape(count, terms, matrix.shape[1])
