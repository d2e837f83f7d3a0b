"""The units of the penalty on θ, and the levels that a path tries, when the moments are few."""

import math
from collections.abc import Iterator

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.reduction import whitened_jacobian
from pelmodels.solvers.settings import Tuning
from pelmodels.solvers.terms import PenaltyTerm

# Levels are thresholds on a z statistic. No criterion keeps a term below 1, so the steps are
# coarse at first, and then fine enough for terms to leave one or two at a time.
_LOWEST_Z, _FINE_FROM_Z, _HIGHEST_Z = 0.3, 0.5, 1e9
_COARSE_RATIO, _FINE_RATIO = 1.6, 1.15


def _rising_levels(term: PenaltyTerm, size: float, lowest: float) -> Iterator[float]:
    """Yield rising levels, as the thresholds they set on a coefficient's z statistic."""
    threshold = lowest
    while threshold < _HIGHEST_Z:
        t = threshold / math.sqrt(size)
        yield t / float(term.penalty.adapt(np.array([t]))[0])
        threshold *= _COARSE_RATIO if threshold < _FINE_FROM_Z else _FINE_RATIO


def standardised_penalty(
    moments: Moments, theta: Array, tuning: Tuning, free: Array
) -> tuple[PenaltyTerm, Array, float]:
    """Return the penalty, the information's scales, and the lowest useful threshold."""
    factors = tuning.factors[free]
    slopes = whitened_jacobian(moments, theta)
    basis = np.linalg.qr(slopes[:, factors == 0])[0]
    natural = np.linalg.norm(slopes - basis @ (basis.T @ slopes), axis=0)
    natural[factors == 0] = 1.0
    errors = np.linalg.norm(
        half_solve(firm_cholesky(slopes.T @ slopes), np.eye(len(theta))), axis=0
    )
    # Correlated columns start to vanish at lower levels.
    lowest = max(_LOWEST_Z / (errors * natural)[factors > 0].max(initial=1.0), 1e-3)
    scales = natural if tuning.scales is None else tuning.scales[free]
    factors = factors * tuning.penalty.adapt(scales * np.abs(theta))
    return PenaltyTerm(tuning.penalty, scales, factors), natural, lowest


def automatic_levels(
    term: PenaltyTerm, weights: Array, natural: Array, size: float, lowest: float
) -> list[float]:
    penalized = weights > 0
    if not penalized.any():
        return [0.0]
    # The first level must be low for the parameter that feels it most.
    strongest = float((weights * term.scales / natural)[penalized].max())
    return [level / strongest for level in _rising_levels(term, size, lowest)]
