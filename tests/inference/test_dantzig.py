import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import pelmodels as pm
from pelmodels.inference import dantzig, jacobians
from pelmodels.moments.index import IndexMoments
from tests.studies.harness import exchangeable


def jacobian(nobs, width, seed):
    rng = np.random.default_rng(seed)
    x = exchangeable(rng, nobs, width, 0.4)
    point = pm.LinearModel(rng.normal(size=nobs), x)._build(True).moments.at(np.zeros(width))
    root = np.sqrt(np.abs(point.jacobian(point.moments.weights).diagonal()))
    matrix = point.jacobian(point.moments.weights) / np.outer(root, root)
    return jacobians.StandardJacobian(point, root, root), matrix


def dense(matrix, target, tau, exact=()):
    both, slack = np.hstack([matrix.T, -matrix.T]), np.full(len(target), tau)
    slack[list(exact)] = 0
    bounds = np.concatenate([slack + target, slack - target])
    return optimize.linprog(np.ones(both.shape[1]), np.vstack([both, -both]), bounds)


@pytest.mark.parametrize("form", ["dense", "factored", "sliced"])
@pytest.mark.parametrize("exact", [[], [3, 9]])
@pytest.mark.parametrize("seed", range(2))
def test_optimum_is_that_of_dense_linprog(seed, exact, form, monkeypatch):
    monkeypatch.setattr(jacobians, "_DENSE", 10**6 * (form == "dense"))
    monkeypatch.setattr(jacobians, "_FACTORED", 10**6 * (form == "factored"))
    standard, matrix = jacobian(60, 90, seed)
    target = np.eye(90)[seed]
    row = dantzig.solve_row(standard, target, 0.27, np.array(exact, dtype=int))
    assert row.optimal
    assert row.tau == pytest.approx(0.27)
    assert np.abs(row.a).sum() == pytest.approx(dense(matrix, target, 0.27, exact).fun, rel=1e-6)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([1e-4, 0.05, 0.3]), st.integers(0, 4))
def test_ties_and_copies_do_not_move_the_optimum_at_a_given_tau(seed, tau, count):
    """Binary columns, some of them twice, make the program degenerate or infeasible."""
    rng = np.random.default_rng(seed)
    x = 1.0 * (rng.random((rng.choice([8, 40]), 25)) < 0.4)
    x[0] = 1
    x[:, 20:] = x[:, rng.integers(20, size=5)]
    moments = IndexMoments(x[:, 0], x, x, 1.0)
    root, target = np.sqrt((x**2).mean(axis=0)), np.eye(25)[0]
    standard, exact = (
        jacobians.StandardJacobian(moments.at(0 * root), root, root),
        np.arange(count) + 1,
    )
    row = dantzig.solve_row(standard, target, tau, exact, strict=True)
    if (peer := dense(standard.matrix, target, tau, exact)).success:
        assert row.tau == tau and np.abs(row.a).sum() == pytest.approx(peer.fun, rel=1e-5)
    else:
        assert row == dantzig.INSEPARABLE or row.tau > tau


def test_an_infeasible_tau_is_raised():
    standard, matrix = jacobian(20, 80, 0)
    target = np.eye(80)[0]
    assert not dense(matrix, target, 0.02).success
    row = dantzig.solve_row(standard, target, 0.02)
    assert np.abs(row.a @ matrix - target).max() <= row.tau + 1e-6
    assert np.abs(row.a).sum() == pytest.approx(dense(matrix, target, row.tau).fun, rel=1e-5)


def test_a_row_cut_short_reports_the_tau_that_it_meets():
    standard, matrix = jacobian(60, 200, 0)
    target = np.eye(200)[0]
    row = dantzig.solve_row(standard, target, 0.15, seconds=0)
    assert not row.optimal
    assert np.abs(row.a @ matrix - target).max() == pytest.approx(row.tau)


def test_no_square_matrix_is_formed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 6000))
    model = pm.LinearModel(3 * x[:, 0] + rng.normal(size=50), x)
    tracemalloc.start()
    try:
        ends = model.fit_regularized().conf_int(method="projected", names=[0, 1])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert np.isfinite(ends).all()
    assert peak < 6000**2 * 8 / 5
