"""The results of a k-step fit."""

from typing import Any, get_args

import numpy as np
import pandas as pd

from pelmodels._types import (
    Adjustment,
    Array,
    ArrayLike,
    Axes,
    Figure,
    Names,
    Vector,
)
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.model import DataModel
from pelmodels.reporting import semiparametric as plots
from pelmodels.reporting.summary import Layout, exponentiated, layout_notes, with_adjustment
from pelmodels.reporting.tables import Summary, coefficient_rows
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric import migration
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.intervals import Method, ProfileIntervals

NEEDS_ROWS = (
    "needs each row's part in the likelihood, and profile_loglike gives only their sum. Use a "
    "built-in model, or refit this one on resamples of the rows or clusters and take the spread "
    "of the estimates."
)


class ProfileResults(ProfileIntervals):
    """The results of `ProfileModel.fit`.

    Standard errors come from the observed profile information at the last iterate, or from the
    jackknife. Likelihood-ratio tests and intervals measure from the maximum of the profile, also
    when the fit stopped after k steps.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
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
    construction, cov_type : str
    distance : float
        The length of the next Newton step, in standard errors.
    converged : bool
        Whether `params` is a verified maximum. A k-step estimate need not be one.
    """

    _title = "Profile Likelihood Results"

    def __init__(self, model: DataModel, record: ProfileFit) -> None:
        super().__init__(model, record)
        index = pd.RangeIndex(len(record.iterates), name="step")
        self.iterates = pd.DataFrame(record.iterates, index, self._names, copy=True)
        self.history = pd.DataFrame({"llf": record.values, "step_length": record.lengths}, index)
        self.steps, self.required_steps = len(index) - 1, record.required_steps
        self.rates, self.construction = record.rates, record.construction
        self.distance, self.cov_type = record.distance, record.cov_type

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

    def coverage_check(self) -> pd.DataFrame:
        """Refuse: the jackknife needs each row's part in a user's likelihood."""
        raise UnsupportedError(f"coverage_check {NEEDS_ROWS}")

    def summary_frame(
        self,
        alpha: float = 0.05,
        intervals: Method = "wald",
        names: Names | Array | None = None,
        *,
        adjust: Adjustment | None = None,
        eform: bool = False,
    ) -> pd.DataFrame:
        """Return the table of `summary` as a DataFrame, by default for all parameters."""
        positions = self._positions(names)
        wilks = checks.choice("intervals", intervals, get_args(Method)) == "wilks"
        jointly = str(adjust).lower() == "max"
        ends = self.conf_int(alpha, intervals, positions, simultaneous=jointly)
        frame = self._coefficient_frame(alpha, positions, ends)
        if wilks:
            frame.columns = pd.Index(["coef", "std err", "LR", "P>LR", *frame.columns[4:]])
            frame[["LR", "P>LR"]] = self._tests_of_zero(positions)
        if jointly:
            frame.insert(4, "P adj", self._family(positions).adjust(frame.iloc[:, 3].to_numpy()))
        return exponentiated(with_adjustment(frame, adjust, len(positions)), eform)

    def _cluster_counts(self) -> list[int]:
        return list(self._record.n_groups)

    def _method_facts(self) -> list[tuple[str, str]]:
        return [
            ("Construction:", self.construction),
            ("Start:", self._record.start),
            ("Steps taken:", str(self.steps)),
            ("Steps required:", str(self.required_steps)),
        ]

    def _model_facts(self) -> list[tuple[str, str]]:
        return []

    def _notes(self) -> list[str]:
        return list(self._record.notes)

    def _level_notes(self, positions: Array) -> list[str]:
        return []

    def _remarks(self) -> list[str]:
        if self.converged or np.isnan(self.distance):
            return self._notes()
        return [
            *self._notes(),
            f"This is the estimate after {self.steps} step{'s' * (self.steps != 1)}, about "
            f"{self.distance:.2g} standard errors from the maximum.",
        ]

    def summary(
        self,
        alpha: float = 0.05,
        intervals: Method = "wald",
        *,
        names: Names | None = None,
        adjust: Adjustment | None = None,
        eform: bool = False,
    ) -> Summary:
        """Return the table of results, which prints as text and converts to HTML, LaTeX or CSV.

        Parameters
        ----------
        alpha : float
            The significance level of the intervals.
        intervals : {"wald", "wilks"}
            The tests and intervals to show.
        names : str or list, optional
            The rows: parameters or terms.
        adjust : {"max", "holm", "bh"}, optional
            Add p-values that are adjusted for the rows shown: by the law of their largest
            statistic, which also makes the intervals simultaneous; by Holm's method; or by
            Benjamini and Hochberg's.
        eform : bool
            Show exp(coef), such as hazard or odds ratios, with errors by the delta method.

        Returns
        -------
        Summary
        """
        positions = self._shown() if names is None else self._positions(names)
        frame = self.summary_frame(alpha, intervals, positions, adjust=adjust, eform=eform)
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
        notes = self._remarks()
        if self._use_t:
            frame["df"] = self._df[positions]
        else:
            notes += self._level_notes(positions)
        if self.cov_type == "jackknife":
            left.append(("Covariance:", self.cov_type))
        if counts := self._cluster_counts():
            right.append(("No. Groups:", " and ".join(map(str, counts))))
            left.append(("Clustered by:", " and ".join(self._cluster_names())))
        if "weights" in self.model._dataset.names:
            left.append(("Weights:", self.model._dataset.names["weights"][0]))
        layout = Layout(intervals, None, adjust, len(frame), None, eform)
        notes += layout_notes(layout, self._ratio_name)
        return Summary(self._title, left, right, coefficient_rows(frame), notes)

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
            Where to evaluate it.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        if points is None:
            raise InputError("points must say where to evaluate the nuisance function; got None.")
        points = np.sort(np.asarray(points, dtype=float).ravel())
        return plots.curve(points, self.nuisance(points), "Point", "Nuisance function", ax)
