"""Print the timings of docs/panels.md: `python -m tests.benchmarks.panels`."""

import numpy as np
import pandas as pd
import pyfixest
from statsmodels.genmod.families import Poisson
from threadpoolctl import threadpool_limits

import pelmodels as pm
from tests.benchmarks.measure import peak_megabytes, report, timed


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


if __name__ == "__main__":
    print("| Case | Seconds | Beside | Its seconds | Ratio | Accuracy | Peak MB |")
    print("| --- " * 7 + "|")
    with threadpool_limits(1):
        for name in ("Least squares", "Poisson"):
            for nobs in (10**5, 10**6):
                compare(name, nobs, 40)
        compare("Least squares", 10**6, 20_000)
