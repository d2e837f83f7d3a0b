"""Selection among the controls of an instrumental-variable model."""

import numpy as np
import pytest
from linearmodels.datasets import card
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.studies.selection import confounded


def test_cards_return_to_schooling_stays():
    formula = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc4]"
    res = pm.IVModel.from_formula(formula, card.load()).fit_regularized()
    assert (res.params.educ, res.bse.educ) == pytest.approx((0.132, 0.049), abs=1e-3)
    assert_allclose(res.anderson_rubin_set(), [(0.042, 0.260)], atol=1e-3)
    assert "no dropped control becomes an instrument" in " ".join(str(res.summary()).split())


def test_a_control_leaves_with_its_moment():
    data = toys.frame()
    res = pm.IVModel.from_formula("y ~ w + noise + a + [d ~ z1 + z2]", data).fit_regularized()
    small = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", data).fit()
    assert res.selected_moments == small.moment_names
    assert_allclose(res.params[res.selected], small.params, atol=1e-7)
    assert_allclose(res.anderson_rubin_set(), small.anderson_rubin_set(), atol=1e-6)
    assert_allclose(res.refit().params, res.params, atol=1e-7)


@pytest.mark.parametrize("driven", ["d", "z1"])
def test_a_control_stays_if_it_predicts_the_regressor_or_an_instrument(driven):
    data = toys.frame()
    data[driven] += data.noise
    data["y"] += 2 * data.noise * (driven == "d")
    res = pm.IVModel.from_formula("y ~ w + noise + a + [d ~ z1 + z2]", data).fit_regularized()
    assert res.selected == ["Intercept", "w", "noise", "d"]


def test_the_instruments_outlast_their_regressor():
    data = toys.frame().assign(y=lambda d: d.y - 2 * d.d)
    model = pm.IVModel.from_formula("y ~ w + noise + [d ~ z1 + z2]", data)
    res = model.fit_regularized(penalty_weights={"d": 1})
    small = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", data).fit()
    assert res.selected == ["Intercept", "w"]
    assert_allclose(res.anderson_rubin_set(), small.anderson_rubin_set(), atol=1e-6)


def test_intervals_cover_where_controls_confound():
    hits = [confounded(np.random.default_rng(seed), 200, 20, 1.0)[:2] for seed in range(6)]
    assert (np.sum(hits, axis=0) >= 5).all()
