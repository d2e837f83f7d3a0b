"""What the results inherit from statsmodels, before and after selection."""

import contextlib
import inspect

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model

import pelmodels as pm
from tests import toys


@pytest.mark.parametrize("engine", toys.ENGINES)
def test_a_plain_fit_is_least_squares_with_robust_errors(data, engine):
    with toys.formula_engine(engine):
        res = pm.LinearModel.from_formula("y ~ level + d + w", data).fit()
    ols = smf.ols("y ~ level + d + w", data).fit(cov_type="HC0")
    pd.testing.assert_frame_equal(res.cov_params(), ols.cov_params())
    hypothesis = "d = 2*w, level[T.low] = 0.1"
    assert_allclose(res.t_test(hypothesis).summary_frame(), ols.t_test(hypothesis).summary_frame())
    for name in ("wald_test", "f_test"):
        assert getattr(res, name)(hypothesis).pvalue == pytest.approx(
            getattr(ols, name)(hypothesis).pvalue
        )
    pd.testing.assert_frame_equal(res.wald_test_terms().table, ols.wald_test_terms().table)
    expected = ols.get_prediction(data.head()).summary_frame(0.1).iloc[:, :4]
    pd.testing.assert_frame_equal(res.get_prediction(data.head()).summary_frame(0.1), expected)
    pairs = res.t_test_pairwise("level").result_frame
    expected = ols.t_test("level[T.low], level[T.mid], level[T.mid] - level[T.low]")
    assert list(pairs.index) == ["low-high", "mid-high", "mid-low"]
    assert_allclose(pairs.iloc[:, :6], expected.summary_frame())


def test_predictions_through_a_link(data):
    glm = smf.glm("count ~ w + noise", data, family=sm.families.Poisson())
    expected = glm.fit(cov_type="HC0", tol=1e-12).get_prediction(data.head()).summary_frame()
    found = toys.MODELS["glm"](data).fit().get_prediction(data.head()).summary_frame()
    pd.testing.assert_frame_equal(found, expected)


@pytest.fixture(scope="module")
def covariance(sparse):
    """(Γ′Ω⁻¹Γ)⁻¹/n for the selected terms, on the moments in use."""
    x, selected = sparse.model.exog, sparse.params.to_numpy() != 0
    z = x[:, sparse.params.index.isin(sparse.selected_moments)]
    moments, slopes = z * sparse.resid.to_numpy()[:, None], z.T @ x[:, selected]
    return np.linalg.inv(slopes.T @ np.linalg.solve(moments.T @ moments, slopes))


def test_tests_after_selection(sparse, covariance):
    gap = sparse.params[["d", "w"]].to_numpy() - [2, 1]
    expected = gap @ np.linalg.solve(covariance[1:, 1:], gap)
    assert sparse.wald_test("d = 2, w = 1").statistic == pytest.approx(expected)
    z = gap[0] / covariance[1, 1] ** 0.5
    assert_allclose(sparse.t_test("d = 2, noise = 1").pvalue, [2 * stats.norm.sf(abs(z)), np.nan])
    with pytest.raises(pm.UnsupportedError, match=r"noise to zero.*projected"):
        sparse.wald_test("d = 2, noise = 0")

    table = sparse.wald_test_terms().table
    assert table.statistic["w"] == pytest.approx(sparse.params.w**2 / covariance[2, 2])
    assert table.pvalue[["level", "noise"]].isna().all()
    assert sparse.conf_int().loc["noise"].isna().all() and sparse.params.noise == 0


def test_predictions_after_selection(sparse, covariance, data):
    x = sm.add_constant(data[["d", "w"]]).head().to_numpy()
    prediction = sparse.get_prediction(data.head())
    assert_allclose(prediction.predicted_mean, x @ sparse.params[sparse.selected])
    assert_allclose(prediction.se_mean, np.sqrt(np.diag(x @ covariance @ x.T)), rtol=1e-6)


def test_forms_of_a_hypothesis(plain):
    row = [0, 0, 0, 1, 0, 0]
    forms = ["d = 2", ["d = 2"], {"d": 2}, (row, 2), ([row], [2]), "d = 2, 3*d = 6"]
    tests = [plain.wald_test(form) for form in forms]
    assert_allclose([test.statistic for test in tests], ((plain.params.d - 2) / plain.bse.d) ** 2)
    assert {test.df_denom for test in tests} == {1}


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("dd = 0", "cannot be read"),
        ("d*w = 1", "cannot be read"),
        ("d = 2, d = 3", "contradict"),
        ([1, 0], "6 columns"),
        (np.zeros(6), "involve some parameter"),
    ],
)
def test_bad_hypotheses(plain, hypothesis, message):
    for test in (plain.wald_test, plain.lr_test):
        with pytest.raises(pm.InputError, match=message):
            test(hypothesis)


def test_the_units_of_a_column_change_no_test(data):
    scaled = toys.MODELS["linear"](data.assign(d=1e12 * data.d)).fit().wald_test("d = 0, w = 1")
    expected = toys.MODELS["linear"](data).fit().wald_test("d = 0, w = 1")
    assert (scaled.statistic, scaled.df_denom) == (pytest.approx(expected.statistic), 2)


def test_function_intervals(plain):
    ends = plain.conf_int_function(lambda p: p["d"] - 2 * p[4], method="wald")
    assert_allclose(ends, plain.t_test("d - 2*w").conf_int()[0])
    ends = plain.conf_int_function(lambda p: np.exp(p["w"]))
    assert_allclose(np.log(ends), plain.conf_int(method="wilks", names="w").iloc[0], rtol=1e-5)
    with pytest.raises(pm.InputError, match="one number"):
        plain.conf_int_function(lambda p: p)


@pytest.mark.parametrize("method", ["wald", "wilks"])
def test_a_region_is_where_the_test_accepts(iv, method):
    region, test = iv.conf_region(["d", "w"], 0.1, method), iv.lr_test
    for _, point in region.boundary(4).iterrows():
        pvalue = (iv.wald_test if method == "wald" else test)(point.to_dict()).pvalue
        assert pvalue == pytest.approx(0.1, rel=1e-4)
        assert region.contains(0.99 * point + 0.01 * region.center)
        assert 1.01 * point - 0.01 * region.center not in region


@pytest.mark.parametrize("kind", toys.MODELS)
def test_every_inherited_member_works_or_refuses(data, kind):
    res = toys.MODELS[kind](data).fit_regularized(alpha=0.05)
    arguments = {"r_matrix": {res.selected[0]: 0}, "params": res.params, "term_name": "w"}
    arguments["model"], worked = res.model, set()
    for instance, parent in ((res, LikelihoodModelResults), (res.model, Model)):
        for name in set(dir(parent)) - {"save", "load", "remove_data", "from_formula"}:
            with contextlib.suppress(pm.UnsupportedError):
                member = None if name.startswith("_") else getattr(instance, name)
                if callable(member):
                    needed = inspect.signature(member).parameters.values()
                    needed = [p.name for p in needed if p.default is p.empty and p.kind < 2]
                    member = member(*(arguments[key] for key in needed))
                worked.update([name] if member is not None else [])
    assert {"t_test", "f_test", "wald_test_terms", "llf", "summary", "exog_names"} <= worked
    assert ("predict" in worked) == (kind in [*toys.REGRESSIONS, "dynamic"])
