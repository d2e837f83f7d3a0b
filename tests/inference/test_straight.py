import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pelmodels.divergences import DIVERGENCES
from pelmodels.inference.straight import StraightProfile
from pelmodels.inference.wilks import Functional
from pelmodels.moments.index import IndexMoments
from pelmodels.solvers.settings import Method


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["el", "et", "cue"]), st.booleans())
def test_the_ends_are_where_the_statistic_first_reaches_the_cutoff(seed, method, adjusted):
    """The instrument may be weak, and of either sign."""
    rng = np.random.default_rng(seed)
    z, u, v = rng.standard_t(5, size=(3, 40))
    d = rng.normal(0, 0.7) * z + u + v
    moments = IndexMoments(d + u, d[:, None], z[:, None], 1.0)
    objective, estimate = (
        Method(DIVERGENCES[method], adjusted).objective(moments),
        1 + z @ u / (z @ d),
    )
    profile = StraightProfile(objective, objective.evaluate(np.array([estimate])))

    def statistic(theta):
        return objective.evaluate(np.array([theta])).statistic

    ends = profile.interval(Functional.affine(np.ones(1)), 3.84)
    assert ends[0] < estimate < ends[1]
    for end in ends:
        if np.isfinite(end):
            assert statistic(end) == pytest.approx(3.84, abs=1e-6)
        inside = np.tan(np.linspace(np.arctan(estimate), np.arctan(end), 12)[1:-1])
        assert max(map(statistic, inside)) < 3.84
