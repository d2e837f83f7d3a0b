"""Default selection over a grid of models and shapes, beside the oracle and a relaxed lasso."""

import numpy as np
import statsmodels.api as sm
from scipy import special
from sklearn.linear_model import lars_path

import pelmodels as pm
from tests.studies.harness import ar1, covers, exchangeable, header, main, mean, percent, row

# The true terms, and about their z statistics.
TRUE, STRENGTH = np.array([0, 3, 6]), np.array([8.0, -6.0, 5.0])
VISITS, KINDS = 3, ("normal", "t5", "rare")


def columns(rng, n, p, kind):
    """AR(1) columns; in the rare design, two thirds are binary and nonzero in 2% of the rows."""
    x = ar1(rng, n, p, 0.5)
    if kind == "rare":
        first = max(TRUE[-1] + 1, p // 3)
        x[:, first:] = rng.random((n, p - first)) < 0.02
    return x


def errors(rng, x, kind):
    """Of variance one. The t₅ errors spread with a true column and with a false one."""
    if kind != "t5":
        return rng.normal(size=len(x))
    return rng.standard_t(5, len(x)) * np.sqrt(0.6 * (1 + x[:, 0] ** 2 + x[:, 1] ** 2) / 3)


def coefficients(n, p, signal):
    beta = np.zeros(p)
    beta[TRUE] = signal * STRENGTH / np.sqrt(n)
    return beta


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def linear(rng, n, p, kind, signal):
    x, beta = columns(rng, n, p, kind), coefficients(n, p, signal)
    y = x @ beta + errors(rng, x, kind)
    return lambda kept: pm.LinearModel(y, with_constant(x[:, kept])), beta


def logistic(rng, n, p, kind, signal):
    x, beta = columns(rng, n, p, kind), coefficients(n, p, 2 * signal)
    y = 1.0 * (rng.random(n) < special.expit(x @ beta))
    family = sm.families.Binomial()
    return lambda kept: pm.GeneralizedLinearModel(y, with_constant(x[:, kept]), family), beta


def poisson(rng, n, p, kind, signal):
    """With "t5", a gamma factor of variance 1/2 makes the counts overdispersed."""
    x, beta = columns(rng, n, p, kind), coefficients(n, p, 0.7 * signal)
    y = rng.poisson(np.exp(0.7 + x @ beta) * (rng.gamma(2, 0.5, n) if kind == "t5" else 1))
    family = sm.families.Poisson()
    return lambda kept: pm.GeneralizedLinearModel(y, with_constant(x[:, kept]), family), beta


def iv(rng, n, p, kind, signal):
    """The last regressor is endogenous, with two instruments; the others are controls."""
    x, beta = columns(rng, n, p, kind), coefficients(n, p, signal)
    z, u = rng.normal(size=(n, 2)), errors(rng, x, kind)
    d = z.sum(axis=1) + 0.5 * u + rng.normal(size=n)
    y = signal * d + x @ beta + u

    def model(kept):
        controls = with_constant(x[:, kept[:-1]])
        return pm.IVModel(y, np.column_stack([controls, d]), np.hstack([controls, z]))

    return model, np.append(beta, signal)


def longitudinal(rng, n, p, kind, signal):
    """n subjects; every third column is the same at all visits. The basis is AR(1)."""
    x, beta = columns(rng, VISITS * n, p, kind), coefficients(n, p, 0.7 * signal)
    x[:, 2::3] = np.repeat(x[::VISITS, 2::3], VISITS, axis=0)
    spread = np.abs(errors(rng, x, kind)) if kind == "t5" else 1
    noise = exchangeable(rng, n, VISITS, 0.6).ravel()
    y, groups = x @ beta + (np.sign(noise) if kind == "t5" else noise) * spread, np.arange(len(x))
    options = {"groups": groups // VISITS, "basis": "ar1"}
    return lambda kept: pm.LongitudinalModel(y, with_constant(x[:, kept]), **options), beta


def dependent(rng, n, p, kind, signal):
    """Linear, in units of five rows that share a part of the error, and of every third column."""
    x, beta, units = columns(rng, n, p, "normal"), coefficients(n, p, signal), np.arange(n) // 5
    x[:, 2::3] = 0.3 * x[:, 2::3] + x[::5, 2::3][units]
    noise, shared, weights = rng.normal(size=n), rng.normal(size=n)[units], rng.lognormal(0, 0.7, n)
    periods = np.arange(n) % 25
    error, options = {
        "sampling weights": (0.8 * noise, {"weights": weights}),
        "precision weights": (noise / np.sqrt(weights), {"weights": weights}),
        "clusters": (0.6 * noise + 0.6 * shared, {"groups": units}),
        "two-way clusters": (
            0.6 * noise + 0.5 * shared + 0.3 * rng.normal(size=25)[periods],
            {"groups": np.column_stack([units, periods])},
        ),
        "absorbed": (0.8 * noise + 3 * shared + x[::5, 2][units], {"absorb": units}),
    }[kind]
    design = np.asarray if kind == "absorbed" else with_constant
    return lambda kept: pm.LinearModel(x @ beta + error, design(x[:, kept]), **options), beta


def means(rng, n, p, kind, signal):
    """Correlated means; with "function", as a user's moments."""
    beta = coefficients(n, p, signal)
    x = beta + ar1(rng, n, p, 0.5) * (np.sqrt(3 / rng.chisquare(5, (n, 1))) if kind == "t5" else 1)
    if kind == "function":
        return lambda kept: pm.MomentModel.from_function(_gaps, x[:, kept], 0 * beta[kept]), beta
    return lambda kept: pm.MeanModel(x[:, kept]), beta


def _gaps(theta, x):
    return x - theta


MODELS = {f.__name__: f for f in (linear, logistic, poisson, iv, longitudinal, dependent, means)}


def relaxed_lassos(y, x):
    """Least squares on a lasso's support of at most n/4 or 40 terms, chosen by BIC.

    The first takes the BIC of the least-squares fits, the second that of the lasso's own.
    """
    n, x, y = len(y), x - x.mean(axis=0), y - y.mean()
    spread = np.where(x.any(axis=0), x.std(axis=0), 1)
    path = lars_path(x / spread, y, method="lasso", max_iter=min(n // 4, 40))[2].T / spread
    refits = np.zeros_like(path)
    for fit, support in zip(refits, path != 0, strict=True):
        chosen = x[:, support]
        fit[support] = np.linalg.lstsq(chosen.T @ chosen, y @ chosen, rcond=None)[0]
    prices = np.count_nonzero(path, axis=1) * np.log(n)
    scores = [n * np.log(((y - fits @ x.T) ** 2).sum(axis=1)) + prices for fits in (refits, path)]
    return refits[np.argmin(scores, axis=1)]


def replicate(rng, name, n, p, kind, signal):
    """Return n × squared errors, false and missed terms. An endogenous regressor is never false."""
    build, beta = MODELS[name](rng, n, p, kind, signal)
    true = np.union1d(TRUE[: 3 * signal], np.arange(p, len(beta))).astype(int)
    model = build(np.arange(len(beta)))
    res = model.fit_regularized()
    fits = np.zeros((4, len(beta)))
    fits[0] = res.params[-len(beta) :]
    if signal:
        fits[1, true] = build(true).fit().params[-len(true) :]
    if signal and name == "linear":
        fits[2:] = relaxed_lassos(model.endog, model.exog[:, 1:])
    false, missed = np.count_nonzero(np.delete(fits[0], true)), (fits[0, true] == 0).sum()
    return *(n * ((fits - beta) ** 2).sum(axis=1)), false, missed, not res.converged


def table(study, cells):
    header(
        *("Model", "n", "p", "Design", "n × squared error", "Oracle", "Relaxed lassos", "Ratio"),
        *("False", "Missed", "False, in noise", "Failed"),
    )
    for cell in cells:
        ours, oracle, *lassos, false, missed, failed = study.run(replicate, *cell, 1).T
        noise, peers = study.run(replicate, *cell, 0), np.mean(lassos, axis=1)
        peer = f"{peers[0]:.1f}, {peers[1]:.1f}", f"{ours.mean() / peers.min():.2f}"
        row(
            *(*cell, mean(ours, 1), f"{oracle.mean():.1f}"),
            *(peer if cell[0] == "linear" else ("", "")),
            *(f"{values.mean():.2f}" for values in (false, missed, noise[:, 4])),
            int(failed.sum() + noise[:, -1].sum()),
        )


def least_squares(study):
    cells = [(1000, 20, "normal"), (200, 10, "normal"), (200, 20, "t5"), (300, 30, "rare")]
    cells += [(*shape, kind) for shape in ((200, 70), (100, 500)) for kind in KINDS]
    table(study, [("linear", *cell) for cell in (*cells, (5000, 100, "t5"))])


def other_models(study):
    cells = (1000, 20, "normal"), (300, 30, "rare"), (200, 70, "t5"), (100, 500, "t5")
    # A binary response has no tails.
    binary = [("logistic", n, p, kind.replace("t5", "normal")) for n, p, kind in cells]
    table(study, binary + [(name, *c) for name in ("poisson", "iv", "longitudinal") for c in cells])


def other_rows(study):
    kinds = "sampling weights", "precision weights", "clusters", "two-way clusters", "absorbed"
    cells = [("dependent", 500, 30, kind) for kind in kinds]
    cells += [("dependent", 200, 100, kind) for kind in kinds[::2]]
    table(study, [*cells, ("means", 200, 20, "t5"), ("means", 200, 70, "function")])


def confounded(rng, n, p, strength):
    """Five controls drive the regressor and its instrument, with z near 1.5 for the response."""
    w, (u, v, e) = ar1(rng, n, p, 0.3), rng.normal(size=(3, n))
    index = w[:, :5].sum(axis=1)
    z = 0.5 * index + e
    d = strength * z + index + 0.6 * u + 0.8 * v
    y, controls = d + 1.5 * index / np.sqrt(n) + u, with_constant(w)
    model = pm.IVModel(y, np.column_stack([controls, d]), np.column_stack([controls, z]))
    res = model.fit_regularized()
    wald = covers(res.conf_int()[-1:], 1)[0]
    return wald, res.anderson_rubin_test(1.0).pvalue > 0.05, len(res.selected) - 2


def controls(study):
    header("n", "Controls", "First stage", "Wald, %", "Anderson–Rubin, %", "Controls kept")
    for cell in ((1000, 10, 0.5), (200, 20, 1.0), (200, 20, 0.3), (200, 300, 1.0)):
        wald, rubin, kept = study.run(confounded, *cell).T
        row(*cell, percent(wald), percent(rubin), f"{kept.mean():.2f}")


if __name__ == "__main__":
    main({least_squares: 100, other_models: 100, other_rows: 100, controls: 100})
