"""Why a quasi-likelihood has no maximum inside its domain: separation, or a mean at its bound."""

from typing import Literal, NamedTuple

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.regression import Regression
from pelmodels.solvers.linalg import independent_columns, triangle
from pelmodels.solvers.reduction import RANK_TOL

# A row with less than this share of the largest information has lost its weight.
_FAINT = 1e-7
# A mean is at its bound if the index cannot move by this share of its spread.
_NEAR_BOUND = 1e-4
# A column takes part in a separating direction, of length one, from this entry on.
_INVOLVED = 1e-6


class Breakdown(NamedTuple):
    """The cause, and the parameters that run off."""

    outcome: Literal["separated", "boundary"]
    culprits: tuple[int, ...]


def breakdown(regression: Regression | None, theta: Array, support: Array) -> Breakdown | None:
    """Return what keeps a fit of some parameters from being a root of the scores, if anything."""
    if regression is None or regression.family is None or support.size == 0:
        return None
    eta = regression.index(theta)[regression.weights > 0]
    nudge = _NEAR_BOUND * eta.std()
    nudged = regression.family.mean(np.concatenate([eta - nudge, eta + nudge]))
    if np.isfinite(eta).all() and np.isnan(nudged).any():
        return Breakdown("boundary", ())
    culprits = support[_separating(regression, theta, support)]
    return Breakdown("separated", tuple(culprits.tolist())) if culprits.size else None


def _separating(regression: Regression, theta: Array, support: Array) -> Array:
    """Return a mask of the columns along which the fit still improves as some means vanish.

    Newton's step on an exponential tail stays of order one however far it has gone, while the
    rows that it moves have lost their weight. The other rows leave such a direction open.
    """
    design, residual = regression.working(theta)
    assert design.factor is not None and regression.family is not None
    counted = regression.weights > 0
    information = design.factor[counted] ** 2 / regression.weights[counted]
    faint = ~(information > _FAINT * max(np.nanmax(information), regression.family.counts * 0.01))
    if regression.family.counts and np.isinf(regression.family.bounds[1]):
        # A small count has little information beside large ones, but only a zero can be separated.
        faint &= regression.response[counted] == 0
    if not faint.any() or faint.all() or not np.isfinite(residual).all():
        return np.full(len(support), faint.any())
    columns = design.base[:, support][counted]
    if regression.binary:
        margins = (2 * regression.response[counted] - 1) * (columns @ theta[support])
        if (margins > 0).all() or (margins < 0).all():
            return np.ones(len(support), dtype=bool)
    kept, found = independent_columns(columns, RANK_TOL), np.zeros(len(support), dtype=bool)
    lengths = np.linalg.norm(columns[:, kept], axis=0)
    upper = triangle(columns[~faint][:, kept] / lengths)
    rank = len(independent_columns(upper, RANK_TOL, np.ones(len(kept))))
    found[kept] = np.linalg.norm(np.linalg.svd(upper)[2][rank:], axis=0) > _INVOLVED
    return found
