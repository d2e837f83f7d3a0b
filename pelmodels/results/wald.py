"""Wald inference, for the results of every model."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
)
from statsmodels.stats.multitest import multipletests

from pelmodels._types import (
    Array,
    ArrayLike,
    Hypothesis,
    Matrix,
    Names,
    Vector,
)
from pelmodels.exceptions import InputError, UnsupportedError, listing, warn
from pelmodels.inference.calibration import ChiSquare, t_cutoff, t_pvalue
from pelmodels.inference.simultaneous import Simultaneous
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import check_consistent
from pelmodels.inputs.model import DataModel
from pelmodels.results.base import BaseResults
from pelmodels.results.record import Estimates
from pelmodels.solvers.linalg import independent_columns

_UNTESTED = math.nan, math.nan, 0, math.nan


def too_few_clusters(needed: float, rank: int) -> str:
    return (
        f"A joint test of {needed} contrasts needs more clusters than that: their covariance has "
        f'rank {rank}. Test fewer at a time, or all of them with summary(adjust="max").'
    )


class WaldResults(BaseResults):
    """Estimates with a covariance on some of them."""

    # What to call for a coefficient that has no standard error.
    _unselected_advice = "Test the selected coefficients only."

    def __init__(self, model: DataModel, record: Estimates) -> None:
        super().__init__(model, record)
        self._freedom, self._use_t = record.freedom, record.freedom is not None
        self._cautioned = False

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
        """Two-sided Wald p-values, from t with `df_inference` degrees of freedom."""
        self._check_level(self._support)
        return t_pvalue(self.tvalues, self._df)

    @cached_property
    def _df(self) -> Array:
        df = np.full(len(self.params), np.nan)
        df[self._support] = np.inf if self._freedom is None else self._freedom.df
        return df

    @property
    def df_inference(self) -> Vector:
        """The degrees of freedom of each parameter's t law; infinite where the law is normal."""
        return self._by_parameter(self._df.copy(), np.arange(len(self.params)))

    @property
    def _df_denom(self) -> float:
        """The degrees of freedom of a t or F test that the covariance does not give."""
        return self.df_resid

    def _contrast_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row."""
        if self._freedom is None:
            return np.full(len(contrasts), np.inf)
        return self._freedom.of_contrasts(contrasts[:, self._support])

    def _wald_law(self, contrasts: Array) -> ChiSquare:
        """Return the law of the Wald statistic of some contrasts."""
        own = contrasts[:, self._support]
        sizes = np.nan_to_num(self.bse[self._support], nan=1.0)
        own = own[independent_columns((own * np.where(sizes > 0, sizes, 1)).T, 1e-10)]
        return ChiSquare(len(own)) if self._freedom is None else self._freedom.law(own)

    def _check_level(self, asked: Array, joint: bool = False) -> None:
        """Warn if asymptotic inference on some positions, or rows of contrasts, is doubtful."""
        self._warn_of_caveats()

    def _caveats(self) -> list[tuple[type[Warning], str]]:
        """Return what undermines all inference from this fit, whatever its method."""
        return []

    def _warn_of_caveats(self) -> None:
        if not self._cautioned:
            self._cautioned = True
            for category, message in self._caveats():
                warn(message, category)

    def _row_errors(self, matrix: Array) -> tuple[Array, Array]:
        """Return the standard error and the degrees of freedom of each row of `matrix @ params`."""
        self._check_level(self._support)
        errors = np.linalg.norm(self._selected_root(matrix[:, self._support]), axis=1)
        return errors, self._contrast_df(matrix)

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
        root = self._selected_root(contrasts[:, self._support])
        root = np.column_stack([root, np.zeros(len(root))])
        root[self._unselected(contrasts).any(axis=1)] = np.nan
        return root

    def _parameter_root(self, positions: Array) -> Array:
        root = np.full((len(self.params), self._cov_root.shape[1] + 1), np.nan)
        root[self._support] = np.pad(self._cov_root, ((0, 0), (0, 1)))
        return root[positions]

    def _selected_root(self, contrasts: Array) -> Array:
        """Return the root for contrasts of the selected parameters, NaN where one has no error."""
        lacking = np.isnan(self._cov_root).any(axis=1)
        root = contrasts @ np.nan_to_num(self._cov_root)
        root[contrasts[:, lacking].any(axis=1)] = np.nan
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
            root = self._parameter_root(self._positions(column, "column"))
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
        matrix, values = self._hypothesis(r_matrix)
        effect = matrix @ self.params
        sd = np.sqrt(np.diag(self.cov_params(r_matrix=matrix, cov_p=cov_p)))
        with np.errstate(all="ignore"):
            ratio = (effect - values) / sd
        if cov_p is None:
            self._check_level(matrix)
        if self._use_t if use_t is None else use_t:
            df: Array | float = self._df_denom
            if self._freedom is not None:
                df = self._contrast_df(matrix).squeeze()[()]
            return ContrastResults(effect=effect, t=ratio, sd=sd, df_denom=df)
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
        """Test linear hypotheses on selected coefficients jointly, as in statsmodels.

        With the jackknife it is Hotelling's F test, on degrees of freedom of its own.
        """
        matrix, values = self._hypothesis(r_matrix)
        check_consistent(matrix, values)
        rank, own = len(matrix), cov_p is None and invcov is None
        if own:
            self._require_selected(matrix, "A Wald test")
            self._check_level(matrix, joint=True)
        if invcov is None:
            cov = self.cov_params(r_matrix=matrix, cov_p=cov_p)
            invcov = np.full_like(cov, np.nan)
            if np.isfinite(cov).all() and cov.diagonal().all():
                # On the correlations, so that the units of a column cannot change the rank.
                sizes = np.outer(*2 * [np.sqrt(cov.diagonal())])
                invcov = np.linalg.pinv(cov / sizes, 1e-14, hermitian=True) / sizes
                rank = int(np.linalg.matrix_rank(cov / sizes, 1e-14, hermitian=True))
        gap = matrix @ self.params - values
        statistic, df = float(gap @ invcov @ gap), df_constraints or rank
        law = ChiSquare(df, df_resid=self._df_denom)
        if own and self._freedom is not None:
            law = self._wald_law(matrix)
            if rank < law.df:
                raise UnsupportedError(too_few_clusters(law.df, rank))
        if self._use_t if use_f is None else use_f:
            return ContrastResults(F=statistic / df / law.scale, df_denom=law.df_resid, df_num=df)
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
            rows[name] = self._term_test(hypothesis) if len(hypothesis) else _UNTESTED
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        table = pd.DataFrame(list(rows.values()), list(rows), columns)
        if self._use_t:
            return WaldTestResults(None, "F", None, table=table)
        return WaldTestResults(None, "chi2", None, table=table.drop(columns="df_denom"))

    def _term_test(self, hypothesis: Hypothesis) -> tuple[float, float, int, float]:
        if not self._use_t:
            test = self.wald_test(hypothesis)
            return test.statistic, test.pvalue, test.df_denom, math.inf
        matrix = self._hypothesis(hypothesis)[0]
        if len(matrix) > self._cov_root.shape[1]:
            return math.nan, math.nan, len(matrix), math.nan
        test = self.wald_test(hypothesis)
        return test.statistic, test.pvalue, int(test.df_num), test.df_denom

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of levels of a categorical term, as in statsmodels.

        Besides the methods of `multipletests`, "max" allows for the correlation between the
        differences, as Tukey's test does, and adds intervals that hold for all of them at once.
        """
        design = self.model._designs.get("exog")
        coding = design.contrast(term_name) if design else None
        if coding is None:
            raise UnsupportedError(
                f"term_name must be a categorical main effect of a formula; got {term_name!r}."
            )
        levels = list(factor_labels or coding[0])
        by_level = coding[1] @ self._unit_rows(self.model._terms[term_name])
        pairs = np.array(np.triu_indices(len(levels), 1))
        # Levels that drop_cols has merged are equal by construction.
        first, second = pairs[:, (coding[1][pairs[0]] != coding[1][pairs[1]]).any(axis=1)]
        contrasts = by_level[second] - by_level[first]
        self._require_selected(contrasts, "A pairwise comparison")
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
        alpha, tests = checks.significance(alpha), self.t_test(contrasts)
        frame, pvalues = tests.summary_frame(alpha=alpha), np.atleast_1d(tests.pvalue)
        frame.index = labels
        for name in [method] if isinstance(method, str) else method:
            if name.lower() == "max":
                family = Simultaneous(self._contrast_root(contrasts), checks.generator(None))
                adjusted = family.adjust(pvalues)
                frame[[f"lower-{name}", f"upper-{name}"]] = tests.conf_int(family.level(alpha))
                rejected = adjusted <= alpha
            else:
                with np.errstate(divide="ignore"):
                    rejected, adjusted = multipletests(pvalues, alpha, name)[:2]
            frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, rejected
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding[1],
        )

    def _wald_intervals(self, alpha: float, positions: Array) -> Array:
        self._check_level(positions)
        half = t_cutoff(alpha, self._df[positions]) * self.bse[positions]
        return self.params[positions, None] + np.column_stack([-half, half])

    def _coefficient_frame(self, alpha: float, positions: Array, intervals: Matrix) -> pd.DataFrame:
        columns = [self.params, self.bse, self.tvalues, t_pvalue(self.tvalues, self._df)]
        law = "t" if self._use_t else "z"
        return pd.DataFrame(
            np.column_stack([np.column_stack(columns)[positions], np.asarray(intervals)]),
            [self._names[k] for k in positions],
            ["coef", "std err", law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
        )
