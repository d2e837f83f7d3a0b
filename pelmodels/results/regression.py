"""The results of a model with a regression function."""

import math
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from pelmodels._types import ArrayLike, Column, Vector
from pelmodels.exceptions import InferenceWarning, UnsupportedError, warn
from pelmodels.inference.context import Context
from pelmodels.reporting.tables import Facts
from pelmodels.results import margins
from pelmodels.results.moment import MomentResults
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.prediction import Prediction
from pelmodels.results.source import MomentSource

__all__ = ["RegressionResults"]

# What exp(coef) is under a link, and under the log link by family.
_RATIOS = {links.Logit: "odds ratio", links.CLogLog: "hazard ratio"}
_LOG_RATIOS = {
    families.Binomial: "risk ratio",
    families.Poisson: "rate ratio",
    families.NegativeBinomial: "rate ratio",
}


class RegressionResults(MomentResults):
    """`MomentResults` with fitted values and predictions."""

    model: Any

    def __init__(
        self, model: MomentSource, record: MomentFit, context: Context | None = None
    ) -> None:
        super().__init__(model, record, context)
        if record.absorbed is not None:
            self.df_resid -= record.absorbed.rank

    @property
    def rsquared(self) -> float:
        """One less the residual sum of squares over the total; NaN unless the model is linear."""
        return self._record.rsquared

    @property
    def rsquared_within(self) -> float:
        """The same for what absorbed effects leave; NaN without them."""
        absorbed = self._record.absorbed
        return math.nan if absorbed is None else absorbed.rsquared_within

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The absorbed effects of each factor, by level, on the scale of the linear index.

        The first factor takes the intercept, and the others have a mean of zero over the rows.
        Levels that no chain of shared rows connects cannot be compared.
        """
        absorbed = self._record.absorbed
        return {} if absorbed is None else {str(e.name): e.copy() for e in absorbed.effects}

    def _effect_names(self) -> list[str]:
        return list(self.effects)

    def _model_facts(self) -> tuple[Facts, Facts]:
        model, rows = super()._model_facts()
        return [*model, *(("Absorbed:", f"{k} ({len(v)})") for k, v in self.effects.items())], rows

    def _fit_facts(self) -> Facts:
        values = {"R-squared:": self.rsquared, "Within R-squared:": self.rsquared_within}
        return [(name, f"{value:.3f}") for name, value in values.items() if not math.isnan(value)]

    @property
    def _link(self) -> links.Link:
        return links.Identity() if self.model.family is None else self.model.family.link

    @property
    def _ratio_name(self) -> str:
        if isinstance(self._link, links.Log):
            return _LOG_RATIOS.get(type(self.model.family), "ratio of means")
        return _RATIOS.get(type(self._link), "")

    def get_margeff(
        self,
        at: margins.At = "overall",
        method: margins.Measure = "dydx",
        atexog: margins.Settings | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> margins.MarginalEffects:
        """Return the effect of each column on the mean of the response, as in statsmodels.

        Means and medians use the model's weights, and the mean of the response includes any offset
        and exposure. With instruments it is the structural mean.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The mean of the rows' effects; the effect in a row of means, medians or zeros; or that
            in each row.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The slope; with "ey" that of log y, and with "ex" that in log x. With absorbed effects,
            only what does not depend on them: "dy" for the identity link, "ey" for the log link.
        atexog : dict, array_like or DataFrame, optional
            Values for some columns, by name or position; or rows to use in place of the data's.
        dummy : bool
            For a column of 0 and 1, the change between them. For a category of a formula, the
            change from its reference level.
        count : bool
            For other columns of whole numbers, half the change from one less to one more.

        Returns
        -------
        MarginalEffects
            With `margeff`, `margeff_se`, `conf_int()` and `summary()`.

        Examples
        --------
        >>> import pelmodels as pm
        >>> import statsmodels.api as sm
        >>> data, family = sm.datasets.spector.load_pandas().data, sm.families.Binomial()
        >>> model = pm.GeneralizedLinearModel.from_formula("GRADE ~ GPA + PSI", data, family=family)
        >>> print(model.fit().get_margeff(dummy=True).margeff.round(2))
        [0.4  0.36]
        """
        model, request = self.model, margins.Request.parse(at, method, dummy, count)
        model._require_data("get_margeff")
        mean = margins.Mean(self._link, logged=request.method.startswith("ey"))
        if self._record.absorbed is not None and not mean.is_index:
            raise UnsupportedError(
                f"method={method!r} depends on the absorbed effects, which have no standard "
                f'errors. Use method="{"dy" if mean.logged else "ey"}{request.method[2:]}".'
            )
        counted, ones = model._rows.counted, np.ones(len(model.exog))
        weights = (ones if model._rows.row_weights is None else model._rows.row_weights)[counted]
        offset = ones * model._total_offset(model.offset, model.exposure)
        rows = margins.Rows(model.exog[counted], offset[counted], weights / weights.sum())
        notes = [] if self.converged else ["The fit did not converge; see its summary()."]
        if doubt := self._selection_doubt(self._support):
            notes.append(doubt)
        if self._record.targets:
            warn(f"{doubt} Only the targets' coefficients allow for it.", InferenceWarning)
        with self._numerics():
            return margins.MarginalEffects(self, request, rows, atexog, mean, notes)

    @property
    def fittedvalues(self) -> Vector:
        """The fitted mean of each row, offset included."""
        return None if self.model.endog is None else np.asarray(self.predict())

    @property
    def resid(self) -> Vector:
        """The response less its fitted mean."""
        return None if self.model.endog is None else self.model.endog - self.fittedvalues

    def predict(
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        offset: Column = None,
        exposure: Column = None,
        absorb: Column = None,
    ) -> Vector:
        """Return the mean of the response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default those of the fit. A row with a missing value gets NaN.
        transform : bool
            Pass `exog` through the formula, if the model has one.
        offset, exposure, absorb : array_like, optional
            Needed for new rows if the model has them, unless a formula took them from a column.
            A row of an absorbed level that was dropped gets NaN.

        Returns
        -------
        Series or ndarray
        """
        matrix, labels = self.model._new_exog(exog, transform)
        index = self.model._index(
            self.params, matrix, exog, offset, exposure, absorb, self._record.absorbed
        )
        mean = index if self.model.family is None else self.model.family.link.inverse(index)
        return mean if labels is None else pd.Series(mean, labels)

    def get_prediction(
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        offset: Column = None,
        exposure: Column = None,
        absorb: Column = None,
    ) -> Prediction:
        """Return predicted means with standard errors, which take the selection as given.

        The arguments are those of `predict`. With absorbed effects the errors are NaN.
        """
        model = self.model
        matrix, labels = model._new_exog(exog, transform)
        index = model._index(
            self.params, matrix, exog, offset, exposure, absorb, self._record.absorbed
        )
        errors, df = self._row_errors(matrix)
        if self._record.absorbed is not None:
            errors[:] = np.nan
            warn(
                "Absorbed effects have no standard errors, so those of the predictions are NaN. "
                "For a difference between two rows of one level, use t_test.",
                InferenceWarning,
            )
        if model.family is None:
            return Prediction(index, errors, labels, df=df)
        return Prediction(
            index, errors, labels, model.family.link.inverse, model.family.link.inverse_deriv, df
        )
