"""Compare with pyfixest, for docs/panels.md: `python -m tests.benchmarks.panels [PART ...]`."""

import sys
import warnings

import numpy as np
import pandas as pd
import pyfixest
from linearmodels.datasets import wage_panel
from statsmodels.genmod.families import Poisson
from threadpoolctl import threadpool_limits

import pelmodels as pm
from tests.benchmarks.measure import peak_megabytes, report, timed
from tests.reference import dataset


def panel(nobs, seconds):
    """Three regressors, 20 rows to a firm, and a second factor with this many levels."""
    rng = np.random.default_rng(0)
    firm, other = rng.integers(nobs // 20, size=nobs), rng.integers(seconds, size=nobs)
    effects = 0.5 * rng.normal(size=nobs // 20)[firm] + 0.3 * rng.normal(size=seconds)[other]
    x = rng.normal(size=(nobs, 3)) + effects[:, None]
    index = 0.2 * x.sum(axis=1) + effects
    data = pd.DataFrame(x, columns=list("abc")).assign(firm=firm, other=other)
    return data.assign(y=index + rng.normal(size=nobs), count=rng.poisson(np.exp(index)))


def compare(name, nobs, seconds):
    data = panel(nobs, seconds)
    response, cls, options, peer = {
        "Least squares": ("y", pm.LinearModel, {}, pyfixest.feols),
        "Poisson": ("count", pm.GeneralizedLinearModel, {"family": Poisson()}, pyfixest.fepois),
    }[name]
    formula = f"{response} ~ a + b + c | firm + other"

    def ours():
        res = cls.from_formula(formula, data, groups="firm", **options).fit()
        str(res.summary())
        return res

    own, res = timed(ours, budget=3)
    theirs, table = timed(lambda: peer(formula, data, vcov={"CRV1": "firm"}).tidy(), budget=3)
    gap = ((res.params - table["Estimate"]).abs() / res.bse).max()
    accuracy = f"within {gap:.0e} s.e.; errors {(res.bse / table['Std. Error']).max():.3f}×"
    case = f"{name}, {nobs:,} rows, {nobs // 20:,} and {seconds:,} effects"
    report(case, own, "pyfixest", theirs, accuracy, peak_megabytes(ours))


def speed():
    print("| Case | Seconds | Beside | Its seconds | Ratio | Accuracy | Peak MB |")
    print("| --- " * 7 + "|")
    for name in ("Least squares", "Poisson"):
        for nobs in (10**5, 10**6):
            compare(name, nobs, 40)
    compare("Least squares", 10**6, 20_000)


def agree(data, formula, weights, poisson=False):
    """Return the gaps in standard errors, and the ratios to CRV3, which has no instruments."""
    terms, effects = formula.split("|")
    controls, _, bracket = terms.strip(" ]").partition("+ [")
    unit, family = effects.split()[0], Poisson() if poisson else None
    model = pm.GeneralizedLinearModel.from_formula(
        formula, data, family=family, groups=unit, weights=weights
    )
    res = model.fit()
    peer = (pyfixest.fepois if poisson else pyfixest.feols)(
        f"{controls} | {effects} | {bracket}" if bracket else formula,
        data,
        vcov={"CRV1" if bracket else "CRV3": unit},
        weights=weights,
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-11),
    )
    gaps = (res.params - peer.coef()).abs() / res.bse
    return gaps, res.bse / (np.nan if bracket else peer.se())


def agreement():
    deaths, wages = dataset("fatalities"), wage_panel.load()
    print("| Formula | Weights | Largest gap, in s.e. | Errors over CRV3 |")
    print("| --- " * 4 + "|")
    for data, formula, weights, poisson in (
        (deaths, "rate ~ beertax + unemp | state + year", "pop", False),
        (deaths, "rate ~ unemp + [spirits ~ beertax] | state + year", "pop", False),
        (deaths, "fatal ~ beertax + unemp | state + year", "pop", True),
        (wages, "lwage ~ union + married | nr + year", "hours", False),
        (wages, "lwage ~ married + [hours ~ expersq] | nr + year", "educ", False),
        (wages, "hours ~ union + married | nr + year", "educ", True),
    ):
        for column in (None, weights):
            gaps, ratios = agree(data, formula, column, poisson)
            spread = f"{ratios.min():.3f} to {ratios.max():.3f}"
            print(f"| {formula} | {column} | {gaps.max():.0e} | {spread} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (agreement, speed)}
    with threadpool_limits(1):
        for part in sys.argv[1:] or parts:
            parts[part]()
