"""The interval for one named effect among many controls, beside double selection."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import lars_path

import pelmodels as pm
from tests.reference import dataset
from tests.studies.harness import ar1, covers, header, main, percent, row

EFFECT = 0.5


def rigorous_support(y, x):
    """The lasso at the plug-in level, with loadings from the residuals of its refit."""
    (n, p), y, x = x.shape, y - y.mean(), x - x.mean(axis=0)
    level = 1.1 * stats.norm.isf(0.1 / np.log(n) / (2 * p)) / np.sqrt(n)
    support = np.sort(np.argsort(-np.abs(y @ x) / np.linalg.norm(x, axis=0))[:5])
    squares = x**2
    for _ in range(15):
        residual = y - x[:, support] @ np.linalg.lstsq(x[:, support], y, rcond=None)[0]
        loadings = np.sqrt(residual**2 @ squares / n)
        path = lars_path(x / loadings, y, alpha_min=level, method="lasso")[2]
        found = np.flatnonzero(path[:, -1])
        if np.array_equal(found, support):
            break
        support = found
    return support


def double_selection(y, d, x):
    """Least squares on the controls that predict the response or the treatment, with HC3."""
    kept = np.union1d(rigorous_support(y, x), rigorous_support(d, x))
    fit = sm.OLS(y, np.column_stack([d, np.ones(len(y)), x[:, kept]])).fit(cov_type="HC3")
    return fit.conf_int()[0]


def confounded(rng, rho, decay):
    """Controls explain 80% of the treatment, and 20% of the response less the effect."""
    n, p = 100, 200
    x, lags = ar1(rng, n, p, rho), np.arange(p)
    shape = 1 / (lags + 1.0) ** decay
    index = x @ shape / np.sqrt(shape @ rho ** np.abs(lags - lags[:, None]) @ shape)
    d = 2 * index + rng.normal(size=n)
    return EFFECT * d + 0.5 * index + rng.normal(size=n), d, x


def neighbours(rng):
    """The treatment is one of 200 columns correlated at 0.9, and three near it matter too."""
    x = ar1(rng, 100, 200, 0.9)
    y = x[:, [10, 9, 11, 14]] @ [EFFECT, 0.5, 1, -0.5] + rng.normal(size=100)
    return y, x[:, 10], np.delete(x, 10, axis=1)


@cache
def genes():
    return stats.zscore(dataset("riboflavin").drop(columns="y").to_numpy())


def riboflavin(rng):
    """The treatment is a gene. The one most like it matters too, and so do two others."""
    x = genes()
    k, *others = rng.choice(x.shape[1], 3, replace=False)
    twin = np.argsort(-np.abs(x[:, k] @ x))[1]
    y = x[:, [k, twin, *others]] @ [EFFECT, 0.5, 1, -1] + rng.normal(size=len(x))
    return y, x[:, k], np.delete(x, k, axis=1)


DESIGNS = {
    "Coefficients 1/j², AR(1) at 0.5": lambda rng: confounded(rng, 0.5, 2),
    "Coefficients 1/j², AR(1) at 0.9": lambda rng: confounded(rng, 0.9, 2),
    "Neighbours at 0.9": neighbours,
    "Riboflavin's columns": riboflavin,
    "Coefficients 1/j, not sparse": lambda rng: confounded(rng, 0.5, 1),
}


def outcome(ends):
    """A missing interval counts as a miss."""
    return ends[0] <= EFFECT <= ends[1], ends[1] - ends[0]


def named(model, target=0, **options):
    res = model.fit_regularized(targets=[target], **options)
    return outcome(np.ravel(res.projected().conf_int()) if res.converged else [np.nan] * 2)


def one_effect(rng, design):
    y, d, x = DESIGNS[design](rng)
    model = pm.LinearModel(y, np.column_stack([d, np.ones(len(y)), x]))
    return named(model), outcome(double_selection(y, d, x))


def beside_double_selection(study):
    header("Design", "Coverage, %", "Length", "Double selection, %", "Its length", "Ratio")
    for design in DESIGNS:
        (hit, length), (peer_hit, peer) = study.run(one_effect, design).transpose(1, 2, 0)
        ours, theirs = np.nanmedian(length), np.median(peer)
        cells = percent(hit), f"{ours:.3f}", percent(peer_hit), f"{theirs:.3f}"
        row(design, *cells, f"{ours / theirs:.2f}")


def sound(rng, n, p, rho):
    """Three clear terms, which selection finds."""
    x = ar1(rng, n, p, rho)
    return x[:, [0, 4, 8]] @ [2, -1.5, 1.5] + rng.normal(size=n), x[:, 0], x[:, 1:]


def unnamed(rng, truth, *cell):
    y, d, x = (confounded if truth == EFFECT else sound)(rng, *cell)
    res = pm.LinearModel(y, np.column_stack([d, np.ones(len(y)), x])).fit_regularized()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.summary(names=np.union1d(0, np.flatnonzero(res.params)))
    ends = np.vstack([res.conf_int(names=[0]), res.projected([0]).conf_int()])
    return *covers(ends, truth), any("are far from" in str(w.message) for w in caught)


def last_table(study):
    header("Design", "First table, %", "Last table, %", "Warned, %")
    for name, cell in {
        "Coefficients 1/j², AR(1) at 0.5": (EFFECT, 0.5, 2),
        "Three clear terms; 100 × 200 at 0.5": (2, 100, 200, 0.5),
        "Three clear terms; 200 × 20 at 0.9": (2, 200, 20, 0.9),
    }.items():
        row(name, *map(percent, study.run(unnamed, *cell).T))


def controls(rng, n, p, *clusterings):
    """Return controls, their index, and noise. Half the variance of each is shared in clusters."""
    draws = ar1(rng, n, p + 8, 0.5)
    for codes in clusterings:
        draws += ar1(rng, codes.max() + 1, p + 8, 0.5)[codes] / np.sqrt(len(clusterings))
    draws /= np.sqrt(1 + bool(clusterings))
    x, noise = draws[:, :p], rng.normal(size=(3, n))
    for codes in clusterings:
        noise += rng.normal(size=(3, codes.max() + 1))[:, codes] / np.sqrt(len(clusterings))
    index = x @ (1 / np.arange(1.0, p + 1) ** 2) / 1.2
    return x, index, noise / np.sqrt(1 + bool(clusterings))


def design(d, x):
    return np.column_stack([d, np.ones(len(d)), x])


def linear(rng, n, p, *clusterings, absorb=False):
    x, index, (u, v, _) = controls(rng, n, p, *clusterings)
    d = 2 * index + v
    exog = np.column_stack([d, x]) if absorb else design(d, x)
    return EFFECT * d + 0.5 * index + u, exog


def rare_treatment(rng):
    x, index, (_, v, _) = controls(rng, 200, 150)
    d = index + v > 1.2
    u = rng.standard_t(5, 200) * np.sqrt(0.6) * (1 + d)
    return named(pm.LinearModel(EFFECT * d + 0.5 * index + u, design(d, x)))


def weighted(rng):
    return named(pm.LinearModel(*linear(rng, 200, 150), weights=rng.lognormal(0, 0.7, 200)))


def clustered(rng, count, size, p):
    groups = np.repeat(np.arange(count), rng.integers(size // 3, 5 * size // 3 + 1, count))
    return named(pm.LinearModel(*linear(rng, len(groups), p, groups), groups=groups))


def two_way(rng):
    ways = np.divmod(np.arange(300), 15)
    return named(pm.LinearModel(*linear(rng, 300, 150, *ways), groups=np.transpose(ways)))


def absorbed(rng, periods, clusters):
    firms = np.arange(240) // periods
    y, exog = linear(rng, 240, 150, firms, absorb=True)
    return named(pm.LinearModel(y, exog, absorb=firms, groups=firms if clusters else None))


def jackknifed(rng):
    return named(pm.LinearModel(*linear(rng, 100, 200)), cov_type="jackknife")


def grouped(rng):
    labels = ["d", "constant", *(f"g{k // 5}" for k in range(150))]
    return named(pm.LinearModel(*linear(rng, 200, 150)), penalty_groups=labels)


def instrumented(rng, p, count, doubtful=False):
    """The first instrument moves with the controls. If in doubt, the next two are false."""
    x, index, (u, v, _) = controls(rng, 200, p)
    z = rng.normal(size=(200, count))
    z[:, 0] += index
    d = z[:, :3] @ [0.7, 0.5, 0.3][:count] + index + 0.6 * u + 0.8 * v
    y = EFFECT * d + 0.5 * index + u + (z[:, 1:3] @ [0.15, 0.4] if doubtful else 0)
    instruments = pd.DataFrame(np.column_stack([z, np.ones(200), x])).add_prefix("z")
    model = pm.IVModel(y, design(d, x), instruments)
    return named(model, doubtful=[*instruments.columns[1:count]] if doubtful else None)


def generalized(rng, family, p):
    x, index, (_, v, _) = controls(rng, 300, p)
    d, family = (index + v) / np.sqrt(2), getattr(sm.families, family)()
    means = family.fitted(EFFECT * d + 0.4 * index)
    y = rng.poisson(means) if isinstance(family, sm.families.Poisson) else rng.binomial(1, means)
    return named(pm.GeneralizedLinearModel(y, design(d, x), family))


def repeated(rng):
    subjects = np.arange(300) // 4
    y, exog = linear(rng, 300, 60, subjects)
    return named(pm.LongitudinalModel(y, exog, groups=subjects, basis="exchangeable"))


def quantile(rng, level):
    return named(pm.QuantileModel(*linear(rng, 300, 130), quantile=level))


def dynamic(rng):
    x, y = rng.normal(size=(30, 100, 20)), np.zeros((30, 100))
    firms = rng.normal(size=100)
    for t in range(1, 30):
        y[t] = EFFECT * y[t - 1] + x[t, :, :3] @ [1, 0.3, 0.1] + firms + rng.normal(size=100)
    data = pd.DataFrame(x[-7:].reshape(700, 20)).add_prefix("x")
    formula = "y ~ lag(y, 1) + " + " + ".join(data.columns)
    data["y"], (data["year"], data["firm"]) = y[-7:].ravel(), np.divmod(np.arange(700), 100)
    return named(pm.DynamicPanelModel.from_formula(formula, data, groups="firm", time="year"))


SETTINGS = {
    "20% treated, heteroskedastic t₅; 200 × 150": (rare_treatment,),
    "Log-normal weights; 200 × 150": (weighted,),
    "The jackknife; 100 × 200": (jackknifed,),
    "Penalty groups of five; 200 × 150": (grouped,),
    "12 unequal clusters; 360 × 30": (clustered, 12, 30, 30),
    "40 unequal clusters; 240 × 150": (clustered, 40, 6, 150),
    "Two-way clusters, 20 by 15; 300 × 150": (two_way,),
    "Absorbed effects, two periods; 240 × 150": (absorbed, 2, False),
    "Absorbed effects, 40 clusters; 240 × 150": (absorbed, 6, True),
    "Two instruments; 200 × 150": (instrumented, 150, 2),
    "Ten instruments; 200 × 10": (instrumented, 10, 10),
    "150 instruments; 200 × 100": (instrumented, 100, 150),
    "Nine doubtful instruments, two false; 200 × 10": (instrumented, 10, 10, True),
    "Poisson; 300 × 150": (generalized, "Poisson", 150),
    "Logistic; 300 × 150": (generalized, "Binomial", 150),
    "Logistic; 300 × 100": (generalized, "Binomial", 100),
    "75 subjects, exchangeable basis; 300 × 60": (repeated,),
    "Median; 300 × 130": (quantile, 0.5),
    "Quantile 0.8; 300 × 130": (quantile, 0.8),
    "Dynamic panel, 100 firms; 700 × 20": (dynamic,),
}


def settings(study):
    header("Design; rows × controls", "Coverage, %", "Median length", "No finite interval")
    for name, cell in SETTINGS.items():
        hit, length = study.run(*cell).T
        row(name, percent(hit), f"{np.nanmedian(length):.3f}", (~np.isfinite(length)).sum())


if __name__ == "__main__":
    main({beside_double_selection: 500, last_table: 500, settings: 500})
