"""Projected inference. Its coverage is measured in tests/studies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import pelmodels as pm
from tests import toys
from tests.studies.harness import covers, exchangeable, padded


@pytest.fixture(scope="module")
def res():
    return pm.LinearModel.from_formula("y ~ .", toys.wide_frame(60, 90)).fit_regularized()


@pytest.mark.parametrize(
    "options", [{}, {"nuisance": "plugin"}, {"n_equations": 2}, {"calibration": "normal"}], ids=str
)
@pytest.mark.parametrize("name", ["Intercept", "x1", "x7"])
def test_intervals_invert_the_test(res, name, options):
    ends = res.conf_int(0.1, "projected", [name], **options)
    assert 0 < ends.attrs["tau"][0] < 1
    for end in ends.loc[name]:
        test = res.lr_test(f"{name} = {end:.12f}", "projected", **options)
        assert test.pvalue == pytest.approx(0.1, abs=1e-5)


def test_with_few_parameters_it_is_close_to_the_unpenalized_interval():
    model = toys.MODELS["linear"](toys.frame(2000))
    plain, ends = model.fit(), model.fit_regularized().conf_int(method="projected")
    assert (ends - plain.conf_int(method="wilks")).div(plain.bse, axis=0).abs().max(axis=None) < 0.1


def test_small_coefficients_left_out_do_not_bias_the_intervals():
    rng, truth = np.random.default_rng(0), padded([1.5, 1.2, 1, 0.8, 0.6, 0.5, 0.4, 0.3], 100)
    hits = []
    for _ in range(15):
        x = exchangeable(rng, 50, 100, 0.5)
        fit = pm.LinearModel(x @ truth + rng.normal(size=50), x).fit_regularized()
        hits += [*covers(fit.conf_int(method="projected", names=range(8)), truth[:8])]
    # Three binomial standard errors below 95%. Plugging in the estimate covers about 60%.
    assert np.mean(hits) > 0.89


@pytest.mark.parametrize("model", toys.MODELS)
def test_every_model_has_them(model):
    fit = toys.MODELS[model](toys.frame()).fit_regularized()
    ends, plain = fit.conf_int(method="projected"), fit.model.fit()
    assert covers(ends, plain.params).all()
    assert (ends[1] - ends[0]).div(3.92 * plain.bse).between(0.75, 2).all()


def test_a_linear_function_is_a_linear_hypothesis(res):
    for end in res.conf_int_function(lambda p: p["x0"] + p["x5"], method="projected"):
        assert res.lr_test(f"x0 + x5 = {end:.12f}", "projected").pvalue == pytest.approx(
            0.05, abs=1e-4
        )


@pytest.mark.parametrize(("adjust", "peer"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjusted_pvalues(res, adjust, peer):
    frame = res.summary_frame(intervals="projected", names=range(12), adjust=adjust)
    assert_allclose(frame["P adj"], multipletests(frame.iloc[:, -4], method=peer)[1])


def test_time_limit_warns_and_raises_tau(res):
    with pytest.warns(pm.InferenceWarning, match="time_limit"):
        ends = res.conf_int(method="projected", names=["x3"], tau=0.05, time_limit=1e-9)
    assert ends.attrs["tau"][0] > 0.05


def test_a_nearly_collinear_column_gets_a_long_interval():
    data = toys.frame(500).assign(twin=lambda d: d.w + 0.03 * d.a)
    model = pm.LinearModel.from_formula("y ~ d + w + twin + noise", data)
    plain = model.fit()
    ends = model.fit_regularized().conf_int(method="projected", names=["twin"])
    assert_allclose(
        ends, plain.conf_int(method="wilks", names=["twin"]), atol=0.1 * plain.bse["twin"]
    )


def test_spare_moments_beside_collinear_controls_give_bounded_intervals():
    data = toys.frame(400).assign(age=lambda f: 40 + 8 * f.a)
    formula = "y ~ w + age + I(age**2) + I(age**3) + [d ~ z1 + z2]"
    res = pm.IVModel.from_formula(formula, data).fit()
    ends = res.conf_int(method="projected")
    assert (ends[1] - ends[0]).div(3.92 * res.bse).between(0.9, 1.6).all()


def test_irrelevant_instruments_do_not_enter_the_projection():
    rng = np.random.default_rng(0)
    z, w, (u, v) = rng.normal(size=(100, 150)), rng.normal(size=(100, 4)), rng.normal(size=(2, 100))
    d = 0.8 * z[:, 0] + w[:, 0] + 0.6 * u + 0.8 * v
    exog = np.column_stack([d, w])
    many = pm.IVModel(d + u, exog, np.hstack([w, z])).fit_regularized()
    one = pm.IVModel(d + u, exog, np.hstack([w, z[:, :1]])).fit()
    estimate = many.summary_frame(intervals="projected", names=[0]).projected.item()
    assert estimate == pytest.approx(one.params[0], abs=1e-6)


def test_a_feasible_tau_is_met_however_long_the_row():
    """The plug-in row at a tiny τ is nearly Γ⁻¹'s, so its estimate is nearly least squares."""
    data = toys.frame(500).assign(twin=lambda d: d.w + 0.05 * d.a)
    model = pm.LinearModel.from_formula("y ~ d + w + twin + noise", data)
    fit, plain = model.fit_regularized(), model.fit()
    options = {"names": ["twin"], "nuisance": "plugin", "tau": 1e-4}
    assert fit.conf_int(method="projected", **options).attrs["tau"] == [1e-4]
    error = fit.projected(**options).bse["twin"]
    assert error == pytest.approx(plain.bse["twin"], rel=0.1)


def test_an_infeasible_tau_is_raised_with_a_warning(res):
    with pytest.warns(pm.InferenceWarning, match="meets tau=0.001"):
        ends = res.conf_int(method="projected", names=["x3"], nuisance="plugin", tau=0.001)
    assert ends.attrs["tau"][0] > 0.01


def test_a_time_out_without_a_row_is_called_one(res, monkeypatch):
    monkeypatch.setattr("pelmodels.inference.dantzig._LEAST_RESPONSE", 2.0)
    with pytest.warns(pm.InferenceWarning, match="no solution within time_limit"):
        ends = res.conf_int(method="projected", names=["x3"], time_limit=1e-9)
    assert ends.isna().all(axis=None)
