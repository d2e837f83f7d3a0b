import pytest

import pelmodels as pm
from tests import toys


@pytest.fixture(scope="session")
def data():
    return toys.frame(120)


@pytest.fixture(scope="session")
def plain(data):
    return pm.LinearModel.from_formula("y ~ level + d + w + noise", data).fit()


@pytest.fixture(scope="session")
def sparse(plain):
    res = plain.model.fit_regularized()
    assert res.selected == ["Intercept", "d", "w"]
    return res


@pytest.fixture(scope="session")
def wide():
    res = pm.LinearModel.from_formula("y ~ .", toys.wide_frame()).fit_regularized()
    assert res.selected == ["Intercept", "x0", "x1", "x2"] and res.moment_alpha > 0
    return res


@pytest.fixture(scope="session")
def iv(data):
    return toys.MODELS["iv"](data).fit()
