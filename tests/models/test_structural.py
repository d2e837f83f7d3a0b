import zlib

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.studies.tang_yan_zhao import experiment3

DATA = toys.frame()


def test_three_indicators_have_a_closed_form():
    s = DATA[["a", "b", "c"]].cov(ddof=0)
    res = pm.StructuralModel.from_formula("f =~ a + b + c", DATA).fit()
    expected = [s.b.c / s.a.c, s.b.c / s.a.b, s.a.b * s.a.c / s.b.c]
    assert_allclose(res.params[["f=~b", "f=~c", "f~~f"]], expected, rtol=1e-7)


def test_a_path_between_observed_variables_is_least_squares():
    res = pm.StructuralModel.from_formula("y ~ d + w", DATA).fit()
    peer = smf.ols("y ~ d + w", DATA).fit(cov_type="HC0")
    assert_allclose(res.params[["y~d", "y~w"]], peer.params[["d", "w"]], rtol=1e-7)
    assert_allclose(res.bse[["y~d", "y~w"]], peer.bse[["d", "w"]], rtol=1e-6)


def test_fixing_a_value_is_testing_it():
    free = pm.StructuralModel.from_formula("f =~ a + b + c + e", DATA).fit()
    fixed = pm.StructuralModel.from_formula("f =~ a + 0.8*b + c + e", DATA).fit()
    test = free.lr_test((1.0 * (free.params.index == "f=~b"), 0.8))
    assert test.statistic == pytest.approx(fixed.statistic - free.statistic, abs=1e-6)


def test_only_paths_are_penalized():
    model = pm.StructuralModel.from_formula("f =~ a + b + c; f ~ e + noise", DATA)
    res = model.fit_regularized()
    assert list(res.params.index[res.params == 0]) == ["f~noise"]


def test_a_chain_of_latent_variables_is_recovered():
    exact, *_, failed = experiment3(np.random.default_rng(0), 900, 4)
    assert exact
    assert not failed


@pytest.mark.parametrize(
    "text", ["f =~ a + b", "f =~ NA*a + b + c + e", "f =~ a + b; g =~ c + e; f ~ g; g ~ f"]
)
def test_unidentified_models_are_refused(text):
    with pytest.raises(pm.IdentificationError):
        pm.StructuralModel.from_formula(text, DATA)


def test_a_level_that_drifts_does_not_fail_the_path():
    """At high levels this sample sends a variance to infinity, to make a path vanish."""
    rng = np.random.default_rng([zlib.crc32(b"experiment3(185, 3)"), 19])
    exact, *_, failed = experiment3(rng, 185, 3)
    assert exact
    assert not failed
