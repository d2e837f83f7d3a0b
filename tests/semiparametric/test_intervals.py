import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.semiparametric.samples import build, frame


def test_a_wilks_table_shows_likelihood_ratios():
    res = build("current_status").fit()
    table, test = res.summary_frame(intervals="wilks"), res.lr_test("b = 0")
    assert_allclose(table.loc["b", ["LR", "P>LR"]], [test.statistic, test.pvalue])
    assert "P>|z|" not in res.summary(intervals="wilks").as_text()


def test_eform_gives_hazard_ratios():
    res = build("current_status").fit()
    assert_allclose(res.summary_frame(eform=True).iloc[:, -2:], np.exp(res.conf_int()))
    text = res.summary(eform=True).as_text()
    assert f"{np.exp(res.params.b):.4f}" in text and "hazard ratio" in text


def test_simultaneous_intervals_have_the_level_of_the_joint_normal_law():
    res = build("spline", terms="b + w").fit()
    ends = res.conf_int(simultaneous=True)
    law = stats.multivariate_normal(res.params, res.cov_params(), seed=0)
    assert law.cdf(ends[1], lower_limit=ends[0]) == pytest.approx(0.95, abs=0.002)
    table = res.summary_frame(intervals="wilks", adjust="max")
    assert_allclose(table.iloc[:, -2:], ends, atol=1e-6)
    assert 1 < table.loc["w", "P adj"] / res.pvalues["w"] < 3
    assert "Holm adjustment for 2" in res.summary(names=["b", "w"], adjust="holm").as_text()


def test_a_term_stands_for_its_columns():
    model, levels = build("spline", frame(), "b + g"), ["g[T.q]", "g[T.r]"]
    res = model.fit(bounds={"a": (0, 2), "b": (-2, 0), "g": (-1, 1)}, start="random")
    assert list(res.conf_int(names="g").index) == levels
    assert res.lr_test("g").statistic == pytest.approx(res.lr_test(np.eye(4)[:2]).statistic)
    assert list(model.fit(start={"a": 1, "b": 0, "g": 2}).iterates.loc[0, levels].round(9)) == [
        2,
        2,
    ]
    assert model.fit_regularized(alpha=1e9, penalty_weights={"g": 0}).selected == levels
