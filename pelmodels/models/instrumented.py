"""Regressions that may have instruments."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import IdentificationError, listing
from pelmodels.inference.context import Context
from pelmodels.inputs.dataset import constant_column
from pelmodels.inputs.formulas.syntax import Instruments
from pelmodels.models.regression import R, RegressionModel
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.problem import Problem, standardised
from pelmodels.moments.values import generic_numbers
from pelmodels.results.instruments import IVResults
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.regression import RegressionResults
from pelmodels.selection.pilot import first_stage


def _equal_columns(exog: Array, instrument: Array) -> Array:
    """Return the instrument that equals each regressor, or −1."""
    probe = generic_numbers(min(len(exog), 256))
    keys, wanted = probe @ instrument[: len(probe)], probe @ exog[: len(probe)]
    slack = 1e-9 * np.abs(probe) @ np.abs(exog[: len(probe)])
    order = np.argsort(keys, kind="stable")
    lower = np.searchsorted(keys[order], wanted - slack, "left")
    upper = np.searchsorted(keys[order], wanted + slack, "right")
    owners, taken = np.full(exog.shape[1], -1), np.zeros(instrument.shape[1], dtype=bool)
    for k in range(len(owners)):
        # Copies of a control each take a copy among the instruments, or one would seem excluded.
        alike = np.sort(order[lower[k] : upper[k]])
        alike = alike[np.argsort(taken[alike], kind="stable")]
        equal = (j for j in alike if np.array_equal(exog[:, k], instrument[:, j]))
        owners[k] = next(equal, -1)
        taken[owners[k]] |= owners[k] >= 0
    return owners


class InstrumentedModel(RegressionModel[R]):
    """A regression that takes `instrument`. A constructor ends by calling `_match_instruments`."""

    _instruments: ClassVar[Instruments] = "optional"
    _schema: ClassVar[dict[str, str]] = {"owners": "_owners"}
    instrument: Array | None = None
    # The instrument that equals each regressor, or −1 if the regressor is endogenous.
    _owners: Array

    @property
    def _results_class(self) -> type[RegressionResults]:  # type: ignore[override]
        return IVResults if "instrument" in self._array_names else RegressionResults

    def _match_instruments(self) -> None:
        if self.instrument is None:
            return
        self._owners = _equal_columns(self.exog, self.instrument)
        # A sparse model may have too few instruments, but a constant is never endogenous.
        if self._const_idx is not None and constant_column(self.instrument) is None:
            self._require_instruments()

    @property
    def _has_endogenous(self) -> bool:
        return "instrument" in self._array_names and bool((self._owners < 0).any())

    def _require_instruments(self) -> None:
        if self.instrument is not None and self.instrument.shape[1] < self.exog.shape[1]:
            raise IdentificationError(
                f"instrument has {self.instrument.shape[1]} columns, but exog has "
                f"{self.exog.shape[1]}, and there must be at least as many instruments as "
                "regressors: one of its own for each endogenous one. With arrays, the exogenous "
                "columns, the constant included, belong among the instruments too."
            )

    def _check_counts(self, problem: Problem) -> None:
        self._require_instruments()
        super()._check_counts(problem)

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        doubts = super()._check_estimates(record, context)
        if not (weak := context.identified_by_chance()):
            return doubts
        return [
            *doubts,
            f"No instrument predicts {listing(self._param_names[k] for k in weak)} better than the "
            "best of so many would by chance. Estimates and intervals then lean toward least "
            "squares. Choose a few instruments beforehand, and use anderson_rubin_set().",
        ]

    @cached_property
    def _swept_instrument(self) -> Array:
        assert self.instrument is not None
        return self._swept(self.instrument)

    def _build(self, centre: bool) -> Problem:
        problem = super()._build(centre)
        if self.instrument is None:
            return problem
        constant = constant_column(self._swept_instrument) if centre else None
        instruments, multipliers = standardised(
            self._swept_instrument, constant, self._rows.row_weights
        )
        own = problem.moments
        assert isinstance(own, IndexMoments)
        moments = own.replace(
            instruments=instruments,
            k_moments=instruments.shape[1],
            family=own.family.instrumented() if own.family and self._has_endogenous else own.family,
            first_stage=first_stage,
            traits=replace(own.traits, owners=self._owners),
        )
        names = self._dataset.names["instrument"]
        return replace(problem, moments=moments, multipliers=multipliers, moment_names=names)
