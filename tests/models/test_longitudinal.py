import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import families

import pelmodels as pm
from tests import oracle, toys

# Unequal numbers of visits, gaps, and rows in no order.
DATA = toys.frame(400).assign(binary=lambda d: 1.0 * (d.w + d.a > 0))
DATA = DATA.sample(frac=0.8, random_state=0)


def fit(formula, **options):
    model = pm.LongitudinalModel.from_formula(
        formula, DATA, groups="subject", time="visit", **options
    )
    return model.fit()


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Gaussian()),
        ("count", families.Poisson()),
        ("binary", families.Binomial(families.links.Probit())),
    ],
)
def test_independence_is_gee_with_robust_errors(response, family):
    peer = smf.gee(f"{response} ~ w + level", "subject", DATA, family=family).fit(ctol=1e-11)
    res = fit(f"{response} ~ w + level", family=family)
    assert_allclose(res.params, peer.params, atol=1e-7)
    assert_allclose(res.bse, peer.bse, rtol=1e-6)


BASES = {
    "exchangeable": lambda m: 1 - np.eye(m),
    "ar1": lambda m: np.eye(m, k=1) + np.eye(m, k=-1),
}


@pytest.mark.parametrize("basis", [["exchangeable"], ["ar1"], ["exchangeable", "ar1"]], ids=str)
def test_bases_against_a_loop_over_subjects(basis):
    subjects = [
        (np.column_stack([np.ones(len(rows)), rows.w]), rows["count"].to_numpy())
        for _, rows in DATA.sort_values("visit").groupby("subject")
    ]

    def moments(theta):
        found = []
        for x, y in subjects:
            root = np.exp(x @ theta / 2)
            matrices = [np.eye(len(y)), *(BASES[name](len(y)) for name in basis)]
            found.append(np.ravel([(x.T * root) @ m @ (y / root - root) for m in matrices]))
        return np.array(found)

    theta, statistic = oracle.profile(moments, [0.5, 0.4])
    res = fit("count ~ w", family=families.Poisson(), basis=basis)
    assert_allclose(res.params, theta, atol=1e-6)
    assert res.statistic == pytest.approx(statistic, abs=1e-6)


def test_a_users_basis():
    own = fit("y ~ d + w", basis=lambda times: [np.eye(len(times)), BASES["ar1"](len(times))])
    assert_allclose(own.params, fit("y ~ d + w", basis="ar1").params, atol=1e-8)


def test_subject_level_covariates_lose_their_redundant_moments():
    data = toys.frame().assign(arm=lambda d: d.subject % 2)
    model = pm.LongitudinalModel.from_formula(
        "y ~ arm", data, groups="subject", basis="exchangeable"
    )
    res = model.fit()
    assert len(res.dropped_moments) == 2
    assert_allclose(res.params, smf.ols("y ~ arm", data).fit().params)
