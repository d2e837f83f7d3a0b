"""Each test raises a message that gives advice, follows it, and checks the number it leads to."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from tests import toys
from tests.reference import dataset
from tests.semiparametric import samples

linear, iv = pm.LinearModel.from_formula, pm.IVModel.from_formula
glm, longitudinal = pm.GeneralizedLinearModel.from_formula, pm.LongitudinalModel.from_formula
Binomial, Poisson, links = sm.families.Binomial, sm.families.Poisson, sm.families.links

DATA = toys.frame(400).assign(event=lambda d: 1 * (2 * d.w + d.noise > 0))
TRUTH = {"d": 2, "w": 1}
WIDE, SPARSE = toys.wide_frame(), {"x0": 3, "x1": -2, "x2": 1.5}


def told(call, *advice):
    """Return the error, warning or summary of a call that has every piece of advice in it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            messages = [" ".join(str(call()).split())]
        except (pm.PelmodelsError, TypeError) as error:
            messages = [str(error)]
    messages += [str(warning.message) for warning in caught]
    found = [text for text in messages if all(piece in text for piece in advice)]
    assert found, messages
    return found[0]


def assert_near(res, truth):
    """The truth lies within three standard errors, which are small enough to tell."""
    names, values = list(truth), np.array(list(truth.values()))
    assert res.converged and (res.bse[names] < 0.3).all()
    assert (np.abs(res.params[names] - values) < 3 * res.bse[names]).all()


def assert_sparse(res):
    assert set(res.selected) - {"Intercept"} == set(SPARSE)
    assert_near(res, SPARSE)


def assert_agree(res, other):
    assert_allclose(res.params, other.params[res.params.index], rtol=1e-6)


class TestFormulas:
    @pytest.mark.parametrize("engine", toys.ENGINES)
    @pytest.mark.parametrize(
        ("habit", "advice", "written", "meant"),
        [
            ("I(visit^2)", "I(x**2)", "I(visit**2)", DATA.visit * DATA.visit),
            ("I(!event)", "I(x == 0)", "I(event == 0)", 1 - DATA.event),
            (
                "I((d > 0) + (w > 0))",
                "1*a + 1*b",
                "I(1*(d > 0) + 1*(w > 0))",
                (DATA[["d", "w"]] > 0).sum(axis=1),
            ),
            (
                "I(d > 0 & w > 0)",
                "(a > 0) & (b > 0)",
                "I((d > 0) & (w > 0))",
                DATA[["d", "w"]].min(axis=1) > 0,
            ),
            ("factor(visit)", "C(x)", "C(visit)", pd.get_dummies(DATA.visit)),
            ("ifelse(d > 0, w, 0)", "np.where", "np.where(d > 0, w, 0)", DATA.w * (DATA.d > 0)),
            (
                "interaction(event, visit)",
                "C(a):C(b)",
                "C(event):C(visit)",
                pd.get_dummies(DATA.event + 2 * DATA.visit),
            ),
            (
                "l(d)",
                "shift(1)",
                "I(d.groupby(subject).shift(1))",
                DATA.d.shift().mask(DATA.visit == 0),
            ),
            (
                "f(d)",
                "shift(-1)",
                "I(d.groupby(subject).shift(-1))",
                DATA.d.shift(-1).mask(DATA.visit == 3),
            ),
            (
                "diff(d)",
                "diff()",
                "I(d.groupby(subject).diff())",
                DATA.d.diff().mask(DATA.visit == 0),
            ),
        ],
        ids=lambda value: value if isinstance(value, str) else "",
    )
    def test_habits_from_r(self, engine, habit, advice, written, meant):
        with toys.formula_engine(engine):
            told(lambda: linear(f"y ~ {habit}", DATA), advice)
            res = linear(f"y ~ {written}", DATA).fit()
        expected = sm.OLS(DATA.y, sm.add_constant(meant.astype(float)), missing="drop")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The dummies and the constant are collinear.
            assert_allclose(res.fittedvalues, expected.fit().fittedvalues)

    def test_effects_for_random_effects_and_for_many_levels(self, monkeypatch):
        told(lambda: linear("y ~ d + (1 | subject)", DATA), "'y ~ x | g'")
        monkeypatch.setattr("pelmodels.inputs.checks.MAX_LEVELS", 50)
        told(lambda: linear("y ~ d + C(subject)", DATA), "'y ~ x | id'")
        expected = smf.ols("y ~ d + C(subject)", DATA).fit()
        assert_agree(linear("y ~ d | subject", DATA).fit(), expected)

    def test_instruments_go_in_a_bracket(self):
        for formula in ("y ~ w | d ~ z1", "y ~ w + d | w + z1", "y ~ w + d"):
            told(lambda formula=formula: iv(formula, DATA), "[d ~ z")
        told(lambda: linear("y ~ w + [d ~ z1]", DATA), "IVModel")
        formula = "y ~ 1 + w + [d ~ z1]"
        assert_agree(iv(formula, DATA).fit(), IV2SLS.from_formula(formula, DATA).fit())

    def test_an_endogenous_instrument_is_left_out(self):
        told(lambda: iv("y ~ w + [d ~ z1 + np.tanh(d)]", DATA), "Leave it out")
        assert_near(iv("y ~ w + [d ~ z1]", DATA).fit(), TRUTH)

    def test_a_lag_beside_a_centred_column_with_gaps(self):
        data = DATA.assign(w=DATA.w.mask(DATA.index % 9 == 0))
        told(lambda: linear("y ~ center(w) + d.shift()", data), "a column of data")
        data["lag"] = data.d.shift()
        res = linear("y ~ center(w) + lag", data).fit()
        assert_allclose(res.fittedvalues, smf.ols("y ~ w + lag", data).fit().fittedvalues)

    def test_a_spline_gets_bounds(self):
        res = linear("y ~ d + bs(w, df=3)", DATA).fit()
        new = pd.DataFrame({"d": [0], "w": [DATA.w.max() + 0.1]})
        told(lambda: res.predict(new), "lower_bound and upper_bound")
        res = linear("y ~ d + bs(w, df=3, lower_bound=-5, upper_bound=5)", DATA).fit()
        cubic = smf.ols("y ~ d + w + I(w**2) + I(w**3)", DATA).fit()
        assert_allclose(res.predict(new), cubic.predict(new))


class TestData:
    EXPECTED = smf.ols("y ~ d", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.subject, "use_correction": False}
    )

    @pytest.mark.parametrize(
        ("saved", "advice", "read"),
        [
            (DATA.to_csv(sep=";"), "sep=", {"sep": ";"}),
            (DATA.to_csv(decimal=","), "decimal=", {"decimal": ","}),
        ],
        ids=["sep", "decimal"],
    )
    def test_a_file_is_read_again(self, saved, advice, read):
        told(lambda: linear("y ~ d", pd.read_csv(io.StringIO(saved))), advice)
        assert_agree(linear("y ~ d", pd.read_csv(io.StringIO(saved), **read)).fit(), self.EXPECTED)

    def test_clusters_from_another_package_or_in_another_order(self):
        told(lambda: linear("y ~ d", DATA, cluster="subject"), "groups=")
        told(lambda: linear("y ~ d", DATA).fit(cov_type="cluster"), "Leave it out", "groups=")
        shuffled = DATA.subject.sample(frac=1, random_state=0)
        told(lambda: linear("y ~ d", DATA, groups=shuffled), "reindex()")
        for groups in ("subject", shuffled.reindex(DATA.index)):
            assert_allclose(linear("y ~ d", DATA, groups=groups).fit().bse, self.EXPECTED.bse)

    def test_the_covariances_of_statsmodels(self):
        model, ols = linear("y ~ d", DATA), smf.ols("y ~ d", DATA)
        told(lambda: model.fit(cov_type="HC0"), "Leave it out")
        assert_allclose(model.fit().bse, ols.fit(cov_type="HC0").bse)
        told(lambda: model.fit(cov_type="HC3"), "jackknife")
        assert_allclose(model.fit(cov_type="jackknife").bse, ols.fit(cov_type="HC3").bse, 0.01)

    def test_missing_rows_are_dropped(self):
        y, x = DATA.y.mask(DATA.index < 5), sm.add_constant(DATA.d)
        told(lambda: pm.LinearModel(y, x), 'missing="drop"')
        assert_agree(pm.LinearModel(y, x, missing="drop").fit(), sm.OLS(y[5:], x[5:]).fit())

    def test_populations_are_weights(self):
        data, formula = dataset("fatalities"), "rate ~ beertax | state + year"
        for people in (data["pop"], data["pop"].round()):
            told(lambda people=people: linear(formula, data, freq_weights=people), "weights=")
        res = linear(formula, data, weights="pop").fit()
        assert res.params["beertax"] == pytest.approx(-0.84286, abs=1e-5)
        assert 0.2 < res.bse["beertax"] < 1

    def test_three_ways_of_clustering(self):
        data = DATA.assign(region=DATA.subject // 5, period=DATA.index % 20)
        told(lambda: linear("y ~ d", data, groups=["subject", "region", "period"]), "within")
        assert_near(linear("y ~ z1", data, groups=["region", "period"]).fit(), {"z1": 2})


class TestModels:
    def test_dummies_for_every_cluster(self):
        formula = "rate ~ beertax + C(state) + C(year)"
        res = linear(formula, dataset("fatalities"), groups="state").fit()
        assert res.params["beertax"] == pytest.approx(-0.63998, abs=1e-5)
        assert res.bse["beertax"] == pytest.approx(0.41316, rel=0.05)

    @pytest.mark.parametrize("effects", ["", " | subject"])
    def test_a_column_that_is_not_identified_is_dropped(self, effects):
        data = DATA.assign(twin=DATA.subject if effects else 2 * DATA.w)
        formula = "y ~ z1 + w + twin" + effects
        told(lambda: linear(formula, data).fit(), "twin", "Remove it")
        expected = smf.ols("y ~ z1 + w" + " + C(subject)" * bool(effects), data).fit()
        assert_agree(linear(formula, data, drop_cols=["twin"]).fit(), expected)

    def test_exogenous_columns_join_the_instruments(self):
        data = sm.add_constant(DATA)
        exog = data[["const", "w", "d"]]
        told(lambda: pm.IVModel(data.y, exog, data[["z1"]]).fit(), "among the instruments")
        assert_near(pm.IVModel(data.y, exog, data[["const", "w", "z1"]]).fit(), TRUTH)

    def test_a_logit_with_effects(self):
        data, options = dataset("ohio"), {"family": Binomial(), "groups": "id"}
        told(lambda: glm("resp ~ age | id", data, **options), "LongitudinalModel", "groups=")
        res = longitudinal("resp ~ age", data, **options).fit()
        expected = smf.gee("resp ~ age", data=data, **options).fit()
        assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)

    def test_a_few_levels_become_dummies(self):
        data = DATA.assign(count=np.random.default_rng(0).poisson(np.exp(0.3 * DATA.d)))
        told(lambda: glm("count ~ [d ~ z1] | level", data, family=Poisson()), "C(...)")
        assert_near(glm("count ~ C(level) + [d ~ z1]", data, family=Poisson()).fit(), {"d": 0.3})

    def test_exposure_with_another_link(self):
        rng, family = np.random.default_rng(0), Poisson(links.Sqrt())
        data = DATA.assign(years=rng.uniform(1, 9, 400))
        data["count"] = rng.poisson(data.years * (3 + 0.5 * data.w) ** 2)
        told(lambda: glm("count ~ w", data, family=family, exposure="years"), "weights=")
        res = glm("I(count / years) ~ w", data, family=family, weights="years").fit()
        assert_near(res, {"Intercept": 3, "w": 0.5})

    def test_visits_at_one_time(self):
        data, panel = DATA.assign(visit=DATA.visit // 2), {"groups": "subject", "time": "visit"}
        told(lambda: longitudinal("y ~ z1", data, basis="ar1", **panel), 'basis="exchangeable"')
        assert_near(longitudinal("y ~ z1", data, basis="exchangeable", **panel).fit(), {"z1": 2})

    def test_an_indicator_is_smoothed(self):
        def fit(step):
            return pm.MomentModel.from_function(
                lambda p, y: step(p[0] - y) - 0.5, DATA.y, [0]
            ).fit()

        told(lambda: fit(lambda gap: gap > 0), "normal CDF")
        assert_near(fit(stats.norm(scale=0.3).cdf), {"p0": DATA.y.median()})

    def test_a_wrong_jacobian_is_left_out(self):
        def fit(**options):
            return pm.MomentModel.from_function(lambda p, y: y - p[0], DATA.y, [0], **options).fit()

        told(lambda: fit(jacobian=lambda p, y: np.ones((1, 1))), "leave it out")
        assert fit().params["p0"] == pytest.approx(DATA.y.mean())

    def test_a_factor_gets_another_indicator(self):
        told(lambda: pm.StructuralModel.from_formula("f =~ a + b", DATA).fit(), "add indicators")
        res = pm.StructuralModel.from_formula("f =~ a + b + c", DATA).fit()
        assert_near(res, {"f=~b": 1, "f~~f": 1, "a~~a": 0.49})

    def test_quantiles_of_counts_and_of_far_tails(self):
        quantile = pm.QuantileModel.from_formula
        told(lambda: quantile("count ~ w", DATA).fit(), "GeneralizedLinearModel")
        assert_near(glm("count ~ w", DATA, family=Poisson()).fit(), {"w": 0.4})
        told(lambda: quantile("noise ~ w", DATA, quantile=0.995).fit(), "nearer to 0.5")
        res = quantile("noise ~ w", DATA, quantile=0.9).fit()
        assert_near(res, {"Intercept": stats.norm.ppf(0.9), "w": 0})

    def test_the_smoothing_of_a_quantile(self):
        def fit(**options):
            return pm.QuantileModel.from_formula("noise ~ w", DATA, quantile=0.9, **options).fit()

        told(lambda: fit(bandwidth=0.2), "smoothing=")
        told(lambda: fit(smoothing=30), "smaller")
        assert_near(fit(smoothing=0.2), {"Intercept": stats.norm.ppf(0.9)})


class TestFailedFits:
    def test_more_iterations(self):
        model = toys.MODELS["iv"](DATA)
        told(lambda: model.fit(maxiter=1), "Raise maxiter")
        assert_near(model.fit(maxiter=50), TRUTH)

    @pytest.mark.filterwarnings("ignore::RuntimeWarning")
    def test_other_start_values(self):
        def fit(start):
            return pm.MomentModel.from_function(
                lambda p, y: y - np.log(p[0]), DATA.y, [start]
            ).fit()

        told(lambda: fit(-1.0), "other start")
        assert fit(1.0).params["p0"] == pytest.approx(np.exp(DATA.y.mean()))

    def test_fewer_moments_for_the_convex_hull(self):
        data = DATA[:30].join(WIDE.drop(columns="y"))
        useless = " + ".join(f"x{k}" for k in range(23))
        told(lambda: iv(f"y ~ w + [d ~ z1 + z2 + {useless}]", data).fit(), "convex hull", "fewer")
        assert_near(iv("y ~ w + [d ~ z1 + z2]", data).fit(), TRUTH)

    def test_a_probability_of_one(self):
        told(lambda: glm("event ~ w", DATA, family=Binomial(links.Log())).fit(), "Poisson family")
        for family in (Binomial, Poisson):
            res = glm("event ~ w", DATA, family=family()).fit()
            assert_agree(res, smf.glm("event ~ w", DATA, family=family()).fit(tol=1e-12))

    def test_separation_is_penalized(self):
        data = DATA.assign(first=1 * (DATA.visit == 0), event=DATA.event.mask(DATA.visit == 0, 1))
        model = glm("event ~ w + first", data, family=Binomial())
        told(model.fit, "first", "fit_regularized()")
        res = model.fit_regularized()
        others = smf.logit("event ~ w", data[data["first"] == 0]).fit(disp=0)
        assert res.params["first"] > 2
        assert res.params["w"] == pytest.approx(others.params["w"], abs=2 * others.bse["w"])

    @pytest.mark.parametrize("options", [{"adjusted": True}, {"method": "cue"}])
    def test_false_bases(self, options):
        formula, data = "Weight ~ Time + Cu + Evit", dataset("dietox")
        model = longitudinal(formula, data, groups="Pig", time="Time", basis="ar1")
        told(lambda: model.fit(**options), 'basis="independence"')
        res = longitudinal(formula, data, groups="Pig", basis="independence").fit(**options)
        assert_agree(res, smf.gee(formula, "Pig", data).fit())


class TestSelection:
    @pytest.mark.parametrize(
        "build",
        [
            lambda: linear("y ~ .", WIDE),
            lambda: linear("y ~ . | id", toys.wide_frame(60, 40).assign(id=np.arange(60) // 2)),
            lambda: longitudinal(
                "y ~ .", toys.wide_frame(96, 20), groups=np.arange(96) // 4, basis="ar1"
            ),
        ],
        ids=["rows", "effects", "groups"],
    )
    def test_too_many_moments(self, build):
        told(build().fit, "fit_regularized()")
        assert_sparse(build().fit_regularized())

    def test_options_that_do_not_suit_many_moments(self):
        model = linear("y ~ .", toys.wide_frame(60, 40))
        told(lambda: model.fit_regularized(moment_alpha=0), "default")
        assert_sparse(model.fit_regularized())
        told(lambda: linear("y ~ .", WIDE).fit_regularized("etel"), '"et"')
        assert_sparse(linear("y ~ .", WIDE).fit_regularized("et"))

    def test_the_dummies_of_clusters_are_absorbed(self):
        data = DATA.assign(g=DATA.index % 20, d=DATA.z1 + DATA.index % 20)
        data["y"] = 2 * data.d - 3 * data.g + data.noise
        told(linear("y ~ d + w + C(g)", data, groups="g").fit_regularized, '"y ~ x | g"')
        assert_near(linear("y ~ d + w | g", data, groups="g").fit_regularized(), {"d": 2})

    def test_some_instruments_must_be_trusted(self):
        model = iv(
            "y ~ w + [d ~ z1 + bad]", DATA.assign(bad=DATA.y - 2 * DATA.d - DATA.w + DATA.noise)
        )
        told(lambda: model.fit_regularized(doubtful=["z1", "bad"]), "fewer moments in doubtful")
        assert_near(model.fit_regularized(doubtful=["bad"]), TRUTH)

    def test_inference_after_a_penalty_on_the_moments(self):
        res = linear("y ~ .", WIDE).fit_regularized(moment_alpha=0.1)
        told(lambda: res.conf_int(method="wilks"), 'method="projected"', 'refit(moments="own")')
        told(res.refit, 'refit(moments="own")')
        refit = res.refit(moments="own")
        assert_agree(smf.ols("y ~ " + " + ".join(res.selected[1:]), WIDE).fit(), refit)
        told(lambda: refit.conf_int(method="projected"), "on the penalized fit")
        ends = res.conf_int(method="projected", names=list(SPARSE))
        assert all(low < SPARSE[k] < high < low + 1 for k, (low, high) in ends.iterrows())
        told(lambda: res.overid_test("lr"), 'method="max"')
        assert res.overid_test(method="max").pvalue > 0.05


class TestInference:
    def test_few_clusters(self):
        data = DATA.assign(g=DATA.index % 6)
        model = linear("y ~ z1", data, groups="g")
        told(model.fit().conf_int, 'cov_type="jackknife"')
        slopes = [smf.ols("y ~ z1", data[data.g != g]).fit().params["z1"] for g in range(6)]
        half = stats.t.ppf(0.975, 5) * np.sqrt(5 * np.var(slopes))
        low, high = model.fit(cov_type="jackknife").conf_int().loc["z1"]
        assert (high - low) / 2 == pytest.approx(half, rel=0.1)

    def test_more_contrasts_than_clusters(self):
        res = linear("y ~ z1 + z2 + w + a + b + c + e", DATA, groups=DATA.index % 5).fit()
        told(lambda: res.f_test(np.eye(8)[1:]), 'summary(adjust="max")')
        header, *rows = res.summary(adjust="max").tables[1].data
        place = [name.strip() for name in header].index("P adj")
        assert [row[0] for row in rows[1:] if float(row[place]) < 0.05] == ["z1", "z2", "w"]

    def test_two_way_clusters(self):
        groups = np.column_stack(np.divmod(DATA.index, 20))
        res = iv("y ~ w + [d ~ z1 + z2]", DATA, groups=groups).fit()
        told(lambda: res.lr_test("d = 2", calibration="bootstrap"), 'calibration="jackknife"')
        pvalue = res.lr_test("d = 2", calibration="jackknife").pvalue
        assert pvalue == pytest.approx(res.t_test("d = 2").pvalue, abs=0.03)
        told(lambda: res.overid_test("lr"), 'overid_test("j")')
        alone = iv("y ~ w + [d ~ z1 + z2]", DATA).fit().overid_test("j")
        assert res.overid_test("j").pvalue == pytest.approx(alone.pvalue, abs=0.2)

    @pytest.mark.filterwarnings("ignore:The variance x2")
    def test_many_moments_on_few_rows(self):
        model = """ind =~ x1 + x2 + x3; d60 =~ y1 + y2 + y3 + y4; d65 =~ y5 + y6 + y7 + y8
        d60 ~ ind; d65 ~ ind + d60; y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8"""
        res = pm.StructuralModel.from_formula(model, dataset("political_democracy")).fit()
        told(res.overid_test, 'calibration="jackknife"')
        # lavaan has 0.33.
        assert 0.15 < res.overid_test(calibration="jackknife").pvalue < 0.6

    def test_weak_instruments(self):
        res = iv("y ~ w + [d ~ noise]", DATA).fit()
        told(res.summary, "anderson_rubin_set()")
        assert res.anderson_rubin_set() == [(-np.inf, np.inf)]

    def test_two_endogenous_regressors(self):
        res = iv("y ~ [d + w ~ z1 + z2 + count]", DATA).fit()
        told(res.anderson_rubin_set, "anderson_rubin_test")
        assert res.anderson_rubin_test([2, 1]).pvalue > 0.05
        assert res.anderson_rubin_test([2.3, 1]).pvalue < 0.001

    def test_anderson_rubin_with_few_clusters(self):
        model = iv("y ~ [d ~ z1]", DATA, groups=DATA.index % 6)
        told(model.fit().anderson_rubin_set, 'cov_type="jackknife"')
        ((low, high),) = model.fit(cov_type="jackknife").anderson_rubin_set()
        assert 1.6 < low < 2 < high < 2.4

    def test_the_whole_effect_of_a_variable_with_several_columns(self):
        res = glm("count ~ w + I(w**2)", DATA, family=Poisson()).fit()
        told(res.get_margeff, "model.predict", "conf_int_function")
        pair = DATA[["w"]] + 0.001, DATA[["w"]] - 0.001

        def change(params):
            return np.mean(np.subtract(*(res.model.predict(params, rows) for rows in pair))) / 0.002

        low, high = res.conf_int_function(change, method="wald")
        slopes = res.fittedvalues * (res.params["w"] + 2 * DATA.w * res.params["I(w ** 2)"])
        assert (low + high) / 2 == pytest.approx(slopes.mean(), rel=1e-5)

    def test_marginal_effects_beside_absorbed_ones(self):
        res = glm("count ~ w | visit", DATA, family=Poisson()).fit()
        told(res.get_margeff, 'method="eydx"')
        assert_allclose(res.get_margeff(method="eydx").margeff, res.params)

    def test_predictions_with_effects(self):
        res = linear("y ~ z1 | subject", DATA).fit()
        told(lambda: res.get_prediction(DATA[:2]), "t_test")
        difference = res.t_test([[DATA.z1[1] - DATA.z1[0]]])
        assert_allclose(difference.effect, np.diff(res.predict(DATA[:2])))


def panel(subjects, periods, second=0.0):
    """y = 0.5 lag(y, 1) + second × lag(y, 2) + x + fixed + an effect + noise."""
    rng, length = np.random.default_rng(0), periods + 20
    (x, y), (fixed, effect) = rng.normal(size=(2, subjects, length)), rng.normal(size=(2, subjects))
    for t in range(2, length):
        y[:, t] += 0.5 * y[:, t - 1] + second * y[:, t - 2] + x[:, t] + fixed + effect
    i, t = np.indices((subjects, periods)).reshape(2, -1)
    return pd.DataFrame({"y": y[i, t + 20], "x": x[i, t + 20], "fixed": fixed[i], "i": i, "t": t})


def dynamic(terms, data, **options):
    formula = f"y ~ lag(y, 1) + x{terms}"
    return pm.DynamicPanelModel.from_formula(formula, data, groups="i", time="t", **options)


class TestDynamicPanels:
    TRUTH = {"lag(y, 1)": 0.5, "x": 1}  # noqa: RUF012

    def test_too_many_moments(self):
        data = panel(50, 14)
        message = told(dynamic("", data).fit, "fit_regularized()", "collapse=True")
        assert_near(dynamic("", data).fit_regularized(), self.TRUTH)
        most = int(re.search(r"max_lag=(\d+)", message)[1])
        assert_near(dynamic("", data, collapse=True, max_lag=most).fit(), self.TRUTH)

    def test_what_differencing_removes(self):
        data = panel(500, 6)
        told(lambda: dynamic(" + fixed", data).fit(), "system=True")
        assert_near(dynamic(" + fixed", data, system=True).fit(), self.TRUTH | {"fixed": 1})
        told(lambda: dynamic(" + C(t)", data).fit(), "time_effects=True")
        assert_near(dynamic("", data, time_effects=True).fit(), self.TRUTH)

    def test_more_lags_as_instruments(self):
        data, terms = panel(500, 7), " + lag(y, 2)"
        told(lambda: dynamic(terms, data, collapse=True, max_lag=2).fit(), "max_lag is too low")
        assert_near(dynamic(terms, data, collapse=True, max_lag=5).fit(), self.TRUTH)

    def test_periods_are_numbered(self):
        data = panel(200, 6)
        data["t"] = np.array([0, 3, 7, 12, 14, 23])[data.t]
        told(lambda: dynamic("", data), "number the periods")
        assert_near(dynamic("", data.assign(t=data.t.rank(method="dense"))).fit(), self.TRUTH)

    def test_a_lag_by_hand_gets_gaps(self):
        def fit(before):
            formula, options = "y ~ before + x", {"groups": "i", "time": "t"}
            return pm.DynamicPanelModel.from_formula(
                formula, data.assign(before=before), **options
            ).fit()

        data = panel(300, 6)
        told(lambda: fit(data.y.shift()), "Make it NaN there")
        assert_allclose(
            fit(data.y.shift().mask(data.t == 0)).params, dynamic("", data).fit().params
        )

    def test_time_effects_for_few_subjects(self):
        data, few = panel(12, 30), {"collapse": True, "max_lag": 3}
        data["y"] += np.sin(data.t)
        told(lambda: dynamic("", data, time_effects=True, **few).fit(), "each period's mean")
        data[["y", "x"]] -= data.groupby("t")[["y", "x"]].transform("mean")
        assert_near(dynamic("", data, **few).fit(), self.TRUTH)

    def test_a_lag_is_lacking(self):
        data = panel(500, 7, second=0.3)
        told(lambda: dynamic("", data).fit().summary(), "a lag of the response")
        told(lambda: dynamic(" + lag(y, 2:3)", data), "a term of its own")
        assert_near(dynamic(" + lag(y, 2)", data).fit(), self.TRUTH | {"lag(y, 2)": 0.3})


class TestSemiparametric:
    SHEET, SLOPES = samples.frame(400), {"a": 0.8, "b": -0.5}

    @pytest.mark.parametrize(
        ("kind", "option", "small", "larger"),
        [("exponential", "bandwidth", 1e-6, 0.3), ("spline", "smoothing", 1e-24, 1e-4)],
    )
    def test_more_smoothing(self, kind, option, small, larger):
        def fit(value):
            return samples.build(kind, self.SHEET, **{option: value}).fit()

        told(lambda: fit(small), f"larger {option}")
        assert_near(fit(larger), self.SLOPES)

    def test_a_regressor_that_the_curve_absorbs(self):
        for twin in ("I(2 * t)", "np.sin(t)"):
            told(
                lambda twin=twin: samples.build("spline", self.SHEET, f"b + {twin}").fit(), "Remove"
            )
        assert_near(samples.build("spline", self.SHEET).fit(), self.SLOPES)

    def test_starts(self):
        model = samples.build("profile", self.SHEET)
        expected = smf.ols("level ~ a + b", self.SHEET).fit().params
        told(lambda: model.fit(start="grid", points=1000), 'start="random"')
        assert_allclose(model.fit(start="random").params, expected, atol=1e-5)
        told(lambda: model.fit(bounds=[(2, 3)] * 3), "wider bounds")
        assert_allclose(model.fit(bounds=[(-3, 3)] * 3).params, expected, atol=1e-5)

    def test_the_mismeasured_column_is_named(self):
        data = self.SHEET.assign(b=self.SHEET.b.mask(self.SHEET.index == 3))[:200]
        build = pm.CaseControlModel.from_formula
        told(lambda: build("case ~ z + b", data, surrogate="w"), "mismeasured=")
        res = build("case ~ z + b", data, surrogate="w", mismeasured="z").fit()
        assert res.nobs == 199
        assert_near(res, {"z": 0.8, "b": -0.5})

    def test_survival_has_values_but_no_interval(self):
        res = samples.build("current_status", self.SHEET).fit()
        new = {"a": [0], "b": [0]}
        told(lambda: res.get_prediction(new), "predict_survival()")
        assert_allclose(res.predict_survival(new, times=[1]), np.exp(-1), atol=0.15)
