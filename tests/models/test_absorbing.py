"""Absorbed effects, against dummies, pyfixest and really leaving clusters out."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

POISSON = sm.families.Poisson()


def panel(firms=30, years=6, seed=0, kept=0.85):
    """An unbalanced panel, whose regressors are correlated with the effects."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    effect = 0.6 * rng.normal(size=firms)[firm] + 0.3 * rng.normal(size=years)[year]
    x, z1, z2, u, v, *noise = rng.normal(size=(11, len(firm)))
    x, d = x + effect, z1 + z2 + effect + 0.5 * u + v
    data = pd.DataFrame({f"n{k}": column + effect for k, column in enumerate(noise)})
    data = data.assign(x=x, d=d, z1=z1, z2=z2, y=x + 2 * effect + u, q=x + d + effect + u)
    data = data.assign(count=rng.poisson(np.exp(1.5 + 0.4 * x + effect)), year=2000 + year)
    data = data.assign(firm=[f"f{k}" for k in firm], size=rng.lognormal(0, 0.7, len(firm)))
    return data[rng.random(len(firm)) < kept]


DATA = panel()
MODELS = {
    "linear": lambda rest, data=DATA, **k: pm.LinearModel.from_formula(f"y ~ x{rest}", data, **k),
    "iv": lambda rest, data=DATA, **k: pm.IVModel.from_formula(
        f"q ~ [d ~ z1] + x{rest}", data, **k
    ),
    "poisson": lambda rest, data=DATA, **k: pm.GeneralizedLinearModel.from_formula(
        f"count ~ x{rest}", data, family=POISSON, **k
    ),
}


@pytest.mark.parametrize("weights", [None, "size"])
@pytest.mark.parametrize("name", MODELS)
def test_absorbing_equals_dummies(name, weights):
    res = MODELS[name](" + n0 | firm + year", groups="firm", weights=weights).fit()
    dummies = MODELS[name](" + n0 + C(firm) + C(year)", groups="firm", weights=weights).fit()
    assert res.cov_type == dummies.cov_type == "jackknife"
    assert_allclose(res.params, dummies.params[res.params.index], atol=1e-7)
    assert_allclose(res.bse, dummies.bse[res.params.index], rtol=0.02)
    assert_allclose(res.fittedvalues, dummies.fittedvalues, atol=1e-6)
    assert_allclose(res.predict(DATA[::-7]), dummies.predict(DATA[::-7]), atol=1e-6)
    assert_allclose([res.rsquared, res.df_resid], [dummies.rsquared, dummies.df_resid])
    years = res.effects["year"]
    assert years[2003] - years[2000] == pytest.approx(dummies.params["C(year)[T.2003]"], abs=1e-6)


@pytest.mark.parametrize("weights", [None, "hours"])
def test_the_wage_panel_agrees_with_pyfixest(weights):
    pyfixest = pytest.importorskip("pyfixest")
    data = wage_panel.load().iloc[:320]
    fixed = {"weights": weights, "demeaner": pyfixest.MapDemeaner(fixef_tol=1e-11)}
    cases = [
        (pm.LinearModel, {}, "lwage ~ union + married | nr + year", pyfixest.feols, None),
        (pm.GeneralizedLinearModel, {"family": POISSON}, "hours ~ union + lwage | nr + year",
         pyfixest.fepois, None),
        (pm.IVModel, {}, "lwage ~ married + [union ~ expersq] | nr + year", pyfixest.feols,
         "lwage ~ married | nr + year | union ~ expersq"),
    ]  # fmt: skip
    for cls, options, formula, fit, theirs in cases:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = cls.from_formula(formula, data, groups="nr", weights=weights, **options).fit()
            peer = fit(theirs or formula, data, vcov={"CRV1": "nr"}, **fixed)
            assert ((res.params - peer.coef()).abs() < 1e-5 * peer.se()).all()


@pytest.mark.parametrize("groups", ["firm", "year"])
def test_the_errors_are_those_of_leaving_each_cluster_out(groups):
    res = MODELS["linear"](" | firm + year", groups=groups, weights="size").fit()
    rests = [DATA[DATA[groups] != label] for label in DATA[groups].unique()]
    design = sm.add_constant(pd.get_dummies(DATA[["x", "firm", "year"]], columns=["firm", "year"]))
    changes = []
    for rest in rests:
        roots = np.sqrt(rest[["size"]].to_numpy())
        columns = roots * design.loc[rest.index].astype(float)
        fit = np.linalg.lstsq(columns, roots[:, 0] * rest.y, rcond=None)
        changes.append(fit[0][1] - res.params["x"])
    expected = np.linalg.norm(changes) * np.sqrt(1 - 1 / len(rests))
    assert res.bse["x"] == pytest.approx(expected, rel=0.03)
    assert res.bse["x"] <= expected * (1 + 1e-7)


def test_two_periods_without_groups_are_first_differences():
    data = panel(firms=200, years=2, kept=1)
    changes = data.groupby("firm")[["x", "y"]].diff().dropna()
    peer, model = smf.ols("y ~ 0 + x", changes), MODELS["linear"](" | firm", data)
    assert model.fit().bse["x"] == pytest.approx(peer.fit(cov_type="HC3").bse["x"], rel=1e-6)
    res = model.fit(cov_type="efficient")
    assert res.bse["x"] == pytest.approx(peer.fit(cov_type="HC0").bse["x"], rel=1e-6)
    expected = pm.LinearModel.from_formula("y ~ 0 + x", changes).fit().lr_test("x = 0.9")
    assert res.lr_test("x = 0.9").statistic == pytest.approx(expected.statistic, rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_frequencies_are_repeated_rows(name):
    data = DATA.assign(times=np.arange(len(DATA)) % 3)
    res = MODELS[name](" | firm + year", data, freq_weights="times").fit()
    expected = MODELS[name](" | firm + year", data.loc[data.index.repeat(data.times)]).fit()
    assert res.nobs == expected.nobs
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)


def test_rows_that_their_effects_fit_are_dropped_and_counted():
    extra = DATA[:4].assign(firm=["alone", "idle", "idle", "weightless"], count=[3, 0, 0, 1])
    data = pd.concat([DATA, extra.assign(size=[1, 1, 1, 0])], ignore_index=True)
    res, expected = (MODELS["poisson"](" | firm", d, weights="size").fit() for d in (data, DATA))
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-9)
    assert res.nobs == len(res.resid) == len(DATA)
    text = " ".join(str(res.summary()).split())
    for line in ("Zero weights: 1", "Singletons: 1", "In all-zero levels: 2", "firm (30)"):
        assert line in text
    assert res.predict(data).isna().tolist() == [False] * len(DATA) + [True] * 4
    with pytest.raises(pm.InputError, match=r"firm has levels that the fit did not see.*unseen"):
        res.predict(data.assign(firm="unseen"))


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("name", ["linear", "poisson"])
def test_selection_and_the_inference_after_it(name, groups):
    data = panel(firms=80)
    noise = "".join(f" + n{k}" for k in range(6))
    res = MODELS[name](f"{noise} | firm + year", data, groups=groups).fit_regularized()
    oracle = MODELS[name](" | firm + year", data, groups=groups).fit()
    assert res.selected == ["x"]
    assert res.refit().params["x"] == pytest.approx(oracle.params["x"], abs=oracle.bse["x"])
    expected = oracle.conf_int().loc["x"]
    for fit, method in ((oracle, "wilks"), (res, "projected")):
        found = fit.conf_int(method=method, names=["x"]).loc["x"]
        assert_allclose(found, expected, atol=0.6 * oracle.bse["x"])


def test_arrays_and_a_saved_fit_predict_with_the_effects():
    res = MODELS["linear"](" | firm + year", groups="firm").fit()
    labels = DATA[["firm", "year"]].to_numpy()
    plain = pm.LinearModel(DATA.y.to_numpy(), DATA[["x"]].to_numpy(), absorb=labels).fit()
    assert_allclose(plain.predict(DATA[["x"]].to_numpy(), absorb=labels), res.fittedvalues)
    with pytest.raises(pm.InputError, match="pass absorb="):
        plain.predict([[1.0]])
    with pytest.warns(pm.InferenceWarning, match="no standard errors"):
        assert np.isnan(res.get_prediction(DATA).se_mean).all()
    fitted, text = res.fittedvalues, str(res.summary())
    for remove_data in (False, True):
        res.save(file := io.BytesIO(), remove_data=remove_data)
        loaded = pm.load(io.BytesIO(file.getvalue()))
        assert_allclose(loaded.predict(DATA), fitted)
        assert str(loaded.summary()) == text


def test_what_cannot_be_absorbed_is_named():
    founded = DATA.firm.str[1:].astype(float)
    data = DATA.assign(age=DATA.year - founded, const=1.0, row=range(len(DATA)))
    with pytest.raises(pm.IdentificationError, match="age; the effects of firm, year"):
        MODELS["linear"](" + age | firm + year", data).fit()
    with pytest.raises(pm.IdentificationError, match="constant column 'const'"):
        pm.LinearModel(data.y, data[["const", "x"]], absorb=data.firm)
    with pytest.raises(pm.InputError, match="effects of row fit every row"):
        MODELS["linear"](" | row", data)
    with pytest.raises(pm.TooLargeError, match="effects leave only 130 degrees"):
        pm.LinearModel(data.y, np.random.default_rng(0).random((160, 130)), absorb=data.firm).fit()
    with pytest.raises(pm.InputError, match="cannot be combined with absorb"):
        MODELS["linear"](" | firm", bandwidth=2)
    with pytest.raises(pm.UnsupportedError, match=r"Binomial \(logit\).*LongitudinalModel"):
        pm.GeneralizedLinearModel(data.y > 0, data.x, sm.families.Binomial(), absorb=data.firm)


def test_r_squared_is_centred_when_dummies_make_a_constant():
    for formula in ("y ~ 0 + level + w", "y ~ 0 + w"):
        data = toys.frame()
        expected = smf.ols(formula, data).fit().rsquared
        assert pm.LinearModel.from_formula(formula, data).fit().rsquared == pytest.approx(expected)


def test_separation_shows_through_the_effects():
    idle = DATA.index % 9 == 0
    data = DATA.assign(idle=1.0 * idle, count=DATA["count"] * ~idle)
    with pytest.warns(pm.SeparationWarning, match="infinite: idle"):
        res = MODELS["poisson"](" + idle | firm", data).fit()
    expected = MODELS["poisson"](" | firm", data[~idle]).fit()
    assert res.params["x"] == pytest.approx(expected.params["x"], abs=1e-6)


BALANCED = panel(kept=1)
LATE_FIRM, LATE_YEAR = BALANCED.firm.str[1:].astype(int) >= 10, BALANCED.year >= 2003


def test_zeros_that_two_factors_separate_together_are_dropped():
    linked = LATE_FIRM == LATE_YEAR
    data = BALANCED.assign(count=BALANCED["count"] * linked)[linked | LATE_FIRM]
    res, expected = (
        MODELS["poisson"](" | firm + year", rows, groups="firm").fit()
        for rows in (data, BALANCED[linked])
    )
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-9)
    assert res.nobs == 90 and "Separated: 60 dropped" in " ".join(str(res.summary()).split())


def test_levels_that_no_rows_connect_have_no_prediction():
    data = BALANCED[LATE_FIRM == LATE_YEAR]
    res = MODELS["linear"](" | firm + year", data, weights="size").fit()
    with pytest.warns(Warning, match="rank-deficient"):
        peer = smf.wls("y ~ x + firm + C(year)", data, weights=data["size"]).fit()
    assert res.df_resid == peer.df_resid
    assert_allclose(res.predict(BALANCED), peer.fittedvalues.reindex(BALANCED.index), atol=1e-9)


def test_effects_far_larger_than_the_noise_change_nothing():
    res = MODELS["linear"](" | firm + year", DATA.assign(y=DATA.y + 1e8 * (DATA.year - 2000))).fit()
    expected = MODELS["linear"](" | firm + year").fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)


@pytest.mark.parametrize("effects", [" | firm", " + treated"])
@pytest.mark.parametrize("name", ["linear", "poisson"])
def test_three_treated_clusters_carry_five_leads_and_lags(name, effects):
    data = BALANCED.assign(treated=lambda d: 1.0 * d.firm.isin(["f0", "f1", "f2"]))
    events = {f"e{year}": data.treated * (data.year == year) for year in range(2001, 2006)}
    data, terms = data.assign(**events).assign(x=events.pop("e2001")), " + ".join(["", *events])
    res = MODELS[name](terms + effects, data, groups="firm").fit()
    response, family = ("count", POISSON) if name == "poisson" else ("y", None)
    formula = f"{response} ~ x{terms}{effects.replace('|', '+')}"
    peer = smf.glm(formula, data, family=family).fit()
    assert res.params["x"] == pytest.approx(peer.params["x"], abs=1e-7)
    assert res.df_inference["x"] == pytest.approx(2, abs=0.6)
    if name == "linear":
        design, place = peer.model.exog, peer.model.exog_names.index("x")
        rests = (data.firm != firm for firm in data.firm.unique())
        refits = [np.linalg.lstsq(design[rest], data.y[rest])[0][place] for rest in rests]
        expected = np.linalg.norm(refits - res.params["x"]) * np.sqrt(29 / 30)
        assert res.bse["x"] == pytest.approx(expected)


def test_small_counts_beside_large_ones_are_not_separated():
    small = DATA.firm.str[1:].astype(int) < 10
    data = DATA.assign(count=DATA["count"] * np.where(small, 1, 1e9), n0=DATA.n0 * small)
    res = MODELS["poisson"](" + n0 | firm", data).fit()
    rest = data[small].assign(known=res.params["x"] * data.x)
    peer = smf.glm("count ~ n0 + firm", rest, family=POISSON, offset=rest.known).fit()
    assert res.params["n0"] == pytest.approx(peer.params["n0"], abs=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_selection_that_drops_the_clusters_dummies_says_to_absorb_them(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        MODELS[name](" + C(firm)", groups="firm").fit_regularized()
    assert any('absorb them instead: "y ~ x | firm"' in str(w.message) for w in caught)


def test_spare_instruments_beside_a_dummy_for_each_cluster():
    res, expected = (
        pm.IVModel.from_formula(f"q ~ x + [d ~ z1 + z2] {effects}", BALANCED, groups="firm").fit()
        for effects in ("+ C(firm)", "| firm")
    )
    assert_allclose(res.bse[["x", "d"]], expected.bse, rtol=0.15)
