"""Marginal effects of the regressors on the mean, with errors by the delta method."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from pelmodels._types import Array, ArrayLike
from pelmodels.exceptions import InputError, SpecificationWarning, UnsupportedError, listing, warn
from pelmodels.inference.calibration import t_cutoff, t_pvalue
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.model import DataModel
from pelmodels.reporting.tables import Summary, coefficient_rows
from pelmodels.results.wald import WaldResults

__all__ = ["MarginalEffects"]

At: TypeAlias = Literal["overall", "mean", "median", "zero", "all"]
Measure: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]
Settings: TypeAlias = Mapping[str, float] | Mapping[int, float] | ArrayLike
_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class Request:
    """The checked arguments of `get_margeff`."""

    at: str
    method: str
    dummy: bool
    count: bool

    @classmethod
    def parse(cls, at: str, method: str, dummy: bool, count: bool) -> "Request":
        at = checks.choice("at", at, get_args(At))
        method = checks.choice("method", method, get_args(Measure))
        dummy, count = checks.flag("dummy", dummy), checks.flag("count", count)
        if (dummy or count) and method.endswith("ex"):
            raise InputError(
                f'dummy and count are steps in x, and need method="dydx" or "eydx"; got {method!r}.'
            )
        return cls(at, method, dummy, count)


@dataclass(frozen=True)
class Rows:
    """Regressors, with each row's offset and its share in a mean."""

    exog: Array
    offset: Array
    shares: Array

    def set_to(self, atexog: Settings | None, model: DataModel) -> "Rows":
        """Return the rows with some columns fixed, or other rows in their place."""
        if atexog is None:
            return self
        if isinstance(atexog, Mapping):
            exog = self.exog.copy()
            for key, value in atexog.items():
                column = to_matrix("atexog", np.atleast_1d(value))[0]
                if len(column) not in (1, len(exog)):
                    raise InputError(f"atexog[{key!r}] must be one number; got {len(column)}.")
                exog[:, model._positions("atexog", [key])] = column
            rows = Rows(exog, self.offset, self.shares)
        else:
            named = set(getattr(atexog, "columns", ()))
            exog = model._new_exog(atexog, bool(named) and not named >= set(model._param_names))[0]
            ones = np.ones(len(exog))
            rows = Rows(exog, ones * (self.shares @ self.offset), ones / len(exog))
        if not (exog.size and np.isfinite(exog).all()):
            raise InputError("atexog must have at least one row, and only finite values.")
        return rows

    def summarized(self, at: str, constant: int | None) -> "Rows":
        """Return the one row that `at` names, or all."""
        if at in ("overall", "all"):
            return self
        columns = np.column_stack([self.exog, self.offset])
        if at == "mean":
            row = self.shares @ columns
        elif at == "median":
            row = np.array([_median(column, self.shares) for column in columns.T])
        else:
            row = np.where(np.arange(columns.shape[1]) == constant, columns[0], 0.0)
        return Rows(row[None, :-1], row[-1:], np.ones(1))


def _median(values: Array, shares: Array) -> float:
    order = np.argsort(values)
    middles = np.searchsorted(np.cumsum(shares[order]), 0.5 + np.array([-1e-12, 1e-12]))
    return float(values[order[middles]].mean())


@dataclass(frozen=True)
class Mean:
    """The mean of the response, or its logarithm, as a function of the index."""

    link: links.Link
    logged: bool

    @property
    def is_index(self) -> bool:
        return isinstance(self.link, links.Log if self.logged else links.Identity)

    def __call__(self, index: Array) -> tuple[Array, Array, Array]:
        """Return it with its two derivatives."""
        if self.is_index:
            return index, np.ones(len(index)), np.zeros(len(index))
        link = self.link
        mean, slope, bend = (
            link.inverse(index),
            link.inverse_deriv(index),
            link.inverse_deriv2(index),
        )
        if not self.logged:
            return mean, slope, bend
        if mean.min() <= 0:
            raise InputError(
                f'method="eyex" and "eydx" need a fitted mean above 0; it is {mean.min():.3g} in '
                'some row. Use "dydx" or "dyex", or at="mean".'
            )
        return np.log(mean), slope / mean, bend / mean - (slope / mean) ** 2


def _steps(model: DataModel, exog: Array, request: Request) -> dict[int, list[int] | None]:
    """Return the dummies, each with the columns of its category, and the counts, with None."""
    whole = ((exog % 1 == 0) & (exog >= 0)).all(axis=0) & (np.ptp(exog, axis=0) > 0)
    binary = whole & (exog.max(axis=0) == 1)
    counts = np.flatnonzero(whole & ~binary & request.count).tolist()
    steps: dict[int, list[int] | None] = dict.fromkeys(counts)
    if not request.dummy:
        return steps
    steps |= {k: [k] for k in np.flatnonzero(binary).tolist()}
    design = model._designs.get("exog")
    for term, own in model._terms.items():
        if design is None or len(own) < 2 or (coding := design.contrast(term)) is None:
            continue
        levels = coding[1]
        if not (np.isin(levels, [0, 1]).all() and set(levels.sum(axis=1)) == {0, 1}):
            raise UnsupportedError(
                f"dummy=True compares each level with a reference level, and {term} has none. "
                "Write it with the default coding, beside an intercept."
            )
        steps |= dict.fromkeys(own, own)
    return steps


def _effects(
    rows: Rows,
    params: Array,
    support: Array,
    mean: Mean,
    in_logs: bool,
    steps: dict[int, list[int] | None],
) -> tuple[Array, Array]:
    """Return the effects in each row, and the Jacobian of their mean, both on `support`."""
    exog, theta, shares = rows.exog[:, support], params[support], rows.shares
    index = exog @ theta + rows.offset
    _, slope, bend = mean(index)
    factors = exog if in_logs else np.ones_like(exog)
    effects = slope[:, None] * factors * theta
    jacobian = (
        np.diag(shares * slope @ factors) + (factors.T * shares * bend) @ exog * theta[:, None]
    )
    for k in np.flatnonzero(np.isin(support, list(steps))):
        low, high, width = exog.copy(), exog.copy(), 1
        if (category := steps[support[k]]) is None:
            low[:, k], high[:, k], width = exog[:, k] - 1, exog[:, k] + 1, 2
        else:
            low[:, np.isin(support, category)] = high[:, np.isin(support, category)] = 0
            high[:, k] = 1
        (below, falls, _), (above, rises, _) = (mean(x @ theta + rows.offset) for x in (low, high))
        effects[:, k] = (above - below) / width
        jacobian[k] = shares @ (rises[:, None] * high - falls[:, None] * low) / width
    return effects, jacobian


def _repeated_variables(model: DataModel) -> list[str]:
    """Return the variables of a formula that move several columns at once."""
    if (design := model._designs.get("exog")) is None:
        return []
    uses, variables, factors = Counter(design.plain), set(design.variables), design.factors
    for term, own in model._terms.items():
        within = [factor for factor in factors if f":{factor.label}:" in f":{term}:"]
        for name in variables & {name for factor in within for name in factor.variables}:
            uses[name] += len(own) if design.contrast(term) is None else 1
    return sorted(name for name, count in uses.items() if count > 1)


class MarginalEffects:
    """The effect of each column but the intercept, as `get_margeff` returns them.

    Attributes
    ----------
    names : list of str
    margeff : ndarray
        With `at="all"` it has a row for each row that has weight, and there is no inference.
    margeff_options : dict
        "method" and "at".
    """

    def __init__(
        self,
        results: WaldResults,
        request: Request,
        rows: Rows,
        atexog: Settings | None,
        mean: Mean,
        notes: list[str],
    ) -> None:
        model, support = results.model, results._support
        self.margeff_options = {"method": request.method, "at": request.at}
        self._results, self._notes = results, list(notes)
        self._columns = np.flatnonzero(np.arange(len(results.params)) != model._const_idx)
        self.names = [results._names[k] for k in self._columns]
        steps = _steps(model, rows.exog, request)
        rows = rows.set_to(atexog, model).summarized(request.at, model._const_idx)
        effects, self._jacobian = _effects(
            rows, results.params, support, mean, request.method.endswith("ex"), steps
        )
        effects = effects if request.at == "all" else rows.shares @ effects
        self.margeff = np.zeros((*effects.shape[:-1], len(self.names)))
        self._selected, own = np.isin(self._columns, support), np.isin(support, self._columns)
        self.margeff[..., self._selected], self._jacobian = effects[..., own], self._jacobian[own]
        if request.dummy and any(steps.values()):
            self._notes.append("A dummy's effect is the change from 0, or its reference level.")
        if None in steps.values():
            self._notes.append("A count's effect is half the change from one less to one more.")
        if repeated := _repeated_variables(model):
            self._notes.append(
                f"Several columns move with {listing(repeated)}, and each effect holds the other "
                "columns fixed. For a variable's whole effect, pass the mean change in "
                "model.predict to conf_int_function."
            )
            warn(self._notes[-1], SpecificationWarning)

    @cached_property
    def _inference(self) -> tuple[Array, Array]:
        """The root of the covariance and the degrees of freedom; NaN for an unselected column."""
        if self.margeff.ndim > 1:
            raise UnsupportedError('at="all" gives margeff alone. Use "overall" for inference.')
        results = self._results
        contrasts = np.zeros((len(self._jacobian), len(results.params)))
        contrasts[:, results._support] = self._jacobian
        own = results._contrast_root(contrasts)
        root, df = (
            np.full((len(self.names), own.shape[1]), np.nan),
            np.full(len(self.names), np.nan),
        )
        root[self._selected], df[self._selected] = own, results._contrast_df(contrasts)
        results._check_level(contrasts)
        return root, df

    @property
    def margeff_cov(self) -> Array:
        """The covariance of the effects, given the regressors."""
        root = self._inference[0]
        return root @ root.T

    @property
    def margeff_se(self) -> Array:
        """Their standard errors; NaN for a column that was not selected."""
        return np.linalg.norm(self._inference[0], axis=1)

    @property
    def df_inference(self) -> Array:
        """The degrees of freedom of each effect's t law; infinite where the law is normal."""
        return self._inference[1].copy()

    @property
    def tvalues(self) -> Array:
        """The effects over their standard errors."""
        with np.errstate(all="ignore"):
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided Wald p-values."""
        return t_pvalue(self.tvalues, self.df_inference)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the ends of each effect's Wald interval."""
        half = t_cutoff(checks.significance(alpha), self.df_inference) * self.margeff_se
        return np.column_stack([self.margeff - half, self.margeff + half])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of `summary` as a DataFrame, with statsmodels' column names."""
        law, heading = self._law, _HEADINGS[self.margeff_options["method"]]
        cells = [self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        columns = [heading, "Std. Err.", law, f"Pr(>|{law}|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(np.column_stack([self.margeff, *cells]), self.names, columns)

    @property
    def _law(self) -> str:
        return "t" if self._results._use_t else "z"

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the table of effects, which prints as text and converts to HTML, LaTeX or CSV."""
        frame, law = self.summary_frame(alpha), self._law
        results: Any = self._results
        ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        frame.columns = pd.Index([frame.columns[0], "std err", law, f"P>|{law}|", *ends])
        if results._use_t:
            frame["df"] = self.df_inference
        shown = frame[np.isin(self._columns, results._shown())]
        left = [
            ("Dep. Variable:", str(results.model.endog_names)),
            ("Method:", self.margeff_options["method"]),
            ("At:", self.margeff_options["at"]),
        ]
        right = [("No. Observations:", str(results.nobs)), ("Covariance:", results.cov_type)]
        notes = [*self._notes, *(message for _, message in results._caveats())]
        return Summary(
            "Marginal Effects", left, right, coefficient_rows(shown, results.selected), notes
        )

    def __repr__(self) -> str:
        return f"<Marginal effects of {len(self.names)} columns; see summary()>"
