"""A finite fit of selected terms that predict some responses perfectly."""

import dataclasses

import numpy as np

from pelmodels._types import Array
from pelmodels.penalties import Lasso
from pelmodels.selection.levels import pilot_penalty
from pelmodels.selection.stepwise import Stepwise
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.outer import minimize
from pelmodels.solvers.plain import unreduced
from pelmodels.solvers.quasi_likelihood import descend
from pelmodels.solvers.separation import Breakdown, breakdown
from pelmodels.solvers.settings import Estimate, Method
from pelmodels.solvers.terms import PenaltyTerm

# The rows by which a separating column's moment may miss zero. For a dummy, this is the
# continuity correction of a table with an empty cell.
_MISSED_ROWS = 0.5
# A moment's tolerance over what the bounded estimate needs, so that rounding cannot activate it.
_SLACK = 1.001
# The tolerance, in standard deviations, of a moment that must stay out of the fit.
_NEVER = 1e6
# The share of its level at which a term is penalized. Q is flat toward infinity, so a concave
# penalty that still had a slope would trade one coefficient for any size of the others.
_SHARE = 1e-3


def _shrunk(stepwise: Stepwise, support: Array, culprits: Array) -> Array:
    """Return the regression on a support, with a slight lasso on the culprits."""
    regression = stepwise.regression
    columns, weights = regression.design[:, support], regression.weights
    groups = stepwise.groups.on(support, len(culprits)).measured(
        lambda own: columns[:, own].T @ (weights[:, None] * columns[:, own])
    )
    reach = np.abs(columns).max(axis=0)
    for members, root in groups:
        reach[members] = np.linalg.norm(np.linalg.solve(root, columns[:, members].T), axis=0).max()
    slopes = np.where(culprits[support], _MISSED_ROWS * reach / regression.count, 0.0)
    return descend(regression, stepwise.lasso.null, support, slopes, groups)


def bounded_fit(
    stepwise: Stepwise,
    method: Method,
    theta: Array,
    support: Array,
    failure: Breakdown,
    level: float,
) -> tuple[Estimate, Array] | None:
    """Return the fit with a penalty on the separating columns' multipliers, and its parameters.

    No θ solves the moments of such columns, so no penalty on θ alone gives a likelihood. Return
    None if they are not penalized, or separation is not what failed.
    """
    moments, tuning, owners = stepwise.moments, stepwise.tuning, stepwise.moments.traits.owners
    if failure.outcome != "separated" or method.divergence.two_stage or owners is None:
        return None
    culprits = np.zeros(len(theta), dtype=bool)
    # Shrinking some columns can leave others to separate in their place.
    again: Breakdown | None = failure
    while again is not None:
        found = tuning.groups.whole(np.isin(np.arange(len(theta)), again.culprits))
        if not (found := found & (tuning.factors > 0) & ~culprits).any():
            return None
        culprits |= found
        theta = _shrunk(stepwise, support, culprits)
        again = breakdown(stepwise.regression, theta, support[~culprits[support]])
    support = support[tuning.groups.whole(theta != 0)[support] | ~culprits[support]]

    point, own = moments.at(theta), owners[support]
    units, tolerances = moment_units(point), np.full(moments.k_moments, _NEVER)
    missed = _SLACK * np.abs(point.values.mean(moments.weights)) / units
    tolerances[stepwise.moments_of(point, support) if (own < 0).any() else own] = 0
    loose = own[culprits[support] & (own >= 0)]
    tolerances[loose] = missed[loose]
    moment_level = float(tolerances[loose].max(initial=0.0)) or 1.0
    term = pilot_penalty(point, tuning).on(support)
    small = moments.keep(support)
    objective = method.objective(
        small,
        penalty=dataclasses.replace(term, factors=term.factors * _SHARE, level=level),
        moment_penalty=PenaltyTerm(Lasso(), units, tolerances / moment_level, moment_level),
    )
    solution = minimize(objective, theta[support], method.control)
    solution.culprits = tuple(support[culprits[support]].tolist())
    return Estimate(unreduced(small, theta[support]), solution), support
