"""Weights, clusters and the jackknife, against other packages and against really leaving out."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pelmodels as pm
from tests.semiparametric.samples import BUILT_IN, build, frame
from tests.semiparametric.test_partial_spline import smoother_matrix

_RNG = np.random.default_rng(5)
DATA = frame(240).assign(
    firm=np.repeat(np.arange(12), [8, 12, 16, 24, 28, 32] * 2),
    year=np.arange(240) % 9,
    size=_RNG.integers(0, 4, 240),
    # With few values of the covariate, the case-control model is quick.
    z=lambda d: (d.a > 0.5).where(d.index % 2 == 0).astype(float),
)
DATA["treated"] = 1.0 * (DATA.firm % 3 == 0)
DATA["level"] += 0.5 * _RNG.normal(size=12)[DATA.firm]
FIXED = {
    "spline": {"smoothing": 3e-3},
    "exponential": {"bandwidth": 0.2},
    "normal": {"bandwidth": 0.3},
}
built_in = pytest.mark.parametrize("kind", BUILT_IN)


def fit(kind, data=DATA, terms="b", **options):
    return build(kind, data, terms, **FIXED.get(kind, {}) | options).fit()


@functools.cache
def clustered(kind):
    return fit(kind, terms="b + treated", groups="firm")


@built_in
def test_whole_weights_give_the_estimates_of_repeated_rows(kind):
    weighted, repeated = (
        fit(kind, weights="size"),
        fit(kind, DATA.loc[DATA.index.repeat(DATA["size"])]),
    )
    assert_allclose(weighted.params, repeated.params, atol=1e-6)
    assert_allclose(weighted.nuisance([0.5, 1]), repeated.nuisance([0.5, 1]), atol=1e-5)
    assert weighted.cov_type == "jackknife" and weighted.nobs == (DATA["size"] > 0).sum()


@built_in
def test_rows_without_weight_the_unit_of_weights_and_row_order_change_nothing(kind):
    wild = DATA.copy()
    wild.loc[DATA["size"] == 0, ["b", "wait", "event", "case"]] = -1e3
    kept = DATA[DATA["size"] > 0].assign(size=lambda d: 1e9 * d["size"]).iloc[::-1]
    ours, theirs = (build(kind, d, weights="size", groups="firm").fit() for d in (wild, kept))
    assert_allclose(ours.summary_frame(), theirs.summary_frame(), atol=1e-5)
    assert len(ours.fittedvalues) == 240


@pytest.mark.parametrize("groups", [None, "firm", ["firm", "year"]])
def test_a_straight_spline_has_the_jackknife_of_least_squares(groups):
    options = {"weights": None if groups == "firm" else "size", "groups": groups}
    ours = fit("spline", terms="b + treated", smoothing=1e4, **options)
    peer = pm.LinearModel.from_formula("level ~ a + b + treated + t", DATA, **options).fit(
        cov_type="jackknife"
    )
    names = ours.params.index
    assert_allclose(ours.bse, peer.bse[names], rtol=1e-5)
    if groups == "firm":
        assert_allclose(ours.cov_params(), peer.cov_params().loc[names, names], rtol=1e-5)
        assert_allclose(ours.df_inference, peer.df_inference[names], rtol=1e-5)
    if groups is None:
        wls = sm.WLS.from_formula(
            peer.model.formula, used := DATA[DATA["size"] > 0], weights=used["size"]
        )
        errors = wls.fit(cov_type="HC3").bse[names]
        assert_allclose(ours.bse, errors * np.sqrt(1 - 1 / ours.nobs), rtol=1e-6)


@pytest.mark.parametrize("smooth", ["t", "I"])
def test_the_spline_matches_cr3_from_the_dense_hat_matrix(smooth):
    data = DATA.assign(I=DATA.firm**1.5)
    res = fit("spline", data, "b + treated", groups="firm", smooth=smooth)
    model, points = res.model, np.quantile(data[smooth], [0, 0.3, 0.8])
    smoother = smoother_matrix(model.smooth, res.smoothing)
    rough = model.exog - smoother @ model.exog
    solve = np.linalg.solve(model.exog.T @ rough, rough.T)
    curve = smoother_matrix(model.smooth, res.smoothing, points) @ (
        np.eye(240) - model.exog @ solve
    )
    rest, effects = np.eye(240) - smoother - rough @ solve, []
    for rows in data.groupby("firm").indices.values():
        inflated = np.linalg.solve(rest[np.ix_(rows, rows)], res.resid.to_numpy()[rows])
        effects.append(np.vstack([solve, curve])[:, rows] @ inflated)
    errors = np.sqrt(11 / 12 * np.square(effects).sum(axis=0))
    assert_allclose(res.bse, errors[:3], rtol=0.01)
    predicted = res.get_prediction(pd.DataFrame({"a": 0, "b": 0, "treated": 0, smooth: points}))
    # Predictions add an allowance for bias.
    assert (predicted.se > 0.98 * errors[3:]).all() and (predicted.se < 1.1 * errors[3:]).all()


@built_in
def test_it_is_near_really_leaving_out_each_cluster(kind):
    res = clustered(kind)
    others = [fit(kind, DATA[DATA.firm != g], "b + treated") for g in range(12)]
    moves = np.array([other.params - res.params for other in others])
    assert_allclose(res.bse, np.sqrt(11 / 12 * (moves**2).sum(axis=0)), rtol=0.2)
    assert_allclose(res.params, fit(kind, terms="b + treated").params)
    assert res.df_inference["treated"] < res.df_inference["b"] < 11
    if kind == "exponential":
        new = DATA.iloc[:4]
        moves = np.log([other.predict(new) / res.predict(new) for other in others])
        bias = np.log(res.predict(new)) - res._twin_curve.index(res.model.exog[:4], new.t.values)
        errors = np.sqrt((res.get_prediction(new).se / res.predict(new)) ** 2 - bias**2)
        assert_allclose(errors, np.sqrt(11 / 12 * (moves**2).sum(axis=0)), rtol=0.2)


@built_in
def test_wilks_intervals_invert_the_rescaled_test_and_survive_saving(kind):
    res = pickle.loads(pickle.dumps(clustered(kind)))
    wilks, wald = (res.conf_int(method=m, names="treated").to_numpy()[0] for m in ("wilks", "wald"))
    assert_allclose([res.lr_test({"treated": end}).pvalue for end in wilks], 0.05, rtol=1e-3)
    assert_allclose(wilks, wald, atol=0.1 * np.ptp(wald))
    text = res.summary().as_text()
    res.remove_data()
    assert res.summary().as_text() == text and "No. Groups:" in text
    if kind != "current_status":
        new = DATA.iloc[:8:2]
        assert (
            res.get_prediction(new)
            .summary_frame()
            .equals(clustered(kind).get_prediction(new).summary_frame())
        )
        assert (res.get_prediction(new).df < 12).all()


def test_on_a_quadratic_profile_the_joint_tests_agree():
    res = clustered("spline")
    for hypothesis in ("a = 0.7, b = -0.4", "a + treated = 1"):
        assert res.lr_test(hypothesis).pvalue == pytest.approx(res.wald_test(hypothesis).pvalue)
    few = fit("spline", terms="b + w", groups=DATA.index % 2)
    with pytest.warns(pm.InferenceWarning, match="too few clusters"):
        assert np.isnan(few.lr_test("a = 0, b = 0, w = 0").pvalue)


@pytest.mark.parametrize("kind", ["spline", "exponential", "normal", "current_status"])
def test_a_coefficient_that_one_cluster_determines_has_no_error(kind):
    with pytest.warns(pm.InferenceWarning, match="no standard error for alone:"):
        res = fit(kind, DATA.assign(alone=1.0 * (DATA.firm == 4)), "b + alone", groups="firm")
    assert list(res.bse.isna()) == [False] * (len(res.bse) - 1) + [True]
    assert res.bse["b"] == pytest.approx(clustered(kind).bse["b"], rel=0.25)


def test_selection_does_not_take_cluster_noise_for_effects():
    rng, firm = np.random.default_rng(0), np.arange(900) % 30
    data = (
        frame(900)
        .assign(firm=firm)
        .join(pd.DataFrame(rng.normal(size=(30, 8))[firm]).add_prefix("x"))
    )
    data["level"] += rng.normal(size=30)[firm]
    terms = "b + " + " + ".join(f"x{k}" for k in range(8))
    assert len(build("spline", data, terms).fit_regularized().selected) > 4
    res = build("spline", data, terms, groups="firm").fit_regularized()
    assert res.selected == ["a", "b"]
    peer = build("spline", data, groups="firm", smoothing=res.smoothing).fit()
    assert_allclose(res.refit().summary_frame(names=["a", "b"]), peer.summary_frame(), rtol=1e-5)
    assert_allclose(res.bse[:2], peer.bse, rtol=1e-5)
    nothing = res.model.fit_regularized(alpha=1e9)
    assert "0 of 10" in nothing.summary(0.05, "wilks").as_text()
    assert np.isfinite(nothing.nuisance_band()).all(axis=None)


def test_bad_weights_and_groups_are_named():
    for options, message in [
        ({"weights": -DATA["size"]}, "weights must be at least 0"),
        ({"weights": 0 * DATA["size"]}, "only zeros"),
        ({"groups": 0 * DATA.firm}, "at least 2 clusters"),
        ({"groups": ["firm", "year", "g"]}, "one column, or two"),
    ]:
        with pytest.raises(pm.InputError, match=message):
            build("spline", DATA, **options)
    with pytest.raises(pm.InputError, match="would ignore the groups"):
        clustered("spline").model.fit(cov_type="efficient")
    for option in ("weights", "groups"):
        with pytest.raises(pm.UnsupportedError, match=f"{option} needs each row's part"):
            build("profile", DATA, **{option: "size"})
    with pytest.raises(pm.UnsupportedError, match="only their sum"):
        build("profile").fit(cov_type="jackknife")
    with pytest.raises(pm.UnsupportedError, match="only their sum"):
        build("profile").fit().coverage_check()


@pytest.mark.filterwarnings("error::pelmodels.SmallSampleWarning")
def test_an_interval_that_the_jackknife_doubts_warns_once_and_the_advice_works():
    rare = 1.0 * (DATA.index % 40 == 0)
    noise = np.random.default_rng(0).normal(size=240)
    model = build(
        "spline",
        frame(240).assign(rare=rare, level=lambda d: d.level + 3 * rare * noise),
        "b + rare",
    )
    res = model.fit()
    with pytest.warns(pm.SmallSampleWarning, match=r"as little as \d+% for rare:") as caught:
        text = res.summary().as_text()
    assert len(caught) == 1 and "coverage_check" in text
    cured = model.fit(cov_type="Jackknife")
    assert_allclose(res.coverage_check(), cured.coverage_check())
    assert_allclose(res.coverage_check().iloc[:, :3].T, [res.bse, cured.bse, cured.df_inference])
    assert (
        "may cover" not in cured.summary().as_text() + fit("spline", frame(240)).summary().as_text()
    )
