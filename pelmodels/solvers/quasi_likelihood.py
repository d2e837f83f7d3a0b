"""Quasi-likelihood regression on some columns, with or without a weighted L1 penalty."""

import numpy as np

from pelmodels._types import Array
from pelmodels.moments.regression import Regression
from pelmodels.moments.values import Values
from pelmodels.solvers.groups import NO_GROUPS, Groups, solve_grouped

# The gain of the last Newton step, as a share of the deviance: for an estimate, and for a fit that
# only serves a search. The error after the step is about the square of this.
EXACT, ROUGH = 1e-12, 1e-3

# What `Regression.working` gives at some θ.
Local = tuple[Values, Array]


def descend(
    regression: Regression,
    theta: Array,
    cols: Array,
    slopes: Array,
    groups: Groups = NO_GROUPS,
    tol: float = EXACT,
    local: Local | None = None,
) -> Array:
    """Minimise half the deviance plus Σ slopes·|θ| over some coefficients, maybe in groups."""
    theta = theta.copy()
    shares, deviance = slopes / groups.widths(len(cols)), None
    for _ in range(30 if cols.size else 0):
        (design, residual), local = local or regression.working(theta), None
        columns, now = design.columns(cols).dense(), theta[cols]
        normal, score = columns.T @ columns, residual @ columns
        step = solve_grouped(normal, -score - normal @ now, slopes, now, groups)[0] - now
        if regression.family is None:
            theta[cols] = now + step
            return theta
        before = regression.deviance(theta) if deviance is None else deviance
        for length in 0.5 ** np.arange(12.0):
            theta[cols] = now + length * step
            charge = 2 * shares @ (groups.sizes(theta[cols]) - groups.sizes(now))
            if (deviance := regression.deviance(theta)) + charge <= before * (1 + 1e-12):
                break
        else:
            theta[cols] = now
            break
        if step @ normal @ step <= tol * max(before, 1e-3 * regression.family.counts):
            break
    return theta


def refit(regression: Regression, support: Array, start: Array, tol: float = EXACT) -> Array:
    """Return the unpenalized fit on a support."""
    theta = np.zeros_like(start)
    theta[support] = start[support]
    deviance = regression.deviance(theta)
    if not np.isfinite(deviance):
        theta[support[1:]] = 0
    elif regression.family is not None and regression.deviance(0 * theta) < deviance:
        # Part of a separated fit puts rows so far on the wrong side that no step brings them back.
        theta[:] = 0
    return descend(regression, theta, support, np.zeros(len(support)), tol=tol)
