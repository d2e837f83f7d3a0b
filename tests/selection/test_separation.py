"""Fits whose likelihood has no maximum."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import toys
from tests.studies.prediction import binary_model, cancer_deviance, scores, tumours

# By tests/studies/glmnet.R, with the first third of the rows held out.
GLMNET = 0.319


def test_cross_validation_predicts_as_glmnet_does():
    assert cancer_deviance(0, criterion="cv") < 1.1 * GLMNET


@pytest.mark.parametrize("grouped", [False, True])
def test_the_default_is_finite_on_eighty_dummies(grouped):
    model = binary_model(tumours())
    res = model.fit_regularized(penalty_groups=scores(model) if grouped else None)
    assert res.converged
    assert np.abs(res.params).max() < 10
    assert np.isfinite(res.bse[res.selected]).all()
    assert ((res.fittedvalues > 0.5) == res.model.endog).mean() > 0.95


@pytest.fixture(scope="module")
def data():
    data = toys.frame(400).assign(first=lambda d: 1 * (d.visit == 0))
    return data.assign(
        some=1 * ((data.w + data.noise > 0) | (data.visit == 0)),
        every=1 * (data.w + data.a > 0),
        count=data["count"] * (1 - data["first"]),
    )


CASES = {
    "quasi": ("some ~ w + first + z1", sm.families.Binomial, ["w", "first"]),
    "complete": ("every ~ w + a + z1", sm.families.Binomial, ["w", "a"]),
    "counts": ("count ~ w + first + z1", sm.families.Poisson, ["w", "first"]),
}


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "lasso"}, {"moment_alpha": None}, {"method": "et"}], ids=str
)
@pytest.mark.parametrize("case", CASES)
def test_a_separating_term_stays_and_is_finite(data, case, options):
    formula, family, true = CASES[case]
    model = pm.GeneralizedLinearModel.from_formula(formula, data, family=family())
    res = model.fit_regularized(**options)
    assert res.converged
    assert res.selected[1:] == true
    assert np.abs(res.params).max() < 15
    assert "predict some responses perfectly" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("rows", [{"groups": "subject"}, {"weights": np.resize([1, 2, 3], 400)}])
def test_also_with_clusters_or_weights(data, rows):
    formula, family, true = CASES["quasi"]
    model = pm.GeneralizedLinearModel.from_formula(formula, data, family=family(), **rows)
    assert model.fit_regularized().selected[1:] == true


def test_the_other_terms_are_as_without_the_separated_rows(data):
    model = pm.GeneralizedLinearModel.from_formula(
        "some ~ w + first", data, family=sm.families.Binomial()
    )
    rest = sm.Logit.from_formula("some ~ w", data[data["first"] == 0]).fit(disp=False)
    assert_allclose(model.fit_regularized().params[:2], rest.params, atol=0.05)


@pytest.mark.parametrize("options", [None, {"moment_alpha": 0}], ids=str)
def test_a_fit_without_that_remedy_names_the_columns(data, options):
    formula, family, _ = CASES["quasi"]
    model = pm.GeneralizedLinearModel.from_formula(formula, data, family=family())
    with pytest.warns(pm.SeparationWarning, match=r"infinite: first\."):
        res = model.fit() if options is None else model.fit_regularized(**options)
    assert not res.converged


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("call", ["fit", "fit_regularized"])
def test_a_probability_at_its_bound_is_not_called_separation(call):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    y = 1.0 * (rng.random(300) < 1.3 * x + 0.05)
    family = sm.families.Binomial(sm.families.links.Log())
    with pytest.warns(pm.ConvergenceWarning, match="bound of its range") as caught:
        getattr(pm.GeneralizedLinearModel(y, sm.add_constant(x), family), call)()
    assert not any(issubclass(w.category, pm.SeparationWarning) for w in caught)
