import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pelmodels.inference.simultaneous import Simultaneous


def family(root, unseen=0):
    return Simultaneous(np.asarray(root, dtype=float), np.random.default_rng(0), unseen)


@pytest.mark.parametrize("count", [1, 2, 8, 40])
def test_independent_estimates_give_sidak(count):
    law = family(np.eye(count))
    assert_allclose(law.level(0.05), 1 - 0.95 ** (1 / count), rtol=0.04)
    pvalues = np.array([0, 1e-9, 1e-3, 0.02, 0.5, 1, np.nan])
    assert_allclose(law.adjust(pvalues), 1 - (1 - pvalues) ** count, rtol=0.15)


def test_all_pairs_give_tukeys_range():
    first, second = np.triu_indices(5, 1)
    cutoff = stats.norm.isf(family(np.eye(5)[first] - np.eye(5)[second]).level(0.05) / 2)
    assert_allclose(cutoff, stats.studentized_range.ppf(0.95, 5, np.inf) / 2**0.5, rtol=0.003)


def test_copies_and_missing_rows_cost_nothing_and_unseen_tests_do():
    root = [[1, 2], [-2, -4], [0, 0], [np.nan, np.nan]]
    assert_allclose(family(root).level(0.05), 0.05, rtol=1e-3)
    law = family(root, unseen=4)
    assert_allclose([law.level(0.05), law.adjust(law.level(0.05))], [0.01, 0.05], rtol=1e-3)
