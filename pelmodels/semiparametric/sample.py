"""The rows that a fit uses: their weights, and the units that are independent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array, Index
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs.dataset import Dataset

# More folds choose no better, and each costs a fit.
_FOLDS = 5
# Once clusters explain this share of a variable's ranks, a curve in it can follow their noise.
_SHARED = 0.75


@dataclass(frozen=True)
class Sample:
    """The `rows` whose weight is not zero, and those `weights` with a mean of 1.

    `ways` numbers the unit of each such row: the row itself, or its cluster in one way or two.
    """

    rows: Index
    weights: Array
    ways: tuple[Array, ...]

    @classmethod
    def of(cls, dataset: Dataset) -> "Sample":
        """Check a model's `weights` and `groups`."""
        weights = dataset.arrays.get("weights", np.ones(dataset.nobs))
        if weights.min() < 0 or not weights.any():
            got = listing(weights[weights < 0], 3) or "only zeros"
            raise InputError(f"weights must be at least 0, and some above 0; got {got}.")
        rows = ALL if weights.all() else np.flatnonzero(weights)
        weights = weights[rows] / weights[rows].mean()
        if (groups := dataset.arrays.get("groups")) is None:
            return cls(rows, weights, (np.arange(len(weights)),))
        columns = groups[rows].reshape(len(weights), -1).T
        if len(columns) > 2:
            raise InputError(
                f"groups takes one column, or two for two-way clusters; got {len(columns)}."
            )
        ways = tuple(pd.factorize(column)[0] for column in columns)
        if not all(codes.any() for codes in ways):
            raise InputError("groups must have at least 2 clusters in each column; got 1.")
        return cls(rows, weights, ways)

    def folds(self, smooth: Array, endog: Array) -> Array | None:
        """Return each row's fold for choosing a smoothing; None if rows are alike and independent.

        A cluster stays whole if its rows are near each other in `smooth`. Neighbours go to
        different folds, whatever the order of the rows.
        """
        ranks = pd.Series(smooth).rank().to_numpy()
        units = max(self.ways, key=lambda codes: _explained(ranks, codes))
        if _explained(ranks, units) < _SHARED:
            if not np.ptp(self.weights):
                return None
            units = np.arange(len(ranks))
        places, levels = (np.bincount(units, v) / np.bincount(units) for v in (ranks, endog))
        # Ties are shuffled: in the order of their responses, they would make the folds too alike.
        shuffled = np.random.default_rng(0).permutation(np.lexsort((levels, places)))
        order = shuffled[np.argsort(places[shuffled], kind="stable")]
        return (np.argsort(order) % _FOLDS)[units]


def _explained(values: Array, codes: Array) -> float:
    """Return the adjusted R² of values on their clusters; zero if each row is its own."""
    sizes = np.bincount(codes)
    if len(sizes) == len(values):
        return 0.0
    within = values - (np.bincount(codes, values) / sizes)[codes]
    return float(1 - within @ within / (len(values) - len(sizes)) / values.var(ddof=1))
