"""Generalized linear models."""

from typing import Any

from pelmodels.inputs import checks
from pelmodels.inputs.dataset import gather
from pelmodels.models.regression import RegressionModel

__all__ = ["GeneralizedLinearModel"]


class GeneralizedLinearModel(RegressionModel):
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
        endog: Any,
        exog: Any,
        family: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
        groups: Any = None,
        freq_weights: Any = None,
        bandwidth: float | str | None = None,
        kernel: str | None = None,
    ) -> None:
        checks.given(endog=endog, exog=exog)
        vectors = {
            "endog": endog,
            "offset": offset,
            "exposure": exposure,
            "freq_weights": freq_weights,
        }
        dataset = gather({"exog": exog}, vectors, {"groups": groups}, missing=missing)
        super().__init__(dataset, None, bandwidth, kernel)
        self._set_family(family)
