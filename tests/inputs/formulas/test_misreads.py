"""Formulas that an engine would misread, or that need the frame's own index."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.semiparametric import samples

linear = pm.LinearModel.from_formula


def _semiparametric(kind):
    return lambda terms, data, **options: samples.build(kind, data, terms, **options)


EVERY = {
    **toys.REGRESSIONS,
    "quantile": lambda terms, data, **k: pm.QuantileModel.from_formula(f"y ~ {terms}", data, **k),
    "dynamic": lambda terms, data, **k: pm.DynamicPanelModel.from_formula(
        f"y ~ {terms}", data, groups="subject", time="visit", system=True, **k
    ),
    **{kind: _semiparametric(kind) for kind in samples.MODELS},
}
each_model = pytest.mark.parametrize("build", EVERY.values(), ids=EVERY)


@pytest.fixture
def sheet():
    """Columns for every model, sorted so that labels and positions differ; `gappy` lacks 24."""
    data = samples.frame(80).join(
        toys.frame(80)[["y", "d", "z1", "z2", "count", "subject", "visit"]]
    )
    data["gappy"] = np.where(
        np.arange(80) % 10 < 3, np.nan, np.random.default_rng(1).normal(size=80)
    )
    return data.assign(age=20 + np.arange(80) % 7).sort_values("b")


def column(model, name):
    (place,) = [k for k, own in enumerate(model.exog_names) if name in own]
    return model.exog[:, place]


@each_model
class TestEveryModel:
    def test_the_index_aligns_what_comes_from_outside(self, sheet, build):
        terms = "I(b - df.groupby('g').b.transform('mean')) + df.age"
        model = build(terms, sheet, eval_env={"df": sheet})
        assert_allclose(column(model, "groupby"), sheet.b - sheet.groupby("g").b.transform("mean"))
        assert_allclose(column(model, "df.age"), sheet.age)

    def test_a_comparison_does_not_hide_gaps(self, sheet, build):
        model = build("I(gappy > 0) + np.cbrt(b)", sheet)
        assert model.data.row_labels.equals(sheet.index[sheet.gappy.notna()])
        with pytest.raises(pm.InputError, match=r"missing values \(NaN\) in gappy"):
            build("I(gappy > 0) + np.cbrt(b)", sheet, missing="raise")

    def test_a_caret_is_not_a_power(self, sheet, build):
        with pytest.raises(pm.FormulaError, match=r"I\(x\*\*2\)"):
            build("I(age^2)", sheet)

    def test_stray_labels(self, sheet, build):
        with pytest.warns(pm.SpecificationWarning, match="'p' and 'P'|'P' and 'p'"):
            build("g", sheet.assign(g=sheet.g.replace("q", "P")))


@pytest.mark.usefixtures("engine")
class TestIndex:
    def test_a_mean_by_group_on_a_sorted_frame(self, data):
        df = data.sort_values("w")
        formula = "y ~ I(d - df.groupby('subject').d.transform('mean')) + df.w"
        df["within"] = df.d - df.groupby("subject").d.transform("mean")
        expected = smf.ols("y ~ within + w", df).fit()
        assert_allclose(linear(formula, df).fit().params, expected.params)

    def test_nullable_gaps_from_outside(self, data):
        df = data.assign(d=data.d.mask(data.index < 3)).astype({"d": "Float64"})
        model = linear("y ~ I(w - df.d)", df)
        assert_allclose(model.exog[:, 1], (data.w - data.d)[3:])
        assert df.d.dtype == "Float64"

    def test_levels_of_the_index_serve_a_lag(self, data):
        panel = data.set_index(["subject", "visit"]).sort_index(level="visit")
        res = linear("y ~ I(d.groupby(level='subject').shift(1))", panel, groups="subject").fit()
        lagged = panel.assign(lag=panel.d.groupby(level="subject").shift(1))
        assert_allclose(res.params, smf.ols("y ~ lag", lagged).fit().params)
        assert res.n_independent == 15
        pd.testing.assert_series_equal(res.predict(panel).dropna(), res.fittedvalues)

    @pytest.mark.parametrize("term", ["other.w", "I(d - other.w)", "center(other.w)", "series"])
    def test_rows_in_another_order_are_refused(self, data, term):
        names = {"other": data[::-1], "series": data.w[::-1]}
        with pytest.raises(pm.InputError, match="never matched by position"):
            linear(f"y ~ {term}", data.sort_values("w"), eval_env=names)

    def test_a_constant_from_outside_serves_new_rows(self, data):
        res = linear("y ~ I(d - df.d.mean())", data, eval_env={"df": data}).fit()
        assert_allclose(res.predict(data.head()), res.fittedvalues.head())

    def test_a_level_of_the_index_is_not_a_column(self, data):
        with pytest.raises(pm.FormulaError, match=r"reset_index\(\)"):
            linear("y ~ visit", data.set_index("visit"))


class TestGaps:
    @pytest.mark.parametrize(
        ("term", "kept"),
        [
            ("C(gappy > 0)", 56),
            ("np.where(gappy >= 0, 1, 0)", 56),
            ("np.fmax(gappy, 0)", 56),
            ("gappy.gt(0)", 56),
            ("positive(gappy)", 56),
            ("I(text != 'p')", 56),
            ("text.isin(['p'])", 56),
            ("I(day > pd.Timestamp('2020'))", 56),
            ("coded.cat.codes", 56),
            ("I(b.diff() > 0.01)", 79),
            ("pd.get_dummies(text, dtype=float, drop_first=True)", 56),
            ("gappy.fillna(0)", 80),
            ("np.isfinite(gappy)", 80),
            ("I(gappy != gappy)", 80),
            ("I((gappy > 0) & gappy.notna())", 80),
            ("np.where(visible, gappy, 0)", 80),
            ("text.fillna('unknown')", 80),
            ("gappy.groupby(g).transform('mean')", 80),
        ],
    )
    def test_which_rows_a_term_loses(self, sheet, term, kept):
        known = sheet.gappy.notna()
        day = pd.Timestamp("2020") + pd.to_timedelta(sheet.gappy, "D")
        sheet = sheet.assign(visible=known, text=sheet.g.where(known), day=day)
        sheet["coded"] = sheet.text.astype("category")
        names = {"np": np, "pd": pd, "positive": lambda values: (values > 0).astype(int)}
        res = linear(f"y ~ {term}", sheet, eval_env=names).fit()
        assert res.nobs == kept
        pd.testing.assert_series_equal(res.predict(sheet).dropna(), res.fittedvalues)

    @pytest.mark.usefixtures("engine")
    @pytest.mark.parametrize("lag", ["shift(1)", "groupby(g).shift(1)", "rolling(2).mean()"])
    def test_a_lag_moves_the_gap_behind_a_comparison(self, sheet, lag):
        sheet["positive"] = (1.0 * (sheet.gappy > 0)).mask(sheet.gappy.isna())
        model = linear(f"y ~ I((gappy > 0).astype(int).{lag})", sheet)
        expected = smf.ols(f"y ~ I(positive.{lag})", sheet)
        assert model.data.row_labels.equals(expected.data.row_labels)
        assert_allclose(model.exog, expected.exog)

    @pytest.mark.usefixtures("engine")
    def test_flags_as_responses(self, sheet):
        res = pm.MeanModel.from_formula("I(gappy > 0) + I(b > 0) ~ 1", sheet).fit()
        assert_allclose(res.params, (sheet[["gappy", "b"]].dropna() > 0).mean())

    @pytest.mark.usefixtures("engine")
    def test_one_term_may_fill_what_another_lacks(self, sheet):
        sheet["other"] = sheet.a.mask(sheet.index % 7 == 0)
        model = linear("y ~ I(gappy > 0) + other.fillna(0) + bs(gappy, df=3)", sheet)
        expected = smf.ols(model.formula, sheet.dropna(subset="gappy"))
        assert_allclose(model.fit().fittedvalues, expected.fit().fittedvalues)


@pytest.mark.usefixtures("engine")
@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("I(d - visit^2)", "**"),
        ("I(d^2)", "**"),
        ("d + (1 | subject)", "lme4"),
        ("d + (visit | subject)", "lme4"),
        ("d | subject | w ~ z1", "[d ~ z]"),
        ("d + w | z1 + w", "[d ~ z]"),
        ("d | subject[visit]", "C(firm):x"),
        ("factor(visit)", "C(x)"),
        ("as.factor(visit)", "C(x)"),
        ("i(visit, ref=1)", "C(x)"),
        ("s(d)", "bs("),
        ("d + offset(w)", "offset="),
        ("ifelse(d > 0, 1, 0)", "np.where"),
        ("I(level %in% 'low')", "isin"),
        ("data$d", "'$' is R's"),
        ("I(!visit)", "'!' is R's"),
        ("I((d > 0) == TRUE)", "True"),
        ("I(~visit)", "x == 0"),
        ("I((d > 0) + (w > 0))", "1*a + 1*b"),
        ("I(visit > 1 & count)", "I((a > 0) & (b > 0))"),
        ("I(d > 0 | w > 0)", "I((a > 0) & (b > 0))"),
        ("W + d", "Did you mean 'w'?"),
    ],
)
def test_habits_from_r(data, terms, advice):
    with pytest.raises(pm.FormulaError, match=re.escape(advice)):
        linear(f"y ~ {terms}", data)


def test_a_power_outside_i_is_no_square(data, engine):
    for term in ["w**2", "np.exp(w) ** 3", *["w^2"] * (engine == "formulaic")]:
        with pytest.warns(pm.SpecificationWarning, match="crossed with itself") as caught:
            assert len(linear(f"y ~ {term}", data).exog_names) == 2
        advised = re.search("Write (.*) for", str(caught[0].message))[1]
        assert_allclose(
            linear(f"y ~ {advised}", data).exog[:, 1],
            data.eval(term.replace("^", "**").replace("np.", "")),
        )


def test_logic_on_flags_is_no_habit_from_r(data):
    data = data.assign(up=data.d > 0, late=1 * (data.visit > 1))
    model = linear("y ~ I(1 * (up ^ (w > 0))) + I(late | (1 * up))", data)
    assert_allclose(model.exog[:, 1], data.up != (data.w > 0))
    assert_allclose(model.exog[:, 2], np.maximum(data.late, data.up))


@pytest.mark.usefixtures("engine")
class TestEffects:
    def test_a_bar_between_integers_absorbs(self, data):
        res = linear("y ~ d + visit | subject", data).fit()
        expected = smf.ols("y ~ d + visit + C(subject)", data).fit()
        assert_allclose(res.params, expected.params[["d", "visit"]])
        assert_allclose(res.predict(data.tail(5)), expected.fittedvalues.tail(5))

    @pytest.mark.parametrize("crossed", ["level:visit", "level^visit", "C(visit):`level`"])
    def test_crossed_effects_and_the_dot(self, data, crossed):
        sheet = data[["y", "d", "level", "visit"]].assign(side=np.where(data.w > 0, "up", "down"))
        res = linear(f"y ~ 0 + . | {crossed}", sheet).fit()
        expected = smf.ols("y ~ side + d + level:C(visit)", sheet).fit()
        assert_allclose(res.params, expected.params[res.params.index])
        assert sorted(res.params.index) == ["d", "side[T.up]"]
        assert_allclose(res.predict(sheet.tail(5)), expected.fittedvalues.tail(5))

    def test_other_models_say_which_can(self, data):
        with pytest.raises(pm.FormulaError, match="LinearModel, IVModel"):
            pm.LongitudinalModel.from_formula("y ~ d | visit", data, groups="subject")
        with pytest.raises(pm.InputError, match="not in both"):
            linear("y ~ d | visit", data, absorb="subject")


class TestEndogenousParts:
    @pytest.mark.parametrize("part", ["d:w", "I(d * w)", "I(d ** 2)"])
    def test_the_advised_formula_is_consistent(self, part):
        data = toys.frame(4000)
        noise = data.d - data.z1 - data.z2
        data["y"] += data.w * noise + noise**2
        with pytest.warns(pm.SpecificationWarning, match="is endogenous too") as caught:
            naive = pm.IVModel.from_formula(f"y ~ w + {part} + [d ~ z1]", data).fit("cue")
        advised = re.search("as in '(.*)'", str(caught[0].message))[1]
        res = pm.IVModel.from_formula(advised, data).fit("cue")
        assert abs(naive.tvalues[part]) > 5 and abs(res.tvalues[part]) < 3 and res.bse[part] < 0.2

    @pytest.mark.parametrize("instrument", ["d:w", "np.exp(d)", "y"])
    def test_an_instrument_that_is_endogenous(self, data, instrument):
        with pytest.warns(pm.SpecificationWarning, match="instrument .* is made of [dy]"):
            pm.IVModel.from_formula(f"y ~ w + [d ~ z1 + {instrument}]", data)

    def test_a_lag_and_an_exogenous_factor_are_not(self, data):
        pm.IVModel.from_formula("y ~ w + d.shift(1) + [d + d:w ~ z1 + z1:w + y.shift(2)]", data)
        with pytest.raises(pm.FormulaError, match="d stands both inside"):
            pm.IVModel.from_formula("y ~ w*d + [d ~ z1]", data)


@pytest.mark.usefixtures("engine")
class TestAsInStatsmodels:
    @pytest.mark.parametrize(("depth", "factor"), [(None, 2), (1, 2), (2, 3)])
    def test_eval_env(self, data, depth, factor):
        def inner(build):
            times = 2  # noqa: F841
            return build("y ~ I(times * d)", data, eval_env=depth).exog[:, 1]

        times = 3  # noqa: F841
        for build in (linear, pm.GeneralizedLinearModel.from_formula, smf.ols):
            assert_allclose(inner(build), factor * data.d)

    @pytest.mark.parametrize("terms", ["d + -1", "-1 + d", "d - -1", "0 + d + +1", "d + -0", "+d"])
    def test_signs_before_the_intercept(self, data, terms):
        assert linear(f"y ~ {terms}", data).exog_names == smf.ols(f"y ~ {terms}", data).exog_names

    def test_pairwise_tests_after_dropping_a_level(self, data):
        res = linear("y ~ level + d", data, drop_cols=["level[T.low]"]).fit()
        merged = smf.ols("y ~ I(1.0 * (level == 'mid')) + d", data).fit(cov_type="HC0")
        found = res.t_test_pairwise("level").result_frame
        assert_allclose(found["coef"], [merged.params.iloc[1]] * 2)
        assert_allclose(found["std err"], merged.bse.iloc[1], rtol=1e-5)


@pytest.mark.usefixtures("engine")
class TestLimits:
    def test_levels_are_counted_after_the_expression(self):
        data = pd.DataFrame({"id": np.arange(12_000), "y": np.arange(12_000) % 7})
        assert len(linear("y ~ C(id // 1000)", data).exog_names) == 12
        with pytest.raises(pm.TooLargeError, match="12,000 levels"):
            linear("y ~ C(id + y * 100000)", data)

    @pytest.mark.parametrize(
        "terms",
        [
            "(" * 5000 + "d" + ")" * 5000,
            "I(" * 5000 + "d" + ")" * 5000,
            "bs(d, df=100000)",
            "cr(d, 100000)",
            "bs(d, degree=5000)",
            "bs(d, knots=np.linspace(-1, 1, 100000))",
            "bs(d, df=400):bs(w, df=400)",
            "*".join(f"I(d + {k})" for k in range(40)),
        ],
        ids=lambda terms: terms[:20],
    )
    def test_refusals_before_the_work(self, data, terms):
        with pytest.raises(pm.TooLargeError, match="past the limit"):
            linear(f"y ~ {terms}", data)
