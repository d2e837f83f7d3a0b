"""Linear regression."""

from typing_extensions import Unpack

from pelmodels._types import (
    ArrayLike,
    Missing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.options import (
    PanelOptions,
    takes_options,
)
from pelmodels.models.absorbing import AbsorbingModel
from pelmodels.models.rows import read_rows
from pelmodels.results.regression import RegressionResults

__all__ = ["LinearModel"]


@takes_options
class LinearModel(AbsorbingModel[RegressionResults]):
    """Linear regression, from the moments x (y − x′θ).

    Without a penalty the estimates are least squares and the standard errors HC0.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
    missing, **options

    Examples
    --------
    >>> import pelmodels as pm
    >>> from statsmodels.datasets import stackloss
    >>> model = pm.LinearModel.from_formula("STACKLOSS ~ .", stackloss.load_pandas().data)
    >>> print(model.fit().params.round(2).to_dict())
    {'Intercept': -39.92, 'AIRFLOW': 0.72, 'WATERTEMP': 1.3, 'ACIDCONC': -0.15}
    """

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        missing: Missing = "none",
        **options: Unpack[PanelOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog)
        super().__init__(*read_rows(missing, options, {"exog": exog}, {"endog": endog}))
        self._drop_uninformative()
