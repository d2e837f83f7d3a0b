"""The Cox model for current-status data."""

from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NoReturn, TypeAlias, get_args

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Column, Missing, Vector
from pelmodels.exceptions import IdentificationError, UnsupportedError
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.semiparametric.builtin import (
    BuiltinModel,
    BuiltinResults,
    dependent_columns,
    labelled,
)
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.hazard import HazardCurve, HazardProfile, pool_rows
from pelmodels.semiparametric.profiles.separation import (
    screening_rows,
    separating_direction,
    separation_message,
)

Which: TypeAlias = Literal["mean", "survival", "cumhaz", "linear"]


class CurrentStatusResults(BuiltinResults):
    """The results of `CurrentStatusModel.fit`; see `ProfileResults` for the common members.

    The coefficients are log hazard ratios. `nuisance(times)` is the baseline cumulative hazard,
    with all regressors at zero: a right-continuous staircase, which keeps its last value after
    the last examination, and is infinite once no later subject was seen to survive.
    """

    _title = "Cox Regression for Current-Status Data"
    _stepwise = True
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

    def _axis_labels(self) -> tuple[str, str]:
        return self.model._label("time"), "Baseline cumulative hazard"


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
    _row_options = ("time",)
    _results_class = CurrentStatusResults
    _construction = "profile"
    _absorber = "the baseline hazard takes the place of"
    time: Array

    def __init__(
        self, endog: ArrayLike, exog: ArrayLike, *, time: ArrayLike, missing: Missing = "none"
    ) -> None:
        super().__init__(self._gather(endog, exog, missing, time=time))
        self._require_binary_response()
        rows, _, _ = pool_rows(self.time, self.endog == 1)
        if rows.size == 0:
            raise IdentificationError(
                f"Every event was seen at a later {self._label('time')!r} than every survivor, so "
                "the baseline hazard explains the response and no coefficient is identified."
            )
        what = (
            " and of a constant, which the baseline hazard absorbs, over the rows from the first "
            "event to the last survivor"
        )
        self._require_identified(self.exog[rows], np.ones((len(rows), 1)), what)

    @cached_property
    def _profile(self) -> HazardProfile:
        return HazardProfile(self.endog == 1, self.exog, self.time)

    @cached_property
    def _separation(self) -> str:
        # A direction for all rows is one for any subset, so a few rows usually rule it out.
        size = screening_rows(self.exog.shape[1])
        order = np.argsort(self.time, kind="stable")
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
