"""The Cox model for current-status data."""

from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NoReturn, TypeAlias, get_args

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Axes, Column, Figure, Missing, Vector
from pelmodels.exceptions import IdentificationError, UnsupportedError
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.reporting import semiparametric as plots
from pelmodels.semiparametric.builtin import (
    BuiltinModel,
    BuiltinResults,
    dependent_columns,
    labelled,
    sorted_points,
)
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.hazard import HazardCurve, HazardProfile, pool_rows
from pelmodels.semiparametric.profiles.separation import (
    screening_rows,
    separating_direction,
    separation_message,
)

Which: TypeAlias = Literal["mean", "survival", "cumhaz", "linear"]
# A log hazard ratio, of the median subject against the baseline: a factor of 20.
_UNLIKE_THE_DATA = 3.0


class CurrentStatusResults(BuiltinResults):
    """The results of `CurrentStatusModel.fit`; see `ProfileResults` for the common members.

    The coefficients are log hazard ratios. `nuisance(times)` is the baseline cumulative hazard,
    with all regressors at zero: a right-continuous staircase, which keeps its last value after
    the last examination, and is infinite once no later subject was seen to survive.
    """

    _title = "Cox Regression for Current-Status Data"
    _ratio_name = "hazard ratio"
    _curve: HazardCurve

    @property
    def baseline_cumulative_hazard(self) -> pd.Series:
        """The baseline cumulative hazard, at each time where it jumps."""
        times = pd.Index(self._curve.knots, name=self.model._label("time"))
        return pd.Series(self.nuisance(times.to_numpy()), times, name="cumulative hazard")

    def predict(  # type: ignore[override]
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        time: Column = None,
        which: Which = "mean",
    ) -> Vector:
        """Predict for each row at its own time.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        transform : bool
            Whether to apply the model's formula to `exog`.
        time : number, array_like or str, optional
            By default the column of `exog` that gave the model its times.
        which : {"mean", "survival", "cumhaz", "linear"}
            The probability that the event has happened, that it has not, the cumulative hazard,
            or the log hazard ratio x′θ, which needs no time.

        Returns
        -------
        Series or ndarray
        """
        return self.model._predict(
            self.params, self._curve, exog, transform, time=time, which=which
        )

    def predict_survival(
        self,
        exog: ArrayLike | None = None,
        times: ArrayLike | None = None,
        *,
        transform: bool = True,
    ) -> pd.DataFrame:
        """Return a survival curve for each row.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        times : array_like, optional
            By default the times at which the curves fall.
        transform : bool
            Whether to apply the model's formula to `exog`.

        Returns
        -------
        DataFrame
            A row for each row of `exog`, and a column for each time.
        """
        matrix, index = self.model._new_exog(exog, transform)
        times = self._curve.knots if times is None else times
        grid = to_matrix("times", np.atleast_1d(np.asarray(times)))[0].ravel()
        checks.check_cells("The survival curves", len(matrix), len(grid), "Ask for fewer times.")
        survival = np.exp(-self._curve.of_rows(matrix[:, None, :], self.params, grid))
        return pd.DataFrame(survival, index, pd.Index(grid, name=self.model._label("time")))

    def get_prediction(
        self, exog: ArrayLike | None = None, transform: bool = True, **options: Any
    ) -> NoReturn:
        """Refuse: predicted survival has no standard error."""
        raise UnsupportedError(
            "The baseline hazard converges at the cube-root rate to a law that is not normal, so "
            "predictions have no Wald interval. Use predict() or predict_survival() for the "
            "values, and t_test() for log hazard ratios."
        )

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Time:", self.model._label("time")),
            ("Events:", str(self._curve.events)),
            ("Hazard jumps:", str(len(self._curve.knots))),
        ]

    def plot_nuisance(self, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the baseline cumulative hazard, and the probability of the event that it implies.

        If a subject with all regressors at zero is nothing like those in the data, as with an age
        of 0, the curve is for their medians instead. The axis says which.

        Parameters
        ----------
        points : array_like, optional
            The times; by default they cover the examinations.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        curve = self._curve
        times = np.union1d(curve.range, curve.knots) if points is None else sorted_points(points)
        typical = abs(curve.offset) > _UNLIKE_THE_DATA
        hazard = curve.of_rows(typical * curve.centre, self.params, times)
        subject = "median regressors" if typical else "regressors at 0"
        return plots.cumulative_hazard(times, hazard, self.model._label("time"), subject, ax)


class CurrentStatusModel(BuiltinModel[CurrentStatusResults]):
    """The Cox model when each subject is examined once.

    P(event by time t | x) = 1 − exp(−Λ(t) exp(x′θ)). The cumulative hazard Λ is any increasing
    function, and is estimated by nonparametric maximum likelihood. Given x, the time of the
    examination must be independent of the time of the event. This is Cheng's Example 1.

    Parameters
    ----------
    endog : array_like
        1 if the event had happened by the examination, else 0.
    exog : array_like
        Regressors, without a constant. A formula's intercept is left out.
    time : array_like
        When each subject was examined; ties are allowed. With a formula, also a column's name.
    weights : array_like, optional
        Sampling or precision weights, in any unit. They multiply a row's log-likelihood; a row
        with a weight of zero is left out.
    groups : array_like, optional
        Cluster labels, in one column or two. They change the errors, not the estimates.
    missing : {"none", "raise", "drop"}
        Whether a missing value is an error, or drops its row.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"z": rng.normal(size=500), "t": rng.uniform(0, 2, 500)})
    >>> data["event"] = rng.exponential(np.exp(-data.z)) <= data.t
    >>> res = CurrentStatusModel.from_formula("event ~ z", data, time="t").fit()
    >>> res.converged
    True
    """

    nuisance_rate = Fraction(1, 3)
    _row_options = ("time", "weights", "groups")
    _results_class = CurrentStatusResults
    _construction = "profile"
    _absorber = "the baseline hazard takes the place of"
    time: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        time: ArrayLike,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        missing: Missing = "none",
    ) -> None:
        super().__init__(self._gather(endog, exog, missing, weights, groups, time=time))
        self._require_binary_response()
        event, columns, times = self._used("endog", "exog", "time")
        rows, _, _ = pool_rows(times, event == 1)
        if rows.size == 0:
            raise IdentificationError(
                f"Every event was seen at a later {self._label('time')!r} than every survivor, so "
                "the baseline hazard explains the response and no coefficient is identified."
            )
        what = (
            " and of a constant, which the baseline hazard absorbs, over the rows from the first "
            "event to the last survivor"
        )
        self._require_identified(columns[rows], np.ones((len(rows), 1)), what)

    @cached_property
    def _profile(self) -> HazardProfile:
        endog, exog, time = self._used("endog", "exog", "time")
        return HazardProfile(endog == 1, exog, time, self._sample.weights)

    @cached_property
    def _separation(self) -> str:
        # A direction for all rows is one for any subset, so a few rows usually rule it out.
        size = screening_rows(self.exog.shape[1])
        order = np.arange(len(self.time))[self._sample.rows]
        order = order[np.argsort(self.time[order], kind="stable")]
        while True:
            sample = order[:: max(1, self.nobs // size)]
            rows, blocks, _ = pool_rows(self.time[sample], self.endog[sample] == 1)
            exog, whole = self.exog[sample[rows]], len(sample) == self.nobs
            size *= 8
            if not whole and (len(rows) == 0 or dependent_columns(np.insert(exog, 0, 1, 1)).size):
                continue
            design, coordinates = whiten(exog, None)
            direction = separating_direction(design, self.endog[sample[rows]], blocks)
            if direction is None:
                return ""
            if whole:
                return separation_message(coordinates.params(direction), exog, self._param_names)

    def _predict(
        self,
        params: Array,
        curve: HazardCurve,
        exog: Any,
        transform: bool = True,
        *,
        time: Any = None,
        which: str = "mean",
    ) -> Vector:
        which = checks.choice("which", which, get_args(Which))
        if which == "linear":
            matrix, index = self._new_exog(exog, transform)
            return labelled(matrix @ params, index)
        matrix, times, index = self._new_rows(exog, transform, "time", time)
        hazard = curve.of_rows(matrix, params, times)
        values = {"mean": -np.expm1(-hazard), "survival": np.exp(-hazard), "cumhaz": hazard}
        return labelled(values[which], index)
