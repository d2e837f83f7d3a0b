"""What the models with a smooth function of one variable share, and the band of that function."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from pelmodels._types import Array, ArrayLike, Axes, Column, Figure, Vector
from pelmodels.exceptions import InferenceWarning, warn
from pelmodels.inference.calibration import t_cutoff
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting import semiparametric as plots
from pelmodels.semiparametric.builtin import BuiltinModel, BuiltinResults, sorted_points
from pelmodels.semiparametric.engine.jackknife import Errors, plain_errors
from pelmodels.semiparametric.model import R
from pelmodels.semiparametric.profiles.partial_spline import SplineCurve, SplineProfile

# Enough points for a line to look smooth.
_PLOTTED_POINTS = 300
# Past this many standard errors, the normal tail underflows.
_FARTHEST_CUTOFF = 40.0


class SmoothModel(BuiltinModel[R]):
    """A model with an unknown smooth function of `smooth`."""

    _row_options: ClassVar[tuple[str, ...]] = ("smooth", "weights", "groups")
    _construction = "analytic"
    _absorber = "the smooth function takes the place of"
    smooth: Array

    @cached_property
    def _folds(self) -> Array | None:
        return self._sample.folds(*self._used("smooth", "endog"))

    def _require_identified_beside_line(self) -> None:
        """Refuse regressors that the smooth function would absorb."""
        exog, smooth = self._used("exog", "smooth")
        line = np.column_stack([np.ones(len(smooth)), smooth - smooth.mean()])
        what = f", a constant and {self._label('smooth')!r}, which the smooth function absorbs"
        self._require_identified(exog, line, what, spare=2)

    def _concurvity(self, design: Array) -> list[str]:
        """Return a doubt if whitened regressors hardly vary between neighbours in `smooth`."""
        changes = np.diff(design[np.argsort(self._used("smooth")[0], kind="stable")], axis=0)
        if np.linalg.eigvalsh(changes.T @ changes / 2)[0] >= 1:
            return []
        return [
            f"Some combination of the regressors is nearly a function of {self._label('smooth')!r}"
            ", so the amount of smoothing, not the data, decides its coefficient. Remove that "
            "regressor."
        ]


class FittedSpline(NamedTuple):
    """A partial spline with the errors of its coefficients in `support`."""

    curve: SplineCurve
    errors: Errors
    support: Array

    def _root(self, exog: Array, points: Array) -> tuple[Array, Array]:
        return self.errors.root((exog - self.curve.splines(points)[:, 1:])[:, self.support], points)

    def spread(self, exog: Array, points: Array) -> tuple[Array, Array]:
        """Return the standard errors and the degrees of freedom of x′θ + η(z).

        What Wahba's variance has beyond the spline's own is its mean squared bias, which no
        resampling sees. So the standard errors include it.
        """
        (root, df), grid = self._root(exog, points), self.errors.grid
        on_grid, wahba = np.split(self.curve.variance(np.append(grid, points)), [len(grid)])
        bias_share = np.maximum(1 - self.errors.plain_variance / on_grid, 0)
        return np.sqrt((root**2).sum(axis=1) + np.interp(points, grid, bias_share) * wahba), df

    def pointwise_level(self, exog: Array, alpha: float) -> float:
        """Return the α at each point for which η leaves its band with probability at most `alpha`.

        A normal curve leaves ±c if it starts outside or crosses, and it crosses exp(−c²/2)/π times
        on average for each radian through which its root turns.
        """
        root = self._root(exog, self.errors.grid)[0]
        unit = root / np.linalg.norm(root, axis=1, keepdims=True)
        turn = np.arccos(np.clip((unit[1:] * unit[:-1]).sum(axis=1), -1, 1)).sum()
        if np.isnan(turn):
            return alpha

        def excess(cutoff: float) -> float:
            return 2 * special.ndtr(-cutoff) + turn / np.pi * np.exp(-(cutoff**2) / 2) - alpha

        return 2 * special.ndtr(-optimize.brentq(excess, 0, _FARTHEST_CUTOFF))


class SmoothResults(BuiltinResults):
    """Results whose nuisance is a smooth function of one variable."""

    def predict(  # type: ignore[override]
        self, exog: ArrayLike | None = None, transform: bool = True, *, smooth: Column = None
    ) -> Vector:
        """Predict the mean of the response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        transform : bool
            Whether to apply the model's formula to `exog`.
        smooth : number, array_like or str, optional
            By default the column of `exog` that the model smoothed over. The mean of the normal
            family does not depend on it.

        Returns
        -------
        Series or ndarray
        """
        return self.model._predict(self.params, self._curve, exog, transform, smooth=smooth)

    @cached_property
    def _band_spline(self) -> FittedSpline:
        """The spline about which the band lies."""
        raise NotImplementedError

    def _with_errors(self, twin: SplineProfile) -> FittedSpline:
        """Return another spline of the same rows, with errors of this fit's kind."""
        point = np.zeros(len(twin.fit.gram))
        frame, support = twin.inverse_root(), np.arange(len(point))
        if self.cov_type == "jackknife":
            errors = self.model._errors(twin, point, frame, support, with_curve=True)
        else:
            cov_root = twin.coordinates.basis @ frame
            errors = plain_errors(twin.regression(point), cov_root, twin.df_resid)
        return FittedSpline(twin.curve(point), errors, support)

    def _band_ends(self, centre: Array, error: Array, df: Array, alpha: float) -> Array:
        return centre + np.outer([-1, 1], t_cutoff(alpha, df) * error)

    def nuisance_band(
        self,
        points: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        simultaneous: bool = True,
        at_means: bool = False,
    ) -> pd.DataFrame:
        """Return a confidence band for the smooth function η.

        It allows for the errors of the coefficients, for `groups` and `weights`, and for the bias
        of smoothing. It needs the data.

        Parameters
        ----------
        points : array_like, optional
            By default they cover the range of the data.
        alpha : float
            One minus the level.
        simultaneous : bool
            Whether the band should hold the whole curve over the range of the data, or each point
            on its own.
        at_means : bool
            Add x′θ at the regressors' means. η itself is the curve at x = 0, and if that is far
            from the data, the doubt about its level hides its shape. A variance stays as it is.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, at the points in order.
        """
        self.model._require_data("A confidence band")
        alpha, at = checks.significance(alpha), self._points(points)
        row = self._row(checks.flag("at_means", at_means))
        estimate = self.nuisance(at) + row @ self.params[: len(row)]
        ends = np.full((2, len(at)), np.nan)
        with numerics():
            if np.isfinite(self._record.frame).all():
                spline = self._band_spline
                if checks.flag("simultaneous", simultaneous):
                    alpha = spline.pointwise_level(row, alpha)
                ends = self._band_ends(spline.curve.index(row, at), *spline.spread(row, at), alpha)
        if np.isnan(ends[:, np.isfinite(estimate)]).any():
            warn(
                "The smooth function has no band: its level depends on a coefficient that has no "
                "standard error.",
                InferenceWarning,
            )
        lower, upper = np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
        index = pd.Index(at, name=self.model._label("smooth"))
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)

    def _row(self, at_means: bool) -> Array:
        """The regressors at which the curve is wanted; none if it does not depend on them."""
        model = self.model
        if not model._absorbs_intercept(vars(model)):
            return np.empty(0)
        return at_means * model._sample.weights @ model._used("exog")[0] / model.nobs

    def _points(self, points: ArrayLike | None) -> Array:
        if points is None:
            return np.linspace(self._curve.range[0], self._curve.range[1], _PLOTTED_POINTS)
        return sorted_points(points)

    def _curve_label(self) -> str:
        raise NotImplementedError

    def plot_nuisance(
        self,
        points: ArrayLike | None = None,
        *,
        band: bool = True,
        alpha: float = 0.05,
        simultaneous: bool = True,
        at_means: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw the smooth function η with its confidence band.

        Parameters
        ----------
        points, alpha, simultaneous, at_means
            As for `nuisance_band`.
        band : bool
            Whether to draw the band. There is none after `remove_data()`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        at, xlabel, ylabel = self._points(points), self.model._label("smooth"), self._curve_label()
        band = checks.flag("band", band) and self.model.endog is not None
        if not (band or checks.flag("at_means", at_means)):
            return plots.curve(at, self.nuisance(at), xlabel, ylabel, ax)
        table = self.nuisance_band(at, alpha, simultaneous=simultaneous, at_means=at_means)
        ylabel += ",\nplus x′θ at the means" * bool(self._row(at_means).any())
        if not band:
            return plots.curve(at, table["estimate"].to_numpy(), xlabel, ylabel, ax)
        name = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
        return plots.band(table, name, xlabel, ylabel, ax)
