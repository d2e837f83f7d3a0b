"""Generalized linear models."""

import numpy as np
from statsmodels.genmod import families
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    ArrayLike,
    Column,
    Missing,
)
from pelmodels.exceptions import InputError, SpecificationWarning, UnsupportedError, listing, warn
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset
from pelmodels.inputs.options import (
    PanelOptions,
    takes_options,
)
from pelmodels.models.absorbing import AbsorbingModel
from pelmodels.models.instrumented import InstrumentedModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.families import multiplicative
from pelmodels.reporting.tables import Facts
from pelmodels.results.regression import RegressionResults

__all__ = ["GeneralizedLinearModel"]


@takes_options
class GeneralizedLinearModel(
    InstrumentedModel[RegressionResults], AbsorbingModel[RegressionResults]
):
    """A generalized linear model, from its quasi-score x μ′(y − μ)/V(μ).

    Only the mean has to be right: inference allows for any variance, overdispersion included.

    With endogenous regressors, as in "y ~ w + [d ~ z]", the moments are z (y − μ), for an error
    that adds to the mean. With the log link and a variance of μ² they are z (y/μ − 1), for one
    that multiplies it: that is `Gamma`, or `Tweedie(var_power=2)` if the response has zeros.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family, also two columns of successes and failures, which
        in a formula is "successes + failures ~ x".
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
    family : statsmodels family, optional
        With its link; Gaussian by default.
    instrument : array_like, optional
        All instruments, with the exogenous regressors among them.
    offset : array_like, optional
        Added to the linear index.
    exposure : array_like, optional
        Its logarithm is added to the index; for the log link only.
    var_weights : array_like, optional
        statsmodels' name for `weights`, such as the numbers of trials behind shares.
    missing, **options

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

    _row_options = (*AbsorbingModel._row_options, "offset", "exposure", "var_weights")
    var_weights: Array | None = None

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        family: families.Family | None = None,
        *,
        instrument: ArrayLike | None = None,
        offset: Column = None,
        exposure: Column = None,
        var_weights: Column = None,
        missing: Missing = "none",
        **options: Unpack[PanelOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog)
        vectors = {"offset": offset, "exposure": exposure, "var_weights": var_weights}
        matrices = {"endog": endog, "exog": exog, "instrument": instrument}
        dataset, smoothing = read_rows(missing, options, matrices, vectors)
        _single_response(dataset, isinstance(family, families.Binomial))
        super().__init__(dataset, smoothing)
        self._set_family(family)
        self._drop_uninformative()
        self._match_instruments()
        if self.absorb is not None and self._has_endogenous and self._quasi_family() is not None:
            raise UnsupportedError(
                "A Poisson model cannot absorb effects beside an endogenous regressor, whose slope "
                "they would bias. For a few large levels, write C(...) in the formula."
            )

    def _facts(self) -> Facts:
        if not self._has_endogenous:
            return super()._facts()
        kind = "multiplicative" if multiplicative(self.family) else "additive"
        return [*super()._facts(), ("Error:", kind)]


def _single_response(dataset: Dataset, binomial: bool) -> None:
    """Make the response one column: successes and failures become shares and trials."""
    arrays, names = dataset.arrays, dataset.names
    response = arrays["endog"]
    if response.shape[1] == 1:
        arrays["endog"] = response[:, 0]
        unweighted = "freq_weights" in arrays and not {"weights", "var_weights"} & set(arrays)
        if binomial and unweighted and ((response > 0) & (response < 1)).any():
            warn(
                "The response has shares, and freq_weights counts each as that many independent "
                "rows. If they are numbers of trials, the standard errors are far too small: pass "
                'them as weights=, or write "successes + failures ~ x".',
                SpecificationWarning,
            )
        return
    if response.shape[1] > 2 or not binomial:
        raise InputError(
            "endog must be one column, or for the binomial family two of successes and failures; "
            f"got shape {response.shape}."
        )
    if (response < 0).any() or not response.any():
        raise InputError(
            f"Successes and failures ({listing(names['endog'])}) must be at least 0, and not all "
            f"0; got {listing(np.unique(response[response <= 0]), 3)}."
        )
    trials = arrays["trials"] = response.sum(axis=1)
    arrays["endog"] = response[:, 0] / np.where(trials > 0, trials, 1)
    names["trials"], names["endog"] = [" + ".join(names["endog"])], names["endog"][:1]
