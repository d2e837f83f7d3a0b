"""Resamples that are fitted at once have the statistics of those fitted in turn."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelmodels as pm
from pelmodels.inference import bootstrap, calibration
from pelmodels.parallel import Runner
from tests import toys


def compare(res, count=12):
    """Return the share of the draws that the stack left to the careful solver."""
    fit, matrix = res._context.selected, res._context.matrix
    model_itself = [None] * (fit.objective.penalty is None)
    contrasts, left = [*model_itself, matrix[-1:], matrix[-2:]], []
    careful = bootstrap._NullPopulation.careful_statistics

    def draws():
        resampling = calibration.Resampling(count, np.random.default_rng(0), Runner())
        return bootstrap.bootstrap(fit, contrasts, resampling)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            bootstrap._NullPopulation,
            "careful_statistics",
            lambda *arguments: left.append(1) or careful(*arguments),
        )
        stacked = draws()
        share = len(left) / count
        patch.setattr(bootstrap, "stack_length", lambda *_: 1)
        assert_allclose(stacked, draws(), atol=1e-4)
    return share


@pytest.mark.parametrize("kind", ["mean", "iv", "glm", "longitudinal", "function"])
def test_every_kind_of_moments(kind):
    assert compare(toys.MODELS[kind](toys.frame(120)).fit()) < 0.2


@pytest.mark.parametrize("method", ["el", "et", "cue"])
@pytest.mark.parametrize("adjusted", [False, True])
def test_every_method(method, adjusted):
    assert compare(toys.MODELS["iv"](toys.frame(60)).fit(method, adjusted=adjusted)) < 0.2


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from(["scad", "mcp", "lasso"]))
def test_terms_near_the_threshold_of_a_penalty(seed, penalty):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(100, 5))
    model = pm.LinearModel(x @ [1, 0.3, 0.25, 0, 0.6] + rng.normal(size=100), x)
    assert compare(model.fit_regularized(penalty=penalty, alpha=0.12, moment_alpha=0), 8) < 0.3


def test_samples_outside_the_hull_go_to_the_careful_solver():
    res = pm.MeanModel(np.random.default_rng(0).lognormal(size=(8, 3))).fit()
    assert compare(res, 20) > 0
