import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import pelmodels.semiparametric as pm
from pelmodels.exceptions import IdentificationError, SeparationWarning
from tests.reference import dataset
from tests.semiparametric.samples import build, frame


def pooled_adjacent_violators(event, risk, time):
    """The textbook algorithm, with a root found for each pooled block."""

    def level(rows):
        failed, exposure = risk[rows & event], risk[rows & ~event].sum()
        if failed.size == 0 or exposure == 0:
            return np.inf if failed.size else 0.0
        return optimize.brentq(
            lambda x: (failed / np.expm1(np.minimum(x * failed, 500))).sum() - exposure,
            1e-12,
            1e9,
            xtol=1e-15,
        )

    blocks = []
    for moment in np.unique(time):
        rows = time == moment
        while blocks and blocks[-1][1] >= level(rows):
            rows = rows | blocks.pop()[0]
        blocks.append((rows, level(rows)))
    return sum(np.where(rows, value, 0.0) for rows, value in blocks)


def test_lung_tumours_in_mice():
    mice = dataset("mice_lung_tumor")
    fit = pm.CurrentStatusModel.from_formula("tumor ~ germfree", mice, time="time").fit()
    assert fit.params["germfree"] == pytest.approx(0.6785, abs=5e-5)
    assert fit.llf == pytest.approx(-76.56894, abs=5e-6)


@pytest.mark.parametrize("decimals", [1, 9])
@pytest.mark.parametrize("params", [(0, 0), (0.8, -0.5), (-2, 2)])
def test_the_npmle_is_that_of_pooling_adjacent_violators(decimals, params):
    data = frame(120).round({"t": decimals})
    model, event = build("current_status", data), data.event.to_numpy() == 1
    risk = np.exp(model.exog @ params)
    hazard = pooled_adjacent_violators(event, risk, data.t.to_numpy())
    assert_allclose(model.nuisance(params, data.t), hazard, rtol=1e-7)
    expected = np.log(-np.expm1(-hazard * risk)[event]).sum() - (hazard * risk)[~event].sum()
    assert model.profile_loglike(params) == pytest.approx(expected, abs=1e-9)


def test_with_few_examination_times_it_is_a_binomial_glm():
    data = frame(1000).assign(t=lambda d: np.ceil(1.5 * d.t))
    fit = build("current_status", data).fit()
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM.from_formula("event ~ 0 + C(t) + a + b", data, family=family).fit(method="newton")
    assert_allclose(fit.params, peer.params[3:], atol=1e-7)
    assert_allclose(fit.bse, peer.bse[3:], rtol=5e-3)
    assert_allclose(fit.baseline_cumulative_hazard, np.exp(peer.params[:3]), rtol=1e-6)
    assert_allclose(fit.predict(), peer.fittedvalues, atol=1e-7)


def test_a_wide_model_differences_its_gradient():
    model = build("current_status", terms="b + g + w + level")
    fit = model.fit()
    assert fit.construction == "difference" and fit.required_steps == 3
    assert_allclose(fit.params, model.fit(construction="profile").params, atol=1e-7)


def test_survival_curves():
    data = frame()
    data.loc[data.t > 1.9, "event"] = 1
    fit = build("current_status", data).fit()
    new = pd.DataFrame({"a": [0.0, 1.0], "b": 0.0}, index=["low", "high"])
    curves = fit.predict_survival(new, [0, 0.5, 1.5, 9])
    assert_allclose(curves.loc["low"], np.exp(-fit.nuisance([0, 0.5, 1.5, 9])))
    assert_allclose(curves.loc["high"], curves.loc["low"] ** np.exp(fit.params["a"]))
    assert list(curves[0]) == [1, 1] and list(curves[9]) == [0, 0]
    assert_allclose(fit.predict(new, time=0.5, which="survival"), curves[0.5])
    assert_allclose(fit.predict(new, which="linear"), [0, fit.params["a"]])
    assert (np.diff(fit.predict_survival(new), axis=1) < 0).all()


def test_an_outlier_on_the_side_of_its_response_changes_nothing():
    data = frame()
    row = data.index[(data.event == 1) & data.t.between(0.9, 1.1)][0]
    fit = build("current_status", data.assign(a=data.a.mask(data.index == row, 1e5))).fit()
    assert_allclose(fit.params, build("current_status", data.drop(row)).fit().params, atol=1e-6)


@pytest.mark.parametrize("steps", [None, "required"])
def test_separation_is_proved_and_named(steps):
    data = frame(400).assign(c=lambda d: d.event * (d.index % 20 == 1))
    with pytest.warns(SeparationWarning, match="direction in c,") as caught:
        fit = build("current_status", data, "b + c").fit(steps, maxiter=10)
    assert len(caught) == 1 and not fit.converged and fit.bse.isna().all()


def test_data_without_information_are_refused():
    with pytest.raises(IdentificationError, match="later 't' than every survivor"):
        build("current_status", frame().assign(event=lambda d: d.t > 1))
    with pytest.raises(IdentificationError, match="both 0 and 1"):
        build("current_status", frame().assign(event=0))


def test_the_plot_is_for_a_typical_subject_if_the_baseline_is_far_from_the_data():
    data = frame().assign(b=lambda d: d.b + 60)
    res = build("current_status", data).fit()
    ax = res.plot_nuisance([0.5, 1.0]).axes[0]
    typical = res.predict(data[["a", "b"]].median().to_frame().T, time=1.0, which="cumhaz")
    assert ax.lines[0].get_ydata()[1] == pytest.approx(typical[0], rel=0.1)
    assert "median" in ax.get_ylabel()
    plt.close(ax.figure)
