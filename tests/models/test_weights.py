"""Sampling and precision weights, binomial trials, and frequencies that are neither."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

DATA = toys.frame(160).assign(size=np.random.default_rng(1).lognormal(size=160))
BINOMIAL = sm.families.Binomial()


def doses():
    rng = np.random.default_rng(0)
    x, trials = rng.normal(size=60), rng.integers(5, 80, 60)
    s = rng.binomial(trials, 1 / (1 + np.exp(-0.3 - x)))
    return pd.DataFrame({"x": x, "s": s, "f": trials - s, "n": trials, "p": s / trials})


def test_weighted_least_squares_is_statsmodels():
    peer = smf.wls("y ~ d + w + noise", DATA, weights=DATA["size"])
    model = toys.MODELS["linear"](DATA, weights="size")
    res = model.fit()
    assert (res.cov_type, res.nobs) == ("jackknife", 160)
    assert_allclose(res.params, peer.fit().params, rtol=1e-9)
    assert res.rsquared == pytest.approx(peer.fit().rsquared)
    assert_allclose(res.bse, peer.fit(cov_type="HC3").bse * np.sqrt(159 / 160), rtol=1e-7)
    assert_allclose(model.fit(cov_type="efficient").bse, peer.fit(cov_type="HC0").bse, rtol=1e-7)


@pytest.mark.parametrize("option", ["weights", "var_weights"])
def test_a_weighted_glm_is_statsmodels(option):
    peer = smf.glm(
        "count ~ w + noise", DATA, family=sm.families.Poisson(), var_weights=DATA["size"]
    )
    res = toys.MODELS["glm"](DATA, **{option: "size"}).fit(cov_type="efficient")
    assert_allclose(res.params, peer.fit().params, rtol=1e-7)
    assert_allclose(res.bse, peer.fit(cov_type="HC0").bse, rtol=1e-6)


def test_weights_multiply_the_moments():
    def scaled(params, data):
        return toys.iv_moments(params, data) * data[["size"]].to_numpy()

    by_hand = pm.MomentModel.from_function(scaled, DATA.drop(columns="level"), [0, 1, 0]).fit()
    iv = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", DATA, weights="size")
    for model in (toys.MODELS["function"](DATA, weights="size"), iv):
        res = model.fit(cov_type="efficient")
        assert_allclose(res.params[["Intercept", "d", "w"]], by_hand.params, atol=1e-6)
        assert res.statistic == pytest.approx(by_hand.statistic)


@pytest.mark.parametrize("name", toys.STATIC)
def test_a_zero_weight_drops_its_row_and_the_unit_is_immaterial(name):
    gone = (DATA.subject == 3) | (DATA.index % 11 == 0)
    res = toys.MODELS[name](DATA.assign(size=1e6 * DATA["size"] * ~gone), weights="size").fit()
    expected = toys.MODELS[name](DATA[~gone], weights="size").fit()
    assert res.nobs == expected.nobs == (~gone).sum()
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("name", ["mean", "glm", "structural"])
def test_whole_weights_give_the_estimates_of_frequencies(name):
    build, data = toys.MODELS[name], DATA.assign(size=1 + DATA.visit)
    if name == "structural":
        build = lambda data, **k: pm.StructuralModel.from_formula("f =~ a + b + c", data, **k)  # noqa: E731
    expected = build(data, freq_weights="size").fit().params
    assert_allclose(build(data, weights="size").fit().params, expected, atol=1e-6)


def test_weighted_visits_under_independence_are_a_clustered_regression():
    options = {"weights": "size", "groups": "subject", "family": sm.families.Poisson()}
    res = pm.LongitudinalModel.from_formula("count ~ w", DATA, **options).fit()
    expected = pm.GeneralizedLinearModel.from_formula("count ~ w", DATA, **options).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)


def test_successes_and_failures_are_weighted_shares():
    data = doses()
    data.loc[0, ["s", "f", "n"]] = 0
    peer = smf.glm("p ~ x", data[1:], family=BINOMIAL, var_weights=data.n[1:]).fit(cov_type="HC0")
    res = pm.GeneralizedLinearModel.from_formula("s + f ~ x", data, family=BINOMIAL).fit(
        cov_type="efficient"
    )
    assert_allclose([res.params, res.bse], [peer.params, peer.bse], rtol=1e-6)
    assert res.nobs == 59
    with pytest.raises(pm.InputError, match="binomial family two"):
        pm.GeneralizedLinearModel.from_formula("s + f ~ x", data)
    with pytest.raises(pm.InputError, match=r"Successes and failures \(s, f\) must be at least 0"):
        pm.GeneralizedLinearModel.from_formula("s + f ~ x", data.assign(f=-1), family=BINOMIAL)


def test_trials_given_as_frequencies_warn_and_the_advice_is_right():
    data = doses()
    with pytest.warns(pm.SpecificationWarning, match="pass them as weights="):
        pm.GeneralizedLinearModel.from_formula("p ~ x", data, family=BINOMIAL, freq_weights="n")
    res = pm.GeneralizedLinearModel.from_formula("p ~ x", data, family=BINOMIAL, weights="n").fit()
    assert_allclose(res.bse, smf.glm("s + f ~ x", data, family=BINOMIAL).fit().bse, rtol=0.25)


def test_populations_given_as_frequencies_warn_but_a_table_does_not():
    with pytest.warns(pm.SpecificationWarning, match="populations.*weights="):
        toys.MODELS["linear"](DATA.assign(size=(1e5 * DATA["size"]).round()), freq_weights="size")
    assert pm.MeanModel(np.arange(90), freq_weights=np.full(90, 5000)).fit().nobs == 450_000


@pytest.mark.parametrize(("weights", "message"), [(-1.0, "at least 0; got -1"), (0.0, "every row")])
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(pm.InputError, match=message):
        toys.MODELS["mean"](DATA.assign(size=weights), weights="size")
