"""The absorbed effects of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.results.record import Record


@dataclass(frozen=True, kw_only=True, eq=False)
class Absorbed(Record, kind="absorbed"):
    """What prediction and the summary need of the effects.

    Attributes
    ----------
    effects : list of Series
        One for each factor, with its name.
    lost_levels : list of Index
        The levels whose rows were all dropped.
    rank : int
        How many of the effects are free.
    """

    effects: list[pd.Series]
    lost_levels: list[pd.Index]
    rank: int
    rsquared_within: float

    def of_rows(self, labels: Array) -> Array:
        """Return the sum of each row's effects; NaN if a level is missing or was dropped."""
        columns, total = labels.reshape(len(labels), -1).T, np.zeros(len(labels))
        if len(columns) != len(self.effects):
            raise InputError(
                f"absorb must have {len(self.effects)} columns "
                f"({listing(effect.name for effect in self.effects)}); got {len(columns)}."
            )
        for column, effect, lost in zip(columns, self.effects, self.lost_levels, strict=True):
            places = effect.index.get_indexer(pd.Index(column).infer_objects())
            if len(unseen := pd.Index(column[places < 0]).dropna().difference(lost, sort=False)):
                raise InputError(
                    f"{effect.name} has levels that the fit did not see, and so no effects for "
                    f"them: {listing(unseen, 5)}. Leave those rows out."
                )
            total += np.append(effect.to_numpy(), np.nan)[places]
        return total
