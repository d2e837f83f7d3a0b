import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pelmodels.semiparametric as pm
from pelmodels.exceptions import IdentificationError, InferenceWarning, InputError
from tests.semiparametric.samples import build, frame


def dense(model, params, points):
    """Cheng's (38) with the full kernel matrix: η at the points."""
    kernel = np.exp(-(((points[:, None] - model.smooth) / model.bandwidth) ** 2) / 2)
    index = model.exog @ params
    if model.family == "normal":
        return kernel @ (model.endog - index) ** 2 / kernel.sum(axis=1)
    return np.log(kernel @ (model.endog * np.exp(-index)) / kernel.sum(axis=1))


def dense_loglike(params, model):
    eta, index = dense(model, params, model.smooth), model.exog @ params
    if model.family == "normal":
        return -((model.endog - index) ** 2 / eta + np.log(2 * np.pi * eta)).sum() / 2
    return -(index + eta + model.endog * np.exp(-index - eta)).sum()


@pytest.mark.parametrize("kind", ["exponential", "normal"])
def test_it_matches_the_dense_formulas(kind):
    model = build(kind)
    fit = model.fit()
    start = np.zeros(len(fit.params))
    peer = optimize.minimize(lambda p: -dense_loglike(p, model), start, jac="3-point")
    assert_allclose(fit.params, peer.x, atol=1e-6)
    assert fit.llf == pytest.approx(-peer.fun, abs=1e-6)
    hessian = sm.tools.numdiff.approx_hess3(peer.x, dense_loglike, args=(model,))
    assert_allclose(fit.cov_params(), -np.linalg.inv(hessian), atol=1e-8)
    points = np.linspace(0.1, 2, 30)
    assert_allclose(fit.nuisance(points), dense(model, peer.x, points), atol=1e-5)


@pytest.mark.parametrize("kind", ["exponential", "normal"])
def test_the_estimate_maximises_the_local_likelihood(kind):
    # Cheng's (31), solved numerically and with scipy's densities.
    fit = build(kind).fit()
    model, index = fit.model, fit.model.exog @ fit.params

    def loss(log_eta, z):
        law = stats.norm(index, np.exp(log_eta / 2))
        if kind == "exponential":
            law = stats.expon(scale=np.exp(index + log_eta))
        return -stats.norm.pdf(z, model.smooth, model.bandwidth) @ law.logpdf(model.endog)

    for z in (0.1, 1.3):
        best = optimize.minimize_scalar(loss, args=(z,)).x
        assert fit.nuisance(z) == pytest.approx(
            np.exp(best) if kind == "normal" else best, abs=1e-6
        )


def test_the_bandwidth_is_that_of_r():
    # bw.nrd0(c(1, 2, 4, 8, 16, 32, 64, 128)) in R 4.2
    z = 2.0 ** np.arange(8)
    model = pm.KernelModel(np.arange(1, 9), np.cos(z), smooth=z)
    assert model.bandwidth == pytest.approx(16.17381898, rel=1e-7)


@pytest.mark.parametrize("kind", ["exponential", "normal"])
def test_cross_validation_follows_the_roughness_of_the_function(kind):
    data = frame(1500)
    wave = np.exp(1.5 * np.sin(20 * data.t))
    rough = data.assign(wait=data.wait * wave, spread=data.spread + 3 * wave * data.w.shift(1))
    plain = build(kind, data).bandwidth
    assert build(kind, rough, bandwidth="CV").bandwidth < plain / 2
    assert build(kind, data.assign(t=data.w.shift(1)), bandwidth="cv").bandwidth > 2 * plain


def test_with_a_wide_bandwidth_it_is_a_parametric_model():
    data = frame()
    family = sm.families.Gamma(sm.families.links.Log())
    peer = sm.GLM.from_formula("wait ~ a + b", data, family=family).fit(method="newton", scale=1.0)
    fit = build("exponential", data, bandwidth=1e5).fit()
    with pytest.warns(InferenceWarning, match="kernel's bias"):
        predicted, exog = fit.get_prediction(), peer.model.exog
    errors = np.sqrt(((exog @ peer.cov_params()) * exog).sum(axis=1))
    assert_allclose(predicted.predicted_mean, peer.fittedvalues, rtol=1e-6)
    assert_allclose(predicted.se_mean, peer.fittedvalues * errors, rtol=1e-6)
    peer = sm.OLS.from_formula("spread ~ a + b", data).fit()
    assert_allclose(build("normal", data, bandwidth=1e5).fit().params, peer.params, atol=1e-7)


def test_isolated_rows_cannot_make_the_normal_likelihood_unbounded():
    data = frame()
    expected = build("normal", data.iloc[3:]).fit()
    data.loc[:2, "t"] = [10.0, 1e3, 1e6]
    model = build("normal", data)
    fit = model.fit()
    assert (np.abs(fit.params - expected.params) < 0.5 * expected.bse).all()
    through_a_row = fit.params + np.array([fit.resid[0], 0, 0])
    assert model.profile_loglike(through_a_row) < fit.llf
    slope = sm.tools.numdiff.approx_fprime(np.ones(3), model.profile_loglike, centered=True)
    assert_allclose(model.score(np.ones(3)), slope, rtol=1e-6)


def test_far_from_the_data_there_is_no_estimate():
    fit = build("exponential").fit()
    with pytest.warns(InferenceWarning, match="five bandwidths of 50.0"):
        predicted = fit.predict(pd.DataFrame({"a": 0.0, "b": 0.0, "t": [1.0, 50.0]}))
    assert predicted[0] == pytest.approx(np.exp(fit.nuisance(1.0))) and np.isnan(predicted[1])


def test_unusable_inputs_are_refused():
    with pytest.raises(InputError, match="'wait' must be positive"):
        build("exponential", frame().assign(wait=lambda d: d.wait - 1))
    with pytest.raises(InputError, match="bandwidth must be a finite number above 0"):
        build("exponential", bandwidth=0)
    with pytest.raises(InputError, match="'exponential', 'normal'"):
        build("exponential", family="poisson")
    with pytest.raises(IdentificationError, match="larger bandwidth"):
        build("exponential", bandwidth=1e-8).fit()
    with pytest.raises(IdentificationError, match="exact linear function"):
        build("normal", frame().assign(spread=lambda d: 1 + 2 * d.a))
