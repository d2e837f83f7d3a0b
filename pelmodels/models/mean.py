"""The mean of a variable or a vector."""

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import ArrayLike, Missing
from pelmodels.exceptions import FormulaError
from pelmodels.inputs import checks
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.options import DependenceOptions, takes_options
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.mean import MeanMoments
from pelmodels.moments.problem import Coordinates, Problem
from pelmodels.results.moment import MomentResults

__all__ = ["MeanModel"]


@takes_options
class MeanModel(BaseMomentModel[MomentResults]):
    """Means, from the moments x − θ. A formula lists the variables: "a + b ~ 1".

    Parameters
    ----------
    endog : array_like
        A vector, or a matrix with a column per variable.
    missing, **options

    Examples
    --------
    >>> import pelmodels as pm
    >>> print(pm.MeanModel(range(1, 11)).fit().lr_test("y = 4"))
    Likelihood-ratio test: statistic = 2.81853, df = 1, p-value = 0.09318 (chi2)
    """

    def __init__(
        self,
        endog: ArrayLike,
        *,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        checks.given(endog=endog)
        dataset, smoothing = read_rows(missing, options, {"endog": endog})
        super().__init__(dataset, smoothing, dataset.names["endog"])

    @classmethod
    def _formula_parts(cls, formula: str) -> syntax.Outline:
        bare = isinstance(formula, str) and "~" not in formula
        parts = syntax.outline(f"{formula} ~ 1" if bare else formula)
        if parts["exog"] != [("+", "1")]:
            raise FormulaError(
                f"The formula of a MeanModel must be like 'a + b ~ 1'; got {formula!r}. "
                "For regressors, use LinearModel."
            )
        return {"endog": parts["endog"]}

    def _build(self, centre: bool) -> Problem:
        data = np.array(self.endog, order="F")
        start = np.average(data, axis=0, weights=self._rows.row_weights)
        spread = data.std(axis=0)
        units = np.where(np.ptp(data, axis=0) > 0, spread, np.abs(start) + (start == 0))
        identity = Coordinates.scaling(np.ones(len(start)))
        return Problem(MeanMoments(data, units), start, identity, identity, list(self._param_names))
