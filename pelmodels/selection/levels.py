"""The units of the penalty on θ, and the levels that a path tries."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.base import Moments, Point
from pelmodels.penalties import Penalty
from pelmodels.selection.lasso import partialled_gram
from pelmodels.selection.pilot import parameter_units
from pelmodels.selection.settings import Tuning
from pelmodels.selection.surrogate import moment_units, surrogate
from pelmodels.solvers.groups import Groups
from pelmodels.solvers.linalg import firm_cholesky, half_solve
from pelmodels.solvers.reduction import whitened_jacobian
from pelmodels.solvers.terms import PenaltyTerm

# Levels are thresholds on a z statistic. No criterion keeps a term below 1, so the steps are
# coarse at first, and then fine enough for terms to leave one or two at a time.
_LOWEST_Z, _FINE_FROM_Z, _HIGHEST_Z = 0.3, 0.5, 1e9
_COARSE_RATIO, _FINE_RATIO = 1.6, 1.15


def level_of(penalty: Penalty, size: float, threshold: float) -> float:
    """Return the level that removes a lone coefficient whose z statistic is below a threshold."""
    t = threshold / math.sqrt(size)
    return t / float(penalty.adapt(np.array([t]))[0])


def _rising_levels(term: PenaltyTerm, size: float, lowest: float) -> Iterator[float]:
    threshold = lowest
    while threshold < _HIGHEST_Z:
        yield level_of(term.penalty, size, threshold)
        threshold *= _COARSE_RATIO if threshold < _FINE_FROM_Z else _FINE_RATIO


def _term(tuning: Tuning, free: Array, scales: Array, groups: Groups, sizes: Array) -> PenaltyTerm:
    """A group's level grows as the root of its width, as its size does under the null."""
    roots = np.sqrt(groups.widths(len(free)))
    factors = tuning.factors[free] * roots * tuning.penalty.adapt(sizes / roots)
    return PenaltyTerm(tuning.penalty, scales, factors, groups=groups)


def standardised_penalty(
    moments: Moments, theta: Array, tuning: Tuning, free: Array
) -> tuple[PenaltyTerm, Array, float]:
    """Return the penalty, the information's scales, and the lowest useful threshold.

    The moments are few, and are functions of the parameters at the positions `free`.
    """
    factors = tuning.factors[free]
    slopes = whitened_jacobian(moments, theta)
    basis = np.linalg.qr(slopes[:, factors == 0])[0]
    partialled = slopes - basis @ (basis.T @ slopes)
    natural = np.where(factors > 0, np.linalg.norm(partialled, axis=0), 1.0)
    root = half_solve(firm_cholesky(slopes.T @ slopes), np.eye(len(theta)))
    errors = np.linalg.norm(root, axis=0) * natural
    groups = tuning.groups.on(free, len(tuning.factors)).measured(partial(_gram, partialled))
    for members, metric in groups:
        errors[members] = np.linalg.norm(root[:, members] @ metric, 2)
    # Correlated columns start to vanish at lower levels.
    lowest = max(_LOWEST_Z / errors[factors > 0].max(initial=1.0), 1e-3)
    scales = natural
    if tuning.scales is not None:
        scales = tuning.scales[free]
        groups = groups.measured(lambda own: np.diag(scales[own] ** 2))
    return _term(tuning, free, scales, groups, groups.sizes(theta, scales)), natural, lowest


def _gram(columns: Array, which: Array) -> Array:
    return columns[:, which].T @ columns[:, which]


def pilot_penalty(point: Point, tuning: Tuning) -> PenaltyTerm:
    """Return the penalty in the units of a pilot, for moments of any number."""
    moments, theta = point.moments, point.theta
    natural = parameter_units(point, moment_units(point))
    scales = np.where(natural > 0, natural, 1.0) if tuning.scales is None else tuning.scales
    groups = tuning.groups.measured(lambda own: np.diag(scales[own] ** 2))
    if groups and tuning.scales is None:
        regression = surrogate(moments, theta)
        residual = regression.working(theta)[1]
        precision = regression.count / moments.size / (regression.dispersion or residual @ residual)
        metric = partialled_gram(regression, theta, tuning.factors == 0)
        groups = groups.measured(lambda own: precision * metric(own))
    # A pilot's zero would otherwise get an infinite adaptive level.
    least = scales / np.maximum(natural, 1e-300)
    for members, _ in groups:
        least[members] = math.sqrt(len(members))
    sizes = np.maximum(groups.sizes(theta, scales), least / math.sqrt(moments.size))
    return _term(tuning, np.arange(len(theta)), scales, groups, sizes)


def automatic_levels(
    term: PenaltyTerm, weights: Array, natural: Array, size: float, lowest: float
) -> list[float]:
    penalized = weights > 0
    if not penalized.any():
        return [0.0]
    # The first level must be low for the parameter that feels it most.
    strongest = float((weights * term.scales / natural)[penalized].max())
    return [level / strongest for level in _rising_levels(term, size, lowest)]
