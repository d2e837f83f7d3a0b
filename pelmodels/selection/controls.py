"""The controls that an instrumental-variable fit must keep, whatever they do for the response."""

import dataclasses
import math

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.selection.lasso import LassoPath, SubsetSearch
from pelmodels.selection.reduced import excluded_instruments, room
from pelmodels.selection.settings import Tuning

# Up to this many endogenous regressors are the effects of interest; more are candidates.
_MOST_EFFECTS = 3


def endogenous(moments: Moments) -> Array:
    """Return the parameters that have no moment of their own."""
    owners = moments.traits.owners
    return np.zeros(0, dtype=int) if owners is None else np.flatnonzero(owners < 0)


def effects_of_interest(moments: Moments, factors: Array) -> Array:
    """Return the endogenous regressors, if they are few and there are controls to select."""
    found = endogenous(moments)
    wanted = len(found) <= _MOST_EFFECTS and np.delete(factors, found).any()
    return found if wanted else found[:0]


def many_instruments(moments: Moments) -> bool:
    """Whether the excluded instruments leave too little room for the controls."""
    return len(excluded_instruments(moments)) > room(moments) / 2


def confounders(moments: Moments, tuning: Tuning) -> Array:
    """Return the penalized controls that predict an endogenous regressor or an instrument in use.

    Leaving one out biases the effect by far more than its own coefficient suggests, so the
    response alone cannot judge it. This is the double selection of Belloni, Chernozhukov and
    Hansen.
    """
    regressors, second = endogenous(moments), moments.regression(moments.weights)
    if second is None or second.first_stages is None or second.instruments is None:
        return regressors[:0]
    controls = np.setdiff1d(np.arange(moments.k_params), regressors)
    if not tuning.factors[controls].any():
        return regressors[:0]
    instruments = moments.own_moments(regressors, few=many_instruments(moments))
    targets = np.hstack(
        [second.design[:, regressors] + second.first_stages[1], second.instruments[:, instruments]]
    )
    base = dataclasses.replace(
        second, design=second.design[:, controls], offset=0.0, family=None, first_stages=None
    )
    factors = tuning.search_factors[controls]
    groups = tuning.groups.on(controls, moments.k_params)
    found, surcharge = np.zeros(len(controls), dtype=bool), 2 * math.log(targets.shape[1])
    for target in targets.T:
        regression = dataclasses.replace(base, response=target)
        path = LassoPath(regression, factors, np.zeros(len(controls)), groups)
        search = SubsetSearch(path, "ebic", moments.size, int(room(moments) / 2), surcharge)
        found |= groups.whole(search.run() != 0)
    return controls[found & (factors > 0)]
