"""No result may depend on the units or origin of a column, or on the order of the rows."""

import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.reference import dataset

CHANGES = {
    "large": lambda data, name: (data.assign(**{name: data[name] * 1e6}), 1e-6),
    "small": lambda data, name: (data.assign(**{name: data[name] * 1e-6}), 1e6),
    "shifted": lambda data, name: (data.assign(**{name: data[name] + 1e3}), 1),
    "shuffled": lambda data, name: (data.sample(frac=1, random_state=1), 1),
}
changes = pytest.mark.parametrize("change", CHANGES)


def assert_same_fit(before, after, name, factor, interval):
    assert after.selected == before.selected
    assert after.alpha == pytest.approx(before.alpha, rel=1e-6)
    assert after.statistic == pytest.approx(before.statistic, abs=1e-5)
    error = before.bse[name]
    assert after.params[name] / factor == pytest.approx(before.params[name], abs=1e-5 * error)
    assert after.bse[name] / factor == pytest.approx(error, rel=1e-5)
    ends = [res.conf_int(method=interval, names=[name]) for res in (before, after)]
    assert_allclose(ends[1] / factor, ends[0], atol=1e-4 * error)


@changes
@pytest.mark.parametrize("method", ["el", "et"])
@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
@pytest.mark.parametrize("model", ["function", "linear", "iv", "glm", "longitudinal", "structural"])
def test_models(model, call, method, change):
    data = toys.frame()
    data = data.assign(a=data.a + data.w / 2, b=data.b + data.w / 2, c=data.c + data.w / 2)
    changed, factor = CHANGES[change](data, "w")
    before, after = (getattr(toys.MODELS[model](d), call)(method) for d in (data, changed))
    assert_same_fit(before, after, "f~w" if model == "structural" else "w", factor, "wilks")


@changes
@pytest.mark.parametrize("criterion", ["ebic", "cv"])
def test_more_columns_than_rows(criterion, change):
    data = toys.wide_frame()
    changed, factor = CHANGES[change](data, "x1")
    before, after = (
        pm.LinearModel.from_formula("y ~ .", d).fit_regularized(criterion=criterion)
        for d in (data, changed)
    )
    assert after.selected_moments == before.selected_moments
    assert_same_fit(before, after, "x1", factor, "projected")
    assert after.overid_test().pvalue == before.overid_test().pvalue


@pytest.mark.parametrize("change", ["large", "small", "shuffled"])
def test_boston(change):
    data = dataset("boston")
    before, after = (
        pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", d).fit_regularized()
        for d in (data, CHANGES[change](data, "rm")[0])
    )
    assert after.selected == before.selected
    assert_allclose(after.tvalues, before.tvalues, atol=1e-4)


def test_resamples_ignore_the_order_of_rows():
    data = toys.frame(60)
    first, second = (
        toys.MODELS["iv"](d).fit().lr_test("d = 1.9", calibration="bartlett", n_resamples=39, rng=3)
        for d in (data, data[::-1])
    )
    assert first.pvalue == pytest.approx(second.pvalue, rel=1e-3)
