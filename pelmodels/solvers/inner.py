"""The inner problem: maximise Q over λ at a fixed θ."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.divergences import Divergence
from pelmodels.moments.values import Values
from pelmodels.solvers.linalg import firm_cholesky, solve

MAX_STEPS = 200
# Bounds on the squared Newton decrement, which is twice the error of Q.
SOLVED, ROUNDING = 1e-20, 1e-12
# The share of its predicted gain that a step must achieve, by Armijo's rule.
ARMIJO = 1e-4
# A row with a larger λ′g has a probability that only the edge of the hull explains.
_EDGE = 1e5

Status = Literal["solved", "hull", "stalled"]


@dataclass
class Dual:
    """The inner problem at some λ.

    Attributes
    ----------
    value : float
        Q, less any penalty on λ; infinite unless the status is "solved".
    v, first, second : ndarray
        G λ, and the w₁ and w₂ of `Divergence.terms`.
    status : {"solved", "hull", "stalled"}
        "hull" means that zero lies outside the convex hull of the rows.
    active : ndarray or slice
        The moments whose multipliers are free to move.
    factor : ndarray or None
        A Cholesky factor of the curvature, possibly from a nearby point.
    """

    lam: Array
    value: float
    v: Array
    first: Array
    second: Array
    status: Status = "solved"
    active: Index = field(default_factory=lambda: ALL)
    factor: Array | None = None

    def failed(self, status: Status) -> "Dual":
        self.value, self.status = math.inf, status
        return self


def curvature(values: Values, divergence: Divergence, first: Array, second: Array) -> Array:
    """Return −∂²Q/∂λ∂λ′."""
    matrix = values.gram(second)
    if divergence.centred:
        mean = values.mean(first)
        matrix -= np.outer(mean, mean)
    return matrix


def _break_even_rate(values: Values) -> float:
    """Return the rate of convergence at which a new factor begins to pay for itself.

    The cost is that of a new factor over that of a step, each an overhead plus its flops.
    """
    nobs, width = values.shape
    cost = (5e4 + nobs * width * (2 + width / 6)) / (2e5 + nobs * (20 + 2 * width))
    return math.exp(-9 / (1 + 2 * cost))


def _quasi_newton(factor: Array, pairs: list[tuple[Array, Array, float]], gradient: Array) -> Array:
    """Apply the inverse of a stale curvature, updated by BFGS with the steps taken since."""
    if not pairs:
        return solve(factor, gradient)
    step, change, scale = pairs[-1]
    share = (step @ gradient) * scale
    result = _quasi_newton(factor, pairs[:-1], gradient - share * change)
    return result + (share - (change @ result) * scale) * step


def solve_dual(
    values: Values,
    weights: Array,
    divergence: Divergence,
    lam: Array | None = None,
    factor: Array | None = None,
    ridge: Array | None = None,
    bound: float = math.inf,
) -> Dual:
    """Maximise Q(λ) − ½ λ′Rλ by damped Newton steps, and check the answer.

    Parameters
    ----------
    lam, factor : ndarray, optional
        The solution and factor of a nearby problem.
    ridge : ndarray, optional
        R. With it the maximum exists even outside the convex hull.
    bound : float
        Give up once the value passes this, since the maximum is then of no use.
    """

    def evaluate(lam: Array, v: Array) -> Dual:
        value, first, second = divergence.terms(v, weights)
        return Dual(
            lam, value if ridge is None else value - lam @ ridge @ lam / 2, v, first, second
        )

    dual = None if lam is None else evaluate(lam, values.dot(lam))
    if dual is None or not dual.value >= -1e-3:
        dual, factor = evaluate(np.zeros(values.shape[1]), np.zeros(len(weights))), None
    watch_hull, reuse = divergence.needs_hull and ridge is None, _break_even_rate(values)
    pairs: list[tuple[Array, Array, float]] = []
    last, taken = math.inf, None
    for _ in range(MAX_STEPS):
        if watch_hull and dual.value > 0 and _separates(divergence, dual, weights):
            return dual.failed("hull")
        if dual.value > bound:
            return dual.failed("stalled")
        gradient = values.mean(dual.first)
        if ridge is not None:
            gradient -= ridge @ dual.lam
        if taken is not None and (bend := taken[0] @ (taken[1] - gradient)) > 0:
            pairs.append((taken[0], taken[1] - gradient, 1 / bend))
        fresh = factor is None
        if factor is not None:
            step = _quasi_newton(factor, pairs, gradient)
            decrement = float(gradient @ step)
            fresh = decrement > SOLVED and not decrement < reuse * last
        if fresh:
            matrix = curvature(values, divergence, dual.first, dual.second)
            factor, pairs = firm_cholesky(matrix if ridge is None else matrix + ridge), []
            step = solve(factor, gradient)
            decrement = float(gradient @ step)
        if not math.isfinite(decrement):
            break
        if decrement <= SOLVED or (fresh and last / 4 < decrement < ROUNDING):
            dual.factor = factor
            return (
                dual
                if not watch_hull or divergence.genuine(dual.v, weights)
                else dual.failed("hull")
            )
        change, length = values.dot(step), 1.0
        trial = evaluate(dual.lam + step, dual.v + change)
        while not trial.value >= dual.value + ARMIJO * length * decrement - 1e-14:
            length *= 0.3
            if length < 1e-14:
                return _given_up(dual, watch_hull)
            trial = evaluate(dual.lam + length * step, dual.v + length * change)
        dual, last = trial, decrement
        taken = (length * step, gradient) if reuse > 0.01 else None
        if length < 1:
            factor = None
    return _given_up(dual, watch_hull)


def _given_up(dual: Dual, watch_hull: bool) -> Dual:
    """Rounding ends the run along a face of the hull before λ is large enough to prove it."""
    return dual.failed("hull" if watch_hull and dual.v.max() > _EDGE else "stalled")


def _separates(divergence: Divergence, dual: Dual, weights: Array) -> bool:
    """Whether λ shows that no positive probabilities give the moments mean zero."""
    return dual.v.min() >= 0 or divergence.unbounded(dual.value, dual.v, weights)
