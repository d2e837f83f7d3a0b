"""Projected intervals for every gene: `python -m tests.benchmarks.projections [GENES]`."""

import sys
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import pelmodels as pm
from tests.benchmarks.cases import public
from tests.benchmarks.measure import report, timed


def desparsified(x, y):
    from hidimstat import DesparsifiedLasso

    lasso = DesparsifiedLasso(random_state=0)
    lasso.fit_importance(x, y)
    return np.column_stack([lasso.confidence_bound_min_, lasso.confidence_bound_max_])


def projected(x, y):
    res = pm.LinearModel(y, np.column_stack([x, np.ones(len(y))])).fit_regularized()
    return res.conf_int(method="projected", names=range(x.shape[1]))


def beside_hidimstat(genes=500):
    """Both start from the genes that vary most. The memory of hidimstat grows as their cube."""
    if (data := public("riboflavin")) is None:
        return
    y, x = data.y.to_numpy(), data.drop(columns="y").to_numpy()
    x = x[:, np.argsort(-x.std(axis=0))[:genes]]
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    seconds, ends = timed(partial(projected, x, y))
    try:
        theirs, peer = timed(partial(desparsified, x, y))
        lengths = "median length {:.2f}, and its {:.2f}".format(
            *(np.median(np.diff(own)) for own in (ends, peer))
        )
    except ImportError:
        theirs, lengths = None, ""
    report(
        f"Fit and {genes} projected intervals, riboflavin", seconds, "hidimstat", theirs, lengths
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        beside_hidimstat(*map(int, sys.argv[1:]))
