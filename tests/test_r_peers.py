"""Smoothing beside R's gmm, and the misspecified covariance beside momentfit's."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

DATA = toys.frame(400)


def in_r(package, task, folder):
    """Return the peer's estimates and standard errors."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip(f"needs R with {package}")
    DATA.to_csv(folder / "data.csv", index=False)
    command = ["Rscript", Path(__file__).with_name("peers.R"), folder / "data.csv", task]
    output = subprocess.run(command, capture_output=True, check=True).stdout
    return np.array(output.split(), dtype=float).reshape(2, -1)


def test_smoothing(tmp_path):
    params, errors = in_r("gmm", "smoothed", tmp_path)
    model = pm.IVModel.from_formula("y ~ w + [d ~ z1 + z2]", DATA, bandwidth=5)
    res, names = model.fit(cov_type="implied"), ["Intercept", "d", "w"]
    assert_allclose(res.params[names], params, atol=1e-6)
    # gmm scales by the kernel's integral, 2m, where we count the 2m + 1 rows of the window.
    assert_allclose(res.bse[names], errors * np.sqrt(11 / 10), rtol=1e-5)


@pytest.mark.parametrize("method", ["EL", "ET"])
def test_misspecified_covariance(method, tmp_path):
    params, errors = in_r("momentfit", method, tmp_path)
    model = pm.IVModel.from_formula("y ~ [d ~ z1 + z2 + w]", DATA)
    res = model.fit(method, cov_type="misspecified")
    assert_allclose(res.params, params, atol=1e-6)
    assert_allclose(res.bse, errors, rtol=1e-5)
