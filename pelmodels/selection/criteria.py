"""Information criteria, and the choice among the steps of a path."""

import dataclasses
import math

import numpy as np
from scipy import special

from pelmodels._types import Array
from pelmodels.moments.base import Moments
from pelmodels.moments.values import generic_numbers
from pelmodels.selection.settings import Step
from pelmodels.solvers.outer import Solution
from pelmodels.solvers.settings import FEW_ROWS, trustworthy

CRITERIA = ("abic", "bic", "aic", "ebic", "holm", "gcv", "cv")
# The level of Holm's tests, and so about the number of false terms that they keep. Below 0.1 weak
# terms are lost more often than by a lasso with BIC; above 0.2 false ones cost more than that.
_HOLM_LEVEL = 0.15


def prices(criterion: str, df: int, size: float, k_params: int) -> Array:
    """Return what an information criterion charges for each of `df` terms out of `k_params`."""
    price, taken = 2.0 if criterion == "aic" else math.log(max(size, 2.0)), np.arange(df)
    left = np.maximum(k_params - taken, 1)
    if criterion == "holm":
        return np.maximum(special.chdtri(1, _HOLM_LEVEL / left), price)
    if criterion == "ebic":
        return price + 2 * np.log(left / (taken + 1))
    if criterion == "abic":
        price *= max(1.0, math.log(math.log(max(k_params, 2))))
    return np.full(df, price)


def complexity(criterion: str, df: int, size: float, k_params: int) -> float:
    """Return the sum of the `prices`."""
    return float(prices(criterion, df, size, k_params).sum())


def gcv_price(df: int, size: float) -> float:
    """Return the denominator of GCV on the scale of −2 log-likelihood."""
    return -2 * size * math.log(max(1 - df / size, 1e-8))


def first_minimum(scores: Array) -> int:
    """Return the first of the lowest scores, so that rounding cannot break a tie."""
    best = scores.min()
    return int(np.argmax(scores <= best + 1e-7 * abs(best))) if np.isfinite(best) else 0


def step_of(solution: Solution, theta: Array, score: float, share: float = FEW_ROWS) -> Step:
    """Return the row of the path for a solution."""
    objective, state = solution.objective, solution.state
    return Step(
        objective.penalty.level if objective.penalty else 0.0,
        objective.moment_penalty.level if objective.moment_penalty else 0.0,
        theta,
        len(state.dual.lam[state.dual.active]),
        state.statistic,
        solution.converged,
        trustworthy(solution, share),
        score,
    )


def choose(steps: list[Step]) -> int:
    """Return the best step that can be trusted, or failing that the best of any."""
    scores = np.nan_to_num([step.score for step in steps], nan=np.inf, posinf=np.inf)
    for allowed in ([s.usable for s in steps], [s.converged for s in steps]):
        if any(allowed):
            ranked = np.where(allowed, scores, np.inf)
            return first_minimum(ranked) if np.isfinite(ranked.min()) else allowed.index(True)
    return first_minimum(scores)


def unless_unranked(chosen: Solution, steps: list[Step]) -> Solution:
    """Return the chosen fit, as a failure if no step had a score to be chosen by."""
    if chosen.converged and len(steps) > 1 and not any(step.score < math.inf for step in steps):
        return dataclasses.replace(chosen, outcome="unranked")
    return chosen


def canonical_order(moments: Moments, theta: Array) -> Array:
    """Order the rows by their content, so that what is drawn for a row ignores its position."""
    if moments.traits.overlapping:
        return np.arange(moments.nobs)
    values = moments.at(theta).values
    sizes = values.rms(moments.weights)
    shares = (2 + generic_numbers(len(sizes))) / np.where(sizes > 0, sizes, 1) ** 2
    key = np.einsum("ij,ij,j->i", values.base, values.base, shares)
    return np.argsort(key if values.factor is None else key * values.factor**2, kind="stable")
