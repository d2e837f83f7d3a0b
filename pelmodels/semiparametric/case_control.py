"""Logistic regression with a covariate that is known only in the validated rows."""

from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from scipy import special
from typing_extensions import Self

from pelmodels._types import Array, ArrayLike, Axes, Data, Figure, Missing, Vector
from pelmodels.exceptions import FormulaError, IdentificationError, InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import to_matrix
from pelmodels.inputs.dtypes import column_to_float, has_own_index, to_frame, to_pandas
from pelmodels.inputs.formulas import evaluation, syntax
from pelmodels.reporting import semiparametric as plots
from pelmodels.results.prediction import Prediction
from pelmodels.semiparametric.builtin import (
    BuiltinModel,
    BuiltinResults,
    dependent_columns,
    labelled,
    sorted_points,
)
from pelmodels.semiparametric.profiles.base import whiten
from pelmodels.semiparametric.profiles.mixture import MixtureCurve, MixtureProfile
from pelmodels.semiparametric.profiles.separation import (
    screening_rows,
    separating_direction,
    separation_message,
)

# Each Newton step factors a matrix of this order.
_MOST_SUPPORT = 2000
# More values than this are measurements rather than categories.
_MOST_BARS = 8


class CaseControlResults(BuiltinResults):
    """The results of `CaseControlModel.fit`; see `ProfileResults` for the common members.

    The slopes are log odds ratios. `nuisance(points)` is the distribution function of the
    mismeasured covariate. It, the intercept and the predictions describe the sample, in which
    cases are usually more common than in the population.
    """

    _title = "Logistic Regression with a Mismeasured Covariate"
    _ratio_name = "odds ratio"
    _curve: MixtureCurve

    @property
    def covariate_distribution(self) -> pd.Series:
        """The estimated mass at each value of the mismeasured covariate."""
        values = pd.Index(self._curve.knots, name=self.model.mismeasured)
        return pd.Series(self._curve.masses, values, name="mass", copy=True)

    @property
    def error_params(self) -> pd.DataFrame:
        """The error model: one row, or with differential error one each for controls and cases.

        The columns are `intercept`, `slope` and `sigma` for normal error. For misclassification
        they are `sensitivity` and `specificity` if the covariate has two values, and otherwise
        the `intercept` and `slope` of the surrogate's logit.
        """
        groups = ["controls", "cases"] if self.model.differential else ["all"]
        return pd.DataFrame(self._curve.error, groups)

    def predict(  # type: ignore[override]
        self,
        exog: ArrayLike | None = None,
        transform: bool = True,
        *,
        which: Literal["mean", "linear"] = "mean",
    ) -> Vector:
        """Predict the probability of being a case; NaN where the covariate is missing.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New rows; the fitted ones by default.
        transform : bool
            Whether to apply the model's formula to `exog`.
        which : {"mean", "linear"}
            The probability, or its logit.

        Returns
        -------
        Series or ndarray
        """
        return self.model._predict(self.params, self._curve, exog, transform, which=which)

    def get_prediction(self, exog: ArrayLike | None = None, transform: bool = True) -> Prediction:  # type: ignore[override]
        """Return predicted probabilities with standard errors; see `predict`."""
        return self._linear_prediction(
            exog, transform, inverse_link=special.expit, slope=_logistic_density
        )

    def _model_facts(self) -> list[tuple[str, str]]:
        return [
            ("Validated rows:", str(self._curve.validated)),
            ("Error model:", self.model.error),
            ("Differential:", str(self.model.differential)),
        ]

    def plot_nuisance(self, points: ArrayLike | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw the estimated distribution of the mismeasured covariate in the sample.

        Parameters
        ----------
        points : array_like, optional
            Where to draw its distribution function. By default that covers the support, or, if
            the covariate has few values, a bar shows the share of each.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        curve, name = self._curve, self.model.mismeasured
        if points is None and len(curve.knots) <= _MOST_BARS:
            return plots.shares(curve.knots, curve.masses, name, ax)
        at = np.union1d(curve.range, curve.knots) if points is None else sorted_points(points)
        return plots.distribution(at, self.nuisance(at), name, ax)


def _logistic_density(index: Array) -> Array:
    return special.expit(index) * special.expit(-index)


class CaseControlModel(BuiltinModel[CaseControlResults]):
    """Logistic regression on a covariate z that only the validated rows have.

    Every row has a surrogate w. A row's likelihood is P(case | z, v) f(w | z) dG(z | v), summed
    over z where that is missing, and G is estimated by nonparametric maximum likelihood
    (Cheng's Example 2). Other regressors v may tilt G, as dG(z | v) ∝ exp(z κ′v) dG(z), so they
    may be correlated with z. Which rows are validated may depend on all but z itself.

    Parameters
    ----------
    endog : array_like
        1 for a case, 0 for a control.
    exog : array_like
        Regressors, with a constant. z is NaN outside the validated rows. In a formula, z must
        be a plain term.
    surrogate : array_like
        w. With a formula, also a column's name.
    mismeasured : str or int, optional
        The name or position of z. By default, the only regressor with missing values.
    error : {"normal", "misclassification"}, optional
        w = α₀ + α₁z plus normal error, or a 0/1 surrogate with logit P(w = 1) = α₀ + α₁z, which
        for a binary z is any sensitivity and specificity. By default, the one that suits w.
    differential : bool
        Whether cases and controls have separate error models.
    max_support : int
        If the validated rows have more distinct values of z, neighbours share a point of G.
    weights : array_like, optional
        Sampling or precision weights, in any unit. They multiply a row's log-likelihood; a row
        with a weight of zero is left out.
    groups : array_like, optional
        Cluster labels, in one column or two. They change the errors, not the estimates.
    missing : {"none", "raise", "drop"}
        Whether a missing value outside z is an error, or drops its row.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=600)
    >>> data = pd.DataFrame({"case": z > rng.logistic(size=600), "w": rng.normal(z, 0.5)})
    >>> data["z"] = np.where(np.arange(600) < 100, z, np.nan)
    >>> CaseControlModel.from_formula("case ~ z", data, surrogate="w").fit().converged
    True
    """

    nuisance_rate = Fraction(1, 2)
    _row_options = ("surrogate", "weights", "groups")
    _results_class = CaseControlResults
    _construction = "profile"
    _schema: ClassVar[dict[str, str]] = {"column": "_column"} | {
        name: name for name in ("mismeasured", "error", "differential", "max_support")
    }
    surrogate: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        *,
        surrogate: ArrayLike,
        mismeasured: str | int | None = None,
        error: Literal["normal", "misclassification"] | None = None,
        differential: bool = False,
        max_support: int = 100,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        missing: Missing = "none",
    ) -> None:
        self.differential = checks.flag("differential", differential)
        self.max_support = checks.count("max_support", max_support, least=10)
        if self.max_support > _MOST_SUPPORT:
            raise InputError(f"max_support must be at most {_MOST_SUPPORT}; got {max_support}.")
        filled, self._column, known = _fill_gaps(to_pandas(exog), mismeasured)
        dataset = self._gather(
            endog, filled, missing, weights, groups, surrogate=surrogate, validated=known
        )
        known = dataset.arrays.pop("validated") == 1
        super().__init__(dataset)
        self.exog = dataset.arrays["exog"] = self.exog.copy()
        self.exog[~known, self._column] = np.nan
        self._attach()
        self.mismeasured = self._param_names[self._column]
        self._require_binary_response()
        known = known & (True if self.weights is None else self.weights > 0)
        if len(np.unique(self.exog[known, self._column])) < 2:
            raise IdentificationError(
                f"{self.mismeasured!r} must take at least two values in the validated rows, of "
                f"which there are {known.sum()}."
            )
        if self._const_idx is None:
            raise InputError(
                "exog needs a constant, which absorbs the sampling of cases. Add a column of ones, "
                "or keep the formula's intercept."
            )
        self._require_identified(self.exog[known], what=" in the validated rows")
        self.error = self._checked_error(error, known)

    def _checked_error(self, error: str | None, known: Array) -> str:
        name, values = self._label("surrogate"), np.unique(self._used("surrogate"))
        if len(values) == 1:
            raise InputError(f"The surrogate {name!r} is constant; it must take several values.")
        if error is None:
            error = "misclassification" if len(values) == 2 else "normal"
        error = checks.choice("error", error, ["normal", "misclassification"])
        if error != "normal" and not np.isin(values, [0, 1]).all():
            raise InputError(
                f"For misclassification the surrogate {name!r} must be 0 or 1 (or Boolean); got "
                f"the values {listing((f'{value:g}' for value in values), 5)}."
            )
        groups = {"rows": known}
        if self.differential:
            groups = {"controls": known & (self.endog == 0), "cases": known & (self.endog == 1)}
        for who, rows in groups.items():
            z = self.exog[rows, self._column]
            if len(np.unique(z)) < 2:
                raise IdentificationError(
                    f"With differential=True, {self.mismeasured!r} must take at least two values "
                    f"among the validated {who}, of which there are {len(z)}."
                )
            columns = np.column_stack([np.ones(len(z)), z, self.surrogate[rows]])
            if error == "normal" and dependent_columns(columns).size:
                raise IdentificationError(
                    f"In the validated {who}, {name!r} is an exact linear function of "
                    f"{self.mismeasured!r}, so there is no error to model. Use it in an ordinary "
                    "logistic regression."
                )
        return error

    @classmethod
    def from_formula(cls, formula: str, data: Data, *args: Any, **options: Any) -> Self:
        frame, matrices = to_frame(data)
        frame = frame.rename(columns=str)
        name = options.get("mismeasured")
        if name is None:
            name = _only_incomplete(
                _incomplete_regressors(formula, frame, [options.get(k) for k in cls._row_options])
            )
        if not isinstance(name, str):
            raise InputError(f"With a formula, mismeasured must be a column's name; got {name!r}.")
        checks.positions("mismeasured", name, list(frame.columns))
        # A Boolean column would be coded as categories, which cannot have gaps.
        if isinstance(frame[name], pd.Series):
            frame = frame.copy(deep=False)
            frame[name] = column_to_float(f"The mismeasured column {name!r}", frame[name])
        data = {**frame, **matrices} if matrices else frame
        return super().from_formula(formula, data, *args, **{**options, "mismeasured": name})

    from_formula.__func__.__doc__ = BuiltinModel.from_formula.__doc__  # type: ignore[attr-defined]

    @classmethod
    def _may_be_missing(cls, options: Mapping[str, Any]) -> tuple[str, ...]:
        name = options["mismeasured"]
        return name, f"Q({name!r})", f'Q("{name}")'

    @classmethod
    def _from_evaluated(cls, evaluated: evaluation.Evaluated, options: dict[str, Any]) -> Self:
        name, design = options["mismeasured"], evaluated.designs["exog"]
        spellings = cls._may_be_missing(options)
        plain = [label for label in design.columns if label in spellings]
        suspects = [t for t in design.terms if name in t and t not in design.variables]
        other = [t for t in suspects if t not in spellings and _reads(t, name)]
        if other or not plain:
            raise FormulaError(
                f"The mismeasured column {name!r} must enter the formula once, as a plain term; "
                f"got {listing(other) or 'no such term'}. Transform the column itself instead."
            )
        return super()._from_evaluated(evaluated, {**options, "mismeasured": plain[0]})

    @cached_property
    def _profile(self) -> MixtureProfile:
        assert self._const_idx is not None
        endog, exog, surrogate = self._used("endog", "exog", "surrogate")
        return MixtureProfile(
            endog,
            exog,
            surrogate,
            self._sample.weights,
            (self._const_idx, self._column),
            self.error != "normal",
            self.differential,
            self.max_support,
        )

    @cached_property
    def _separation(self) -> str:
        # No row may lose as the coefficients grow, whichever value its z has.
        endog, exog = self._used("endog", "exog")
        z = exog[:, self._column]
        gaps = np.isnan(z)
        low, high = exog.copy(), exog[gaps]
        low[gaps, self._column], high[:, self._column] = np.nanmin(z), np.nanmax(z)
        rows = np.column_stack([np.append(endog, endog[gaps]), np.vstack([low, high])])
        rows = np.unique(rows, axis=0)
        design, coordinates = whiten(rows[:, 1:], self._const_idx)
        stride = max(1, len(rows) // screening_rows(design.shape[1]))
        sample = design[::stride]
        if (
            not dependent_columns(sample).size
            and separating_direction(sample, rows[::stride, 0]) is None
        ):
            return ""
        if (direction := separating_direction(design, rows[:, 0])) is None:
            return ""
        return separation_message(coordinates.params(direction), exog, self._param_names)

    def _predict(
        self,
        params: Array,
        curve: MixtureCurve,
        exog: Any,
        transform: bool = True,
        *,
        which: str = "mean",
    ) -> Vector:
        linear = checks.choice("which", which, ["mean", "linear"]) == "linear"
        matrix, index = self._new_exog(exog, transform)
        logit = matrix @ params
        return labelled(logit if linear else special.expit(logit), index)


def _reads(term: str, name: str) -> bool:
    column = pd.DataFrame(columns=[name])
    return bool(evaluation.regressor_columns(syntax.outline(f"y ~ {term}"), column, []))


def _only_incomplete(candidates: list[Any]) -> Any:
    if len(candidates) != 1:
        found = f"{listing(map(repr, candidates))} all have" if candidates else "no regressor has"
        raise InputError(
            f"Pass mismeasured=, the regressor that only the validated rows have: {found} "
            "missing values, so it cannot be inferred."
        )
    return candidates[0]


def _incomplete_regressors(formula: str, frame: pd.DataFrame, others: list[Any]) -> list[str]:
    taken = [name for name in others if isinstance(name, str)]
    used = evaluation.regressor_columns(syntax.outline(formula), frame, taken)
    return [str(name) for name, column in frame.items() if name in used and column.isna().any()]


def _fill_gaps(exog: Any, mismeasured: str | int | None) -> tuple[Any, int, Array]:
    """Return `exog` with zeros for the gaps of z, its position, and where it is known."""
    matrix, names = to_matrix("exog", exog)
    if mismeasured is None:
        incomplete = np.flatnonzero(np.isnan(matrix).any(axis=0))
        mismeasured = _only_incomplete([names[k] if names else int(k) for k in incomplete])
    labels = names or [str(k) for k in range(matrix.shape[1])]
    places = checks.positions("mismeasured", mismeasured, labels)
    if len(places) != 1:
        raise InputError(f"mismeasured must be one name or position; got {mismeasured!r}.")
    known = ~np.isnan(matrix[:, places[0]])
    matrix = matrix.copy()
    matrix[~known, places[0]] = 0.0
    if names is not None or has_own_index(exog):
        return pd.DataFrame(matrix, getattr(exog, "index", None), names), int(places[0]), known
    return matrix, int(places[0]), known
