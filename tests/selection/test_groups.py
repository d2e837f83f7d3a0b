"""Penalties on groups of parameters."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelmodels as pm
from docs.examples.datasets import from_r
from pelmodels.solvers.groups import Groups, solve_grouped
from tests import oracle, toys
from tests.studies.groups import BIRTH_WEIGHT


@pytest.fixture(scope="module")
def data():
    data = toys.frame(240).assign(site=np.random.default_rng(1).integers(4, size=240))
    shift = 1.0 * (data.level == "low")
    counts = np.random.default_rng(2).poisson(np.exp(0.3 + 0.4 * data.w + 0.7 * shift))
    return data.assign(y=1 + data.w + 1.2 * shift + data.z1, count=counts)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("linear", {}),
        ("glm", {"penalty": "mcp"}),
        ("glm", {"penalty": "lasso"}),
        ("glm", {"criterion": "cv", "cv": 2}),
        ("linear", {"penalty": "lasso", "alpha": 0.15, "moment_alpha": 0}),
        ("glm", {"penalty": "lasso", "alpha": 0.15, "moment_alpha": None}),
    ],
    ids=str,
)
def test_the_reference_level_does_not_matter(data, kind, options):
    fits = [
        toys.REGRESSIONS[kind](f"w + C(level, {coding}) + C(site, {coding})", data).fit_regularized(
            penalty_groups="terms", **options
        )
        for coding in ("Treatment(0)", "Sum")
    ]
    assert fits[0].params.filter(like="level").all()
    assert fits[0].params.filter(like="site").ne(0).nunique() == 1
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues, atol=1e-5)


def test_more_columns_than_rows():
    rng = np.random.default_rng(0)
    x, labels = rng.normal(size=(80, 150)), np.arange(150) // 3
    y = x[:, :3] @ [1, -1, 0.05] + x[:, 6:9].sum(axis=1) + rng.normal(size=80)
    for options in ({}, {"moment_alpha": None}):
        res = pm.LinearModel(y, x).fit_regularized(penalty_groups=labels, **options)
        assert np.flatnonzero(res.params).tolist() == [0, 1, 2, 6, 7, 8]


@pytest.mark.parametrize("penalty", [pm.Lasso(), pm.SCAD(), pm.MCP()], ids=lambda p: p.name)
def test_optimality_conditions(penalty):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    y = x @ [1, -1, 0.3, 0.3, 0, 0] + rng.normal(size=200)
    res = pm.LinearModel(y, x).fit_regularized(
        penalty=penalty,
        penalty_groups=list("aabbcc"),
        alpha=0.15,
        moment_alpha=0,
        standardize=False,
    )
    gradient = oracle.differences(
        lambda t: np.array(oracle.inner(x * (y - x @ t)[:, None], "el")), res.params, 1e-3
    ).reshape(3, 2)
    kept, level = res.params.reshape(3, 2)[:2], 0.15 * np.sqrt(2)
    sizes = np.linalg.norm(kept, axis=1, keepdims=True)
    assert_allclose(gradient[:2], -penalty.derivative(sizes, level) * kept / sizes, atol=2e-5)
    assert not res.params[4:].any()
    assert np.linalg.norm(gradient[2]) <= level


@given(st.integers(0, 10_000))
def test_the_quadratic_program_meets_its_conditions(seed):
    rng, members = np.random.default_rng(seed), [np.arange(3), np.arange(3, 5)]
    design, linear = rng.normal(size=(12, 7)), 3 * rng.normal(size=7)
    weights = np.repeat(rng.uniform(0.5, 6, 4), [3, 2, 1, 1])
    x, solved = solve_grouped(design.T @ design, linear, weights, np.zeros(7), Groups.of(members))
    gradient = design.T @ design @ x + linear
    assert solved
    for own in [*members, [5], [6]]:
        if size := np.linalg.norm(x[own]):
            assert_allclose(gradient[own], -weights[own] * x[own] / size, atol=1e-5)
        assert np.linalg.norm(gradient[own]) <= weights[own[0]] + 1e-5


def test_term_names(data):
    model = toys.REGRESSIONS["linear"]("w + level + C(site)", data)
    res = model.fit_regularized(penalty_groups="terms", penalty_weights={"C(site)": 0})
    assert res.params.all()
    assert len(res.conf_int(names=["C(site)"])) == 3
    test = res.lr_test("C(site)")
    assert test.df == 3
    assert test.statistic == pytest.approx(model.fit().lr_test("C(site)").statistic)
    assert pickle.loads(pickle.dumps(res)).lr_test("C(site)").statistic == pytest.approx(
        test.statistic
    )


def test_birth_weights():
    """skglm's refitted group lasso keeps `ht` too, whose 12 rows vary more than BIC assumes."""
    data = from_r("MASS", "birthwt")
    res = pm.LinearModel.from_formula(BIRTH_WEIGHT, data).fit_regularized(penalty_groups="terms")
    kept = sm.OLS.from_formula("bwt ~ C(race) + smoke + ui", data).fit()
    assert_allclose(res.params[res.selected], kept.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_groups": "levels"}, "terms"),
        ({"penalty_groups": [0, 1]}, "a label for each of the 4 parameters"),
        ({"penalty_groups": "terms", "penalty_weights": [0, 1, 2, 1]}, "the same within a group"),
    ],
)
def test_bad_groups(data, options, message):
    with pytest.raises(pm.InputError, match=message):
        toys.REGRESSIONS["linear"]("w + level", data).fit_regularized(**options)
