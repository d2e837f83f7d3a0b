import pytest

from tests import toys


@pytest.fixture
def data():
    return toys.frame(60)


@pytest.fixture(params=toys.ENGINES)
def engine(request):
    with toys.formula_engine(request.param):
        yield request.param
