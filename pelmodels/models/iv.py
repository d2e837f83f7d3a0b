"""Linear regression with instruments."""

from typing_extensions import Unpack

from pelmodels._types import ArrayLike, Missing
from pelmodels.inputs import checks
from pelmodels.inputs.options import PanelOptions, takes_options
from pelmodels.models.absorbing import AbsorbingModel
from pelmodels.models.instrumented import InstrumentedModel
from pelmodels.models.rows import read_rows
from pelmodels.results.instruments import IVResults

__all__ = ["IVModel"]


@takes_options
class IVModel(InstrumentedModel[IVResults], AbsorbingModel[IVResults]):
    """Linear regression with instruments, from the moments z (y − x′θ).

    A formula puts the endogenous regressors and their instruments in a bracket:
    "y ~ w + [d1 + d2 ~ z1 + z2 + z3]".

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        All regressors, endogenous or not. No intercept is added; a formula adds one.
    instrument : array_like
        All instruments, with the exogenous regressors among them.
    missing, **options

    Examples
    --------
    >>> import numpy as np
    >>> import pelmodels as pm
    >>> z1, z2, u, v = np.random.default_rng(0).normal(size=(4, 500))
    >>> d = z1 + z2 + 0.5 * u + v
    >>> data = {"y": 1 + 2 * d + u, "d": d, "z1": z1, "z2": z2}
    >>> res = pm.IVModel.from_formula("y ~ [d ~ z1 + z2]", data).fit()
    >>> print(res.params.round(1).to_dict(), res.overid_test().df)
    {'Intercept': 1.0, 'd': 2.0} 1
    """

    _instruments = "required"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        instrument: ArrayLike,
        *,
        missing: Missing = "none",
        **options: Unpack[PanelOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog, instrument=instrument)
        matrices = {"exog": exog, "instrument": instrument}
        super().__init__(*read_rows(missing, options, matrices, {"endog": endog}))
        self._drop_uninformative()
        self._match_instruments()
