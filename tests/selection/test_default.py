"""The default selection: which estimator runs, and that it keeps no noise."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from tests import oracle, toys
from tests.reference import dataset
from tests.studies import selection as study
from tests.studies.high_dimensions import mean_and_variance, regression_moments


def sample(n, p, seed=0, kind="normal", signal=1, name="linear"):
    """Return a model of the study, and a function that gives it with some of its columns."""
    build, beta = study.MODELS[name](np.random.default_rng(seed), n, p, kind, signal)
    return build(np.arange(len(beta))), build


def notes(res):
    return " ".join(str(res.summary(names=[0])).split())


@pytest.mark.parametrize(
    ("n", "p", "said"),
    [
        (2000, 8, "on all moments, since 9 moments for 2000 independent rows hardly inflate"),
        (200, 40, "own moments, since 41 moments for 200 independent rows would inflate"),
        (100, 60, "doubly penalized, on the parameters and the moments, since 61 moments"),
    ],
)
def test_the_summary_says_which_estimator_ran_and_why(n, p, said):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(n, p)))
    res = pm.LinearModel(x[:, 1] - x[:, 2] + rng.normal(size=n), x).fit_regularized()
    assert said in notes(res)
    assert {"x1", "x2"} <= set(res.selected)


def test_noise_is_not_selected():
    fits = [sample(283, 96, seed, signal=0)[0].fit_regularized() for seed in range(5)]
    assert sum(len(res.selected) - 1 for res in fits) <= 2


def test_nor_by_a_users_function():
    x = np.random.default_rng(0).normal(size=(150, 41))
    model = pm.MomentModel.from_function(regression_moments, (x[:, 0], x[:, 1:]), np.zeros(40))
    assert len(model.fit_regularized().selected) <= 1


@pytest.mark.filterwarnings("ignore::pelmodels.SpecificationWarning")
def test_rare_columns_are_dropped_like_other_noise():
    fits = [sample(300, 30, seed, "rare")[0].fit_regularized() for seed in range(5)]
    assert sum(np.count_nonzero(res.params[11:]) for res in fits) <= 2


def test_the_papers_estimator_warns_when_its_statistic_is_inflated():
    model = sample(100, 25)[0]
    with pytest.warns(pm.InferenceWarning, match="inflated"):
        res = model.fit_regularized(moment_alpha=0)
    assert len(res.selected_moments) == 26
    assert len(sample(1000, 8)[0].fit_regularized(moment_alpha=0).selected_moments) == 9


def test_holms_rule_is_a_step_down_test():
    """With orthogonal columns and many rows, the evidence for a term is its z²."""
    rng, n, p = np.random.default_rng(0), 1000, 200
    basis = np.linalg.qr(sm.add_constant(rng.normal(size=(n, p + 1))))[0] * np.sqrt(n)
    cutoff = stats.norm.isf(0.15 / (p - 1) / 2)
    for z, kept in ((1.03 * cutoff, 2), (0.97 * cutoff, 1)):
        y = np.sign(basis[:, -1])
        y = y - basis[:, :-1] @ (y @ basis[:, :-1]) / n
        y = y / y.std() + (8 * basis[:, 1] + z * basis[:, 2]) / np.sqrt(n)
        res = pm.LinearModel(y, sm.add_constant(basis[:, 1:-1])).fit_regularized()
        assert (res.criterion, len(res.selected) - 1) == ("holm", kept)


def test_all_moments_stay_only_if_own_moments_confirm_the_fit():
    ran = set()
    for seed in range(4):
        model = sample(600, 12, seed)[0]
        res, own = model.fit_regularized(), model.fit_regularized(moments="own")
        papers = model.fit_regularized(moment_alpha=0)
        agree = len(res.selected_moments) == 13
        assert res.selected == own.selected
        assert np.abs(res.params - own.params).max() < 0.5 * own.bse[0]
        assert_allclose(res.params, (papers if agree else own).params, atol=1e-8)
        assert_allclose(model.fit_regularized(alpha=res.alpha).params, res.params, atol=1e-7)
        ran.add(agree)
    assert ran == {True, False}


@pytest.fixture(scope="module")
def fitted():
    model = sample(200, 40)[0]
    return model, model.fit_regularized()


class TestOwnMoments:
    def test_a_linear_fit_is_least_squares_on_the_selected_terms(self, fitted):
        model, res = fitted
        kept = res.params != 0
        ols = sm.OLS(model.endog, model.exog[:, kept]).fit(cov_type="HC0")
        assert res.selected == res.selected_moments == ["const", "x1", "x4", "x7"]
        assert_allclose(res.params[kept], ols.params, atol=1e-8)
        assert_allclose(res.bse[kept], ols.bse, rtol=1e-7)

    def test_wilks_inference_is_that_of_the_reduced_moments(self, fitted):
        model, res = fitted
        y, x, value = model.endog, model.exog[:, res.params != 0], res.params[1] + 0.1

        def moments(rest):
            return x * (y - x @ np.insert(rest, 1, value))[:, None]

        expected = oracle.profile(moments, res.params[[0, 4, 7]])[1]
        assert res.lr_test(f"x1 = {value:.17f}").statistic == pytest.approx(expected, rel=1e-5)
        lower, upper = res.conf_int(method="wilks", names=["x1"])[0]
        assert lower < res.params[1] < upper

    def test_the_chosen_level_gives_the_same_fit_again(self, fitted):
        model, res = fitted
        assert_allclose(model.fit_regularized(alpha=res.alpha).params, res.params, atol=1e-8)

    def test_it_survives_pickling(self, fitted):
        res = fitted[1]
        again = pickle.loads(pickle.dumps(res))
        assert again.lr_test("x1 = 0.5").statistic == pytest.approx(
            res.lr_test("x1 = 0.5").statistic
        )
        assert notes(again) == notes(res)

    @pytest.mark.parametrize("criterion", ["aic", "bic", "abic", "ebic", "holm", "gcv", "cv"])
    def test_every_criterion_keeps_the_true_terms(self, fitted, criterion):
        res = fitted[0].fit_regularized(criterion=criterion)
        assert {"x1", "x4", "x7"} <= set(res.selected)
        assert res.path[criterion][res.path.chosen].item() == res.path[criterion].min()
        assert res.lr_test("x1").pvalue < 1e-6

    def test_a_given_level_minimises_the_objective_on_them(self, fitted):
        model, kept = fitted[0], [0, 1, 4, 7]
        res = model.fit_regularized(
            "et", moments="own", penalty="lasso", alpha=0.25, standardize=False
        )
        y, x = model.endog, model.exog[:, kept]
        assert np.flatnonzero(res.params).tolist() == kept
        gradient = oracle.differences(
            lambda t: np.array(oracle.inner(x * (y - x @ t)[:, None], "et")), res.params[kept], 1e-3
        )
        assert_allclose(gradient, -0.25 * np.sign(res.params[kept]) * [0, 1, 1, 1], atol=2e-5)

    def test_no_penalty_on_the_moments_goes_with_them(self, fitted):
        with pytest.raises(pm.InputError, match="moment_alpha"):
            fitted[0].fit_regularized(moments="own", moment_alpha=0.1)


def test_the_threshold_drops_what_is_below_the_level():
    model, options = sample(500, 8)[0], {"alpha": 0.07, "standardize": False, "moment_alpha": 0}
    plain = model.fit_regularized(penalty="lasso", **options).params[1:]
    cut = model.fit_regularized(penalty="lasso", threshold=True, **options).params[1:]
    assert ((plain != 0) & (np.abs(plain) <= 0.07)).any()
    assert np.array_equal(cut != 0, np.abs(plain) > 0.07)


class TestFewerMomentsThanParameters:
    def test_the_singly_penalized_fit_needs_no_penalty_on_them(self):
        rng = np.random.default_rng(0)
        x, z = rng.normal(size=(2, 400, 30))
        x[:, :20] += z[:, :20]
        data = 2 * x[:, 0] - x[:, 3] + rng.normal(size=400), x, x[:, :20]
        res = pm.MomentModel.from_function(
            lambda t, d: d[2] * (d[0] - d[1] @ t)[:, None], data, np.zeros(30)
        ).fit_regularized(moment_alpha=0)
        assert (res.converged, res.moment_alpha, len(res.selected_moments)) == (True, 0, 20)
        assert_allclose(res.params, 2 * np.eye(30)[0] - np.eye(30)[3], atol=0.1)

    def test_a_solution_that_is_not_sparse_warns(self):
        model = pm.MomentModel.from_function(
            lambda t, d: toys.iv_moments(t, d)[:, :2],
            toys.frame()[["y", "d", "w", "z1", "z2"]],
            np.zeros(3),
        )
        with pytest.warns(pm.InferenceWarning, match="can be unique"):
            model.fit_regularized()


@pytest.mark.parametrize("kind", ["linear", "glm", "iv", "longitudinal"])
def test_useless_columns_are_named_and_change_nothing(kind):
    data, build = toys.frame().assign(zero=0.0, one=3.0, twin=lambda d: d.w), toys.REGRESSIONS[kind]
    with pytest.warns(pm.SpecificationWarning, match="zero, one, twin"):
        res = build("w + noise + zero + one + twin", data).fit_regularized()
    clean = build("w + noise", data).fit_regularized(moments="own")
    assert res.selected_moments == clean.selected_moments
    assert_allclose(res.params[clean.params.index], clean.params, atol=1e-7)


@pytest.mark.parametrize(
    "kind", ["sampling weights", "precision weights", "clusters", "two-way clusters", "absorbed"]
)
def test_dependent_rows(kind):
    model, build = sample(500, 30, kind=kind, name="dependent")
    res = model.fit_regularized()
    kept = np.flatnonzero(res.params[-30:])
    assert set(study.TRUE) <= set(kept)
    assert len(kept) <= 5
    assert_allclose(res.params[res.params != 0], build(kept).fit().params, atol=1e-7)


def test_a_column_that_only_clusters_vary_is_judged_by_the_clusters():
    rng, groups = np.random.default_rng(0), np.arange(600) // 20
    x = np.hstack([rng.normal(size=(600, 30)), rng.normal(size=(30, 10))[groups]])
    y = x[:, 0] + rng.normal(size=600) + rng.normal(size=30)[groups]
    naive = pm.LinearModel(y, sm.add_constant(x)).fit_regularized()
    res = pm.LinearModel(y, sm.add_constant(x), groups=groups).fit_regularized()
    assert np.count_nonzero(naive.params[31:]) >= 3
    assert res.selected == ["const", "x1"]


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from(["linear", "poisson", "iv"]))
def test_units_and_the_order_of_rows_do_not_matter(seed, name):
    model, rng = sample(120, 20, seed, name=name)[0], np.random.default_rng(seed)
    order, units = rng.permutation(120), 10.0 ** rng.integers(-3, 4, model.exog.shape[1])
    units[0] = 1
    rest = [model.family] if name == "poisson" else []
    if name == "iv":
        rest = [model.instrument[order] * np.append(units[:-1], [5, 7])]
    other = type(model)(model.endog[order], model.exog[order] * units, *rest)
    assert_allclose(other.fit_regularized().params * units, model.fit_regularized().params, 1e-5)


def test_cross_validation_does_not_choose_a_fit_that_has_wandered():
    """On Boston's products, a fit on anchors can swap its terms for others that solve them."""
    model = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", dataset("boston"))
    assert model.fit_regularized(criterion="cv", moment_alpha=None).rsquared > 0.8


class TestRepeatedMeasurements:
    @pytest.mark.parametrize("options", [{"adjusted": True}, {"method": "cue"}], ids=str)
    def test_an_estimate_far_from_gee_warns(self, options):
        model = pm.LongitudinalModel.from_formula(
            "Weight ~ Time + Cu + Evit", dataset("dietox"), groups="Pig", time="Time", basis="ar1"
        )
        with pytest.warns(pm.SpecificationWarning, match="far from those on the identity basis"):
            model.fit(**options)

    @pytest.mark.parametrize("width", [2, 40])
    def test_a_balanced_time_with_the_exchangeable_basis(self, width):
        """As in the yeast data, the basis cancels time and copies the other columns."""
        rng, gene = np.random.default_rng(0), np.arange(400) // 4
        data = pd.DataFrame(rng.normal(size=(100, width))[gene]).add_prefix("x")
        data["time"] = np.resize([3, 4, 12, 13], 400)
        data["y"] = data.x0 + 0.1 * data.time + rng.normal(size=400)
        model = pm.LongitudinalModel.from_formula("y ~ .", data, groups=gene, basis="exchangeable")
        res = model.fit_regularized(penalty_weights={"time": 0})
        gee = sm.OLS.from_formula("y ~ x0 + time", data).fit()
        assert res.converged
        assert_allclose(res.params[res.selected], gee.params, atol=0.01)


@pytest.mark.parametrize(("spread", "false"), [(2, True), (5, False)])
def test_spare_moments_that_selection_leaves_out_are_still_tested(spread, false):
    x = np.random.default_rng(0).normal(size=(60, 12))
    x[:, 0] = 5 + spread * x[:, 0]
    model = pm.MomentModel.from_function(mean_and_variance, x, x.mean(axis=0))
    res = model.fit_regularized(moments="own")
    assert len(res.selected_moments) <= 2
    assert (res.overid_test(rng=0).pvalue < 0.05) == false
