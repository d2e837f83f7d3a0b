"""Examples 1 to 4 of Leng and Tang (2012), with default options and no knowledge of the truth."""

import numpy as np

import pelmodels as pm
from pelmodels.inference import calibration
from pelmodels.inference.bootstrap import bootstrap
from pelmodels.parallel import Runner
from tests.studies.harness import ar1, exchangeable, header, main, mean, padded, percent, row

BETA = [3, 1.5, 0, 0, 2]


def outcome(res, truth):
    error, zero = np.asarray(res.params) - truth, np.asarray(res.params) == 0
    return (
        error @ error,
        (zero & (truth == 0)).sum(),
        (zero & (truth != 0)).sum(),
        not res.converged,
    )


def report(cells, results, printed):
    error, correct, wrong, failed = results.T
    row(
        *cells,
        mean(error, 2, 100),
        printed,
        f"{correct.mean():.2f}",
        f"{wrong.mean():.2f}",
        int(failed.sum()),
    )


COLUMNS = ("Squared error × 100", "Paper", "True zeros", "False zeros", "Failed")


def repeated_measures(rng, n, p, truth, basis):
    beta, x = padded(BETA, p), ar1(rng, 3 * n, p, 0.5)
    errors = (exchangeable if truth == "exchangeable" else ar1)(rng, n, 3, 0.7)
    groups = np.repeat(np.arange(n), 3)
    return pm.LongitudinalModel(x @ beta + errors.ravel(), x, groups=groups, basis=basis), beta


def example1(rng, *cell):
    model, beta = repeated_measures(rng, *cell)
    return outcome(model.fit_regularized(), beta)


def longitudinal(study):
    header("n", "p", "Truth", "Basis", *COLUMNS)
    printed = {
        (50, 6): (1.98, 2.37, 2.38, 2.38),
        (100, 10): (1.13, 1.44, 1.38, 1.28),
        (200, 15): (0.53, 0.67, 0.64, 0.61),
        (400, 20): (0.19, 0.25, 0.25, 0.23),
    }
    pairs = [(a, b) for a in ("exchangeable", "ar1") for b in ("exchangeable", "ar1")]
    for size, figures in printed.items():
        for pair, figure in zip(pairs, figures, strict=True):
            report((*size, *pair), study.run(example1, *size, *pair), figure)


def example1_test(rng, *cell):
    res = repeated_measures(rng, *cell)[0].fit_regularized(moment_alpha=0)
    if not res.converged:
        return np.nan, np.nan, np.nan
    # This is lr_test with each calibration, except that the two share their resamples.
    test, fit = res.lr_test("x1 = 3"), res._context.selected
    resampling = calibration.Resampling(99, rng, Runner(1))
    draws = bootstrap(fit, [res._context.matrix[:1]], resampling)[:, 0]
    laws = [calibration.from_draws(kind, draws, 1) for kind in ("bartlett", "bootstrap")]
    return [test.pvalue, *(law.pvalue(test.statistic) for law in laws)]


def size(study):
    header("n", "p", "chi2", "bartlett", "bootstrap", "Paper", "Failed")
    for n, p, printed in ((50, 6, 12), (100, 10, 9)):
        pvalues = study.run(example1_test, n, p, "exchangeable", "exchangeable")
        row(n, p, *map(percent, (pvalues <= 0.05).T), printed, int(np.isnan(pvalues[:, 0]).sum()))


def variance_moments(theta, data):
    return data - np.concatenate([theta, 2 * theta**2 + 0.1])


def example2(rng, n, p):
    theta = padded([1, -1, 0, 0, 1], p)
    x = theta + np.sqrt(theta**2 + 0.1) * ar1(rng, n, p, 0.5)
    model = pm.MomentModel.from_function(variance_moments, np.hstack([x, x**2]), x.mean(axis=0))
    return outcome(model.fit_regularized(), theta)


def noisy_copies(beta, data):
    y, u, v = data
    return np.hstack([u * (y - v @ beta)[:, None], v * (y - u @ beta)[:, None]])


def example3(rng, n, p):
    beta, x = padded(BETA, p), ar1(rng, n, p, 0.5)
    u, v = (x + 0.2 * exchangeable(rng, n, p, 0.5) for _ in range(2))
    y = x @ beta + 0.5 * rng.normal(size=n)
    return outcome(
        pm.MomentModel.from_function(noisy_copies, (y, u, v), np.zeros(p)).fit_regularized(), beta
    )


def common_means(theta, data):
    return data - np.tile(theta, 2)


def example4(rng, n, p):
    theta = padded([1, -1, 0, 0, 0.5], p)
    data = np.hstack([theta + ar1(rng, n, p, 0.5) for _ in range(2)])
    return outcome(
        pm.MomentModel.from_function(common_means, data, np.zeros(p)).fit_regularized(), theta
    )


def example2_oracle(rng, n, p):
    """Unpenalized EL on all moments, told which means are zero."""
    theta = padded([1, -1, 0, 0, 1], p)
    x = theta + np.sqrt(theta**2 + 0.1) * ar1(rng, n, p, 0.5)
    basis, data = np.eye(p)[:, theta != 0], np.hstack([x, x**2])
    model = pm.MomentModel.from_function(
        lambda t, d: variance_moments(basis @ t, d), data, x.mean(axis=0) @ basis
    )
    return ((basis @ model.fit().params - theta) ** 2).sum()


def oracle(study):
    header("n", "p", "Oracle EL × 100", "Efficiency bound × 100", "Paper")
    for n, p, figure in ((50, 7, 3.12), (100, 13, 1.23), (200, 20, 0.50), (400, 28, 0.23)):
        theta, lags = padded([1, -1, 0, 0, 1], p), np.abs(np.arange(p)[:, None] - np.arange(p))
        covariance = 0.5**lags * np.outer(*2 * [np.sqrt(theta**2 + 0.1)])
        # For normal data the means and the squared deviations are uncorrelated.
        information = np.linalg.inv(covariance) + 4 * np.outer(theta, theta) * np.linalg.inv(
            2 * covariance**2
        )
        bound = np.trace(np.linalg.inv(information[np.ix_(theta != 0, theta != 0)])) / n
        row(n, p, mean(study.run(example2_oracle, n, p), 2, 100), f"{100 * bound:.2f}", figure)


def general(study):
    header("Example", "n", "p", *COLUMNS)
    for task, widths, figures in (
        (example2, (7, 13, 20, 28), (3.12, 1.23, 0.50, 0.23)),
        (example3, (8, 16, 25, 35), (21.9, 11.6, 5.01, 1.90)),
        (example4, (8, 16, 25, 35), (6.25, 3.98, 1.61, 0.61)),
    ):
        for n, p, figure in zip((50, 100, 200, 400), widths, figures, strict=True):
            report((task.__name__[-1], n, p), study.run(task, n, p), figure)


if __name__ == "__main__":
    main({general: 200, oracle: 200, longitudinal: 200, size: 500})
