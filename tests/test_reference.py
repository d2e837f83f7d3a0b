"""Results on public data, beside a separate solver and R's gmm and lavaan: see `references`."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import pelmodels as pm
from tests.reference import dataset
from tests.references import make

KNOWN = json.loads(make.FIGURES.read_text())


def assert_within_errors(values, expected, errors):
    gaps = (np.asarray(values) - expected).T / np.asarray(errors)
    assert np.abs(gaps).max() < 1e-5


def assert_statistic(test, expected):
    assert test.statistic == pytest.approx(expected, rel=1e-6, abs=1e-6)


def check(model, known, method="el"):
    res = model.fit(method)
    assert_within_errors(res.params, known["params"], known["bse"])
    assert_allclose(res.bse, known["bse"], rtol=1e-5)
    for lhs, rhs, statistic in known["tests"]:
        assert_statistic(res.lr_test((np.atleast_2d(lhs), np.atleast_1d(rhs))), statistic)
    if "wilks" in known:
        assert_within_errors(res.conf_int(method="wilks"), known["wilks"], known["bse"])
    if "lagrange" in known:
        assert_allclose(res.lagrange, known["lagrange"], rtol=1e-5)
        assert res.overid_test().df == len(known["lagrange"]) - len(known["params"])
    for test in known.keys() & {"lr", "lm", "j"}:
        assert_statistic(res.overid_test(test), known[test])
    for cov_type in known.keys() & {"implied", "misspecified"}:
        assert_allclose(model.fit(method, cov_type=cov_type).bse, known[cov_type], rtol=1e-5)
    return res


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_mroz(method):
    data = dataset("mroz").assign(const=1.0)
    exog = data[["const", "educ", "exper", "expersq"]]
    instrument = data[["const", "exper", "expersq", "motheduc", "fatheduc", "huseduc"]]
    res = check(pm.IVModel(data.lwage, exog, instrument), KNOWN["mroz"][method], method)
    if method in KNOWN["mroz_by_gmm"]:
        assert_within_errors(res.params, KNOWN["mroz_by_gmm"][method]["params"], res.bse)


@pytest.mark.parametrize("method", ["el", "et"])
def test_precip(method):
    x = dataset("precip").precip.to_numpy()
    start = {"mu": x.mean(), "sigma": x.std()}
    model = pm.MomentModel.from_function(make.normal_moments, x, start)
    check(model, KNOWN["precip"][method], method)


def test_mtcars():
    check(pm.LinearModel.from_formula(make.MTCARS, dataset("mtcars")), KNOWN["mtcars"])


def test_warpbreaks():
    model = pm.GeneralizedLinearModel.from_formula(
        make.WARPBREAKS, dataset("warpbreaks"), family=families.Poisson()
    )
    check(model, KNOWN["warpbreaks"])


def test_faithful():
    data = dataset("faithful")
    check(pm.MeanModel(data), KNOWN["faithful"])
    alone = pm.MeanModel(data.eruptions)
    for mean, statistic in KNOWN["eruptions"]:
        assert_statistic(alone.fit().lr_test(f"eruptions = {mean}"), statistic)
    mean, statistic = KNOWN["eruptions_adjusted"]
    assert_statistic(alone.fit(adjusted=True).lr_test(f"eruptions = {mean}"), statistic)


def test_holzinger():
    known, data = KNOWN["holzinger"], dataset("holzinger")
    text = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    res = pm.StructuralModel.from_formula(text, data).fit("cue")
    # lavaan's variances have the divisor n − 1.
    factors = np.where(["=~" in name for name in known["names"]], 1, len(data) / (len(data) - 1))
    assert_within_errors(res.params[known["names"]] * factors, known["params"], known["bse"])
    assert res.overid_test().df == 24


def test_smoothing():
    formula = "growth ~ [income ~ growth2 + income2 + tbill2]"
    res = pm.IVModel.from_formula(formula, make.consumption(), bandwidth=5).fit(cov_type="implied")
    assert_allclose(res.params, KNOWN["smoothed"]["params"], atol=1e-6)
    # gmm scales by the kernel's integral, 2m, where we count the 2m + 1 rows of the window.
    assert_allclose(res.bse, np.sqrt(11 / 10) * np.array(KNOWN["smoothed"]["bse"]), rtol=1e-5)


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
