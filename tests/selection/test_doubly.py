"""The doubly penalized fit, in every kind of model."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import pelmodels as pm
from tests.studies.harness import ar1, exchangeable, padded
from tests.studies.high_dimensions import regression_moments

TRUTH = padded([3, 1.5, 0, 0, 2], 100)


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    x = exchangeable(rng, 60, 100, 0.5)
    return x @ TRUTH + rng.normal(size=60), x


def assert_recovers(res, truth, error):
    assert res.converged
    assert res.moment_alpha > 0
    assert (res.params != 0)[truth != 0].all()
    assert (res.params != 0)[truth == 0].sum() <= 1
    assert ((res.params - truth) ** 2).sum() < error


@pytest.mark.parametrize("method", ["el", "et"])
@pytest.mark.parametrize("moment_penalty", ["lasso", "scad", "mcp"])
def test_linear(sample, method, moment_penalty):
    res = pm.LinearModel(*sample).fit_regularized(method, moment_penalty=moment_penalty)
    assert_recovers(res, TRUTH, 0.35)
    assert set(res.selected) <= set(res.selected_moments)


@pytest.mark.parametrize("method", ["el", "et"])
def test_optimality_conditions_of_the_printed_form(sample, method):
    y, x = sample
    res = pm.LinearModel(y, x).fit_regularized(
        method, penalty="lasso", alpha=0.05, moment_alpha=0.3, anchor=False, standardize=False
    )
    g, lam = regression_moments(res.params, sample), res.lagrange
    weights = 1 / (1 + g @ lam) / len(y) if method == "el" else special.softmax(-g @ lam)
    for gradient, values, level in (
        (weights @ g, lam, 0.3),
        (weights * (x @ lam) @ x, res.params, 0.05),
    ):
        assert values.any()
        assert_allclose(gradient[values != 0], level * np.sign(values[values != 0]), atol=1e-6)
        assert np.abs(gradient).max() <= level + 1e-6


def test_a_users_function_does_as_well_as_the_built_in_model(sample):
    res = pm.MomentModel.from_function(regression_moments, sample, np.zeros(100)).fit_regularized()
    assert_allclose(res.params, pm.LinearModel(*sample).fit_regularized().params, atol=1e-6)


def logit_moments(theta, data):
    y, x = data
    return x * (y - special.expit(x @ theta))[:, None]


@pytest.mark.parametrize("built_in", [True, False])
def test_binary_response(built_in):
    rng = np.random.default_rng(0)
    x, truth = ar1(rng, 250, 120, 0.3), padded([1.5, 0, -1.5, 0, 1], 120)
    y = 1.0 * (rng.random(250) < special.expit(x @ truth))
    model = pm.MomentModel.from_function(logit_moments, (y, x), np.zeros(120))
    if built_in:
        model = pm.GeneralizedLinearModel(y, x, sm.families.Binomial())
    res = model.fit_regularized()
    kept = res.params != 0
    assert kept[truth != 0].all()
    assert kept.sum() <= 4
    assert_allclose(res.params[kept], sm.Logit(y, x[:, kept]).fit(disp=False).params, atol=1e-5)


def test_many_instruments_for_one_regressor():
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(150, 300)), rng.normal(size=(2, 150))
    d = z[:, 0] + z[:, 1] + 0.8 * u + 0.6 * v
    res = pm.IVModel(1 + d + u, sm.add_constant(d), sm.add_constant(z)).fit_regularized()
    # Least squares tends to 1.27.
    assert res.params[1] == pytest.approx(1, abs=0.13)
    assert len(res.selected_moments) < 10


def test_many_endogenous_regressors():
    rng = np.random.default_rng(0)
    z, u = rng.normal(size=(120, 100)), rng.normal(size=120)
    x = z + 0.5 * rng.normal(size=z.shape) + 0.3 * u[:, None]
    assert_recovers(pm.IVModel(x @ TRUTH + u, x, z).fit_regularized(), TRUTH, 0.2)


def test_fewer_moments_than_parameters():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 100))
    model = pm.MomentModel.from_function(
        lambda theta, data: regression_moments(theta, data)[:, :60],
        (x @ TRUTH + rng.normal(size=200), x),
        np.zeros(100),
    )
    assert_recovers(model.fit_regularized(), TRUTH, 0.1)


def test_means():
    x = TRUTH + np.random.default_rng(0).normal(size=(50, 100))
    assert_recovers(pm.MeanModel(x).fit_regularized(), TRUTH, 0.3)


def test_requests_that_the_fit_cannot_support_name_the_alternative(sample):
    res = pm.LinearModel(*sample).fit_regularized()
    with pytest.raises(pm.UnsupportedError, match="projected"):
        res.lr_test("x1 = 3")
    with pytest.raises(pm.UnsupportedError, match="max"):
        res.overid_test("lr")
    with pytest.raises(pm.UnsupportedError, match="own"):
        res.refit()
    with pytest.raises(pm.TooLargeError, match="fit_regularized"):
        res.model.fit()


@pytest.mark.parametrize("groups", [None, np.arange(100) // 2], ids=["rows", "clusters"])
def test_many_instruments_that_are_all_noise_warn(groups):
    rng = np.random.default_rng(0)
    z, (u, v) = rng.normal(size=(100, 150)), rng.normal(size=(2, 100))
    d = 0.8 * u + 0.6 * v
    model = pm.IVModel(d + u, sm.add_constant(d), sm.add_constant(z), groups=groups)
    with pytest.warns(pm.SpecificationWarning, match="by chance"):
        model.fit_regularized()
