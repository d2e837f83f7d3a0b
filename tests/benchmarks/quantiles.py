"""Print the timings of docs/quantiles.md: `python -m tests.benchmarks.quantiles`."""

import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import pelmodels as pm
from tests.benchmarks.measure import peak_megabytes, report, timed


def compare(nobs, width, q):
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.uniform(0, 2, size=(nobs, width - 1)))
    y = x.sum(axis=1) + (1 + x[:, 1]) * rng.standard_t(4, nobs)

    def ours():
        return pm.QuantileModel(y, x, q).fit()

    (own, res), (theirs, peer) = timed(ours), timed(lambda: sm.QuantReg(y, x).fit(q))
    accuracy = f"within {(np.abs(res.params - peer.params) / res.bse).max():.2f} s.e."
    case = f"{nobs:,} rows, {width} columns, q = {q}"
    report(case, own, "QuantReg", theirs, accuracy, peak_megabytes(ours))


if __name__ == "__main__":
    print("| Case | Seconds | Beside | Its seconds | Ratio | Accuracy | Peak MB |")
    print("| --- " * 7 + "|")
    with threadpool_limits(1):
        for case in [(10**6, 3, 0.5), (10**6, 10, 0.9)]:
            compare(*case)
