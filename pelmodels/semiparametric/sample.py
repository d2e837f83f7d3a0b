"""The rows that a fit uses: their weights, and the units that are independent."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array, Index
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs.dataset import Dataset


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
