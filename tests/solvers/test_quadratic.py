import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from pelmodels.solvers.quadratic import solve_quadratic
from tests.studies.harness import ar1


def problem(seed, rho):
    rng = np.random.default_rng(seed)
    x = ar1(rng, 40, 12, rho)
    return rng, x, x[:, 0] - x[:, 5] + rng.normal(size=40)


@given(st.integers(0, 2**32), st.floats(0.01, 0.6))
def test_lasso_agrees_with_scikit_learn(seed, level):
    rng, x, y = problem(seed, 0.6)
    found, _, solved = solve_quadratic(
        x.T @ x / 40, -x.T @ y / 40, np.full(12, level), rng.normal(size=12)
    )
    expected = Lasso(level, fit_intercept=False, tol=1e-13, max_iter=100_000).fit(x, y).coef_
    assert solved
    assert_allclose(found, expected, atol=1e-8)
    assert np.array_equal(found == 0, expected == 0)


@given(st.integers(0, 2**32))
def test_optimality_under_constraints_with_nearly_equal_columns(seed):
    rng, x, y = problem(seed, 0.999)
    hessian, linear, weights = x.T @ x / 40, -x.T @ y / 40, rng.choice([0, 0.02, 0.2], 12)
    rows, values = rng.normal(size=(2, 12)), rng.normal(size=2)
    found, multipliers, solved = solve_quadratic(
        hessian, linear, weights, np.zeros(12), (rows, values)
    )
    gradient, used = hessian @ found + linear + multipliers @ rows, found != 0
    assert solved
    assert_allclose(rows @ found, values, atol=1e-7)
    assert_allclose(gradient[used], -(weights * np.sign(found))[used], atol=1e-8)
    assert (np.abs(gradient[~used]) <= weights[~used] + 1e-8).all()
