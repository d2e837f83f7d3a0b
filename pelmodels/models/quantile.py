"""Quantile regression, with or without instruments."""

import math
from dataclasses import replace
from numbers import Real
from typing import ClassVar

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import Array, ArrayLike, Missing
from pelmodels.exceptions import InputError, listing
from pelmodels.inference.calibration import t_cutoff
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
from pelmodels.results.moment_record import MomentFit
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
# With fewer on one side of a dummy, none lies beyond in one sample of seven.
_DUMMY_TAIL_ROWS = 2
# The standard errors by which smoothing may move the share of rows below the fit.
_BIASED = 2
# At the end of a 95% interval the score should be near 2. Without a gap it is seldom below this.
_LEAST_SCORE = 1.0
# With this many degrees of freedom, an interval lies within the kernel's window.
_MANY_DF = 100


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
    quantile: float
    smoothing: float
    _sparsity: float
    _pilot: Array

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
        if self.kernel == "truncated" and isinstance(self.bandwidth, float) and self.bandwidth % 1:
            raise InputError(
                f"bandwidth counts the lags of a time series; got {self.bandwidth:g}. For the "
                "bandwidth of the quantile, in the response's units, use smoothing=."
            )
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

    @property
    def _loss(self) -> CheckLoss:
        return CheckLoss(self.quantile, self.smoothing, self._sparsity)

    def _build(self, centre: bool) -> Problem:
        problem = super()._build(centre)
        linear = problem.moments
        assert isinstance(linear, IndexMoments)
        moments = QuantileMoments(linear, self._loss)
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

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        params, counted, counts = record.params, self._rows.counted, self._rows.counts
        response, residuals = self.endog[counted], (self.endog - self.exog @ params)[counted]
        counts = np.ones(len(response)) if counts is None else counts[counted]
        doubts = [
            self._ties(response, residuals) or self._oversmoothing(residuals, counts),
            self._thin_tail(np.flatnonzero(params), counts),
        ]
        found = [doubt for doubt in doubts if doubt] or self._gaps(record, context)
        return [*super()._check_estimates(record, context), *found]

    def _ties(self, response: Array, residuals: Array) -> str | None:
        """Say how the response is discrete, if it is so where that matters."""
        near = response[np.abs(residuals) <= 2 * self.smoothing]
        values, counts = np.unique(near, return_counts=True)
        distinct = len(values) if len(values) > _FEW_VALUES else len(np.unique(response))
        if distinct <= min(_FEW_VALUES, len(response) / _ROWS_PER_VALUE):
            cause = f"has only {distinct} distinct values"
        elif counts.max(initial=0) >= max(_MANY_TIES, len(near) / 2):
            cause = f"is tied at {values[counts.argmax()]:g} in most rows near the fitted quantile"
        else:
            return None
        return (
            f"The response {self.endog_names!r} {cause}, but quantile inference needs a continuous "
            "one. The estimates depend on the smoothing, and the intervals need not cover the "
            "quantile. Model a probability or a count with GeneralizedLinearModel."
        )

    def _oversmoothing(self, residuals: Array, counts: Array) -> str | None:
        """Say if smoothing moves the share of rows below the fit by more than chance would."""
        q, scale = self.quantile, self._rows.scale
        weights = counts * (1.0 if scale is None else scale[self._rows.counted])
        weights = weights / weights.sum()
        shift = weights @ (self._loss.scores(residuals) - q + (residuals < 0))
        share = weights @ (weights / counts)
        if abs(shift) <= _BIASED * math.sqrt(q * (1 - q) * share) + len(self._pilot) * share:
            return None
        return (
            f"smoothing={self.smoothing:.3g} is too wide for these residuals: "
            f"{weights @ (residuals < 0):.0%} of the rows lie below the fitted quantile {q:g}. "
            "Pass a smaller one, in the response's units."
        )

    def _thin_tail(self, selected: Array, counts: Array) -> str | None:
        """Say if too few rows lie beyond the quantile, in all or on one side of a dummy."""
        q, total, counted = self.quantile, counts.sum(), self._rows.counted
        advice = "Use more rows, or a quantile nearer to 0.5."
        if (tail := round(total * min(q, 1 - q), 9)) < _TAIL_ROWS:
            return (
                f"About {tail:.2g} of the {total:.0f} rows lie beyond the quantile {q:g}, and "
                f"intervals need at least {_TAIL_ROWS} to hold their level. {advice}"
            )
        rare = []
        for k in selected:
            column = self.exog[counted, k]
            ones = counts @ (column == 1)
            fewer = min(ones, total - ones)
            if (
                0 < round(tail * fewer / total, 9) < _DUMMY_TAIL_ROWS
                and not column[column != 1].any()
            ):
                rare.append(f"{self._param_names[k]} ({fewer:.0f} rows)")
        if not rare:
            return None
        return (
            f"Under {_DUMMY_TAIL_ROWS} rows are expected beyond the quantile {q:g} for "
            f"{listing(rare)}, so those estimates are biased and their intervals may fall short. "
            f"{advice}"
        )

    def _gaps(self, record: MomentFit, context: Context) -> list[str]:
        """Say whose Wald interval reaches into a gap, where the density is not that at the fit."""
        errors = np.linalg.norm(record.cov_root, axis=1)
        df = np.full(len(errors), np.inf) if record.freedom is None else record.freedom.df
        halves = t_cutoff(0.05, df) * errors
        doubted = np.isfinite(halves) & (halves > 0) & ((df < _MANY_DF) | (record.freedom is None))
        short = [
            self._param_names[record.support[k]]
            for k in np.flatnonzero(doubted)
            if context.identified.score_at(context.matrix[k], halves[k]) < _LEAST_SCORE
        ]
        if not short:
            return []
        return [
            f"The Wald interval of {listing(short)} is too short: the residuals have a gap near "
            "the quantile, so the data hardly reject one of its ends. Use "
            f'summary(intervals="{context.default_intervals}").'
        ]

    def _rsquared(self, params: Array) -> float:
        return math.nan

    def _facts(self) -> Facts:
        return [("Quantile:", f"{self.quantile:g}"), ("Smoothing:", f"{self.smoothing:.4g}")]
