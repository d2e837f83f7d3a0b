"""The absorbed effects of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.results.record import Record

# Far above the error of a sweep, and far below a generic number.
_DETERMINED = 1e-6


@dataclass(frozen=True, kw_only=True, eq=False)
class Absorbed(Record, kind="absorbed"):
    """What prediction and the summary need of the effects.

    Attributes
    ----------
    effects : list of Series
        One for each factor, with its name.
    slack : list of ndarray
        A change in them that moves no row of the fit, and every sum that those leave open.
    lost_levels : list of Index
        The levels whose rows were all dropped.
    rank : int
        How many of the effects are free.
    """

    effects: list[pd.Series]
    slack: list[Array]
    lost_levels: list[pd.Index]
    rank: int
    rsquared_within: float

    def of_rows(self, labels: Array) -> Array:
        """Return the sum of each row's effects; NaN if the fit does not determine it."""
        columns, (total, moved) = labels.reshape(len(labels), -1).T, np.zeros((2, len(labels)))
        if len(columns) != len(self.effects):
            raise InputError(
                f"absorb must have {len(self.effects)} columns "
                f"({listing(effect.name for effect in self.effects)}); got {len(columns)}."
            )
        factors = zip(columns, self.effects, self.slack, self.lost_levels, strict=True)
        for column, effect, slack, lost in factors:
            places = effect.index.get_indexer(pd.Index(column).infer_objects())
            if len(unseen := pd.Index(column[places < 0]).dropna().difference(lost, sort=False)):
                raise InputError(
                    f"{effect.name} has levels that the fit did not see, and so no effects for "
                    f"them: {listing(unseen, 5)}. Leave those rows out."
                )
            total += np.append(effect.to_numpy(), np.nan)[places]
            moved += slack[places]
        return np.where(np.abs(moved) < _DETERMINED, total, np.nan)
