import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, optimize, stats

import pelmodels.semiparametric as pm
from pelmodels.exceptions import InputError, SpecificationWarning, UnsupportedError
from tests.reference import dataset
from tests.semiparametric.samples import build, frame


def smoother_matrix(z, smoothing, points=None):
    """The spline as kriging with the kernel |s − t|³, which needs no knots to be distinct."""
    nobs, low, span = len(z), z.min(), np.ptp(z)
    z, points = (z - low) / span, ((z if points is None else points) - low) / span

    def rows(at):
        return np.column_stack([np.abs(at[:, None] - z) ** 3 / 12, np.ones(len(at)), at])

    system = np.vstack([rows(z), np.pad(rows(z)[:, nobs:].T, ((0, 0), (0, 2)))])
    system[:nobs, :nobs] += nobs * smoothing**2 * np.eye(nobs)
    return rows(points) @ np.linalg.inv(system)[:, :nobs]


def dense_fit(model, smoothing):
    rough = np.eye(model.nobs) - smoother_matrix(model.smooth, smoothing)
    gram = model.exog.T @ rough @ model.exog
    solve = np.linalg.solve(gram, model.exog.T @ rough)
    residual = rough - rough @ model.exog @ solve
    rss, df = np.sum((residual @ model.endog) ** 2), np.trace(residual)
    return solve @ model.endog, rss / df * np.linalg.inv(gram), rss / df**2


def test_wages_agree_with_mgcv():
    # From mgcv_cps1985.R, with mgcv 1.8-41.
    formula = "np.log(wage) ~ gender + union + education"
    fit = pm.PartialSplineModel.from_formula(formula, dataset("cps1985"), smooth="experience").fit()
    assert (np.abs(fit.params - [0.2278597824, 0.2027567027, 0.0921765938]) < fit.bse / 4).all()
    assert_allclose(fit.params, [0.2278351177, 0.2027998241, 0.0921732115], rtol=1e-5)
    assert_allclose(fit.bse, [0.03855544842, 0.05022095311, 0.00786965737], rtol=1e-5)
    assert_allclose([534 - fit.df_resid, fit.sigma2], [7.405191354, 0.189903321], rtol=1e-4)
    new = pd.DataFrame({"experience": [0, 10.5, 40, 55]})
    predicted = fit.get_prediction(new.assign(gender="male", union="no", education=12))
    assert_allclose(predicted.predicted, [1.6185764, 2.0005212, 2.2027545, 2.2547303], rtol=1e-5)
    assert_allclose(predicted.se, [0.0635883, 0.0374078, 0.0554403, 0.1780070], rtol=1e-3)


SPACINGS = {
    "distinct": lambda t: t,
    "tied": lambda t: t.round(1),
    "nearly tied": lambda t: t.round(1) + 1e-13 * t,
    "skewed": lambda t: np.exp(4 * t),
}


@pytest.mark.parametrize("spacing", SPACINGS)
def test_it_matches_the_dense_fit_at_the_minimum_of_gcv(spacing):
    data = frame(120)
    model = build("spline", data.assign(t=SPACINGS[spacing](data.t)))
    fit = model.fit()
    params, covariance, score = dense_fit(model, fit.smoothing)
    assert_allclose(fit.params, params, rtol=1e-6)
    assert_allclose(fit.cov_params(), covariance, rtol=1e-6)
    for factor in (0.01, 0.1, 0.98, 1.02, 10, 100):
        assert dense_fit(model, factor * fit.smoothing)[2] > score
    points = np.linspace(model.smooth.min() - 0.3, model.smooth.max() + 0.3, 25)
    weights = smoother_matrix(model.smooth, fit.smoothing, points)
    assert_allclose(fit.nuisance(points), weights @ (model.endog - model.exog @ params), atol=1e-5)
    rough = model.exog - smoother_matrix(model.smooth, fit.smoothing) @ model.exog
    leverage = smoother_matrix(model.smooth, fit.smoothing).diagonal() * fit.sigma2
    variance = leverage + ((rough @ covariance) * rough).sum(axis=1)
    assert_allclose(fit.get_prediction().se ** 2, variance, rtol=1e-5)


def test_the_stored_curve_of_a_large_sample_is_scipys_spline():
    data = frame(2001).assign(t=np.linspace(0, 1, 2001) ** 1.5)
    data["level"] += np.sin(9 * data.t)
    fit = build("spline", data, smoothing=1e-3).fit()
    partial = data.level - data[["a", "b"]] @ fit.params
    peer = interpolate.make_smoothing_spline(data.t, partial, lam=2001 * 1e-6)
    assert_allclose(fit.nuisance(data.t), peer(data.t), atol=1e-4)


def test_heavy_smoothing_gives_a_straight_line():
    data = frame()
    fit = build("spline", data, smoothing=1e4).fit()
    peer = sm.OLS.from_formula("level ~ a + b + t", data).fit()
    assert fit.edf == pytest.approx(2) and fit.df_resid == pytest.approx(196)
    assert_allclose(fit.bse, peer.bse[["a", "b"]], rtol=1e-7)
    assert_allclose(fit.get_prediction().se, peer.get_prediction().se, rtol=1e-6)


@pytest.mark.parametrize("kind", ["spline", "exponential"])
def test_a_regressor_that_is_a_function_of_the_smooth_variable_warns(kind):
    with pytest.warns(SpecificationWarning, match="nearly a function of 't'"):
        build(kind, terms="I(t**2)").fit()


@pytest.fixture(scope="module")
def wide():
    data = frame(400, seed=3)
    noise = np.random.default_rng(3).normal(size=(400, 6)) + data[["a"]].to_numpy()
    exog = pd.concat([data[["a", "b"]], pd.DataFrame(noise).add_prefix("x")], axis=1)
    return pm.PartialSplineModel(data.level, exog, smooth=data.t)


@pytest.mark.parametrize("alpha", [None, 1e-4, 0.05])
def test_the_sparse_fit_satisfies_the_optimality_conditions(wide, alpha):
    fit, full = wide.fit_regularized(alpha=alpha), wide.fit().params
    pull = wide.score(fit.params) / 400 * full.abs() / fit.alpha
    kept = fit.params != 0
    assert fit.converged and fit.selected == list(full.index[kept])
    assert_allclose(pull[kept], np.sign(fit.params[kept]), atol=1e-7)
    assert (pull[~kept].abs() <= 1).all() and fit.bse[~kept].isna().all()
    assert fit.llf == pytest.approx(wide.profile_loglike(fit.params))


def test_bic_picks_the_true_terms_from_a_path_that_spans_all_sizes(wide):
    fit = wide.fit_regularized()
    assert fit.selected == ["a", "b"]
    assert fit.path.df.iloc[0] == 0 and fit.path.df.iloc[-1] >= 7
    assert_allclose(fit.path.bic, -2 * fit.path.llf + np.log(400) * fit.path.df)
    assert_array_equal(fit.params, fit.path_params.loc[fit.path.bic.idxmin()])
    assert wide.fit_regularized(alpha=[5.0, fit.alpha, 0]).alpha == fit.alpha
    assert len(wide.fit_regularized(criterion="AIC").selected) >= 2
    assert wide.fit_regularized(criterion="ebic").selected == ["a", "b"]


def test_weights_levels_and_the_refit(wide):
    assert_allclose(wide.fit_regularized(alpha=0).params, wide.fit().params)
    assert wide.fit_regularized(alpha=1e6, penalty_weights={"x3": 0}).selected == ["x3"]
    nothing = wide.fit_regularized(alpha=1e6)
    assert nothing.selected == [] and "0 of 8" in nothing.summary(intervals="wilks").as_text()
    refit = wide.fit_regularized().refit()
    assert refit.selected == ["a", "b"] and np.abs(wide.score(refit.params)[:2]).max() < 1e-8
    with pytest.raises(InputError, match="must not be negative"):
        wide.fit_regularized(penalty_weights={"a": -1})


@pytest.mark.parametrize("options", [{}, {"gamma": 2}, {"penalty": "lasso"}])
def test_selection_ignores_units_and_origins(wide, options):
    units = 10.0 ** np.arange(-12, 12, 3)
    moved = pm.PartialSplineModel(wide.endog * 9 + 1e3, (wide.exog + 5) * units, smooth=wide.smooth)
    ours, theirs = (model.fit_regularized(**options) for model in (wide, moved))
    assert_allclose(theirs.params * units / 9, ours.params, rtol=1e-6)


def test_after_selection_the_ratio_is_the_rise_of_the_penalized_objective(wide):
    fit, full = wide.fit_regularized(), wide.fit().params.to_numpy()

    def objective(b, a):
        params = np.append([a, b], np.zeros(6))
        return -2 * wide.profile_loglike(params) + 800 * fit.alpha * np.abs(params / full).sum()

    def rise(a):
        restricted = optimize.minimize_scalar(objective, args=(a,)).fun
        return restricted - objective(fit.params["b"], fit.params["a"])

    assert fit.lr_test("a = -0.1").statistic == pytest.approx(rise(-0.1))
    ends = fit.conf_int(method="wilks")
    assert_allclose([rise(end) for end in ends.loc["a"]], stats.chi2.ppf(0.95, 1), rtol=1e-5)
    assert ends.loc["x0"].isna().all() and np.isfinite(fit.t_test("a = b").pvalue)
    with pytest.raises(UnsupportedError, match="set x0 to zero"):
        fit.lr_test("x0 = 1")
