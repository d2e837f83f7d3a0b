"""What the results of every model share: Wald inference, labels and saving."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from pelmodels._types import Array
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import check_consistent, linear_hypothesis
from pelmodels.inputs.model import DataModel, own_attributes
from pelmodels.reporting import adapters, figures
from pelmodels.results import saving
from pelmodels.results.hypothesis import HypothesisTest

# Past this many parameters, a summary lists the selected ones and counts the rest.
WIDE = 30


class WaldResults(LikelihoodModelResults):
    """Estimates with a covariance on some of them.

    Attributes must be arrays, frames or built-in values, since they are what a saved file
    holds; anything derived belongs in a `cached_property`.

    Parameters
    ----------
    model : DataModel
    params : ndarray
    support : ndarray
        The positions of the parameters that were estimated; the others are fixed at zero.
    cov_root : ndarray
        F, with a row for each of `support`, such that their covariance is F F′.
    """

    scale = 1.0
    _use_t = False
    # The attributes that hold a value per row, which remove_data() sets to None.
    _row_attributes: tuple[str, ...] = ()
    # What to call for a coefficient that has no standard error.
    _unselected_advice = "Test the selected coefficients only."

    def __init__(self, model: DataModel, params: Array, support: Array, cov_root: Array) -> None:
        self.model, self.params = model, params
        self._support, self._cov_root = support, cov_root
        self.k_constant = model.k_constant
        self.nobs = len(next(iter(model._dataset.arrays.values())))
        self.df_model = len(support) - self.k_constant
        self.df_resid = self.nobs - len(support)

    @property
    def _names(self) -> list[str]:
        return self.model.data.param_names

    @property
    def selected(self) -> list[str]:
        """The names of the parameters that were not set to zero."""
        return [self._names[k] for k in self._support]

    @cached_property
    def bse(self) -> Array:
        """Standard errors; NaN for a coefficient that was not selected."""
        errors = np.full(len(self.params), np.nan)
        errors[self._support] = np.linalg.norm(self._cov_root, axis=1)
        return errors

    @cached_property
    def tvalues(self) -> Array:
        """The estimates over their standard errors."""
        with np.errstate(all="ignore"):
            return self.params / self.bse

    @cached_property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values, from the normal distribution."""
        return 2 * special.ndtr(-np.abs(self.tvalues))

    @cached_property
    def normalized_cov_params(self) -> Array:
        """The covariance of the estimates; the scale is 1."""
        width = len(self.params)
        checks.check_cells("The covariance", width, width, "Ask for cov_params(column=...).")
        return self.cov_params(column=np.arange(width))

    def _unselected(self, contrasts: Array) -> Array:
        """Mark the entries of `contrasts` that involve a coefficient without a variance."""
        outside = np.ones(len(self.params), dtype=bool)
        outside[self._support] = False
        return (contrasts != 0) & outside

    def _contrast_root(self, contrasts: Any) -> Array:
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
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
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
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        if column is not None:
            if r_matrix is not None:
                raise InputError("Pass either column or r_matrix, not both.")
            root = np.full((len(self.params), self._cov_root.shape[1] + 1), np.nan)
            root[self._support] = np.pad(self._cov_root, ((0, 0), (0, 1)))
            root = root[checks.positions("column", column, self._names)]
            cov = root @ root.T if np.ndim(column) else root[0] @ root[0]
        elif r_matrix is not None:
            root = self._contrast_root(r_matrix)
            cov = root @ (root if other is None else self._contrast_root(other)).T
            cov = cov if np.ndim(r_matrix) > 1 else cov.squeeze()[()]
        else:
            cov = self.normalized_cov_params
        return cov * (1.0 if scale is None else scale)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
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
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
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

    def _terms(self) -> dict[str, list[int]]:
        terms = {name: [k] for k, name in enumerate(self._names)}
        if "exog" not in self.model._designs:
            return terms
        design = self.model._designs["exog"]
        columns = design.columns
        grouped = {
            term: [terms[columns[k]][0] for k in places if columns[k] in terms]
            for term, places in design.terms.items()
        }
        return {**grouped, **{k: v for k, v in terms.items() if k not in set(columns)}}

    def _unit_rows(self, positions: Any) -> Array:
        rows = np.zeros((len(positions), len(self.params)))
        rows[np.arange(len(rows)), positions] = 1
        return rows

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, as in statsmodels.

        A term is tested on its selected columns, and gets NaN if it has none.
        """
        terms = self._terms()
        tested = {k: v for k, v in terms.items() if len(v) > 1 or not skip_single}
        for part in combine_terms or ():
            tested[part] = [k for term, places in terms.items() if part in term for k in places]
        selected = set(self._support.tolist())
        hypotheses: list[tuple[str, Any]] = [
            (term, self._unit_rows([k for k in places if k in selected]))
            for term, places in tested.items()
        ]
        rows = {}
        for name, hypothesis in [*hypotheses, *(extra_constraints or ())]:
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
    ) -> Any:
        """Compare all pairs of levels of a categorical term, as in statsmodels."""
        from statsmodels.stats.contrast import MultiCompResult, t_test_multi

        design = self.model._designs.get("exog")
        coding = design.spec.contrast(term_name) if design else None
        if coding is None:
            raise UnsupportedError(
                f"term_name must be a categorical main effect of a formula; got {term_name!r}."
            )
        levels = list(factor_labels or coding[0])
        by_level = coding[1] @ self._unit_rows(self._terms()[term_name])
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

    def _by_parameter(self, values: Array, positions: Array) -> Any:
        """Label rows by parameter if the model was built from pandas objects."""
        if not self.model._labelled:
            return values
        names = [self._names[k] for k in positions]
        return pd.Series(values, names) if values.ndim == 1 else pd.DataFrame(values, names)

    def _shown(self) -> Array:
        """The parameters that a summary lists."""
        return self._support if len(self.params) > WIDE else np.arange(len(self.params))

    def _coefficient_frame(self, alpha: float, positions: Array, intervals: Any) -> pd.DataFrame:
        columns = np.column_stack([self.params, self.bse, self.tvalues, self.pvalues])[positions]
        return pd.DataFrame(
            np.column_stack([columns, np.asarray(intervals)]),
            [self._names[k] for k in positions],
            ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
        )

    def _specification_test(self) -> HypothesisTest | None:
        """The test that tables show beside the estimates, if the model has one."""
        return None

    def plot_coefficients(
        self,
        names: Any = None,
        *,
        alpha: float = 0.05,
        method: str = "wald",
        ax: Any = None,
        **options: Any,
    ) -> Any:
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
        positions = checks.positions("names", names, self._names)
        ends = self.conf_int(alpha, method=method, names=positions, **options)
        estimates = pd.Series(self.params[positions], [self._names[k] for k in positions])
        kind = method.lower() if method.lower() == "projected" else method.title()
        label = f"Estimate, {100 * (1 - alpha):g}% {kind} interval"
        return figures.forest(estimates, pd.DataFrame(np.asarray(ends)), label, ax)

    def initialize(self, model: Any, params: Any, **kwargs: Any) -> None:
        """Refuse: results cannot be given another model or other estimates."""
        raise UnsupportedError("Results cannot be re-initialised; fit the other model instead.")

    def remove_data(self) -> None:
        """Remove every array that has a row per observation.

        Estimates, Wald inference, summaries and predictions for new rows still work. The model
        that was fitted keeps its data: these results get a copy without.
        """
        kept = {**own_attributes(self), "model": self.model._without_data()}
        self.__dict__.clear()
        self.__dict__.update(kept)
        self.__dict__.update(dict.fromkeys(self._row_attributes))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results; an existing file is replaced only once the new one is whole.

        Parameters
        ----------
        fname : str, path or open binary file
        remove_data : bool
            Leave the data out of the file. These results keep theirs.
        """
        results = copy.copy(self)
        if remove_data:
            results.remove_data()
        saving.save(ResultsWrapper(results), fname)

    load = staticmethod(saving.load)

    def __copy__(self) -> "WaldResults":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self, None)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels the arrays of our results, as statsmodels' wrappers do."""

    def __getattribute__(self, name: str) -> Any:
        # These label their own output, where the inherited wrappers would run statsmodels' code.
        if name in ("conf_int", "save"):
            return getattr(self._results, name)
        # statsmodels cannot label the None that remove_data() leaves.
        if name in ("fittedvalues", "resid") and self._results.model.endog is None:
            return getattr(self._results, name)
        # Stargazer reads this just before it looks for a translator, and may be imported late.
        if name == "__class__":
            adapters.register_with_stargazer(type(self))
        return super().__getattribute__(name)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        cov = self._results.cov_params(*args, **kwargs)
        whole = all(a is None for a in (*args[:2], kwargs.get("r_matrix"), kwargs.get("column")))
        return self._results.model.data.wrap_output(cov, "cov") if whole else cov

    cov_params.__doc__ = WaldResults.cov_params.__doc__
    load = staticmethod(saving.load)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self._results, type(self))

    def __repr__(self) -> str:
        results = self._results
        return (
            f"<{type(results).__name__} of {type(results.model).__name__}: {len(results._support)} "
            f"of {len(results.params)} parameters, {results.nobs} observations; see summary()>"
        )
