"""The bias of the estimates: of order 1/n, and from the penalties."""

import numpy as np

from pelmodels._types import ALL, Array
from pelmodels.exceptions import UnsupportedError
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import Moments
from pelmodels.solvers.linalg import solve


def curvature_term(moments: Moments, theta: Array, root: Array) -> Array:
    """Return tr(Σ E ∂²gⱼ)/2 for each moment, where Σ = root root′."""
    total = np.zeros(moments.k_moments)
    for direction in [] if moments.traits.linear else root.T:
        # Each direction has the length of one row's noise, so a small share of it is a safe step.
        ahead, behind = (
            moments.at(theta + s * 1e-3 * direction).slope(direction, moments.weights)
            for s in (1, -1)
        )
        total += (ahead - behind) / 4e-3
    return total


def higher_order_bias(fit: Selected) -> Array:
    """Return the O(1/n) bias (Newey and Smith 2004), and the shrinkage of a sloping penalty.

    With Σ = (Γ′Ω⁻¹Γ)⁻¹, H = ΣΓ′Ω⁻¹ and P = Ω⁻¹ − Ω⁻¹ΓH, n times the bias is
    H {E[Gᵢ H gᵢ] − a + c·E[gᵢ gᵢ′ P gᵢ]}, where aⱼ = tr(Σ E ∂²gⱼ)/2 and c depends on the method.
    """
    moments, point, efficient, theta = fit.moments, fit.point, fit.efficient, fit.theta
    if moments.traits.clusterings:
        raise UnsupportedError(
            "The O(1/n) bias is known for independent rows or clusters, not for two-way clusters "
            "or as many moments as clusters."
        )
    weights, values, sensitivity = moments.weights, point.values.dense(), efficient.sensitivity
    effects = values @ sensitivity.T
    total = -curvature_term(moments, theta, efficient.root)
    for k in range(len(theta)):
        total += point.jacobian(weights * effects[:, k], ALL, np.array([k]))[:, 0]
    residuals = values - effects @ efficient.jacobian.T
    leverages = np.einsum("ij,ji->i", values, solve(efficient.factor, residuals.T))
    total += fit.objective.divergence.skewness_bias * (weights * leverages) @ values
    bias = sensitivity @ total / moments.size
    if (term := fit.objective.penalty) is not None:
        bias -= efficient.root @ (efficient.root.T @ term.gradient(theta))
    return bias


def moment_penalty_bias(fit: Selected) -> Array:
    """Return the bias from the penalty on λ: Chang, Chen, Tang and Wu (2021), equation (3)."""
    dual = fit.state.dual
    return fit.efficient.sensitivity @ fit.state.point.values.columns(dual.active).mean(dual.first)
