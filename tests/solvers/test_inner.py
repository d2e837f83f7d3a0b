import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from pelmodels.divergences import DIVERGENCES
from pelmodels.moments.values import Values
from pelmodels.penalties import Lasso
from pelmodels.solvers.inner import solve_dual
from pelmodels.solvers.sparse_inner import solve_sparse_dual
from pelmodels.solvers.terms import PenaltyTerm
from tests import oracle

seeds = st.integers(0, 2**32)


def solve(g, method):
    with np.errstate(all="ignore"):
        return solve_dual(Values(g), np.full(len(g), 1 / len(g)), DIVERGENCES[method])


@pytest.mark.parametrize("method", ["el", "et", "cue"])
@given(seeds)
def test_value_is_that_of_a_general_optimiser(method, seed):
    g = np.random.default_rng(seed).exponential(size=(80, 3)) - 0.9
    dual = solve(g, method)
    assert dual.value == pytest.approx(oracle.inner(g, method), abs=1e-10)
    assert_allclose(dual.first @ g, 0, atol=1e-9)


@pytest.mark.parametrize("method", ["el", "et"])
@given(seeds, st.floats(0, 1.5))
def test_hull_agrees_with_a_linear_program(method, seed, shift):
    g = np.random.default_rng(seed).normal(shift, size=(12, 3))
    inside = optimize.linprog(np.zeros(12), A_eq=[*g.T, np.ones(12)], b_eq=[0, 0, 0, 1]).success
    dual = solve(g, method)
    assert dual.status == ("solved" if inside else "hull")
    assert np.isfinite(dual.value) == inside


def test_zero_on_a_face_of_the_hull_has_no_likelihood():
    g = np.array([[0, 1], [0, -1], [1, 0.5], [2, -0.3], [1, 1]], dtype=float)
    assert solve(g, "el").status == "hull"


@pytest.mark.parametrize("method", ["el", "et"])
@given(seeds)
def test_sparse_multipliers_meet_their_optimality_conditions(method, seed):
    g = np.random.default_rng(seed).normal(size=(40, 120))
    factors = np.arange(120) >= 2
    term = PenaltyTerm(Lasso(), np.ones(120), factors * 1.0, 0.3)
    with np.errstate(all="ignore"):
        dual = solve_sparse_dual(Values(g), np.full(40, 1 / 40), DIVERGENCES[method], term, None)
    gradient, used = dual.first @ g, dual.lam != 0
    assert_allclose(gradient[used], 0.3 * (np.sign(dual.lam) * factors)[used], atol=1e-8)
    assert (np.abs(gradient[~used]) <= 0.3 + 1e-8).all()
