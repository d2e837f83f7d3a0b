"""What results may ask of the moment condition model that they came from."""

import math
from contextlib import AbstractContextManager
from typing import ClassVar

import pandas as pd

from pelmodels._types import Array
from pelmodels.inference.context import Context
from pelmodels.inputs.model import DataModel
from pelmodels.moments.problem import Problem
from pelmodels.reporting.tables import Facts
from pelmodels.results.absorbed import Absorbed
from pelmodels.results.moment_record import MomentFit


class MomentSource(DataModel):
    """The part of a model that results use; `models.base` has the rest."""

    # Whether dependent moments are in the nature of the model, and no cause for a warning.
    _redundancy_expected: ClassVar[bool] = False
    groups: Array | None = None
    freq_weights: Array | None = None
    kernel: str | None = None

    def _problem(self, centre: bool, bandwidth: float | None, on_rows: bool = False) -> Problem:
        """Return the moments of the independent units."""
        raise NotImplementedError

    def _unit_labels(
        self, bandwidth: float | None, on_rows: bool = False
    ) -> tuple[pd.Index, Array | slice]:
        """Return the labels of the independent units, and which of them count."""
        raise NotImplementedError

    def _nobs(self) -> int:
        """Return the number of rows that count, with their frequencies."""
        raise NotImplementedError

    def _fitting(self, support: Array | None = None) -> AbstractContextManager[None]:
        """Run the numerical part of a fit, and name the parameters in its errors."""
        raise NotImplementedError

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        """Return what a user must be told about the estimates of a converged fit."""
        return []

    def _rsquared(self, params: Array) -> float:
        return math.nan

    def _absorbed(self, params: Array) -> Absorbed | None:
        return None

    def _row_facts(self) -> Facts:
        """Return a summary's lines on weights, and on rows that the model itself dropped."""
        return []

    def _facts(self) -> Facts:
        """Return the model's own lines of a summary."""
        return []
