import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pelmodels.semiparametric as pm
from pelmodels.exceptions import FormulaError, IdentificationError, InputError, SeparationWarning
from tests.reference import dataset
from tests.semiparametric.samples import build, frame


def discrete(n=300, levels=3, seed=1):
    rng = np.random.default_rng(seed)
    b = rng.normal(size=n)
    z = rng.binomial(levels - 1, special.expit(b)).astype(float)
    case = 1.0 * (z - 0.5 * b - 1 > rng.logistic(size=n))
    data = pd.DataFrame({"case": case, "b": b, "w": rng.normal(z + 0.3 * case, 0.7)})
    return data.assign(z=np.where(np.arange(n) < n / 3, z, np.nan))


def test_herpes_and_cervical_cancer():
    data = dataset("hsv_cervical")
    fit = pm.CaseControlModel.from_formula("d ~ x", data, surrogate="w", differential=True).fit()
    assert fit.params["x"] == pytest.approx(0.608, abs=5e-4)


def test_differential_misclassification_has_a_closed_form():
    data = discrete(600, levels=2).assign(w=lambda d: d.w > 0.6)
    fit = pm.CaseControlModel.from_formula("case ~ z", data, surrogate="w", differential=True).fit()
    exposed = data.groupby(["case", "w"]).z.transform("mean")
    by_case = exposed.groupby(data.case).mean()
    assert fit.params["z"] == pytest.approx(np.diff(special.logit(by_case))[0], abs=1e-6)
    sensitivity = (exposed * data.w).groupby(data.case).mean() / by_case
    assert_allclose(fit.error_params["sensitivity"], sensitivity, atol=1e-6)
    assert_allclose(fit.nuisance([-1, 0, 0.5, 1]), [0, *2 * [1 - exposed.mean()], 1], atol=1e-6)


@pytest.mark.parametrize("differential", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_it_maximises_the_likelihood_written_out(binary, differential):
    data = discrete()
    data["w"] = 1.0 * ((data.w > 1) ^ (data.index % 7 == 0)) if binary else data.w
    case, b, w, z = data[["case", "b", "w", "z"]].to_numpy().T[:, :, None]
    values, each = np.arange(3), 3 - binary
    possible = np.isnan(z) | (z == values)

    def loss(p):
        own = p[6:].reshape(-1, each)[(case[:, 0] * differential).astype(int)].T[:, :, None]
        centre = own[0] + own[1] * values
        if binary:
            error = special.expit((2 * w - 1) * centre)
        else:
            error = np.exp(-(((w - centre) / own[2]) ** 2) / 2) / np.sqrt(2 * np.pi * own[2] ** 2)
        logistic = special.expit((2 * case - 1) * (p[0] + p[1] * values + p[2] * b))
        masses = special.softmax(np.append(0, p[3:5]) + p[5] * b * values, axis=1)
        return -np.log((logistic * error * masses * possible).sum(axis=1)).sum()

    start = np.append(np.zeros(6), [0, 1, 1][:each] * (1 + differential))
    peer = optimize.minimize(loss, start, jac="3-point")
    fit = build("case_control", data, differential=differential).fit()
    assert_allclose(fit.params, peer.x[:3], atol=1e-5)
    assert fit.llf == pytest.approx(-peer.fun, abs=1e-7)
    assert_allclose(np.abs(fit.error_params).to_numpy().ravel(), np.abs(peer.x[6:]), atol=1e-4)
    covariance = np.linalg.inv(sm.tools.numdiff.approx_hess3(peer.x, loss))
    assert_allclose(fit.cov_params(), covariance[:3, :3], atol=1e-5)


def test_with_every_row_validated_it_is_logistic_regression():
    data = frame().assign(z=lambda d: d.a)
    fit = build("case_control", data).fit()
    peer = sm.Logit.from_formula("case ~ z + b", data).fit(disp=0)
    assert_allclose(fit.params, peer.params, atol=1e-7)
    assert_allclose(fit.bse, peer.bse, rtol=1e-6)
    assert_allclose(fit.get_prediction().se, peer.get_prediction().se, rtol=1e-6)


def test_a_precise_surrogate_recovers_the_full_data_beyond_the_validated_range():
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    data = pd.DataFrame({"case": 1.0 * (z > rng.logistic(size=400)), "w": rng.normal(z, 0.1)})
    data["z"] = np.where((np.abs(data.w) < 1) & (data.index < 60), z, np.nan)
    fit = pm.CaseControlModel.from_formula("case ~ z", data, surrogate="w").fit()
    full = sm.Logit(data.case, sm.add_constant(z)).fit(disp=0)
    assert abs(fit.params["z"] - full.params.iloc[1]) < 0.5 * full.bse.iloc[1]
    assert fit.covariate_distribution.sum() == pytest.approx(1)
    assert_allclose(
        fit.nuisance([-1.5, 0, 1.5]), stats.ecdf(z).cdf.evaluate([-1.5, 0, 1.5]), atol=0.03
    )


def test_merging_support_points_hardly_moves_the_estimate():
    data = frame(300).assign(z=lambda d: d.a.where(d.index < 200))
    merged, exact = (
        pm.CaseControlModel.from_formula("case ~ z", data, surrogate="w", max_support=most).fit()
        for most in (100, 200)
    )
    assert len(merged.covariate_distribution) < 200 <= len(exact.covariate_distribution)
    assert (np.abs(merged.params - exact.params) < 0.01 * exact.bse).all()


def test_the_covariate_may_be_boolean_oddly_named_or_given_in_arrays():
    data = discrete(levels=2)
    expected = build("case_control", data).fit().params.to_numpy()
    odd = data.assign(**{"true z": data.z.astype("boolean")}).drop(columns="z")
    for formula, order in [("case ~ Q('true z') + b", [0, 1, 2]), ("case ~ .", [0, 2, 1])]:
        fit = pm.CaseControlModel.from_formula(formula, odd, surrogate="w").fit()
        assert_allclose(fit.params.iloc[order], expected, atol=1e-6)
    exog = np.column_stack([data.z, data.b, np.full(300, 2.0)])
    fit = pm.CaseControlModel(data.case.to_numpy(), exog, surrogate=data.w.to_numpy()).fit()
    assert_allclose(fit.params[[2, 0, 1]] * [2, 1, 1], expected, atol=1e-6)
    assert np.isnan(exog[-1, 0]) and np.isnan(fit.predict()[-1])


def test_a_surrogate_that_is_never_wrong_is_the_covariate():
    data = discrete(levels=2).assign(w=lambda d: 1.0 * (d.w > 0.5))
    data["z"] = data.w.where(data.z.notna())
    fit = build("case_control", data).fit()
    peer = sm.Logit.from_formula("case ~ w + b", data).fit(disp=0)
    assert_allclose(fit.params, peer.params, atol=1e-4)
    assert_allclose(fit.error_params, 1, atol=1e-6)


def test_separation_is_named():
    data = discrete().assign(c=lambda d: d.case * (d.index % 9 == 0))
    with pytest.warns(SeparationWarning, match="direction in c,"):
        assert not build("case_control", data, "c").fit(maxiter=3).converged


@pytest.mark.parametrize(
    ("terms", "change", "options", "error", "message"),
    [
        ("z:b", {}, {}, FormulaError, "plain term; got z:b"),
        ("I(z**2)", {}, {}, FormulaError, "plain term"),
        ("b - 1", {}, {}, InputError, "needs a constant"),
        ("b", {}, {"mismeasured": "zz"}, InputError, "Did you mean 'z'"),
        ("b", {"b": lambda d: d.b.shift()}, {"mismeasured": None}, InputError, "'b', 'z' all"),
        ("b", {"z": np.nan}, {}, IdentificationError, "of which there are 0"),
        ("b", {"w": lambda d: 1 + (d.w > 1)}, {}, InputError, "must be 0 or 1"),
        ("b", {"w": lambda d: d.z.fillna(1)}, {}, IdentificationError, "no error to model"),
        (
            "b",
            {"z": lambda d: d.z.where(d.case == 1)},
            {"differential": True},
            IdentificationError,
            "validated controls",
        ),
    ],
)
def test_unusable_designs_are_refused(terms, change, options, error, message):
    with pytest.raises(error, match=message):
        build("case_control", discrete().assign(**change), terms, **options)


def test_other_terms_may_have_the_covariates_name_within_theirs():
    data = frame().assign(size=lambda d: d.b, **{"z score": lambda d: d.t})
    model = build("case_control", data, "size + np.log(Q('z score'))")
    assert model.mismeasured == "z" and model.nobs == 200


def test_a_binary_covariate_is_drawn_as_shares():
    res = build("case_control", frame().assign(z=lambda d: np.sign(d.z))).fit()
    ax = res.plot_nuisance().axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["-1", "1"]
    assert_allclose([bar.get_height() for bar in ax.patches], res.covariate_distribution)
    plt.close(ax.figure)
