"""Generalized linear models."""

from statsmodels.genmod import families
from typing_extensions import Unpack

from pelmodels._types import (
    ArrayLike,
    Column,
    Missing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.options import (
    DependenceOptions,
    takes_options,
)
from pelmodels.models.dependence import read_rows
from pelmodels.models.regression import RegressionModel
from pelmodels.results.regression import RegressionResults

__all__ = ["GeneralizedLinearModel"]


@takes_options
class GeneralizedLinearModel(RegressionModel[RegressionResults]):
    """A generalized linear model, from its quasi-score x μ′(y − μ)/V(μ).

    Only the mean has to be right: inference allows for any variance, overdispersion included.

    Parameters
    ----------
    endog : array_like
        The response, in one column.
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
    family : statsmodels family, optional
        With its link; Gaussian by default.
    offset : array_like, optional
        Added to the linear index.
    exposure : array_like, optional
        Its logarithm is added to the index; for the log link only.
    missing, **options

    Examples
    --------
    >>> import pelmodels as pm
    >>> import statsmodels.api as sm
    >>> data = sm.datasets.spector.load_pandas().data
    >>> family = sm.families.Binomial()
    >>> model = pm.GeneralizedLinearModel.from_formula("GRADE ~ GPA + PSI", data, family=family)
    >>> print(model.fit().params.round(2).to_dict())
    {'Intercept': -11.6, 'GPA': 3.06, 'PSI': 2.34}
    """

    _row_options = ("groups", "freq_weights", "offset", "exposure")

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        family: families.Family | None = None,
        *,
        offset: Column = None,
        exposure: Column = None,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog)
        vectors = {"endog": endog, "offset": offset, "exposure": exposure}
        super().__init__(*read_rows(missing, options, {"exog": exog}, vectors))
        self._set_family(family)
