"""Linear regression with instruments."""

from functools import cached_property
from typing import ClassVar

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import Array, ArrayLike, Missing
from pelmodels.exceptions import (
    IdentificationError,
    listing,
)
from pelmodels.inference.context import Context
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import constant_column
from pelmodels.inputs.options import PanelOptions, takes_options
from pelmodels.models.absorbing import AbsorbingModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.problem import Problem, standardised
from pelmodels.moments.values import generic_numbers
from pelmodels.results.instruments import IVResults
from pelmodels.selection.pilot import first_stage

__all__ = ["IVModel"]


def _equal_columns(exog: Array, instrument: Array) -> Array:
    """Return the instrument that equals each regressor, or −1."""
    probe = generic_numbers(min(len(exog), 256))
    keys, wanted = probe @ instrument[: len(probe)], probe @ exog[: len(probe)]
    slack = 1e-9 * np.abs(probe) @ np.abs(exog[: len(probe)])
    order = np.argsort(keys, kind="stable")
    lower = np.searchsorted(keys[order], wanted - slack, "left")
    upper = np.searchsorted(keys[order], wanted + slack, "right")
    owners = np.full(exog.shape[1], -1)
    for k in range(len(owners)):
        equal = (
            j
            for j in np.sort(order[lower[k] : upper[k]])
            if np.array_equal(exog[:, k], instrument[:, j])
        )
        owners[k] = next(equal, -1)
    return owners


@takes_options
class IVModel(AbsorbingModel[IVResults]):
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

    _results_class = IVResults
    _instruments = "required"
    _schema: ClassVar[dict[str, str]] = {"owners": "_owners"}
    instrument: Array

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
        self._owners = _equal_columns(self.exog, self.instrument)
        # A sparse model may have too few instruments, but a constant is never endogenous.
        forgotten = self._const_idx is not None and constant_column(self.instrument) is None
        if forgotten and self.instrument.shape[1] < self.exog.shape[1]:
            raise self._too_few()

    def _too_few(self) -> IdentificationError:
        return IdentificationError(
            f"instrument has {self.instrument.shape[1]} columns, but exog has "
            f"{self.exog.shape[1]}, and there must be at least as many instruments as regressors. "
            "The exogenous columns, the constant included, belong among the instruments; a "
            "formula puts them there."
        )

    def _check_estimates(self, params: Array, context: Context) -> list[str]:
        if not (weak := context.identified_by_chance()):
            return []
        return [
            f"No instrument predicts {listing(self._param_names[k] for k in weak)} better than the "
            "best of so many would by chance. Estimates and intervals then lean toward least "
            "squares. Choose a few instruments beforehand, and use anderson_rubin_set()."
        ]

    def _check_counts(self, problem: Problem) -> None:
        if self.instrument.shape[1] < self.exog.shape[1]:
            raise self._too_few()
        super()._check_counts(problem)

    @cached_property
    def _swept_instrument(self) -> Array:
        return self._swept(self.instrument)

    def _build(self, centre: bool) -> Problem:
        y, design, _, unit, start, coordinates = self._index_parts(centre)
        constant = constant_column(self._swept_instrument) if centre else None
        instruments, multipliers = standardised(
            self._swept_instrument, constant, self._rows.row_weights
        )
        moments = IndexMoments(
            y, design, instruments, unit, owners=self._owners, first_stage=first_stage
        )
        return Problem(moments, start, coordinates, multipliers, self._dataset.names["instrument"])
