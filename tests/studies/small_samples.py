"""The tables of docs/accuracy-intervals.md: small or uneven samples, and large even ones.

A design returns the model, the name and true value of one parameter, and a function that gives
the usual tool's interval. With `false`, one moment condition fails.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import signal, special, stats

import pelmodels as pm
from tests import toys
from tests.reference import dataset
from tests.studies.harness import covers, header, main, row

JACKKNIFE = {"cov_type": "jackknife"}


class Design(NamedTuple):
    model: object
    position: int
    truth: float
    usual: Callable[[], tuple[float, float]] | None = None


def _interval(estimate, error, df=np.inf):
    half = stats.t.ppf(0.975, df) * error
    return estimate - half, estimate + half


def _least_squares(y, x):
    exog = sm.add_constant(x)
    return Design(
        pm.LinearModel(y, exog),
        1,
        1.0,
        lambda: sm.OLS(y, exog).fit(cov_type="HC3", use_t=True).conf_int()[1],
    )


def rising_spread(rng, false=False):
    x = rng.lognormal(size=40)
    return _least_squares(1 + x + x * rng.normal(size=40), x)


def constant_spread(rng, false=False):
    x = rng.lognormal(size=40)
    return _least_squares(1 + x + rng.normal(size=40), x)


def three_treated(rng, false=False):
    x = 1.0 * (np.arange(30) < 3)
    return _least_squares(1 + x + (1 + x) * rng.normal(size=30), x)


def _cr3(fit, groups, position):
    """Refit without each cluster, and use t with one degree of freedom fewer than clusters."""
    whole, labels = fit(groups >= 0)[position], np.unique(groups)
    changes = np.array([fit(groups != label)[position] - whole for label in labels])
    return _interval(whole, np.sqrt(changes @ changes * (1 - 1 / len(labels))), len(labels) - 1)


def twelve_clusters(rng, false=False):
    groups = np.repeat(np.arange(12), np.linspace(5, 60, 12).astype(int))
    x = 1.0 * np.isin(groups, rng.choice(12, 4, replace=False))
    exog = sm.add_constant(np.column_stack([x, rng.normal(size=len(x))]))
    y = exog.sum(axis=1) + 0.6 * rng.normal(size=12)[groups] + rng.normal(size=len(x))
    return Design(
        pm.LinearModel(y, exog, groups=groups),
        1,
        1.0,
        lambda: _cr3(lambda kept: np.linalg.lstsq(exog[kept], y[kept])[0], groups, 1),
    )


def _ar1(rng, length, rho):
    return signal.lfilter([1], [1, -rho], rng.normal(size=length + 50))[50:]


def time_series(rng, false=False):
    exog = sm.add_constant(_ar1(rng, 150, 0.7))
    y = exog.sum(axis=1) + _ar1(rng, 150, 0.7)
    lags = {"maxlags": int(4 * 1.5 ** (2 / 9))}
    return Design(
        pm.LinearModel(y, exog, bandwidth="auto"),
        1,
        1.0,
        lambda: sm.OLS(y, exog).fit(cov_type="HAC", cov_kwds=lags).conf_int()[1],
    )


def _instrumented(rng, n, count, concentration, spread, false):
    z = rng.normal(size=(n, count))
    noise, own = rng.normal(size=(2, n))
    d = z.sum(axis=1) * np.sqrt(concentration / n / count) + noise
    errors = (0.5 * noise + np.sqrt(0.75) * own) * spread(z)
    y = 1 + d + errors + false * 4 / np.sqrt(n) * z[:, -1]
    exog, instruments = sm.add_constant(d), sm.add_constant(z)

    def liml():
        from linearmodels.iv import IVLIML

        return IVLIML(y, np.ones(n), d, z).fit().conf_int().to_numpy()[1]

    return Design(pm.IVModel(y, exog, instruments), 1, 1.0, liml)


def six_instruments(rng, false=False):
    return _instrumented(rng, 60, 6, 60, lambda z: np.sqrt(0.5 + 0.5 * z[:, 0] ** 2), false)


def twenty_instruments(rng, false=False):
    return _instrumented(rng, 400, 20, 40, lambda z: 1.0, false)


def forty_subjects(rng, false=False):
    subjects, visits = np.divmod(np.arange(200), 5)
    exog = sm.add_constant(rng.normal(size=(200, 5)))
    errors = rng.multivariate_normal(np.zeros(5), 0.5 ** abs(visits[:5, None] - visits[:5]), 40)
    # A regressor that acts on the next visit too breaks the moments of the AR(1) basis.
    y = exog.sum(axis=1) + errors.ravel() + false * 0.4 * np.roll(exog[:, 2], 1) * (visits > 0)

    def gee():
        model = sm.GEE(y, exog, subjects, cov_struct=sm.cov_struct.Autoregressive(grid=True))
        return model.fit(cov_type="bias_reduced").conf_int()[1]

    return Design(pm.LongitudinalModel(y, exog, subjects, basis="ar1"), 1, 1.0, gee)


def logit(rng, false=False):
    exog = sm.add_constant(rng.normal(size=(60, 3)))
    y = 1.0 * (rng.random(60) < special.expit(exog @ [0, 1, 0.5, 0]))
    family = sm.families.Binomial()
    return Design(
        pm.GeneralizedLinearModel(y, exog, family=family),
        1,
        1.0,
        lambda: sm.GLM(y, exog, family).fit().conf_int()[1],
    )


def clustered_poisson(rng, false=False):
    groups = np.repeat(np.arange(15), np.linspace(5, 33, 15).astype(int))
    exog = sm.add_constant(np.column_stack([groups % 3 == 0, rng.normal(size=len(groups))]))
    y = rng.poisson(np.exp(exog @ [0.5, 0.5, 0.3]) * rng.gamma(4, 1 / 4, 15)[groups])
    family = sm.families.Poisson()
    return Design(
        pm.GeneralizedLinearModel(y, exog, family=family, groups=groups),
        1,
        0.5,
        lambda: _cr3(lambda kept: sm.GLM(y[kept], exog[kept], family).fit().params, groups, 1),
    )


def _exponential_mean(theta, data):
    y, x, z = data[:, 0], data[:, 1], data[:, 2:]
    return (y - np.exp(theta[0] + theta[1] * x))[:, None] * z


def user_function(rng, false=False):
    z = rng.normal(size=(80, 3))
    x = 0.4 * z.sum(axis=1) + 0.5 * rng.normal(size=80)
    y = np.exp(0.5 * x) * (1 + 0.5 * rng.normal(size=80)) + false * 0.25 * z[:, 0]
    data = np.column_stack([y, x, np.ones(80), z])
    return Design(pm.MomentModel.from_function(_exponential_mean, data, [0.1, 0.1]), 1, 0.5)


def structural(rng, false=False):
    factor, errors = rng.normal(size=(100, 1)), 0.7 * rng.normal(size=(100, 5))
    errors[:, 3] += false * 0.6 * errors[:, 4]
    data = pd.DataFrame(factor * [1, 0.8, 0.8, 0.7, 0.7] + errors, columns=list("abcde"))
    model = pm.StructuralModel(data, "f =~ a + b + c + d + e")
    return Design(model, 0, 0.8)


def instrumented_series(rng, false=False):
    z = np.column_stack([_ar1(rng, 200, 0.5) for _ in range(4)])
    errors = _ar1(rng, 200, 0.5)
    d = 0.5 * z.sum(axis=1) + 0.5 * errors + rng.normal(size=200)
    y = 1 + d + errors + false * 0.35 * z[:, -1]
    return Design(pm.IVModel(y, sm.add_constant(d), sm.add_constant(z), bandwidth="auto"), 1, 1.0)


DESIGNS = {
    rising_spread: ("40 rows, log-normal regressor, rising spread", "HC3"),
    constant_spread: ("The same, constant spread", "HC3"),
    three_treated: ("3 treated rows of 30", "HC3"),
    twelve_clusters: ("12 unequal clusters, 4 treated", "CR3"),
    time_series: ("150 periods, AR(1) at 0.7", "Newey–West"),
    six_instruments: ("60 rows, 6 instruments", "LIML"),
    twenty_instruments: ("400 rows, 20 weak instruments", "LIML"),
    forty_subjects: ("40 subjects, 5 visits, AR(1) basis", "bias-reduced GEE"),
    logit: ("Logit, 60 rows", "likelihood"),
    clustered_poisson: ("Poisson, 15 unequal clusters", "CR3"),
    user_function: ("Nonlinear function, 80 rows, 4 moments", ""),
    structural: ("One factor, 100 rows, 15 moments", ""),
    instrumented_series: ("200 periods, 4 instruments, AR(1) at 0.5", ""),
}
BY_NAME = {design.__name__: design for design in DESIGNS}


def _warns(ask):
    """Return an answer, and whether it came with a warning about the sample's size."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = ask()
    return answer, any(issubclass(w.category, pm.SmallSampleWarning) for w in caught)


def one_sample(rng, name):
    """Return four intervals less the truth, two warnings, and three specification p-values."""
    model, position, truth, usual = BY_NAME[name](rng)
    plain, robust = model.fit(), model.fit(**JACKKNIFE)
    others = np.subtract(usual(), truth) if usual else [np.nan] * 2
    if not plain.converged:
        return [*[np.nan] * 6, *others, 1, 1, *[np.nan] * 3]
    asymptotic, warned = _warns(lambda: plain.conf_int(names=[position]))
    ends = [asymptotic, *(robust.conf_int(0.05, m, [position]) for m in ("wald", "wilks"))]
    ratio, test, power = plain.overid_test(), robust.overid_test(), np.nan
    if test.df:
        power = BY_NAME[name](rng, false=True).model.fit(**JACKKNIFE).overid_test().pvalue
    flags = warned, bool(ratio.doubt)
    return [*np.ravel(ends) - truth, *others, *flags, ratio.pvalue, test.pvalue, power]


def _percent(flags):
    return f"{100 * np.mean(flags):.1f}"


def _cell(ends):
    """Format the coverage, in which a missing interval is a miss, and the median length."""
    return f"{_percent(covers(ends, 0))} ({np.nanmedian(np.diff(ends)):.2f})"


def intervals(study, names=BY_NAME):
    tests = []
    header(
        "Design", "Asymptotic", "Silent misses", "Jackknife Wald", "Jackknife Wilks", "Usual tool"
    )
    for name in names:
        found, (label, tool) = study.run(one_sample, name), DESIGNS[BY_NAME[name]]
        plain, wald, wilks, usual = np.split(found[:, :8], 4, axis=1)
        silent = _percent(~covers(plain, 0) & (found[:, 8] == 0))
        others = f"{_cell(usual)}, {tool}" if tool else ""
        row(label, _cell(plain), silent, _cell(wald), _cell(wilks), others)
        if np.isfinite(found[:, 11]).any():
            ratio, size, power = (found[:, 10:] < 0.05).T
            flags = ratio, ratio & (found[:, 9] == 0), size, power, np.isnan(found[:, 11])
            tests.append([label, *map(_percent, flags)])
    print()
    header("Design", "LR", "LR, silently", "Jackknife J", "Its power", "Failed fits")
    for cells in tests:
        row(*cells)


def three_effects(rng, clusters):
    """Return whether two regions and simultaneous intervals hold, under each covariance."""
    groups = np.repeat(np.arange(clusters or 50), 10 if clusters else 1)
    shared = rng.normal(size=(groups[-1] + 1, 4))[groups] + rng.normal(size=(len(groups), 4))
    exog = sm.add_constant(np.exp(shared[:, :3] / 2))
    y = shared[:, 3] * np.sqrt(exog[:, 1])
    model, slopes, found = pm.LinearModel(y, exog, groups=groups), np.eye(4)[1:], []
    for res in (model.fit(), model.fit(**JACKKNIFE)):
        found += [test(slopes).pvalue > 0.05 for test in (res.wald_test, res.lr_test)]
        found.append(covers(res.conf_int(names=[1, 2, 3], simultaneous=True), 0).all())
    return found


def joint(study):
    header("Design", "Covariance", "Wald region", "Wilks region", "Simultaneous intervals")
    for label, clusters in {"50 rows": 0, "20 clusters": 20}.items():
        found = study.run(three_effects, clusters).T
        row(label, "efficient", *map(_percent, found[:3]))
        row(label, "jackknife", *map(_percent, found[3:]))


def _series(data):
    data = data[["y", "d", "w", "noise"]].apply(lambda x: signal.lfilter([1], [1, -0.3], x))
    return toys.MODELS["linear"](data, bandwidth="auto")


LARGE = {
    **{name: toys.MODELS[name] for name in ("linear", "glm", "iv", "longitudinal", "structural")},
    "clusters": functools.partial(toys.MODELS["linear"], groups="subject"),
    "series": _series,
}


def large_sample(rng, name):
    data = toys.frame(2000 if name == "longitudinal" else 500, rng.integers(2**32))
    summary, warned = _warns(LARGE[name](data).fit().summary)
    return warned, "may cover" in str(summary)


def silence(study):
    header("Model", "Fits that warn", "Summaries with a note")
    for name in LARGE:
        row(name, *map(_percent, study.run(large_sample, name).T))


_dataset = functools.cache(dataset)


def permuted(rng, basis):
    data = _dataset("epilepsy")
    subjects = pd.factorize(data.subject)[0]
    treated = data.trt.groupby(subjects).first().eq("progabide").to_numpy(float)
    model = pm.LongitudinalModel.from_formula(
        "y ~ treated + lbase + lage + V4",
        data.assign(treated=rng.permutation(treated)[subjects]),
        groups="subject",
        time="period",
        basis=basis,
        family=sm.families.Poisson(),
    )
    return [res.pvalues["treated"] for res in (model.fit(), model.fit(**JACKKNIFE))]


def epilepsy(study):
    header("Basis", "Asymptotic", "Jackknife", "Failed fits")
    for basis in ("independence", "exchangeable", "ar1"):
        pvalues = study.run(permuted, basis).T
        row(basis, *map(_percent, [*(pvalues < 0.05), np.isnan(pvalues[1])]))


if __name__ == "__main__":
    main({intervals: 500, joint: 200, silence: 500, epilepsy: 500})
