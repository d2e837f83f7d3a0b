"""The interval for one named effect among many controls, beside double selection."""

from functools import cache

import numpy as np
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import Lasso

from tests.reference import dataset
from tests.studies.harness import ar1

EFFECT = 0.5


def rigorous_support(y, x):
    """The lasso at the plug-in level, with loadings from the residuals of its refit."""
    (n, p), y, x = x.shape, y - y.mean(), x - x.mean(axis=0)
    level = 1.1 * stats.norm.isf(0.1 / np.log(n) / (2 * p)) / np.sqrt(n)
    support = np.sort(np.argsort(-np.abs(y @ x) / np.linalg.norm(x, axis=0))[:5])
    for _ in range(15):
        residual = y - x[:, support] @ np.linalg.lstsq(x[:, support], y, rcond=None)[0]
        loadings = np.sqrt(residual**2 @ x**2 / n)
        found = np.flatnonzero(Lasso(level, fit_intercept=False).fit(x / loadings, y).coef_)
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
