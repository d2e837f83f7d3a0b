"""Marginal effects, against statsmodels and against differences of predictions."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

import pelmodels as pm
from tests import toys

DATA = toys.frame(300).assign(
    yes=lambda d: 1 * (d.y > 1),
    flag=lambda d: 1 * (d.z1 > 0),
    visits=lambda d: d.visit + d.index % 3,
    size=lambda d: d.index % 4,
    span=lambda d: 1 + d.index % 5,
)
LOGIT, POISSON = sm.families.Binomial(), sm.families.Poisson()
pytestmark = pytest.mark.filterwarnings("ignore::pelmodels.SmallSampleWarning")


def glm(formula, family=LOGIT, data=DATA, **options):
    return pm.GeneralizedLinearModel.from_formula(formula, data, family=family, **options)


def delta(res, function):
    """Return a function of the estimates, and its standard error by numerical derivatives."""
    params = res.params.to_numpy()
    slopes = approx_fprime(params, function, centered=True).ravel() * (params != 0)
    return function(params), np.sqrt(res.cov_params(r_matrix=slopes))


@pytest.mark.parametrize(
    ("response", "family", "peer"), [("yes", LOGIT, smf.logit), ("count", POISSON, smf.poisson)]
)
def test_every_option_gives_what_statsmodels_does(response, family, peer):
    formula = f"{response} ~ w + flag + visits"
    ours, theirs = glm(formula, family).fit(), peer(formula, DATA).fit(cov_type="HC0", disp=0)
    grid = itertools.product(
        ("overall", "mean", "median", "zero"), ("dydx", "eyex", "dyex", "eydx")
    )
    cases = [{"at": at, "method": method} for at, method in grid]
    cases += [{"dummy": True, "count": True, "at": at} for at in ("overall", "mean")]
    cases += [{"atexog": {1: 0.5}}, {"atexog": ours.model.exog[:9]}]
    for options in cases:
        found, expected = ours.get_margeff(**options), theirs.get_margeff(**options)
        assert_allclose(found.margeff, expected.margeff, atol=1e-7)
        assert_allclose(found.margeff_cov, expected.margeff_cov, atol=1e-7)
    pd.testing.assert_frame_equal(found.summary_frame(0.1), expected.summary_frame(0.1), atol=1e-6)
    assert_allclose(ours.get_margeff("all").margeff, theirs.get_margeff("all").margeff, atol=1e-7)
    by_name = ours.get_margeff(atexog={"w": 0.5}), ours.get_margeff(atexog=DATA.assign(w=0.5))
    for found in by_name:
        assert_allclose(found.margeff, ours.get_margeff(atexog={1: 0.5}).margeff)


@pytest.mark.parametrize("engine", toys.ENGINES)
@pytest.mark.parametrize("method", ["dydx", "eydx"])
def test_a_level_is_compared_with_the_reference(engine, method):
    with toys.formula_engine(engine):
        res = glm("yes ~ level + w", sm.families.Binomial(sm.families.links.Probit())).fit()
    found, scale = (
        res.get_margeff(method=method, dummy=True),
        np.log if "ey" in method else np.array,
    )
    high, low = res.model.exog.copy(), res.model.exog.copy()
    high[:, 1:3], low[:, 1:3] = (0, 0), (1, 0)
    assert_allclose(res.model.predict(res.params, low), res.predict(DATA.assign(level="low")))

    def change(params):
        return np.mean(
            scale(res.model.predict(params, low)) - scale(res.model.predict(params, high))
        )

    assert_allclose([found.margeff[0], found.margeff_se[0]], delta(res, change), rtol=1e-5)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
def test_weights_count_as_repeated_rows(at):
    repeated = glm("yes ~ w + flag", data=DATA.loc[DATA.index.repeat(DATA["size"])]).fit()
    expected = repeated.get_margeff(at, dummy=True)
    counted, weighted = (
        glm("yes ~ w + flag", **{option: "size"}).fit().get_margeff(at, dummy=True)
        for option in ("freq_weights", "weights")
    )
    assert_allclose(counted.summary_frame(), expected.summary_frame(), atol=1e-7)
    assert_allclose(weighted.margeff, expected.margeff, atol=1e-7)


def test_the_jackknife_instruments_and_exposure_carry_through():
    model = glm("count ~ w + [d ~ z1 + z2]", POISSON, exposure="span", groups=DATA.index % 15)
    res = pickle.loads(pickle.dumps(model.fit(cov_type="jackknife")))
    found = res.get_margeff()
    effect, error = delta(res, lambda params: params[2] * model.predict(params).mean())
    assert_allclose([found.margeff[1], found.margeff_se[1]], [effect, error], rtol=1e-5)
    df = found.df_inference[1]
    assert 5 < df < 14 and "P>|t|" in str(found.summary())
    assert_allclose(found.conf_int()[1], stats.t.interval(0.95, df, effect, error), rtol=1e-5)


def test_a_penalized_fit_says_what_it_ignores():
    res = glm("count ~ w + noise", POISSON).fit_regularized(penalty="lasso", alpha=0.15)
    found = res.get_margeff()
    expected = delta(res, lambda params: params[1] * res.model.predict(params).mean())
    assert_allclose([found.margeff[0], found.margeff_se[0]], expected, rtol=1e-5)
    assert found.margeff[1] == 0 and np.isnan(found.margeff_se[1])
    assert "selection, and the penalty's shrinkage of w" in " ".join(str(found.summary()).split())
    with pytest.warns(pm.InferenceWarning, match="ignore selection"):
        res.model.fit_regularized(targets="w").get_margeff()


def test_absorbed_effects_allow_what_does_not_depend_on_them():
    linear = pm.LinearModel.from_formula("y ~ d + w | subject", DATA).fit()
    counts = glm("count ~ d + w | subject", POISSON).fit()
    for res, allowed, refused in ((linear, "dydx", "eydx"), (counts, "eydx", "dydx")):
        assert_allclose(res.get_margeff(method=allowed).summary_frame(), res.summary_frame())
        with pytest.raises(pm.UnsupportedError, match=f'Use method="{allowed}"'):
            res.get_margeff(method=refused)


@pytest.mark.parametrize("terms", ["w + I(w**2)", "bs(w, df=4)", "w * level"])
def test_a_variable_in_several_columns_warns(terms):
    with pytest.warns(pm.SpecificationWarning, match=r"Several columns move with (level, )?w,"):
        glm(f"yes ~ noise + {terms}").fit().get_margeff()


def test_the_advice_gives_a_variables_whole_effect():
    res = pm.LinearModel.from_formula("y ~ w + I(w**2)", DATA).fit()
    now, later = (np.vander(DATA.w + k, 3, increasing=True) for k in (-0.5, 0.5))
    ends = res.conf_int_function(
        lambda p: (res.model.predict(p, later) - res.model.predict(p, now)).mean(), method="wald"
    )
    assert_allclose(ends, res.t_test([0, 1, 2 * DATA.w.mean()]).conf_int()[0], rtol=1e-6)


@pytest.mark.filterwarnings("error::pelmodels.SpecificationWarning")
def test_refusals(iv):
    res = glm("yes ~ C(level, Sum) + np.exp(w)").fit()
    for options, message in [
        ({"at": "mode"}, "at must be"),
        ({"method": "eyex", "dummy": True}, 'need method="dydx"'),
        ({"atexog": {"v": 1}}, "atexog"),
        ({"atexog": {1: np.nan}}, "finite"),
        ({"atexog": np.ones((2, 9))}, "4 columns"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            res.get_margeff(**options)
    with pytest.raises(pm.InputError, match="mean above 0"):
        iv.get_margeff(method="eyex")
    for call, message in [
        (lambda: res.get_margeff(dummy=True), "reference level"),
        (res.get_margeff("all").summary, "margeff alone"),
        (toys.MODELS["mean"](DATA).fit().get_margeff, "needs the fit of a linear"),
    ]:
        with pytest.raises(pm.UnsupportedError, match=message):
            call()
