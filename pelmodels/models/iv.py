"""Linear regression with instruments."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from typing_extensions import Self, Unpack

from pelmodels._types import Array, ArrayLike, Missing
from pelmodels.exceptions import (
    FormulaError,
    IdentificationError,
    SpecificationWarning,
    listing,
    warn,
)
from pelmodels.inference.context import Context
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import constant_column
from pelmodels.inputs.formulas import syntax
from pelmodels.inputs.formulas.evaluation import Evaluated
from pelmodels.inputs.options import DependenceOptions, takes_options
from pelmodels.models.dependence import read_rows
from pelmodels.models.regression import RegressionModel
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
class IVModel(RegressionModel[IVResults]):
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
    _schema: ClassVar[dict[str, str]] = {"owners": "_owners"}
    instrument: Array

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        instrument: ArrayLike,
        *,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        checks.given(endog=endog, exog=exog, instrument=instrument)
        matrices = {"exog": exog, "instrument": instrument}
        super().__init__(*read_rows(missing, options, matrices, {"endog": endog}))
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

    @classmethod
    def _formula_parts(cls, formula: str) -> Mapping[str, list[syntax.Term]]:
        response, exogenous, endogenous, instruments = syntax.parse_iv(formula)
        # The intercept is settled outside the bracket.
        endogenous, instruments = (
            [t for t in part if not t[1].isdigit()] for part in (endogenous, instruments)
        )
        if not endogenous or not instruments:
            raise FormulaError(
                "The bracket needs a regressor and an instrument, as in '[d ~ z]'; got "
                f"{formula!r}."
            )
        if both := [text for sign, text in endogenous if sign == "+" and (sign, text) in exogenous]:
            raise FormulaError(
                f"{listing(both)} stands both inside the bracket, as endogenous, and outside it, "
                "as exogenous. Keep one of the two."
            )
        if own := [
            text for sign, text in endogenous if sign == "+" and (sign, text) in instruments
        ]:
            warn(
                f"{listing(own)} is its own instrument, so it is treated as exogenous.",
                SpecificationWarning,
            )
        return {
            "endog": response,
            "exog": exogenous + endogenous,
            "instrument": exogenous + instruments,
        }

    @classmethod
    def _from_evaluated(cls, evaluated: Evaluated, options: dict[str, Any]) -> Self:
        del evaluated.designs["instrument"]
        return super()._from_evaluated(evaluated, options)

    def _build(self, centre: bool) -> Problem:
        y, design, _, unit, start, coordinates = self._index_parts(centre)
        constant = constant_column(self.instrument) if centre else None
        instruments, multipliers = standardised(self.instrument, constant, self.freq_weights)
        stage = partial(
            first_stage, included=np.isin(np.arange(instruments.shape[1]), self._owners)
        )
        moments = IndexMoments(y, design, instruments, unit, owners=self._owners, first_stage=stage)
        return Problem(moments, start, coordinates, multipliers, self._dataset.names["instrument"])

    def _first_stage_problem(self, k: int, columns: Array, bandwidth: float | None) -> Problem:
        """Return one regressor's regression on some instruments, with this model's dependence."""
        constant = constant_column(self.instrument[:, columns])
        design, coordinates = standardised(self.instrument[:, columns], constant, self.freq_weights)
        response = self.exog[:, k] - (0 if constant is None else self.exog[:, k].mean())
        moments = IndexMoments(response, design, design, 1.0, owners=np.arange(len(columns)))
        problem = Problem(moments, np.zeros(len(columns)), coordinates, coordinates, [])
        return self._wrap(problem, bandwidth)
