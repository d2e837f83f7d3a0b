import numpy as np
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests.studies.harness import ar1, exchangeable, padded
from tests.studies.leng_tang import BETA, noisy_copies


@pytest.mark.parametrize("method", ["el", "et"])
@pytest.mark.parametrize("seed", [187, 407])
def test_a_poor_start_does_not_trap_a_small_sample(seed, method):
    """In these samples, iterated GMM from zero settles far from the minimum."""
    rng = np.random.default_rng([3167434283, seed])
    beta, x = padded(BETA, 8), ar1(rng, 50, 8, 0.5)
    u, v = (x + 0.2 * exchangeable(rng, 50, 8, 0.5) for _ in range(2))
    data = x @ beta + 0.5 * rng.normal(size=50), u, v
    poor, good = (
        pm.MomentModel.from_function(noisy_copies, data, start).fit(method)
        for start in (np.zeros(8), beta)
    )
    assert_allclose(poor.params, good.params, atol=1e-6)
