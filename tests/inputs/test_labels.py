"""Labels that look mistyped, and the options that name columns."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.semiparametric import samples

linear = pm.LinearModel.from_formula


class TestLabels:
    @pytest.mark.parametrize("dtype", ["string", "category"])
    @pytest.mark.parametrize(
        ("levels", "shown"),
        [
            (["Male", "male", "female"], "'Male' and 'male'"),
            (["yes", " yes", "no"], "'yes' and ' yes'"),
            (["New York", "New  york", "Ohio"], "'New York' and 'New  york'"),
            (["Île", "I\u0302le", "Sud"], "'Île' and"),
            (["a", "b", "."], r"'\.' as a level"),
        ],
    )
    def test_they_are_shown(self, data, levels, shown, dtype):
        data["label"] = pd.Series(np.resize(levels, 60)).astype(dtype)
        for build in (
            lambda: linear("y ~ C(label)", data),
            lambda: linear("y ~ d | label", data),
            lambda: pm.MeanModel(data.y, groups=data.label),
        ):
            with pytest.warns(pm.SpecificationWarning, match=shown) as caught:
                build()
            assert len(caught) == 1

    @pytest.mark.parametrize(
        "levels",
        [["AA", "Aa", "aa"], ["EU", "NA", "AS"], ["aB3x", "Ab3X", "k"], ["None", "+", "-"]],
    )
    def test_healthy_ones_pass(self, data, levels):
        assert len(linear("y ~ label", data.assign(label=np.resize(levels, 60))).exog_names) == 3

    def test_the_advised_cleaning_gives_the_clean_fit(self, data):
        messy = data.level.mask(data.index % 7 == 0, " " + data.level.str.upper())
        messy[:4] = "."
        with pytest.warns(pm.SpecificationWarning) as caught:
            linear("y ~ level", data.assign(level=messy))
        for warning in caught:
            messy = eval(str(warning.message).partition("column by ")[2][:-1], {"column": messy})
        res = linear("y ~ level", data.assign(level=messy)).fit()
        assert_allclose(res.fittedvalues, smf.ols("y ~ level", data[4:]).fit().fittedvalues)

    @pytest.mark.parametrize("value_labels", [{89: "89 or older"}, {99: "no answer"}])
    def test_a_labelled_number_from_stata(self, data, value_labels):
        data["age"] = 89 - np.arange(60) % 30
        data[["y", "age"]].to_stata(file := io.BytesIO(), value_labels={"age": value_labels})
        labelled = pd.read_stata(io.BytesIO(file.getvalue()))
        with pytest.warns(pm.SpecificationWarning, match="30 levels, such as 60, 61"):
            linear("y ~ age", labelled)
        assert len(linear("y ~ C(age)", labelled).exog_names) == 30
        numbers = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
        expected = smf.ols("y ~ age", data).fit()
        assert_allclose(linear("y ~ age", numbers).fit().params, expected.params)


class TestRowOptions:
    @pytest.mark.parametrize("build", toys.MODELS.values(), ids=toys.MODELS)
    def test_names_as_groupby_takes_them(self, data, build):
        expected = build(data, groups="subject").groups
        assert (build(data.set_index("subject"), groups="subject").groups == expected).all()
        assert (
            build(data.set_index(["subject", "visit"]), groups=["subject"]).groups == expected
        ).all()

    def test_a_grouper_or_some_headers(self, data):
        panel = data.set_index("subject")
        for groups in (pd.Grouper(level=0), pd.Grouper(level="subject"), panel.index):
            assert (linear("y ~ d", panel, groups=groups).groups == data.subject).all()
        for groups in (pd.Grouper(key="subject"), data.columns[-2:-1]):
            assert (linear("y ~ d", data, groups=groups).groups == data.subject).all()

    def test_forms_that_are_not_names(self, data):
        for groups, advice in [
            ("subject + visit", r"the list \['subject', 'visit'\]"),
            ({"CRV1": "subject"}, "got dict"),
            (pd.MultiIndex.from_frame(data[["subject", "visit"]]), "get_level_values"),
        ]:
            with pytest.raises(pm.InputError, match=advice):
                linear("y ~ d", data, groups=groups)

    def test_a_number_as_a_header(self, data):
        sheet = data[["y", "d", "subject"]].rename(columns={"subject": 0})
        for model in (
            linear("y ~ .", sheet, groups=0),
            pm.MomentModel.from_function(lambda p, x: x.y - p[0], sheet, [0], groups=0),
        ):
            assert (model.groups == data.subject).all() and "0" not in model.exog_names

    @pytest.mark.parametrize("header", ["id ", " id", "ID", "\ufeffid", "ï»¿id"])
    def test_a_near_miss_is_named(self, data, header):
        data = data.join(samples.frame(60).t).rename(columns={"subject": header})
        for build in (
            lambda: linear("y ~ d", data, groups="id"),
            lambda: linear("y ~ d | id", data),
            lambda: linear("y ~ id", data),
            lambda: pm.MomentModel.from_function(toys.iv_moments, dict(data), [0] * 3, groups="id"),
            lambda: pm.PartialSplineModel.from_formula("y ~ d", data, smooth="id"),
        ):
            with pytest.raises(pm.InputError) as error:
                build()
            assert f"Did you mean {header!r}?" in str(error.value)

    def test_a_header_that_was_not_split(self, data):
        text = data.to_csv(sep=";")
        with pytest.raises(pm.FormulaError, match="pass sep="):
            linear("y ~ d", pd.read_csv(io.StringIO(text)))
        assert_allclose(linear("y ~ d", pd.read_csv(io.StringIO(text), sep=";")).endog, data.y)

    def test_a_title_above_the_header_and_an_empty_column(self, data):
        text = "Survey" + "," * data.shape[1] + "\n" + data.to_csv()
        with pytest.raises(pm.FormulaError, match="pass skiprows="):
            linear("y ~ d", pd.read_csv(io.StringIO(text)))
        sheet = pd.read_csv(io.StringIO(text), skiprows=1).assign(w=np.nan)
        with pytest.raises(pm.InputError, match=r"each has a missing value in w\."):
            linear("y ~ np.log(d) + w", sheet)

    def test_several_columns_in_every_form(self, data):
        names = ["subject", "visit"]
        forms = [
            names,
            tuple(names),
            data[names],
            data[names].to_numpy(),
            [data.subject, data.visit],
        ]
        data.loc[3, "y"] = np.nan
        for groups in forms:
            for model in (
                linear("y ~ d", data, groups=groups),
                pm.MomentModel.from_function(
                    lambda p, x: x["y"] - p[0], dict(data), [0], groups=groups, missing="drop"
                ),
            ):
                assert (model._dataset.arrays["groups"] == data[names].drop(3)).all(axis=None)
        with pytest.raises(pm.InputError, match="never matched by position"):
            linear("y ~ d", data, groups=[data.subject[::-1], data.visit[::-1]])
        with pytest.raises(pm.InputError, match="must name one column"):
            linear("y ~ d", data, freq_weights=names)

    @pytest.mark.parametrize("build", toys.MODELS.values(), ids=toys.MODELS)
    def test_the_options_of_other_packages(self, data, build):
        with pytest.raises(TypeError, match=r"'cluster'.*groups="):
            build(data, cluster="subject")
        model = build(data)
        for fit in (model.fit, model.fit_regularized):
            with pytest.raises(TypeError, match=r"'cov_kwds'.*groups="):
                fit(cov_type="cluster", cov_kwds={"groups": data.subject})
        with pytest.raises(pm.InputError, match=r"'cluster'.*groups="):
            model.fit(cov_type="cluster")
        with pytest.raises(TypeError, match="Did you mean 'maxiter'"):
            model.fit(max_iter=3)

    def test_options_in_the_wrong_place(self, data):
        with pytest.raises(TypeError, match="quantile="):
            pm.QuantileModel.from_formula("y ~ d", data).fit(q=0.3)
        with pytest.raises(TypeError, match=r"'cov_kwds'. For clustered errors[^.]*\.$"):
            samples.build("normal").fit(cov_kwds={})
        model = samples.build("spline")
        with pytest.raises(TypeError, match="Pass smoothing= when you build"):
            model.fit(smoothing=1)
        with pytest.raises(TypeError, match="Did you mean 'smoothing'"):
            samples.build("spline", smothing=1)
