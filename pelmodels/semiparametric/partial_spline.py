"""The partially linear model with a smoothing spline, and its sparse fit."""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import (
    ConvergenceWarning,
    IdentificationError,
    InputError,
    SpecificationWarning,
)
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.results.base import ResultsWrapper
from pelmodels.semiparametric import lasso, spline
from pelmodels.semiparametric.builtin import BuiltinModel, Table, concurvity
from pelmodels.semiparametric.partialling import SplineProfile
from pelmodels.semiparametric.profile import whiten
from pelmodels.semiparametric.rates import spline_nuisance_rate
from pelmodels.semiparametric.spline_results import PartialSplineResults, SparseSplineResults

_LEAST_SMOOTHING, _MOST_SMOOTHING = 1e-30, 1e10


class PartialSplineModel(BuiltinModel):
    """The partially linear model y = x′θ + η(z) + ε, with a cubic smoothing spline for η.

    The fit minimises Σ (y − x′θ − η(z))² + n λ² ∫ η″², with z rescaled to [0, 1] (Cheng's
    Example 4). Time and memory are proportional to the number of rows. Inference assumes
    independent errors of one variance.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        Regressors, without a constant or a copy of z: η holds every straight line in z. A
        formula's intercept is left out.
    smooth : array_like
        z; ties are allowed. With a formula, also a column's name.
    smoothing : float, optional
        λ. By default it minimises the generalized cross-validation score of the whole fit.
    missing : {"none", "raise", "drop"}
        Whether a missing value is an error, or drops its row.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.uniform(size=(400, 4)), columns=["w1", "w2", "w3", "z"])
    >>> data["y"] = 2 * data.w1 + np.sin(6 * data.z) + rng.normal(size=400)
    >>> PartialSplineModel.from_formula("y ~ .", data, smooth="z").fit_regularized().selected
    ['w1']
    """

    nuisance_rate = spline_nuisance_rate(Fraction(2, 5))
    _row_options = ("smooth",)
    _results_class = PartialSplineResults
    _construction = "analytic"
    _absorber = "the smooth function takes the place of"
    smooth: Array

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        smooth: Any,
        smoothing: float | None = None,
        missing: str = "none",
    ) -> None:
        self.smoothing = None if smoothing is None else checks.number("smoothing", smoothing)
        if self.smoothing is not None and not _LEAST_SMOOTHING <= self.smoothing <= _MOST_SMOOTHING:
            raise InputError(
                f"smoothing must lie between {_LEAST_SMOOTHING:g} and {_MOST_SMOOTHING:g}, which "
                f"already gives a straight line; got {smoothing!r}."
            )
        super().__init__(self._gather(endog, exog, missing, smooth=smooth))
        if (distinct := len(np.unique(self.smooth))) < 3:
            raise InputError(
                f"smooth ({self._label('smooth')!r}) must take at least 3 values; got {distinct}."
            )
        self._require_identified_beside(self.smooth)
        self._require_residual(np.column_stack([np.ones(self.nobs), self.smooth, self.exog]))

    @cached_property
    def _profile(self) -> SplineProfile:
        length = None if self.smoothing is None else np.sqrt(self.smoothing)
        profile = SplineProfile(self.endog, self.exog, self.smooth, length)
        gram = profile.fit.gram
        if not (
            profile.df_resid > 0.5
            and profile.scale > 1e-24 * self.endog.var()
            and np.isfinite(gram).all()
            and np.linalg.eigvalsh(gram)[0] > 1e-9 * self.nobs
        ):
            raise IdentificationError(
                f"With smoothing={profile.fit.length**2:.3g}, the spline in "
                f"{self._label('smooth')!r} reproduces the response or a regressor, so nothing is "
                "left to estimate from. Pass a larger smoothing, or remove that regressor."
            )
        return profile

    def _doubts(self) -> list[str]:
        design, _ = whiten(np.column_stack([self.smooth, self.exog]), None)
        return concurvity(design[:, 1:], self.smooth, self._label("smooth"))

    def _tabulate(self, point: Array) -> Table:
        profile = self._profile
        most = max(200, 20 * round(profile.fit.trace))
        kept, counts = spline.thin(profile.knots, profile.counts, most)
        values, slopes = profile.splines(kept)
        return {
            "range": np.array([self.smooth.min(), self.smooth.max()]),
            "knots": profile.knots[kept],
            "counts": counts,
            "values": values,
            "slopes": slopes,
            "lines": profile.lines,
            "mixture": np.append(1.0, -profile.coordinates.params(point)),
            "length": profile.fit.length,
            "trace": profile.fit.trace,
            "scale": profile.scale,
        }

    def fit_regularized(
        self,
        *,
        penalty: str = "adaptive_lasso",
        alpha: Any = None,
        criterion: str | None = None,
        gamma: float = 1.0,
        penalty_weights: Any = None,
    ) -> Any:
        """Select regressors by the adaptive lasso, on top of the roughness penalty.

        It minimises ``−S(θ)/n + alpha Σ wₖ |θₖ| / |θ̃ₖ|^γ``, with S the profile log-likelihood, θ̃
        its maximiser, and each coefficient in units of its own information. S is quadratic,
        so one step that solves this program is exact, with exact zeros. The smoothing and the
        error variance are those of the unpenalized fit.

        Parameters
        ----------
        penalty : {"adaptive_lasso", "lasso"}
            The lasso has γ = 0.
        alpha : float or sequence of float, optional
            The level of the penalty, or the levels to choose from. By default a grid is chosen.
        criterion : {"bic", "abic", "ebic", "aic"}, optional
            What chooses the level; "bic" by default. "ebic" admits fewer false terms when there
            are many candidates.
        gamma : float
            γ > 0, for the adaptive lasso.
        penalty_weights : dict or array_like, optional
            wₖ, by name or position; 1 by default, and 0 leaves a coefficient unpenalized.

        Returns
        -------
        SparseSplineResults
        """
        self._require_data("Fitting")
        criterion = checks.choice(
            "criterion", "bic" if criterion is None else criterion, lasso.CRITERIA
        )
        adaptive = checks.choice("penalty", penalty, ["adaptive_lasso", "lasso"]) != "lasso"
        gamma = adaptive * checks.number("gamma", gamma)
        weights = _checked_weights(penalty_weights, self._param_names)
        levels = None if alpha is None else _checked_levels(alpha)
        with numerics(self.exog.size):
            results = SparseSplineResults(self, weights, gamma, levels, criterion)
            problems = [(doubt, SpecificationWarning) for doubt in self._doubts()]
        if not results.converged:
            message = "The fit did not converge: the quadratic program was not solved."
            problems.append((message, ConvergenceWarning))
        results._report(problems)
        return ResultsWrapper(results)


def _checked_levels(alpha: Any) -> Array:
    given = [alpha] if np.ndim(alpha) == 0 else list(alpha)
    if not given:
        raise InputError("alpha must be None, a level, or one or more levels; got none.")
    return np.unique([checks.number("alpha", level, inclusive=True) for level in given])[::-1]


def _checked_weights(weights: Any, names: list[str]) -> Array:
    if weights is None:
        return np.ones(len(names))
    if hasattr(weights, "keys"):
        given = dict(weights.items())
        weights = [1.0] * len(names)
        places = checks.positions("penalty_weights", list(given), names)
        for place, weight in zip(places, given.values(), strict=True):
            weights[place] = weight
    vector = checks.parameter_vector("penalty_weights", weights, names)
    if (vector < 0).any():
        raise InputError(f"penalty_weights must not be negative; got {vector.min():g}.")
    return vector
