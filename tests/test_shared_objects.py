"""A fit does not depend on what happens to the user's objects, before it or after."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys


def test_a_family_that_statsmodels_has_used():
    data = toys.frame(120).assign(won=lambda frame: frame.y > 1)

    def criteria(family):
        model = pm.GeneralizedLinearModel.from_formula("won ~ w + noise", data, family=family)
        family.link = sm.families.links.CLogLog()
        return model.fit_regularized(criterion="gcv").path["gcv"]

    probit = sm.families.links.Probit()
    used = sm.families.Binomial(probit)
    sm.GLM(np.column_stack([data["count"], data["count"] ** 2 + 1]), np.ones(120), family=used)
    assert_allclose(criteria(used), criteria(sm.families.Binomial(probit)))


def test_a_penalty_that_changes_later():
    class Scaled(pm.Penalty):
        factor = 1.0

        def value(self, t, level):
            return self.factor * level * t

        def derivative(self, t, level):
            return self.factor * level + 0 * t

    penalty, model = Scaled(), toys.MODELS["linear"](toys.frame(120))
    res = model.fit_regularized(penalty=penalty, alpha=0.1)
    penalty.factor = 50.0
    expected = model.fit_regularized(penalty="lasso", alpha=0.1).lr_test("w = 0.8").statistic
    assert_allclose(res.lr_test("w = 0.8").statistic, expected, rtol=1e-6)
