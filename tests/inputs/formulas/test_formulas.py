import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

pytestmark = pytest.mark.usefixtures("engine")
linear = pm.LinearModel.from_formula


def columns(model, part="exog"):
    return dict(zip(model._dataset.names[part], getattr(model, part).T, strict=True))


def assert_same_design(model, expected):
    found = columns(model)
    assert sorted(found) == sorted(expected.exog_names)
    assert_allclose(np.column_stack([found[k] for k in expected.exog_names]), expected.exog)
    assert_allclose(model.endog, expected.endog)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ d + w + level",
        "y ~ 0 + level + d",
        "y ~ d + level - 1",
        "y ~ d*w - d",
        "y ~ (d + w) - d",
        "y ~ d + w - (d + z1)",
        "y ~ d + d + d:level + w",
        "y ~ d/level + (w + z1 + z2)**2",
        "y ~ C(level, Treatment('mid')) + center(d) + I(w**2)",
        "np.log(count + 1) ~ bs(d, df=4) + w",
        "y ~ d.shift(1) + w",
    ],
)
def test_designs_equal_those_of_statsmodels(data, formula):
    data.loc[5, "w"] = np.nan
    complete = data if "shift" in formula or "w" not in formula else data.dropna()
    assert_same_design(linear(formula, data), smf.ols(formula, complete))


@pytest.mark.parametrize(
    ("formula", "written"),
    [
        ("y ~ .", "y ~ d + w + level"),
        ("y ~ . - w - 1", "y ~ d + level - 1"),
        ("np.abs(y) ~ . + I(d**2)", "np.abs(y) ~ d + w + level + I(d**2)"),
        ("y ~ (. - level)**2", "y ~ d*w"),
        ("y ~ .*d", "y ~ (w + level)*d"),
    ],
)
def test_dot(data, formula, written):
    model = linear(formula, data[["y", "d", "w", "level", "subject"]], groups="subject")
    expected = smf.ols(written, data).fit()
    assert len(model.exog_names) == len(expected.params)
    assert_allclose(model.fit().fittedvalues, expected.fittedvalues)


def test_a_removed_column_plays_no_part(data):
    sheet = data[["y", "d", "level"]].assign(id=[None, *map(str, range(59))])
    res = linear("y ~ C(level) + . - level - id", sheet).fit()
    assert res.nobs == 60
    assert_allclose(res.predict(data), smf.ols("y ~ level + d", data).fit().fittedvalues)


def test_a_misspelt_removal_is_an_error(data):
    with pytest.raises(pm.InputError, match=r"'subjcet'.*Did you mean 'subject'"):
        linear("y ~ . - subjcet", data)
    with pytest.raises(pm.InputError, match="drop_cols has 'ww'"):
        linear("y ~ d + w", data, drop_cols=["ww"])
    assert linear("y ~ d + w", data, drop_cols="Intercept").exog_names == ["d", "w"]


@pytest.mark.parametrize(
    ("formula", "exog", "instrument"),
    [
        ("y ~ . + [d ~ z1 + z2]", {"w", "d"}, {"w", "z1", "z2"}),
        ("y ~ w + [d ~ .]", {"w", "d"}, {"w", "z1", "z2"}),
        ("y ~ w + [d ~ . - w]", {"w", "d"}, {"w", "z1", "z2"}),
        ("y ~ [d ~ .] - w", {"d"}, {"z1", "z2"}),
        ("y ~ . + [np.exp(d) ~ np.exp(z1) + z2]", {"w", "np.exp(d)"}, {"w", "np.exp(z1)", "z2"}),
    ],
)
def test_dot_with_instruments(data, formula, exog, instrument):
    model = pm.IVModel.from_formula(formula, data[["y", "d", "w", "z1", "z2"]])
    assert set(columns(model)) == {"Intercept", *exog}
    assert set(columns(model, "instrument")) == {"Intercept", *instrument}


@pytest.mark.parametrize(
    "names",
    [
        ("class", "lambda"),
        ("C", "I"),
        ("Q", "a b"),
        (1, 2),
        ("a\"b'c", "a\\b\n"),
        ("x`y", "u`v"),
        ("µg", "性别"),
        ("Sepal.Length", "a.b"),
    ],
)
def test_awkward_names(data, names):
    sheet = data[["y", "d", "level"]].set_axis(["y", *names], axis=1)
    res = linear("y ~ .", sheet).fit()
    expected = smf.ols("y ~ d + level", data).fit()
    assert res.params[str(names[0])] == pytest.approx(expected.params["d"])
    assert_allclose(res.predict(sheet), expected.fittedvalues)


def test_names_that_look_like_code(data):
    sheet = data.rename(columns={"d": "C", "w": "Sepal.Length"})
    res = linear("y ~ C + C(level) + Sepal.Length + I(Sepal.Length**2)", sheet).fit()
    expected = smf.ols("y ~ d + level + w + I(w**2)", data).fit()
    assert_allclose(res.params[["C", "Sepal.Length"]], expected.params[["d", "w"]])


def test_many_transformed_terms():
    data = toys.wide_frame(10, 600)
    model = linear("y ~ " + " + ".join(f"abs(x{k})" for k in range(600)), data)
    assert_allclose(model.exog[:, 1:], data.iloc[:, :600].abs())


def test_names_of_the_caller(data):
    def halve(x):
        return x / 2

    matrix, listed = data[["z1", "z2"]].to_numpy(), data.w.tolist()  # noqa: F841
    data.loc[3, "y"] = np.nan
    model = linear("y ~ halve(d) + listed + matrix", data)
    assert model.exog_names == ["Intercept", "halve(d)", "listed", "matrix[0]", "matrix[1]"]
    assert_allclose(model.exog[:, 1:], data.dropna()[["d", "w", "z1", "z2"]] * [0.5, 1, 1, 1])
    crossed = linear("y ~ matrix:d", data).exog[:, 1:]
    assert_allclose(crossed, np.delete(matrix * data[["d"]].to_numpy(), 3, axis=0))
    with pytest.raises(pm.FormulaError, match="halve"):
        linear("y ~ halve(d)", data, eval_env={})


def test_rows_from_outside_the_data_are_never_passed_off_as_new_ones(data):
    res = linear("y ~ other['d']", data, eval_env={"other": data}).fit()
    with pytest.raises(pm.UnsupportedError, match="outside its data"):
        res.predict(toys.frame(60, seed=1))


def test_subset(data):
    expected = smf.ols("y ~ d", data[data.w > 0])
    mask = data.w > 0
    for subset in (mask, mask[::-1], mask.to_numpy(), data.index[mask]):
        assert_same_design(linear("y ~ d", data, subset=subset), expected)
    for subset in ("w > 0", 3, [True, False]):
        with pytest.raises(pm.InputError, match="subset must be a Boolean mask"):
            linear("y ~ d", data, subset=subset)


def test_levels_come_from_the_rows_in_use(data):
    data["level"] = pd.Categorical(data.level, ["unused", "low", "mid", "high"])
    data.loc[data.level == "high", "y"] = np.nan
    assert linear("y ~ level", data).exog_names == ["Intercept", "level[T.mid]"]


def test_new_rows_in_other_dtypes(data):
    data = data.assign(visit=data.visit.astype("category"), flag=(data.w > 0).astype("boolean"))
    data.loc[59, "flag"] = pd.NA
    res = linear("y ~ visit + flag + level + d:z1", data).fit()
    new = data.head(6)
    for changed in (
        new,
        new.astype(object),
        new.astype({"visit": float, "flag": int}),
        new.assign(level=pd.Categorical(new.level, ["mid", "other", "low", "high"])),
    ):
        assert_allclose(res.predict(changed), res.fittedvalues.head(6))
    with pytest.raises(pm.InputError, match=r"'d' must hold real numbers.*'1,5'"):
        res.predict(new.assign(d="1,5"))
    with pytest.raises(pm.InputError, match=r"lack columns.*z1"):
        res.predict(new.drop(columns="z1"))
    with pytest.raises(pm.InputError, match="transform=False"):
        res.predict(res.model.exog)
    assert_allclose(res.predict(res.model.exog, transform=False), res.fittedvalues)


def test_categories_keep_their_order_in_new_rows(data):
    data["grade"] = pd.Categorical(data.level, ["low", "mid", "high"], ordered=True)
    res = linear("y ~ I(grade > 'low')", data).fit()
    assert_allclose(res.predict({"grade": ["low", "mid", "high"]}), res.fittedvalues[:3])
    with pytest.raises(pm.FormulaError, match="not seen: 'top'"):
        res.predict({"grade": ["low", "top"]})


def test_new_rows_past_the_range_of_a_spline(data):
    with pytest.raises(pm.FormulaError, match="outside the spline's range"):
        linear("y ~ bs(d, df=4)", data).fit().predict({"d": [100.0]})


@pytest.mark.parametrize("dates", [lambda days: days, lambda days: days.date])
def test_dates_are_not_made_dummies(data, dates):
    with pytest.raises(pm.InputError, match="'day' holds dates"):
        linear("y ~ day", data.assign(day=dates(pd.date_range("2020", periods=60))))


def test_responses(data):
    for formula in ("positive ~ d", "I(y > 0) ~ d"):
        assert_allclose(linear(formula, data.assign(positive=data.y > 0)).endog, data.y > 0)
    with pytest.raises(pm.InputError, match="'level' must be numeric"):
        linear("level ~ d", data)
    with pytest.raises(pm.InputError, match=r"one column; got shape \(60, 2\)"):
        linear("y + w ~ d", data)


@pytest.mark.parametrize("terms", ["dd", "d | w", "d + 2", "0", "[d ~ z1]", "d +", "(d", "d ~ w"])
def test_bad_formulas(data, terms):
    with pytest.raises(pm.FormulaError) as error:
        linear(f"y ~ {terms}", data)
    assert "_plain" not in str(error.value) and "\x1b" not in str(error.value)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("C(id)", "20,000 levels"),
        ("C(a):C(b)", "100,000 columns"),
        ("C(a):(x0 + x1 + x2 + x3 + x4 + x5 + x6 + x7 + x8 + x9 + x10 + x11)", "entries"),
        (".**9", "100,000 columns"),
    ],
)
def test_size_limits_are_met_before_allocating(terms, message):
    data = toys.wide_frame(20_000, 20).assign(id=range(20_000))
    data = data.assign(a=data.id % 5000, b=data.id // 4)
    tracemalloc.start()
    try:
        with pytest.raises(pm.TooLargeError, match=message):
            linear(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
