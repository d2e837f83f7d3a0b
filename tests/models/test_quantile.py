import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pelmodels as pm
from docs.examples.datasets import from_r
from tests import toys

R = json.loads((Path(__file__).parents[1] / "references/single_index.json").read_text())
DATA = toys.frame()
IV = "y ~ w + [d ~ z1 + z2]"


def model(formula="y ~ d + w", data=DATA, **options):
    return pm.QuantileModel.from_formula(formula, data, **options)


def scores(res, params=None):
    """The moments, as the manual defines them."""
    own, params = res.model, np.asarray(res.params if params is None else params)
    instruments = own.exog if own.instrument is None else own.instrument
    below = stats.norm.cdf((own.exog @ params - own.endog) / own.smoothing)
    return instruments * (own.quantile - below)[:, None]


@pytest.mark.parametrize("peer", R["engel"], ids=lambda peer: str(peer["quantile"]))
def test_engel_as_in_r(peer):
    data = sm.datasets.engel.load_pandas().data
    res = model("foodexp ~ income", data, quantile=peer["quantile"]).fit()
    assert (np.abs(res.params - peer["params"]) < np.divide(peer["bse"], 2)).all()
    sharp = model("foodexp ~ income", data, quantile=peer["quantile"], smoothing=1e-4).fit()
    assert_allclose(sharp.params, peer["params"], rtol=1e-4)


# The tails of 80 Cauchy errors have gaps.
@pytest.mark.filterwarnings("ignore:.*have a gap near the quantile")
@settings(max_examples=15)
@given(st.floats(0.1, 0.9), st.integers(-8, 8), st.integers(0, 99), st.sampled_from([1, 3, 30]))
def test_the_fit_solves_the_moments_in_any_units_and_order(q, power, seed, df):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.normal(size=(80, 2)))
    y, unit = x.sum(axis=1) + rng.standard_t(df, 80), 10.0**power
    res, order = pm.QuantileModel(y, x, q).fit(), rng.permutation(80)
    assert_allclose(scores(res).mean(axis=0), 0, atol=1e-7)
    mirrored = pm.QuantileModel(-unit * (y + 5)[order], x[order], 1 - q).fit()
    assert_allclose(mirrored.model.smoothing / unit, res.model.smoothing, rtol=1e-6)
    assert_allclose(-mirrored.params / unit - [5, 0, 0], res.params, atol=1e-5)
    assert_allclose(mirrored.bse / unit, res.bse, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_instruments_in_any_units(unit):
    res, expected = (model(IV, DATA.assign(y=DATA.y * u)).fit() for u in (unit, 1))
    assert_allclose([res.params / unit, res.bse / unit], [expected.params, expected.bse], rtol=1e-5)


def test_a_wild_response_changes_nothing():
    top = DATA.index == model().fit().resid.idxmax()
    res, expected = (model(data=DATA.assign(y=DATA.y + far * top)).fit() for far in (1e12, 1e3))
    assert_allclose(res.params, expected.params, atol=0.05 * expected.bse.min())


def test_standard_errors_reach_their_limit():
    x = sm.add_constant(np.random.default_rng(0).normal(size=(40_000, 2)))
    res = pm.QuantileModel(x[:, 1], x[:, ::2], 0.8).fit()
    limit = np.sqrt(0.8 * 0.2 / 40_000) / stats.norm.pdf(stats.norm.ppf(0.8))
    # A density from ν rows has a relative error of 1/√ν.
    assert (np.abs(res.bse / limit - 1) < 3 / np.sqrt(res.df_inference)).all()
    assert res.df_inference.min() > 300


@pytest.mark.parametrize("options", [{}, {"groups": DATA.subject, "weights": DATA.visit + 1}])
def test_instruments_agree_with_moments_written_out(options):
    res = model(IV, quantile=0.3, **options).fit()
    general = pm.MomentModel.from_function(
        lambda params, _: scores(res, params), DATA.y, res.params.to_numpy() + 0.02, **options
    ).fit()
    assert_allclose(res.params, general.params, atol=1e-5)
    assert_allclose(
        res.lr_test("d = 2").statistic, general.lr_test(([[0, 0, 1]], [2])).statistic, rtol=1e-5
    )
    own = res.model
    arrays = pm.QuantileModel(own.endog, own.exog, 0.3, instrument=own.instrument, **options)
    assert_allclose(arrays.fit().params, res.params)


def test_instruments_find_an_effect_that_varies_with_the_quantile():
    rng = np.random.default_rng(0)
    rank, z, noise = rng.uniform(size=(3, 5000))
    d = 2 * z + rank + noise
    data = pd.DataFrame({"y": stats.norm.ppf(rank) + (1 + rank) * d, "d": d, "z": z})
    for q in (0.2, 0.8):
        res = model("y ~ [d ~ z]", data, quantile=q).fit()
        assert abs(res.params["d"] - 1 - q) < 3 * res.bse["d"] < 0.4
        # The mean effect, 1.5, is what a test on the residuals' regression would accept.
        assert res.anderson_rubin_test(1.5).pvalue < 0.01 < res.anderson_rubin_test(1 + q).pvalue


def test_wilks_does_not_pay_for_the_density():
    """Its law is that of least squares on the scores, which estimates none."""
    res = model(quantile=0.9).fit()
    linear = pm.LinearModel(scores(res)[:, 0], res.model.exog)
    robust, plain = linear.fit(cov_type="jackknife"), linear.fit()
    test, ratio = res.lr_test("d = 2.15"), (plain.bse[1] / robust.bse[1]) ** 2
    assert res.df_inference["d"] < robust.df_inference[1] / 3
    assert_allclose(
        test.pvalue, stats.f.sf(ratio * test.statistic, 1, robust.df_inference[1]), 0.02
    )


def test_the_wilks_interval_of_a_quantile_is_the_binomial_one():
    y = np.random.default_rng(0).exponential(size=2000)

    def excess(share):
        return 4000 * stats.entropy([share, 1 - share], [0.75, 0.25]) - stats.chi2.ppf(0.95, 1)

    ends = np.quantile(y, [optimize.brentq(excess, 0.75, far) for far in (0.5, 0.9)])
    res = pm.QuantileModel(y, np.ones(2000), 0.75).fit()
    assert_allclose(res.conf_int(method="wilks")[0], ends, atol=np.ptp(ends) / 8)


@pytest.mark.parametrize("formula", ["y ~ d + w + rare", "y ~ w + rare + [d ~ z1 + z2]"])
def test_a_rare_dummy_has_an_error_near_its_limit(formula):
    res = model(formula, DATA.assign(rare=1.0 * (DATA.index < 8))).fit()
    assert 0.5 < res.bse["rare"] / np.sqrt(np.pi / 2 / 8) < 2


def test_the_jackknife_is_near_real_refits():
    block = DATA.subject // 2
    res = model(smoothing=0.4, groups=block).fit()
    refits = [model(data=DATA[block != k], smoothing=0.4).fit().params for k in range(25)]
    assert_allclose(res.bse, np.sqrt(24 * np.var(refits, axis=0)), rtol=0.03)


def test_frequencies_are_repeated_rows():
    res = model(IV, quantile=0.7, freq_weights=DATA.visit).fit()
    expected = model(IV, DATA.loc[DATA.index.repeat(DATA.visit)], quantile=0.7).fit()
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)


def test_selection_among_more_columns_than_rows():
    """x3 moves the spread alone, and so every quantile but the median."""
    data = toys.wide_frame(200, 220)
    data["x3"], noise = 1.0 * (data.x3 > 0), np.random.default_rng(1).normal(size=200)
    data["y"] = 3 * data.x0 - 2 * data.x1 + (0.2 + 3 * data.x3) * noise
    assert model("y ~ .", data).fit_regularized().selected == ["Intercept", "x0", "x1"]
    res = model("y ~ .", data, quantile=0.85).fit_regularized(targets=["x4"])
    assert res.selected == ["Intercept", "x0", "x1", "x3", "x4"]
    lower, upper = res.projected().conf_int().loc["x4"]
    assert -1 < lower < 0 < upper < 1


def test_doubtful_instruments():
    data = DATA.assign(bad=DATA.y - 2 * DATA.d - DATA.w + DATA.noise)
    res = model("y ~ w + [d ~ z1 + z2 + bad]", data).fit_regularized(doubtful=["z2", "bad"])
    oracle = model(IV).fit()
    assert res.invalid_moments == ["bad"]
    assert_allclose(res.params, oracle.params, atol=oracle.bse.min() / 4)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    res, stream = model(IV, quantile=0.75).fit(), io.BytesIO()
    text, rows = str(res.summary()), res.get_prediction(DATA.head()).summary_frame()
    ends = res.conf_int(method="wilks", names=["d"])
    res.save(stream, remove_data=remove_data)
    loaded = pm.load(io.BytesIO(stream.getvalue()))
    assert "Quantile:" in text and "Smoothing:" in text and str(loaded.summary()) == text
    assert_allclose(loaded.get_prediction(DATA.head()).summary_frame(), rows)
    assert remove_data or np.allclose(loaded.conf_int(method="wilks", names=["d"]), ends)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        *(
            ("y ~ w", {"quantile": q}, "above 0 and below 1")
            for q in (0, 1, 90, np.nan, [0.1, 0.9])
        ),
        ("y ~ w", {"smoothing": 0}, "smoothing must be a finite number above 0"),
        ("y ~ w", {"bandwidth": 0.3}, "counts the lags.*use smoothing="),
        ("I(0 * y + 3) ~ w", {}, "is 3 in every row"),
        ("I(2 * w) ~ w", {}, "fits every row exactly"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(formula, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ w", {}, "'count' has only 7 distinct values"),
        ("np.maximum(y, 0) ~ noise", {"quantile": 0.2}, "is tied at 0"),
        ("y ~ w", {"quantile": 0.99}, "About 2 of the 200 rows lie beyond"),
        ("y ~ I(subject > 2)", {"quantile": 0.9}, r"beyond the quantile 0.9 for .* \(12 rows\)"),
        ("y ~ w", {"quantile": 0.8, "smoothing": 10}, "smoothing=10 is too wide"),
    ],
)
def test_doubtful_input_warns(formula, options, message):
    with pytest.warns(pm.SpecificationWarning, match=message):
        model(formula, **options).fit()


@pytest.mark.parametrize("cov_type", ["jackknife", "efficient"])
def test_a_gap_beside_the_quantile_warns_and_wilks_spans_it(cov_type):
    wages = from_r("ISLR", "Wage")
    top = wages.education.str.startswith("5")
    with pytest.warns(pm.SpecificationWarning, match=r"of top\[T.True\] is too short.*wilks"):
        res = model("wage ~ top", wages.assign(top=top), quantile=0.9).fit(cov_type=cov_type)
    # The order statistics that bound a quantile, whatever the distribution.
    ranks = stats.binom.ppf([0.025, 0.975], top.sum(), 0.9).astype(int)
    exact = np.sort(wages.wage[top])[ranks] - res.params["Intercept"]
    assert res.conf_int().iloc[1, 0] > exact[0] + 30
    assert_allclose(res.conf_int(method="wilks").iloc[1], exact, atol=5)


def test_ties_far_from_the_quantile_do_not_matter():
    censored = model("np.maximum(y, -4) ~ noise", quantile=0.8).fit()
    whole = model("y ~ noise", quantile=0.8).fit()
    assert_allclose(censored.params, whole.params, atol=whole.bse.min() / 20)
