"""The sweep, its leverages and the Poisson profile, against dummy matrices."""

from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from pelmodels.moments import effects as module
from pelmodels.moments.effects import Effects, Factors, informative_rows
from pelmodels.moments.leave_out import without_clusters
from pelmodels.moments.poisson_effects import PoissonEffects, separated_rows


def draw(seed, sizes, nobs=90):
    """Unbalanced factors, of which the last may be nested in the first; weights; and dummies."""
    rng = np.random.default_rng(seed)
    raw = [(size * rng.random(nobs) ** 2).astype(int) for size in sizes]
    if seed % 3 == 0:
        raw.append(raw[0] // 3)
    codes = [np.unique(factor, return_inverse=True)[1] for factor in raw]
    dummies = np.hstack([np.eye(factor.max() + 1)[factor] for factor in codes])
    return rng, codes, rng.lognormal(size=nobs), dummies


def projection(dummies, weights):
    roots = np.sqrt(weights)
    return dummies @ np.linalg.pinv(roots[:, None] * dummies, 1e-10) * roots


def build(codes, weights, factored):
    with mock.patch.object(module, "_MOST_FACTORED_LEVELS", 1000 if factored else 0):
        return Effects(Factors(codes), weights)


SIZES = st.lists(st.integers(1, 25), min_size=1, max_size=3)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 999), SIZES, st.booleans())
def test_the_sweep_is_the_regression_on_dummies(seed, sizes, factored):
    rng, codes, weights, dummies = draw(seed, sizes)
    effects, matrix = build(codes, weights, factored), projection(dummies, weights)
    columns = rng.normal(size=(90, 2)) * [1, 1e6]
    expected = columns - matrix @ columns
    assert_allclose(effects.sweep(columns) / [1, 1e6], expected / [1, 1e6], atol=1e-9)
    parts = zip(effects.coefficients(columns[:, 0]), codes, strict=True)
    assert_allclose(sum(part[factor] for part, factor in parts), matrix @ columns[:, 0], atol=1e-9)
    if factored or len(codes) < 3:
        assert effects.rank == np.linalg.matrix_rank(dummies)
    if factored:
        assert_allclose(effects.leverage, matrix.diagonal(), atol=1e-9)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), SIZES, st.booleans())
def test_the_slack_shows_which_sums_of_effects_are_determined(seed, sizes, factored):
    rng, codes, weights, dummies = draw(seed, sizes, nobs=25)
    new = [rng.integers(factor.max() + 1, size=40) for factor in codes]
    rows = np.hstack(
        [np.eye(old.max() + 1)[factor] for old, factor in zip(codes, new, strict=True)]
    )
    spanned = np.abs(rows - rows @ np.linalg.pinv(dummies, 1e-10) @ dummies).max(axis=1) < 1e-8
    with mock.patch.object(module, "_MOST_FACTORED_LEVELS", 1000 if factored else 0):
        moved = rows @ np.concatenate(Effects(Factors(codes), weights).slack())
    assert ((np.abs(moved) < 1e-6) == spanned).all()


def test_a_long_chain_of_levels_is_swept_exactly_in_few_steps():
    rng = np.random.default_rng(0)
    worker = np.repeat(np.arange(4000), 4)
    firm, year = worker // 2 + np.tile([0, 0, 1, 1], 4000), rng.integers(3, size=16_000)
    effects = Effects(
        Factors([worker, rng.permutation(2001)[firm], year]), rng.lognormal(size=16_000)
    )
    with mock.patch.object(effects.system, "_times", wraps=effects.system._times) as product:
        swept = effects.sweep(firm + np.sin(firm) + np.cos(worker) + year)
    assert np.abs(swept).max() < 1e-6 and product.call_count < 200


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.lists(st.integers(4, 25), min_size=2, max_size=3), st.booleans())
def test_separated_rows_are_those_of_a_linear_program(seed, sizes, factored):
    rng, codes, _, dummies = draw(seed, sizes)
    positive = rng.random(90) < 0.4
    kept = informative_rows(codes, np.ones(90), positive)
    dummies, positive, (count, width) = dummies[kept], positive[kept], dummies[kept].shape
    # Lower as many zeros as possible by one, and move no other row.
    equations = np.hstack([dummies, np.eye(count), np.eye(count)])
    bounds = [(None, None)] * width + [(0, (not p) * top) for top in (1, 1e6) for p in positive]
    cost = np.repeat([0, -1, 0], [width, count, count])
    lowered = optimize.linprog(cost, A_eq=equations, b_eq=np.zeros(count), bounds=bounds).x
    with mock.patch.object(module, "_MOST_FACTORED_LEVELS", 1000 if factored else 0):
        found = separated_rows([factor[kept] for factor in codes], positive)
    assert (found == (lowered[width:][:count] > 0.5)).all()


def test_the_approximate_leverage_is_close_where_levels_are_well_linked():
    _, codes, weights, dummies = draw(1, [150, 40], nobs=900)
    exact = projection(dummies, weights).diagonal()
    assert np.abs(build(codes, weights, False).leverage - exact).mean() < 0.01


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), SIZES, st.booleans())
def test_leaving_a_cluster_out_equals_sweeping_again(seed, sizes, nested):
    rng, codes, weights, dummies = draw(seed, sizes)
    clusters = codes[0] // 2 if nested and codes[0].max() > 4 else np.arange(90) % 7
    effects, columns = build(codes, weights, True), rng.normal(size=(90, 2))
    swept = effects.sweep(columns)
    starred = without_clusters(effects, swept, clusters)[0]
    for cluster in range(3):
        own, rest = clusters == cluster, clusters != cluster
        again = columns[rest] - projection(dummies[rest], weights[rest]) @ columns[rest]
        lost = (weights[own] * starred[own].T) @ swept[own]
        expected = (weights[rest] * again.T) @ again
        assert_allclose((weights * swept.T) @ swept - lost, expected, atol=1e-6)


def test_one_factor_at_a_time_is_exact_in_a_balanced_gravity_design():
    rng = np.random.default_rng(0)
    exporter, importer, year = np.unravel_index(np.arange(6 * 7 * 4), (6, 7, 4))
    pair = 7 * exporter + importer
    codes = [pair, 4 * exporter + year, 4 * importer + year]
    weights = rng.lognormal(size=6)[exporter] * rng.lognormal(size=7)[importer]
    effects = build(codes, weights, True)
    swept = effects.sweep(rng.normal(size=(len(pair), 2)))
    with mock.patch.object(module, "_MOST_FACTORED_LEVELS", 0):
        found = without_clusters(Effects(Factors(codes), weights), swept, pair)[0]
    assert_allclose(found, without_clusters(effects, swept, pair)[0], atol=1e-7)


@pytest.mark.parametrize("factored", [True, False])
def test_poisson_effects_agree_with_statsmodels_from_any_earlier_solution(factored):
    rng, codes, weights, dummies = draw(1, [12, 5], nobs=200)
    counts, x = rng.poisson(3 * np.exp(codes[0] / 4)), rng.normal(size=200)
    with mock.patch.object(module, "_MOST_FACTORED_LEVELS", 1000 if factored else 0):
        profile = PoissonEffects(Factors(codes), weights, counts)
        for slope in (0.0, 4.0, -1.0):
            peer = sm.GLM(
                counts, dummies[:, 1:], sm.families.Poisson(), slope * x, var_weights=weights
            )
            expected = np.log(peer.fit(tol=1e-13).mu)
            assert_allclose(profile(slope * x).eta, expected, atol=1e-6)


def test_dropping_singletons_repeats_until_none_is_left():
    firm, year = np.array([0, 0, 1, 1, 2, 2, 3]), np.array([0, 1, 0, 1, 1, 2, 2])
    assert informative_rows([firm, year], np.ones(7)).tolist() == [True] * 4 + [False] * 3
    assert informative_rows([firm, year], np.array([1, 1, 1, 1, 1, 1, 2])).all()
    positive = np.array([1, 0, 0, 0, 1, 1, 1], dtype=bool)
    assert informative_rows([firm], np.ones(7), positive).tolist() == [1, 1, 0, 0, 1, 1, 0]
