"""Predictions with standard errors."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.inference.calibration import t_cutoff
from pelmodels.inputs import checks

__all__ = ["Prediction"]


class Prediction:
    """Predicted means with Wald intervals, as `get_prediction` returns them.

    Attributes
    ----------
    predicted_mean, predicted : ndarray
        The mean of the response in each row.
    se_mean, se : ndarray
        Its standard error, by the delta method.
    df : ndarray or float
        The degrees of freedom of each interval; infinite where its law is normal.
    row_labels : Index or None
    """

    def __init__(
        self,
        index: Array,
        index_se: Array,
        row_labels: pd.Index | None,
        inverse_link: Callable[[Array], Array] = np.asarray,
        slope: Callable[[Array], Array] = np.ones_like,
        df: Array | float = np.inf,
    ) -> None:
        self._index, self._index_se, self._inverse_link = index, index_se, inverse_link
        self.predicted = self.predicted_mean = inverse_link(index)
        self.se = self.se_mean = np.abs(slope(index)) * index_se
        self.row_labels, self.df = row_labels, df

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the ends of each mean's interval, formed on the scale of the link."""
        half = t_cutoff(checks.significance(alpha), np.asarray(self.df)) * self._index_se
        ends = [self._inverse_link(self._index + sign * half) for sign in (-1, 1)]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the means, their standard errors and their intervals."""
        return pd.DataFrame(
            np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)]),
            self.row_labels,
            ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"],
        )

    def __repr__(self) -> str:
        return f"<Prediction for {len(self.predicted_mean)} rows; see summary_frame()>"
