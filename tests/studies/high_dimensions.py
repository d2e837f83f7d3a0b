"""The designs of Chang, Tang and Wu (2018) and of Chang, Chen, Tang and Wu (2021)."""

import numpy as np
import statsmodels.api as sm

import pelmodels as pm
from tests.studies.harness import (
    ar1,
    covers,
    exchangeable,
    header,
    main,
    mean,
    padded,
    percent,
    row,
)

SPARSE = [3, 1.5, 0, 0, 2]
DECAYING = [1.5, 1.2, 1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3]


def regression_moments(theta, data):
    y, x = data
    return x * (y - x @ theta)[:, None]


def sparse_fit(rng, n, p, variant):
    theta, x = padded(SPARSE, p), exchangeable(rng, n, p, 0.5)
    y = x @ theta + rng.normal(size=n)
    model = pm.LinearModel(y, x)
    if variant == "function":
        model = pm.MomentModel.from_function(regression_moments, (y, x), np.zeros(p))
    res = model.fit_regularized("et" if variant == "ET" else "el", anchor=variant != "no anchors")
    oracle = np.linalg.lstsq(x[:, theta != 0], y, rcond=None)[0] - theta[theta != 0]
    error, kept = res.params - theta, res.params != 0
    return (
        error @ error,
        oracle @ oracle,
        kept[theta != 0].all(),
        kept[theta == 0].sum(),
        not res.converged,
    )


def estimation(study):
    header(
        "n",
        "p",
        "Fit",
        "Squared error",
        "Oracle",
        "Paper",
        "All true kept, %",
        "False terms",
        "Failed",
    )
    for n, p, printed in ((50, 100, 0.99), (100, 200, 1.07), (100, 500, 0.95)):
        for variant in ("default", "ET", "no anchors", "function")[: 3 if p == 500 else 4]:
            error, oracle, found, false, failed = study.run(sparse_fit, n, p, variant).T
            cells = (
                mean(error),
                f"{oracle.mean():.3f}",
                printed,
                percent(found),
                f"{false.mean():.2f}",
            )
            row(n, p, variant, *cells, int(failed.sum()))


def intervals(res, names, truth, **options):
    if not res.converged:
        return np.zeros(len(names)), np.full(len(names), np.nan)
    ends = res.conf_int(method="projected", names=names, **options)
    return covers(ends, truth[names]), ends[:, 1] - ends[:, 0]


def example1(rng, n, p, design):
    theta = padded(DECAYING, p)
    x = ar1(rng, n, p, 0.5) if design == "AR(1)" else exchangeable(rng, n, p, 0.5)
    errors = rng.normal(size=n)
    if design == "heteroskedastic t5":
        errors = rng.standard_t(5, n) * np.sqrt(0.6 * (1 + x[:, 0] ** 2) / 2)
    res = pm.LinearModel(x @ theta + errors, x).fit_regularized()
    names = [*range(13), p // 2, p - 1]
    nuisances = ("refit", "plugin") if design == "paper" else ("refit",)
    return [intervals(res, names, theta, nuisance=nuisance) for nuisance in nuisances]


def coverage(study):
    header("n", "p", "Design", "Nuisance", "Nonzero, %", "Zero, %", "Lowest, %", "Median length")
    for n, p in ((50, 100), (100, 500)):
        for design in ("paper", "heteroskedastic t5", "AR(1)"):
            results = study.run(example1, n, p, design).transpose(1, 2, 0, 3)
            for nuisance, (hit, length) in zip(("refit", "plugin"), results, strict=False):
                rates = percent(hit[:, :10].mean(axis=1)), percent(hit[:, 10:].mean(axis=1))
                lowest = f"{100 * hit.mean(axis=0).min():.1f}"
                row(n, p, design, nuisance, *rates, lowest, f"{np.nanmedian(length):.2f}")


def many_instruments(rng, n, r, controls):
    z, w, (u, v) = ar1(rng, n, r, 0.5), ar1(rng, n, controls, 0.5), rng.normal(size=(2, n))
    d = z @ padded([0.8, 0.5, 0, 0.4], r) + 0.5 * w[:, 0] + 0.6 * u + 0.8 * v
    theta = padded([1, 1, 1, 0, 0.5], controls + 2)
    exog = np.column_stack([np.ones(n), d, w])
    model = pm.IVModel(exog @ theta + u, exog, np.column_stack([np.ones(n), w, z]))
    return intervals(model.fit_regularized(), [1, 2, 3, 4, 5], theta)


def instruments(study):
    header(
        "n", "Instruments", "Controls", "Endogenous, %", "Controls, %", "Lowest, %", "Median length"
    )
    for cell in ((100, 200, 5), (100, 150, 100)):
        hit, length = study.run(many_instruments, *cell).transpose(1, 0, 2)
        rates = percent(hit[:, 0]), percent(hit[:, 1:].mean(axis=1))
        row(
            *cell,
            *rates,
            f"{100 * hit.mean(axis=0).min():.1f}",
            f"{np.nanmedian(length[:, 0]):.2f}",
        )


def nonlinear(rng, n, p, family):
    x = sm.add_constant(ar1(rng, n, p, 0.3))
    theta = padded([0, 0.6, 0, -0.4, 0.3], p + 1) * (1 if family == "Poisson" else 2)
    family = getattr(sm.families, family)()
    means = family.fitted(x @ theta)
    y = rng.poisson(means) if isinstance(family, sm.families.Poisson) else rng.binomial(1, means)
    res = pm.GeneralizedLinearModel(y, x, family).fit_regularized()
    return intervals(res, [1, 3, 4, 2, 9], theta)


def generalized(study):
    header("n", "p", "Family", "Nonzero, %", "Zero, %", "Lowest, %")
    for cell in ((200, 150, "Poisson"), (200, 150, "Binomial")):
        hit = study.run(nonlinear, *cell)[:, 0]
        rates = percent(hit[:, :3].mean(axis=1)), percent(hit[:, 3:].mean(axis=1))
        row(*cell, *rates, f"{100 * hit.mean(axis=0).min():.1f}")


def example2(rng, n, p):
    theta, x = padded(SPARSE, p), ar1(rng, 3 * n, p, 0.3)
    y = x @ theta + exchangeable(rng, n, 3, 0.5).ravel()
    model = pm.LongitudinalModel(y, x, groups=np.repeat(np.arange(n), 3), basis="exchangeable")
    res = model.fit_regularized()
    return [intervals(res, list(range(5)), theta, n_equations=count) for count in (1, 2)]


def repeated(study):
    header("n", "p", "Equations", "Coverage, %", "Lowest, %", "Median length")
    for n, p in ((50, 100), (100, 200)):
        for count, (hit, length) in enumerate(study.run(example2, n, p).transpose(1, 2, 0, 3), 1):
            lowest = f"{100 * hit.mean(axis=0).min():.1f}"
            row(n, p, count, percent(hit.mean(axis=1)), lowest, f"{np.nanmedian(length):.3f}")


def mean_and_variance(theta, x):
    return np.column_stack([x - theta, x[:, 0] ** 2 - theta[0] ** 2 - 25])


def extra_moment(rng, n, p, a):
    covariance = np.full((p, p), 0.3) + 0.7 * np.eye(p)
    covariance[0, 0] = 25 * a
    x = padded([5], p) + rng.normal(size=(n, p)) @ np.linalg.cholesky(covariance).T
    res = pm.MomentModel.from_function(mean_and_variance, x, x.mean(axis=0)).fit_regularized()
    if not res.converged:
        return [np.nan] * 4
    tests = [
        res.overid_test("max", rng=rng),
        res.overid_test("max", calibration="gaussian", rng=rng),
        res.overid_test("max", "selected", calibration="gaussian", rng=rng),
        res.overid_test(rng=rng),
    ]
    return [test.pvalue for test in tests]


def maximum_test(study):
    header(
        "a",
        "n",
        "p",
        "Maximum",
        "Gaussian, all",
        "Gaussian, selected",
        "No arguments",
        "Paper, all",
        "Paper, selected",
        "Failed",
    )
    for cell, printed in {
        (50, 1, 1): (5.6, 5.6),
        (50, 10, 1): (6.1, 6.1),
        (50, 50, 1): (0.2, 6.1),
        (50, 100, 1): (0.2, 5.8),
        (100, 100, 1): (0.2, 4.7),
        (50, 100, 0.5): (25.7, 89.0),
        (100, 100, 0.5): (38.1, 99.4),
    }.items():
        pvalues = study.run(extra_moment, *cell)
        row(
            cell[2],
            *cell[:2],
            *map(percent, (pvalues <= 0.05).T),
            *printed,
            int(np.isnan(pvalues[:, 0]).sum()),
        )


if __name__ == "__main__":
    rates = dict.fromkeys([coverage, instruments, generalized, repeated, maximum_test], 500)
    main({estimation: 200, **rates})
