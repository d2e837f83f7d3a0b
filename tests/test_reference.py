"""Results that R's gmm, melt, emplik and lavaan confirm, at the tolerances published with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import pelmodels as pm
from tests.reference import FOLDER, dataset, reference


def assert_within_errors(values, expected, errors):
    gaps = (np.asarray(values) - expected).T / np.asarray(errors)
    assert np.abs(gaps).max() < 1e-5


def assert_statistic(test, expected):
    assert test.statistic == pytest.approx(expected, rel=1e-6, abs=1e-6)


def check_overidentified(model, method, expected):
    res = model.fit(method)
    assert_within_errors(res.params, expected["params"], expected["bse"])
    assert_allclose(res.bse, expected["bse"], rtol=1e-5)
    assert_allclose(res.lagrange, expected["lagrange"], rtol=1e-5)
    assert res.overid_test().df == expected["df"]
    for test, key in (("lr", "lr"), ("lm", "lm_implied"), ("j", "j_uniform")):
        if key in expected:
            assert_statistic(res.overid_test(test), expected[key])
    if "bse_implied" in expected:
        assert_allclose(model.fit(method, cov_type="implied").bse, expected["bse_implied"], 1e-5)
    if "wilks_95" in expected:
        ends = list(expected["wilks_95"].values())
        assert_within_errors(res.conf_int(method="wilks"), ends, expected["bse"])


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_mroz(method):
    known, data = reference("mroz"), dataset("mroz").assign(const=1.0)
    model = pm.IVModel(data.lwage, data[known["model"]["x"]], data[known["model"]["z"]])
    check_overidentified(model, method, known["fits"][method])


def normal_moments(params, x):
    mu, sigma = params
    return np.column_stack([mu - x, sigma**2 - (x - mu) ** 2, x**3 - mu * (mu**2 + 3 * sigma**2)])


@pytest.mark.parametrize("method", ["el", "et"])
def test_precip(method):
    x = dataset("precip").precip.to_numpy()
    model = pm.MomentModel.from_function(normal_moments, x, {"mu": x.mean(), "sigma": x.std()})
    check_overidentified(model, method, reference("precip")["fits"][method])


def check_regression(res, known):
    assert_within_errors(res.params, known["params"], known["bse"])
    assert_allclose(res.bse, known["bse"], rtol=1e-5)
    assert_within_errors(res.conf_int(method="wilks"), known["wilks_95"], known["bse"])
    for row, statistic in zip(np.eye(4), known["lr_coefficient_is_zero"], strict=True):
        if statistic is not None:
            assert_statistic(res.lr_test(row), statistic)
    hypothesis = known["hypothesis"]
    assert_statistic(res.lr_test((hypothesis["lhs"], hypothesis["rhs"])), hypothesis["lr"])


def test_mtcars():
    model = pm.LinearModel.from_formula("mpg ~ wt + hp + qsec", dataset("mtcars"))
    check_regression(model.fit(), reference("mtcars"))


def test_warpbreaks():
    model = pm.GeneralizedLinearModel.from_formula(
        "breaks ~ wool + C(tension, levels=['L', 'M', 'H'])",
        dataset("warpbreaks"),
        family=families.Poisson(),
    )
    check_regression(model.fit(), reference("warpbreaks"))


def test_faithful():
    known, data = reference("faithful"), dataset("faithful")[["eruptions", "waiting"]]
    res = pm.MeanModel(data).fit()
    assert_within_errors(res.params, known["params"], known["bse"])
    assert_allclose(res.bse, known["bse"], rtol=1e-5)
    assert_within_errors(res.conf_int(method="wilks"), known["wilks_95"], known["bse"])
    for case in known["joint_tests"]:
        assert_statistic(res.lr_test((np.eye(2), case["mean"])), case["lr"])
    alone = pm.MeanModel(data.eruptions)
    for case in known["eruptions_alone_tests"]:
        assert_statistic(alone.fit().lr_test(f"eruptions = {case['mean']}"), case["lr"])
    case = known["adjusted_eruptions_alone"]
    assert_statistic(alone.fit(adjusted=True).lr_test(f"eruptions = {case['mean']}"), case["lr"])


def test_holzinger():
    known = reference("holzinger")
    data = pd.read_csv(FOLDER / "data/holzinger.csv")
    text = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    res = pm.StructuralModel.from_formula(text, data).fit("cue")
    names, wls = known["param_names"], known["fits"]["wls"]
    # lavaan's variances have the divisor n − 1.
    factors = np.where(["=~" in name for name in names], 1, len(data) / (len(data) - 1))
    assert_within_errors(res.params[names] * factors, wls["params"], wls["bse"])
    assert res.overid_test().df == known["df"]


@pytest.mark.parametrize("method", ["el", "et"])
def test_boston_with_all_products(method):
    data = dataset("boston")
    res = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", data).fit_regularized(method)
    assert len(res.params) == 92
    assert res.path.converged.all()
    assert len(res.selected) <= 50
    assert res.rsquared >= 0.8


@pytest.mark.parametrize("basis", ["independence", "exchangeable", "ar1", ["exchangeable", "ar1"]])
@pytest.mark.parametrize(
    ("name", "formula", "groups", "time", "family"),
    [
        ("ohio", "resp ~ age + smoke", "id", "age", families.Binomial()),
        ("epilepsy", "y ~ lbase + trt + lage + V4", "subject", "period", families.Poisson()),
    ],
)
def test_classic_panels_fit_with_every_basis(name, formula, groups, time, family, basis):
    def fit(basis):
        return pm.LongitudinalModel.from_formula(
            formula, dataset(name), groups=groups, time=time, family=family, basis=basis
        ).fit()

    res, plain = fit(basis), fit("independence")
    assert res.converged
    assert (np.abs(res.params - plain.params) < 2 * plain.bse).all()
