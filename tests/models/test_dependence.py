"""Frequency weights and smoothing. Clusters are in test_regressions."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal

import pelmodels as pm
from tests import oracle, toys


@pytest.mark.parametrize("options", [{}, {"method": "et", "adjusted": True}], ids=str)
@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
@pytest.mark.parametrize("model", [name for name in toys.MODELS if name != "longitudinal"])
def test_frequency_weights_are_repeated_rows(model, call, options):
    data = toys.frame().assign(times=np.resize([1, 3, 0, 2, 1], 200))
    repeated = data.loc[data.index.repeat(data.times)].reset_index(drop=True)
    weighted = getattr(toys.MODELS[model](data, freq_weights="times"), call)(**options)
    expected = getattr(toys.MODELS[model](repeated), call)(**options)
    assert weighted.nobs == expected.nobs
    assert weighted.statistic == pytest.approx(expected.statistic, abs=1e-6)
    assert_allclose(weighted.params, expected.params, atol=1e-7)
    assert_allclose(weighted.bse, expected.bse, rtol=1e-6)
    assert_allclose(weighted.conf_int(method="wilks"), expected.conf_int(method="wilks"), atol=1e-6)
    assert_allclose(weighted.bias_corrected(), expected.bias_corrected(), atol=1e-6)


def series(nobs, rho):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=nobs))


@pytest.mark.parametrize(
    ("kernel", "weights"),
    [("truncated", np.ones(7) / 7), ("bartlett", np.array([1, 2, 3, 2, 1]) / 9)],
)
def test_smoothing_is_the_scaled_likelihood_of_moving_averages(kernel, weights):
    x = series(300, 0.5)
    averages = np.convolve(x, weights, "valid")[:, None]
    expected = 2 * len(averages) * (weights @ weights) * oracle.inner(averages - 0.1, "el")
    res = pm.MeanModel(x, bandwidth=3, kernel=kernel).fit()
    assert res.lr_test("y = 0.1").statistic == pytest.approx(expected, abs=1e-6)


def test_truncated_smoothing_gives_newey_west_errors():
    x = series(5000, 0.6)
    peer = sm.OLS(x, np.ones(5000)).fit(cov_type="HAC", cov_kwds={"maxlags": 10})
    assert pm.MeanModel(x, bandwidth=5).fit().bse[0] == pytest.approx(peer.bse[0], rel=0.005)


@pytest.mark.parametrize("kernel", ["truncated", "bartlett"])
def test_the_automatic_bandwidth_finds_the_long_run_variance(kernel):
    res = pm.MeanModel(series(20_000, 0.7), kernel=kernel).fit()
    assert res.bse[0] == pytest.approx(1 / 0.3 / np.sqrt(20_000), rel=0.1)
