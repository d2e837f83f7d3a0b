"""The intervals, regions and tests of a moment condition fit."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    ArrayLike,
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
from pelmodels.inference.calibration import Resampling
from pelmodels.inference.simultaneous import Simultaneous
from pelmodels.inputs import checks
from pelmodels.results import functions, specification
from pelmodels.results.checked import CheckedResults
from pelmodels.results.function_region import FunctionRegion
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.options import Options, check_wald_options, interval_kind, resampling
from pelmodels.results.projected import describe_laws
from pelmodels.results.regions import ConfidenceRegion


class IntervalResults(CheckedResults):
    """The methods of `MomentResults` that work from the moments."""

    _unselected_advice = 'Use method="projected" in lr_test, conf_int or conf_region.'

    def _options(self, method: str, options: InferenceOptions) -> Options:
        if options.get("calibration") is None and str(method).lower() == "wilks" and self._robust:
            options = {**options, "calibration": "jackknife"}
        return Options.parse(method, **options)

    @property
    def _robust(self) -> bool:
        """Whether likelihood ratios are calibrated by the jackknife unless told otherwise."""
        return self._record.cov_type == "jackknife" or self._record.on_rows

    def _likelihood(self, method: str, options: InferenceOptions) -> Likelihood:
        return Likelihood(self, self._options(method, options))

    def _family(
        self, method: Intervals, positions: Array, options: InferenceOptions, unseen: int = 0
    ) -> Simultaneous:
        distinct = np.unique(positions)
        with self._numerics():
            if method == "wald":
                root = self._parameter_root(distinct)
            else:
                root = self._likelihood(method, options).root(distinct)
            return Simultaneous(root, checks.generator(options.get("rng")), unseen)

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Intervals = "wald",
        names: Names | Array | None = None,
        *,
        simultaneous: bool = False,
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
        simultaneous : bool
            Widen the intervals until they all hold at once with probability 1 − α, allowing for
            the correlations of the estimates.

        Other Parameters
        ----------------
        calibration : str, optional
            The law of the statistic: "chi2", the default for Wilks; "jackknife", the default with
            that `cov_type`, which scales the statistic to the jackknife's variance and refers it
            to F; "bartlett", χ² scaled to the mean of resamples; or "bootstrap". Projections also
            take "f", their default, which allows for the refitted parameters, and "normal", the
            limit for many components.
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
            The tolerance of the projection. One that is given is met exactly, or if infeasible is
            raised with a warning. The default, √(log p / n), is also raised where it would
            make the interval far longer.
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
        if checks.flag("simultaneous", simultaneous):
            alpha = self._family(method, positions, options).level(alpha)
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

    def _with_intervals(
        self, alpha: float, method: Intervals, positions: Array, options: InferenceOptions
    ) -> tuple[Array, Array]:
        if interval_kind("method", method) != "projected":
            return super()._with_intervals(alpha, method, positions, options)
        with self._numerics():
            lines = self._likelihood(method, options).lines(positions, alpha, tests=False)
        cells = np.reshape([(k.estimate, k.lower, k.upper) for k in lines], (-1, 3))
        return cells[:, 0], cells[:, 1:]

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
            return functions.wald_interval(self, func, alpha)

    def conf_region_function(
        self,
        func: Callable[[Vector], ArrayLike],
        alpha: float = 0.05,
        method: Intervals = "wilks",
        **options: Unpack[InferenceOptions],
    ) -> ConfidenceRegion:
        """Return the joint confidence region of several smooth functions of the parameters.

        Parameters
        ----------
        func : callable
            As for `conf_int_function`, but it returns a sequence, or a dict that names its entries.
        alpha, method, **options
            As for `conf_int`; "wald" is the delta method.

        Returns
        -------
        ConfidenceRegion
            In the values of `func`.
        """
        alpha, method = checks.significance(alpha), interval_kind("method", method)
        if method == "wald":
            check_wald_options(options)
        with self._numerics():
            likelihood = None if method == "wald" else self._likelihood(method, options)
            return FunctionRegion(functions.UserFunction(self, func), alpha, likelihood)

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
        matrix, values = self._hypothesis(hypothesis, selected=str(method).lower() != "projected")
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
            J; or the largest studentised moment. By default "lr"; "j" with the jackknife; or "max"
            if λ is penalized, or if selection left out spare moments that belong to no parameter.
        moments : "all", "selected" or list of str
            Those that the maximum test examines. The test rejects far too often if they were
            chosen for being large, as the selected ones may be.
        calibration : str, optional
            For "lr": "chi2", "bartlett" or "bootstrap". For "j": "chi2", or "jackknife", which
            holds its level with few rows for the moments. For "max": "bootstrap", or "gaussian" for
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
        test = self._overid_test(method, moments, calibration, checks.significance(alpha), draws)
        if test.doubt:
            self._warn_of_size(test.doubt)
        return test

    def _overid_test(
        self,
        method: str | None,
        moments: Names,
        calibration: str | None,
        alpha: float,
        draws: Resampling,
    ) -> HypothesisTest:
        with self._numerics():
            context = self._context
            method, calibration = specification.choose_test(
                context, method, calibration, self._robust
            )
            return specification.overid_test(
                context, self.converged, method, moments, calibration, alpha, draws
            )

    @cached_property
    def _default_test(self) -> HypothesisTest | None:
        try:
            return self._overid_test(None, "all", None, 0.05, resampling(999, None, None, False))
        except UnsupportedError:
            return self._record.kept_test

    def _specification_test(self) -> HypothesisTest | None:
        if (test := self._default_test) is not None and test.doubt:
            self._warn_of_size(test.doubt)
        return test

    def _lasting_record(self) -> MomentFit:
        bare = self._record.without_rows()
        bare = replace(bare, kept_test=self._default_test, kept_jackknife=self._counterpart)
        return replace(bare, kept_large=self._checked_pair is None)

    def _table(
        self,
        alpha: float,
        intervals: Intervals,
        positions: Array,
        options: InferenceOptions,
        adjust: str | None = None,
        family: int = 0,
    ) -> pd.DataFrame:
        """Return the estimates, tests and intervals of some parameters, of `family` in all.

        With `adjust="max"` the intervals hold for all at once, and there are adjusted p-values.
        """
        if intervals == "wald":
            check_wald_options(options)
        joint, level = None, alpha
        if str(adjust).lower() == "max":
            joint = self._family(intervals, positions, options, max(family - len(positions), 0))
            level = joint.level(alpha)
        if intervals == "wald":
            frame = self._coefficient_frame(
                alpha, positions, self._wald_intervals(level, positions)
            )
        else:
            with self._numerics():
                lines = self._likelihood(intervals, options).lines(positions, level, tests=True)
            cells = np.reshape([(k.statistic, k.pvalue, k.lower, k.upper) for k in lines], (-1, 4))
            frame = self._coefficient_frame(alpha, positions, cells[:, 2:])
            frame.columns = [*frame.columns[:2], "LR", "P>LR", *frame.columns[4:]]
            frame.iloc[:, 2:] = cells
        if intervals == "projected":
            frame = frame.rename(columns={"std err": "projected"})
            frame["projected"] = [line.estimate for line in lines]
            frame.attrs["tau"] = max((k.tau for k in lines if k.tau >= 0), default=math.nan)
            calibration = self._options(intervals, options).calibration
            frame.attrs["law"] = describe_laws(calibration, [(k.scale, k.df) for k in lines])
        if joint is not None:
            frame.insert(4, "P adj", joint.adjust(frame.iloc[:, 3].to_numpy()))
        return frame

    def _annotated_table(
        self,
        alpha: float,
        intervals: Intervals,
        positions: Array,
        options: InferenceOptions,
        adjust: str | None,
        family: int,
    ) -> tuple[pd.DataFrame, list[str]]:
        """Return the table that a summary prints, and the notes on how far it can be trusted."""
        # The test comes first, so that one warning can tell of both.
        test = self._default_test
        frame = self._table(alpha, intervals, positions, options, adjust, family)
        law = "jackknife" if self._use_t else "chi2"
        if intervals != "wald":
            law = self._options(intervals, options).calibration if intervals == "wilks" else ""
        notes = [message for _, message in self._caveats()]
        if law == "chi2":
            notes += self._level_notes(positions)
        elif law == "jackknife" and (pair := self._pair if not self._use_t else (self, self)):
            frame["df"] = pair[1]._df[positions]
            if intervals == "wilks" and options.get("calibration") is None:
                notes.append("Tests and intervals use the jackknife calibration.")
        return frame, notes + ([test.doubt] if test is not None and test.doubt else [])
