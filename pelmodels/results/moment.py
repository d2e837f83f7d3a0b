"""The results of a moment condition model."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pelmodels._types import Array
from pelmodels.exceptions import InputError, UnsupportedError
from pelmodels.inference.bias import higher_order_bias, moment_penalty_bias
from pelmodels.inference.covariance import influence
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import linear_hypothesis
from pelmodels.parallel import numerics
from pelmodels.reporting import plots
from pelmodels.reporting import summary as report
from pelmodels.reporting.tables import Summary
from pelmodels.results import functions, specification
from pelmodels.results.assembly import Request, assemble
from pelmodels.results.base import WaldResults
from pelmodels.results.context import Context
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.likelihood import Likelihood, Options, resampling
from pelmodels.results.regions import ConfidenceRegion
from pelmodels.selection.pilot import identifying_moments
from pelmodels.solvers.plain import fit_plain

__all__ = ["MomentResults"]


class MomentResults(WaldResults):
    """The results of `fit` or `fit_regularized`.

    `params`, `bse`, `pvalues`, `cov_params`, `t_test`, `wald_test` and `save` are as in
    statsmodels. Arrays are labelled if the model was built from pandas objects.

    Attributes
    ----------
    method, cov_type : str
    adjusted, converged : bool
    n_iter : int
        Newton steps in θ; for a penalized fit, at the chosen level.
    statistic : float
        2nQ at the estimate, less any penalty on λ.
    lagrange : ndarray
        The multipliers λ, in the order of `moment_names`; zero for a moment that is not in use.
    moment_names, dropped_moments : list of str
        All moments, and those dropped as redundant.
    penalty, moment_penalty : Penalty or None
    alpha, moment_alpha : float
        Their levels; zero without a penalty.
    criterion : str or None
    path : DataFrame or None
        A row for each pair of levels tried.
    bandwidth : float or None
        The bandwidth used in smoothing.
    n_independent : int
        The number of rows of the moments: observations, clusters or subjects.
    effective_nobs : float
        The n in 2nQ.
    """

    _row_attributes = ("_probabilities", "_unit_labels")
    _unselected_advice = 'Use method="projected" in lr_test, conf_int or conf_region.'
    # What remove_data() keeps of the summary's test.
    _kept_test: HypothesisTest | None = None

    @cached_property
    def _context(self) -> Context:
        self.model._require_data("Likelihood-ratio inference")
        return Context(self)

    def _numerics(self) -> AbstractContextManager[None]:
        return numerics(self.n_independent * len(self._used_moments))

    def _describe_fit(self) -> None:
        """Record measures of fit that must outlive the data."""

    def _likelihood(self, method: str, options: dict[str, Any]) -> Likelihood:
        return Likelihood(self, Options.parse(method, **options))

    @property
    def selected_moments(self) -> list[str]:
        """The names of the moments in use: not redundant, and not removed by a penalty."""
        return [self.moment_names[j] for j in self._used_moments]

    @property
    def implied_probs(self) -> Any:
        """The probability of each row, cluster or subject under which the moments hold.

        CUE's can be negative. For an adjusted fit they leave out the added row, and are scaled to
        sum to one.
        """
        if self._probabilities is None or not self.model._labelled:
            return self._probabilities
        return pd.Series(self._probabilities, self._unit_labels)

    @property
    def llf(self) -> float:
        """The log empirical likelihood, −n log n − nQ, or its analogue for the method."""
        return -self.effective_nobs * math.log(self.effective_nobs) - self.statistic / 2

    @property
    def path_params(self) -> pd.DataFrame | None:
        """The estimates in each row of `path`, for the parameters that are ever nonzero."""
        if self.path is None:
            return None
        return pd.DataFrame(self._path_values, columns=[self._names[k] for k in self._path_columns])

    def conf_int(
        self, alpha: float = 0.05, method: str = "wald", names: Any = None, **options: Any
    ) -> Any:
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
        alpha, method = (
            checks.significance(alpha),
            checks.choice("method", method, report.INTERVALS),
        )
        positions = checks.positions("names", names, self._names)
        if method == "wald":
            report.check_wald_options(options)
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
        self, names: Any, alpha: float = 0.05, method: str = "wilks", **options: Any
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
        alpha, method = (
            checks.significance(alpha),
            checks.choice("method", method, report.INTERVALS),
        )
        positions = checks.positions("names", names, self._names)
        if positions.size == 0 or len(set(positions.tolist())) < len(positions):
            raise InputError(f"names must be one or more distinct parameters; got {names!r}.")
        if method == "wald":
            report.check_wald_options(options)
        with self._numerics():
            likelihood = None if method == "wald" else self._likelihood(method, options)
            return ConfidenceRegion(self, positions, alpha, likelihood)

    def conf_int_function(
        self,
        func: Callable[[Any], float],
        alpha: float = 0.05,
        method: str = "wilks",
        **options: Any,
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
        alpha, method = (
            checks.significance(alpha),
            checks.choice("method", method, report.INTERVALS),
        )
        with self._numerics():
            if method != "wald":
                return functions.likelihood_interval(self._likelihood(method, options), func, alpha)
            report.check_wald_options(options)
            value, error = functions.delta_method(self, func)
        return value + np.array([-error, error]) * special.ndtri(1 - alpha / 2)

    def lr_test(self, hypothesis: Any, method: str = "wilks", **options: Any) -> HypothesisTest:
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
        method: str | None = None,
        moments: Any = "all",
        *,
        calibration: str | None = None,
        alpha: float = 0.05,
        n_resamples: int = 999,
        rng: Any = None,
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
                self, method, moments, calibration, checks.significance(alpha), draws
            )

    @cached_property
    def _default_test(self) -> HypothesisTest | None:
        try:
            return self.overid_test()
        except UnsupportedError:
            return self._kept_test

    def _specification_test(self) -> HypothesisTest | None:
        return self._default_test

    def refit(self, moments: str = "all") -> Any:
        """Fit the selected parameters without a penalty; the others stay at zero.

        Parameters
        ----------
        moments : {"all", "own"}
            "own" keeps the moments of the selected parameters only: in a regression, it is the
            regression on the selected terms. Excluded instruments stay, or the relevant ones if
            they are many. For a user's function the moments are chosen by pivoting on the Jacobian.

        Returns
        -------
        MomentResults
        """
        own = checks.choice("moments", moments, ("all", "own")) == "own"
        context, support = self._context, self._support
        whole, candidates = context.moments, None
        with self.model._fitting(support):
            if own:
                candidates = identifying_moments(
                    whole.at(context.theta), support, few=context.doubly
                )
                whole = whole.combine(candidates)
            if not max(len(support), 1) <= whole.k_moments < whole.nobs:
                raise UnsupportedError(
                    f"A refit of {len(support)} parameters on {whole.k_moments} moments and "
                    f"{whole.nobs} rows is not possible. "
                    + ("Use the penalized fit." if own else 'Use refit(moments="own").')
                )
            estimate = fit_plain(
                whole.keep(support), context.theta[support], context.method, given=True
            )
            request = Request(
                self.model,
                context.problem,
                context.method,
                self.cov_type,
                self._centred,
                self.bandwidth,
                support,
                candidates,
            )
            return assemble(request, estimate)

    def bias_corrected(self, *, return_cov: bool = False) -> Any:
        """Return the estimates less their estimated bias.

        With a penalty on λ this removes the bias that it causes. Otherwise it removes the O(1/n)
        bias of the method, and any shrinkage that the penalty on θ has left.

        Parameters
        ----------
        return_cov : bool
            Also return the covariance, (Γ′Ω⁻¹Γ)⁻¹/n on the moments in use.

        Returns
        -------
        params : Series or ndarray
        cov : DataFrame or ndarray
            Only if `return_cov`.
        """
        context = self._context
        if not self.converged:
            raise UnsupportedError("A bias correction needs a converged fit; see summary().")
        if self.bandwidth and not context.doubly:
            raise UnsupportedError(
                "The O(1/n) bias is known for independent rows, not for smoothed moments."
            )
        with self._numerics():
            fit = context.selected
            if not fit.efficient.identified:
                raise UnsupportedError(
                    f"The bias correction needs moments that determine the {len(self._support)} "
                    f"selected parameters, and the {len(self._used_moments)} kept do not. Fit "
                    'with anchor=True or a lower moment_alpha, or call refit(moments="own").'
                )
            bias = moment_penalty_bias(fit) if context.doubly else higher_order_bias(fit)
        params = self.params.copy()
        params[self._support] -= context.matrix @ bias
        labelled = self._by_parameter(params, np.arange(len(params)))
        if not checks.flag("return_cov", return_cov):
            return labelled
        root = context.matrix @ fit.efficient.root / math.sqrt(fit.moments.size)
        cov = WaldResults(self.model, params, self._support, root).cov_params()
        return labelled, self.model.data.wrap_output(cov, "cov")

    def get_influence(self) -> pd.DataFrame:
        """Return the influence of each row, cluster or subject on the selected parameters.

        Returns
        -------
        DataFrame
            A column per parameter, with the estimate less the estimate without that row, to first
            order; "cooks_d", the squared length of that change in standard errors, per parameter;
            and "implied_prob".
        """
        context = self._context
        with self._numerics():
            fit = context.identified
            if not (self.converged and fit.efficient.identified):
                raise UnsupportedError(
                    "Influence needs a converged fit with standard errors; see summary()."
                )
            changes = influence(fit)
            lengths = (np.linalg.solve(fit.efficient.root, changes.T) ** 2).sum(axis=0)
        counted = self.model._unit_labels(self.bandwidth)[1]
        table = np.zeros((len(self._probabilities), len(self._support) + 2))
        distances = lengths * fit.moments.size / max(changes.shape[1], 1)
        table[slice(None) if counted is None else counted, :-1] = np.column_stack(
            [changes @ context.matrix.T, distances]
        )
        table[:, -1] = self._probabilities
        return pd.DataFrame(table, self._unit_labels, [*self.selected, "cooks_d", "implied_prob"])

    def summary_frame(
        self,
        alpha: float = 0.05,
        intervals: str = "wald",
        *,
        names: Any = None,
        adjust: str | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the table of `summary` as a DataFrame, by default for all parameters."""
        alpha, intervals = (
            checks.significance(alpha),
            checks.choice("intervals", intervals, report.INTERVALS),
        )
        positions = checks.positions("names", names, self._names)
        with self._numerics():
            return report.coefficient_frame(
                self, alpha, intervals, positions, adjust, len(positions), options
            )

    def summary(
        self,
        alpha: float = 0.05,
        intervals: str = "wald",
        *,
        names: Any = None,
        adjust: str | None = None,
        title: str | None = None,
        **options: Any,
    ) -> Summary:
        """Return the table of results.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        intervals : {"wald", "wilks", "projected"}
            The tests and intervals to show.
        names : list of str, optional
            The rows. By default all, or the selected ones if there are more than 30.
        adjust : {"holm", "bh"}, optional
            Add p-values adjusted by Holm's method or Benjamini and Hochberg's: for the rows in
            `names`, or else for all parameters.
        title : str, optional
        **options
            As for `conf_int`.

        Returns
        -------
        Summary
            Prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        alpha, intervals = (
            checks.significance(alpha),
            checks.choice("intervals", intervals, report.INTERVALS),
        )
        with self._numerics():
            return report.summary(self, alpha, intervals, names, adjust, title, options)

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Refuse: this model has no regression function."""
        return self.model.predict(self.params, exog)

    get_prediction = predict

    def plot_path(self, ax: Any = None) -> Any:
        """Draw the coefficients and the criterion over the levels, and return the figure.

        If both levels were searched, draw a heat map of the criterion.
        """
        return plots.path(self, ax)

    def plot_profile(
        self,
        name: str | int,
        *,
        alpha: float = 0.05,
        method: str | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw the likelihood-ratio statistic of one parameter with its cut-off; return the figure.

        `method` and the options are as for `lr_test`; the default is "projected" if λ is penalized.
        """
        method = method or ("projected" if self.moment_alpha else "wilks")
        position = int(checks.positions("name", [name], self._names)[0])
        with self._numerics():
            return plots.profile(
                self._likelihood(method, options), position, checks.significance(alpha), ax
            )

    def plot_weights(self, ax: Any = None) -> Any:
        """Draw the implied probabilities against the sample's own, and return the figure."""
        return plots.weights(self, ax)

    def plot_moments(self, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
        """Draw the moments behind the maximum test, and return the figure.

        The options are those of `overid_test`.
        """
        return plots.moments(self.overid_test("max", alpha=alpha, **options), alpha, ax)

    def remove_data(self) -> None:
        self._kept_test = self._specification_test()
        super().remove_data()

    remove_data.__doc__ = WaldResults.remove_data.__doc__
