"""The engine, on likelihoods whose answers are known."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import pelmodels.semiparametric as pm
from pelmodels.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    InputError,
    SpecificationWarning,
    TooLargeError,
    UnsupportedError,
)
from tests.semiparametric.samples import Regression, frame

DATA = frame()
EXOG = sm.add_constant(DATA[["a", "b"]])
OLS = sm.OLS(DATA.level, EXOG).fit()


class Logit(pm.ProfileModel):
    def profile_loglike(self, params):
        index = self.exog @ params
        return (self.endog * index - np.logaddexp(0, index)).sum()


class SmoothLogit(Logit):
    def score(self, params):
        return (self.endog - special.expit(self.exog @ params)) @ self.exog

    def hessian(self, params):
        chance = special.expit(self.exog @ params)
        return -(self.exog.T * chance * (1 - chance)) @ self.exog


def of(function, nobs=100, **options):
    """A model whose profile is `function`."""
    cls = type("Given", (pm.ProfileModel,), {"profile_loglike": lambda self, p: function(*p)})
    return cls(np.zeros(nobs), **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"start": "random"}, {"bounds": (-40, 50)}, {"start": [90, -90, 90]}],
    ids=str,
)
@pytest.mark.parametrize("construction", ["profile", "analytic", "difference"])
def test_every_route_reaches_the_maximum_likelihood_estimate(options, construction):
    peer = sm.Logit(DATA.case, EXOG).fit(disp=0)
    model = (Logit if construction == "profile" else SmoothLogit)(DATA.case, EXOG)
    fit = model.fit(construction=construction, **options)
    assert fit.converged and fit.construction == construction
    assert_allclose(fit.params, peer.params, atol=1e-6)
    assert_allclose(fit.cov_params(), peer.cov_params(), rtol=1e-2, atol=1e-4)
    assert fit.llf == pytest.approx(peer.llf, abs=1e-9)
    assert (np.diff(fit.history.llf) > -1e-9).all()


def test_an_analytic_step_is_newtons():
    model, point = SmoothLogit(DATA.case, EXOG), np.array([0.2, 0.5, -0.2])
    fit = model.fit(2, point)
    for k in range(3):
        assert_allclose(fit.iterates.loc[k], point, atol=1e-12)
        point = point - np.linalg.solve(model.hessian(point), model.score(point))
    assert_array_equal(fit.params, fit.iterates.loc[2])


def test_forward_differences_have_the_step_sizes_of_lemma_1():
    # On a parabola the only error of (16) is half the gradient's step s.
    for nobs in (100, 10_000):
        model = of(lambda x, n=nobs: -n * (x / 3) ** 2 / 2, nobs)
        fit = model.fit(3, [20.0], differences="forward")
        expected = [-3 * 0.25 * nobs ** -float(rate) / 2 for rate in fit.rates]
        assert_allclose(fit.iterates.param1[1:], expected, rtol=1e-6)
        assert fit.distance > 0.01 and not fit.converged
        assert abs(model.fit(start=[20.0], differences="forward").params[0]) < 1e-8


@pytest.mark.parametrize("start", ["grid", "random"])
@pytest.mark.parametrize("rate", [0.25, 0.5])
def test_the_start_has_its_rate_however_wide_the_box(start, rate):
    model = of(lambda x, y: -5e3 * ((x - 0.3) ** 2 + (y / 50 + 0.7) ** 2), 10_000)
    fit = model.fit(0, start, [(-1e4, 2e4), (-1e5, 3e5)], initial_rate=rate)
    assert (np.abs(fit.params - [0.3, -35]) / [1, 50] < 10_000**-rate).all()


def test_a_grid_of_given_points_starts_from_its_best_and_finds_the_higher_peak():
    model = of(lambda x: np.logaddexp(-50 * x**2, 5 - 50 * (x - 3.1) ** 2))
    fit = model.fit(bounds={"x": (-1, 5)}, points=13)
    assert fit.iterates.x[0] == 3.0 and fit.params["x"] == pytest.approx(3.1)


def test_the_random_start_follows_rng_and_ignores_n_jobs():
    model = Regression(DATA.level, EXOG)
    with joblib.parallel_config(backend="threading"):
        first, same, other = (
            model.fit(0, "random", (-3, 3), points=400, rng=rng, n_jobs=jobs).params
            for rng, jobs in [(1, 1), (1, 2), (2, 1)]
        )
    assert first.equals(same) and not first.equals(other)


def test_a_step_that_would_go_downhill_is_shortened():
    fit = of(lambda x: -100 * np.sqrt(1 + x**2)).fit(start=[3.0])
    assert fit.history.step_length[1] < 1 and (np.diff(fit.history.llf) > -1e-9).all()
    assert fit.converged and abs(fit.params[0]) < 1e-7


def test_a_profile_with_kinks_reaches_the_median_regression():
    class Laplace(pm.ProfileModel):
        def profile_loglike(self, params):
            return -self.nobs * np.log(np.abs(self.endog - self.exog @ params).sum())

    for seed in range(4):
        data = frame(seed=seed)
        exog = np.column_stack([np.ones(200), data.a, data.b])
        fit = Laplace(data.level.to_numpy(), exog).fit()
        program = optimize.linprog(data.level, A_eq=exog.T, b_eq=np.zeros(3), bounds=(-1, 1))
        assert fit.converged
        assert (np.abs(fit.params - program.eqlin.marginals) < 0.05 * fit.bse).all()


def test_parameters_with_a_domain_and_very_different_scales():
    class Normal(pm.ProfileModel):
        def profile_loglike(self, params):
            return stats.norm.logpdf(self.endog, params[0], params[1] * 1e9).sum()

    y = 1e6 + 1e3 * DATA.b
    fit = Normal(y, param_names=["mean", "sd"]).fit()
    assert_allclose(fit.params, [y.mean(), y.std(ddof=0) / 1e9], rtol=1e-6)
    assert fit.bse["mean"] == pytest.approx(y.std(ddof=0) / np.sqrt(200), rel=1e-2)
    assert fit.lr_test("mean = 0, sd = -1").statistic == np.inf


def test_likelihood_ratios_match_those_of_least_squares():
    model = Regression(DATA.level, EXOG)
    half = OLS.bse * np.sqrt(197 * np.expm1(stats.chi2.ppf(0.9, 1) / 200))
    for fit in model.fit(), model.fit(1, [0, 1, 0]):
        ends = fit.conf_int(0.1, method="WILKS")
        assert_allclose(ends, np.column_stack([OLS.params - half, OLS.params + half]), atol=1e-6)
        for text, df in [("b = 0", 1), ("a + b = 0, const = 0.2", 2), ("a = b, 2*b = 2*a", 1)]:
            test = fit.lr_test(text)
            peer = OLS.f_test(text if df == 2 else text.split(",")[0])
            expected = 200 * np.log1p(df * peer.fvalue / 197)
            assert (test.df, test.statistic) == (df, pytest.approx(expected, rel=1e-6))
            assert test.pvalue == pytest.approx(stats.chi2.sf(expected, df), rel=1e-4)
    with pytest.raises(InputError, match="contradict"):
        fit.lr_test("a = 0, a = 1")


def test_an_interval_ends_at_infinity_or_at_the_edge_of_the_domain():
    plateau = of(lambda x: -(x**2) / (2 + x**2) if x > 0 else -(x**2) / 2).fit(start=[0.3])
    assert_allclose(plateau.conf_int(method="wilks"), [[-1.959964, np.inf]], atol=1e-4)
    cut = of(lambda x: -(x**2) / 2 if x > -1.5 else np.nan).fit(start=[0.3])
    assert_allclose(cut.conf_int(method="wilks"), [[-1.5, 1.959964]], atol=1e-4)


def test_a_test_that_finds_a_higher_peak_says_so():
    fit = of(lambda x: np.logaddexp(-50 * x**2, 5 - 50 * (x - 3) ** 2)).fit(start=[0.1])
    with pytest.warns(InferenceWarning, match="not verified"):
        assert fit.lr_test("param1 = 3").note


def test_a_start_on_the_edge_warns_and_the_steps_leave_the_box():
    with pytest.warns(SpecificationWarning, match="edge of its box for a,") as caught:
        fit = Regression(DATA.level, EXOG).fit(bounds=[(-9, 9), (-1, 0.2), (-9, 9)])
    assert len(caught) == 1 and "edge" in fit.summary().as_text()
    assert_allclose(fit.params, OLS.params, atol=1e-7)


def test_a_huge_grid_is_refused_before_any_evaluation_and_the_way_out_works():
    with pytest.raises(TooLargeError, match=r'10\^9 points.*start="random"'):
        of(lambda *x: 1 / 0).fit(bounds=[(-1, 1)] * 9, points=10)
    model = of(lambda *x: -50 * np.sum((np.array(x) - 0.2) ** 2))
    assert_allclose(model.fit(start="random", bounds=[(-1, 1)] * 9).params, 0.2)


def test_too_few_steps_are_reported():
    model = SmoothLogit(DATA.case, EXOG)
    early = model.fit(1, [0, 0, 0])
    assert not early.converged and "estimate after 1 step," in early.summary().as_text()
    with pytest.warns(ConvergenceWarning, match="standard errors from the maximum"):
        model.fit("required", [3, -3, 3])


@pytest.mark.parametrize("steps", [None, "required"])
@pytest.mark.parametrize("trouble", ["duplicate", "unused", "separated"])
def test_a_profile_without_a_peak_is_flagged(trouble, steps):
    extra = {"duplicate": DATA.a, "unused": 0.0, "separated": DATA.case * (DATA.a > 1)}
    with pytest.warns(ConvergenceWarning) as caught:
        fit = Logit(DATA.case, EXOG.assign(c=extra[trouble])).fit(steps)
    assert len(caught) == 1 and not fit.converged
    with pytest.warns(InferenceWarning, match="no verified maximum"):
        assert fit.conf_int(method="wilks").isna().all(axis=None)


def test_a_wrong_gradient_is_not_taken_for_convergence():
    class Wrong(SmoothLogit):
        def score(self, params):
            return super().score(params) + 20

    with pytest.warns(ConvergenceWarning):
        assert not Wrong(DATA.case, EXOG).fit(maxiter=10).converged


def test_names_come_from_the_model_or_from_the_start():
    def function(x, y):
        return -50 * ((x - 1) ** 2 + y**2)

    model = of(function)
    assert list(model.fit(start=pd.Series({"u": 0, "v": 0})).params.index) == ["u", "v"]
    assert list(model.fit(start_params=[0, 0]).iterates) == ["param1", "param2"]
    assert not model.exog_names
    model.exog_names.extend(["p", "q"])
    assert model.fit().selected == ["p", "q"]
    model = of(function)
    with pytest.raises(InputError, match="number of parameters is unknown"):
        model.fit()
    with pytest.raises(InputError, match="2 values, one for each of u, v"):
        of(function, param_names=["u", "v"]).fit(start=[0, 0, 0])


def test_the_rates_set_the_required_steps():
    model = of(lambda x: -50 * x**2, nuisance_rate="13/50")
    fit = model.fit("required", [1.0], initial_rate="1/8")
    assert fit.steps == fit.required_steps == pm.required_steps("1/8", "13/50").steps == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps must be None, 'required'"),
        ({"steps": 1.5}, "steps must be"),
        ({"start": "lattice"}, "'grid', 'random'"),
        ({"start": [0, 0, np.nan]}, "finite"),
        ({"bounds": (1, -1)}, "low < high"),
        ({"bounds": [(0, 1)] * 2}, "each of const, a, b"),
        ({"bounds": {"a": (0, 1)}}, "each of const, a, b"),
        ({"bounds": (0, np.inf)}, "finite pairs"),
        ({"start": [0, 0, 0], "start_params": [0, 0, 0]}, "not both"),
        ({"initial_rate": 1}, "at most 1/2"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Regression(DATA.level, EXOG).fit(**options)


def test_a_faulty_subclass_is_told_what_is_missing():
    with pytest.raises(InputError, match=r"one number.*got shape \(100,\)"):
        of(lambda x: np.zeros(100)).fit(start=[0])
    with pytest.raises(InputError, match="not finite at start"):
        of(lambda x: np.nan).fit(start=[0])
    with pytest.raises(InputError, match="not finite at any"):
        of(lambda x: np.nan).fit(bounds=(0, 1))
    with pytest.raises(UnsupportedError, match="write profile_loglike"):
        pm.ProfileModel(DATA.level, EXOG).fit()
    with pytest.raises(UnsupportedError, match="exact score and hessian"):
        Logit(DATA.case, EXOG).fit(construction="analytic")
