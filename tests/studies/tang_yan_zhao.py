"""Experiments 1 to 3 of Tang, Yan and Zhao, beside the oracle and the efficiency bound."""

import numpy as np

import pelmodels as pm
from tests.studies.harness import ar1, header, main, padded, percent, row

SIZES = ((50, 7), (100, 10), (200, 14), (500, 19))
COLUMNS = ("RMS", "Oracle", "Bound", "True zeros", "False zeros", "Failed")


def outcome(res, oracle, truth):
    nonzero, estimates = truth != 0, np.asarray(res.params)
    errors = ((estimates - truth)[nonzero] ** 2).mean(), ((oracle - truth[nonzero]) ** 2).mean()
    return (
        *errors,
        (estimates[~nonzero] == 0).sum(),
        (estimates[nonzero] == 0).sum(),
        not res.converged,
    )


def root_mean(squares):
    """Format a root mean square with its Monte Carlo error, by the delta method."""
    root = np.sqrt(squares.mean())
    return f"{root:.3f} ({squares.std(ddof=1) / np.sqrt(len(squares)) / (2 * root):.3f})"


def report(cells, results, bound):
    ours, oracle, correct, wrong, failed = results.T
    counts = f"{correct.mean():.2f}", f"{wrong.mean():.2f}", int(failed.sum())
    row(*cells, root_mean(ours), f"{np.sqrt(oracle.mean()):.3f}", f"{bound:.3f}", *counts)


def correlation(p, rho):
    return np.full((p, p), rho) + (1 - rho) * np.eye(p)


def experiment1(rng, n, p, rho):
    theta, (values, vectors) = padded([1, 0.6, 0.3], p), np.linalg.eigh(correlation(p, rho))
    x = theta + (rng.chisquare(1, (n, p)) - 1) @ (vectors * np.sqrt(values)) @ vectors.T
    oracle = pm.MomentModel.from_function(lambda t, x: x - padded(t, p), x, x.mean(axis=0)[:3])
    return outcome(pm.MeanModel(x).fit_regularized("et"), oracle.fit("et").params, theta)


def means(study):
    header("ρ", "n", "p", *COLUMNS)
    for rho in (0.3, 0.7):
        for n, p in SIZES:
            # A χ²₁ variable has variance 2, and the known zeros inform the other means.
            variance = np.linalg.inv(np.linalg.inv(2 * correlation(p, rho))[:3, :3]) / n
            report(
                (rho, n, p), study.run(experiment1, n, p, rho), np.sqrt(variance.diagonal().mean())
            )


def experiment2(rng, n, p):
    theta, z = padded([3, 1.5, 0, 0, 2], p), ar1(rng, n, p, 0.5)
    y, instruments = z @ theta + rng.normal(size=n), np.hstack([z, z + rng.normal(size=(n, p))])
    res = pm.IVModel(y, z, instruments).fit_regularized("et", criterion="gcv")
    return outcome(res, np.linalg.lstsq(z[:, theta != 0], y, rcond=None)[0], theta)


def regression(study):
    header("n", "p", *COLUMNS)
    kept = np.array([0, 1, 4])
    variance = np.linalg.inv(0.5 ** np.abs(kept[:, None] - kept)).diagonal().mean()
    for n, p in SIZES:
        report((n, p), study.run(experiment2, n, p), np.sqrt(variance / n))


def experiment3(rng, n, q):
    """A chain of latent variables with two indicators each; any earlier one may be a cause."""
    latent = np.sqrt(0.8) * rng.normal(size=(n, q))
    for k in range(1, q):
        latent[:, k] += 0.8 * latent[:, k - 1]
    data, lines = {}, []
    for k in range(q):
        for name, loading in ((f"a{k}", 1), (f"b{k}", 0.8)):
            data[name] = loading * latent[:, k] + np.sqrt(0.8) * rng.normal(size=n)
        lines += [f"f{k} =~ a{k} + b{k}", *(f"f{k} ~ f{j}" for j in range(k))]
    res = pm.StructuralModel.from_formula("\n".join(lines), data).fit_regularized(
        "et", adjusted=True
    )
    true = res.params[[f"f{k}~f{k - 1}" for k in range(1, q)]]
    false = res.params[[f"f{k}~f{j}" for k in range(q) for j in range(k - 1)]]
    exact = (true != 0).all() and (false == 0).all()
    return (
        exact,
        (true != 0).mean(),
        (false == 0).mean(),
        ((true - 0.8) ** 2).mean(),
        not res.converged,
    )


def structural(study):
    header(
        "n",
        "Latent",
        "Exact, %",
        "True paths kept, %",
        "False paths dropped, %",
        "RMS of paths",
        "Failed",
    )
    for cell in ((185, 3), (392, 4), (919, 5)):
        *rates, squares, failed = study.run(experiment3, *cell).T
        row(*cell, *map(percent, rates), root_mean(squares), int(failed.sum()))


if __name__ == "__main__":
    main({means: 500, regression: 500, structural: 200})
