"""The nuisance fit of a projection, and which of its parameters matter to a target."""

import dataclasses
import math

import numpy as np
from scipy import linalg, special

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import Values
from pelmodels.selection.lasso import LassoPath
from pelmodels.selection.surrogate import surrogate
from pelmodels.solvers.linalg import cholesky, firm_cholesky, independent_columns, solve
from pelmodels.solvers.quasi_likelihood import refit
from pelmodels.solvers.separation import breakdown
from pelmodels.solvers.settings import FEW_MOMENTS

# The lasso's level in units of σ√(log p / n): low enough to take in small coefficients.
_LEVEL = 0.6
# Once the large coefficients are unpenalized, the level lets in one column of noise for this many
# rows. More would add error that the residuals do not show, if the columns are highly correlated.
_ROWS_PER_NOISE = 15
# An unpenalized fit inflates log-odds by about p/√events standard errors, which bounds p.
_PER_ROOT_EVENT, _ALWAYS_FITTED = 2.0, 10
# A column with less than this share of its length left, given others, is rounding error.
COLLINEAR = 1e-6
# A factor is unpenalized, so it must be paid for by this many rows and columns.
_ROWS_PER_FACTOR, _MOST_FACTORS = 10, 10
# Independent columns reach (1 + √(p/n))², the Marchenko–Pastur edge; skewed ones somewhat more.
_EDGE_MARGIN = 1.5
# A neighbour costs a degree of freedom, so a target may have one for this many rows.
_ROWS_PER_NEIGHBOUR = 5
# In units of log p, the t² that ties a column to a target. The largest of p null ones is near 2,
# which the few named effects can afford; a table of every coefficient asks for more.
_TIED, _TIED_TO_NAMED = 3.0, 2.0
# A fitted log-odds past this means that an unpenalized fit separates the responses.
_SEPARATED = 25.0


def common_factors(design: Values, penalized: Array, count: float) -> Array:
    """Return the directions in θ whose variance stands clear of what noise gives (p × factors)."""
    lengths = design.rms(np.ones(design.shape[0]))
    cols = np.flatnonzero(penalized & (lengths > 0))
    directions = np.zeros((len(lengths), 0))
    if len(cols) < 2 * _ROWS_PER_FACTOR:
        return directions
    matrix = design.columns(cols).dense() / lengths[cols]
    wide = matrix.shape[0] < matrix.shape[1]
    square = matrix @ matrix.T if wide else matrix.T @ matrix
    most = int(min(min(count, len(square)) / _ROWS_PER_FACTOR, _MOST_FACTORS))
    if most == 0:
        return directions
    sizes, vectors = linalg.eigh(square, subset_by_index=(len(square) - most, len(square) - 1))
    vectors = vectors[:, sizes > _EDGE_MARGIN * (1 + math.sqrt(len(cols) / count)) ** 2]
    vectors = matrix.T @ vectors if wide else vectors
    directions = np.zeros((len(lengths), vectors.shape[1]))
    directions[cols] = vectors / np.linalg.norm(vectors, axis=0) / lengths[cols, None]
    return directions


def without(positions: Array, others: Array) -> Array:
    return positions[(positions[:, None] != others).all(axis=1)]


def fits_all(moments: Moments, rows: float) -> bool:
    """Whether so many rows can fit every parameter without a penalty."""
    most = min(FEW_MOMENTS * rows, moments.k_moments)
    regression = None if moments.traits.linear else moments.regression(moments.weights)
    if regression is not None and regression.binary:
        share = regression.weights @ regression.response
        events = max(min(share, 1 - share), 0) * regression.count
        most = min(most, max(_PER_ROOT_EVENT * math.sqrt(events), _ALWAYS_FITTED))
    return moments.k_params <= most


class Nuisance:
    """A generous fit of all parameters, from which a target can be moved.

    A small coefficient that selection left out biases every interval, so the fit is a lasso at a
    level that noise nearly reaches. It is not refitted: its residuals then keep the error of the
    selection, which the interval must cover. Factors that the columns share go unpenalized, since
    no sparse projection removes them. With few parameters all are fitted without a penalty.

    Parameters
    ----------
    named : ndarray, optional
        If given, even empty, the selected terms go unpenalized too, and so do the neighbours of
        these parameters. The lasso then only guards against what is small.

    Attributes
    ----------
    sparse : ndarray
        The estimate without the factors' part.
    theta : ndarray
        The whole estimate.
    directions : ndarray
        The factors, as directions in θ.
    members, free : ndarray
        The parameters that move with a target, and those among them that are unpenalized.
    novelty : ndarray
        The share of each column's length that the unpenalized ones leave; infinite if none.
    """

    def __init__(
        self,
        moments: Moments,
        theta: Array,
        support: Array,
        factors: Array,
        named: Array | None = None,
    ) -> None:
        regression, width = surrogate(moments, theta), len(theta)
        self._regression = regression
        linearized = regression.dispersion is not None
        self.count = moments.size if linearized else regression.count
        self.rows = moments.size if linearized else len(regression.response)
        if fits_all(moments, max(moments.size, 0 if named is None else self.rows)):
            factors = np.zeros(width)
        self.directions = common_factors(regression.working(theta)[0], factors > 0, self.count)
        dispersion = regression.dispersion
        if dispersion is None:
            residual = regression.working(refit(regression, support, theta))[1]
            dispersion = residual @ residual * self.count / max(self.count - len(support), 1)

        if self.directions.size:
            wider = np.hstack([regression.design, regression.design @ self.directions])
            regression = dataclasses.replace(regression, design=np.asfortranarray(wider))
        if named is not None and factors.any():
            factors = self._relaxed(regression, theta, factors, named)
        path = self._path(regression, theta, factors)
        score = _LEVEL * math.sqrt(math.log(max(width, 2)))
        if named is not None:
            score = max(score, -special.ndtri(min(self.count / _ROWS_PER_NOISE / width, 1) / 2))
        level = score * math.sqrt(dispersion / regression.count)
        levels = level * 1.4 ** np.arange(6.0, -1, -1)
        most = int((self.count + len(self.fixed)) / 2)
        fitted = [path.null, *path.walk(levels if factors.any() else [], most)][-1]

        self.sparse, self.theta = fitted[:width], fitted[:width] + self.directions @ fitted[width:]
        self.members = np.union1d(self.free, np.flatnonzero(self.sparse))
        self._moving = np.union1d(self.members, self.fixed)

    def _path(self, regression: Regression, theta: Array, factors: Array) -> LassoPath:
        """Partial out what is unpenalized, and return the lasso on what is left of the columns."""
        width, extra = self.directions.shape
        path = LassoPath(regression, np.pad(factors, (0, extra)), np.pad(theta, (0, extra)))
        self.free, self.fixed = np.flatnonzero(factors == 0), np.flatnonzero(path.free)
        self._design = regression.working(path.null)[0]
        self._basis = self._span(self.fixed)
        shared = self._design.cross(np.ones(len(self._basis)), self._basis)
        lengths = np.sqrt(np.maximum(path.lengths**2 - (shared**2).sum(axis=1), 0))
        path.usable &= lengths > COLLINEAR * path.lengths
        path.slopes = np.where(path.free, 0.0, lengths)
        self._lengths = np.where(path.usable, lengths, np.inf)[:width]
        self.novelty = self._lengths / np.where(path.usable, path.lengths, 1.0)[:width]
        return path

    def _span(self, cols: Array) -> Array:
        columns = self._design.columns(cols).dense()
        return np.linalg.qr(columns[:, independent_columns(columns, COLLINEAR)])[0]

    def _relaxed(self, regression: Regression, theta: Array, factors: Array, named: Array) -> Array:
        """Return the factors, with zeros for the largest selected terms and for neighbours."""
        width, room = len(theta), int(self.count / _ROWS_PER_NEIGHBOUR)
        sizes = np.abs(theta) * Values(regression.design).rms(regression.weights)[:width]
        selected = np.flatnonzero(sizes * factors)
        relaxed = factors.copy()
        relaxed[selected[np.argsort(-sizes[selected], kind="stable")[:room]]] = 0
        null = self._path(regression, theta, relaxed).null
        odds = regression.family is not None and regression.binary
        if odds and np.abs(regression.index(null)).max() > _SEPARATED:
            return factors
        evidence = np.full(width, _TIED_TO_NAMED * math.log(max(width, 3)))
        # Many named effects share the room of two.
        relaxed[self._tied(named, evidence, min(room, 2 * room // max(len(named), 1)))] = 0
        return relaxed

    def separates(self, targets: Array, theta: Array | None = None) -> bool:
        """Whether a target runs off to infinity, at θ or at this fit."""
        support = np.union1d(self.free, targets) if self._regression.family else self.free[:0]
        found = breakdown(self._regression, self.theta if theta is None else theta, support)
        return found is not None and not set(found.culprits).isdisjoint(targets.tolist())

    def neighbours(self, targets: Array) -> Array:
        """Return the penalized parameters whose columns are plainly tied to a target's.

        The lasso's shrinkage of these would pass into the target, so the projection must be exactly
        orthogonal to them. Its few nonzero terms need less evidence than the many others.
        """
        width = len(self._lengths)
        evidence = np.full(width, _TIED * math.log(max(width, 3)))
        evidence[self.members] = 2 * math.log(max(len(self.members), 3))
        return self._tied(targets, evidence, int(self.count / _ROWS_PER_NEIGHBOUR))

    def _tied(self, targets: Array, evidence: Array, most: int) -> Array:
        """Regress each target's column on the others, by forward steps while t² > `evidence`."""
        width, found = len(self._lengths), []
        for k in targets.tolist() if np.isfinite(self._lengths).any() else []:
            known = self._span(self.fixed[self.fixed != k]) if k in self.free else self._basis
            residual = self._column(k, known)
            for _ in range(most):
                shares = (self._design.mean(residual)[:width] / self._lengths) ** 2
                shares[targets] = 0
                strength = self.count * shares / (residual @ residual) / evidence
                j = int(np.argmax(strength))
                if not strength[j] > 1:
                    break
                column = self._column(j, known)
                column /= np.linalg.norm(column)
                known = np.column_stack([known, column])
                residual = residual - column * (column @ residual)
                found.append(j)
                if residual @ residual < COLLINEAR**2 * self._lengths[j] ** 2:
                    break
        return np.unique(np.array(found, dtype=int))

    def _column(self, k: int, basis: Array) -> Array:
        column = self._design.columns(np.array([k])).dense()[:, 0]
        return column - basis @ (column @ basis)

    def moves(self, targets: Array, contrasts: Array) -> Array | None:
        """Return the change in θ for a unit change in each target, with the members following."""
        width = len(self.sparse)
        cols = np.concatenate([targets, without(self._moving, targets)])
        columns = self._design.columns(cols).dense()
        factor = cholesky(gram := columns.T @ columns)
        if factor is None or (factor.diagonal() ** 2 < COLLINEAR * gram.diagonal()).any():
            kept = independent_columns(columns, COLLINEAR)
            if not np.array_equal(kept[: len(targets)], np.arange(len(targets))):
                return None
            cols, factor = cols[kept], firm_cholesky(gram[np.ix_(kept, kept)])
        contrasts = contrasts[:, np.minimum(cols, width - 1)] * (cols < width)
        steps = solve(factor, contrasts.T)
        full = np.zeros((sum(self.directions.shape), len(targets)))
        full[cols] = np.linalg.solve((contrasts @ steps).T, steps.T).T
        return full[:width] + self.directions @ full[width:]

    def leverage(self, exact: Array, targets: Array) -> tuple[float, float]:
        """Return the shares of a residual's variance that fitting took, and of rows left."""
        extra = self.directions.shape[1]
        taken = (len(exact) + extra + len(targets)) / self.rows
        used = (len(without(self.members, targets)) + len(targets) + extra) / self.rows
        return min(taken, 0.9), max(1 - used, 0.1)
