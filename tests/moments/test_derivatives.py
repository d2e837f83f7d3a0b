"""Every analytic derivative, against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import pelmodels as pm
from pelmodels.divergences import DIVERGENCES
from pelmodels.moments.wrappers import Combined, Restricted
from pelmodels.solvers.settings import Method
from tests import toys
from tests.oracle import differences

DATA = toys.frame(160).assign(
    positive=lambda d: np.exp(0.3 * d.w + 0.3 * d.a), binary=lambda d: 1.0 * (d.w + d.a > 0)
)
UNEVEN = DATA.drop(index=[1, 6, 7, 12, 30])
FAMILIES = {
    "gamma": ("positive", families.Gamma(families.links.Log())),
    "logit": ("binary", families.Binomial()),
    "probit": ("binary", families.Binomial(families.links.Probit())),
    "cloglog": ("binary", families.Binomial(families.links.CLogLog())),
    "negative binomial": ("count", families.NegativeBinomial(alpha=0.5)),
}
MODELS = {name: build(DATA) for name, build in toys.MODELS.items()}
for name, (response, family) in FAMILIES.items():
    formula = f"{response} ~ w + noise"
    MODELS[name] = pm.GeneralizedLinearModel.from_formula(formula, DATA, family=family)
    MODELS[f"panel {name}"] = pm.LongitudinalModel.from_formula(
        formula, UNEVEN, groups="subject", time="visit", family=family, basis="ar1"
    )
for name in ("iv", "glm", "structural"):
    MODELS[f"clustered {name}"] = toys.MODELS[name](DATA, groups="subject")
    MODELS[f"smoothed {name}"] = toys.MODELS[name](DATA, bandwidth=2)
    MODELS[f"weighted {name}"] = toys.MODELS[name](DATA, freq_weights="count")
for name in ("glm", "structural", "longitudinal"):
    MODELS[f"scaled {name}"] = toys.MODELS[name](DATA, weights="positive")
MODELS["absorbed"] = toys.MODELS["glm"](DATA, absorb=["subject", "visit"], weights="positive")


def near_the_estimate(name):
    fit = MODELS[name].fit()._context.selected
    step = np.random.default_rng(0).normal(size=len(fit.theta))
    return fit.moments, fit.theta + 0.3 * fit.efficient.root @ step / np.sqrt(fit.moments.size)


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_of_the_moments(name):
    moments, theta = near_the_estimate(name)
    rng = np.random.default_rng(1)
    lam, weights = rng.normal(size=moments.k_moments), rng.dirichlet(np.ones(moments.nobs))
    point, rows = moments.at(theta), differences(lambda t: moments.at(t).values.dense(), theta)
    close = {"rtol": 1e-5, "atol": 1e-6}
    assert_allclose(point.jacobian(weights), np.einsum("i,ijk->jk", weights, rows), **close)
    assert_allclose(point.directional(lam), np.einsum("j,ijk->ik", lam, rows), **close)
    assert_allclose(point.gradient(lam, weights), weights @ point.directional(lam), **close)
    assert_allclose(point.slope(theta, weights), point.jacobian(weights) @ theta, **close)
    if (terms := point.jacobian_terms()) is not None and "absorbed" not in name:
        each = np.einsum("tj,tk->tjk", (terms.left.T * terms.scale).T, terms.right)
        sums = each if terms.rows is None else np.tensordot(terms.rows.toarray(), each, 1)
        assert_allclose(sums, rows, **close)
    second = differences(lambda t: moments.at(t).gradient(lam, weights), theta, 1e-4)
    assert_allclose(point.curvature(lam, weights), second, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("method", DIVERGENCES)
@pytest.mark.parametrize("name", ["iv", "glm", "structural", "panel probit", "clustered iv"])
def test_derivatives_of_the_profile(name, method, adjusted):
    moments, theta = near_the_estimate(name)
    objective = Method(DIVERGENCES[method], adjusted).objective(moments)
    local = objective.evaluate(theta).expand(np.arange(len(theta)), exact=True)
    gradient = differences(lambda t: np.array(objective.evaluate(t).value), theta, 1e-4)
    hessian = differences(lambda t: objective.evaluate(t).gradient(), theta, 1e-4)
    assert_allclose(local.gradient, gradient, atol=1e-5)
    assert_allclose(local.hessian, hessian, atol=1e-4 * np.abs(hessian).max())


@pytest.mark.parametrize("rows", [[0, 2, 3, 5], [4, 5], [5, 0]])
def test_parts_of_longitudinal_moments_equal_the_general_wrappers(rows):
    whole, rows = MODELS["panel probit"]._build(True).moments, np.array(rows)
    offset, basis, theta = (
        np.full(3, 0.1),
        np.array([[1.0, 0], [0, 2], [1, 0]]),
        np.array([0.1, 0.2]),
    )
    own = whole.combine(rows).restrict(offset, basis).at(theta)
    general = Restricted(Combined(whole, rows), offset, basis).at(theta)
    lam, weights = np.linspace(-1, 2, len(rows)), whole.weights
    assert_allclose(own.values.dense(), general.values.dense(), atol=1e-12)
    assert_allclose(own.jacobian(weights), general.jacobian(weights))
    assert_allclose(own.slope(theta, weights), general.slope(theta, weights))
    assert_allclose(own.curvature(lam, weights), general.curvature(lam, weights))
