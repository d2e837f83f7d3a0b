import numpy as np
import pytest
from linearmodels.iv import IVGMMCUE
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.studies.high_dimensions import mean_and_variance


def test_cue_and_its_j_statistic_agree_with_linearmodels():
    data, formula = toys.frame(), "y ~ 1 + w + [d ~ z1 + z2 + noise]"
    peer = IVGMMCUE.from_formula(formula, data, center=False).fit(opt_options={"tol": 1e-12})
    res = pm.IVModel.from_formula(formula, data).fit("cue")
    assert_allclose(res.params[peer.params.index], peer.params, atol=1e-6)
    assert res.overid_test("j").statistic == pytest.approx(peer.j_stat.stat, abs=1e-6)


def test_just_identified_models_have_nothing_to_test():
    test = toys.MODELS["linear"](toys.frame()).fit().overid_test()
    assert test.df == 0
    assert np.isnan(test.pvalue)


def test_redundant_moments_do_not_count():
    data = toys.frame().assign(total=lambda d: d.z1 + d.z2)
    with pytest.warns(pm.RedundantMomentsWarning, match="total"):
        res = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2 + total]", data).fit()
    plain = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", data).fit().overid_test()
    assert res.overid_test().df == 1
    assert res.overid_test().statistic == pytest.approx(plain.statistic)


def fit(seed, deviation):
    x = np.random.default_rng(seed).normal(size=(60, 40))
    x[:, 0] = 5 + deviation * x[:, 0]
    return pm.MomentModel.from_function(mean_and_variance, x, x.mean(axis=0)).fit_regularized()


@pytest.mark.parametrize("calibration", ["bootstrap", "gaussian"])
@pytest.mark.parametrize("deviation", [1.5, 2.5])
def test_the_maximum_test_names_a_moment_of_the_conflict(deviation, calibration):
    test = fit(0, deviation).overid_test("max", calibration=calibration)
    assert test.pvalue < 0.01
    assert test.offending[0] in ("g1", "g41")


def test_the_maximum_test_seldom_rejects_a_true_model():
    pvalues = np.array([fit(seed, 5).overid_test(n_resamples=99).pvalue for seed in range(30)])
    assert (pvalues <= 0.05).sum() <= 5
    assert 0.3 < pvalues.mean() < 0.75


def test_with_one_moment_to_spare_the_maximum_is_j():
    res = toys.MODELS["iv"](toys.frame(4000)).fit()
    assert res.overid_test("max").statistic == pytest.approx(res.overid_test("j").statistic, 0.02)


def test_a_spare_moment_is_not_drowned_by_those_of_unselected_parameters():
    table = fit(0, 5).overid_test().moments
    assert table.cutoff.nunique() == 2
    assert (table.cutoff != table.cutoff["g2"]).sum() == 1
    assert ((table.pvalue <= 0.05) == (table.statistic > table.cutoff)).all()


def test_the_maximum_test_of_a_variance_uses_bessels_correction():
    x = np.random.default_rng(0).normal(5, 5, size=(60, 40))
    x[:, 1:] -= x[:, 1:].mean(axis=0)
    res = pm.MomentModel.from_function(mean_and_variance, x, x.mean(axis=0)).fit_regularized()
    squares = (x[:, 0] - x[:, 0].mean()) ** 2
    expected = 60 * (squares.mean() * (1 + 1 / 60) - 25) ** 2 / squares.var()
    assert res.overid_test().statistic == pytest.approx(expected, rel=1e-4)
