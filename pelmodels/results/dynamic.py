"""The results of a dynamic panel: tests of serial correlation, effects and predictions."""

import itertools
import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Column, Vector
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.covariance import influence
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.formulas.dynamic import lags_within
from pelmodels.reporting.tables import Facts, Titled, format_number
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.moment import MomentResults
from pelmodels.results.moment_record import MomentFit

__all__ = ["DynamicPanelResults"]

# The summary remarks on correlation of the second order below this p-value.
_CORRELATED = 0.05


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicFit(MomentFit, kind="dynamic_fit"):
    """A fit with what its summary needs of the data, once they are gone."""

    serial_tests: dict[int, HypothesisTest]
    moment_notes: list[str]
    n_subjects: int


class DynamicPanelResults(MomentResults):
    """`MomentResults` with tests of serial correlation, and predictions.

    `nobs` counts the differenced equations, or with system moments those in levels.
    """

    model: Any

    @cached_property
    def _kept(self) -> DynamicFit:
        if isinstance(record := self._record, DynamicFit):
            return record
        tests = {}
        for order in (1, 2):
            try:
                tests[order] = self._serial_test(order)
            except UnsupportedError:
                break
        return DynamicFit(
            **{field.name: getattr(record, field.name) for field in fields(record)},
            serial_tests=tests,
            moment_notes=self._moment_notes(),
            n_subjects=len(self.model._subjects.labels),
        )

    def _lasting_record(self) -> MomentFit:
        lasting = super()._lasting_record()
        return DynamicFit(**vars(self._kept) | vars(lasting))

    def serial_test(self, order: int = 2) -> HypothesisTest:
        """Test that the differenced errors are uncorrelated with those some periods before.

        This is Arellano and Bond's test, which allows for the estimation of the parameters.
        Differencing makes the first order negative. A second order means that the errors
        themselves are correlated, and that the nearest lags are not valid instruments.

        Parameters
        ----------
        order : int

        Returns
        -------
        HypothesisTest
            The statistic has the sign of the correlation, and the p-value is two-sided.
        """
        order = checks.count("order", order)
        return self._kept.serial_tests.get(order) or self._serial_test(order)

    def _serial_test(self, order: int) -> HypothesisTest:
        model, name = self.model, f"Arellano-Bond test of order {order}"
        model._require_data(f"The {name}")
        products, slopes = model._specification.serial_products(self.params, order)
        if not products.any():
            raise UnsupportedError(
                f"There are too few periods for the {name}: no subject has two differenced "
                f"equations {order} apart."
            )
        context, rows = self._context, model._dependence(None, self._record.on_rows)
        with self._numerics():
            if not (self.converged and context.identified.efficient.identified):
                raise UnsupportedError(f"The {name} needs a converged fit; see summary().")
            changes = influence(context.identified) @ context.matrix.T
        counts = np.ones(len(products)) if rows.counts is None else rows.counts
        through_estimates = changes @ (counts @ slopes[:, self._support])
        terms = counts * products
        if rows.clusters and not rows.on_rows:
            terms = np.bincount(rows.clusters[0].codes, terms)
        terms = terms + through_estimates
        if rows.on_rows:
            terms = np.bincount(rows.clusters[0].codes, terms)
        copies = np.ones(len(terms)) if rows.clusters else counts
        units = copies.sum()
        variance = (
            ((terms - copies * terms.sum() / units) ** 2 / copies).sum() * units / (units - 1)
        )
        statistic, df = float(counts @ products / math.sqrt(variance)), round(units) - 1
        return HypothesisTest(name, statistic, ChiSquare(1, 1.0, df).pvalue(statistic**2), df, "t")

    def _moment_notes(self) -> list[str]:
        model, notes = self.model, []
        specification = model._specification
        if model._pooled:
            notes.append(
                "The moments were too many for the subjects. Those marked [pooled] sum a lag over "
                "all periods, in forward orthogonal deviations, and are exempt from the penalty."
            )
        if thin := specification.instruments[1]:
            notes.append(
                f"Too few subjects have these moments, which were left out: {listing(thin)}."
            )
        fixed = specification.invariant & (np.arange(len(self._names)) != model._const_idx)
        if model.system and (fixed := fixed & (specification.roles == "exogenous")).any():
            notes.append(
                "These never change within a subject, and are taken to be uncorrelated with its "
                f"effect: {listing(np.array(self._names)[fixed])}."
            )
        return notes

    def _notes(self) -> list[str]:
        notes, layout = [*super()._notes(), *self._kept.moment_notes], self.model._layout
        if layout.n_too_short:
            notes.append(f"{layout.n_too_short} subjects have too few periods, and were left out.")
        periods = list(layout.periods)
        if breaks := [
            layout.periods[p] for p, q in itertools.pairwise(periods) if q > p + 1
        ]:
            notes.append(f"No subject has an equation in the period after {listing(breaks)}.")
        if (test := self._kept.serial_tests.get(2)) is not None and test.pvalue < _CORRELATED:
            notes.append(
                "The errors seem serially correlated, which would make the instruments invalid. "
                "The model may lack a lag of the response, or time effects."
            )
        return notes

    def _model_facts(self) -> tuple[Facts, Facts]:
        model, rows = super()._model_facts()
        if len(self.model._dataset.names["groups"]) > 1:
            rows.insert(1, ("No. Subjects:", str(self._kept.n_subjects)))
        return model, rows

    def _extra_tables(self) -> list[Titled]:
        rows = [
            [f"order {order}", format_number(test.statistic, 3), f"{test.pvalue:.3f}"]
            for order, test in self._kept.serial_tests.items()
        ]
        table = [("Serial correlation of the differenced errors", [["", "t", "P>|t|"], *rows])]
        return [*table[: len(rows)], *super()._extra_tables()]

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The effect of each subject, as its mean residual; and any time effects.

        They rest on few rows each, and have no standard errors.
        """
        model, dummies = self.model, self.model._time_effects
        model._require_data("Finding the effects")
        residuals = pd.Series(model.endog - model.exog @ self.params)
        found, names = {}, model._dataset.names
        if dummies.size:
            by_period = pd.Series(model.exog[:, dummies] @ self.params[dummies])
            if not model.system:
                # Differences do not tie the periods after a break to those before it.
                stretch = np.isin(model._period, model._period[~model.exog[:, dummies].any(axis=1)])
                bases = np.unique(model._period[stretch])
                shift = residuals.groupby(np.searchsorted(bases, model._period, "right"))
                means = shift.transform("mean") - shift.mean().iloc[0]
                residuals, by_period = residuals - means, by_period + means
            found[names["time"][0]] = by_period.groupby(model.time).first()
        by_subject = residuals.groupby(model._subjects.codes).mean()
        return {names["groups"][0]: by_subject.set_axis(model._subjects.labels), **found}

    @property
    def fittedvalues(self) -> Vector:
        """The prediction of each row of the equations, with its subject's effect."""
        return None if self.model.endog is None else np.asarray(self.predict())

    @property
    def resid(self) -> Vector:
        """The response less its fitted value, in levels."""
        return None if self.model.endog is None else self.model.endog - self.fittedvalues

    def predict(
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        groups: Column = None,
        time: Column = None,
    ) -> Vector:
        """Return the mean of the response, given the regressors and the subject's effect.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows, by default those of the fit. A formula takes its lags from among them, so
            they must include the earlier periods. A row gets NaN if it lacks a lag, or if the
            fit has no effect for its subject or its period.
        transform : bool
            Pass `exog` through the formula, if the model has one. Otherwise it needs a column for
            each parameter but the time effects.
        groups, time : array_like, optional
            Needed for new rows, unless a formula took them from columns.

        Returns
        -------
        Series or ndarray
        """
        model, effects = self.model, self.effects
        names = self._names[: len(self._names) - len(model._time_effects)]
        labels = [model._new_labels(k, v, exog) for k, v in (("groups", groups), ("time", time))]
        if labels[0] is None or labels[1] is None:
            raise InputError("New rows need their subjects and periods: pass groups= and time=.")
        subjects, periods = labels[0][:, 0], labels[1][:, 0]
        if exog is None:
            matrix, index = model.exog[:, : len(names)], model._dataset.index
        elif transform and "exog" in model._designs:
            with lags_within(subjects, periods, model._layout.step):
                matrix, index = model._new_exog(exog)
            matrix = matrix[:, checks.positions("exog", names, model._designs["exog"].columns)]
        else:
            matrix, index = _regressors(exog, names), getattr(exog, "index", None)
        if not len(subjects) == len(periods) == len(matrix):
            raise InputError(
                f"groups and time must have a value for each of the {len(matrix)} rows."
            )
        mean = matrix @ self.params[: len(names)]
        for effect, own in zip(effects.values(), (subjects, periods), strict=False):
            mean += effect.reindex(pd.Index(own).infer_objects()).to_numpy()
        return pd.Series(mean, index) if isinstance(index, pd.Index) else mean

    def get_prediction(self, exog: ArrayLike | None = None, transform: bool = True) -> NoReturn:
        """Refuse: the subjects' effects have no standard errors."""
        raise UnsupportedError(
            "The subjects' effects have no standard errors, so predictions have none. Use "
            "predict(), or t_test for a difference within a subject."
        )


def _regressors(exog: ArrayLike, names: list[str]) -> Array:
    matrix, given = to_matrix("exog", exog)
    if given is not None and set(names) <= set(given):
        return matrix[:, [given.index(name) for name in names]]
    if given is not None or matrix.shape[1] != len(names):
        raise InputError(f"exog must have the columns {listing(names)}; got shape {matrix.shape}.")
    return matrix
