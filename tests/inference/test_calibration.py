import numpy as np
import pytest
from scipy import stats

import pelmodels as pm
from tests import oracle, toys


def test_the_bootstrap_is_that_of_a_plain_loop():
    rng = np.random.default_rng(0)
    x = rng.exponential(size=40)
    draws = [80 * oracle.inner(rng.choice(x - x.mean(), (40, 1)), "el") for _ in range(1000)]
    res, value = pm.MeanModel(x).fit(), f"y = {x.mean() + 0.2:.6f}"
    options = {"n_resamples": 999, "rng": 1}
    statistic = res.lr_test(value).statistic
    # Each tolerance is three standard errors of the two simulations.
    assert res.lr_test(value, calibration="bootstrap", **options).pvalue == pytest.approx(
        np.mean(np.array(draws) >= statistic), abs=0.06
    )
    factor = statistic / stats.chi2.isf(
        res.lr_test(value, calibration="bartlett", **options).pvalue, 1
    )
    assert factor == pytest.approx(np.mean(draws), rel=0.2)


@pytest.mark.parametrize("calibration", ["bartlett", "bootstrap"])
def test_intervals_and_regions_invert_the_calibrated_test(calibration):
    res = toys.MODELS["iv"](toys.frame(50)).fit()
    options = {"calibration": calibration, "n_resamples": 39, "rng": 0}
    upper = res.conf_int(0.1, "wilks", ["d"], **options).iloc[0, 1]
    region = res.conf_region(["d"], 0.1, **options)
    for step, inside in ((-1e-3, True), (1e-3, False)):
        assert (res.lr_test(f"d = {upper + step:.9f}", **options).pvalue > 0.1) == inside
        assert region.contains([upper + step]) == inside


def test_whole_clusters_are_drawn():
    x = np.random.default_rng(0).normal(size=30)
    options = {"calibration": "bartlett", "n_resamples": 49, "rng": 0}
    single = pm.MeanModel(x).fit().lr_test("y = 0.2", **options)
    copied = pm.MeanModel(np.repeat(x, 5), groups=np.repeat(np.arange(30), 5)).fit()
    assert copied.lr_test("y = 0.2", **options).pvalue == pytest.approx(single.pvalue, rel=1e-6)


def test_resamples_of_a_false_model_satisfy_it():
    res = pm.IVModel.from_formula("y ~ [d ~ z1 + z2 + w]", toys.frame(100)).fit()
    assert res.overid_test(calibration="bootstrap", n_resamples=49).pvalue == 1 / 50
