"""The singly penalized fit, against its definition."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import oracle, toys
from tests.studies.harness import ar1, padded

TRUTH = padded([1, 2, -1, 0, 0, 0.8], 8)


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    x = sm.add_constant(ar1(rng, 200, 7, 0.5))
    return pm.LinearModel(x @ TRUTH + rng.normal(size=200), x)


def moments(model, theta):
    return model.exog * (model.endog - model.exog @ theta)[:, None]


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
@pytest.mark.parametrize("penalty", [pm.Lasso(), pm.SCAD(), pm.MCP()], ids=lambda p: p.name)
def test_optimality_conditions(model, penalty, method):
    res = model.fit_regularized(method, penalty=penalty, alpha=0.25, standardize=False)
    gradient = oracle.differences(
        lambda theta: np.array(oracle.inner(moments(model, theta), method)), res.params, 1e-3
    )
    slopes = penalty.derivative(np.abs(res.params), 0.25 * (np.arange(8) > 0))
    used = res.params != 0
    assert 0 < used.sum() < 8
    assert_allclose(gradient[used], -(slopes * np.sign(res.params))[used], atol=2e-5)
    assert (np.abs(gradient[~used]) <= slopes[~used]).all()


@pytest.mark.parametrize("penalty", ["scad", "mcp", "adaptive_lasso"])
def test_tuned_fit_finds_the_support(model, penalty):
    assert np.array_equal(model.fit_regularized(penalty=penalty).params != 0, TRUTH != 0)


@pytest.mark.parametrize("criterion", ["abic", "bic", "aic", "ebic", "gcv", "cv"])
def test_the_chosen_level_minimises_the_criterion(model, criterion):
    res = model.fit_regularized(criterion=criterion)
    path = res.path
    assert path.converged.all()
    assert path[criterion][path.chosen].item() == pytest.approx(path[criterion].min())
    assert (res.params != 0)[TRUTH != 0].all()
    df, bic = path.n_selected, path.n_selected * math.log(200)
    prices = {"aic": 2 * df, "bic": bic, "abic": bic}
    prices["ebic"] = bic + [2 * math.log(math.comb(8, k)) for k in df]
    if criterion in prices:
        assert_allclose(path[criterion], path.statistic + prices[criterion])


def test_the_chosen_level_gives_the_same_fit_again(model):
    res = model.fit_regularized()
    assert_allclose(model.fit_regularized(alpha=res.alpha).params, res.params, atol=1e-7)


def test_level_zero_is_the_plain_fit(model):
    assert_allclose(model.fit_regularized(alpha=0).params, model.fit().params, atol=1e-8)


def test_weights_of_zero_keep_a_term(model):
    res = model.fit_regularized(penalty_weights={"x3": 0})
    assert res.selected == ["const", "x1", "x2", "x3", "x5"]


@pytest.mark.filterwarnings("ignore::pelmodels.ConcentrationWarning")
def test_the_sieve_keeps_the_strongest_terms(model):
    assert model.fit_regularized(max_nonzero=2).selected == ["const", "x1", "x2"]


def test_refits(model):
    res, kept = model.fit_regularized(penalty="adaptive_lasso"), TRUTH != 0
    ols = sm.OLS(model.endog, model.exog[:, kept]).fit(cov_type="HC0")
    assert_allclose(res.refit("own").params[kept], ols.params, atol=1e-8)
    assert_allclose(res.refit("own").bse[kept], ols.bse, rtol=1e-7)
    expected, _ = oracle.profile(lambda t: moments(model, np.eye(8)[:, kept] @ t), ols.params)
    assert_allclose(res.refit().params[kept], expected, atol=1e-6)


def test_a_penalty_of_ones_own(model):
    class Absolute(pm.Penalty):
        def value(self, t, level):
            return level * t

        def derivative(self, t, level):
            return level * np.ones_like(t)

    fits = [model.fit_regularized(penalty=p, alpha=0.1) for p in (Absolute(), "lasso")]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-8)


@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
def test_a_fit_cut_short_warns_once_and_says_so(call):
    with pytest.warns(pm.ConvergenceWarning) as caught:
        res = getattr(toys.MODELS["iv"](toys.frame(60)), call)(maxiter=1)
    assert len(caught) == 1
    assert not res.converged
    assert "did not converge" in str(res.summary())
