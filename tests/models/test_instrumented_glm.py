import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import pelmodels as pm
from docs.examples.datasets import from_r
from tests import toys

R = json.loads((Path(__file__).parents[1] / "references/single_index.json").read_text())
FAMILIES = {"additive": families.Poisson(), "multiplicative": families.Tweedie(var_power=2)}
EXCLUDED = {"half": "frsthalf", "quarter": "C((mnthborn - 1) // 3)"}
FORMULA = "count ~ w + noise + [d ~ z1 + z2]"


def counts(nobs=600):
    """The mean is exp(0.2 + 0.3 d + 0.4 w) times an error that moves d, and `bad` too."""
    data, rng = toys.frame(nobs), np.random.default_rng(1)
    error = data.y - 1 - 2 * data.d - data.w
    mean = np.exp(0.2 + 0.3 * data.d + 0.4 * data.w + 0.6 * error - 0.18)
    return data.assign(count=rng.poisson(mean), bad=error + rng.normal(size=nobs))


DATA = counts()


def model(family, formula=FORMULA, data=DATA, **options):
    return pm.GeneralizedLinearModel.from_formula(formula, data, family=family, **options)


@pytest.mark.parametrize("excluded", EXCLUDED)
@pytest.mark.parametrize("error", FAMILIES)
def test_births_as_in_r(error, excluded):
    formula = f"children ~ I(age / 10) + urban + [educ ~ {EXCLUDED[excluded]}]"
    births, peer = (
        model(FAMILIES[error], formula, from_r("wooldridge", "fertil2")),
        R[error][excluded],
    )
    res = births.fit("cue")
    assert_allclose(res.params, peer["cue"], atol=1e-6)
    assert_allclose(res.bse, peer["bse"], rtol=1e-5)
    assert_allclose(res.overid_test().statistic, peer["j"], atol=1e-7)
    assert_allclose(births.fit().params, peer["el"], atol=1e-6)
    assert error in str(res.summary())


@pytest.mark.parametrize(
    "family",
    [families.NegativeBinomial(alpha=1), families.Gaussian(families.links.Log())],
    ids=["negative binomial", "gaussian"],
)
def test_no_variance_carries_the_endogenous_regressor_into_the_instruments(family):
    assert_allclose(model(family).fit().params, model(families.Poisson()).fit().params, atol=1e-7)


def test_a_binary_response_has_an_additive_error():
    res = model(families.Binomial(), "I(1 * (count > 0)) ~ w + [d ~ z1]").fit()
    assert_allclose(res.resid @ DATA[["w", "z1"]].assign(one=1), 0, atol=1e-6)


def test_the_gaussian_family_is_the_linear_model():
    res, linear = model(None).fit(), pm.IVModel.from_formula(FORMULA, DATA).fit()
    assert_allclose([res.params, res.bse], [linear.params, linear.bse], rtol=1e-8)


@pytest.mark.parametrize("error", FAMILIES)
def test_arrays_and_options_agree_with_moments_written_out(error):
    x, z = (DATA[names].assign(one=1).to_numpy() for names in (["d", "w"], ["w", "z1", "z2"]))
    y, years = DATA["count"].to_numpy(), 1.0 + DATA.visit.to_numpy()
    options = {"groups": DATA.subject, "weights": np.exp(DATA.noise / 2)}

    def moments(params, _):
        mean = years * np.exp(x @ params)
        return z * (y - mean if error == "additive" else y / mean - 1)[:, None]

    own = pm.GeneralizedLinearModel(y, x, FAMILIES[error], instrument=z, exposure=years, **options)
    res, expected = own.fit(), pm.MomentModel.from_function(moments, y, [0, 0, 0], **options).fit()
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-3)
    assert_allclose(res.predict(x[:2], exposure=2.0), 2 * np.exp(x[:2] @ res.params))


@pytest.mark.parametrize("error", FAMILIES)
def test_selection_with_doubtful_instruments(error):
    formula = "count ~ w + noise + a + b + [d ~ z1 + z2 + bad]"
    res = model(FAMILIES[error], formula).fit_regularized(targets=["d"], doubtful=["z2", "bad"])
    assert (res.invalid_moments, res.selected) == (["bad"], ["Intercept", "w", "d"])
    lower, upper = res.projected().conf_int().loc["d"]
    assert 0.1 < lower < 0.3 < upper < 0.5
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_zeros_do_not_hide_terms_from_a_multiplicative_model():
    res = model(FAMILIES["multiplicative"], "count ~ w + z1 + noise + a").fit_regularized()
    assert res.selected == ["Intercept", "w", "z1"]


def test_absorbed_effects_are_refused():
    with pytest.raises(pm.UnsupportedError, match=r"endogenous regressor.*C\(\.\.\.\)"):
        model(families.Poisson(), f"{FORMULA} | level")
