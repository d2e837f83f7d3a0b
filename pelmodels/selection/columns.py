"""Columns that cannot add anything to a regression."""

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.values import generic_numbers
from pelmodels.selection.settings import Tuning
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.reduction import RANK_TOL


def useless_columns(moments: Moments, tuning: Tuning) -> Array:
    """Return the penalized columns that are zero, copy another, or add nothing to their group.

    Of two copies the later goes, unless it is unpenalized. Centring has made a constant zero.
    """
    regression, owners = moments.regression(moments.weights), moments.traits.owners
    if regression is None or owners is None:
        return np.zeros(0, dtype=int)
    design, roots = regression.design, np.sqrt(regression.weights)
    lengths = np.sqrt(np.einsum("i,ij,ij->j", regression.weights, design, design))
    useless, free = lengths == 0, np.flatnonzero(tuning.factors == 0)
    lone = (tuning.groups.widths(len(lengths)) == 1) & (owners >= 0) & ~useless
    keys = np.abs((roots * generic_numbers(len(roots))) @ design) / lengths
    order = np.flatnonzero(lone)[np.argsort(keys[lone], kind="stable")]
    runs = np.cumsum(np.diff(keys[order], prepend=0.0) > RANK_TOL)
    for run in np.flatnonzero(np.bincount(runs) > 1):
        alike = order[runs == run]
        alike = alike[np.lexsort((alike, tuning.factors[alike] > 0))]
        kept = independent_columns(roots[:, None] * design[:, alike], RANK_TOL)
        useless[np.delete(alike, kept)] = True
    for members, _ in tuning.groups:
        together = np.concatenate([free, members])
        kept = independent_columns(roots[:, None] * design[:, together], RANK_TOL)
        useless[np.delete(together, kept)] = True
    return np.flatnonzero(useless & (tuning.factors > 0))
