import itertools
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pelmodels as pm
from pelmodels.reporting import figures
from tests import toys


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legible(figure):
    """Check a figure as it is drawn, and return its first axes."""
    figure.canvas.draw()
    ax = figure.axes[0]
    assert figure.get_figwidth() == 3.5 and ax.get_xlabel()
    box = figure.get_tightbbox()
    assert box.x0 >= 0 and box.x1 <= 3.5 and box.y0 >= 0 and box.y1 <= figure.get_figheight()
    lower, upper = ax.get_xlim()
    labels = [t for t in ax.get_xticklabels(which="both") if lower <= t.get_position()[0] <= upper]
    boxes = [t.get_window_extent() for t in labels if t.get_text() and not t.get_rotation()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    return ax


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_path(sparse):
    figure = sparse.plot_path()
    drawn = lines(legible(figure))
    assert {"d", "w"} <= drawn.keys() and drawn["chosen level"][0, 0] == sparse.alpha
    assert_allclose(figure.axes[1].lines[0].get_xydata(), sparse.path[["alpha", sparse.criterion]])


def test_heat_map(wide):
    ax = legible(wide.plot_path())
    column, row = lines(ax)["chosen levels"][0].astype(int)
    assert ax.images[0].get_array()[row, column] == wide.path.ebic[wide.path.chosen].item()


def test_profile(iv):
    drawn = lines(legible(iv.plot_profile("d", alpha=0.1)))
    assert drawn["90% cut-off"][0, 1] == pytest.approx(stats.chi2.isf(0.1, 1))
    value, statistic = drawn["Wilks"][5]
    assert statistic == pytest.approx(iv.lr_test({"d": value}).statistic, rel=1e-5)


def test_projected_profile_of_an_unselected_term(wide):
    value, statistic = lines(legible(wide.plot_profile("x5")))["Projected"][5]
    expected = wide.lr_test({"x5": value}, method="projected").statistic
    assert statistic == pytest.approx(expected, rel=1e-5)


def test_region(iv):
    drawn = lines(legible(iv.conf_region(["d", "w"]).plot(n_points=6)))
    for label, test in (("Wilks, 95%", iv.lr_test), ("Wald, 95%", iv.wald_test)):
        d, w = drawn[label][2]
        assert test({"d": d, "w": w}).pvalue == pytest.approx(0.05, rel=1e-4)


def test_forest(sparse):
    ax = legible(sparse.plot_coefficients(method="wilks"))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["d", "w"]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, sparse.conf_int(method="wilks", names=["d", "w"]))


def test_a_projected_forest_has_the_projected_estimates(wide):
    ax, effects = legible(wide.plot_coefficients(method="projected")), wide.projected("x0")
    assert ax.lines[1].get_xdata()[0] == pytest.approx(effects.params.item())
    assert effects.params.item() != pytest.approx(wide.params.x0) and "projected" in ax.get_xlabel()


def test_ratios_lie_on_a_logarithmic_axis(data):
    res = toys.MODELS["glm"](data).fit()
    ax = legible(res.plot_coefficients(eform=True))
    assert ax.get_xscale() == "log" and ax.get_xlabel().startswith("Rate ratio")
    assert ax.lines[0].get_xdata()[0] == 1
    assert_allclose(ax.lines[1].get_xdata(), np.exp(res.params[1:]))
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, np.exp(res.conf_int()[1:]))
    huge = toys.MODELS["linear"](data.assign(d=data.d / 1e4)).fit()
    assert np.isfinite(legible(huge.plot_coefficients(eform=True)).get_xlim()).all()


def test_a_fit_with_targets_draws_them_by_projection(plain):
    res = plain.model.fit_regularized(targets="d")
    for shown in (res, res.projected()):
        ax = legible(shown.plot_coefficients(eform=True))
        assert [label.get_text() for label in ax.get_yticklabels()] == ["d"]
        ends = ax.collections[0].get_segments()[0][:, 0]
        assert_allclose(np.log(ends), res.projected().conf_int().loc["d"])


def test_long_names_and_numbers_stay_apart(data):
    names = [
        f"the share of all {k} households that have a loan from a bank" for k in ("rich", "poor")
    ]
    names = [f"C(region of residence)[T.north]:{name}" for name in names]
    exog = data[["d", "w"]].set_axis(names, axis=1)
    res = pm.LinearModel(data.y * 1e-4, exog).fit_regularized()
    legend = legible(res.plot_path()).get_legend().get_texts()
    for first, second, *_ in (legend, legible(res.plot_coefficients()).get_yticklabels()):
        assert "rich" in first.get_text() and "poor" in second.get_text()
    legible(res.plot_profile(0))


@given(st.lists(st.text("ab", max_size=40), unique=True))
def test_different_names_get_different_labels(names):
    assert len(set(figures.distinct(names, 12))) == len(names)


def test_weights(iv):
    assert_allclose(legible(iv.plot_weights()).lines[1].get_ydata(), 120 * iv.implied_probs)


def test_moments(wide):
    heights = np.array(legible(wide.plot_moments()).collections[0].get_segments())[:, 1, 1]
    assert heights.max() == pytest.approx(wide.overid_test().statistic)


def test_names_are_not_read_as_mathematics(data):
    exog = data[["d", "w"]].set_axis([r"$\a_$ and a name that goes on and on", "_x"], axis=1)
    res = pm.LinearModel(data.y, exog).fit_regularized(alpha=[0.01, 0.1])
    legible(res.plot_coefficients())
    legend = legible(res.plot_path()).get_legend()
    assert any(text.get_text().endswith("_x") for text in legend.get_texts())


@pytest.mark.parametrize("kind", toys.MODELS)
def test_each_model_draws_on_given_axes(data, kind):
    res = toys.MODELS[kind](data).fit_regularized(alpha=[0.02, 0.05])
    figure, axes = plt.subplots(4)
    assert res.plot_path(axes[0]) is res.plot_weights(axes[1]) is figure
    assert res.plot_coefficients(ax=axes[2]) is res.plot_profile(0, ax=axes[3]) is figure
    assert all(ax.has_data() for ax in axes) and len(plt.get_fignums()) == 1


def test_refusals(plain):
    with pytest.raises(pm.UnsupportedError, match="fit_regularized"):
        plain.plot_path()
    with pytest.raises(pm.UnsupportedError, match="nothing to plot"):
        plain.plot_moments()
    assert not plt.get_fignums()


def test_without_matplotlib(sparse, monkeypatch):
    region = sparse.conf_region(["d", "w"])
    for plot in (sparse.plot_path, sparse.plot_coefficients, sparse.plot_weights, region.plot):
        with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"pelmodels\[plot\]"):
            patch.setitem(sys.modules, "matplotlib.pyplot", None)
            plot()
