"""The results of a k-step fit."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pelmodels._types import Array
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, listing, warn
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import linear_hypothesis
from pelmodels.parallel import Runner, numerics
from pelmodels.reporting.tables import Summary, coefficient_rows
from pelmodels.results.base import WaldResults
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.semiparametric import derivatives, plots
from pelmodels.semiparametric.newton import Climb
from pelmodels.semiparametric.rates import RequiredSteps
from pelmodels.semiparametric.ratio import ProfileRatio, Ratio
from pelmodels.solvers.linalg import independent_columns

_INTERVALS = ("wald", "wilks")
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

    def __init__(
        self, model: Any, climb: Climb, theory: RequiredSteps, construction: str, start: str
    ) -> None:
        here = climb.profile, climb.point, climb.value
        frame, sound = derivatives.standard_frame(*here)
        if not sound or model._separation:
            frame = np.full_like(frame, np.nan)
        coordinates = climb.profile.coordinates
        iterates = coordinates.params(np.array(climb.points))
        super().__init__(
            model, iterates[-1].copy(), np.arange(len(frame)), coordinates.basis @ frame
        )
        self._set_iterates(iterates, climb.values, climb.lengths, theory)
        self.construction, self.converged = construction, False
        self.distance = np.nan
        if np.isfinite(frame).all():
            self.distance = float(np.linalg.norm(derivatives.gradient(*here, frame)))
        self._point, self._frame, self._llf, self._start = climb.point, frame, climb.value, start
        self._complete()

    def _set_iterates(
        self, iterates: Array, values: list[float], lengths: list[float], theory: RequiredSteps
    ) -> None:
        index = pd.RangeIndex(len(iterates), name="step")
        self.iterates = pd.DataFrame(iterates, index, self._names)
        self.history = pd.DataFrame({"llf": values, "step_length": lengths}, index)
        self.steps, self.required_steps, self.rates = len(index) - 1, theory.steps, theory.rates

    def _complete(self) -> None:
        """Add what follows from the estimate; subclasses extend this."""
        self._notes: list[str] = []

    def _report(self, problems: Sequence[tuple[str, type[Warning]]]) -> None:
        """Warn of each problem, and keep it for the summary."""
        for message, category in problems:
            self._notes.append(message)
            warn(message, category)

    @property
    def llf(self) -> float:
        """The profile log-likelihood at `params`."""
        return self._llf

    def nuisance(self, points: Any) -> Array:
        """Return the estimated nuisance function at `points`."""
        return self.model.nuisance(self.params, points)

    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        """Return the model's `predict(params, exog)`, for new rows or the fitted ones."""
        matrix, index = exog, None
        if "exog" in self.model._dataset.names:
            matrix, index = self.model._new_exog(exog, transform)
        predicted = self.model.predict(self.params, matrix, **options)
        if index is None:
            return predicted
        return (pd.Series if np.ndim(predicted) == 1 else pd.DataFrame)(predicted, index)

    def get_prediction(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        """Refuse: the engine does not know the variance of a user's nuisance estimate."""
        raise UnsupportedError(
            "get_prediction needs the variance of the nuisance estimate, which a profile "
            "likelihood does not give. Use predict() for the values alone."
        )

    @cached_property
    def _ratio(self) -> Ratio | None:
        """The likelihood ratio, or None if there is no maximum to measure from."""
        self.model._require_data("Likelihood-ratio inference")
        profile = self.model._profile
        if self.converged:
            return ProfileRatio(profile.coordinates, self._point, self._frame, profile, self._llf)
        if self.model._separation:
            return None
        frame, _ = derivatives.standard_frame(profile, self._point, self._llf)
        climb = Climb.start(profile, self._point, frame)
        if climb.converge():
            return None
        frame, sound = derivatives.standard_frame(profile, climb.point, climb.value)
        if not (sound and climb.at_peak(frame)):
            return None
        return ProfileRatio(profile.coordinates, climb.point, frame, profile, climb.value)

    def lr_test(self, hypothesis: Any, method: str = "wilks") -> HypothesisTest:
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
        statistic, df, note = np.nan, len(matrix), _NO_PEAK
        with numerics():
            if (ratio := self._ratio) is not None:
                coordinates = ratio.coordinates
                rows = matrix @ coordinates.basis
                gaps = values - matrix @ coordinates.params(ratio.peak)
                kept = _independent(rows @ ratio.frame, gaps)
                statistic, sound = ratio.statistic(rows[kept], gaps[kept])
                df, note = len(kept), "" if sound else "the restricted maximum was not verified"
        if note:
            warn(f"The likelihood-ratio test is not reliable: {note}.", InferenceWarning)
        pvalue = float(special.chdtrc(df, statistic))
        return HypothesisTest("Profile likelihood ratio", statistic, pvalue, df, note=note)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: str = "wald",
        names: Any = None,
        *,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Any:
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
        alpha, method = checks.significance(alpha), checks.choice("method", method, _INTERVALS)
        runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
        positions = checks.positions("names", names, self._names)
        if method == "wald":
            return self._by_parameter(self._wald_intervals(alpha, positions), positions)
        ends = np.full((len(positions), 2), np.nan)
        estimated = np.isin(positions, self._support)
        with numerics():
            ratio = self._ratio
        if ratio is not None and estimated.any():
            coordinates = ratio.coordinates
            task = partial(ratio.interval, cutoff=special.chdtri(1, alpha))
            reach = runner.map(task, list(coordinates.basis[positions[estimated]]), "Intervals")
            ends[estimated] = coordinates.params(ratio.peak)[positions[estimated], None] + reach
        if (failed := positions[estimated & np.isnan(ends).any(axis=1)]).size:
            reason = _NO_PEAK if ratio is None else "a restricted maximum was not verified"
            warn(
                f"The Wilks interval of {listing(self._names[k] for k in failed)} lacks an end: "
                f"{reason}.",
                InferenceWarning,
            )
        return self._by_parameter(ends, positions)

    def summary_frame(
        self, alpha: float = 0.05, intervals: str = "wald", names: Any = None
    ) -> pd.DataFrame:
        """Return the table of coefficients; the arguments are those of `conf_int`."""
        positions = checks.positions("names", names, self._names)
        ends = self.conf_int(alpha, checks.choice("intervals", intervals, _INTERVALS), positions)
        return self._coefficient_frame(alpha, positions, ends)

    def _method_facts(self) -> list[tuple[str, str]]:
        return [
            ("Construction:", self.construction),
            ("Start:", self._start),
            ("Steps taken:", str(self.steps)),
            ("Steps required:", str(self.required_steps)),
        ]

    def _model_facts(self) -> list[tuple[str, str]]:
        return []

    def _remarks(self) -> list[str]:
        if self.converged or np.isnan(self.distance):
            return self._notes
        return [
            *self._notes,
            f"This is the estimate after {self.steps} step{'s' * (self.steps != 1)}, about "
            f"{self.distance:.2g} standard errors from the maximum.",
        ]

    def summary(self, alpha: float = 0.05, intervals: str = "wald") -> Summary:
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

    def plot_profile(self, name: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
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
        positions = checks.positions("name", name, self._names)
        if len(positions) != 1:
            raise InputError(f"name must be one parameter; got {name!r}.")
        self._require_selected(self._unit_rows(positions), "A profile")
        with numerics():
            if (ratio := self._ratio) is None:
                raise UnsupportedError(f"There is no profile to plot: {_NO_PEAK}.")
            k, coordinates = positions[0], ratio.coordinates
            rows, peak = coordinates.basis[positions], coordinates.params(ratio.peak)[k]
            error = np.linalg.norm(rows @ ratio.frame)
            ends = np.asarray(self.conf_int(alpha, "wilks", positions))[0]
            low, high = 1.3 * np.where(np.isfinite(ends), ends - peak, [-4 * error, 4 * error])
            gaps = np.concatenate([np.linspace(low, 0, 16), np.linspace(0, high, 16)[1:]])
            found = [ratio.statistic(rows, gap) for gap in gaps[:, None]]
        statistics = np.array([value if sound else np.nan for value, sound in found])
        wald = (gaps / error) ** 2
        return plots.profile(self._names[k], peak + gaps, statistics, wald, ends, alpha, ax)

    def plot_iterates(self, names: Any = None, *, ax: Any = None) -> Any:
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
        positions = checks.positions(
            "names", self._support if names is None else names, self._names
        )
        gaps, errors = (self.iterates - self.params).iloc[:, positions], self.bse[positions]
        scaled = bool((errors > 0).all())
        return plots.iterates(gaps / errors if scaled else gaps, scaled, self.required_steps, ax)

    def plot_nuisance(self, points: Any = None, *, ax: Any = None) -> Any:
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
