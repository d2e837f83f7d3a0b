"""The intervals, regions and tests of a moment condition fit."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    Calibration,
    Hypothesis,
    InferenceOptions,
    Intervals,
    Matrix,
    Names,
    Rng,
    Vector,
)
from pelmodels.exceptions import InputError, UnsupportedError
from pelmodels.inference.context import Context
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import linear_hypothesis
from pelmodels.parallel import numerics
from pelmodels.results import functions, specification
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.options import Options, check_wald_options, interval_kind, resampling
from pelmodels.results.regions import ConfidenceRegion
from pelmodels.results.source import MomentSource
from pelmodels.results.wald import WaldResults


class IntervalResults(WaldResults):
    """The methods of `MomentResults` that work from the moments."""

    _unselected_advice = 'Use method="projected" in lr_test, conf_int or conf_region.'
    model: MomentSource
    _record: MomentFit

    def __init__(
        self, model: MomentSource, record: MomentFit, context: Context | None = None
    ) -> None:
        super().__init__(model, record)
        if context is not None:
            self._context = context

    @cached_property
    def _context(self) -> Context:
        self.model._require_data("Likelihood-ratio inference")
        record = self._record
        return record.context(self.model._problem(record.centred, record.bandwidth, record.on_rows))

    def _numerics(self) -> AbstractContextManager[None]:
        return numerics(self._record.n_independent * len(self._record.used_moments))

    def _likelihood(self, method: str, options: InferenceOptions) -> Likelihood:
        return Likelihood(self, self._context, Options.parse(method, **options))

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Intervals = "wald",
        names: Names | Array | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Matrix:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.
        method : {"wald", "wilks", "projected"}
            Wilks intervals invert the likelihood-ratio test. Like Wald's they take the selection
            as given, and are NaN for an unselected coefficient. Projected intervals allow for
            selection, and exist for every coefficient.
        names : list of str or int, optional
            By default all parameters.

        Other Parameters
        ----------------
        calibration : str, optional
            The law of the statistic: "chi2" (the default for Wilks); "bartlett", χ² scaled to the
            mean of resamples; or "bootstrap". Projections also take "f", their default, which
            allows for the refitted parameters, and "normal", the limit for many components.
        n_resamples : int
            For "bartlett" and "bootstrap"; 999 by default.
        rng : int or Generator, optional
            Draws the resamples. None is a fixed seed.
        n_jobs : int, optional
            Workers, as in joblib. The result does not depend on their number.
        progress : bool
            Show a progress bar.
        nuisance : {"refit", "plugin"}
            "refit" re-estimates a generous set of other parameters and projects them out exactly.
            "plugin" holds them at the penalized estimate as Chang, Chen, Tang and Wu (2021) do,
            which covers far less often than it should.
        tau : float, optional
            The tolerance of the projection, √(log p / n) by default. It is raised if infeasible.
        n_equations : {1, 2}
            Projected equations for each parameter.
        time_limit : float
            Seconds for each row of the projection, 10 by default.

        Returns
        -------
        DataFrame or ndarray
            The ends, in columns 0 and 1. An end is infinite if the statistic never reaches its
            cut-off. For projections, `attrs["tau"]` of the frame has the τ used for each row.
        """
        alpha, method = checks.significance(alpha), interval_kind("method", method)
        positions = self._positions(names)
        if method == "wald":
            check_wald_options(options)
            return self._by_parameter(self._wald_intervals(alpha, positions), positions)
        with self._numerics():
            lines = self._likelihood(method, options).lines(positions, alpha, tests=False)
        ends = self._by_parameter(
            np.reshape([(k.lower, k.upper) for k in lines], (-1, 2)), positions
        )
        if method == "projected" and self.model._labelled:
            ends.attrs["tau"] = [line.tau for line in lines]
        return ends

    def conf_region(
        self,
        names: Names,
        alpha: float = 0.05,
        method: Intervals = "wilks",
        **options: Unpack[InferenceOptions],
    ) -> ConfidenceRegion:
        """Return a joint confidence region for some parameters.

        Parameters
        ----------
        names : list of str or int
        alpha, method, **options
            As for `conf_int`.

        Returns
        -------
        ConfidenceRegion
            With `contains(point)`, `boundary()` and `plot()`.
        """
        alpha, method = checks.significance(alpha), interval_kind("method", method)
        positions = self._positions(names)
        if positions.size == 0 or len(set(positions.tolist())) < len(positions):
            raise InputError(f"names must be one or more distinct parameters; got {names!r}.")
        if method == "wald":
            check_wald_options(options)
        with self._numerics():
            likelihood = None if method == "wald" else self._likelihood(method, options)
            return ConfidenceRegion(self, positions, alpha, likelihood)

    def conf_int_function(
        self,
        func: Callable[[Vector], float],
        alpha: float = 0.05,
        method: Intervals = "wilks",
        **options: Unpack[InferenceOptions],
    ) -> Array:
        """Return the confidence interval of a smooth function of the parameters.

        Parameters
        ----------
        func : callable
            Gets all parameters, labelled as `params` and also indexed by position, and returns a
            number. Except in projections, the unselected ones stay at zero.
        alpha, method, **options
            As for `conf_int`; "wald" is the delta method.

        Returns
        -------
        ndarray
            The lower and the upper end.
        """
        alpha, method = checks.significance(alpha), interval_kind("method", method)
        with self._numerics():
            if method != "wald":
                return functions.likelihood_interval(self._likelihood(method, options), func, alpha)
            check_wald_options(options)
            value, error = functions.delta_method(self, func)
        return value + np.array([-error, error]) * special.ndtri(1 - alpha / 2)

    def lr_test(
        self,
        hypothesis: Hypothesis,
        method: Literal["wilks", "projected"] = "wilks",
        **options: Unpack[InferenceOptions],
    ) -> HypothesisTest:
        """Test linear hypotheses by the rise in the objective.

        After a penalized fit the Wilks statistic includes the penalty, on the selected parameters.

        Parameters
        ----------
        hypothesis : str, array_like or tuple
            As `t_test` takes it: "x1 = 0, x2 = x3", a matrix R, or (R, q).
        method : {"wilks", "projected"}
        **options
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            The statistic is infinite, with a note, if the hypothesis puts zero outside the convex
            hull of the moments.
        """
        matrix, values = linear_hypothesis(hypothesis, self._names)
        with self._numerics():
            return self._likelihood(method, options).test(matrix, values)

    def overid_test(
        self,
        method: Literal["lr", "lm", "j", "max"] | None = None,
        moments: Names = "all",
        *,
        calibration: Calibration | None = None,
        alpha: float = 0.05,
        n_resamples: int = 999,
        rng: Rng = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> HypothesisTest:
        """Test whether the moment conditions hold, with the unselected parameters at zero.

        A small coefficient that was left out therefore counts as a violation.

        Parameters
        ----------
        method : {"lr", "lm", "j", "max"}, optional
            The likelihood ratio; the multipliers, with Ω under the implied probabilities; Hansen's
            J; or the largest studentised moment. By default "lr", or "max" if λ is penalized.
        moments : "all", "selected" or list of str
            Those that the maximum test examines. The test rejects far too often if they were
            chosen for being large, as the selected ones may be.
        calibration : str, optional
            For "lr": "chi2", "bartlett" or "bootstrap". For "max": "bootstrap", or "gaussian" for
            the marginal likelihood ratios of Chang, Chen, Tang and Wu (2021).
        alpha : float
            The level at which the maximum test names offending moments.
        n_resamples, rng, n_jobs, progress
            As for `conf_int`.

        Returns
        -------
        HypothesisTest
            With df = 0 and a NaN p-value if the model is just identified.
        """
        draws = resampling(n_resamples, rng, n_jobs, progress)
        with self._numerics():
            return specification.overid_test(
                self._context,
                self.converged,
                method,
                moments,
                calibration,
                checks.significance(alpha),
                draws,
            )

    @cached_property
    def _default_test(self) -> HypothesisTest | None:
        try:
            return self.overid_test()
        except UnsupportedError:
            return self._record.kept_test

    def _specification_test(self) -> HypothesisTest | None:
        return self._default_test

    def _lasting_record(self) -> MomentFit:
        return replace(self._record.without_rows(), kept_test=self._specification_test())

    def _table(
        self,
        alpha: float,
        intervals: Intervals,
        positions: Array,
        options: InferenceOptions,
    ) -> pd.DataFrame:
        """Return the estimates, tests and intervals of some parameters."""
        frame = self._coefficient_frame(alpha, positions, self._wald_intervals(alpha, positions))
        if intervals == "wald":
            check_wald_options(options)
            return frame
        with self._numerics():
            lines = self._likelihood(intervals, options).lines(positions, alpha, tests=True)
        frame = frame.rename(columns={"z": "LR", "P>|z|": "P>LR"})
        cells = [(k.statistic, k.pvalue, k.lower, k.upper) for k in lines]
        frame.iloc[:, 2:] = np.reshape(cells, (-1, 4))
        if intervals == "projected":
            frame = frame.rename(columns={"std err": "projected"})
            frame["projected"] = [line.estimate for line in lines]
            frame.attrs["tau"] = max((k.tau for k in lines if k.tau >= 0), default=math.nan)
        return frame
