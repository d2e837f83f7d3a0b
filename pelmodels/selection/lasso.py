"""Penalized and subset quasi-likelihood regression: the parts of a pilot estimate."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.regression import Regression
from pelmodels.selection import criteria
from pelmodels.solvers.groups import NO_GROUPS, Groups, held_at_zero
from pelmodels.solvers.linalg import firm_cholesky, half_solve, independent_columns, solve
from pelmodels.solvers.quasi_likelihood import EXACT, ROUGH, Local, descend, refit
from pelmodels.solvers.sparse_inner import violators

# Columns that may enter at once: more would mostly leave again.
_MOST_ENTERING = 15
# The search prunes a lasso's support whenever it has grown by this factor, and improves the best
# few results. Neighbouring supports nearly always end at the same place.
_GROWTH, _LEADERS = 1.3, 3
# The lasso that feeds it goes down to 0.3% of the top level, in this many steps of this ratio.
_SEARCH_LEVELS = 26, 0.8
# Larger nested models to refit without a gain, where the quadratic model is not exact.
_MOST_MISSES = 3
# A column that has less of its square outside a support adds only rounding to it.
_NEW_SHARE = 1e-9
# The tolerance of a fit whose deviance is only compared with others.
_RANKING_TOL = 1e-6


def partialled_gram(regression: Regression, theta: Array, free: Array) -> Callable[[Array], Array]:
    """Return a function for the information of some columns, given those of a mask."""
    design = regression.working(theta)[0]
    basis = np.linalg.qr(design.columns(np.flatnonzero(free)).dense())[0]

    def gram(which: Array) -> Array:
        columns = design.columns(which).dense()
        columns = columns - basis @ (basis.T @ columns)
        return columns.T @ columns

    return gram


class LassoPath:
    """The lasso on standardised columns, from the largest useful level down.

    Parameters
    ----------
    factors : ndarray
        A weight for each coefficient's penalty; zero leaves it free, and infinity at zero.
    start : ndarray
        Values at which the deviance is finite.
    groups : Groups
        Columns that enter together, as in the group lasso.
    """

    def __init__(
        self, regression: Regression, factors: Array, start: Array, groups: Groups = NO_GROUPS
    ) -> None:
        self.regression, self.free = regression, factors == 0
        self.null = refit(regression, np.flatnonzero(self.free), start)
        design, residual = regression.working(self.null)
        self.lengths = design.rms(np.ones(len(residual)))
        self.barred = np.isinf(factors)
        self.usable = (self.lengths > 0) & ~self.barred
        self.slopes = np.where(self.barred, 0.0, factors) * self.lengths
        self.groups = groups and groups.measured(partialled_gram(regression, self.null, self.free))
        for members, _ in groups:
            self.slopes[members] = factors[members] * np.sqrt(len(members))
        pull = (
            self.groups.pulls(design.mean(residual))[self.slopes > 0] / self.slopes[self.slopes > 0]
        )
        self.top = float(pull.max(initial=0.0))
        rows = min(regression.count, int(np.count_nonzero(regression.weights)))
        # A regression with a known variance can be saturated; one without needs residuals.
        self.largest = int(rows if regression.dispersion else (rows + self.free.sum()) / 2)

    def levels(self, count: int = 40, ratio: float = 0.88) -> Array:
        return self.top * ratio ** np.arange(1.0, count + 1)

    def solve(self, level: float, theta: Array) -> Array:
        """Return the lasso at one level, from a nearby solution."""
        return self._solve(level, theta, self.regression.working(theta), EXACT)[0]

    def _solve(self, level: float, theta: Array, local: Local, tol: float) -> tuple[Array, Local]:
        slopes, first = level * self.slopes, True
        for _ in range(100):
            design, residual = local
            inside = self.free | self.groups.whole(theta != 0)
            entering = violators(
                design.mean(residual),
                slopes * (1 + 1e-6),
                ~inside & self.usable,
                self.lengths,
                _MOST_ENTERING,
                self.groups,
            )
            if entering.size == 0 and not first:
                break
            inside[entering], first = True, False
            cols = np.flatnonzero(inside)
            groups = self.groups.on(cols, len(theta))
            theta = descend(self.regression, theta, cols, slopes[cols], groups, tol, local)
            local = self.regression.working(theta)
        return theta, local

    def walk(
        self, levels: Iterable[float], most: int | None = None, tol: float = EXACT
    ) -> Iterator[Array]:
        """Yield the solution at each level, until it has too many terms."""
        theta, local = self.null, self.regression.working(self.null)
        for level in levels:
            theta, local = self._solve(level, theta, local, tol)
            if np.count_nonzero(theta) > (self.largest if most is None else most):
                return
            yield theta


class SubsetSearch:
    """Look for the support whose unpenalized fit has the lowest information criterion.

    A group is one candidate, whose further columns cost what BIC or AIC charges. Each term also
    pays a `surcharge`.
    """

    def __init__(
        self, path: LassoPath, criterion: str, size: float, most: int | None, surcharge: float = 0.0
    ) -> None:
        self.path, self.regression, self.groups = path, path.regression, path.groups
        self.widths = path.groups.widths(len(path.free))
        self.fixed = int(path.free.sum())
        self.most = path.largest if most is None else min(path.largest, most + self.fixed)
        candidates = round((1 / self.widths)[~path.free & ~path.barred].sum())
        terms = min(candidates, max(path.largest - self.fixed, 0) + 1)
        prices = criteria.prices(criterion, terms, size, candidates)
        # log C(p, k) falls again past p/2, which would reward large models.
        self.column_price = criteria.complexity("aic" if criterion == "aic" else "bic", 1, size, 1)
        prices = np.maximum(prices, self.column_price) + surcharge
        self.lone_price = float(prices.max(initial=self.column_price))
        if self.regression.dispersion is None:
            # As residuals run out, each term gains more by chance; price it as an F test would.
            count = self.regression.count
            prices *= count / np.maximum(count - self.fixed - np.arange(1, len(prices) + 1), 1)
        self.prices = np.concatenate([np.zeros(self.fixed + 1), np.cumsum(prices)])

    def term_prices(self) -> Array:
        """Return about what each parameter's term costs."""
        return self.lone_price + (self.widths - 1) * self.column_price

    def price(self, support: Array) -> float:
        """Return what the criterion charges for a support."""
        terms = round((1 / self.widths[support]).sum()) if self.groups else len(support)
        if len(support) > max(self.most, self.fixed) or terms >= len(self.prices):
            return np.inf
        return float(self.prices[terms] + (len(support) - terms) * self.column_price)

    def score(self, deviance: float, support: Array) -> float:
        return self.regression.misfit(deviance) + self.price(support)

    def _fit(self, support: Array, start: Array) -> tuple[float, Array, Array]:
        theta = refit(self.regression, support, start, _RANKING_TOL)
        return self.score(self.regression.deviance(theta), support), support, theta

    def _prune(self, support: Array, start: Array) -> tuple[float, Array, Array]:
        """Eliminate terms one by one on the quadratic model, and refit the best model met."""
        columns = self.regression.working(start)[0].columns(support).dense()
        order = np.argsort(~self.path.free[support], kind="stable")
        support = np.union1d(
            support[order[independent_columns(columns[:, order], 1e-6)]],
            np.flatnonzero(self.path.free),
        )
        full = refit(self.regression, support, start, ROUGH)
        columns = self.regression.working(full)[0].columns(support).dense()
        inverse = solve(firm_cholesky(columns.T @ columns), np.eye(len(support)))
        theta, deviance = full[support], self.regression.deviance(full)
        inside, optional = np.ones(len(support), dtype=bool), ~self.path.free[support]
        nested, scores = [support], [self.score(deviance, support)]
        groups, prices = self.groups.on(support, len(start)), self.term_prices()[support]
        while optional.any():
            costs = groups.squares(theta, inverse)
            k = int(np.argmin(np.where(optional, costs / prices if groups else costs, np.inf)))
            theta, inverse = held_at_zero(theta, inverse, members := groups.around(k))
            deviance, inside[members], optional[members] = deviance + costs[k], False, False
            nested.append(support[inside])
            scores.append(self.score(deviance, nested[-1]))
        place = len(scores) - 1 - int(np.argmin(scores[::-1]))
        best = self._fit(nested[place], full)
        # Outside least squares the quadratic model underrates large coefficients, so look back.
        misses = 0 if self.regression.family is not None else _MOST_MISSES
        while misses < _MOST_MISSES and (place := place - 1) >= 0:
            trial = self._fit(nested[place], best[2])
            best, misses = (trial, 0) if trial[0] < best[0] - 1e-6 else (best, misses + 1)
        return best

    def gains(self, support: Array, theta: Array) -> Array:
        """Return the fall in deviance from adding each term."""
        design, residual = self.regression.working(theta)
        columns = design.columns(support).dense()
        basis = half_solve(firm_cholesky(columns.T @ columns), columns.T)
        shared = design.cross(np.ones(len(residual)), basis.T)
        whole = design.rms(np.ones(len(residual))) ** 2
        new = whole - np.einsum("ij,ij->i", shared, shared)
        scores = design.mean(residual)
        useful = (new > _NEW_SHARE * whole) & ~self.path.barred
        gains = np.divide(scores**2, new, out=np.zeros(len(new)), where=useful)
        for own, _ in self.groups:
            gram = design.columns(own).gram(np.ones(len(residual)))
            factor = firm_cholesky((1 + _NEW_SHARE) * gram - shared[own] @ shared[own].T)
            gains[own] = scores[own] @ solve(factor, scores[own])
        gains[self.groups.whole(np.isin(np.arange(len(gains)), support))] = 0
        return gains

    def _improve(self, best: tuple[float, Array, Array]) -> tuple[float, Array, Array]:
        """Add the two most promising terms and prune, for as long as that helps."""
        for _ in range(50):
            support, theta = best[1:]
            for _ in range(2):
                gains = self.gains(support, theta) / self.term_prices()
                if gains.max() > 0:
                    k = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
                    support = np.union1d(support, self.groups.around(k))
                    theta = refit(self.regression, support, theta, ROUGH)
            trial = self._prune(support, theta)
            if np.array_equal(trial[1], best[1]) or not trial[0] < best[0] - 1e-6:
                break
            best = trial
        return best

    def run(self) -> Array:
        """Return the fit on the best support found from the lasso's supports."""
        path = self.path
        found = [self._fit(np.flatnonzero(path.free), path.null)]
        size = self.fixed
        for theta in path.walk(path.levels(*_SEARCH_LEVELS), tol=ROUGH):
            support = np.flatnonzero(self.groups.whole(theta != 0) | path.free)
            if len(support) > _GROWTH * size:
                found.append(self._prune(support, theta))
                size = len(support)
        distinct = {item[1].tobytes(): item for item in found}
        leaders = sorted(distinct.values(), key=lambda item: round(item[0], 6))[:_LEADERS]
        _, support, theta = min(map(self._improve, leaders), key=lambda item: round(item[0], 6))
        return refit(self.regression, support, theta)
