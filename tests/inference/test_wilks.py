"""Likelihood-ratio tests, intervals and regions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from pelmodels.inference import wilks
from tests import oracle, toys

CUTOFF = stats.chi2.ppf(0.95, 1)
DATA = toys.frame()


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_estimate_and_test_agree_with_nested_optimisers(method):
    res = toys.MODELS["function"](DATA).fit(method)
    theta, whole = oracle.profile(lambda t: toys.iv_moments(t, DATA), [1, 2, 1], method)
    _, restricted = oracle.profile(
        lambda t: toys.iv_moments([t[0], 1.9, t[1]], DATA), [1, 1], method
    )
    assert_allclose(res.params, theta, atol=2e-6)
    assert res.overid_test().statistic == pytest.approx(whole, abs=1e-6)
    assert res.lr_test("d = 1.9").statistic == pytest.approx(restricted - whole, abs=1e-6)


@pytest.mark.filterwarnings("ignore:DescStat:FutureWarning")
def test_a_mean_agrees_with_statsmodels():
    peer, res = sm.emplike.DescStat(DATA["count"].to_numpy()), pm.MeanModel(DATA["count"]).fit()
    assert res.lr_test("count = 1.6").statistic == pytest.approx(peer.test_mean(1.6)[0], abs=1e-6)
    assert_allclose(res.conf_int(method="wilks").iloc[0], peer.ci_mean(), atol=1e-6)


@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
@pytest.mark.parametrize("model", toys.MODELS)
def test_the_statistic_is_at_its_cutoff_at_each_end(model, call):
    res = getattr(toys.MODELS[model](DATA), call)()
    ends = res.conf_int(method="wilks", calibration="chi2")
    assert ends.drop(res.selected).isna().all(axis=None)
    for name in res.selected[:3]:
        row = 1.0 * (res.params.index == name)
        assert ends.loc[name, 0] < res.params[name] < ends.loc[name, 1]
        for end in ends.loc[name]:
            assert res.lr_test((row, end)).statistic == pytest.approx(CUTOFF, abs=1e-5)


def test_outside_the_hull_the_statistic_is_infinite():
    model = pm.MeanModel(np.arange(10.0))
    test = model.fit().lr_test("y = 12")
    assert (test.statistic, test.pvalue) == (np.inf, 0)
    assert "convex hull" in str(test)
    rows = np.arange(10.0) - 12
    adjusted = 2 * 11 * oracle.inner(np.append(rows, -np.log(10) / 2 * rows.mean())[:, None], "el")
    assert model.fit(adjusted=True).lr_test("y = 12").statistic == pytest.approx(adjusted, abs=1e-6)


def few_clusters(seed, shared=0.5, width=5):
    rng, groups = np.random.default_rng(seed), np.repeat(np.arange(12), 25)
    exog = sm.add_constant(rng.normal(size=(300, width - 1)))
    exog[:, 1:] += shared * rng.normal(size=(12, width - 1))[groups]
    y = exog.sum(axis=1) + 0.6 * rng.normal(size=12)[groups] + rng.normal(size=300)
    return pm.LinearModel(y, exog, groups=groups).fit()


def test_an_end_with_a_second_minimum_is_found_by_its_probes(monkeypatch):
    res = few_clusters(11)
    ends = res.conf_int(0.01, "wilks", ["x1"])[0]
    assert res.lr_test((np.eye(5)[1], ends[1])).pvalue == pytest.approx(0.01, rel=1e-4)
    monkeypatch.setattr(wilks, "_SOFTENED", np.inf)
    assert res.conf_int(0.01, "wilks", ["x1"])[0, 1] < ends[1] - 0.5 * res.bse[1]


def test_plain_ends_in_small_samples_need_no_restarts(monkeypatch):
    res = few_clusters(0, shared=0, width=3)
    with monkeypatch.context() as patch:
        patch.delattr(wilks.Profile, "minimum")
        ends = res.conf_int(method="wilks")
    for end in ends[1]:
        assert res.lr_test((np.eye(3)[1], end)).statistic == pytest.approx(CUTOFF, abs=1e-5)


def test_weak_instruments_give_an_unbounded_interval():
    res = pm.IVModel.from_formula("y ~ w + [d ~ a]", DATA).fit()
    assert res.first_stage().robust_f["d"] < 2
    with pytest.warns(pm.InferenceWarning, match="weak"):
        assert np.isinf(res.conf_int(method="wilks", names=["d"])).all(axis=None)


@pytest.mark.parametrize("method", ["wilks", "projected"])
def test_the_boundary_of_a_region_is_where_the_test_starts_to_reject(method):
    res = toys.MODELS["iv"](DATA).fit_regularized()
    region = res.conf_region(["d", "w"], method=method)
    centre = np.asarray(region.center)
    for d, w in np.asarray(region.boundary())[::17]:
        pvalue = res.lr_test(f"d = {d:.12f}, w = {w:.12f}", method).pvalue
        assert pvalue == pytest.approx(0.05, abs=1e-5)
        assert region.contains(centre + 0.99 * ([d, w] - centre))
        assert not region.contains(centre + 1.01 * ([d, w] - centre))


def test_intervals_of_functions():
    res = toys.MODELS["iv"](DATA).fit()
    expected = np.exp(res.conf_int(method="wilks").loc["d"])
    assert_allclose(res.conf_int_function(lambda p: np.exp(p["d"])), expected, rtol=1e-6)
    for ratio in res.conf_int_function(lambda p: p["d"] / p["w"]):
        assert res.lr_test(f"d = {ratio:.12f} * w").statistic == pytest.approx(CUTOFF, abs=1e-5)


def test_implied_probabilities_satisfy_the_moments():
    res = toys.MODELS["function"](DATA).fit()
    g = toys.iv_moments(res.params.to_numpy(), DATA)
    assert_allclose(res.implied_probs, 1 / (1 + g @ res.lagrange) / len(g))
    assert_allclose(res.implied_probs @ g, 0, atol=1e-9)
