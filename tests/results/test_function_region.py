"""Regions for several functions of the parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys


@pytest.fixture(scope="module")
def model():
    return toys.MODELS["linear"](toys.frame())


@pytest.mark.parametrize("cov_type", ["efficient", "jackknife"])
@pytest.mark.parametrize("method", ["wald", "wilks", "projected"])
def test_a_linear_map_gives_the_image_of_the_region(model, method, cov_type):
    res = model.fit(cov_type=cov_type)
    plain = res.conf_region(["d", "w"], method=method)
    region = res.conf_region_function(lambda p: [p["d"] + p["w"], 2 * p["w"]], method=method)
    for d, w in plain.boundary(4).to_numpy():
        assert region.statistic([d + w, 2 * w]) == pytest.approx(region.cutoff, rel=1e-4)


def test_a_curved_map_of_three_parameters_is_the_least_of_their_linear_tests(model):
    res = model.fit()
    region = res.conf_region_function(
        lambda p: {"ratio": p["w"] / p["d"], "level": np.exp(p["Intercept"])}
    )
    assert region.names == ["ratio", "level"] and region.contains(region.center)
    for ratio, level in region.boundary(4).to_numpy():
        test = res.lr_test(f"w = {ratio:.12f} * d, Intercept = {np.log(level):.12f}")
        assert test.pvalue == pytest.approx(0.05, abs=1e-5)


def test_one_function_gives_its_interval(model):
    res = model.fit_regularized()

    def ratio(p):
        return p["noise"] / p["d"]

    ends = res.conf_region_function(ratio, method="projected").boundary()
    assert_allclose(ends.f1, res.conf_int_function(ratio, method="projected"), rtol=1e-5)


def test_values_that_follow_from_each_other_are_refused(model):
    with pytest.raises(pm.UnsupportedError, match="follows from the others"):
        model.fit().conf_region_function(lambda p: [p["d"], p["d"] ** 2])
