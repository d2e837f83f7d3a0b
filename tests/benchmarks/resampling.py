"""The bootstrap of a likelihood ratio, in fits, and beside resamples that are fitted in turn."""

from functools import partial
from unittest import mock

import numpy as np

import pelmodels as pm
from pelmodels.inference import bootstrap
from tests.benchmarks.measure import report, timed
from tests.studies.leng_tang import repeated_measures


def resampling():
    rng = np.random.default_rng(0)
    w, z1, z2, u, v = rng.normal(size=(5, 150))
    d, one = z1 + z2 + 0.5 * u + v, np.ones(150)
    data = 1 + 2 * d + w + u, np.column_stack([one, w, d]), np.column_stack([one, w, z1, z2])
    fit, res = timed(lambda: pm.IVModel(*data).fit())
    seconds = timed(partial(res.lr_test, "x2 = 2", calibration="bootstrap"))[0]
    report("999 bootstrap draws, IV with 150 rows", seconds, "one fit", fit)

    subjects = repeated_measures(rng, 50, 6, "exchangeable", "exchangeable")[0]
    for case, model, hypothesis in (
        ("IV with 150 rows", res.model, "x2 = 2"),
        ("50 subjects", subjects, "x1 = 3"),
    ):
        call = partial(model.fit_regularized().lr_test, hypothesis, calibration="bootstrap")
        seconds, stacked = timed(call)
        with mock.patch.object(bootstrap, "stack_length", return_value=1):
            theirs, in_turn = timed(call)
        same = "the same p-value" if stacked.pvalue == in_turn.pvalue else "different p-values"
        report(f"The same after a penalized fit, {case}", seconds, "in turn", theirs, same)
