"""The results of a model with a regression function."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import ArrayLike, Column, Vector
from pelmodels.reporting.tables import Facts
from pelmodels.results.moment import MomentResults
from pelmodels.results.prediction import Prediction

__all__ = ["RegressionResults"]


class RegressionResults(MomentResults):
    """`MomentResults` with fitted values and predictions."""

    model: Any

    @property
    def rsquared(self) -> float:
        """One less the residual sum of squares over the total; NaN unless the model is linear."""
        return self._record.rsquared

    def _fit_facts(self) -> Facts:
        return [] if math.isnan(self.rsquared) else [("R-squared:", f"{self.rsquared:.3f}")]

    @property
    def fittedvalues(self) -> Vector:
        """The fitted mean of each row, offset included."""
        return None if self.model.endog is None else self.model.predict(self.params)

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
    ) -> Vector:
        """Return the mean of the response.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; by default those of the fit. A row with a missing value gets NaN.
        transform : bool
            Pass `exog` through the formula, if the model has one.
        offset, exposure : array_like, optional
            Needed for new rows if the model has them, unless a formula took them from a column.

        Returns
        -------
        Series or ndarray
        """
        matrix, labels = self.model._new_exog(exog, transform)
        index = self.model._index(self.params, matrix, exog, offset, exposure)
        mean = index if self.model.family is None else self.model.family.link.inverse(index)
        return mean if labels is None else pd.Series(mean, labels)

    def get_prediction(
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        offset: Column = None,
        exposure: Column = None,
    ) -> Prediction:
        """Return predicted means with standard errors, which take the selection as given.

        The arguments are those of `predict`.
        """
        model = self.model
        matrix, labels = model._new_exog(exog, transform)
        index = model._index(self.params, matrix, exog, offset, exposure)
        errors = np.linalg.norm(matrix[:, self._support] @ self._cov_root, axis=1)
        if model.family is None:
            return Prediction(index, errors, labels)
        return Prediction(
            index, errors, labels, model.family.link.inverse, model.family.link.inverse_deriv
        )
