import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys

LEVELS = ["level[T.low]", "level[T.mid]"]


@pytest.fixture
def res(engine):
    return pm.LinearModel.from_formula("y ~ level + bs(w, df=3) + d", toys.frame(300)).fit()


def test_a_term_stands_for_its_columns(res):
    assert list(res.conf_int(names=["level", "d"]).index) == [*LEVELS, "d"]
    assert len(res.summary_frame(names="bs(w,df=3)")) == 3
    assert res.conf_region("level").names == LEVELS


@pytest.mark.parametrize("term", ["level", "level = 0", ["level"], {"level": 0}])
def test_a_term_is_tested_whole(res, term):
    by_hand = ", ".join(f"{name} = 0" for name in LEVELS)
    assert res.lr_test(term) == res.lr_test(by_hand)
    assert_allclose(res.wald_test(term).statistic, res.wald_test(by_hand).statistic)


def test_terms_among_other_equations(res):
    assert res.lr_test("d = 2, bs(w, df=3) = 0, level").df == 6


def test_a_profile_needs_one_column(res):
    with pytest.raises(pm.InputError, match=r"one parameter; got 'level', which has level\[T.low"):
        res.plot_profile("level")
