"""The jackknife's laws in every interval and test, and the check on the asymptotic ones."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats
from statsmodels.stats import multivariate

import pelmodels as pm
from pelmodels.inference import freedom
from pelmodels.results import checked
from tests import toys
from tests.reference import dataset
from tests.studies import small_samples as designs

pytestmark = pytest.mark.filterwarnings("error::pelmodels.SmallSampleWarning")
JACKKNIFE = {"cov_type": "jackknife"}


@pytest.fixture(scope="module")
def uneven():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.lognormal(size=45), "w": rng.normal(size=45)})
    data["level"] = np.repeat(list("abc"), [25, 15, 5])
    return data.assign(y=1 + data.x * (1 + rng.normal(size=45)))


@pytest.fixture(scope="module")
def model(uneven):
    return pm.LinearModel.from_formula("y ~ level + x + w", uneven)


@pytest.fixture(scope="module")
def res(model):
    return model.fit(**JACKKNIFE)


def reloaded(results, remove_data=True):
    stream = io.BytesIO()
    results.save(stream, remove_data=remove_data)
    stream.seek(0)
    return pm.load(stream)


def test_every_wald_method_uses_the_same_t_law(res, uneven):
    law = stats.t(res.df_inference, res.params, res.bse)
    ends = np.column_stack(law.interval(0.9))
    tests, rows = (
        res.t_test(np.eye(5)),
        res.get_prediction(res.model.exog[:1] * 0 + np.eye(5), False),
    )
    for found in (res.conf_int(0.1), tests.conf_int(0.1), rows.conf_int(0.1)):
        assert_allclose(found, ends)
    assert_allclose(res.summary_frame(0.1).iloc[:, -2:], ends)
    assert_allclose(res.conf_int_function(lambda p: p["x"], 0.1, "wald"), ends[3])
    assert_allclose(res.conf_region(["x"], 0.1, "wald").boundary().x, ends[3])
    assert_allclose([res.pvalues, tests.pvalue], 2 * [2 * np.minimum(law.cdf(0), law.sf(0))])
    assert_allclose(res.wald_test("x = 0").pvalue, res.pvalues["x"])
    assert_allclose(res.wald_test_terms().table.pvalue["level"], res.f_test("level = 0").pvalue)
    assert f"{res.df_inference['x']:.1f}" in res.summary().as_csv() and "P>|t|" in str(
        res.summary()
    )


def test_a_contrast_has_the_freedom_of_the_same_coefficient_in_another_coding(res, uneven):
    formula = "y ~ C(level, Treatment('b')) + I(x - 2) + w"
    other = pm.LinearModel.from_formula(formula, uneven).fit(**JACKKNIFE)
    test = res.t_test("level[T.c] - level[T.b], Intercept + level[T.b] + 2 * x")
    assert_allclose(test.df_denom, other.df_inference.iloc[[2, 0]])
    assert_allclose(res.f_test("level = 0").pvalue, other.f_test(np.eye(5)[1:3]).pvalue)
    data = toys.frame(50)
    own, moved = (toys.MODELS["iv"](d).fit(**JACKKNIFE) for d in (data, data.assign(d=data.d - 3)))
    assert_allclose(own.t_test("Intercept + 3 * d").df_denom, moved.df_inference["Intercept"])


def test_a_joint_test_of_means_is_hotellings():
    values = np.random.default_rng(0).normal(0.3, size=(12, 3))
    test = pm.MeanModel(values).fit(**JACKKNIFE).wald_test(np.eye(3))
    expected = multivariate.test_mvmean(values)
    assert_allclose([test.fvalue, test.pvalue], [expected.statistic, expected.pvalue])


def test_joint_freedom_without_the_products_is_near_that_with_them(model, res, monkeypatch):
    monkeypatch.setattr(freedom, "_MOST_PARAMETERS", 0)
    rough, exact = (fit.f_test(np.eye(5)[1:]).df_denom for fit in (model.fit(**JACKKNIFE), res))
    assert 0.6 * exact < rough < 1.1 * exact


def test_a_clustered_f_test_counts_clusters():
    data = toys.frame(400).assign(g=np.arange(400) % 10)
    model = pm.LinearModel.from_formula("y ~ d + w", data, groups="g")
    with pytest.warns(pm.SmallSampleWarning, match="10 groups"):
        assert model.fit().f_test("d = 2, w = 1").df_denom == 9
    few = pm.LinearModel.from_formula(
        "y ~ d + w + a + b + c", data.assign(g=data.g % 3), groups="g"
    )
    for test in (few.fit().f_test, few.fit().lr_test):
        with pytest.raises(pm.UnsupportedError, match="more clusters"):
            test(np.eye(6)[1:])
    assert few.fit().summary_frame(adjust="max")["P adj"].notna().all()


def test_laws_survive_the_loss_of_the_data(res, model, uneven):
    bare = reloaded(res)
    for ask in (
        lambda fit: fit.conf_int(simultaneous=True),
        lambda fit: fit.t_test("x + w").pvalue,
        lambda fit: fit.f_test("level = 0").pvalue,
        lambda fit: fit.get_prediction(uneven).conf_int(),
        lambda fit: fit.coverage_check(),
    ):
        assert_allclose(ask(bare), ask(res))
    assert_allclose(reloaded(res, False).conf_int(method="wilks"), res.conf_int(method="wilks"))
    plain = reloaded(model.fit())
    with pytest.warns(pm.SmallSampleWarning):
        plain.conf_int()
    assert_allclose(plain.coverage_check(), res.coverage_check())


def test_wilks_is_rescaled_and_referred_to_f(res, model):
    plain, hypothesis = model.fit(), f"w = {res.params['w'] + res.bse['w']}"
    test = res.lr_test(hypothesis)
    ratio = (plain.bse["w"] / res.bse["w"]) ** 2
    assert_allclose(test.pvalue, stats.f.sf(test.statistic * ratio, 1, res.df_inference["w"]))
    assert plain.lr_test(hypothesis, calibration="Jackknife").pvalue == pytest.approx(test.pvalue)
    near = (np.eye(5)[1:4], res.params[1:4] + 1e-3 * res.bse[1:4] * [1, -2, 1])
    assert_allclose(1 - res.lr_test(near).pvalue, 1 - res.f_test(near).pvalue, rtol=0.02)


@pytest.mark.parametrize("alpha", [0.3, 0.01])
def test_wilks_tests_and_regions_agree_inside_and_beyond_the_hull(alpha):
    res = designs.three_treated(np.random.default_rng(2)).model.fit(**JACKKNIFE)
    ends = res.conf_int(alpha, "wilks")[1]
    assert_allclose([res.lr_test(f"x1 = {end:.12f}").pvalue for end in ends], alpha, rtol=1e-4)
    assert_allclose(res.conf_int_function(lambda p: p[1], alpha), ends, rtol=1e-5)
    region = res.conf_region([0, 1], alpha)
    for point in region.boundary(5).to_numpy():
        assert_allclose(region.statistic(point), region.cutoff, rtol=1e-4)
        assert_allclose(res.lr_test((np.eye(2), point)).pvalue, alpha, rtol=1e-4)


def test_laws_that_ignore_two_way_clusters_are_refused():
    data = toys.frame(200).assign(g=np.arange(200) % 15)
    res = toys.MODELS["iv"](data, groups=["g", "subject"]).fit()
    assert 0 < res.overid_test().pvalue < 1 and 0 < res.lr_test("d = 2").pvalue < 1
    assert res.overid_test("j").pvalue == res.overid_test().pvalue
    for call in (
        lambda: res.lr_test("d = 2", calibration="bootstrap"),
        lambda: res.overid_test("lr"),
        res.bias_corrected,
    ):
        with pytest.raises(pm.UnsupportedError, match="two-way"):
            call()


@pytest.mark.parametrize("method", ["wald", "wilks"])
def test_simultaneous_intervals_lie_between_single_ones_and_bonferronis(res, method):
    names = ["level", "w"]
    single, joint, bonferroni = (
        np.diff(res.conf_int(alpha, method, names, simultaneous=flag))
        for alpha, flag in [(0.05, False), (0.05, True), (0.05 / 3, False)]
    )
    assert ((single < joint) & (joint < bonferroni)).all()
    level = res.summary_frame(intervals=method, names=names, adjust="max")["P adj"].min()
    frame = res.summary_frame(level, method, names=names, adjust="max")
    assert np.abs(frame.iloc[:, -2:]).min(axis=None) < 1e-5


def test_pairs_of_levels_are_near_tukeys():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(list("abcd"), 60)})
    data["y"] = np.tile(rng.normal(size=60), 4) + np.repeat([0, 0.2, 0.5, 0.6], 60)
    res = pm.LinearModel.from_formula("y ~ g", data).fit(**JACKKNIFE)
    frame = res.t_test_pairwise("g", "max").result_frame
    tukey = sm.stats.multicomp.pairwise_tukeyhsd(data.y, data.g)
    assert_allclose(frame["pvalue-max"], tukey.pvalues, atol=0.01)
    assert_allclose(frame[["lower-max", "upper-max"]], tukey.confint, atol=0.01)


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.pvalues,
        lambda fit: fit.conf_int(),
        lambda fit: fit.conf_int(method="wilks", names="x"),
        lambda fit: fit.summary(),
        lambda fit: fit.t_test("x = 1"),
        lambda fit: fit.wald_test("x = 1, w = 0"),
        lambda fit: fit.lr_test("x = 1"),
        lambda fit: fit.conf_region(["x", "w"]),
        lambda fit: fit.conf_int_function(lambda p: p["x"] ** 2),
        lambda fit: fit.get_prediction(),
    ],
)
def test_a_doubtful_interval_warns_once_and_its_cure_does_not(model, res, ask):
    fit = model.fit()
    assert fit.bse.notna().all() and fit.coverage_check().coverage["x"] < 0.9
    with pytest.warns(
        pm.SmallSampleWarning, match='x.*a few of the 45 rows.*"jackknife"'
    ) as caught:
        ask(fit)
        fit.summary()
    assert [warning.filename for warning in caught] == [__file__]
    assert "may cover" in str(fit.summary())
    ask(res)


def test_the_check_is_the_t_probability_of_the_asymptotic_interval(model, res):
    table = model.fit().coverage_check()
    assert_allclose(table[["jackknife", "df"]].T, [res.bse, res.df_inference])
    reach = stats.norm.ppf(0.975) * model.fit().bse / res.bse
    assert_allclose(table.coverage, 2 * stats.t.cdf(reach, res.df_inference) - 1)


def test_large_samples_skip_the_jackknife_unless_a_few_rows_dominate(monkeypatch):
    data = toys.frame(5000).assign(rare=np.arange(5000) < 3)
    fit = pm.LinearModel.from_formula("y ~ w + rare", data).fit()
    fit.conf_int(names="w")
    with pytest.warns(pm.SmallSampleWarning, match="rare"):
        fit.conf_int()
    monkeypatch.delattr(checked, "selected_jackknife")
    for name in ("linear", "iv", "glm"):
        assert "may cover" not in str(toys.MODELS[name](data).fit().summary())


def series(seed, rho, bandwidth):
    draws = np.random.default_rng(seed).normal(size=(500, 3))
    draws = signal.lfilter([1], [1, -rho], draws, axis=0)
    return pm.LinearModel(draws[:, 0], sm.add_constant(draws[:, 1:]), bandwidth=bandwidth).fit()


def test_a_long_series_warns_only_if_its_bandwidth_is_too_small():
    fits = [series(seed, 0.3, "auto") for seed in range(8)]
    noisiest = min(fits, key=lambda fit: fit.coverage_check().coverage.min())
    assert noisiest.coverage_check().coverage.min() < 0.9
    for fit in [*fits, reloaded(noisiest)]:
        assert "may cover" not in str(fit.summary())
    with pytest.warns(pm.SmallSampleWarning, match="bandwidth"):
        series(0, 0.8, 1).conf_int()


def test_too_few_rows_for_the_moments_warn_and_the_advice_holds_its_level():
    pvalues = []
    for seed in range(40):
        fit = designs.forty_subjects(np.random.default_rng(seed)).model.fit()
        with pytest.warns(pm.SmallSampleWarning, match='calibration="jackknife"'):
            plain = fit.overid_test()
        pvalues.append([plain.pvalue, fit.overid_test(calibration="jackknife").pvalue])
    assert stats.kstest(np.transpose(pvalues)[0], "uniform").pvalue < 0.01
    assert stats.kstest(np.transpose(pvalues)[1], "uniform").pvalue > 0.05
    assert "Overid. J:" in str(fit.model.fit(**JACKKNIFE).summary())


@pytest.mark.filterwarnings("ignore::pelmodels.SpecificationWarning")
def test_bollens_model_is_not_rejected_by_the_test_that_holds():
    syntax = """
        ind60 =~ x1 + x2 + x3; dem60 =~ y1 + y2 + y3 + y4; dem65 =~ y5 + y6 + y7 + y8
        dem60 ~ ind60; dem65 ~ ind60 + dem60
        y1 ~~ y5; y2 ~~ y4 + y6; y3 ~~ y7; y4 ~~ y8; y6 ~~ y8
    """
    res = pm.StructuralModel(dataset("political_democracy"), syntax).fit()
    with pytest.warns(pm.SmallSampleWarning, match="66 moments like these on 75"):
        assert res.overid_test().pvalue < 1e-9
    # lavaan's normal likelihood ratio has 0.33.
    assert 0.2 < res.overid_test(calibration="jackknife").pvalue < 0.5


def test_the_j_test_of_a_series_sums_its_blocks():
    res = designs.instrumented_series(np.random.default_rng(0)).model.fit("cue", **JACKKNIFE)
    model, window = res.model, np.ones(2 * int(res.bandwidth) + 1)
    weights = np.convolve(np.ones(201 - len(window)), window)
    tilted = np.convolve(res.implied_probs, window)
    spare = linalg.null_space((tilted[:, None] * model.exog).T @ model.instrument)
    rows = (weights * res.resid)[:, None] * model.instrument @ spare
    sums = pd.DataFrame(rows).groupby(np.arange(200) * 15 // 200).sum()
    assert_allclose(res.overid_test().statistic, sm.OLS(np.ones(15), sums).fit().fittedvalues.sum())


def test_a_failed_fit_has_no_check():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.ConvergenceWarning)
        fit = toys.MODELS["structural"](toys.frame(60)).fit(maxiter=1, **JACKKNIFE)
    assert "did not converge" in str(fit.summary())
    with pytest.raises(pm.UnsupportedError, match="converged"):
        fit.coverage_check()
