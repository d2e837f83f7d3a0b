"""Panels with a lagged response, by Arellano and Bond's or Blundell and Bond's moments."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import Array, ArrayLike, Column, Data, Missing, Names
from pelmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    InputError,
    SpecificationWarning,
    TooLargeError,
    listing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset, to_matrix
from pelmodels.inputs.formulas import lags
from pelmodels.inputs.options import FormulaOptions, WeightOptions, takes_options
from pelmodels.inputs.panel import FIRST_LAGS, Layout, Variable, arrange
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.dependence import Dependence, Levels, levels
from pelmodels.models.rows import Smoothing, read_rows
from pelmodels.moments.base import Moments
from pelmodels.moments.dynamic import (
    DynamicMoments,
    Equations,
    Instrument,
    as_matrix,
    too_thin,
    with_pooled,
)
from pelmodels.moments.effects import Effects, Factors
from pelmodels.moments.problem import Coordinates, Problem, standardised
from pelmodels.reporting.tables import Facts
from pelmodels.results.absorbed import Absorbed
from pelmodels.results.assembly import Note, Request
from pelmodels.results.dynamic import DynamicPanelResults
from pelmodels.selection.settings import Choice
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.objective import State
from pelmodels.solvers.reduction import RANK_TOL
from pelmodels.solvers.rivals import local_minima, past_infinity
from pelmodels.solvers.settings import FEW_MOMENTS, Estimate, Method

__all__ = ["DynamicPanelModel"]

# Another minimum is a rival while a likelihood-ratio test at 1% could not tell it from the lowest.
_RIVAL = 6.63
# A change of less than this share of a column's size is rounding.
_ROUNDING = 1e-13
_FEWER = (
    "Call fit_regularized(), which selects among them, or build the model with collapse=True and "
    "max_lag=4."
)


@takes_options
class DynamicPanelModel(BaseMomentModel[DynamicPanelResults]):
    """A panel regression with lags of the response, and an effect for each subject.

    In y = x′θ + effect + e, with errors that are not serially correlated, differencing removes
    the effect, and earlier levels instrument the differences. In a formula, `lag(y, k)` is the
    subject's y of k periods before: "y ~ lag(y, 1) + x".

    Parameters
    ----------
    endog : array_like
        The response, a row for each subject and period, in any order.
    exog : array_like
        The regressors in levels. Lags of the response are recognised by their values, and are NaN
        where they do not exist. Only system moments keep a constant.
    groups : array_like
        The subject of each row. A second column clusters the subjects.
    time : array_like
        Numbers, dates, periods or an ordered categorical, in equal steps apart from gaps.
    endogenous, predetermined : str, list of str or DataFrame, optional
        Regressors that may be correlated with present and past errors, or with past ones only.
        Their lags are instruments from the second on, or from the first. In a formula, a variable
        stands for every term that is made of it. With arrays, a frame may hold the variables
        that the regressors lag. All other regressors must be strictly exogenous.
    system : bool
        Add the equations in levels, with the latest valid difference as their instrument. They
        hold if the series began in their steady state, and help most where those are persistent.
    max_lag : int, optional
        The deepest lag that serves as an instrument; by default all do.
    collapse : bool
        Sum each lag's moments over the periods.
    time_effects : bool
        Add a dummy for each period.
    missing, **options

    Examples
    --------
    >>> import numpy as np
    >>> import pelmodels as pm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.normal(size=(1000, 6)) + rng.normal(size=(1000, 1))
    >>> for t in range(1, 6):
    ...     y[:, t] += 0.5 * y[:, t - 1]
    >>> firm, year = np.indices(y.shape).reshape(2, -1)
    >>> data = {"y": y.ravel(), "firm": firm, "year": year}
    >>> model = pm.DynamicPanelModel.from_formula("y ~ lag(y, 1)", data, groups="firm", time="year")
    >>> res = model.fit()
    >>> print(res.params.round(1).to_dict(), res.moment_names[:2])
    {'lag(y, 1)': 0.5} ['lag(y, 2)[2]', 'lag(y, 2)[3]']
    """

    _results_class = DynamicPanelResults
    _row_options = (*BaseMomentModel._row_options, "time")
    _redundancy_expected = True
    _schema: ClassVar[dict[str, str]] = {
        **{name: name for name in ("system", "max_lag", "collapse")},
        "layout": "_saved_layout",
        "pooled": "_pooled",
    }
    family = None
    groups: Array
    time: Array
    _period: Array
    _history: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        groups: Column = None,
        time: Column = None,
        *,
        endogenous: Names | pd.DataFrame | None = None,
        predetermined: Names | pd.DataFrame | None = None,
        system: bool = False,
        max_lag: int | None = None,
        collapse: bool = False,
        time_effects: bool = False,
        missing: Missing = "drop",
        **options: Unpack[WeightOptions],
    ) -> None:
        _require_labels(groups, time)
        checks.given(endog=endog, exog=exog)
        self.system, self._pooled = checks.flag("system", system), False
        self.collapse = checks.flag("collapse", collapse)
        self.max_lag = None if max_lag is None else checks.count("max_lag", max_lag, least=2)
        vectors = {"endog": endog, "row": np.arange(len(to_matrix("endog", endog)[0]))}
        labels = {"groups": groups, "time": time}
        dataset, layout = arrange(
            read_rows(missing, {**options}, {"exog": exog}, vectors, labels)[0],
            {"endog": endog, "exog": exog, **labels},
            {"endogenous": endogenous, "predetermined": predetermined},
            self.system,
            checks.flag("time_effects", time_effects),
        )
        self._saved_layout = layout._asdict()
        super().__init__(dataset, Smoothing(), dataset.names["exog"] + layout.time_effects)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | None = None,
        drop_cols: Sequence[str] | None = None,
        *,
        missing: Missing = "drop",
        eval_env: int | Mapping[str, object] | None = None,
        **options: Unpack[FormulaOptions],
    ) -> Self:
        """Build the model from a formula, in which `lag(x, k)` respects subjects and gaps in time.

        The arguments are those of `LinearModel.from_formula`; `groups` and `time` are needed. Rows
        outside `subset` give neither lags nor instruments.
        """
        given: dict[str, Any] = dict(options)
        _require_labels(given.get("groups"), given.get("time"))
        extras = {name: given.pop(name) for name in cls._row_options if name in given}
        roles = {name: given.pop(name, None) for name in FIRST_LAGS}
        evaluated = lags.evaluate(
            cls._formula_parts(formula), data, extras, roles, subset, drop_cols, missing, eval_env
        )
        model = cls._from_evaluated(evaluated, given)
        model.formula, model._designs = formula, {"exog": evaluated.designs["exog"]}
        model._dataset.dropped, model._column_options = evaluated.dropped, evaluated.sources
        return model

    @property
    def _layout(self) -> Layout:
        return Layout(**self._saved_layout)

    @property
    def _dummies(self) -> Array:
        """Marks the time effects."""
        return np.arange(len(self._param_names)) >= len(self._dataset.names["exog"])

    @property
    def _instrumented(self) -> Array:
        return np.isin(np.arange(len(self._param_names)), self._layout.instrumented)

    @property
    def _terms(self) -> dict[str, list[int]]:
        dummies = np.flatnonzero(self._dummies).tolist()
        terms = {name: own for name, own in super()._terms.items() if own and own[0] not in dummies}
        return terms | ({self._dataset.names["time"][0]: dummies} if dummies else {})

    @cached_property
    def _subjects(self) -> Levels:
        return levels(self.groups.reshape(len(self.groups), -1)[:, 0])

    @cached_property
    def _order(self) -> Array:
        return np.lexsort((self._period, self._subjects.codes))

    @cached_property
    def _equations(self) -> Equations:
        order = self._order
        weights = np.ones(len(order)) if self.weights is None else self.weights[order]
        subjects, periods = self._subjects.codes[order], self._period[order]
        labels = self._layout.periods
        return Equations(subjects, periods, labels, weights / weights.mean(), self.max_lag)

    @cached_property
    def _invariant(self) -> Array:
        """Marks the regressors that differencing removes."""
        changes = np.abs(self._equations.changes(self.exog[self._order])).max(axis=0)
        return changes <= _ROUNDING * np.abs(self.exog).max(axis=0)

    @cached_property
    def _variables(self) -> list[tuple[Variable, int]]:
        """The variables whose lags are instruments, and how many regressors lag each."""
        histories = self._history[:, np.argsort(pd.unique(self._subjects.codes))]
        pairs = zip(self._layout.variables, histories, strict=True)
        return [(Variable(name, first, values), count) for (name, first, count), values in pairs]

    @cached_property
    def _all_instruments(self) -> tuple[list[Instrument], list[str]]:
        """The instruments, with the regressors' own last; and those that too few subjects have."""
        equations, found = self._equations, []
        for variable, count in self._variables:
            past = [*equations.lags(variable, count, self.collapse)]
            level = [*equations.levels(variable, self.collapse)] if self.system else []
            if self._pooled:
                past = with_pooled(past, [*equations.pooled(variable, count)])
                level = with_pooled(level, [*equations.levels(variable, True)])
            found += [own for own in past + level if own.rows.size]
        thin = [found.pop(j).name for j in too_thin(found, equations.subjects)[::-1]]
        for k in np.flatnonzero(~self._instrumented):
            column, rows = self.exog[self._order, k], np.arange(len(self._order))
            if self.system and (self._invariant[k] or self._dummies[k]):
                centre = 0 if self._const_idx in (None, k) else column.mean()
                entries = equations.in_levels(rows, column - centre)
            else:
                entries = equations.own(column, self._pooled)
            found.append(Instrument(self._param_names[k], *entries))
        return found, thin[::-1]

    @property
    def _k_moments(self) -> int:
        return len(self._all_instruments[0])

    @property
    def _room(self) -> float:
        """The most moments that count as few."""
        return FEW_MOMENTS * len(self._subjects.labels)

    @cached_property
    def _rows(self) -> Dependence:
        """The dependence among subjects, which are the rows of the moments."""
        first = np.unique(self._subjects.codes, return_index=True)[1]
        arrays = {"endog": self.endog[first]}
        if self.groups.ndim > 1:
            arrays["groups"] = self.groups[first, 1]
        if self.freq_weights is not None:
            arrays["freq_weights"] = self.freq_weights[first]
        dependence = Dependence.of(Dataset(arrays, {}), None, None)
        few = self._k_moments > FEW_MOMENTS * (dependence.n_clusters or np.inf)
        return replace(dependence, on_rows=few)

    def _unit_labels(
        self, bandwidth: float | None, on_rows: bool = False
    ) -> tuple[pd.Index, Array | slice]:
        return self._dependence(bandwidth, on_rows).units(self._subjects.labels)

    def _nobs(self) -> int:
        rows = self._order if self.system else self._order[self._equations.ends]
        return len(rows) if self.freq_weights is None else round(self.freq_weights[rows].sum())

    def _swept(self, columns: Array) -> Array:
        """Return columns in the order of the equations, without the part that no moment sees."""
        return columns[self._order] if self.system else self._equations.within(columns[self._order])

    def _build(self, centre: bool) -> Problem:
        instruments, equations, own = self._all_instruments[0], self._equations, ~self._instrumented
        constant = self._const_idx if centre and self.system else None
        design, coordinates = standardised(self._swept(self.exog), constant, None)
        response = self._swept(self.endog)
        if constant is not None:
            coordinates.offset[constant] = response.mean() / self.exog[0, constant]
            response = response - response.mean()
        matrix = as_matrix(instruments, len(response))
        sizes = np.sqrt(matrix.power(2).sum(axis=0) / len(self._subjects.labels))
        multipliers = Coordinates.scaling(1 / np.where(sizes > 0, sizes, 1.0))
        matrix.data *= np.repeat(multipliers.scale, np.diff(matrix.indptr))
        owners = np.where(own, np.cumsum(own) - own.sum() - 1 + len(instruments), -1)
        leading, forecasts = np.array([column.leading for column in instruments]), None
        if not self.system:
            pooled = [column for pair in self._variables for column in equations.pooled(*pair)]
            forecasts = as_matrix(pooled, len(response))
        moments = DynamicMoments(
            response, design, matrix, equations.subjects, owners, leading, forecasts
        )
        names = [column.name for column in instruments]
        return Problem(moments, np.zeros(len(own)), coordinates, multipliers, names)

    def _moments_of(self, instruments: Sequence[Instrument]) -> Moments:
        """Return the moments of some instruments, in the user's units."""
        matrix, subjects = as_matrix(instruments, len(self._order)), self._equations.subjects
        return DynamicMoments(self._swept(self.endog), self._swept(self.exog), matrix, subjects)

    def _serial_moments(self, params: Array, order: int, on_rows: bool) -> Moments:
        serial = self._equations.serial((self.endog - self.exog @ params)[self._order], order)
        return self._dependence(None, on_rows).wrap(self._moments_of([serial]), params)

    def momcond(self, params: ArrayLike) -> Array:
        """Return the moments at some parameters, with a row for each subject in sorted order."""
        self._require_data("momcond")
        theta = checks.parameter_vector("params", params, self._param_names)
        return self._moments_of(self._all_instruments[0]).at(theta).values.dense()

    def _default_weights(self) -> Array:
        return super()._default_weights() * ~(self._instrumented | self._dummies)

    def _request(
        self,
        method: Method,
        cov_type: str | None,
        weights: Array | None,
        start_params: ArrayLike | None,
    ) -> Request:
        self._require_data("A fit")
        model, pooled = self, weights is not None and self._k_moments > self._room
        if pooled != self._pooled:
            model = copy.copy(self)
            model._pooled = pooled
        model._check_design(np.full(self.exog.shape[1], True) if weights is None else weights == 0)
        cov_type = "jackknife" if cov_type is None else cov_type
        return BaseMomentModel._request(model, method, cov_type, weights, start_params)

    def _check_design(self, free: Array) -> None:
        """Refuse unpenalized parameters that the moments cannot determine."""
        names = np.array(self._param_names)
        dummies = "For dummies of the periods, pass time_effects=True." * (not self._dummies.any())
        if not self.system and (fixed := self._invariant & free).any():
            raise IdentificationError(
                f"Differencing removes {listing(names[fixed].tolist())}, which never changes "
                "within a subject. Leave it out, or pass system=True if it is uncorrelated with "
                f"the subjects' effects. {dummies}".strip()
            )
        order = np.flatnonzero(free)[np.argsort(~self._dummies[free], kind="stable")]
        kept = independent_columns(self._swept(self.exog[:, order]), RANK_TOL)
        if (dependent := np.delete(order, kept)).size:
            raise IdentificationError(
                f"Not identified: {listing(names[dependent].tolist())}; apart from the subjects' "
                "effects it is a combination of other regressors or of time effects. Leave it out. "
                f"{dummies}".strip()
            )
        if free.sum() >= (subjects := len(self._subjects.labels)):
            raise TooLargeError(
                f"{subjects} subjects are too few for {free.sum()} unpenalized parameters. For "
                "time effects, subtract each period's mean from the variables instead. With many "
                "periods, LinearModel with absorbed effects has little bias; many regressors "
                "need fit_regularized()."
            )
        if self._k_moments < len(names):
            raise IdentificationError(
                f"The model has {len(names)} parameters but only {self._k_moments} moments: there "
                "are too few periods for its lags, or max_lag is too low. Use fewer lags as "
                "regressors, or more as instruments."
            )

    def _check_size(self, problem: Problem) -> None:
        if (count := problem.moments.k_moments) >= problem.moments.nobs:
            raise TooLargeError(
                f"The model has {count} moments for {problem.moments.nobs} subjects, which are too "
                f"many for a fit without a penalty on them. {_FEWER}"
            )
        super()._check_size(problem)

    def _results(self, request: Request, estimate: Estimate) -> DynamicPanelResults:
        model, solution = request.model, estimate.solution
        assert isinstance(model, DynamicPanelModel)
        notes, free = [*request.notes, *model._moment_notes()], estimate.reduction.free
        if isinstance(estimate, Choice) and estimate.params is not None:
            free = estimate.params[free]
        control = request.method.control
        if solution.outcome == "diverged" and not isinstance(estimate, Choice):
            solution = past_infinity(solution, estimate.reduction.theta, control)
            message = (
                "The instruments are so weak that the profile is nearly flat out to infinity, and "
                "the estimate says little. conf_set() gives the values that the data allow."
            )
            notes.append(Note(message, InferenceWarning))
        if solution.converged:
            minima = local_minima(solution, self._instrumented[free], control)
            moved = minima[0] is not solution
            # A penalized fit stays on the path that chose it.
            terms = solution.objective.penalty, solution.objective.moment_penalty
            if not any(term and term.level and term.factors.any() for term in terms):
                estimate = replace(estimate, solution=(solution := minima[0]))
            others = [own.state for own in minima if own is not solution]
            if moved or (others and others[0].statistic < solution.state.statistic + _RIVAL):
                notes.append(self._rivalry(request.problem, free, solution.state, others[0]))
        return super()._results(replace(request, notes=notes), estimate)

    def _rivalry(self, problem: Problem, free: Array, ours: State, rival: State) -> Note:
        k = np.argmax(np.abs(rival.theta - ours.theta) * self._instrumented[free])
        here, there = (
            f"{own.theta[k] * problem.params.scale[free[k]]:.3g} (statistic {own.statistic:.2f})"
            for own in (ours, rival)
        )
        message = (
            f"The profile has rival minima: {self._param_names[free[k]]} is {here} at the "
            f"estimate, and {there} at another. The moments are too weak to choose, and standard "
            'errors describe only the first; plot_profile(name, calibration="chi2") shows both.'
        )
        cure = " system=True adds information, if its moments hold."
        return Note(message + cure * (not self.system), InferenceWarning)

    def _moment_notes(self) -> list[Note]:
        """Return what a summary says about the choice of moments."""
        layout, names, notes = self._layout, np.array(self._param_names), []
        if not layout.instrumented:
            message = (
                "No regressor is a lag of the response, endogenous or predetermined, so all are "
                "taken to be strictly exogenous. Write lag(y, 1) in a formula for a lag."
            )
            notes.append(Note(message, SpecificationWarning))
        # A regressor's own moment is spent on its parameter, and does no harm.
        spare, subjects = self._k_moments - sum(~self._instrumented), len(self._subjects.labels)
        if self._pooled:
            message = (
                "The moments were too many for the subjects. Those marked [pooled] sum a lag over "
                "all periods, in forward orthogonal deviations, and have no penalty."
            )
            notes.append(Note(message))
        elif spare > self._room:
            message = (
                f"{self._k_moments} moments are too many for {subjects} subjects: the estimates "
                f"are noisy, and the tests unreliable. {_FEWER}"
            )
            notes.append(Note(message, InferenceWarning))
        exogenous = self._default_weights() > 0
        random = exogenous & self._invariant & self.system
        breaks = [layout.periods[p] for p, q in pairwise(layout.periods) if q > p + 1]
        lists = {
            "Instruments: the lags of": [
                f"{v} from {first} on" for v, first, _ in layout.variables
            ],
            "Taken to be strictly exogenous:": names[exogenous].tolist(),
            "Taken to be uncorrelated with the subjects' effects too:": names[random].tolist(),
            "Left out, since too few subjects have them: the moments": self._all_instruments[1],
            "Subjects that give no equation:": [layout.too_short] * (layout.too_short > 0),
            "No subject has an equation in the period after": breaks,
        }
        return notes + [Note(f"{text} {listing(own)}.") for text, own in lists.items() if own]

    def _facts(self) -> Facts:
        kind = "System" if self.system else "Difference"
        facts = [("Moments:", kind + ", collapsed" * self.collapse)]
        return facts + [("Deepest lag:", str(self.max_lag))] * (self.max_lag is not None)

    def _absorbed(self, params: Array) -> Absorbed:
        dummies, names, subjects = self._dummies, self._dataset.names, self._subjects
        codes = [subjects.codes]
        if dummies.any():
            # Differences do not tie the periods after a break to those before it.
            bases = np.unique(self._period[~self.exog[:, dummies].any(axis=1)])
            codes.append(levels(np.searchsorted(bases, self._period, "right")).codes)
        effects = Effects(Factors(codes), np.ones(len(self.endog)))
        own, *shifts = effects.coefficients(self.endog - self.exog @ params)
        found = [pd.Series(own, subjects.labels, name=names["groups"][0])]
        for shift in shifts:
            by_row = pd.Series(self.exog[:, dummies] @ params[dummies] + shift[codes[1]])
            found.append(by_row.groupby(self.time).first().rename(names["time"][0]))
        return Absorbed(effects=found, slack=[], lost_levels=[], rank=0, rsquared_within=np.nan)

    def _new_exog(self, exog: Any, transform: bool = True) -> tuple[Array, pd.Index | None]:
        if exog is None:
            return super()._new_exog(None)
        if transform and "exog" in self._designs:
            groups, time = (self._new_labels(name, None, exog) for name in ("groups", "time"))
            if groups is None or time is None:
                raise InputError("For lags of new rows, groups and time must name columns of data.")
            with lags.lags_within(groups, time[:, 0], self._layout.step):
                matrix, index = super()._new_exog(exog)
            wanted, built = self._dataset.names["exog"], self._designs["exog"].columns
            matrix = matrix[:, checks.positions("exog", wanted, built)]
        else:
            matrix, index = super()._new_exog(exog, transform=False)
        return np.pad(matrix, ((0, 0), (0, self._dummies.sum()))), index

    def _index(
        self,
        params: Array,
        matrix: Array,
        exog: ArrayLike | None,
        offset: Column,
        exposure: Column,
        absorb: Column,
        absorbed: Absorbed,
    ) -> Array:
        """Return the mean of some rows; NaN if the fit has no effect for the subject or period."""
        if offset is not None or exposure is not None:
            raise InputError("A dynamic panel has no offset or exposure.")
        sources = [("groups", None), ("time", None)] if absorb is None else [("absorb", absorb)]
        found = [self._new_labels(name, value, exog) for name, value in sources]
        labels = [
            c for own in found if own is not None for c in own.T[: 1 if absorb is None else 2]
        ]
        if len(labels) < len(absorbed.effects) or len(labels[0]) != len(matrix):
            wanted = " and ".join(str(effect.name) for effect in absorbed.effects)
            raise InputError(
                f"Pass absorb= with the {wanted} of each of the {len(matrix)} new rows."
            )
        mean = matrix @ (params * ~self._dummies)
        for effect, own in zip(absorbed.effects, labels, strict=False):
            mean += effect.reindex(pd.Index(own).infer_objects()).to_numpy()
        return mean

    def predict(
        self, params: ArrayLike, exog: ArrayLike | None = None, *, absorb: Column = None
    ) -> Array:
        """Return the mean of the response at some parameters; see `DynamicPanelResults`."""
        self._require_data("Finding the effects for these params")
        theta = checks.parameter_vector("params", params, self._param_names)
        matrix = self._new_exog(exog, transform=False)[0]
        return self._index(theta, matrix, exog, None, None, absorb, self._absorbed(theta))


def _require_labels(groups: Column, time: Column) -> None:
    for name, value, meaning in (("groups", groups, "subject"), ("time", time, "period")):
        if value is None:
            raise InputError(f"{name} must give the {meaning} of each row; got None.")
