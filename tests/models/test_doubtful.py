"""`doubtful=`: the false moments are found, and the fit is that without them."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

NAMES = [f"z{j}" for j in range(7)]
FALSE = ["z1", "z2"]


def frame(nobs=600, width=7):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(nobs, width))).add_prefix("z")
    u, v, w = rng.normal(size=(3, nobs))
    d = data.z0 + 0.4 * data[NAMES[1:]].sum(axis=1) + 0.5 * u + v
    data = data.assign(z1=data.z1 + u, z2=data.z2 - 0.8 * u, d=d, w=w, y=1 + 2 * d + w + u)
    return data.assign(g=np.arange(nobs) // 3, size=1.0 + np.arange(nobs) % 4)


def model(data, names=NAMES, **options):
    return pm.IVModel.from_formula(f"y ~ w + [d ~ {' + '.join(names)}]", data, **options)


@pytest.mark.parametrize(
    "options", [{}, {"groups": "g"}, {"weights": "size"}, {"bandwidth": 1}, {"absorb": "g"}]
)
def test_the_fit_is_that_without_the_false_instruments(options):
    data = frame()
    res = model(data, **options).fit_regularized(doubtful=NAMES[1:])
    oracle = model(data, ["z0", *NAMES[3:]], **options).fit_regularized()
    assert res.invalid_moments == FALSE and res.selected_moments == oracle.selected_moments
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(found.summary_frame(), oracle.summary_frame(), rtol=1e-5, atol=1e-12)
        assert_allclose(found.first_stage(), oracle.first_stage())
        assert_allclose(found.overid_test().statistic, oracle.overid_test().statistic, rtol=1e-5)
    assert_allclose(res.refit().params, oracle.refit().params, rtol=1e-6)
    lagrange = pd.Series(res.lagrange, res.moment_names)
    assert_allclose(lagrange.drop(FALSE), oracle.lagrange, rtol=1e-4, atol=1e-9)
    assert not lagrange[FALSE].any()


def test_the_summary_gives_the_violations_in_the_units_of_the_data():
    data = frame().assign(z1=lambda own: 100 * own.z1)
    res = model(data).fit_regularized(doubtful=NAMES[1:])
    rows = [line.split(",") for line in res.summary().as_csv().splitlines()]
    shown = {row[0]: [float(cell) for cell in row[1:3]] for row in rows if row[0] in FALSE}
    for name, (violation, error) in shown.items():
        products = (data[name] - data[name].mean()) * res.resid
        assert abs(violation - products.mean()) < 0.5 * error
        assert_allclose(error, products.sem(), rtol=0.2)
    assert list(shown) == FALSE


def test_a_target_rests_on_the_trusted_moments():
    data = frame()
    res = model(data).fit_regularized(doubtful=NAMES[1:], targets=["d"])
    trusted = model(data, ["z0"]).fit_regularized(targets=["d"])
    assert_allclose(res.projected().conf_int(), trusted.projected().conf_int(), rtol=1e-5)


def test_more_doubtful_moments_than_rows():
    names = [f"z{j}" for j in range(220)]
    res = model(frame(200, 220), names).fit_regularized(doubtful=names[1:])
    assert res.invalid_moments == FALSE and abs(res.params["d"] - 2) < 0.15
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_a_function_with_a_false_moment():
    def moments(params, x):
        gap = x - params[0]
        return pd.DataFrame(
            {"mean": gap, "third": gap**3 - params[0], "poisson": gap**2 - params[0]}
        )

    counts = np.random.default_rng(0).binomial(10, 0.4, size=2000)
    poisson = pm.MomentModel.from_function(moments, counts, {"Intercept": 1.0})
    res = poisson.fit_regularized(doubtful=["third", "poisson"])
    assert res.invalid_moments == ["third", "poisson"]
    assert_allclose(res.params, counts.mean())


def test_a_basis_or_a_term_names_its_moments():
    data = toys.frame(400)
    repeated = toys.MODELS["longitudinal"](data).fit_regularized(doubtful="ar1")
    assert re.search(r"left out: \d of 4\.", repeated.summary().as_csv())
    res = pm.IVModel.from_formula("y ~ w + [d ~ z1 + level]", data).fit_regularized(
        doubtful="level"
    )
    assert re.search(r"left out: \d of 2\.", res.summary().as_csv())


@settings(max_examples=5)
@given(st.floats(1e-4, 1e4), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_units_and_the_order_of_rows_do_not_matter(scale, shift, seed):
    data = frame(300).sample(frac=1, random_state=seed)
    data = data.assign(z2=scale * data.z2 + shift, z4=data.z4 / scale, y=scale * data.y)
    assert model(data).fit_regularized(doubtful=NAMES[1:]).invalid_moments == FALSE


def test_refusals():
    data = frame()
    with pytest.raises(pm.IdentificationError, match="Not identified: d; the trusted moments"):
        model(data).fit_regularized(doubtful=NAMES)
    with pytest.raises(pm.IdentificationError, match="the trusted moments alone"):
        model(data.assign(z0=2 * data.w + 1)).fit_regularized(doubtful=NAMES[1:])
    with pytest.raises(pm.InputError, match=r"doubtful has 'z_1'.*Did you mean 'z1'"):
        model(data).fit_regularized(doubtful=["z_1"])


def test_weak_trusted_instruments_warn():
    data = frame().assign(z0=np.random.default_rng(5).normal(size=600))
    res = model(data).fit_regularized(doubtful=NAMES[1:], targets=["d"])
    with pytest.warns(pm.InferenceWarning, match=r"weak for d \(trusted alone\)"):
        res.summary()
