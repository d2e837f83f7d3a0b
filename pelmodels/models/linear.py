"""Linear regression."""

from typing import Any

from pelmodels.inputs import checks
from pelmodels.inputs.dataset import gather
from pelmodels.models.regression import RegressionModel

__all__ = ["LinearModel"]


class LinearModel(RegressionModel):
    """Linear regression, from the moments x (y − x′θ).

    Without a penalty the estimates are least squares and the standard errors HC0.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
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
    >>> from statsmodels.datasets import stackloss
    >>> model = pm.LinearModel.from_formula("STACKLOSS ~ .", stackloss.load_pandas().data)
    >>> print(model.fit().params.round(2).to_dict())
    {'Intercept': -39.92, 'AIRFLOW': 0.72, 'WATERTEMP': 1.3, 'ACIDCONC': -0.15}
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        missing: str = "none",
        groups: Any = None,
        freq_weights: Any = None,
        bandwidth: float | str | None = None,
        kernel: str | None = None,
    ) -> None:
        checks.given(endog=endog, exog=exog)
        vectors = {"endog": endog, "freq_weights": freq_weights}
        dataset = gather({"exog": exog}, vectors, {"groups": groups}, missing=missing)
        super().__init__(dataset, None, bandwidth, kernel)
