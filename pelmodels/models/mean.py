"""The mean of a variable or a vector."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pelmodels.exceptions import FormulaError
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import gather
from pelmodels.inputs.formulas import syntax
from pelmodels.models.base import BaseMomentModel
from pelmodels.moments.mean import MeanMoments
from pelmodels.moments.problem import Coordinates, Problem

__all__ = ["MeanModel"]


class MeanModel(BaseMomentModel):
    """Means, from the moments x − θ. A formula lists the variables: "a + b ~ 1".

    Parameters
    ----------
    endog : array_like
        A vector, or a matrix with a column per variable.
    missing : {"none", "drop", "raise"}
        "drop" leaves out rows with a missing value; otherwise such a value is an error.
    groups : array_like, optional
        Cluster labels. Rows may be dependent within a cluster.
    freq_weights : array_like, optional
        How often each row occurs.
    bandwidth : float or "auto", optional
        For a time series in order, smooth the moments over this many lags on each side.
    kernel : {"truncated", "bartlett"}, optional
        The weights of those lags. Giving it alone makes the bandwidth automatic.

    Examples
    --------
    >>> import pelmodels as pm
    >>> print(pm.MeanModel(range(1, 11)).fit().lr_test("y = 4"))
    Likelihood-ratio test: statistic = 2.81853, df = 1, p-value = 0.09318 (chi2)
    """

    def __init__(
        self,
        endog: Any,
        *,
        missing: str = "none",
        groups: Any = None,
        freq_weights: Any = None,
        bandwidth: float | str | None = None,
        kernel: str | None = None,
    ) -> None:
        checks.given(endog=endog)
        dataset = gather(
            {"endog": endog}, {"freq_weights": freq_weights}, {"groups": groups}, missing=missing
        )
        super().__init__(dataset, dataset.names["endog"], bandwidth, kernel)

    @classmethod
    def _formula_parts(cls, formula: str) -> Mapping[str, list[syntax.Term]]:
        bare = isinstance(formula, str) and "~" not in formula
        left, right = syntax.parse(f"{formula} ~ 1" if bare else formula)
        if right != [("+", "1")]:
            raise FormulaError(
                f"The formula of a MeanModel must be like 'a + b ~ 1'; got {formula!r}. "
                "For regressors, use LinearModel."
            )
        return {"endog": left}

    def _build(self, centre: bool) -> Problem:
        data = np.array(self.endog, order="F")
        start = np.average(data, axis=0, weights=self.freq_weights)
        spread = data.std(axis=0)
        units = np.where(np.ptp(data, axis=0) > 0, spread, np.abs(start) + (start == 0))
        identity = Coordinates.scaling(np.ones(len(start)))
        return Problem(MeanMoments(data, units), start, identity, identity, list(self._param_names))
