"""The bias corrections, the covariances and the influence of rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.oracle import differences


def test_the_correction_of_a_variance_is_bessels_to_first_order():
    x = np.random.default_rng(0).exponential(size=30)
    model = pm.MomentModel.from_function(
        lambda t, x: np.column_stack([x - t[0], (x - t[0]) ** 2 - t[1]]), x, [1, 1]
    )
    assert_allclose(model.fit().bias_corrected(), [x.mean(), x.var() * (1 + 1 / 30)], rtol=1e-6)


@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_the_correction_is_the_bias_in_a_large_sample_from_a_known_law(method):
    """On a few points, the O(1/n) bias is half the estimate's Laplacian in their probabilities."""
    z = np.repeat([0.0, 1, 3], 3)
    u = np.tile([-1.0, -2, 3], 3) * (1 + z / 3)
    d = 1 + z + z**2 / 3 + u + np.resize([0.5, -1, 0.2, 0.7], 9)

    def fit(counts):
        model = pm.IVModel(d + u, d, np.column_stack([np.ones(9), z, z**2]), freq_weights=counts)
        return model.fit(method, tol=1e-9)

    counts, steps = np.full(9, 9000), 9 * np.eye(9) - 1
    res = fit(counts)
    bends = [fit(counts + h).params + fit(counts - h).params - 2 * res.params for h in 4 * steps]
    expected = np.mean(bends) * counts.sum() / 36**2 / 2
    assert res.params[0] - res.bias_corrected()[0] == pytest.approx(expected, rel=1e-3)


def test_the_correction_undoes_the_penalty_on_the_multipliers():
    data = toys.wide_frame(80, 100)
    res = pm.LinearModel.from_formula("y ~ 0 + .", data).fit_regularized(
        penalty="lasso", alpha=0.05, moment_alpha=0.25, anchor=False, max_nonzero=3
    )
    params, cov = res.bias_corrected(return_cov=True)
    truth = np.array([3, -2, 1.5])
    assert np.abs(params[:3] - truth).sum() < np.abs(res.params[:3] - truth).sum()
    assert (np.linalg.eigvalsh(cov.loc[res.selected, res.selected]) > 0).all()


@pytest.mark.filterwarnings("ignore:freq_weights makes these")
@pytest.mark.parametrize("method", ["el", "et", "cue", "etel"])
def test_the_misspecified_covariance_is_the_infinitesimal_jackknifes(method):
    data = toys.frame(50)

    def fit(counts, **options):
        model = pm.IVModel.from_formula("y ~ [d ~ z1 + z2 + w]", data, freq_weights=counts)
        return model.fit(method, tol=1e-6, **options)

    slopes = differences(lambda counts: fit(counts).params.to_numpy(), np.full(50, 1000), 1) * 1000
    assert_allclose(fit(None, cov_type="misspecified").cov_params(), slopes @ slopes.T, rtol=1e-3)


def test_influence_is_close_to_leaving_a_row_out():
    data = toys.frame(400)
    res = toys.MODELS["iv"](data).fit()
    influence = res.get_influence()
    row = influence.cooks_d.idxmax()
    change = res.params - toys.MODELS["iv"](data.drop(index=row)).fit().params
    assert_allclose(influence.loc[row, res.selected], change, atol=0.1 * change.abs().max())


def test_a_few_rows_with_all_the_weight_warn():
    x = np.append(np.random.default_rng(0).normal(size=299), -9)
    model = pm.MomentModel.from_function(lambda t, x: np.column_stack([x**2 - t[0], x + 4]), x, [1])
    with pytest.warns(pm.ConcentrationWarning):
        model.fit()
