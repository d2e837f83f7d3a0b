"""Quantile regression, with or without instruments."""

import math
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import Array, ArrayLike, Missing
from pelmodels.exceptions import InputError
from pelmodels.inference.context import Context
from pelmodels.inputs import checks
from pelmodels.inputs.options import DependenceOptions, takes_options
from pelmodels.models.instrumented import InstrumentedModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.problem import Problem
from pelmodels.moments.quantile import CheckLoss, QuantileMoments
from pelmodels.reporting.tables import Facts
from pelmodels.results.assembly import Request
from pelmodels.results.regression import RegressionResults
from pelmodels.selection.quantile_pilot import quantile_pilot
from pelmodels.solvers.settings import Method

__all__ = ["QuantileModel"]

# A response is discrete if it has at most this many values, with this many rows to each.
_FEW_VALUES, _ROWS_PER_VALUE = 15, 4
# Ties matter once one value has half of the rows within two bandwidths of the fit, and this many.
_MANY_TIES = 10
# With fewer rows than this beyond the quantile, normal approximations fail.
_TAIL_ROWS = 5


@takes_options
class QuantileModel(InstrumentedModel[RegressionResults]):
    """Quantile regression, from the smoothed moments z (q − Φ((x′θ − y)/h)).

    Without instruments z is x. A formula gives them in a bracket: "y ~ w + [d ~ z1 + z2]". The
    default covariance is the jackknife, which allows for the noise of an estimated density.

    Parameters
    ----------
    endog : array_like
        The response, which should be continuous.
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
    quantile : float
        q, between 0 and 1.
    smoothing : float, optional
        The bandwidth h, in the response's units. By default it is n^(−1/3) times the spread of a
        pilot fit's residuals near the quantile. The attribute `smoothing` has the value in use.
    instrument : array_like, optional
        All instruments, with the exogenous regressors among them.
    missing, **options

    Examples
    --------
    >>> import pelmodels as pm
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> res = pm.QuantileModel.from_formula("foodexp ~ income", data, quantile=0.9).fit()
    >>> print(res.params["income"].round(2))
    0.69
    """

    _schema: ClassVar[dict[str, str]] = {
        "quantile": "quantile",
        "smoothing": "smoothing",
        "sparsity": "_sparsity",
        "pilot": "_pilot",
    }

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        quantile: float = 0.5,
        smoothing: float | None = None,
        *,
        instrument: ArrayLike | None = None,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog)
        if not (isinstance(quantile, Real) and 0 < quantile < 1):
            raise InputError(
                "quantile must be one number above 0 and below 1, such as 0.9 for the 90th "
                f"percentile; got {quantile!r}."
            )
        self.quantile = float(quantile)
        smoothing = None if smoothing is None else checks.number("smoothing", smoothing)
        matrices = {"exog": exog, "instrument": instrument}
        super().__init__(*read_rows(missing, options, matrices, {"endog": endog}))
        self._match_instruments()
        if np.ptp(response := self.endog[self._rows.counted]) == 0:
            raise InputError(
                f"The response {self.endog_names!r} is {response[0]:g} in every row; it must vary."
            )
        with self._fitting():
            linear = super()._build(centre=True)
            moments = replace(self._rows, clusters=(), kernel=None).wrap(
                linear.moments, linear.start
            )
            assert isinstance(moments, IndexMoments)
            theta, loss = quantile_pilot(moments, self.quantile, smoothing, self._default_weights())
        self.smoothing, self._sparsity = loss.smoothing, loss.sparsity
        self._pilot = linear.params.to_user(theta)

    def _build(self, centre: bool) -> Problem:
        problem = super()._build(centre)
        linear, loss = problem.moments, CheckLoss(self.quantile, self.smoothing, self._sparsity)
        assert isinstance(linear, IndexMoments)
        moments = QuantileMoments(
            linear.response,
            linear.design,
            linear.instruments,
            loss.dispersion,
            family=loss,
            owners=linear.owners,
            first_stage=linear.first_stage,
        )
        return replace(problem, moments=moments, start=problem.params.from_user(self._pilot))

    def _request(
        self,
        method: Method,
        cov_type: str | None,
        weights: Array | None,
        start_params: ArrayLike | None,
    ) -> Request:
        cov_type = "jackknife" if cov_type is None else cov_type
        return super()._request(method, cov_type, weights, start_params)

    def _check_estimates(self, params: Array, context: Context) -> list[str]:
        doubts = super()._check_estimates(params, context)
        if ties := self._ties(params):
            doubts.append(
                f"The response {self.endog_names!r} {ties}, but quantile inference needs a "
                "continuous one. The estimates depend on the smoothing, and the intervals need "
                "not cover the quantile. Model a probability or a count with "
                "GeneralizedLinearModel."
            )
        tail = self._nobs() * min(self.quantile, 1 - self.quantile)
        if tail < _TAIL_ROWS - 1e-9:
            doubts.append(
                f"About {tail:.2g} of the {self._nobs()} rows lie beyond the quantile "
                f"{self.quantile:g}, and intervals need at least {_TAIL_ROWS} to hold their level. "
                "Use more rows, or a quantile nearer to 0.5."
            )
        return doubts

    def _ties(self, params: Array) -> str | None:
        """Say how the response is discrete, if it is so where that matters."""
        counted = self._rows.counted
        response = self.endog[counted]
        if (distinct := len(np.unique(response))) <= min(
            _FEW_VALUES, len(response) / _ROWS_PER_VALUE
        ):
            return f"has only {distinct} distinct values"
        near = np.abs(response - (self.exog @ params)[counted]) <= 2 * self.smoothing
        values, counts = np.unique(response[near], return_counts=True)
        if counts.max(initial=0) < max(_MANY_TIES, near.sum() / 2):
            return None
        return f"is tied at {values[counts.argmax()]:g} in most rows near the fitted quantile"

    def _rsquared(self, params: Array) -> float:
        return math.nan

    def _facts(self) -> Facts:
        return [("Quantile:", f"{self.quantile:g}"), ("Smoothing:", f"{self.smoothing:.4g}")]
