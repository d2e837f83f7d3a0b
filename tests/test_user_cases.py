"""Inputs that broke similar tools, for each model that they apply to."""

import csv
import io
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from tests import toys
from tests.reference import dataset

each_model = pytest.mark.parametrize("build", toys.MODELS.values(), ids=toys.MODELS)
each_regression = pytest.mark.parametrize("build", toys.REGRESSIONS.values(), ids=toys.REGRESSIONS)


@pytest.fixture
def data():
    return toys.frame()


@pytest.fixture(params=toys.ENGINES)
def engine(request):
    with toys.formula_engine(request.param):
        yield request.param


def assert_same_fit(first, second):
    assert_allclose(first.params, second.params, rtol=1e-6, atol=1e-9)
    assert_allclose(first.bse, second.bse, rtol=1e-6)
    assert first.nobs == second.nobs


class TestConvexHull:
    @pytest.fixture(params=["mean", "linear", "function"])
    def res(self, request):
        y = np.arange(1.0, 11)
        if request.param == "function":
            return pm.MomentModel.from_function(lambda p, x: x - p[0], y, [0.0]).fit()
        return (pm.MeanModel(y) if request.param == "mean" else pm.LinearModel(y, y**0)).fit()

    @pytest.mark.parametrize(("value", "statistic"), [(4, 2.81853), (9.9, 60.61232)])
    def test_inside(self, res, value, statistic):
        test = res.lr_test(([[1]], [value]))
        assert test.statistic == pytest.approx(statistic, abs=1e-5)
        assert test.implied_probs.sum() == pytest.approx(1)
        assert test.implied_probs @ np.arange(1, 11) == pytest.approx(value)

    @pytest.mark.parametrize("value", [10, 11])
    def test_on_the_edge_and_outside(self, res, value):
        test = res.lr_test(([[1]], [value]))
        assert (test.statistic, test.pvalue) == (np.inf, 0)
        assert "convex hull" in str(test)


class TestSilentNonConvergence:
    @pytest.mark.parametrize("penalized", [False, True])
    @pytest.mark.parametrize("kind", ["function", "iv", "longitudinal", "structural"])
    def test_maxiter(self, data, kind, penalized):
        model = toys.MODELS[kind](data)
        with pytest.warns(pm.ConvergenceWarning, match="maxiter") as caught:
            res = model.fit_regularized(alpha=0.5, maxiter=1) if penalized else model.fit(maxiter=1)
        assert len(caught) == 1 and caught[0].filename == __file__
        assert res.converged is False
        assert "did not converge" in str(res.summary())
        with pytest.raises(pm.UnsupportedError, match="converged"):
            res.conf_int(method="wilks")

    def test_the_filters_of_statsmodels_apply(self, data):
        with pytest.warns(sm.tools.sm_exceptions.ConvergenceWarning):
            toys.MODELS["iv"](data).fit(maxiter=1)


@pytest.mark.parametrize("start", [(468, 0.1, 1.24), (0, 1, 1)])
def test_poor_start(start):
    def moments(params, data):
        consumption, income = data.T
        power = income ** params[2]
        error = consumption - params[0] - params[1] * power
        return np.column_stack([error, error * power, error * params[1] * power * np.log(income)])

    data = dataset("consumption_us")[["consumption", "dpi"]].to_numpy()
    res = pm.MomentModel.from_function(moments, data, start).fit()
    assert res.converged
    assert_allclose(res.params, [458.80, 0.10085, 1.24483], rtol=5e-5)


def test_too_few_instruments(data):
    exog = sm.add_constant(data[["w", "d"]]).to_numpy()
    message = r"1 columns.* 3.*exogenous columns.*among the instruments"
    with pytest.raises(pm.IdentificationError, match=message):
        pm.IVModel(data.y.to_numpy(), exog, data.z1.to_numpy()).fit()


@pytest.mark.usefixtures("engine")
class TestIVFormula:
    def test_unclosed_bracket(self, data):
        with pytest.raises(pm.FormulaError, match="never closed") as error:
            pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2", data)
        line, caret = str(error.value).splitlines()[-2:]
        assert line[caret.index("^")] == "["

    def test_one_intercept(self, data):
        res = pm.IVModel.from_formula("y ~ 1 + [d ~ 1 + z1]", data).fit()
        assert res.moment_names == ["Intercept", "z1"]
        slope = data.y.cov(data.z1) / data.d.cov(data.z1)
        assert res.params.to_dict() == pytest.approx(
            {"Intercept": data.y.mean() - slope * data.d.mean(), "d": slope}
        )

    def test_own_instrument(self, data):
        with pytest.warns(pm.SpecificationWarning, match="d is its own instrument"):
            model = pm.IVModel.from_formula("y ~ w + [d ~ d]", data)
        assert_allclose(model.fit().params, smf.ols("y ~ w + d", data).fit().params)

    def test_two_endogenous_variables(self, data):
        res = pm.IVModel.from_formula("y ~ [d + w ~ z1 + count]", data).fit()
        z, x = (sm.add_constant(data[names]).to_numpy() for names in (["z1", "count"], ["d", "w"]))
        assert_allclose(res.params, np.linalg.solve(z.T @ x, z.T @ data.y))


class TestRedundantColumns:
    def test_eminent_domain(self):
        data = dataset("eminent_domain_gdp")
        instruments = " + ".join(name for name in data if name.startswith("z"))
        formula = f"y ~ . + [d ~ {instruments}]"
        with pytest.raises(pm.IdentificationError, match="x50"):
            pm.IVModel.from_formula(formula, data).fit("cue")

        model = pm.IVModel.from_formula(formula, data, drop_cols=["x50"])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = model.fit("cue", maxiter=0)
        told = [str(w.message) for w in caught if w.category is pm.RedundantMomentsWarning]
        assert res.dropped_moments and res.dropped_moments[0] in " ".join(told)
        assert len(res.selected_moments) <= np.linalg.matrix_rank(model.instrument) == 217

    def test_duplicated_moment(self, data):
        def twice(params, data):
            moments = toys.iv_moments(params, data)
            return np.column_stack([moments, moments[:, 2]])

        with pytest.warns(pm.RedundantMomentsWarning, match="g5"):
            res = pm.MomentModel.from_function(twice, data, [0, 1, 0]).fit()
        once = toys.MODELS["function"](data).fit()
        assert_same_fit(res, once)
        assert res.dropped_moments == ["g5"] and "g5" in str(res.summary())
        assert res.overid_test().df == 1
        assert res.overid_test().statistic == pytest.approx(once.overid_test().statistic)

    def test_ohio_with_the_exchangeable_basis(self):
        res = pm.LongitudinalModel.from_formula(
            "resp ~ smoke",
            dataset("ohio"),
            groups="id",
            family=sm.families.Binomial(),
            basis="exchangeable",
        ).fit()
        assert res.dropped_moments == ["Intercept [exchangeable]", "smoke [exchangeable]"]
        assert "smoke [exchangeable]" in " ".join(str(res.summary()).split())
        assert res.converged and res.overid_test().df == 0

    @each_regression
    def test_a_parameter_that_is_not_identified(self, data, build):
        with pytest.raises(pm.IdentificationError, match="twin"):
            build("w + twin", data.assign(twin=2 * data.w)).fit()


class TestMomentFunction:
    @pytest.fixture(params=["function", "subclass"])
    def fit(self, request, data):
        def fit(change):
            def func(params, _):
                calls.append(params)
                return change(toys.iv_moments(params, data))

            class Subclass(pm.MomentModel):
                def momcond(self, params):
                    return func(params, None)

            if request.param == "subclass":
                return Subclass(data.y).fit(start_params=[0, 1, 0])
            return pm.MomentModel.from_function(func, data, [0, 1, 0]).fit()

        calls = []
        yield fit
        assert len(calls) == 1

    @pytest.mark.parametrize(
        ("change", "shape"),
        [
            (lambda g: g.mean(axis=0), r"\(4,\)"),
            (lambda g: g.mean(axis=0)[None], r"\(1, 4\)"),
            (lambda g: g.mean(axis=0)[:, None], r"\(4, 1\)"),
            (lambda g: g.T, r"\(4, 200\). Transpose"),
            (lambda g: g.ravel(), r"\(800,\)"),
            (lambda g: None, "NoneType"),
        ],
    )
    def test_shape(self, fit, change, shape):
        with pytest.raises(pm.InputError, match=rf"shape \(200, r\).*got {shape}"):
            fit(change)

    def test_nan_at_the_start(self, fit):
        with pytest.raises(pm.InputError, match=r"not finite.* rows 3, 7"):
            fit(lambda g: np.where(np.isin(np.arange(200), [3, 7])[:, None], np.nan, g))


@pytest.mark.parametrize("model", [pm.GeneralizedLinearModel, pm.LongitudinalModel])
@pytest.mark.parametrize(
    ("family", "values", "allowed"),
    [
        (sm.families.Binomial, [0, 1, 5, 3], "0 or 1"),
        (sm.families.Poisson, [0, 1, -2, 3], "at least 0"),
        (sm.families.Binomial, [1, 2], "0 or 1"),
    ],
)
def test_response_range(data, model, family, values, allowed):
    data["event"] = np.resize(values, len(data))
    with pytest.raises(pm.InputError, match=f"'event' must be {allowed}"):
        model.from_formula("event ~ w", data, family=family(), groups="subject")


@each_regression
def test_prediction(data, build, engine):
    res = build("C(level) + bs(w, df=4)", data).fit()
    new = data.iloc[10:15].set_axis(list("vwxyz"))
    new.loc["x", "w"] = np.nan
    expected = res.fittedvalues.iloc[10:15].set_axis(new.index).mask(new.w.isna())
    pd.testing.assert_series_equal(res.predict(new), expected)
    pd.testing.assert_series_equal(
        res.get_prediction(new).summary_frame()["mean"], expected, check_names=False
    )
    for row in (data.iloc[[7]], data.iloc[7], data.iloc[7].to_dict()):
        assert res.predict(row).item() == pytest.approx(res.fittedvalues[7])
    with pytest.raises(pm.FormulaError, match="'unheard of'"):
        res.predict(new.assign(level="unheard of"))


class TestMissingRows:
    @pytest.mark.parametrize("build", toys.STATIC.values(), ids=toys.STATIC)
    def test_formula(self, data, build, engine):
        data["subject"] = data.subject.astype(float)
        data.loc[[0, 9], ["y", "count", "a"]] = np.nan
        data.loc[[17, 40, 41, 42, 43], "w"] = np.nan
        data.loc[60, "subject"] = np.nan
        data.loc[75, ["z1", "noise", "c"]] = np.nan
        res = build(data, groups="subject").fit()
        assert_same_fit(res, build(data.dropna(), groups="subject").fit())
        assert (res.nobs, res.n_independent) == (191, 49)
        assert "9 rows with missing values were dropped" in str(res.summary())
        with pytest.raises(pm.InputError, match=r'missing values.*missing="drop"'):
            build(data, groups="subject", missing="raise")

    def test_arrays(self, data):
        def model(data, **options):
            data = sm.add_constant(data)
            exog, instrument = data[["const", "w", "d"]], data[["const", "w", "z1", "z2"]]
            arrays = (part.to_numpy() for part in (data.y, exog, instrument))
            return pm.IVModel(*arrays, groups=data.subject.tolist(), **options)

        for row, name in enumerate(["y", "d", "z2", "subject"]):
            data[name] = data[name].mask(data.index == 5 * row)
        assert_same_fit(model(data, missing="drop").fit(), model(data.dropna()).fit())
        with pytest.raises(pm.InputError, match=r"endog \(rows 0\)"):
            model(data)


def test_row_order():
    def fit(data):
        options = {"groups": "id", "time": "age", "family": sm.families.Binomial(), "basis": "ar1"}
        return pm.LongitudinalModel.from_formula("resp ~ age + smoke", data, **options).fit()

    data = dataset("ohio").sort_values(["id", "age"])
    data = data[(data.id % 10 > 0) | (data.age == data.age.min())]
    shuffled = data.assign(id="child " + data.id.astype(str)).sample(frac=1, random_state=0)
    expected, res = fit(data), fit(shuffled)
    assert_same_fit(res, expected)
    assert_allclose(res.fittedvalues[data.index], expected.fittedvalues)


class TestIgnoredOption:
    @pytest.mark.parametrize("model", [pm.GeneralizedLinearModel, pm.LongitudinalModel])
    def test_offset(self, data, model):
        options = {"family": sm.families.Poisson(), "offset": data.noise}
        res = model.from_formula("count ~ w", data, groups="subject", **options).fit()
        expected = smf.glm("count ~ w", data, **options).fit(tol=1e-12)
        assert_allclose(res.fittedvalues, expected.fittedvalues, rtol=1e-6)
        with pytest.raises(pm.InputError, match="offset"):
            res.predict(data.head())

    @each_model
    def test_misspelt_keyword(self, data, build):
        model = build(data)
        res = model.fit()
        for call in (
            lambda: build(data, gruops=data.subject.to_numpy()),
            lambda: model.fit(gruops=1),
            lambda: model.fit_regularized(gruops=1),
            lambda: res.conf_int(gruops=1),
            lambda: res.summary(intervals="wilks", gruops=1),
            lambda: res.overid_test(gruops=1),
            lambda: pm.compare([res], gruops=1),
        ):
            with pytest.raises(TypeError, match="gruops"):
                call()


def test_intercept():
    data = dataset("boston")
    low, high = (
        pm.LinearModel.from_formula("medv ~ .", frame).fit_regularized()
        for frame in (data, data.assign(medv=data.medv + 1000))
    )
    assert low.selected == high.selected and 1 < len(low.selected) < len(low.params)
    assert_allclose(high.params - 1000 * (high.params.index == "Intercept"), low.params, rtol=1e-6)


def test_wide_formula(engine):
    names = {"g1": "y", "g2": "GAP136-F_at"}
    data = dataset("nci60").iloc[:, :4089].rename(columns=names)
    data["y"] += 3 * data.g10 - 3 * data.g2000
    genes = data.columns.drop("y")
    terms = [name if name.isidentifier() else f'Q("{name}")' for name in genes]
    assert 'Q("GAP136-F_at")' in terms
    dot = pm.LinearModel.from_formula("y ~ .", data)
    written = pm.LinearModel.from_formula("y ~ " + " + ".join(terms), data)
    assert dot.exog_names == ["Intercept", *genes]
    assert written.exog_names == ["Intercept", *terms]
    for model in (dot, written):
        assert np.array_equal(model.exog[:, 1:], data[genes])
    if engine == "patsy":
        res = dot.fit_regularized()
        assert res.converged and {"g10", "g2000"} <= set(res.selected) and len(res.selected) < 30
        assert_allclose(res.predict(data.head()), res.fittedvalues.head())


class TestLabels:
    @staticmethod
    def moments(params, x):
        error = x - params[0]
        return np.column_stack(
            [error, error**2 - params[1], error**3 / params[1] ** 1.5 - params[2]]
        )

    @pytest.mark.parametrize(
        ("start", "options", "names"),
        [
            ({"mean": 0, "var": 1, "skew": 0}, {}, ["mean", "var", "skew"]),
            (pd.Series({"mean": 0, "var": 1, "skew": 0}), {}, ["mean", "var", "skew"]),
            ([0, 1, 0], {"param_names": ["mean", "var", "skew"]}, ["mean", "var", "skew"]),
            ([0, 1, 0], {}, ["p0", "p1", "p2"]),
        ],
    )
    def test_three_labelled_rows(self, data, start, options, names):
        x = data["count"]
        res = pm.MomentModel.from_function(self.moments, x, start, **options).fit()
        assert_allclose(res.params, [x.mean(), x.var(ddof=0), stats.skew(x)], rtol=1e-6)
        tables = [res.params, res.bse, res.pvalues, res.cov_params(), res.conf_int()]
        tables += [res.conf_int(method="wilks"), res.summary_frame(), res.bias_corrected()]
        assert [list(table.index) for table in tables] == [names] * len(tables)
        assert [row[0] for row in res.summary().tables[1].data[1:]] == names

    def test_arrays_without_names(self, data):
        res = pm.MomentModel.from_function(self.moments, data.y.to_numpy(), [0, 1, 0]).fit()
        assert list(res.summary_frame().index) == res.selected == ["p0", "p1", "p2"]

    def test_wrong_number_of_names(self, data):
        with pytest.raises(pm.InputError, match=r"param_names gives 2 .* 3 start values"):
            pm.MomentModel.from_function(self.moments, data.y, [0, 1, 0], param_names=["a", "b"])


class TestSpreadsheets:
    @each_model
    @pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "polars"])
    def test_dtypes_and_empty_rows(self, data, build, backend, engine):
        data["w"] = data.w > 0
        expected = build(data.astype({"w": float})).fit()
        sheet = data.convert_dtypes(dtype_backend=backend.replace("polars", "pyarrow"))
        sheet = sheet.reindex([-1, *data.index, 500, 501])
        if backend == "polars":
            sheet = pytest.importorskip("polars").from_pandas(sheet)
        res = build(sheet).fit()
        assert res.nobs == expected.nobs
        found = res.params.rename(lambda name: name.replace("[T.True]", ""))
        assert_allclose(found[expected.params.index], expected.params, rtol=1e-6)

    @each_regression
    def test_names(self, data, build, engine):
        names = {"w": "net income", "noise": "größe", "a": "年龄"}
        res = build('Q("net income") + größe + 年龄', data.rename(columns=names)).fit()
        assert_same_fit(res, build("w + noise + a", data).fit())
        assert res.t_test("größe = 0").pvalue == pytest.approx(res.pvalues["größe"])


@pytest.mark.parametrize(
    ("write", "offender"),
    [
        (lambda k: f"{k},5", "0,5"),
        (lambda k: f" {k}.0", " 0.0"),
        (lambda k: f"{k}%", "0%"),
        (lambda k: f"{k}.5-", "0.5-"),
        (lambda k: "n/a" if k == 9 else str(k / 7), "n/a"),
        (lambda k: "n/a" if k == 9 else k / 7, "n/a"),
    ],
)
def test_numbers_read_as_text(data, write, offender, engine):
    data["w"] = [write(k) for k in range(len(data))]
    message = rf"'w'.*'{offender}'.*[Cc]onvert.*C\("
    for kind in toys.MODELS.keys() - {"function"}:
        with pytest.raises(pm.InputError, match=message):
            toys.MODELS[kind](data)
    for terms in ("d:w", "np.log(w)", "I(2 * w)", "."):
        with pytest.raises(pm.InputError, match=message):
            pm.LinearModel.from_formula(f"y ~ {terms}", data)
    with pytest.raises(pm.InputError, match=message):
        pm.LinearModel(data.y, data[["d", "w"]])


def test_names_in_tables(data):
    class Cells(HTMLParser):
        def handle_data(self, text):
            cells.append(text)

    names, cells = ["<b>x</b>", "a_b&c%{^}", "=1+1", "a,b"], []
    res = pm.LinearModel(data.y, data[["d", "w", "z1", "z2"]].set_axis(names, axis=1)).fit()
    for table in (res.summary(), pm.compare([res], intervals="wald")):
        cells.clear()
        Cells().feed(table._repr_html_())
        assert set(names) <= set(cells)
        stubs = [row[0] for row in csv.reader(io.StringIO(table.as_csv()))]
        assert {"<b>x</b>", "a_b&c%{^}", "'=1+1", "a,b"} <= set(stubs)
        assert r"a\_b\&c\%\{\textasciicircum{}\}" in table.as_latex()
        assert r"\textless{}b\textgreater{}x" in table.as_latex()


@pytest.mark.parametrize("kind", ["function", "linear", "iv", "glm", "longitudinal", "structural"])
def test_too_large(kind):
    with pytest.raises(pm.TooLargeError, match=r"moments for \d+ .*fit_regularized\(\)"):
        toys.MODELS[kind](toys.frame(12 if kind == "longitudinal" else 3)).fit()
