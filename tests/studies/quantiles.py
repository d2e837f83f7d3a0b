"""The tables of docs/quantiles.md, and of instruments in a Poisson model."""

import numpy as np
import statsmodels.api as sm
from scipy import stats

import pelmodels as pm
from tests.studies.harness import ar1, covers, header, main, mean, padded, percent, row

QUANTILES = (0.1, 0.5, 0.9)
ERRORS = {
    "normal": stats.norm(),
    "t₄": stats.t(4),
    "χ²₃": stats.chi2(3, -1.2, 0.4),
    "log-normal": stats.lognorm(1, -1),
}
REGRESSORS = {
    "uniform": lambda rng, n: rng.uniform(0, 2, n),
    "log-normal": lambda rng, n: rng.lognormal(0, 0.8, n),
    "20 ones": lambda rng, n: 1.0 * (np.arange(n) < 20),
}


def hits(res, truth):
    """Whether the default interval and Wilks' cover the second parameter."""
    if not res.converged:
        return [False, False]
    return [covers(res.conf_int(method=m, names=[1]), truth)[0] for m in ("wald", "wilks")]


def beside_quantreg(rng, regressor, law, q):
    """y = 1 + a + b + (1 + a) e, with b normal."""
    x = np.column_stack([np.ones(200), REGRESSORS[regressor](rng, 200), rng.normal(size=200)])
    y = x.sum(axis=1) + (1 + x[:, 1]) * ERRORS[law].rvs(200, random_state=rng)
    truth = 1 + np.array([1, 1, 0]) * ERRORS[law].ppf(q)
    res, peer = pm.QuantileModel(y, x, q).fit(), sm.QuantReg(y, x).fit(q)
    errors = [((fit.params - truth) ** 2).sum() for fit in (res, peer)]
    return [*hits(res, truth[1]), covers(peer.conf_int(), truth)[1], *errors]


def _beside_quantreg(study, cells):
    header("a", "e", "q", "Default", "Wilks", "QuantReg", "Squared error ratio")
    for cell in cells:
        *covered, own, peer = study.run(beside_quantreg, *cell).T
        row(*cell, *(f"{100 * c.mean():.1f}" for c in covered), f"{own.sum() / peer.sum():.2f}")


def coverage(study):
    _beside_quantreg(study, [("uniform", law, q) for law in ("t₄", "χ²₃") for q in QUANTILES])


def hard(study):
    cells = [("uniform", "log-normal", q) for q in (0.1, 0.9)]
    _beside_quantreg(study, [*cells, ("log-normal", "normal", 0.9), ("20 ones", "normal", 0.9)])


def endogenous(rng, n):
    """Return an error, regressors and three excluded instruments, with F near n/3."""
    z, (w, u, v) = rng.normal(size=(n, 3)), rng.normal(size=(3, n))
    d = z.sum(axis=1) / np.sqrt(3) + 0.6 * u + 0.8 * v
    return u, np.column_stack([np.ones(n), d, w]), np.column_stack([np.ones(n), w, z])


def instrumented(rng, kind, n):
    u, x, z = endogenous(rng, n)
    index = x @ [1, 0.3, 0.3]
    if kind == "additive":
        y = rng.poisson(np.maximum(np.exp(index) + 0.5 * np.tanh(u), 0))
        model = pm.GeneralizedLinearModel(y, x, sm.families.Poisson(), instrument=z)
    elif kind == "multiplicative":
        y = rng.poisson(np.exp(index + u / 2))
        model = pm.GeneralizedLinearModel(y, x, sm.families.Tweedie(var_power=2), instrument=z)
    else:
        model = pm.QuantileModel(index + u, x, kind, instrument=z)
    res = model.fit()
    rejected = not res.converged or res.overid_test().pvalue < 0.05
    return [*hits(res, 0.3), rejected, res.params[1] - 0.3]


def instruments(study):
    header("Model", "n", "Default", "Wilks", "Specification test", "Median bias")
    for cell in [(0.5, 200), (0.9, 200), ("additive", 500), ("multiplicative", 500)]:
        *rates, errors = study.run(instrumented, *cell).T
        row(*cell, *(f"{100 * rate.mean():.1f}" for rate in rates), f"{np.median(errors):.3f}")


def sparse(rng, p, q):
    """Three columns shift the response, and a fourth, a dummy, triples its spread."""
    x = np.column_stack([np.ones(200), ar1(rng, 200, p, 0.5)])
    x[:, 8], truth = x[:, 8] > 0, padded([0, 2, 1, 0, 0, 1.5], p + 1)
    y = x @ truth + (0.5 + x[:, 8]) * ERRORS["t₄"].rvs(200, random_state=rng)
    truth[[0, 8]] = np.array([0.5, 1]) * ERRORS["t₄"].ppf(q)
    real = np.union1d([0], np.flatnonzero(truth.round(9)))
    res = pm.QuantileModel(y, x, q).fit_regularized(targets=[2])
    oracle = pm.QuantileModel(y, x[:, real], q).fit()
    return [
        np.count_nonzero(res.params[real] == 0),
        np.count_nonzero(np.delete(res.params, real)),
        ((res.params - truth) ** 2).sum(),
        ((oracle.params - truth[real]) ** 2).sum(),
        covers(res.projected().conf_int(), truth[2])[0],
    ]


def selection(study):
    header("p", "q", "Terms missed", "False terms", "Squared error", "Oracle's", "Target covered")
    for cell in [(20, 0.5), (250, 0.5), (250, 0.9)]:
        *counts, covered = study.run(sparse, *cell).T
        row(*cell, *(mean(values, 2) for values in counts), percent(covered))


if __name__ == "__main__":
    main({coverage: 1000, hard: 100, instruments: 100, selection: 30})
