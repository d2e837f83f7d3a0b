"""Weighted projection on the levels of some factors, without their dummies.

The factor with the most levels is removed by its means. What is left is a system with a row for
each level of the others, which is factored if it is small and otherwise solved by conjugate
gradients.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, cg

from pelmodels._types import Array
from pelmodels.exceptions import IdentificationError
from pelmodels.moments.values import TALL, generic_numbers

# Poisson fits factor the system at every step, which beyond this size is slower than iterating.
_MOST_FACTORED_LEVELS = 1000
# A table of levels by levels may have this many cells a row, so that memory follows the rows.
_CELLS_PER_ROW, _FREE_CELLS = 8, 1_000_000
# A level is spanned by others if less than this share of its weight is new.
_SPANNED = 1e-10
# The residual at which conjugate gradients stop, against the sums before they cancel.
_SWEEP_TOL = 1e-13
# Well-linked levels need a few dozen steps. A chain of them needs one for each of its levels.
_QUICK_STEPS = 100
# The diagonal of an unfactored system overstates the leverage of levels with few links.
_MOST_APPROXIMATE_LEVERAGE = 0.75


def indicators(codes: Sequence[Array], width: int) -> sparse.csr_array:
    """Return the sparse matrix that has ones, in row i, at each `codes[k][i]`."""
    columns = codes[0] if len(codes) == 1 else np.column_stack(codes)
    starts = np.arange(0, columns.size + 1, len(codes))
    return sparse.csr_array((np.ones(columns.size), columns.ravel(), starts), (len(columns), width))


def informative_rows(codes: Sequence[Array], counts: Array, positive: Array | None = None) -> Array:
    """Return a mask of the rows that their effects do not fit exactly.

    Those are the rows alone in a level and, given which counts are `positive`, the levels that
    have none. Dropping some can leave others alone, so the search repeats.
    """
    rows = np.flatnonzero(counts)
    while rows.size:
        good = np.ones(len(rows), dtype=bool)
        for factor in codes:
            levels = factor[rows]
            good &= (np.bincount(levels, counts[rows]) > 1)[levels]
            if positive is not None:
                good &= (np.bincount(levels, positive[rows]) > 0)[levels]
        if good.all():
            break
        rows = rows[good]
    mask = np.zeros(len(counts), dtype=bool)
    mask[rows] = True
    return mask


class Factors:
    """The levels of each row, counted from zero without gaps.

    Attributes
    ----------
    main : ndarray
        The codes of the factor with the most levels.
    others : list of ndarray
        Those of the rest, numbered on from one factor to the next, up to `width`.
    parts : list of slice
        The numbers that each of them takes.
    """

    def __init__(self, codes: Sequence[Array]) -> None:
        self.codes, self.sizes = list(codes), [int(factor.max()) + 1 for factor in codes]
        self.place = int(np.argmax(self.sizes))
        self.main, self.height = codes[self.place], self.sizes[self.place]
        starts = np.cumsum([0, *np.delete(self.sizes, self.place)]).tolist()
        self.parts, self.width = [slice(*ends) for ends in pairwise(starts)], starts[-1]
        rest = self.codes[: self.place] + self.codes[self.place + 1 :]
        self.others = [factor + start for factor, start in zip(rest, starts, strict=False)]
        self.main_sums = indicators([self.main], self.height).T
        self.other_matrix = (
            indicators(self.others, self.width)
            if self.others
            else sparse.csr_array((len(self.main), 0))
        )
        self.other_sums = self.other_matrix.T
        self.most_cells = _CELLS_PER_ROW * len(self.main) + _FREE_CELLS

    def affordable(self, height: int) -> bool:
        """Whether a dense table of this height, with a column for each other level, is small."""
        return self.width <= _MOST_FACTORED_LEVELS and height * self.width <= self.most_cells

    def table(self, codes: Array, height: int, weights: Array) -> Array:
        """Return the sums of weights by some codes and the other levels."""
        starts, cells = codes * self.width, height * self.width
        first, *rest = (np.bincount(starts + factor, weights, cells) for factor in self.others)
        return sum(rest, first).reshape(height, self.width)


class Effects:
    """The projection P = D (D′WD)⁻ D′W on the dummies D of some factors, for positive weights."""

    def __init__(self, factors: Factors, weights: Array) -> None:
        self.factors, self.weights = factors, weights
        self.totals = np.bincount(factors.main, weights)
        kind = FactoredSystem if factors.affordable(factors.height) else _IteratedSystem
        self.system = kind(factors, weights, self.totals) if factors.others else None

    def _solve(self, weighted: Array) -> tuple[Array, Array | None]:
        """Return (D′WD)⁻ D′U, for the main factor and for the others."""
        factors = self.factors
        main = (factors.main_sums @ weighted) / self.totals[:, None]
        if self.system is None:
            return main, None
        right = factors.other_sums @ weighted - self.system.table.T @ main
        others = self.system.solve(right, weighted)
        return main - self.system.shares @ others, others

    def fitted(self, weighted: Array) -> Array:
        """Return P V from W V, for a vector or a matrix."""
        if weighted.ndim == 2 and len(weighted) >= TALL:
            result = np.empty(weighted.shape, order="F")
            for k, column in enumerate(weighted.T):
                result[:, k] = self.fitted(column)
            return result
        main, others = self._solve(weighted.reshape(len(weighted), -1))
        result = main.take(self.factors.main, axis=0)
        if others is not None:
            result += self.factors.other_matrix @ others
        return result.reshape(weighted.shape)

    def sweep(self, values: Array) -> Array:
        """Return V − P V, in column order."""
        weighted = np.multiply(self.weights, values.T, order="C").T
        return np.subtract(values, self.fitted(weighted), out=weighted)

    def coefficients(self, values: Array) -> list[Array]:
        """Return each factor's part of P v. All but the first have a weighted mean of zero."""
        factors = self.factors
        main, others = self._solve((self.weights * values)[:, None])
        parts = [] if others is None else [others[part, 0] for part in factors.parts]
        parts.insert(factors.place, main[:, 0])
        for part, codes in zip(parts[1:], factors.codes[1:], strict=True):
            mean = np.average(part[codes], weights=self.weights)
            part -= mean
            parts[0] += mean
        return parts

    def slack(self) -> list[Array]:
        """Return a generic change in the effects, of order one, that moves no row.

        Its sum over some levels is zero only if the rows determine the sum of their effects.
        """
        factors = self.factors
        if np.ptp(self.weights):
            # Any weights determine the same sums, and equal ones show them most sharply.
            return Effects(factors, np.ones(len(self.weights))).slack()
        drawn = np.split(generic_numbers(sum(factors.sizes)), np.cumsum(factors.sizes)[:-1])
        rows = np.sum([part[codes] for part, codes in zip(drawn, factors.codes, strict=True)], 0)
        return [part - found for part, found in zip(drawn, self.coefficients(rows), strict=True)]

    @property
    def rank(self) -> int:
        """How many of the effects are free."""
        return self.factors.height + (0 if self.system is None else self.system.rank)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of P; approximate if the system is not factored."""
        main = self.weights / self.totals[self.factors.main]
        return main if self.system is None else main + self.system.leverage(self.weights, main)


class FactoredSystem:
    """The normal equations of the other levels, once the main factor's means are removed.

    Attributes
    ----------
    table, shares : ndarray
        The weight of each other level in each main level, and its share there.
    """

    def __init__(self, factors: Factors, weights: Array, totals: Array) -> None:
        self.factors = factors
        self.table = table = factors.table(factors.main, factors.height, weights)
        self.shares = table / totals[:, None]
        normal = sum(factors.table(codes, factors.width, weights) for codes in factors.others)
        self.scale = 1 / np.sqrt(table.sum(axis=0))
        system = (normal - table.T @ self.shares) * np.outer(self.scale, self.scale)
        factor, order, rank, _ = lapack.dpstrf(system, tol=_SPANNED, lower=1)
        # LAPACK never tests its first pivot against the tolerance.
        self.rank = int(rank) if system.diagonal().max() > _SPANNED else 0
        self.free, self.factor = order[: self.rank] - 1, factor[: self.rank, : self.rank].copy("F")

    def _inverse_times(self, right: Array) -> Array:
        result, scale = np.zeros(right.shape), self.scale[self.free, None]
        if self.rank:
            solved = lapack.dpotrs(self.factor, scale * right[self.free], lower=1)[0]
            result[self.free] = scale * solved
        return result

    def solve(self, right: Array, _: Array) -> Array:
        return self._inverse_times(right)

    @cached_property
    def inverse(self) -> Array:
        """A generalized inverse of the system."""
        return self._inverse_times(np.eye(self.factors.width))

    def leverage(self, weights: Array, _: Array) -> Array:
        main, others = self.factors.main, self.factors.others
        solved = self.shares @ self.inverse
        lengths = np.einsum("ij,ij->i", solved, self.shares)[main]
        for codes in others:
            lengths += sum(self.inverse[codes, more] for more in others) - 2 * solved[main, codes]
        return weights * lengths


class _IteratedSystem:
    """As `FactoredSystem`, in sparse matrices."""

    def __init__(self, factors: Factors, weights: Array, totals: Array) -> None:
        self.factors = factors
        weighted = sparse.diags_array(weights) @ factors.other_matrix
        self.table = sparse.csr_array(factors.main_sums @ weighted)
        self.shares = sparse.csr_array(sparse.diags_array(1 / totals) @ self.table)
        self.normal = sparse.csr_array(factors.other_sums @ weighted)
        own = self.normal.diagonal()
        diagonal = own - (self.table * self.shares).sum(axis=0)
        self.scale = 1 / np.sqrt(np.where(diagonal > _SPANNED * own, diagonal, np.inf))

    def _times(self, vector: Array) -> Array:
        vector = self.scale * vector
        return self.scale * (self.normal @ vector - self.table.T @ (self.shares @ vector))

    @cached_property
    def _banded(self) -> LinearOperator | None:
        """The inverse of each factor's own block, if its levels can be put in a narrow band."""
        factors, scale = self.factors, sparse.diags_array(self.scale)
        links = (np.diff(self.table[:, part].indptr).astype(float) for part in factors.parts)
        if sum(counts @ counts for counts in links) > factors.most_cells:
            return None
        blocks = [self.normal[k, k] - self.table[:, k].T @ self.shares[:, k] for k in factors.parts]
        system = sparse.csr_array(scale @ sparse.block_diag(blocks) @ scale)
        order = csgraph.reverse_cuthill_mckee(system, symmetric_mode=True)
        places, lower = np.argsort(order), sparse.tril(system[order][:, order], -1)
        shape = (lower.row - lower.col).max(initial=0) + 1, factors.width
        if shape[0] * shape[1] > factors.most_cells:
            return None
        band = np.zeros(shape)
        band[0], band[lower.row - lower.col, lower.col] = 1 + _SPANNED, lower.data
        # One level of each connected set is tied to zero. A ridge would blow up the rounding.
        sets = csgraph.connected_components(system, directed=False)[1]
        band[0, np.unique(sets[order], return_index=True)[1]] += 1
        factor, failed = lapack.dpbtrf(band, lower=1)
        if failed:
            return None
        return LinearOperator(system.shape, lambda v: lapack.dpbtrs(factor, v[order], 1)[0][places])

    def solve(self, right: Array, weighted: Array) -> Array:
        width, right = self.factors.width, self.scale[:, None] * right
        sizes = self.scale[:, None] * (self.factors.other_sums @ np.abs(weighted))
        operator = LinearOperator((width, width), self._times, dtype=float)
        for column, size in zip(right.T, np.linalg.norm(sizes, axis=0), strict=True):
            if not np.isfinite(size):
                continue
            descend = partial(cg, operator, column.copy(), rtol=0, atol=_SWEEP_TOL * size)
            column[:], failed = descend(maxiter=_QUICK_STEPS)
            if failed:
                column[:], failed = descend(column, M=self._banded)
            if failed:
                raise IdentificationError(
                    "The absorbed factors share too few rows for their effects to be told apart. "
                    "Absorb fewer factors, or coarser ones."
                )
        return self.scale[:, None] * right

    @cached_property
    def rank(self) -> int:
        """Exact for two factors; with more, it misses what only several of them share.

        Two factors share an effect for each set of levels that their rows connect.
        """
        rank, parts = self.factors.width, sorted(self.factors.parts, key=lambda k: k.start - k.stop)
        for k, part in enumerate(parts):
            links = [self.table[:, part], *(self.normal[larger, part] for larger in parts[:k])]
            graphs = (sparse.block_array([[None, table], [table.T, None]]) for table in links)
            rank -= max(csgraph.connected_components(graph, directed=False)[0] for graph in graphs)
        return rank

    def leverage(self, weights: Array, of_main: Array) -> Array:
        main, inverse = self.factors.main, self.scale**2
        lengths = (self.shares**2 @ inverse)[main]
        for codes in self.factors.others:
            lengths += inverse[codes] * (1 - 2 * self.shares[main, codes])
        return np.minimum(weights * lengths, _MOST_APPROXIMATE_LEVERAGE * (1 - of_main))
