"""What the results of every model share: labels and saving."""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, LikelihoodResultsWrapper
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    Axes,
    Figure,
    File,
    Hypothesis,
    InferenceOptions,
    Intervals,
    Matrix,
    Names,
    Vector,
)
from pelmodels.exceptions import InputError, UnsupportedError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.hypotheses import linear_hypothesis
from pelmodels.inputs.model import DataModel
from pelmodels.inputs.names import by_column
from pelmodels.reporting import adapters, figures
from pelmodels.reporting.tables import Facts
from pelmodels.results import saving
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.record import Estimates

# Past this many parameters, a summary lists the selected ones and counts the rest.
WIDE = 30


B = TypeVar("B", bound="BaseResults")

if TYPE_CHECKING:
    # statsmodels has no types, and a base of unknown type would let any misspelt name pass.
    _Results = object
else:
    _Results = LikelihoodModelResults


class BaseResults(_Results):
    """A record and the model that labels it. Every attribute follows from those two."""

    scale = 1.0
    _use_t = False
    use_t: bool
    conf_int: Callable[..., Matrix]

    def __init__(self, model: DataModel, record: Estimates) -> None:
        self.model, self._record = model, record
        self.params: Vector = record.params
        self.nobs, self.converged, self.k_constant = record.nobs, record.converged, model.k_constant
        self._support, self._cov_root = record.support, record.cov_root
        self.df_model = len(record.support) - self.k_constant
        self.df_resid: float = record.nobs - len(record.support)

    @classmethod
    def _record_of_format_1(cls, attributes: dict[str, Any]) -> Estimates:
        raise NotImplementedError

    @property
    def _names(self) -> list[str]:
        return self.model.data.param_names

    @property
    def selected(self) -> list[str]:
        """The names of the parameters that were not set to zero."""
        return [self._names[k] for k in self._support]

    def _positions(self, wanted: Names | Array | None, argument: str = "names") -> Array:
        return self.model._positions(argument, wanted)

    def _position(self, wanted: str | int) -> int:
        """Return the position of one parameter."""
        if len(found := self._positions([wanted], "name")) != 1:
            columns = listing(self._names[k] for k in found)
            raise InputError(f"name must be one parameter; got {wanted!r}, which has {columns}.")
        return int(found[0])

    def _hypothesis(self, hypothesis: Hypothesis, selected: bool = True) -> tuple[Array, Array]:
        """Return R and q. With `selected`, a term stands for its selected columns, if any."""
        terms, support = self.model._terms, set(self._support.tolist())
        if selected:
            terms = {t: [k for k in own if k in support] or own for t, own in terms.items()}
        return linear_hypothesis(by_column(hypothesis, self._names, terms), self._names)

    def _unit_rows(self, positions: Array | Sequence[int]) -> Array:
        rows = np.zeros((len(positions), len(self.params)))
        rows[np.arange(len(rows)), positions] = 1
        return rows

    def _by_parameter(self, values: Array, positions: Array) -> Matrix:
        """Label rows by parameter if the model was built from pandas objects."""
        if not self.model._labelled:
            return values
        names = [self._names[k] for k in positions]
        return pd.Series(values, names) if values.ndim == 1 else pd.DataFrame(values, names)

    def _shown(self) -> Array:
        """The parameters that a summary lists."""
        return self._support if len(self.params) > WIDE else np.arange(len(self.params))

    def _specification_test(self) -> HypothesisTest | None:
        """The test that tables show beside the estimates, if the model has one."""
        return None

    def _default_intervals(self) -> Intervals:
        """The likelihood-ratio intervals that suit this fit."""
        return "wilks"

    @property
    def _ratio_name(self) -> str:
        """What exp(coef) is, if it has a name in this model."""
        return ""

    @property
    def _whole(self) -> "BaseResults":
        """The fit that these results are about: themselves, unless they were derived from it."""
        return self

    def _reported(self) -> tuple[Array, Intervals]:
        """The parameters that a plot or a comparison shows unasked, and a plot's intervals."""
        return self._support, "wald"

    def _cluster_counts(self) -> list[int]:
        """The number of clusters in each column of `groups`."""
        return []

    def _cluster_names(self) -> list[str]:
        """The columns that those counts are of."""
        return self.model._dataset.names.get("groups", [])[-len(self._cluster_counts()) :]

    def _effect_names(self) -> list[str]:
        """The factors that have an effect for each level."""
        return []

    def _compared_facts(self) -> Facts:
        """The model's own rows of `compare`."""
        return []

    def _with_intervals(
        self, alpha: float, method: Intervals, positions: Array, options: InferenceOptions
    ) -> tuple[Array, Array]:
        """Return the estimates that some intervals are built around, and the intervals."""
        ends = self.conf_int(alpha, method=method, names=positions, **options)
        return self.params[positions], np.asarray(ends)

    def plot_coefficients(
        self,
        names: Names | Array | None = None,
        *,
        alpha: float = 0.05,
        method: Intervals | None = None,
        eform: bool = False,
        ax: Axes | None = None,
        **options: Unpack[InferenceOptions],
    ) -> Figure:
        """Draw a forest plot of estimates and intervals.

        Parameters
        ----------
        names : list of str, optional
            By default the targets, or else the selected parameters without the intercept.
        alpha, method, **options
            As for `conf_int`. The default method is that of `summary`.
        eform : bool
            Draw exp(coef), such as odds or rate ratios, on a logarithmic axis.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        (shown, default), eform = self._reported(), checks.flag("eform", eform)
        if names is None:
            names = [k for k in shown if k != self.model._const_idx] or shown
        positions, method = self._positions(names), default if method is None else method
        centres, ends = self._with_intervals(alpha, method, positions, options)
        estimates = pd.Series(centres, [self._names[k] for k in positions])
        what = (self._whole._ratio_name.capitalize() or "exp(estimate)") if eform else "Estimate"
        kind = method.lower() if method.lower() == "projected" else method.title()
        label = f"{what}, {100 * (1 - alpha):g}% {kind} interval"
        return figures.forest(estimates, ends, label, ax, eform)

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: these results have no mean to differentiate."""
        raise UnsupportedError(
            "get_margeff needs the fit of a linear, generalized linear, longitudinal, IV or "
            "quantile model. Where the mean is linear, the coefficients are the marginal effects; "
            "for odds and hazard ratios, use summary(eform=True)."
        )

    def initialize(self, model: object, params: object, **kwargs: object) -> None:
        """Refuse: results cannot be given another model or other estimates."""
        raise UnsupportedError("Results cannot be re-initialised; fit the other model instead.")

    def remove_data(self) -> None:
        """Remove every array that has a row per observation.

        Estimates, Wald inference, summaries and predictions for new rows still work. The model
        that was fitted keeps its data: these results get a copy without.
        """
        bare = type(self)(self.model._without_data(), self._lasting_record())
        self.__dict__ = vars(bare)

    def _lasting_record(self) -> Estimates:
        """Return the record for results that have no data."""
        return self._record.without_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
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

    def __copy__(self) -> "BaseResults":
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

    def cov_params(self, *args: object, **kwargs: object) -> Matrix:
        """Return the covariance of the estimates, or of contrasts of them."""
        cov = self._results.cov_params(*args, **kwargs)
        whole = all(a is None for a in (*args[:2], kwargs.get("r_matrix"), kwargs.get("column")))
        return self._results.model.data.wrap_output(cov, "cov") if whole else cov

    load = staticmethod(saving.load)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self._results, type(self))

    def __repr__(self) -> str:
        results = self._results
        return (
            f"<{type(results).__name__} of {type(results.model).__name__}: {len(results._support)} "
            f"of {len(results.params)} parameters, {results.nobs} observations; see summary()>"
        )


def wrapped(results: B) -> B:
    """Return the wrapper that users get, which passes everything on to `results`."""
    return cast(B, ResultsWrapper(results))
