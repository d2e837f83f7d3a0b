"""Wald inference, for the results of every model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    ArrayLike,
    Axes,
    Figure,
    Hypothesis,
    InferenceOptions,
    Intervals,
    Matrix,
    Names,
    Vector,
)
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import check_consistent, linear_hypothesis
from pelmodels.reporting import figures
from pelmodels.results.base import BaseResults


class WaldResults(BaseResults):
    """Estimates with a covariance on some of them."""

    # What to call for a coefficient that has no standard error.
    _unselected_advice = "Test the selected coefficients only."
    conf_int: Callable[..., Matrix]

    @cached_property
    def bse(self) -> Vector:
        """Standard errors; NaN for a coefficient that was not selected."""
        errors = np.full(len(self.params), np.nan)
        errors[self._support] = np.linalg.norm(self._cov_root, axis=1)
        return errors

    @cached_property
    def tvalues(self) -> Vector:
        """The estimates over their standard errors."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @cached_property
    def pvalues(self) -> Vector:
        """Two-sided Wald p-values, from the normal distribution."""
        return 2 * special.ndtr(-np.abs(self.tvalues))

    @cached_property
    def normalized_cov_params(self) -> Matrix:
        """The covariance of the estimates; the scale is 1."""
        width = len(self.params)
        checks.check_cells("The covariance", width, width, "Ask for cov_params(column=...).")
        return self.cov_params(column=np.arange(width))

    def _unselected(self, contrasts: Array) -> Array:
        """Mark the entries of `contrasts` that involve a coefficient without a variance."""
        outside = np.ones(len(self.params), dtype=bool)
        outside[self._support] = False
        return (contrasts != 0) & outside

    def _contrast_root(self, contrasts: ArrayLike) -> Array:
        contrasts = np.atleast_2d(np.asarray(contrasts, dtype=float))
        if contrasts.shape[1:] != self.params.shape:
            raise InputError(
                f"r_matrix must have {len(self.params)} columns, one per parameter; "
                f"got shape {contrasts.shape}."
            )
        root = contrasts[:, self._support] @ self._cov_root
        root = np.column_stack([root, np.zeros(len(root))])
        root[self._unselected(contrasts).any(axis=1)] = np.nan
        return root

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: Names | Array | None = None,
        scale: float | None = None,
        cov_p: Array | None = None,
        other: ArrayLike | None = None,
    ) -> Matrix:
        """Return the covariance of the estimates, or of contrasts of them.

        Only the entries that involve an unselected coefficient are NaN.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            R and S, for R Σ S′; S is R by default.
        column : name, position or a list of them, optional
            A block of the covariance.
        scale : float, optional
            A factor for the result.
        cov_p : ndarray, optional
            A covariance to use instead of the fit's.
        """
        if cov_p is not None or (other is not None and r_matrix is None):
            return LikelihoodModelResults.cov_params(self, r_matrix, column, scale, cov_p, other)
        if column is not None:
            if r_matrix is not None:
                raise InputError("Pass either column or r_matrix, not both.")
            root = np.full((len(self.params), self._cov_root.shape[1] + 1), np.nan)
            root[self._support] = np.pad(self._cov_root, ((0, 0), (0, 1)))
            root = root[self._positions(column, "column")]
            cov = root @ root.T if np.asarray(column).ndim else root[0] @ root[0]
        elif r_matrix is not None:
            root = self._contrast_root(r_matrix)
            cov = root @ (root if other is None else self._contrast_root(other)).T
            cov = cov if np.asarray(r_matrix).ndim > 1 else cov.squeeze()[()]
        else:
            cov = self.normalized_cov_params
        return cov * (1.0 if scale is None else scale)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: Array | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each of some linear hypotheses, as in statsmodels.

        A hypothesis that involves an unselected coefficient gets NaN.
        """
        matrix, values = linear_hypothesis(r_matrix, self._names)
        effect = matrix @ self.params
        sd = np.sqrt(np.diag(self.cov_params(r_matrix=matrix, cov_p=cov_p)))
        with np.errstate(all="ignore"):
            ratio = (effect - values) / sd
        if use_t:
            return ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=self.df_resid)
        return ContrastResults(
            effect=effect, statistic=ratio, sd=sd, df_denom=self.df_resid, distribution="norm"
        )

    def _require_selected(self, contrasts: Array, what: str) -> None:
        absent = np.flatnonzero(self._unselected(contrasts).any(axis=0))
        if absent.size:
            raise UnsupportedError(
                f"{what} needs selected coefficients, and the penalty set "
                f"{listing(self._names[k] for k in absent)} to zero. {self._unselected_advice}"
            )

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Array | None = None,
        invcov: Array | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses on selected coefficients jointly, as in statsmodels."""
        matrix, values = linear_hypothesis(r_matrix, self._names)
        check_consistent(matrix, values)
        rank = len(matrix)
        if invcov is None:
            if cov_p is None:
                self._require_selected(matrix, "A Wald test")
            cov = self.cov_params(r_matrix=matrix, cov_p=cov_p)
            invcov = np.full_like(cov, np.nan)
            if np.isfinite(cov).all() and cov.diagonal().all():
                # On the correlations, so that the units of a column cannot change the rank.
                sizes = np.outer(*2 * [np.sqrt(cov.diagonal())])
                invcov = np.linalg.pinv(cov / sizes, 1e-14, hermitian=True) / sizes
                rank = int(np.linalg.matrix_rank(cov / sizes, 1e-14, hermitian=True))
        gap = matrix @ self.params - values
        statistic, df = float(gap @ invcov @ gap), df_constraints or rank
        if use_f:
            return ContrastResults(F=statistic / df, df_denom=self.df_resid, df_num=df)
        return ContrastResults(
            chi2=statistic, df_denom=df, statistic=statistic, distribution="chi2", distargs=(df,)
        )

    def f_test(
        self, r_matrix: Hypothesis, cov_p: Array | None = None, invcov: Array | None = None
    ) -> ContrastResults:
        """Return `wald_test` as an F test."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, as in statsmodels.

        A term is tested on its selected columns, and gets NaN if it has none.
        """
        terms = self.model._terms
        tested = {k: v for k, v in terms.items() if len(v) > 1 or not skip_single}
        for part in combine_terms or ():
            tested[part] = [k for term, places in terms.items() if part in term for k in places]
        selected = set(self._support.tolist())
        hypotheses: list[tuple[str, Any]] = [
            (term, self._unit_rows([k for k in places if k in selected]))
            for term, places in tested.items()
        ]
        rows = {}
        hypotheses += extra_constraints or ()
        for name, hypothesis in hypotheses:
            test = self.wald_test(hypothesis) if len(hypothesis) else None
            rows[name] = (
                (test.statistic, test.pvalue, test.df_denom) if test else (np.nan, np.nan, 0)
            )
        columns = ["statistic", "pvalue", "df_constraint"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        return WaldTestResults(None, "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of levels of a categorical term, as in statsmodels."""
        design = self.model._designs.get("exog")
        coding = design.spec.contrast(term_name) if design else None
        if coding is None:
            raise UnsupportedError(
                f"term_name must be a categorical main effect of a formula; got {term_name!r}."
            )
        levels = list(factor_labels or coding[0])
        by_level = coding[1] @ self._unit_rows(self.model._terms[term_name])
        first, second = np.triu_indices(len(levels), 1)
        contrasts = by_level[second] - by_level[first]
        self._require_selected(contrasts, "A pairwise comparison")
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
        with np.errstate(divide="ignore"):
            frame = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding[1],
        )

    def _wald_intervals(self, alpha: float, positions: Array) -> Array:
        half = special.ndtri(1 - alpha / 2) * self.bse[positions]
        return self.params[positions, None] + np.column_stack([-half, half])

    def _coefficient_frame(self, alpha: float, positions: Array, intervals: Matrix) -> pd.DataFrame:
        columns = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues])[positions]
        return pd.DataFrame(
            np.column_stack([columns, np.asarray(intervals)]),
            [self._names[k] for k in positions],
            ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
        )

    def plot_coefficients(
        self,
        names: Names | Array | None = None,
        *,
        alpha: float = 0.05,
        method: Intervals = "wald",
        ax: Axes | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Figure:
        """Draw a forest plot of estimates and intervals.

        Parameters
        ----------
        names : list of str, optional
            By default the selected parameters, without the intercept.
        alpha, method, **options
            As for `conf_int`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        if names is None:
            names = [k for k in self._support if k != self.model._const_idx] or self._support
        positions = self._positions(names)
        ends = self.conf_int(alpha, method=method, names=positions, **options)
        estimates = pd.Series(self.params[positions], [self._names[k] for k in positions])
        kind = method.lower() if method.lower() == "projected" else method.title()
        label = f"Estimate, {100 * (1 - alpha):g}% {kind} interval"
        return figures.forest(estimates, pd.DataFrame(np.asarray(ends)), label, ax)
