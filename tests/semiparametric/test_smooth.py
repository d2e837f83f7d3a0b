import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from tests.semiparametric.samples import build, frame


def test_the_pointwise_band_of_a_spline_is_its_prediction_interval_at_zero():
    res, points = build("spline").fit(), np.array([0.2, 0.9, 1.7])
    band = res.nuisance_band(points, 0.1, simultaneous=False)
    errors = res.get_prediction(pd.DataFrame({"a": 0, "b": 0, "t": points})).se
    assert_allclose(band.upper - band.estimate, stats.t.isf(0.05, res.df_resid) * errors, rtol=0.01)


@pytest.mark.parametrize("kind", ["spline", "exponential"])
def test_the_band_at_the_means_is_that_of_centred_regressors(kind):
    data, options = frame().assign(a=lambda d: d.a + 30), {"groups": np.arange(200) % 20}
    centred = data.assign(a=data.a - data.a.mean(), b=data.b - data.b.mean())
    res, peer = (build(kind, d, **options).fit() for d in (data, centred))
    assert_allclose(res.nuisance_band(at_means=True), peer.nuisance_band(), atol=1e-4)


def test_the_band_of_a_straight_line_is_just_inside_scheffes():
    res = build("spline", frame().assign(a=lambda d: d.a - d.t / 2), smoothing=1e4).fit()
    whole, single = (res.nuisance_band([1.0], simultaneous=s) for s in (True, False))
    ratio = (whole.upper - whole.lower).item() / (single.upper - single.lower).item()
    assert 0.97 < ratio * 1.96 / np.sqrt(stats.chi2.ppf(0.95, 2)) < 1.01


@pytest.mark.parametrize("kind", ["exponential", "normal"])
def test_a_kernel_band_holds_the_curve_where_the_estimate_is_biased(kind):
    rng, z = np.random.default_rng(0), np.linspace(0, 1, 4000)
    x, truth = rng.normal(size=4000), 6 * z
    y = (
        rng.exponential(np.exp(x + truth))
        if kind == "exponential"
        else rng.normal(x, np.exp(3 * z))
    )
    band = pm.KernelModel(y, x, smooth=z, family=kind, bandwidth=0.1).fit().nuisance_band()
    band = band if kind == "exponential" else np.log(band)
    truth = 6 * band.index
    assert band.estimate.iloc[0] > 0.4 and (band.upper - band.lower).median() < 0.6
    assert (band.lower < truth).all() and (truth < band.upper).all()


def test_jackknife_predictions_allow_for_the_bias_of_a_kernel():
    rng, z = np.random.default_rng(0), np.linspace(0, 1, 4000)
    model = pm.KernelModel(rng.exponential(np.exp(6 * z)), rng.normal(size=4000), smooth=z)
    with pytest.warns(pm.InferenceWarning, match="kernel's bias"):
        plain = model.fit().get_prediction([[0.0]], smooth=0).conf_int()[0, 0]
    robust = model.fit(cov_type="jackknife").get_prediction([[0.0]], smooth=0).conf_int()[0, 0]
    assert robust < 1 < plain


def test_a_band_allows_for_a_bend_that_the_fit_took_for_a_line():
    z, x = np.linspace(0, 1, 400), np.resize([0, 1, 1, 0, -1], 400)
    res = pm.PartialSplineModel(x + np.resize([1, -1], 400), x, smooth=z).fit()
    line = pm.PartialSplineModel(res.model.endog, x, smooth=z, smoothing=res.smoothing).fit()
    chosen, given = (fit.nuisance_band([0.5]).upper.item() for fit in (res, line))
    assert res.edf < 2.01 and chosen > 1.5 * given


def test_smoothing_does_not_follow_the_noise_of_clusters_or_heavy_rows():
    rng, firm = np.random.default_rng(0), np.arange(800) % 25
    z, x, shared = rng.uniform(size=25)[firm], rng.normal(size=800), rng.normal(size=25)[firm]
    y = x + z + shared + rng.normal(size=800)
    edf = [pm.PartialSplineModel(y, x, smooth=z, groups=g).fit().edf for g in (None, firm)]
    assert edf[0] > 15 and edf[1] < 6
    wait = rng.exponential(np.exp(x + z + shared))
    models = [pm.KernelModel(wait, x, smooth=z, groups=g, bandwidth="cv") for g in (None, firm)]
    assert models[1].bandwidth > 5 * models[0].bandwidth
    z, weights = rng.uniform(size=800), rng.lognormal(0, 1.5, 800)
    y = x + np.sin(6 * z) + rng.normal(size=800)
    assert 3 < pm.PartialSplineModel(y, x, smooth=z, weights=weights).fit().edf < 12


def test_the_folds_do_not_depend_on_the_order_of_tied_rows():
    data = frame().assign(t=lambda d: d.t.round(1), size=np.resize([1, 2, 9], 200))
    first, second = (
        build("spline", d, weights="size").fit() for d in (data, data.sort_values("a"))
    )
    assert first.smoothing == pytest.approx(second.smoothing, rel=1e-6)


def test_the_plot_has_the_band_while_there_are_data():
    res = build("spline", groups=np.arange(200) % 20).fit()
    (drawn,) = res.plot_nuisance().axes[0].collections
    assert drawn.get_paths()[0].vertices[:, 1].max() == res.nuisance_band().upper.max()
    assert drawn.get_label() == "95% simultaneous band"
    res.remove_data()
    assert not res.plot_nuisance().axes[0].collections
    plt.close("all")


def test_there_is_no_band_beside_the_clusters_own_dummies():
    with pytest.warns(pm.InferenceWarning, match="no standard error"):
        res = build("spline", terms="g", groups="g").fit()
    with pytest.warns(pm.InferenceWarning, match="no band"):
        assert res.nuisance_band().lower.isna().all()


def test_prediction_intervals_warn_of_the_kernels_bias():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(600, 1)), rng.uniform(size=600), rng.exponential(size=600)
    flat, steep = (
        pm.KernelModel(noise * np.exp(x[:, 0] + slope * z), x, smooth=z, family="exponential").fit()
        for slope in (0, 6)
    )
    assert np.isfinite(flat.get_prediction().se).all()
    with pytest.warns(pm.InferenceWarning, match="kernel's bias"):
        steep.get_prediction([[0.0]], smooth=0.01)
