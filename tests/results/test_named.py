"""Named effects, `projected()`, and the last table of a tuned fit's summary."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import pelmodels as pm
from tests import toys
from tests.studies.harness import ar1

LAST = "Projected inference, which allows for selection"


def confounded(seed=0, n=100, p=60):
    """x0 drives the treatment, and the response just too weakly to be selected beside it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(ar1(rng, n, p, 0.5)).add_prefix("x")
    data["d"] = 2 * data.x0 + rng.normal(size=n)
    return data.assign(y=0.5 * data.d + 0.6 * data.x0 + data.x9 + rng.normal(size=n))


@pytest.fixture(scope="module")
def res():
    return pm.LinearModel.from_formula("y ~ .", confounded()).fit_regularized(targets=["d", "x30"])


def reloaded(results, **options):
    results.save(stream := io.BytesIO(), **options)
    stream.seek(0)
    return pm.load(stream)


def test_targets_stay_and_are_reported_by_projection(res):
    effects, text = res.projected(), str(res.summary())
    assert res.targets == ["d", "x30"] == [*effects.params.index] and res.params["x30"] != 0
    assert_allclose(effects.conf_int(), res.conf_int(method="projected", names=res.targets))
    assert_allclose(effects.conf_int(0.2), res.conf_int(0.2, "projected", res.targets))
    assert effects.pvalues["x30"] == pytest.approx(res.lr_test("x30 = 0", "projected").pvalue)
    assert_allclose(np.diag(effects.cov_params()), effects.bse**2)
    assert_allclose(effects.conf_int(method="wald"), effects.conf_int(), atol=effects.bse.min() / 2)
    assert text == str(effects.summary()) and len(res.summary().tables) == 2
    assert "ignore selection" not in text and "F(1, d)" in text
    assert f"{effects.params['d']:.4f}" in text and f"{res.params['d']:.4f}" not in text
    assert "ignore selection" in str(res.summary(intervals="wald", names=["x9"]))


def test_a_target_is_near_the_regression_on_the_true_controls(res):
    oracle = smf.ols("y ~ d + x0 + x9", confounded()).fit(cov_type="HC3")
    effects = res.projected("d")
    assert effects.params["d"] == pytest.approx(oracle.params["d"], abs=oracle.bse["d"] / 2)
    assert effects.bse["d"] == pytest.approx(oracle.bse["d"], rel=0.15)


@pytest.mark.parametrize("groups", [None, "g"])
def test_with_few_controls_the_jackknife_is_that_of_the_whole_regression(groups):
    """Twelve clusters are too few for 16 parameters, but their rows are not."""
    data = confounded(n=120, p=14)
    formula, data["g"] = "y ~ " + " + ".join(data.columns[:-1]), np.arange(120) // 10
    model = pm.LinearModel.from_formula(formula, data, groups=groups)
    effects = model.fit_regularized(targets=["d"], cov_type="jackknife").projected()
    units = data.g if groups else data.index
    whole = smf.ols(formula, data).fit()
    x, y, k = whole.model.exog, whole.model.endog, whole.model.exog_names.index("d")
    left = [np.linalg.lstsq(x[units != u], y[units != u])[0][k] for u in np.unique(units)]
    variance = (1 - 1 / len(left)) * ((np.array(left) - whole.params["d"]) ** 2).sum()
    assert_allclose([effects.params["d"], effects.bse["d"] ** 2], [whole.params["d"], variance])


def test_a_term_is_a_target_and_its_covariance_is_the_regressions():
    data = toys.frame(1500)
    fit = pm.LinearModel.from_formula("y ~ d + w + level", data).fit_regularized(targets="level")
    whole, effects = smf.ols("y ~ d + w + level", data).fit(cov_type="HC2"), fit.projected()
    names = [name for name in whole.params.index if name.startswith("level")]
    assert_allclose(effects.cov_params(), whole.cov_params().loc[names, names], rtol=0.01)
    assert effects.wald_test("level").pvalue == pytest.approx(
        fit.lr_test("level", "projected").pvalue, abs=0.02
    )


@pytest.mark.parametrize("kind", toys.MODELS)
def test_every_model_takes_targets(kind):
    model = toys.MODELS[kind](toys.frame())
    plain, effects = model.fit(), model.fit_regularized(targets=[1]).projected()
    estimate, error = np.asarray(plain.params)[1], np.asarray(plain.bse)[1]
    assert np.asarray(effects.params)[0] == pytest.approx(estimate, abs=error)
    assert 0.9 < np.asarray(effects.bse)[0] / error < 1.4


def test_units_and_row_order_do_not_matter(res):
    data = confounded().assign(d=lambda f: 7 - 1000 * f.d, x0=lambda f: f.x0 / 50)[::-1]
    other = pm.LinearModel.from_formula("y ~ .", data).fit_regularized(targets=["d", "x30"])
    factors = np.array([-1000, 1])
    assert_allclose(other.projected().params * factors, res.projected().params, rtol=1e-5)
    covariance = other.projected().cov_params() * np.outer(factors, factors)
    assert_allclose(covariance, res.projected().cov_params(), rtol=1e-4)


def test_other_packages_tables_take_them(res):
    ols, effects = smf.ols("y ~ d", confounded()).fit(), res.projected()
    estimate, error, (lower, _) = effects.params["d"], effects.bse["d"], effects.conf_int().loc["d"]
    stargazer = pytest.importorskip("stargazer.stargazer").Stargazer([ols, effects])
    for table in (
        summary_col([ols, effects], float_format="%.3f").as_text(),
        stargazer.render_latex(),
        pytest.importorskip("maketables").ETable([ols, effects]).make("tex"),
    ):
        assert f"{estimate:.3f}" in table and f"({error:.3f})" in table and "x9" not in table
    stargazer.show_confidence_intervals(True)
    assert f"({lower:.3f}" in stargazer.render_latex()
    row = pm.compare([res, effects], names=["d"]).as_csv().splitlines()[2]
    assert row == f"d,{estimate:.4f},{estimate:.4f}"


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(res, remove_data):
    effects = reloaded(res.projected(), remove_data=remove_data)
    assert str(effects.summary()) == str(reloaded(res, remove_data=remove_data).summary())
    assert str(effects.summary()) == str(res.summary())
    assert_allclose(effects.conf_int(0.1, "wald"), res.projected().conf_int(0.1, "wald"))
    if remove_data:
        with pytest.raises(pm.UnsupportedError, match="needs the data"):
            effects.conf_int(0.1)
    else:
        assert_allclose(effects.conf_int(0.1), res.conf_int(0.1, "projected", res.targets))


def test_simultaneous_intervals_of_unrelated_effects_are_sidaks(res):
    together = res.conf_int(method="projected", names=res.targets, simultaneous=True)
    assert_allclose(together, res.projected().conf_int(1 - 0.95**0.5), atol=2e-3)
    assert_allclose(together, res.projected().conf_int(simultaneous=True), atol=1e-4)
    frame = res.summary_frame(adjust="max")
    assert_allclose(frame.iloc[:, -2:], together, atol=1e-4)
    assert_allclose(frame["P adj"], 1 - (1 - frame["P>LR"]) ** 2, atol=5e-3)


def test_the_forest_plot_draws_the_projected_estimate(res):
    pytest.importorskip("matplotlib").use("agg")
    for figure in (
        res.plot_coefficients("d", method="projected"),
        res.projected("d").plot_coefficients(),
    ):
        drawn = np.concatenate([np.ravel(line.get_xdata()) for line in figure.axes[0].lines])
        assert res.projected().params["d"] == pytest.approx(drawn[np.argmin(abs(drawn - 0.6))])


def test_the_printed_law_gives_the_printed_pvalue(res):
    frame = res.projected("x30").summary_frame()
    words = frame.attrs["law"].rstrip(".").split()
    scale, df = float(words[-5]), float(words[-1])
    assert stats.f.sf(frame.LR.item() / scale, 1, df) == pytest.approx(
        frame["P>LR"].item(), abs=0.005
    )


def test_an_unknown_target_is_named():
    with pytest.raises(pm.InputError, match=r"targets.*dd"):
        pm.LinearModel.from_formula("y ~ .", confounded(p=10)).fit_regularized(targets=["dd"])


class TestLastTable:
    def test_it_allows_for_selection_and_outlasts_the_data(self):
        fit = pm.LinearModel.from_formula("y ~ .", toys.wide_frame(60, 90)).fit_regularized()
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", pm.SmallSampleWarning)
            table = fit.summary()
            assert str(reloaded(fit, remove_data=True).summary()) == str(table)
        rows = table.tables[-1].data[1:]
        assert table.tables[-1].title == LAST and [row[0] for row in rows] == fit.selected
        ends = fit.conf_int(method="projected", names=fit.selected)
        assert_allclose(np.array(rows)[:, -2:].astype(float), ends, atol=6e-4)
        assert LAST not in str(fit.summary(intervals="projected"))

    def test_it_warns_of_a_dropped_confounder_and_the_advice_helps(self):
        model = pm.LinearModel.from_formula("y ~ .", confounded(n=300))
        options = {"alpha": [0.4, 0.5]}
        fit = model.fit_regularized(**options)
        assert "x0" not in fit.selected and fit.conf_int().loc["d", 0] > 0.5
        with pytest.warns(pm.InferenceWarning, match=r"estimates of d are far.*targets="):
            fit.summary()
        lower, upper = model.fit_regularized(targets="d", **options).projected().conf_int().loc["d"]
        assert lower < 0.5 < upper

    def test_a_function_that_fails_later_does_not_stop_the_summary(self, monkeypatch):
        fit = toys.MODELS["linear"](toys.frame()).fit_regularized()
        monkeypatch.setattr("pelmodels.inference.projection.Nuisance", lambda *_: 1 / 0)
        assert "No table allows for selection: division by zero." in " ".join(
            str(fit.summary()).split()
        )

    def test_one_that_would_take_long_is_left_to_the_user(self, monkeypatch):
        monkeypatch.setattr("pelmodels.results.named._SUMMARY_WORK", 1)
        fit = toys.MODELS["linear"](toys.frame()).fit_regularized()
        assert LAST not in str(fit.summary()) and "projected()" in str(fit.summary())
        assert [*fit.projected().params.index] == fit.selected


def test_with_spare_moments_a_target_is_that_of_the_whole_fit():
    model = toys.MODELS["iv"](toys.frame())
    whole = model.fit(cov_type="jackknife")
    effects = model.fit_regularized(targets="d").projected(["Intercept", "d"])
    assert_allclose(effects.params, whole.params[effects.params.index], rtol=1e-5)
    assert_allclose(effects.cov_params(), whole.cov_params(column=["Intercept", "d"]), atol=1e-3)
    assert_allclose(effects.bse, whole.bse[effects.params.index], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"weights": "size"}, {"absorb": "subject"}, {"groups": ["subject", "day"]}],
    ids=["weights", "effects", "two-way"],
)
def test_with_few_controls_dependent_rows_get_the_whole_fits_jackknife(options):
    data = toys.frame().assign(size=lambda f: 1 + f.visit, day=np.arange(200) % 13)
    model = pm.LinearModel.from_formula("y ~ d + w + noise", data, **options)
    whole, effects = model.fit(), model.fit_regularized(targets="d").projected()
    found = effects.params["d"], effects.bse["d"]
    assert_allclose(found, [whole.params["d"], whole.bse["d"]], rtol=1e-4)


def test_a_term_that_separates_has_no_interval_and_the_others_do():
    data = toys.frame(400).assign(first=lambda f: 1 * (f.visit == 0))
    data["event"] = 1 * ((2 * data.w + data.noise > 0) | (data.visit == 0))
    family = sm.families.Binomial()
    model = pm.GeneralizedLinearModel.from_formula("event ~ w + first", data, family=family)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = model.fit_regularized()
    with pytest.warns(pm.InferenceWarning, match="leaves first no finite estimate"):
        effects = fit.projected(["w", "first"])
    rest = smf.glm("event ~ w", data[data.visit > 0], family=family).fit()
    assert effects.params["w"] == pytest.approx(rest.params["w"], rel=1e-4)
    assert effects.conf_int().loc["first"].isna().all()


def test_many_controls_do_not_inflate_a_log_odds_ratio():
    """Maximum likelihood on all columns is two standard errors above the oracle."""
    rng = np.random.default_rng(0)
    x, family = sm.add_constant(rng.normal(size=(300, 90))), sm.families.Binomial()
    y = rng.binomial(1, family.fitted(x[:, 1]))
    effect = pm.GeneralizedLinearModel(y, x, family).fit_regularized(targets=[1]).projected()
    oracle = sm.GLM(y, x[:, :2], family).fit()
    assert abs(effect.params[0] - oracle.params[1]) < oracle.bse[1]


def test_a_poisson_effect_is_not_shrunk_with_the_others():
    rng = np.random.default_rng(0)
    x = sm.add_constant(ar1(rng, 200, 100, 0.3))
    y, true = rng.poisson(np.exp(x[:, [1, 3, 4]] @ [0.6, -0.4, 0.3])), [0, 1, 3, 4]
    fit = pm.GeneralizedLinearModel(y, x, sm.families.Poisson()).fit_regularized()
    oracle = sm.GLM(y, x[:, true], sm.families.Poisson()).fit()
    assert (abs(fit.projected(true[1:]).params - oracle.params[1:]) < oracle.bse[1:]).all()
