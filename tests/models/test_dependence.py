"""Frequency weights, smoothing, and few or two-way clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import pelmodels as pm
from tests import oracle, toys
from tests.reference import dataset


@pytest.mark.parametrize("options", [{}, {"method": "et", "adjusted": True}], ids=str)
@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
@pytest.mark.parametrize("model", [name for name in toys.STATIC if name != "longitudinal"])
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


@pytest.mark.parametrize("kernel", ["truncated", "bartlett"])
def test_equivalent_moments_get_one_bandwidth(kernel):
    error = series(400, 0.6)
    z = 1 + 0.01 * np.random.default_rng(1).normal(size=(400, 2))

    def bandwidth(instruments):
        def moments(params, _):
            return (error - params[0])[:, None] * np.column_stack([np.ones(400), instruments])

        return pm.MomentModel.from_function(moments, error, [0.0], kernel=kernel).fit().bandwidth

    assert bandwidth(z) == pytest.approx(bandwidth((z - 1) @ [[1, 2], [3, -50]]), rel=1e-4)
    assert bandwidth(z) > 2


def test_traffic_deaths_with_more_dummies_than_states():
    data = dataset("fatalities")
    for effects in ("+ C(state) + C(year)", "| state + year"):
        for weights, estimate, crv3 in ((None, -0.63998, 0.41316), ("pop", -0.84286, 0.39284)):
            formula = f"rate ~ beertax {effects}"
            res = pm.LinearModel.from_formula(formula, data, groups="state", weights=weights).fit()
            assert res.params["beertax"] == pytest.approx(estimate, abs=1e-5)
            # pyfixest multiplies the sum of squares by 1.043, where the jackknife has 47/48.
            assert res.bse["beertax"] == pytest.approx(crv3 * np.sqrt(47 / 48 / 1.04307), rel=1e-3)


@pytest.mark.parametrize("name", ["linear", "glm", "longitudinal"])
def test_as_many_parameters_as_clusters(name):
    data = toys.frame().assign(subject=np.arange(200) // 50)
    res = toys.REGRESSIONS[name](
        "w + z1 + z2 + noise", data, **({} if name == "longitudinal" else {"groups": "subject"})
    ).fit()
    response, family = ("count", sm.families.Poisson()) if name == "glm" else ("y", None)

    def peer(rows):
        return smf.glm(f"{response} ~ w + z1 + z2 + noise", rows, family=family)

    assert_allclose(res.params, peer(data).fit().params, atol=1e-7)
    rests, theta = (peer(data[data.subject != k]) for k in range(4)), res.params.to_numpy()
    steps = np.array([np.linalg.solve(rest.hessian(theta), rest.score(theta)) for rest in rests])
    assert_allclose(res.bse, np.sqrt(0.75 * (steps**2).sum(axis=0)), rtol=1e-6)
    assert (res.cov_type, res.n_independent) == ("jackknife", 4)


def test_too_few_subjects_for_a_basis_names_the_one_that_works():
    data = toys.frame().assign(subject=np.arange(200) // 40)
    with pytest.raises(pm.TooLargeError, match='basis="independence"'):
        toys.REGRESSIONS["longitudinal"]("w + z1", data, basis="ar1").fit()
    assert toys.REGRESSIONS["longitudinal"]("w + z1", data).fit().converged


def test_two_way_clusters_agree_with_statsmodels():
    rng = np.random.default_rng(0)
    firm, year = rng.integers(30, size=900), rng.integers(20, size=900)
    x, y = rng.normal(size=(2, 30))[:, firm] + rng.normal(size=(2, 20))[:, year]
    data = pd.DataFrame({"x": x, "y": y, "firm": firm, "year": year})
    groups = np.column_stack([firm, year])
    peer = smf.ols("y ~ x", data).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    model = pm.LinearModel.from_formula("y ~ x", data, groups=["firm", "year"])
    assert_allclose(model.fit(cov_type="efficient").bse, peer.bse, rtol=1e-7)
    res = model.fit()
    assert res.cov_type == "jackknife" and "30 and 20" in str(res.summary())
    assert (peer.bse < res.bse).all() and (res.bse < 1.3 * peer.bse).all()
    assert_allclose(res.conf_int(method="wilks"), res.conf_int(), atol=0.3 * res.bse.min())
    assert model.fit_regularized().selected == ["Intercept"]
    with pytest.raises(pm.InputError, match="two for two-way clusters; got 3"):
        pm.MeanModel(y, groups=np.column_stack([groups, firm]))
    with pytest.raises(pm.InputError, match="at least 2 clusters"):
        pm.MeanModel(y, groups=np.column_stack([firm, 0 * year])).fit()
