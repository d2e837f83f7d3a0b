"""Panels with a lagged response, by Arellano and Bond's or Blundell and Bond's moments."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import Array, ArrayLike, Column, Data, Missing, Names
from pelmodels.exceptions import (
    IdentificationError,
    InferenceWarning,
    InputError,
    TooLargeError,
    UnsupportedError,
    listing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset
from pelmodels.inputs.formulas import dynamic as formulas
from pelmodels.inputs.options import FormulaOptions, WeightOptions, takes_options
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.dependence import Dependence, Levels, levels
from pelmodels.models.dynamic_data import Layout, read_panel
from pelmodels.models.rows import Smoothing
from pelmodels.moments.dynamic import Specification, dynamic_problem
from pelmodels.moments.dynamic_instruments import Equations, Variable
from pelmodels.moments.problem import Problem
from pelmodels.reporting.tables import Facts
from pelmodels.results.assembly import Note, Request
from pelmodels.results.dynamic import DynamicPanelResults
from pelmodels.solvers.dynamic_minima import local_minima
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.reduction import RANK_TOL
from pelmodels.solvers.settings import FEW_MOMENTS, Estimate, Method

__all__ = ["DynamicPanelModel"]

# Another minimum is a rival while a likelihood-ratio test at 1% could not tell it from the lowest.
_RIVAL = 6.63
_FEWER = "Call fit_regularized(), which selects among them, or build the model with collapse=True"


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
    {'lag(y, 1)': 0.5} ['lag(y, 2) [2]', 'lag(y, 2) [3]']
    """

    _results_class = DynamicPanelResults
    _row_options = (*BaseMomentModel._row_options, "time")
    _redundancy_expected = True
    _schema: ClassVar[dict[str, str]] = {
        **{name: name for name in ("system", "max_lag", "collapse")},
        "layout": "_saved_layout",
        "pooled": "_pooled",
    }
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
        self.system, self.collapse = (
            checks.flag("system", system),
            checks.flag("collapse", collapse),
        )
        self.max_lag = None if max_lag is None else checks.count("max_lag", max_lag, least=2)
        dataset, layout = read_panel(
            {"endog": endog, "exog": exog, "groups": groups, "time": time},
            {"endogenous": endogenous, "predetermined": predetermined},
            {**options},
            missing,
            self.system,
            checks.flag("time_effects", time_effects),
        )
        self._saved_layout, self._pooled = layout._asdict(), False
        super().__init__(dataset, Smoothing())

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
        roles = {name: given.pop(name, None) for name in formulas.ROLES}
        evaluated = formulas.evaluate(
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
    def _time_effects(self) -> Array:
        return np.arange(len(self._param_names))[
            len(self._param_names) - self._layout.n_time_effects :
        ]

    @property
    def _terms(self) -> dict[str, list[int]]:
        terms, dummies = super()._terms, self._time_effects.tolist()
        if not dummies:
            return terms
        others = {name: own for name, own in terms.items() if not set(own) & set(dummies)}
        return others | {self._dataset.names["time"][0]: dummies}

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
        return Equations(subjects, periods, self._layout.periods, weights / weights.mean())

    @cached_property
    def _specification(self) -> Specification:
        layout = self._layout
        variables = [
            Variable(name, history, first, count)
            for (name, first, count), history in zip(layout.variables, self._history, strict=True)
        ]
        roles = np.full(len(self._param_names), "exogenous", dtype=object)
        roles[layout.instrumented], roles[self._time_effects] = "instrumented", "time"
        return Specification(
            self._equations,
            self.endog[self._order],
            self.exog[self._order],
            self._param_names,
            roles,
            variables,
            self.system,
            self.max_lag,
            self.collapse,
            self._pooled,
        )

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
        return dataclasses.replace(dependence, on_rows=few)

    @property
    def _k_moments(self) -> int:
        return len(self._specification.instruments[0])

    def _unit_labels(
        self, bandwidth: float | None, on_rows: bool = False
    ) -> tuple[pd.Index, Array | slice]:
        return self._dependence(bandwidth, on_rows).units(self._subjects.labels)

    def _nobs(self) -> int:
        rows = self._order if self.system else self._order[self._equations.differenced]
        return len(rows) if self.freq_weights is None else round(self.freq_weights[rows].sum())

    def _build(self, centre: bool) -> Problem:
        return dynamic_problem(self._specification, self._const_idx if centre else None)

    def momcond(self, params: ArrayLike) -> Array:
        """Return the moments at some parameters, with a row for each subject in sorted order."""
        self._require_data("momcond")
        problem = self._build(True)
        theta = problem.params.from_user(
            checks.parameter_vector("params", params, self._param_names)
        )
        return problem.moments.at(theta).values.dense() / problem.moment_scales

    def _default_weights(self) -> Array:
        weights = super()._default_weights()
        weights[self._layout.instrumented] = weights[self._time_effects] = 0
        return weights

    @property
    def _crowded(self) -> bool:
        return self._k_moments > FEW_MOMENTS * len(self._subjects.labels)

    def _request(
        self,
        method: Method,
        cov_type: str | None,
        weights: Array | None,
        start_params: ArrayLike | None,
    ) -> Request:
        self._require_data("A fit")
        model, pooled = self, weights is not None and self._crowded
        if pooled != self._pooled:
            model = copy.copy(self)
            model._pooled = pooled
        cov_type = "jackknife" if cov_type is None else cov_type
        return BaseMomentModel._request(model, method, cov_type, weights, start_params)

    def _check_counts(self, problem: Problem) -> None:
        specification, names = self._specification, np.array(self._param_names)
        if not self.system and (fixed := specification.invariant).any():
            raise IdentificationError(
                f"Differencing removes {listing(names[fixed])}, which never changes within a "
                "subject. Leave it out, or pass system=True if it is uncorrelated with the "
                "subjects' effects. For dummies of the periods, pass time_effects=True."
            )
        order = np.argsort(specification.roles != "time", kind="stable")
        columns = specification.swept(specification.design)[:, order]
        if (dependent := np.delete(order, independent_columns(columns, RANK_TOL))).size:
            raise IdentificationError(
                f"Not identified: {listing(names[dependent])}; apart from the subjects' effects it "
                "is a combination of other regressors or of the time effects. Leave it out."
            )
        if problem.moments.k_moments < len(names):
            raise IdentificationError(
                f"The model has {len(names)} parameters but only {problem.moments.k_moments} "
                "moments: there are too few periods for its lags, or max_lag is too low. Use fewer "
                "lags as regressors, or more as instruments."
            )
        if problem.moments.k_moments >= problem.moments.nobs:
            raise TooLargeError(
                f"The model has {problem.moments.k_moments} moments for {problem.moments.nobs} "
                f"subjects, which are too many for a fit without a penalty. {_FEWER} and max_lag=."
            )
        super()._check_counts(problem)

    def _results(self, request: Request, estimate: Estimate) -> DynamicPanelResults:
        notes, solution = list(request.notes), estimate.solution
        model = request.model
        assert isinstance(model, DynamicPanelModel)
        if solution.objective.moment_penalty is None and model._crowded and not model._pooled:
            message = (
                f"{model._k_moments} moments are too many for {len(model._subjects.labels)} "
                f"subjects: the estimates are noisy, and the tests unreliable. {_FEWER}."
            )
            notes.append(Note(message, InferenceWarning))
        if solution.objective.penalty is None and solution.converged:
            axes = np.flatnonzero(np.isin(estimate.reduction.free, self._layout.instrumented))
            best, *others = local_minima(solution, axes, request.method.control)
            estimate = dataclasses.replace(estimate, solution=best)
            rivals = [own for own in others if own.state.statistic < best.state.statistic + _RIVAL]
            if rivals:
                rival = dataclasses.replace(estimate, solution=rivals[0])
                notes.append(
                    Note(self._rivalry(request.problem, estimate, rival), InferenceWarning)
                )
        return super()._results(dataclasses.replace(request, notes=notes), estimate)

    def _rivalry(self, problem: Problem, best: Estimate, rival: Estimate) -> str:
        ours, theirs = (problem.params.to_user(own.theta) for own in (best, rival))
        moved = np.array(self._layout.instrumented)
        k = moved[np.argmax(np.abs(best.theta - rival.theta)[moved])]
        return (
            f"The profile has rival minima: {self._param_names[k]} is {ours[k]:.3g} at the lowest, "
            f"with a statistic of {best.solution.state.statistic:.2f}, and {theirs[k]:.3g} at "
            f"another, with {rival.solution.state.statistic:.2f}. The moments are weak, "
            "and standard errors describe only the first. conf_set() gives every value that the "
            "data allow; system=True adds information, if its moments hold."
        )

    def _facts(self) -> Facts:
        kind = "System" if self.system else "Difference"
        facts = [("Moments:", kind + ", collapsed" * self.collapse)]
        return facts + [("Deepest lag:", str(self.max_lag))] * (self.max_lag is not None)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Refuse: predictions need the subjects' effects, which the results have."""
        raise UnsupportedError("Call predict() of the results, which know the subjects' effects.")


def _require_labels(groups: Column, time: Column) -> None:
    for name, value, meaning in (("groups", groups, "subject"), ("time", time, "period")):
        if value is None:
            raise InputError(f"{name} must give the {meaning} of each row; got None.")
