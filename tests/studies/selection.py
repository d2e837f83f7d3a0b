"""Default selection over a grid of models and shapes, beside the oracle and a relaxed lasso."""

import numpy as np
import statsmodels.api as sm
from scipy import special
from sklearn.linear_model import lars_path

import pelmodels as pm
from tests.studies.harness import ar1, covers, exchangeable, header, main, mean, percent, row

# The true terms, and about their z statistics.
TRUE, STRENGTH = np.array([0, 3, 6]), np.array([8.0, -6.0, 5.0])
VISITS = 3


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


MODELS = {make.__name__: make for make in (linear, logistic, poisson, iv, longitudinal)}


def relaxed_lasso(y, x):
    """Least squares on the lasso's support that has the lowest BIC, of at most n/4 or 40 terms."""
    n, x, y = len(y), x - x.mean(axis=0), y - y.mean()
    spread = np.where(x.any(axis=0), x.std(axis=0), 1)
    best, found = np.inf, None
    for support in lars_path(x / spread, y, method="lasso", max_iter=min(n // 4, 40))[2].T != 0:
        fit, chosen = np.zeros(x.shape[1]), x[:, support]
        fit[support] = np.linalg.lstsq(chosen.T @ chosen, y @ chosen, rcond=None)[0]
        score = n * np.log(((y - chosen @ fit[support]) ** 2).sum()) + support.sum() * np.log(n)
        best, found = (score, fit) if score < best else (best, found)
    return found


def replicate(rng, name, n, p, kind, signal):
    """Return n × squared errors and false terms. An endogenous regressor is never false."""
    build, beta = MODELS[name](rng, n, p, kind, signal)
    true = np.union1d(TRUE[: 3 * signal], np.arange(p, len(beta))).astype(int)
    model = build(np.arange(len(beta)))
    res = model.fit_regularized()
    fits = np.zeros((3, len(beta)))
    fits[0] = res.params[1:]
    if signal:
        fits[1, true] = build(true).fit().params[1:]
    if name == "linear":
        fits[2] = relaxed_lasso(model.endog, model.exog[:, 1:])
    false = np.count_nonzero(np.delete(fits, true, axis=1), axis=1)
    missed = (fits[0, true] == 0).sum()
    return *(n * ((fits - beta) ** 2).sum(axis=1)), *false[::2], missed, not res.converged


SHAPES = {
    "linear": [(5000, 100), (500, 10), (200, 8), (200, 20), (300, 30), (200, 70), (100, 500)],
    "logistic": [(1000, 20), (300, 30), (200, 70), (100, 500)],
    "poisson": [(1000, 20), (300, 30), (200, 70), (100, 500)],
    "iv": [(1000, 20), (300, 30), (200, 70), (100, 500)],
    "longitudinal": [(500, 10), (300, 30), (200, 70), (100, 500)],
}


def grid(study):
    header(
        *("Model", "n", "p", "Design", "n × squared error", "Oracle", "Relaxed lasso", "Ratio"),
        *("False terms", "Missed", "False, pure noise", "Failed"),
    )
    for name, shapes in SHAPES.items():
        for n, p in shapes:
            for kind in ("normal", "rare") if name == "logistic" else ("normal", "t5", "rare"):
                ours, oracle, lasso, false, _, missed, failed = study.run(
                    replicate, name, n, p, kind, 1
                ).T
                noise = study.run(replicate, name, n, p, kind, 0)
                peer = f"{lasso.mean():.1f}", f"{ours.mean() / lasso.mean():.2f}"
                row(
                    *(name, n, p, kind, mean(ours, 1), f"{oracle.mean():.1f}"),
                    *(peer if name == "linear" else ("", "")),
                    *(f"{values.mean():.2f}" for values in (false, missed, noise[:, 3])),
                    int(failed.sum() + noise[:, -1].sum()),
                )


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
    main({grid: 100, controls: 300})
