"""Just-identified models, where statsmodels and linearmodels know the answer."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.genmod import families

import pelmodels as pm
from tests import oracle, toys

DATA = toys.frame().assign(
    positive=lambda d: np.exp(0.3 * d.w + 0.3 * d.a),
    binary=lambda d: 1.0 * (d.w + d.a > 0),
    years=lambda d: 1.0 + d.visit,
)
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.subject, "use_correction": False}}


def assert_same(res, params, errors):
    assert_allclose(res.params[params.index], params, atol=1e-7)
    assert_allclose(res.bse[params.index], errors, rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_linear_is_least_squares_with_hc0(method):
    peer = smf.ols("y ~ d + w + level", DATA).fit(cov_type="HC0")
    res = pm.LinearModel.from_formula("y ~ d + w + level", DATA).fit(method)
    assert_same(res, peer.params, peer.bse)
    assert res.rsquared == pytest.approx(peer.rsquared)


def test_clusters_give_clustered_errors():
    peer = smf.ols("y ~ d + w", DATA).fit(**CLUSTERED)
    res = pm.LinearModel.from_formula("y ~ d + w", DATA, groups="subject").fit()
    assert_same(res, peer.params, peer.bse)
    peer = smf.glm("count ~ w + noise", DATA, family=families.Poisson()).fit(tol=1e-12, **CLUSTERED)
    assert_same(toys.MODELS["glm"](DATA, groups="subject").fit(), peer.params, peer.bse)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("binary", families.Binomial()),
        ("binary", families.Binomial(families.links.Probit())),
        ("count", families.Poisson()),
        ("count", families.NegativeBinomial(alpha=0.5)),
        ("count", families.Tweedie(var_power=1.5)),
        ("positive", families.Gamma(families.links.Log())),
        ("positive", families.InverseGaussian(families.links.Log())),
        ("positive", families.Gaussian(families.links.Log())),
    ],
)
def test_glm_estimates(response, family):
    formula, offset = f"{response} ~ w + level", 0.1 * DATA.noise
    peer = smf.glm(formula, DATA, family=family, offset=offset).fit(tol=1e-14, cov_type="HC0")
    res = pm.GeneralizedLinearModel.from_formula(formula, DATA, family=family, offset=offset).fit()
    assert_same(res, peer.params, peer.bse)
    assert_allclose(res.fittedvalues, peer.fittedvalues, rtol=1e-6)


def test_exposure():
    peer = smf.glm("count ~ w + noise", DATA, family=families.Poisson(), exposure=DATA.years)
    peer = peer.fit(tol=1e-12, cov_type="HC0")
    assert_same(toys.MODELS["glm"](DATA, exposure="years").fit(), peer.params, peer.bse)


@pytest.mark.parametrize("response", ["w > 0", "(w + a > 0) | (level == 'low')"])
def test_separation_warns(response):
    data = DATA.assign(binary=1.0 * DATA.eval(response))
    model = pm.GeneralizedLinearModel.from_formula(
        "binary ~ w + level", data, family=families.Binomial()
    )
    with pytest.warns(pm.SeparationWarning):
        assert not model.fit().converged


def test_iv_is_two_stage_least_squares():
    peer = IV2SLS.from_formula("y ~ 1 + w + [d ~ z1]", DATA).fit(cov_type="robust")
    res = pm.IVModel.from_formula("y ~ w + [d ~ z1]", DATA).fit()
    assert_same(res, peer.params, peer.std_errors)


def test_first_stage():
    row = toys.MODELS["iv"](DATA).fit().first_stage().loc["d"]
    whole, short = smf.ols("d ~ w + noise + z1 + z2", DATA), smf.ols("d ~ w + noise", DATA).fit()
    assert row.partial_rsquared == pytest.approx(1 - whole.fit().ssr / short.ssr)
    assert row.f_statistic == pytest.approx(whole.fit().f_test("z1 = 0, z2 = 0").fvalue)
    assert row.robust_f == pytest.approx(whole.fit(cov_type="HC0").f_test("z1 = 0, z2 = 0").fvalue)


def test_anderson_rubin():
    res = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", DATA).fit()
    _, expected = oracle.profile(lambda t: toys.iv_moments([t[0], 1.9, t[1]], DATA), [1, 1])
    test = res.anderson_rubin_test(1.9)
    assert (test.statistic, test.df) == (pytest.approx(expected, abs=1e-6), 2)
    (ends,) = res.anderson_rubin_set()
    assert_allclose([res.anderson_rubin_test(end).pvalue for end in ends], 0.05, atol=1e-6)


def test_anderson_rubin_set_of_a_weak_instrument_is_unbounded():
    found = pm.IVModel.from_formula("y ~ w + [d ~ a]", DATA).fit().anderson_rubin_set()
    assert (found[0][0], found[-1][1]) == (-np.inf, np.inf)


def test_a_far_row_that_agrees_with_a_logit_changes_nothing():
    data = DATA.copy()
    data.loc[0, ["w", "binary"]] = 2000, 1
    fits = [
        pm.GeneralizedLinearModel.from_formula("binary ~ w", d, family=families.Binomial()).fit()
        for d in (data, data[1:])
    ]
    assert_same(fits[0], fits[1].params, fits[1].bse)


def test_a_far_row_that_contradicts_a_logit_keeps_its_score():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(3000), np.append(rng.normal(size=2999), 40)])
    y = np.append(x[:-1] @ [0, 2] > rng.logistic(size=2999), 0)
    params = pm.GeneralizedLinearModel(y, x, families.Binomial()).fit().params
    assert x[-1] @ params > 40
    assert_allclose((y - special.expit(x @ params)) @ x, 0, atol=1e-6)
