"""The results of a moment condition model."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import (
    Adjustment,
    Array,
    ArrayLike,
    Axes,
    Figure,
    InferenceOptions,
    Intervals,
    Matrix,
    Names,
    ResamplingOptions,
    Vector,
)
from pelmodels.exceptions import UnsupportedError, listing
from pelmodels.inference.calibration import profile_cutoff
from pelmodels.inference.confidence_sets import joined, profile_set
from pelmodels.inference.context import Context
from pelmodels.inference.covariance import influence
from pelmodels.inputs import checks
from pelmodels.reporting import plots, summary
from pelmodels.reporting.summary import Layout
from pelmodels.reporting.tables import Facts, Summary, Titled
from pelmodels.results import migration
from pelmodels.results.assembly import Request, assemble
from pelmodels.results.base import wrapped
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.named import NamedResults
from pelmodels.results.options import interval_kind
from pelmodels.results.prediction import Prediction
from pelmodels.results.source import MomentSource
from pelmodels.results.subspace import warn_of
from pelmodels.results.wald import WaldResults
from pelmodels.solvers.plain import fit_plain

__all__ = ["MomentResults"]

_UNVERIFIED = "An end of the set could not be verified, and is NaN."


class MomentResults(NamedResults):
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

    def __init__(
        self, model: MomentSource, record: MomentFit, context: Context | None = None
    ) -> None:
        super().__init__(model, record, context)
        self.method, self.adjusted, self.cov_type = record.method, record.adjusted, record.cov_type
        self.n_iter, self.statistic, self.lagrange = (
            record.n_iter,
            record.statistic,
            record.lagrange,
        )
        self.moment_names, self.dropped_moments = record.moment_names, record.dropped_moments
        self.n_independent, self.effective_nobs = record.n_independent, record.effective_nobs
        if (doubt := record.doubt) is not None:
            self.moment_names, self.lagrange = doubt.names, np.zeros(len(doubt.names))
            self.lagrange[doubt.valid] = record.lagrange
        self.bandwidth, selection = record.bandwidth, record.selection
        on_moments = selection.on_moments if selection else None
        self.penalty = selection.on_params.penalty if selection else None
        self.alpha = selection.on_params.level if selection else 0.0
        self.moment_penalty = on_moments.penalty if on_moments else None
        self.moment_alpha = on_moments.level if on_moments else 0.0
        self.criterion = selection.criterion if selection else None
        self.path = selection.path if selection else None

    @classmethod
    def _record_of_format_1(cls, attributes: dict[str, Any]) -> MomentFit:
        return migration.moment_fit(attributes)

    @property
    def selected_moments(self) -> list[str]:
        """The names of the moments in use: not redundant, invalid, or removed by a penalty."""
        return [self._record.moment_names[j] for j in self._record.used_moments]

    @property
    def invalid_moments(self) -> list[str]:
        """The names of the `doubtful` moments that were found false, and left out."""
        doubt = self._record.doubt
        return [] if doubt is None else [doubt.names[j] for j in doubt.invalid]

    @property
    def implied_probs(self) -> Vector:
        """The probability of each row, cluster or subject under which the moments hold.

        CUE's can be negative. For an adjusted fit they leave out the added row, and are scaled to
        sum to one.
        """
        record = self._record
        if record.probabilities is None or not self.model._labelled:
            return record.probabilities
        return pd.Series(record.probabilities, record.unit_labels)

    @property
    def llf(self) -> float:
        """The log empirical likelihood, −n log n − nQ, or its analogue for the method."""
        return -self.effective_nobs * math.log(self.effective_nobs) - self.statistic / 2

    @property
    def path_params(self) -> pd.DataFrame | None:
        """The estimates in each row of `path`, for the parameters that are ever nonzero."""
        if (selection := self._record.selection) is None:
            return None
        names = [self._names[k] for k in selection.path_columns]
        return pd.DataFrame(selection.path_values, columns=names)

    def conf_set(
        self, name: str | int, alpha: float = 0.05, **options: Unpack[ResamplingOptions]
    ) -> list[tuple[float, float]]:
        """Return every piece of a parameter's Wilks set.

        `conf_int` gives the piece around the estimate. With weak instruments, `lr_test` may also
        accept values far from it.

        Parameters
        ----------
        name : str or int
        alpha, **options
            As for `conf_int`.

        Returns
        -------
        list of (float, float)
            Disjoint intervals, in order; an end may be infinite.
        """
        position, alpha = self._position(name), checks.significance(alpha)
        with self._numerics():
            likelihood = self._likelihood("wilks", {**options})
            space = likelihood.subspace(np.array([position]))
            function = space.coordinate(position)
            estimate, row = function.evaluate(space.fit.theta)
            (law,), doubt = space.references([row[None]], likelihood.options)
            cutoff, shift = profile_cutoff(law, alpha), estimate - float(row @ space.fit.theta)
            likelihood.check_level(np.array([position]))
            ends = space.interval(function, law, alpha)
            if np.isnan(ends).any() or not (row.any() and math.isfinite(cutoff)):
                warn_of([doubt, _UNVERIFIED if np.isnan(ends).any() else ""])
                return [ends]
            found = [(a + shift, b + shift) for a, b in profile_set(space.profile, row, cutoff)]
        warn_of([doubt])
        return joined([*found, ends])

    def refit(self, moments: Literal["all", "own"] = "all") -> Self:
        """Fit the selected parameters without a penalty; the others stay at zero.

        Parameters
        ----------
        moments : {"all", "own"}
            "own" keeps the moments of the selected parameters only: in a regression, it is the
            regression on the selected terms. Excluded instruments stay, or the relevant ones if
            they are many. For a user's function the moments are chosen by pivoting on the Jacobian.
            "all" does not bring back a control that left with its moment, as an instrument.

        Returns
        -------
        MomentResults
        """
        own = checks.choice("moments", moments, ("all", "own")) == "own"
        context, support = self._context, self._support
        whole, candidates = context.moments, None
        with self.model._fitting(support):
            if own:
                candidates = context.own_moments()
            elif whole.traits.owners is not None and (whole.traits.owners < 0).any():
                candidates = context.candidates
            if candidates is not None:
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
                self._record.centred,
                self.bandwidth,
                support,
                candidates,
                doubt=self._record.doubt,
            )
            return wrapped(type(self)(self.model, *assemble(request, estimate)))

    def bias_corrected(self, *, return_cov: bool = False) -> Vector | tuple[Vector, Matrix]:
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
        with self._numerics():
            fit = context.selected
            if not fit.efficient.identified:
                raise UnsupportedError(
                    f"The bias correction needs moments that determine the {len(self._support)} "
                    f"selected parameters, and the {len(self.selected_moments)} kept do not. Fit "
                    'with anchor=True or a lower moment_alpha, or call refit(moments="own").'
                )
            bias = context.bias()
        params = self.params.copy()
        params[self._support] -= context.matrix @ bias
        labelled = self._by_parameter(params, np.arange(len(params)))
        if not checks.flag("return_cov", return_cov):
            return labelled
        root = context.matrix @ fit.efficient.root / math.sqrt(fit.moments.size)
        corrected = replace(self._record, params=params, cov_root=root, freedom=None)
        cov = WaldResults(self.model, corrected).cov_params()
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
        labels, counted = self.model._unit_labels(self.bandwidth, self._record.on_rows)
        table = np.zeros((len(labels), len(self._support) + 2))
        distances = lengths * fit.moments.size / max(changes.shape[1], 1)
        table[counted, :-1] = np.column_stack([changes @ context.matrix.T, distances])
        table[:, -1] = self._record.probabilities
        return pd.DataFrame(table, labels, [*self.selected, "cooks_d", "implied_prob"])

    def summary_frame(
        self,
        alpha: float = 0.05,
        intervals: Intervals | None = None,
        *,
        names: Names | Array | None = None,
        adjust: Adjustment | None = None,
        eform: bool = False,
        **options: Unpack[InferenceOptions],
    ) -> pd.DataFrame:
        """Return the table of `summary` as a DataFrame, by default for the targets or all."""
        alpha = checks.significance(alpha)
        if self._reports_targets(intervals):
            effects = self._effects(names, alpha, options)
            return effects.summary_frame(alpha, adjust=adjust, eform=eform)
        intervals = interval_kind("intervals", "wald" if intervals is None else intervals)
        positions = self._positions(names)
        frame = self._table(alpha, intervals, positions, options, adjust)
        return summary.exponentiated(summary.with_adjustment(frame, adjust, len(positions)), eform)

    def summary(
        self,
        alpha: float = 0.05,
        intervals: Intervals | None = None,
        *,
        names: Names | Array | None = None,
        adjust: Adjustment | None = None,
        eform: bool = False,
        title: str | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Summary:
        """Return the table of results.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        intervals : {"wald", "wilks", "projected"}, optional
            The tests and intervals to show: by default "projected" if the fit has targets, and
            otherwise "wald". Where a tuned fit shows some that ignore selection, a last table
            allows for it.
        names : list of str, optional
            The rows. By default the targets; or all, or the selected ones of more than 30.
        adjust : {"holm", "bh", "max"}, optional
            Add adjusted p-values, for the rows in `names` or else for all parameters: by Holm's
            method, by Benjamini and Hochberg's, or by the law of the largest statistic. "max" also
            makes the intervals simultaneous.
        eform : bool
            Show exp(coef), such as odds or rate ratios, with errors by the delta method.
        title : str, optional
        **options
            As for `conf_int`.

        Returns
        -------
        Summary
            Prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        alpha = checks.significance(alpha)
        if self._reports_targets(intervals):
            effects = self._effects(names, alpha, options)
            return effects.summary(alpha, adjust=adjust, eform=eform, title=title)
        intervals = interval_kind("intervals", "wald" if intervals is None else intervals)
        positions = self._shown() if names is None else self._positions(names)
        family = len(self.params) if names is None else len(positions)
        frame, notes = self._annotated_table(alpha, intervals, positions, options, adjust, family)
        layout = Layout(intervals, options.get("calibration"), adjust, family, title, eform)
        if intervals == "projected":
            return self._summarize(frame, layout, notes, [])
        last, remarks = self._last_table(positions, alpha, eform)
        if doubt := self._selection_doubt(positions):
            cure = ' Pass intervals="projected"' + " to the penalized fit" * self._record.refitted
            doubt = f"In the first table, {doubt[0].lower()}{doubt[1:]}" if last else doubt
            notes.append(doubt if remarks else f"{doubt}{cure} for ones that do not.")
        return self._summarize(frame, layout, [*notes, *remarks], last)

    def _selection_doubt(self, positions: Array) -> str:
        """Say what the errors of some parameters ignore, if a penalty had a part in the fit."""
        selection, shrinkage = self._record.selection, ""
        if not (self._record.refitted or self.alpha > 0 or self.moment_alpha > 0):
            return ""
        if selection is not None:
            slopes = selection.on_params.term(np.ones(len(self.params))).slopes(self.params)
            if shrunk := [self._names[k] for k in positions if self.params[k] and slopes[k] > 0]:
                shrinkage = f", and the penalty's shrinkage of {listing(shrunk, 5)} toward zero"
        return f"Standard errors, tests and intervals ignore selection{shrinkage}."

    def _summarize(
        self, frame: pd.DataFrame, layout: Layout, notes: list[str], last: list[Titled]
    ) -> Summary:
        notes, extra = [*self._notes(), *notes], [*self._extra_tables(), *last]
        return summary.summary(self, frame, layout, notes, extra)

    def _extra_tables(self) -> list[Titled]:
        return [] if self._record.doubt is None else self._record.doubt.tables()

    def _notes(self) -> list[str]:
        """Return what a summary must say, whatever its intervals."""
        notes = list(self._record.notes)
        if self.bandwidth:
            notes.append(
                f"The moments are averaged over {self.n_independent} whole windows of rows."
            )
        return notes if self._record.doubt is None else [*notes, self._record.doubt.note()]

    def _reported(self) -> tuple[Array, Intervals]:
        if self._reports_targets(None):
            return np.array(self._record.targets), "projected"
        return super()._reported()

    def _cluster_counts(self) -> list[int]:
        if "groups" not in self.model._array_names:
            return []
        return list(self._record.cluster_counts or [self.n_independent])

    def _compared_facts(self) -> Facts:
        return [*self.model._facts(), *self._fit_facts()]

    def _model_facts(self) -> tuple[Facts, Facts]:
        """Return a summary's lines on the model, and on its rows."""
        model, rows = self.model, [("No. Observations:", str(self.nobs))]
        if model._dataset.dropped:
            rows.append(("Rows dropped:", str(model._dataset.dropped)))
        if counts := self._cluster_counts():
            rows.append(("No. Groups:", " and ".join(map(str, counts))))
            if self._use_t:
                rows.append(("Clustered by:", " and ".join(self._cluster_names())))
        if self.bandwidth is not None:
            rows.append(("Bandwidth:", f"{self.bandwidth:.3g}, {model.kernel}"))
        return model._facts(), [*rows, *model._row_facts()]

    def _fit_facts(self) -> Facts:
        """Return a summary's lines on how well the model fits."""
        return []

    def predict(self, exog: ArrayLike | None = None, transform: bool = True) -> Vector:
        """Refuse: this model has no regression function."""
        return self.model.predict(self.params, exog)

    def get_prediction(self, exog: ArrayLike | None = None, transform: bool = True) -> Prediction:
        """Refuse: this model has no regression function."""
        return self.predict(exog)

    def plot_path(self, ax: Axes | None = None) -> Figure:
        """Draw the coefficients and the criterion over the levels, and return the figure.

        If both levels were searched, draw a heat map of the criterion.
        """
        if (selection := self._record.selection) is None:
            raise UnsupportedError("Only a fit from fit_regularized() has a path.")
        penalized = selection.weights[selection.path_columns] > 0
        columns = selection.path_columns[penalized]
        sizes = selection.path_values[:, penalized] * selection.on_params.scales[columns]
        frame = pd.DataFrame(sizes, columns=[self._names[k] for k in columns])
        return plots.path(selection.path, frame, selection.criterion, self.converged, ax)

    def plot_profile(
        self,
        name: str | int,
        *,
        alpha: float = 0.05,
        method: Intervals | None = None,
        ax: Axes | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Figure:
        """Draw the likelihood-ratio statistic of one parameter with its cut-off; return the figure.

        `method` and the options are as for `lr_test`; the default is "projected" if λ is penalized.
        """
        method = method or self._default_intervals()
        position, alpha = self._position(name), checks.significance(alpha)
        with self._numerics():
            curve = self._likelihood(method, options).curve(position, alpha)
        return plots.profile(curve, self._names[position], method.title(), alpha, ax)

    def plot_weights(self, ax: Axes | None = None) -> Figure:
        """Draw the implied probabilities against the sample's own, and return the figure."""
        self.model._require_data("plot_weights")
        labels, counted = self.model._unit_labels(self.bandwidth, self._record.on_rows)
        rows = np.arange(len(labels))[counted]
        ratios = np.asarray(self.implied_probs)[rows] / self._context.problem.moments.weights
        unit = "Row" if self.model.groups is None or self._record.on_rows else "Group"
        return plots.weights(rows, ratios, labels, unit, ax)

    def plot_moments(
        self,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
        moments: Names = "all",
        **options: Unpack[ResamplingOptions],
    ) -> Figure:
        """Draw the moments behind the maximum test, and return the figure.

        The options are those of `overid_test`.
        """
        test = self.overid_test("max", moments, alpha=alpha, **options)
        if test.moments is None:
            raise UnsupportedError(f"There is nothing to plot: {test.note}.")
        return plots.moments(test.moments, test.offending, alpha, ax)
