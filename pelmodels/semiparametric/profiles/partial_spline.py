"""The penalized profile likelihood of the partial spline model, and the choice of its smoothing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pelmodels._types import Array
from pelmodels.semiparametric.profiles import spline
from pelmodels.semiparametric.profiles.base import (
    Curve,
    LinearSmoother,
    Profile,
    WorkingRegression,
    finite_or_lowest,
    whiten,
)
from pelmodels.solvers import linalg

# At this length the spline is a straight line to within 1e-5 degrees of freedom.
_LONGEST = 4.0
# So many halvings of the length exhaust double precision.
_HALVINGS = 56
# How closely the log of the length is found; a trial over folds costs several fits.
_GCV_TOL, _FOLD_TOL = 1e-5, 1e-2
# A kept curve has this many knots per degree of freedom, and at least the second number.
_KNOTS_PER_DF, _FEWEST_KNOTS = 20, 200


@dataclass(frozen=True, kw_only=True, eq=False)
class SplineCurve(Curve, kind="spline_curve"):
    """The splines of y and of each regressor, as `lines` plus the rest; `mixture` makes them η."""

    knots: Array
    counts: Array
    values: Array
    slopes: Array
    lines: Array
    mixture: Array
    length: float
    trace: float
    scale: float
    df_resid: float

    def _positions(self, points: Array) -> Array:
        return (points - self.range[0]) / np.ptp(self.range)

    def splines(self, points: Array) -> Array:
        positions = self._positions(points)
        curved = spline.interpolate(self.knots, self.values, self.slopes, positions)
        return curved + self.lines[0] + np.outer(positions, self.lines[1])

    def variance(self, points: Array) -> Array:
        positions = self._positions(points)
        return self.scale * spline.variance(self.knots, self.counts, self.length, positions)

    def __call__(self, points: Array) -> Array:
        return self.splines(points) @ self.mixture

    def index(self, exog: Array, points: Array) -> Array:
        """Return x′θ + η(z), at the θ that goes with this curve."""
        return self(points) - exog @ self.mixture[1:]


class Trial(NamedTuple):
    """The fit at one length. `values` and `slopes` are the splines of y and of each regressor."""

    length: float
    values: Array
    slopes: Array
    trace: float
    gram: Array
    coefficients: Array
    resid: Array
    rss: float
    penalized_rss: float
    edf: float


class SplineProfile(Profile):
    """−(y − Xθ)′(I − A)(y − Xθ) / 2σ², with the smoother A and σ² held at their estimates.

    Without a `length`, cross-validation chooses one: over any `folds`, or else the generalized one.
    """

    has_score = has_hessian = True

    def __init__(
        self,
        endog: Array,
        exog: Array,
        smooth: Array,
        weights: Array,
        length: float | None,
        folds: Array | None = None,
    ) -> None:
        self.nobs, self._range = len(endog), np.array([smooth.min(), smooth.max()])
        positions = (smooth - smooth.min()) / np.ptp(smooth)
        self._smooth, self._weights = smooth, weights
        self.knots, self._tie = np.unique(positions, return_inverse=True)
        self.counts = np.bincount(self._tie, weights)
        # The spline reproduces straight lines, so taking them out first only adds precision.
        columns, centred = np.column_stack([endog, exog]), positions - positions.mean()
        levels = columns.mean(axis=0)
        slopes = centred @ (columns - levels) / (centred @ centred)
        columns = columns - levels - np.outer(centred, slopes)
        self.lines = np.array([levels - positions.mean() * slopes, slopes])
        design, coordinates = whiten(columns[:, 1:], None)
        self._unwhiten = coordinates.inverse
        least_squares = columns[:, 0] @ design / self.nobs
        self._linear_fit = least_squares
        self._columns = np.column_stack([columns[:, 0] - design @ least_squares, design])
        self._means = self._knot_means(self._columns)

        self.fit = self._cross_validate(folds) if length is None else self._try(length)
        self.df_resid = self.nobs - self.fit.edf
        self.scale = self.fit.rss / np.float64(self.df_resid)
        self.coordinates = coordinates.moved(
            least_squares + self.fit.coefficients, np.sqrt(self.scale)
        )
        self._height = -self.fit.penalized_rss / (2 * self.scale)
        self._height -= self.nobs / 2 * np.log(2 * np.pi * self.scale)

    def _knot_means(self, columns: Array) -> Array:
        sums = [np.bincount(self._tie, self._weights * column) for column in columns.T]
        return np.column_stack(sums) / self.counts[:, None]

    def _try(self, length: float) -> Trial:
        values, slopes, trace = spline.smooth(self.knots, self.counts, self._means, length)
        rough = self._columns - values[self._tie]
        weighted = rough * self._weights[:, None]
        cross = self._columns.T @ weighted
        cross = (cross + cross.T) / 2
        factor = linalg.firm_cholesky(cross[1:, 1:])
        coefficients = linalg.solve(factor, cross[1:, 0])
        resid = rough[:, 0] - rough[:, 1:] @ coefficients
        edf = trace + np.trace(linalg.solve(factor, rough[:, 1:].T @ weighted[:, 1:]))
        penalized = (self._columns[:, 0] - self._columns[:, 1:] @ coefficients) @ (
            self._weights * resid
        )
        gram, rss = cross[1:, 1:], self._weights @ resid**2
        return Trial(length, values, slopes, trace, gram, coefficients, resid, rss, penalized, edf)

    def _gcv(self, trial: Trial) -> float:
        """The logarithm of generalized cross-validation, up to a constant."""
        return float(np.log(trial.rss) - 2 * np.log(self.nobs - trial.edf))

    def _held_out(self, trial: Trial, folds: Array) -> float:
        """The log of the loss in predicting each fold by the spline of the others."""
        partial, loss = self._columns @ np.append(1, -trial.coefficients), 0.0
        for fold in np.unique(folds):
            others = np.where(folds == fold, 0.0, self._weights)
            counts, sums = (np.bincount(self._tie, others * v) for v in (1, partial))
            if np.count_nonzero(counts) < 2:
                continue
            means = sums / np.where(counts > 0, counts, 1)
            values = spline.smooth(self.knots, counts, means[:, None], trial.length)[0]
            loss += (self._weights - others) @ (partial - values[self._tie, 0]) ** 2
        return float(np.log(loss))

    def _cross_validate(self, folds: Array | None) -> Trial:
        def score(trial: Trial) -> float:
            return self._gcv(trial) if folds is None else self._held_out(trial, folds)

        # Near interpolation GCV is 0/0 and has false minima, so the spline may take at most
        # half of the degrees of freedom that a straight line leaves.
        most = (self.nobs + self._columns.shape[1] + 1) / 2
        logs: list[float] = []
        scores: list[float] = []
        for log_length in np.log(_LONGEST) - np.log(2) * np.arange(_HALVINGS):
            trial = self._try(np.exp(log_length))
            if not (np.isfinite(loss := score(trial)) and trial.edf <= most) and logs:
                break
            logs.append(log_length)
            scores.append(loss)
            if trial.trace > len(self.knots) - 1e-3:
                break
        best = int(np.argmin(scores))
        chosen = logs[best]
        if 0 < best < len(logs) - 1:
            found = optimize.minimize_scalar(
                lambda log_length: score(self._try(np.exp(log_length))),
                bounds=(logs[best + 1], logs[best - 1]),
                options={"xatol": _GCV_TOL if folds is None else _FOLD_TOL},
            )
            chosen = found.x if found.fun <= scores[best] else chosen
        return self._try(np.exp(chosen))

    def curve(self, point: Array) -> SplineCurve:
        most = max(_FEWEST_KNOTS, _KNOTS_PER_DF * round(self.fit.trace))
        kept, counts = spline.thin(self.knots, self.counts, most)
        back = np.eye(self._columns.shape[1])
        back[1:, 0], back[1:, 1:] = self._linear_fit, self._unwhiten
        return SplineCurve(
            range=self._range,
            knots=self.knots[kept],
            counts=counts,
            values=self.fit.values[kept] @ back,
            slopes=self.fit.slopes[kept] @ back,
            lines=self.lines,
            mixture=np.append(1.0, -self.coordinates.params(point)),
            length=self.fit.length,
            trace=self.fit.trace,
            scale=self.scale,
            df_resid=self.df_resid,
        )

    def inverse_root(self) -> Array:
        """Return the frame of the information."""
        factor = linalg.firm_cholesky(self.fit.gram)
        return linalg.half_solve(factor, np.eye(len(factor)), transpose=True)

    def regression(self, point: Array) -> WorkingRegression:
        design, deviation = self._columns[:, 1:], np.sqrt(self.scale)
        rough = design - self.fit.values[self._tie, 1:]
        return WorkingRegression(
            design,
            self.fit.resid / deviation - rough @ point,
            self._weights,
            LinearSmoother(self._smooth, self.fit.trace, self._smooth_columns),
            scale=deviation,
            has_information=True,
        )

    def _smooth_columns(self, columns: Array, points: Array) -> tuple[Array, Array]:
        means = self._knot_means(columns)
        values, slopes, _ = spline.smooth(self.knots, self.counts, means, self.fit.length)
        positions = (points - self._range[0]) / np.ptp(self._range)
        return values[self._tie], spline.interpolate(self.knots, values, slopes, positions)

    def value(self, point: Array) -> float:
        return finite_or_lowest(self._height - point @ self.fit.gram @ point / 2)

    def score(self, point: Array) -> Array:
        return -self.fit.gram @ point

    def hessian(self, point: Array) -> Array:
        return -self.fit.gram
