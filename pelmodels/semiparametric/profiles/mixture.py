"""The profile likelihood of a logistic model whose covariate z is known in some rows only.

A row has the likelihood P(d | z, v) f(w | z, d) G(z | v), summed over z where that is missing. G
is a free distribution tilted by the other regressors, G(zₖ | v) ∝ exp(aₖ + zₖ κ′v). The
parameters are laid out as (β, error model, κ, a), and all but β are profiled out by Newton's
method. Arrays of *cells* have a row per observation and a column per value of z.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.semiparametric.profiles.base import (
    LARGEST_EXPONENT,
    Coordinates,
    Curve,
    Profile,
    WorkingRegression,
    row_slopes,
    whiten,
)
from pelmodels.solvers import linalg

# The weight, in rows, that all support points without a validated row share. It keeps their
# masses positive, and so the profile smooth.
_SPARE_WEIGHT = 0.1
# Cells at a time: few enough to stay in the processor's cache.
_CHUNK = 16_000
# Newton's method for the nuisance takes about five steps; a long one would empty a mass.
_MAXITER, _LONGEST_STEP = 200, 3.0

# In a cell, the score of every predictor is a mixture of the terms r, rz, 1, z, z², e and ez, where
# r and e are the residuals of the two logistic models. So sums over z are matrix products.
_FACTOR, _POWER = np.array([1, 1, 0, 0, 0, 2, 2]), np.array([0, 1, 0, 1, 2, 0, 1])
_BINARY_MIXING = np.eye(8, 7)[[0, 1, 5, 6, 7]]
_PAIRS = np.array([[0, 1], [1, 2]])


@dataclass(frozen=True, kw_only=True, eq=False)
class MixtureCurve(Curve, kind="mixture_curve"):
    """G averaged over the rows, and by name the parameters of each group's error model."""

    knots: Array
    masses: Array
    error: dict[str, Array]
    validated: int

    def __call__(self, points: Array) -> Array:
        return np.append(0.0, np.cumsum(self.masses))[np.searchsorted(self.knots, points, "right")]


@dataclass(frozen=True)
class Rows:
    """Distinct rows with their counts. `z` is one row of candidates, or a column of known values.

    `loadings[:, m]` gives the m-th linear predictor from the finite parameters: the intercept and
    slope in z of the logit, the same of the surrogate, the tilt, and the surrogate's log scale.
    """

    counts: Array
    case: Array
    surrogate: Array
    z: Array
    loadings: Array


@dataclass
class Expansion:
    """A value with its gradient and Hessian."""

    value: Any
    gradient: Array
    hessian: Array


def _bernoulli(outcome: Array, line: Array, z: Array) -> tuple[Array, Array]:
    """Return the probability of each outcome and its residual, for a logit that is linear in z."""
    sign = 2 * outcome[:, None] - 1
    against = np.exp(np.minimum(-sign * line[:, :1] - sign * line[:, 1:] * z, LARGEST_EXPONENT))
    chance = 1 / (1 + against)
    return chance, sign * against * chance


def _normal_mixing(deviation: Array, slope: Array, precision: Array) -> Array:
    """Return each predictor's score in the first five terms, for errors deviation − slope z."""
    mixing = np.zeros((len(slope), 6, 5))
    mixing[:, 0, 0] = mixing[:, 1, 1] = 1.0
    mixing[:, 2, 2] = mixing[:, 3, 3] = precision * deviation
    mixing[:, 2, 3] = mixing[:, 3, 4] = -precision * slope
    mixing[:, 5, 2] = precision * deviation**2 - 1
    mixing[:, 5, 3], mixing[:, 5, 4] = -2 * precision * deviation * slope, precision * slope**2
    return mixing


def _normalise(logs: Array, factors: Array | float = 1.0) -> tuple[Array, Array]:
    """Return the log of each row's sum of factors × exp(logs), and the shares in that sum."""
    top = logs.max(axis=1, keepdims=True)
    shares = np.exp(np.maximum(logs - top, -LARGEST_EXPONENT))
    shares *= factors
    sums = shares.sum(axis=1, keepdims=True)
    shares /= sums
    return (top + np.log(sums))[:, 0], shares


def _distinct(rows: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the distinct rows, the weight of each, and which of them each row is."""
    distinct, place = np.unique(rows, axis=0, return_inverse=True)
    return distinct, np.bincount(place.ravel(), weights), place.ravel()


def support_points(z: Array, reach: Array, spacing: float, most: int) -> tuple[Array, Array]:
    """Return the support of G, and the point to which each validated value of z belongs.

    Past `most` distinct values, neighbours merge at their mean. If some value occurs only once,
    unseen ones are likely too, and points are added wherever `reach` has a gap over `spacing`.
    """
    values, cell, counts = np.unique(z, return_inverse=True, return_counts=True)
    unseen = len(values) > 2 and counts.min() == 1
    if len(values) > most:
        ranks = (np.arange(len(values)) + 0.5) * (most // 2) // len(values)
        widths = np.minimum((values - values[0]) / np.ptp(values) * (most // 2), most // 2 - 1) // 1
        cell = np.unique(ranks + widths, return_inverse=True)[1][cell]
        values = np.bincount(cell, z) / np.bincount(cell)
    if not unseen:
        return values, cell
    count = int(np.clip(np.ptp(reach) / spacing, 2, most))
    grid, step = np.linspace(reach[0], reach[1], count + 1, retstep=True)
    spare = grid[np.abs(grid[:, None] - values).min(axis=1) > step / 2]
    return np.concatenate([values, spare]), cell


class MixtureProfile(Profile):
    """The likelihood as a function of the logistic coefficients."""

    has_score = has_hessian = True

    def __init__(
        self,
        case: Array,
        exog: Array,
        surrogate: Array,
        weights: Array,
        places: tuple[int, int],
        binary: bool,
        differential: bool,
        most: int,
    ) -> None:
        constant, self._column = places
        self.nobs, self._width = exog.shape
        known = ~np.isnan(exog[:, self._column])
        self.binary, self._constant = binary, constant
        self._seen, self._k_validated = np.unique(exog[known, self._column]), int(known.sum())
        design = self._standardize(exog, known)
        z = design[known, self._column]
        design[:, self._column] = 0.0
        self.w_origin = 0.0 if binary else float(surrogate.mean())
        self.w_unit = 1.0 if binary else float(surrogate.std())
        surrogate = (surrogate - self.w_origin) / self.w_unit
        self._groups = 1 + differential
        self._per_group = 2 if binary else 3
        self._others = np.setdiff1d(np.arange(self._width), places)
        self._finite = self._width + self._groups * self._per_group + len(self._others)

        # Regression calibration shows where the unknown values may lie.
        predictors = np.column_stack([design, surrogate])
        calibrated = predictors @ np.linalg.lstsq(predictors[known], z, rcond=None)[0]
        error = max(np.std(z - calibrated[known]), 1e-3)
        reach = np.array([calibrated.min() - 2 * error, calibrated.max() + 2 * error])
        self.support, cell = support_points(z, reach, error / 2, most)
        self._occupancy = np.bincount(cell, weights[known], len(self.support))
        spare = self._occupancy == 0
        self._occupancy[spare] = _SPARE_WEIGHT / max(spare.sum(), 1)
        self._tilt_totals = weights[known] * self.support[cell] @ design[known][:, self._others]

        data = np.column_stack([case, surrogate, design])
        validated, counts, first = _distinct(np.column_stack([data[known], z]), weights[known])
        self._validated = self._rows(validated[:, :-1], counts, validated[:, -1:])
        reduced, counts, second = _distinct(data[~known], weights[~known])
        self._reduced, self._place = (reduced, counts), np.empty(self.nobs, dtype=int)
        self._place[known], self._place[~known] = first, len(validated) + second
        self._weights, self._known, self._cell = weights, known, cell
        # The spare weight counts as rows at the mean of the other regressors.
        tilts, counts, self._tilt_place = _distinct(design[:, self._others], weights)
        self._tilts = np.vstack([tilts, np.zeros(len(self._others))])
        self._tilt_counts = np.append(counts, _SPARE_WEIGHT * spare.any())
        # One mass is held fixed, since only their ratios matter.
        anchor = self._finite + int(np.argmax(self._occupancy))
        self._free = np.setdiff1d(np.arange(self._width, self._finite + len(self.support)), anchor)
        self._first_guess = self._guess(case, surrogate[known], z)
        self._last: tuple[bytes, tuple[Array, Expansion, Array] | None] = (b"", None)

    def _standardize(self, exog: Array, known: Array) -> Array:
        """Whiten the other regressors, and centre and scale z apart from them."""
        j, constant = self._column, self._constant
        rest = np.flatnonzero(np.arange(self._width) != j)
        whitened, partial = whiten(exog[:, rest], constant - (constant > j))
        self.z_origin, self.z_unit = exog[known, j].mean(), exog[known, j].std()
        basis, inverse = np.zeros((2, self._width, self._width))
        basis[np.ix_(rest, rest)], inverse[np.ix_(rest, rest)] = partial.basis, partial.inverse
        inverse[j, j], inverse[constant, j] = self.z_unit, self.z_origin
        basis[j, j] = 1 / self.z_unit
        basis[constant, j] = -self.z_origin / self.z_unit / exog[0, constant]
        self.coordinates = Coordinates(np.zeros(self._width), basis, inverse)
        return np.insert(whitened, j, (exog[:, j] - self.z_origin) / self.z_unit, axis=1)

    def _rows(self, data: Array, counts: Array, z: Array) -> Rows:
        case, design = data[:, 0], data[:, 2:]
        loadings = np.zeros((len(data), 3 + self._per_group, self._finite))
        loadings[:, 0, : self._width], loadings[:, 1, self._column] = design, 1.0
        first = self._width + self._per_group * case.astype(int) * (self._groups - 1)
        for offset, predictor in enumerate((2, 3, 5)[: self._per_group]):
            loadings[np.arange(len(data)), predictor, first + offset] = 1.0
        loadings[:, 4, self._finite - len(self._others) :] = design[:, self._others]
        return Rows(counts, case, data[:, 1], z, loadings)

    def _chunks(self) -> Iterator[Rows]:
        data, counts = self._reduced
        size = max(1, _CHUNK // len(self.support))
        for start in range(0, len(data), size):
            part = slice(start, start + size)
            yield self._rows(data[part], counts[part], self.support[None])

    def _guess(self, case: Array, surrogate: Array, z: Array) -> Array:
        """Return parameters with no effects in the logit and a least-squares error model."""
        slope = z @ surrogate / len(z)
        error = [0.0, 0.0]
        if not self.binary:
            error = [surrogate.mean(), slope, np.log(np.std(surrogate - slope * z))]
        logit = np.zeros(self._width)
        logit[self._constant] = special.logit(case.mean())
        tilt = np.zeros(len(self._others))
        return np.concatenate([logit, error * self._groups, tilt, np.log(self._occupancy)])

    def _add_rows(self, total: Expansion, rows: Rows, full: Array, summed: bool) -> Array:
        """Add some rows' terms, and return their values.

        Over z, scores average and their variance adds to the Hessian.
        """
        finite, z = self._finite, rows.z
        predictors = rows.loadings @ full[:finite]
        chance, residual = _bernoulli(rows.case, predictors[:, :2], z)
        factors: list[Any] = [1.0, residual]
        if self.binary:
            agreement, error = _bernoulli(rows.surrogate, predictors[:, 2:4], z)
            factors.append(error)
            logs, level = np.log(agreement), np.zeros(len(chance))
            mixing = np.broadcast_to(_BINARY_MIXING, (len(chance), *_BINARY_MIXING.shape)).copy()
        else:
            precision, slope = np.exp(-2 * predictors[:, 5]), predictors[:, 3]
            deviation = rows.surrogate - predictors[:, 2]
            logs = (deviation[:, None] - slope[:, None] * z) ** 2 * (-precision[:, None] / 2)
            level = -predictors[:, 5] - np.log(self.w_unit * np.sqrt(2 * np.pi))
            mixing = _normal_mixing(deviation, slope, precision)
        if summed:
            logs += full[finite:] + predictors[:, 4:5] * z
            mixing[:, 4, 3] = 1.0
        values, shares = _normalise(logs, chance)
        powers = np.vander(z.ravel(), 5, increasing=True)

        def moments(cells: Array) -> Array:
            return cells @ powers if summed else cells * powers

        weighted = [shares, *(shares * factor for factor in factors[1:])]
        products = np.empty((len(chance), len(factors), len(factors), 5))
        for f, g in itertools.combinations_with_replacement(range(len(factors)), 2):
            cells = weighted[g] * factors[f] if f else weighted[g]
            products[:, f, g] = products[:, g, f] = moments(cells)
        kind, power = _FACTOR[: mixing.shape[2]], _POWER[: mixing.shape[2]]
        terms = products[:, 0, kind, power]
        means = (mixing @ terms[:, :, None])[:, :, 0]

        second = np.zeros((len(chance), *2 * means.shape[1:]))
        # A logistic term has the second derivative r² − |r|, and r has one sign in each row.
        for f, outcome in enumerate([rows.case, rows.surrogate][: len(factors) - 1], 1):
            bend = products[:, f, f] - (2 * outcome[:, None] - 1) * products[:, 0, f]
            second[:, 2 * f - 2 : 2 * f, 2 * f - 2 : 2 * f] = bend[:, _PAIRS]
        if not self.binary:
            second[:, 2:4, 2:4] = -precision[:, None, None] * products[:, 0, 0][:, _PAIRS]
            second[:, 2:4, 5] = second[:, 5, 2:4] = -2 * means[:, 2:4]
            second[:, 5, 5] = -2 * (means[:, 5] + 1)
        if summed:
            spread = products[:, kind[:, None], kind, power[:, None] + power]
            spread -= terms[:, :, None] * terms[:, None]
            second += mixing @ spread @ mixing.transpose(0, 2, 1)

        counted = rows.loadings * rows.counts[:, None, None]
        scores = (means[:, None] @ counted)[:, 0]
        total.value += rows.counts @ (values + level)
        total.gradient[:finite] += scores.sum(axis=0)
        curved = (second @ rows.loadings).reshape(-1, finite)
        total.hessian[:finite, :finite] += counted.reshape(-1, finite).T @ curved
        if summed:
            by_term = mixing.transpose(0, 2, 1) @ counted
            by_term[:, 2] -= scores
            for term, (f, k) in enumerate(zip(kind, power, strict=True)):
                total.hessian[:finite, finite:] += by_term[:, term].T @ weighted[f] * powers[:, k]
            self._add_masses(total, rows.counts, shares, 1.0)
        return values + level

    def _add_masses(self, total: Expansion, counts: Array, shares: Array, sign: float) -> None:
        masses, roots = counts @ shares, shares * np.sqrt(counts)[:, None]
        total.gradient[self._finite :] += sign * masses
        total.hessian[self._finite :, self._finite :] += sign * (np.diag(masses) - roots.T @ roots)

    def _add_distribution(self, total: Expansion, full: Array) -> None:
        """Add log G at the validated values, and the normalising constant of G for every row."""
        tilt, z = slice(self._finite - len(self._others), self._finite), self.support
        total.value += self._occupancy @ full[self._finite :] + self._tilt_totals @ full[tilt]
        total.gradient[self._finite :] += self._occupancy
        total.gradient[tilt] += self._tilt_totals
        size = max(1, _CHUNK // len(z))
        for start in range(0, len(self._tilts), size):
            rows, counts = (
                self._tilts[start : start + size],
                self._tilt_counts[start : start + size],
            )
            values, shares = _normalise(full[self._finite :] + np.outer(rows @ full[tilt], z))
            means, counted = shares @ z, rows.T * counts
            centred = shares * (z - means[:, None])
            total.value -= counts @ values
            total.gradient[tilt] -= counted @ means
            total.hessian[tilt, tilt] -= (counted * (centred @ z)) @ rows
            total.hessian[tilt, self._finite :] -= counted @ centred
            self._add_masses(total, counts, shares, -1.0)

    def expand(self, full: Array) -> Expansion:
        """Return the likelihood and its derivatives in all parameters."""
        total = Expansion(0.0, np.zeros(len(full)), np.zeros((len(full), len(full))))
        self._add_rows(total, self._validated, full, summed=False)
        for rows in self._chunks():
            self._add_rows(total, rows, full, summed=True)
        self._add_distribution(total, full)
        total.hessian[self._finite :, : self._finite] = total.hessian[
            : self._finite, self._finite :
        ].T
        return total

    def _maximise(self, full: Array) -> tuple[Array, Expansion, Array] | None:
        """Return the best parameters at this β, the profile there, and how they move with β."""
        free, own = self._free, slice(self._width)
        here, damping = self.expand(full), 0.0
        for _ in range(_MAXITER):
            if not (np.isfinite(here.value) and np.isfinite(here.hessian).all()):
                return None
            gradient, curvature = here.gradient[free], -here.hessian[np.ix_(free, free)]
            # A mass that should grow is convex in its logarithm; use the curvature in the mass.
            ridge = np.where(free >= self._finite, np.maximum(gradient, 0), 0.0) + 1e-11
            sizes = np.abs(curvature.diagonal()) + np.abs(gradient)
            while (factor := linalg.cholesky(curvature + np.diag(ridge + damping * sizes))) is None:
                damping = max(4 * damping, 1e-3)
            step = linalg.solve(factor, gradient)
            gain = gradient @ step
            full = full.copy()
            if gain < 1e-8 and damping == 0:
                cross = here.hessian[own, free]
                drift = linalg.solve(factor, cross.T)
                full[free] += step
                score, hessian = here.gradient[own] + cross @ step, here.hessian[own, own]
                return full, Expansion(here.value + gain / 2, score, hessian + cross @ drift), drift
            trial = full.copy()
            trial[free] += step * min(1.0, _LONGEST_STEP / np.abs(step).max())
            there = self.expand(trial)
            if there.value >= here.value - self.rounding(here.value):
                full, here, damping = trial, there, damping / 8 * (damping > 1e-3)
            elif (damping := max(8 * damping, 1e-3)) > 1e8:
                return None
        return None

    @cached_property
    def _reference(self) -> tuple[Array, Array]:
        """A solution near the maximum and its derivative in β, from which all others start."""
        solved = self._maximise(self._first_guess)
        if solved is None:
            return self._first_guess, np.zeros((len(self._free), self._width))
        full, profile, drift = solved
        for _ in range(20):
            step = linalg.solve(linalg.firm_cholesky(-profile.hessian), profile.gradient)
            if step @ profile.gradient < 1:
                break
            point = full[: self._width] + step * min(1.0, 1 / np.abs(step).max())
            solved = self._maximise(self._carried(full, drift, point))
            if solved is None or solved[1].value < profile.value:
                break
            full, profile, drift = solved
        return full, drift

    def _carried(self, full: Array, drift: Array, point: Array) -> Array:
        """Predict the solution at another β."""
        start = np.concatenate([point, full[self._width :]])
        move = drift @ (point - full[: self._width])
        start[self._free] += move / max(1.0, np.abs(move).max())
        return start

    def solution(self, point: Array) -> tuple[Array, Expansion]:
        """Return all parameters and the profile at β; NaN and −∞ if no maximum was found."""
        key, solved = self._last
        if key != point.tobytes():
            solved = self._maximise(self._carried(*self._reference, point))
            self._last = point.tobytes(), solved
        if solved is None:
            unknown = np.full((self._width, self._width), np.nan)
            return np.nan * self._first_guess, Expansion(-np.inf, unknown[0], unknown)
        return solved[:2]

    def pilot(self) -> Array:
        return self._reference[0][: self._width]

    def value(self, point: Array) -> float:
        return self.solution(point)[1].value

    def score(self, point: Array) -> Array:
        return self.solution(point)[1].gradient

    def hessian(self, point: Array) -> Array:
        return self.solution(point)[1].hessian

    def _row_values(self, full: Array) -> Array:
        """Return the log-likelihood of each row."""
        unused = Expansion(0.0, np.zeros(len(full)), np.zeros((len(full), len(full))))
        parts = [self._add_rows(unused, self._validated, full, summed=False)]
        parts += [self._add_rows(unused, rows, full, summed=True) for rows in self._chunks()]
        tilts = self._tilts @ full[self._finite - len(self._others) : self._finite]
        logs = full[self._finite :] + np.outer(tilts, self.support)
        values = np.concatenate(parts)[self._place] - _normalise(logs)[0][self._tilt_place]
        values[self._known] += logs[self._tilt_place[self._known], self._cell]
        return values

    def regression(self, point: Array) -> WorkingRegression:
        """The regression of ones on the rows' scores, with the nuisance following β."""
        full, _ = self.solution(point)
        moves = np.eye(self._width, len(full))
        solved = self._last[1]
        assert solved is not None
        moves[:, self._free] = solved[2].T
        scores = row_slopes(self._row_values, full, moves)
        return WorkingRegression(scores, np.ones(self.nobs), self._weights)

    def curve(self, point: Array) -> MixtureCurve:
        full, _ = self.solution(point)
        tilt = slice(self._finite - len(self._others), self._finite)
        logs = full[self._finite :] + np.outer(self._tilts[:-1] @ full[tilt], self.support)
        masses = self._tilt_counts[:-1] @ _normalise(logs)[1] / self.nobs
        values, seen = self.z_origin + self.z_unit * self.support, self._seen
        # Rounding must not move a jump of the distribution function past its own value.
        nearest = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, values)]
        values = np.where(np.abs(values - nearest) < 1e-9 * self.z_unit, nearest, values)
        order, margin = np.argsort(values), 0.05 * np.ptp(values)
        return MixtureCurve(
            range=np.array([values.min() - margin, values.max() + margin]),
            knots=values[order],
            masses=masses[order],
            error=self._error_params(full[self._width : tilt.start].reshape(self._groups, -1)),
            validated=self._k_validated,
        )

    def _error_params(self, error: Array) -> dict[str, Array]:
        slope = self.w_unit * error[:, 1] / self.z_unit
        intercept = self.w_origin + self.w_unit * error[:, 0] - slope * self.z_origin
        line = {"intercept": intercept, "slope": slope}
        if not self.binary:
            return line | {"sigma": self.w_unit * np.exp(error[:, 2])}
        if len(self._seen) > 2:
            return line
        low, high = intercept + np.outer(self._seen, slope)
        return {"sensitivity": special.expit(high), "specificity": special.expit(-low)}
