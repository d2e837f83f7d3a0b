"""The folds of cross-validation, drawn so that they ignore the order of the rows."""

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection.criteria import canonical_order
from pelmodels.selection.settings import Tuning


def held_out_masks(moments: Moments, theta: Array, tuning: Tuning) -> list[Array]:
    """Return a mask of the held-out rows of each fold; runs of rows for a time series."""
    count, rng = tuning.folds, tuning.rng
    labels = np.arange(moments.nobs) * count // moments.nobs
    related = moments.traits.related
    if related is not None and (levels := int(related.max()) + 1) >= 2 * count:
        # A held-out row must not have a row that depends on it in the training part.
        labels = rng.permutation(np.arange(levels) * count // levels)[related]
    elif not moments.traits.overlapping:
        lone = np.flatnonzero(tuning.groups.widths(moments.k_params) == 1)
        if tuning.groups and (own := moments.own_moments(lone)) is not None:
            # The coding of a group must not decide the folds.
            moments = moments.combine(own)
        labels[canonical_order(moments, theta)] = rng.permutation(labels)
    return [labels == fold for fold in range(count)]


def part(moments: Moments, mask: Array) -> Moments:
    """Return the moments of some rows."""
    return moments.take(np.flatnonzero(mask), moments.weights[mask] * moments.size)
