import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelmodels as pm
from pelmodels.inference import units
from tests import toys

JACKKNIFE = {"cov_type": "jackknife"}


def regression(seed=0, nobs=40, width=3):
    rng = np.random.default_rng(seed)
    exog = sm.add_constant(rng.lognormal(size=(nobs, width - 1)))
    return exog.sum(axis=1) + exog[:, 1] * rng.normal(size=nobs), exog, rng


def by_refits(fit, labels):
    """The jackknife covariance, from a function of the rows to keep."""
    whole, distinct = np.asarray(fit(labels == labels)), np.unique(labels)
    changes = np.array([np.asarray(fit(labels != label)) - whole for label in distinct])
    return changes.T @ changes * (1 - 1 / len(distinct))


def least_squares(y, exog):
    return lambda kept: np.linalg.lstsq(exog[kept], y[kept])[0]


def as_function(y, exog, instruments=None, **options):
    instruments = exog if instruments is None else instruments
    return pm.MomentModel.from_function(
        lambda params, _: (y - exog @ params)[:, None] * instruments,
        y,
        np.zeros(exog.shape[1]),
        **options,
    )


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(12, 60), st.sampled_from(["el", "et", "cue", "etel"]))
def test_least_squares_gives_hc3_and_the_freedom_of_its_leverages(seed, nobs, method):
    y, exog, _ = regression(seed, nobs)
    exog = exog * [1, 1e4, 1e-3] + [0, 1e5, 0]
    res = pm.LinearModel(y, exog).fit(method=method, adjusted=seed % 2 == 1, **JACKKNIFE)
    hc3 = sm.OLS(y, exog).fit(cov_type="HC3").cov_params()
    assert_allclose(res.cov_params(), hc3 * (nobs - 1) / nobs, rtol=1e-6)
    shares = np.linalg.pinv(exog) ** 2
    df = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1) - 1
    assert_allclose(res.df_inference, np.maximum(df, 1), rtol=1e-6)


@pytest.mark.parametrize("build", [pm.LinearModel, as_function])
@pytest.mark.parametrize("count", [6, 30])
def test_clusters_give_cr3(build, count):
    y, exog, rng = regression(1, 60)
    groups = rng.integers(count, size=60)
    res = build(y, exog, groups=groups).fit(**JACKKNIFE)
    assert_allclose(res.cov_params(), by_refits(least_squares(y, exog), groups), rtol=1e-6)
    rows = np.linalg.pinv(exog) ** 2
    shares = np.array([np.bincount(groups, row) for row in rows])
    assert_allclose(res.df_inference, shares.sum(1) ** 2 / (shares**2).sum(1) - 1, rtol=1e-6)


def assert_near_refits(jackknife, asymptotic, covariance, rtol):
    """One Newton step is no refit, but must close most of the asymptotic errors' gap."""
    real = np.sqrt(covariance.diagonal())
    own, plain = (np.nan_to_num(np.asarray(res.bse) / real - 1) for res in (jackknife, asymptotic))
    assert np.abs(own).max() < rtol
    assert np.linalg.norm(own) < 0.4 * np.linalg.norm(plain)


# Each refit of a quantile model would have a bandwidth of its own; its own tests hold that fixed.
@pytest.mark.parametrize("name", [name for name in toys.STATIC if name != "quantile"])
def test_one_step_is_near_really_leaving_each_unit_out(name):
    many = name in ("longitudinal", "structural")
    data, build = toys.frame(160 if many else 80, seed=3), toys.MODELS[name]
    plain = build(data, groups="subject").fit()

    def fit(kept):
        return build(data[kept], groups="subject").fit(start_params=plain.params).params

    real = by_refits(fit, data.subject.to_numpy())
    assert_near_refits(plain.model.fit(**JACKKNIFE), plain, real, 0.15 if many else 0.08)


def instrumented(nobs=80):
    rng = np.random.default_rng(0)
    z = sm.add_constant(rng.normal(size=(nobs, 4)))
    exog = sm.add_constant(z[:, 1:].sum(axis=1) / 2 + rng.normal(size=nobs))
    return exog.sum(axis=1) + rng.normal(size=nobs), exog, z


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "et"}, {"method": "cue"}, {"method": "etel"}, {"adjusted": True}],
    ids=str,
)
def test_spare_moments_add_the_noise_of_their_weights(options):
    y, exog, z = instrumented()
    res = pm.IVModel(y, exog, z).fit(**options, **JACKKNIFE)

    def fit(kept):
        return pm.IVModel(y[kept], exog[kept], z[kept]).fit(**options).params

    assert_allclose(res.bse, np.sqrt(by_refits(fit, np.arange(80)).diagonal()), rtol=0.03)
    same = as_function(y, exog, z).fit(**options, **JACKKNIFE)
    assert_allclose([same.bse, same.df_inference], [res.bse, res.df_inference], rtol=1e-5)


def test_the_steps_are_newtons_on_the_stacked_conditions():
    (y, exog, z), groups = instrumented(), np.arange(80) % 20
    res = pm.IVModel(y, exog, z, groups=groups).fit(**JACKKNIFE)
    members, point = 1.0 * (groups == np.arange(20)[:, None]), np.append(res.params, res.lagrange)

    def conditions(point):
        g = members @ ((y - exog @ point[:2])[:, None] * z)
        slopes = -members @ ((z @ point[2:])[:, None] * exog)
        return np.hstack([slopes, g]) / (1 + g @ point[2:])[:, None]

    each = np.stack([conditions(point + 1e-20j * e).imag * 1e20 for e in np.eye(7)], axis=2)
    steps = np.linalg.solve(each.sum(axis=0) - each, conditions(point)[..., None])[:, :2, 0]
    assert_allclose(res.cov_params(), steps.T @ steps * 19 / 20, rtol=1e-6)


def test_weak_instruments_leave_few_degrees_of_freedom():
    data = toys.frame(400)
    data["weak"] = data.noise + 0.1 * data.z1
    res = pm.IVModel.from_formula("y ~ [d ~ weak]", data).fit(**JACKKNIFE)
    shares = (data.weak - data.weak.mean()) * (data.d - data.d.mean())
    assert res.df_inference["d"] == pytest.approx(shares.sum() ** 2 / (shares**2).sum() - 1, 0.3)
    assert res.df_inference["d"] < 10


@pytest.mark.parametrize("name", ["linear", "iv", "glm", "mean", "structural", "function"])
def test_frequencies_are_repeated_rows(name):
    data = toys.frame(70).assign(n=np.resize([1, 0, 3, 2], 70))
    counted = toys.MODELS[name](data, freq_weights="n").fit(**JACKKNIFE)
    repeated = toys.MODELS[name](data.loc[data.index.repeat(data.n)]).fit(**JACKKNIFE)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-5)
    assert_allclose(counted.df_inference, repeated.df_inference, rtol=1e-5)
    assert_allclose(counted.overid_test().pvalue, repeated.overid_test().pvalue, rtol=1e-5)


def test_a_mean_gets_students_interval():
    values = np.random.default_rng(0).normal(size=9)
    expected = sm.OLS(values, np.ones(9)).fit().conf_int()
    assert_allclose(pm.MeanModel(values).fit(**JACKKNIFE).conf_int(), expected)


def test_a_series_loses_one_block_of_its_own_rows_at_a_time():
    y, exog, _ = regression(2, 150)
    weights = np.convolve(np.ones(146), np.ones(5)) ** 0.5
    expected = by_refits(
        least_squares(weights * y, weights[:, None] * exog), np.arange(150) * 12 // 150
    )
    for build in (pm.LinearModel, as_function):
        assert_allclose(build(y, exog, bandwidth=2).fit(**JACKKNIFE).cov_params(), expected, 1e-6)


@pytest.mark.parametrize("moment_alpha", [0, 0.5])
def test_a_penalized_fit_keeps_its_selection_and_levels(moment_alpha):
    data = toys.frame(64, seed=1)
    y, groups = data.y.to_numpy(), data.subject.to_numpy()
    exog = sm.add_constant(data[["d", "w", "noise"]].to_numpy())

    def fit(kept, **options):
        model = pm.LinearModel(y[kept], exog[kept], groups=groups[kept])
        return model.fit_regularized(alpha=0.4, moment_alpha=moment_alpha, **options)

    res = fit(groups >= 0, **JACKKNIFE)
    assert np.isnan(res.df_inference).tolist() == [False, False, False, True]
    real = by_refits(lambda kept: fit(kept).params, groups)
    assert_allclose(res.bse[:3], np.sqrt(real.diagonal()[:3]), rtol=0.05)
    own = by_refits(least_squares(y, exog[:, :3]), groups)
    assert_allclose(res.refit("own").cov_params(column=[0, 1, 2]), own)


def test_a_shrunken_group_has_nearly_the_errors_of_its_refit():
    data = toys.frame(120)
    data["y"] += 2 * (data.level == "mid")
    res = pm.LinearModel.from_formula("y ~ level + d + w", data).fit_regularized(
        penalty="lasso", alpha=0.05, moment_alpha=0, penalty_groups="terms", **JACKKNIFE
    )
    assert_allclose(res.bse, res.refit().bse, rtol=0.03)
    for end in res.conf_int(method="wilks").iloc[2]:
        assert res.lr_test((np.eye(5)[2], end)).pvalue == pytest.approx(0.05, rel=1e-4)


@pytest.mark.parametrize("name", ["iv", "longitudinal", "linear"])
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_units_of_the_response_only_scale_the_errors(name, factor):
    data = toys.frame()
    own, scaled = (
        toys.MODELS[name](data.assign(y=data.y * k), groups="subject").fit(**JACKKNIFE)
        for k in (1, factor)
    )
    assert_allclose([scaled.bse / factor, scaled.df_inference], [own.bse, own.df_inference], 1e-6)


@pytest.mark.parametrize("spare", [0, 1])
def test_what_one_row_determines_has_no_standard_error(spare):
    y, exog, rng = regression(3)
    extra = rng.normal(size=(40, spare))
    lone = np.column_stack([exog, np.arange(40) == 0])
    with pytest.warns(pm.PelmodelsWarning) as caught:
        res = pm.IVModel(y, lone, np.hstack([lone, extra])).fit(**JACKKNIFE)
    assert any("no standard error for x3" in str(warning.message) for warning in caught)
    rest = pm.IVModel(y[1:], exog[1:], np.hstack([exog, extra])[1:]).fit(**JACKKNIFE)
    assert_allclose(res.bse, [*rest.bse, np.nan], rtol=0.002)
    assert np.isnan(res.conf_int(method="wilks")).any(axis=1).tolist() == [False] * 3 + [True]
    assert np.isfinite(res.t_test("x1 = x2").pvalue) and np.isnan(res.t_test("x1 = x3").pvalue)
    assert_allclose(res.params[:3], rest.params)
    with pytest.raises(pm.UnsupportedError, match="no standard error for x3"):
        res.lr_test("x1 = x3")
    assert np.isnan(res.get_prediction(lone[:2]).se_mean).tolist() == [True, False]


def test_a_dummy_for_each_cluster_leaves_the_slopes_their_errors():
    y, exog, _ = regression(4, 48)
    groups = np.arange(48) % 8
    full = np.column_stack([exog, groups[:, None] == np.arange(1, 8)])
    res = pm.LinearModel(y, full, groups=groups).fit()
    expected = by_refits(lambda kept: least_squares(y, full)(kept)[1:3], groups)
    assert_allclose(res.cov_params(column=[1, 2]), expected, rtol=1e-6)
    assert np.isnan(np.delete(res.bse, [1, 2])).all()
    plain = pm.LinearModel(y, full, groups=groups).fit(cov_type="efficient")
    options = {"groups": groups, "use_correction": False}
    assert_allclose(plain.bse, sm.OLS(y, full).fit(cov_type="cluster", cov_kwds=options).bse)


@pytest.mark.parametrize("seed", range(4))
def test_two_ways_add_up_and_stay_above_each(seed):
    y, exog, rng = regression(seed, 200, 4)
    exog[:, 1:] -= exog[:, 1:].mean(axis=0)
    first, second = rng.integers(12, size=200), rng.integers(7, size=200)
    y = y + seed * rng.normal(size=12)[first]
    res = pm.LinearModel(y, exog, groups=np.column_stack([first, second])).fit()
    ways = [pm.LinearModel(y, exog, groups=g).fit(**JACKKNIFE) for g in (first, second)]
    one, other = (way.bse**2 for way in ways)
    cells = by_refits(least_squares(y, exog), 7 * first + second).diagonal()
    expected = np.max([one + other - cells, one, other], axis=0)
    assert_allclose(res.bse**2, expected, rtol=1e-6)
    assert_allclose(res.df_inference, np.minimum(*(way.df_inference for way in ways)))
    assert np.linalg.eigvalsh(res.cov_params()).min() > 0


def test_no_array_holds_every_rows_jacobian(monkeypatch):
    y, exog, _ = regression(5, 2000, 30)
    model = pm.LinearModel(y, exog)
    tracemalloc.start()
    whole = model.fit(**JACKKNIFE).bse
    assert tracemalloc.get_traced_memory()[1] < 15 * exog.nbytes
    tracemalloc.stop()
    monkeypatch.setattr(units, "_DIFFERENCED_CELLS", 700 * 30 * 30)
    assert_allclose(as_function(y, exog).fit(**JACKKNIFE).bse, whole, rtol=1e-6)
