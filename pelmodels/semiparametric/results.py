"""The results of a k-step fit."""

from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from pelmodels._types import Array, ArrayLike, Axes, Figure, Hypothesis, Matrix, Names, Vector
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, listing, warn
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import linear_hypothesis
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import Runner, numerics
from pelmodels.reporting import semiparametric as plots
from pelmodels.reporting.plots import Curve
from pelmodels.reporting.plots import profile as profile_plot
from pelmodels.reporting.tables import Summary, coefficient_rows
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.prediction import Prediction
from pelmodels.results.wald import WaldResults
from pelmodels.semiparametric import migration
from pelmodels.semiparametric.engine.ratio import ProfileRatio, Ratio, ratio_at_maximum
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.solvers.linalg import independent_columns

Method: TypeAlias = Literal["wald", "wilks"]
_NO_PEAK = "the profile likelihood has no verified maximum"


class ProfileResults(WaldResults):
    """The results of `ProfileModel.fit`.

    Standard errors come from the observed profile information at the last iterate.
    Likelihood-ratio tests and intervals measure from the maximum of the profile, also when the
    fit stopped after k steps.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        As in statsmodels.
    llf : float
        The profile log-likelihood at `params`.
    iterates : DataFrame
        The estimate after each step; row 0 is the start.
    history : DataFrame
        For each iterate, `llf` and `step_length`: the multiple of the Newton step that was taken.
    steps, required_steps : int
        The number of steps taken, and the k* that theory requires.
    rates : tuple of Fraction
        The rates r₁, r₂, … that theory gives the iterates.
    construction : str
    distance : float
        The length of the next Newton step, in standard errors.
    converged : bool
        Whether `params` is a verified maximum. A k-step estimate need not be one.
    """

    _title = "Profile Likelihood Results"
    _record: ProfileFit
    model: Any

    def __init__(self, model: DataModel, record: ProfileFit) -> None:
        super().__init__(model, record)
        index = pd.RangeIndex(len(record.iterates), name="step")
        self.iterates = pd.DataFrame(record.iterates, index, self._names, copy=True)
        self.history = pd.DataFrame({"llf": record.values, "step_length": record.lengths}, index)
        self.steps, self.required_steps = len(index) - 1, record.required_steps
        self.rates, self.construction = record.rates, record.construction
        self.distance = record.distance

    @classmethod
    def _record_of_format_1(cls, attributes: dict[str, Any]) -> ProfileFit:
        return migration.record_of_format_1(attributes)

    @property
    def llf(self) -> float:
        """The profile log-likelihood at `params`."""
        return float(self._record.values[-1])

    def nuisance(self, points: ArrayLike) -> Array:
        """Return the estimated nuisance function at `points`."""
        return self.model.nuisance(self.params, points)

    def predict(
        self, exog: ArrayLike | None = None, transform: bool = True, **options: Any
    ) -> Vector:
        """Return the model's `predict(params, exog)`, for new rows or the fitted ones."""
        matrix, index = exog, None
        if "exog" in self.model._dataset.names:
            matrix, index = self.model._new_exog(exog, transform)
        predicted = self.model.predict(self.params, matrix, **options)
        if index is None:
            return predicted
        return (pd.Series if np.ndim(predicted) == 1 else pd.DataFrame)(predicted, index)

    def get_prediction(
        self, exog: ArrayLike | None = None, transform: bool = True, **options: Any
    ) -> Prediction:
        """Refuse: the engine does not know the variance of a user's nuisance estimate."""
        raise UnsupportedError(
            "get_prediction needs the variance of the nuisance estimate, which a profile "
            "likelihood does not give. Use predict() for the values alone."
        )

    @cached_property
    def _ratio(self) -> Ratio | str:
        """The likelihood ratio, or why there is no maximum to measure from."""
        self.model._require_data("Likelihood-ratio inference")
        profile, record = self.model._profile, self._record
        if self.converged:
            return ProfileRatio(profile.coordinates, record.point, record.frame, profile, self.llf)
        if self.model._separation:
            return f"{_NO_PEAK} (an estimate is infinite)"
        found = ratio_at_maximum(profile, record.point, self.llf)
        return f"{_NO_PEAK} ({found})" if isinstance(found, str) else found

    def lr_test(self, hypothesis: Hypothesis, method: Literal["wilks"] = "wilks") -> HypothesisTest:
        """Test linear hypotheses by the profile likelihood ratio.

        Parameters
        ----------
        hypothesis : str, dict, matrix R, or (R, q)
            As `t_test` takes it, such as "x1 = 0, x2 = x3".
        method : {"wilks"}

        Returns
        -------
        HypothesisTest
            With `statistic`, `pvalue` and `df`.
        """
        checks.choice("method", method, ["wilks"])
        matrix, values = linear_hypothesis(hypothesis, self._names)
        self._require_selected(matrix, "A likelihood-ratio test")
        with numerics():
            if isinstance(ratio := self._ratio, str):
                statistic, df, note = np.nan, len(matrix), ratio
            else:
                rows = matrix @ ratio.coordinates.basis
                gaps = values - matrix @ ratio.coordinates.params(ratio.peak)
                kept = _independent(rows @ ratio.frame, gaps)
                statistic, _, failure = ratio.fall(rows[kept], gaps[kept])
                df = len(kept)
                note = failure and f"the restricted maximum was not verified ({failure})"
        if note:
            warn(f"The likelihood-ratio test is not reliable: {note}.", InferenceWarning)
        pvalue = float(special.chdtrc(df, statistic))
        return HypothesisTest("Profile likelihood ratio", statistic, pvalue, df, note=note)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Method = "wald",
        names: Names | None = None,
        *,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Matrix:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The significance level.
        method : {"wald", "wilks"}
            From the standard errors, or by inverting the profile likelihood ratio. A Wilks end
            is infinite where the profile never falls to the cut-off, and NaN, with a warning,
            where it could not be verified.
        names : str or list, optional
            The parameters; all by default.
        n_jobs : int, optional
            Workers, over the parameters.
        progress : bool

        Returns
        -------
        DataFrame or ndarray
            Columns 0 and 1, a row per name.
        """
        alpha, kind = checks.significance(alpha), checks.choice("method", method, get_args(Method))
        runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
        positions = self._positions(names)
        if kind == "wald":
            return self._by_parameter(self._wald_intervals(alpha, positions), positions)
        ends = np.full((len(positions), 2), np.nan)
        estimated = np.isin(positions, self._support)
        with numerics():
            ratio = self._ratio
        reason = ratio
        if not isinstance(ratio, str) and estimated.any():
            coordinates = ratio.coordinates
            task = partial(ratio.interval, cutoff=special.chdtri(1, alpha))
            found = runner.map(task, list(coordinates.basis[positions[estimated]]), "Intervals")
            reach, failures = zip(*found, strict=True)
            ends[estimated] = coordinates.params(ratio.peak)[positions[estimated], None] + reach
            reason = f"a restricted maximum was not verified ({max(failures)})"
        if (failed := positions[estimated & np.isnan(ends).any(axis=1)]).size:
            listed = listing(self._names[k] for k in failed)
            warn(f"The Wilks interval of {listed} lacks an end: {reason}.", InferenceWarning)
        return self._by_parameter(ends, positions)

    def summary_frame(
        self, alpha: float = 0.05, intervals: Method = "wald", names: Names | None = None
    ) -> pd.DataFrame:
        """Return the table of coefficients; the arguments are those of `conf_int`."""
        positions = self._positions(names)
        checks.choice("intervals", intervals, get_args(Method))
        return self._coefficient_frame(alpha, positions, self.conf_int(alpha, intervals, positions))

    def _method_facts(self) -> list[tuple[str, str]]:
        return [
            ("Construction:", self.construction),
            ("Start:", self._record.start),
            ("Steps taken:", str(self.steps)),
            ("Steps required:", str(self.required_steps)),
        ]

    def _model_facts(self) -> list[tuple[str, str]]:
        return []

    def _remarks(self) -> list[str]:
        if self.converged or np.isnan(self.distance):
            return list(self._record.notes)
        return [
            *self._record.notes,
            f"This is the estimate after {self.steps} step{'s' * (self.steps != 1)}, about "
            f"{self.distance:.2g} standard errors from the maximum.",
        ]

    def summary(self, alpha: float = 0.05, intervals: Method = "wald") -> Summary:
        """Return the table of results, which prints as text and converts to HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.
        intervals : {"wald", "wilks"}

        Returns
        -------
        Summary
        """
        frame = self.summary_frame(alpha, intervals, self._shown())
        left = [
            ("Dep. Variable:", listing(self.model._dataset.names["endog"], 2)),
            ("Model:", type(self.model).__name__),
            *self._method_facts(),
            ("Converged:", str(self.converged)),
        ]
        right = [
            ("No. Observations:", str(self.nobs)),
            ("Rows dropped:", str(self.model._dataset.dropped)),
            ("Log-Likelihood:", f"{self.llf:.3f}" if abs(self.llf) < 1e9 else f"{self.llf:.6g}"),
            ("Intervals:", intervals.title()),
            *self._model_facts(),
        ]
        return Summary(self._title, left, right, coefficient_rows(frame), self._remarks())

    def plot_profile(
        self, name: str | int, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw one parameter's likelihood-ratio statistic, with the cut-off of its interval.

        Parameters
        ----------
        name : str or int
        alpha : float
            The significance level.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        positions = self._positions(name, "name")
        if len(positions) != 1:
            raise InputError(f"name must be one parameter; got {name!r}.")
        self._require_selected(self._unit_rows(positions), "A profile")
        with numerics():
            if isinstance(ratio := self._ratio, str):
                raise UnsupportedError(f"There is no profile to plot: {ratio}.")
            k, coordinates = positions[0], ratio.coordinates
            rows, peak = coordinates.basis[positions], coordinates.params(ratio.peak)[k]
            error = np.linalg.norm(rows @ ratio.frame)
            ends = np.asarray(self.conf_int(alpha, "wilks", positions))[0]
            low, high = 1.3 * np.where(np.isfinite(ends), ends - peak, [-4 * error, 4 * error])
            gaps = np.concatenate([np.linspace(low, 0, 16), np.linspace(0, high, 16)[1:]])
            found = [ratio.fall(rows, gap) for gap in gaps[:, None]]
        statistics = np.array([np.nan if fall.failure else fall.statistic for fall in found])
        cutoff = special.chdtri(1, alpha)
        curve = Curve(peak + gaps, statistics, (gaps / error) ** 2, cutoff, (ends[0], ends[1]))
        return profile_plot(curve, self._names[k], "Profile", alpha, ax)

    def plot_iterates(self, names: Names | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw each iterate's distance from the last one, in standard errors, and mark k*.

        Parameters
        ----------
        names : str or list, optional
            The parameters; the selected ones by default.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        positions = self._positions(self._support if names is None else names)
        gaps, errors = (self.iterates - self.params).iloc[:, positions], self.bse[positions]
        scaled = bool((errors > 0).all())
        return plots.iterates(gaps / errors if scaled else gaps, scaled, self.required_steps, ax)

    def plot_nuisance(self, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the estimated nuisance function.

        Parameters
        ----------
        points : array_like, optional
            Where to evaluate it. The built-in models cover the range of their data by default.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        if points is None:
            raise InputError("points must say where to evaluate the nuisance function; got None.")
        points = np.sort(np.asarray(points, dtype=float).ravel())
        return plots.curve(points, self.nuisance(points), "Point", "Nuisance function", False, ax)


def _independent(rows: Array, gaps: Array) -> Array:
    """Return the restrictions that do not follow from earlier ones."""
    lengths = np.linalg.norm(rows, axis=1)
    rows, gaps = rows / lengths[:, None], gaps / lengths
    kept = independent_columns(rows.T, 1e-12)
    if len(kept) < len(rows):
        implied = rows @ np.linalg.lstsq(rows[kept], gaps[kept], rcond=None)[0]
        if not np.allclose(implied, gaps, atol=1e-6):
            raise InputError("The equations of hypothesis contradict each other; remove one.")
    return kept
