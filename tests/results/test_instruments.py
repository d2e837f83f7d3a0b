"""Weak instruments: the first stage, the Anderson-Rubin test and sets in pieces."""

import io
import math

import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels.datasets import card
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

quiet = pytest.mark.filterwarnings("ignore::pelmodels.SmallSampleWarning")


@pytest.fixture(scope="module")
def together():
    """Two regressors that move with z1 alike."""
    data = toys.frame(1000, seed=3)
    rng = np.random.default_rng(4)
    return data.assign(d=2 * data.z1 + rng.normal(size=1000), e=2 * data.z1 + rng.normal(size=1000))


@quiet
def test_regressors_that_are_weak_together(together):
    res = pm.IVModel.from_formula("y ~ w + [d + e ~ z1 + z2 + noise]", together).fit()
    table = res.first_stage()
    assert (table.f_statistic > 900).all()
    residual = IV2SLS.from_formula("d ~ 1 + w + [e ~ z1 + z2 + noise]", together).fit().resids
    second = smf.ols("left ~ w + z1 + z2 + noise", together.assign(left=residual))
    for column, cov_type in (("conditional_f", "nonrobust"), ("robust_conditional_f", "HC0")):
        expected = second.fit(cov_type=cov_type).f_test("z1, z2, noise").fvalue * 3 / 2
        assert_allclose(table.loc["d", column], expected, rtol=1e-7)
    with pytest.warns(pm.InferenceWarning, match="weak for d, e: the conditional F") as caught:
        text = str(res.summary())
        res.conf_int()
    assert sum("weak" in str(warning.message) for warning in caught) == 1
    assert "First stage" in text and "weak for d, e" in text


@quiet
def test_the_first_stage_is_in_every_format_and_outlives_the_data():
    res = toys.MODELS["iv"](toys.frame(400)).fit()
    table, f = res.summary(), f"{res.first_stage().robust_f['d']:.3f}"
    assert all(
        f in text for text in (str(table), table.as_html(), table.as_latex(), table.as_csv())
    )
    res.save(file := io.BytesIO(), remove_data=True)
    assert str(pm.load(io.BytesIO(file.getvalue())).summary()) == str(table)


@pytest.mark.parametrize("dummies", ["", " + C(subject)"])
def test_weights_effects_and_clusters(dummies):
    data = toys.frame(240).assign(size=lambda frame: 1.0 + frame["count"])
    formula = "y ~ w + [d ~ z1 + z2]" + " | subject" * bool(dummies)
    model = pm.IVModel.from_formula(formula, data, weights="size", groups="subject")
    table = model.fit(cov_type="efficient").first_stage()
    first = smf.wls(f"d ~ w + z1 + z2{dummies}", data, weights=data["size"])
    clustered = first.fit(
        cov_type="cluster", cov_kwds={"groups": data.subject, "use_correction": False}
    )
    expected = [fit.f_test("z1, z2").fvalue for fit in (first.fit(), clustered)]
    assert_allclose(table.loc["d", ["f_statistic", "robust_f"]], expected, rtol=1e-6)


@pytest.mark.parametrize("groups", [None, "subject", ["subject", "level"]])
def test_the_jackknife_anderson_rubin_set_inverts_a_regression(groups):
    data = toys.frame(200)
    model = pm.IVModel.from_formula("y ~ w + [d ~ z1]", data, groups=groups)
    res = model.fit(cov_type="jackknife")
    ((lower, upper),) = res.anderson_rubin_set(0.1)
    for end in (lower, upper):
        rest = pm.LinearModel.from_formula(f"I(y - {end} * d) ~ w + z1", data, groups=groups)
        assert_allclose(rest.fit(cov_type="jackknife").pvalues["z1"], 0.1, rtol=1e-5)
        assert_allclose(res.anderson_rubin_test(end).pvalue, 0.1, rtol=1e-5)


@quiet
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_set_in_pieces():
    regions = " + ".join(f"reg66{k}" for k in range(2, 10))
    controls = f"exper + expersq + black + smsa + south + smsa66 + {regions}"
    res = pm.IVModel.from_formula(f"lwage ~ {controls} + [educ ~ nearc2]", card.load()).fit()
    (first, second) = found = res.conf_set("educ")
    assert first[0] == -math.inf and first[1] > -2 and second[1] == math.inf
    assert_allclose(second[0], 0.052, atol=1e-3)
    assert_allclose(found, res.anderson_rubin_set(), rtol=1e-5)
    for end in (first[1], second[0]):
        assert_allclose(res.lr_test({"educ": end}).pvalue, 0.05, rtol=1e-4)


@quiet
@pytest.mark.parametrize("name", ["glm"])
def test_a_set_in_one_piece_is_the_interval(name):
    res = toys.MODELS[name](toys.frame(200)).fit()
    assert_allclose(res.conf_set("w"), res.conf_int(method="wilks", names="w"), rtol=1e-6)


def test_an_asymptotic_anderson_rubin_test_warns_in_a_small_sample():
    small, large = (toys.MODELS["iv"](toys.frame(nobs)) for nobs in (25, 500))
    with pytest.warns(pm.SmallSampleWarning, match="Anderson-Rubin test may reject"):
        small.fit().anderson_rubin_set()
    for res in (small.fit(cov_type="jackknife"), large.fit()):
        assert res.anderson_rubin_test(2).pvalue > 0.05
