"""The record of a search among doubtful moments."""

from dataclasses import dataclass

import numpy as np

from pelmodels._types import Array
from pelmodels.reporting.tables import Titled, format_number
from pelmodels.results.record import Record

_MOST_SHOWN = 30


@dataclass(frozen=True, kw_only=True, eq=False)
class Doubt(Record, kind="doubt"):
    """The doubtful moments, and those found invalid. The rest of a fit sees only the others.

    Attributes
    ----------
    names : list of str
        Of all the model's moments, among which the others are positions.
    violations, errors : ndarray
        The estimated mean of each invalid moment, and its standard error.
    """

    names: list[str]
    doubtful: Array
    invalid: Array
    violations: Array
    errors: Array

    @property
    def valid(self) -> Array:
        return np.delete(np.arange(len(self.names)), self.invalid)

    @property
    def trusted(self) -> Array:
        """The positions of the trusted moments among the valid ones."""
        return np.flatnonzero(~np.isin(self.valid, self.doubtful))

    def note(self) -> str:
        return (
            f"Doubtful moments found invalid and left out: {len(self.invalid)} of "
            f"{len(self.doubtful)}. A violation of under about 4 standard errors may be missed, "
            "and then biases all but the projected estimates, which use the trusted moments alone."
        )

    def tables(self) -> list[Titled]:
        rows = [["", "violation", "std err", "z"]]
        with np.errstate(all="ignore"):
            ratios = self.violations / self.errors
        for k in np.sort(np.argsort(-np.abs(ratios))[:_MOST_SHOWN]):
            cells = format_number(self.violations[k]), format_number(self.errors[k], 3)
            rows.append([self.names[self.invalid[k]], *cells, f"{ratios[k]:.3f}"])
        return [("Invalid moments", rows)] if self.invalid.size else []
