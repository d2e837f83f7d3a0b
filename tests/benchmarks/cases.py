"""Each case runs beside its peers, on the same data and one BLAS thread, and checks the answers."""

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IVGMM, IVGMMCUE
from scipy.optimize import linprog
from sklearn.linear_model import LassoCV

import pelmodels as pm
from pelmodels.divergences import DIVERGENCES
from pelmodels.inference.dantzig import solve_row
from pelmodels.inference.jacobians import StandardJacobian
from pelmodels.moments.values import Values
from pelmodels.selection import pilot
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.inner import solve_dual
from tests.benchmarks.measure import ONE_THREAD, in_r, peak_megabytes, report, timed
from tests.reference import dataset
from tests.studies.harness import exchangeable, padded


def public(name):
    try:
        return dataset(name)
    except pytest.skip.Exception:
        print(f"| {name}.csv is absent | | | | | | |")
        return None


def lasso_cv(x, y):
    standardised = (x - x.mean(axis=0)) / x.std(axis=0)
    return timed(lambda: LassoCV(cv=5).fit(standardised, y))[0]


def inner():
    for n, r in ((100_000, 20), (10_000, 200)):
        g = np.random.default_rng(0).normal(size=(n, r)) + 1 / np.sqrt(n)
        case, solve = f"Inner problem, {n:,} × {r}", partial(_inner, np.asfortranarray(g))
        seconds, statistic = timed(solve)
        peers = {
            "statsmodels": timed(
                lambda g=g, r=r: sm.emplike.DescStat(g).mv_test_mean(np.zeros(r))[0]
            ),
            "melt": in_r("melt", "melt_inner", g),
            "gmm": in_r("gmm", "gmm_inner", g),
        }
        for peer, found in peers.items():
            gap = (
                f"statistic differs by {abs(np.ravel(found[1])[0] - statistic):.0e}"
                if found
                else ""
            )
            report(case, seconds, peer, found and found[0], gap, peak_megabytes(solve))
        report(case, seconds, "one product G′G", timed(lambda g=g: g.T @ g)[0])


def _inner(g):
    return 2 * len(g) * solve_dual(Values(g), np.full(len(g), 1 / len(g)), DIVERGENCES["el"]).value


def iv_data(n, p=20, r=40):
    """Return y, X and Z; a quarter of the regressors are endogenous, and come last."""
    rng, k = np.random.default_rng(0), p // 4
    z, u = rng.normal(size=(n, r)), rng.normal(size=n)
    z[:, 0] = 1
    d = (
        z[:, p - k :] @ rng.normal(size=(r - p + k, k)) / 3
        + 0.5 * u[:, None]
        + rng.normal(size=(n, k))
    )
    x = np.hstack([z[:, : p - k], d])
    return x.sum(axis=1) + u, x, z


def iv():
    y, x, z = iv_data(5000)
    parts = y, x[:, :15], x[:, 15:], z[:, 15:]
    two_step, (cue_seconds, cue) = (
        timed(lambda: IVGMM(*parts).fit())[0],
        timed(lambda: IVGMMCUE(*parts).fit()),
    )
    ours = pm.IVModel(y, x, z).fit("cue")
    cue_gap = f"our CUE's 2nQ is lower by {cue.j_stat.stat - ours.statistic:.0e}"
    for method in ("EL", "ET"):
        fit = lambda method=method: pm.IVModel(y, x, z).fit(method)  # noqa: E731
        (seconds, res), case = timed(fit), f"IV fit, {method}, 5000 × 40"
        gel = in_r("gmm", "gel", np.column_stack([y, x, z]), method, 20)
        gap = ""
        if gel:
            rise = res.lr_test((np.eye(20), gel[1])).statistic
            distance = np.abs((gel[1] - res.params) / res.bse).max()
            gap = f"within {distance:.0e} s.e.; our 2nQ is lower by {rise:.0e}"
        report(case, seconds, "gel", gel and gel[0], gap, peak_megabytes(fit))
        report(case, seconds, "IVGMMCUE", cue_seconds, cue_gap)
        report(case, seconds, "two-step IVGMM", two_step)


def intervals():
    rng = np.random.default_rng(0)
    x = sm.add_constant(rng.normal(size=(2000, 9)))
    y = x.sum(axis=1) + rng.normal(size=2000)
    call = lambda: pm.LinearModel(y, x).fit().conf_int(method="wilks")  # noqa: E731
    (seconds, ends), ols = timed(call), sm.OLS(y, x).fit()
    peers = {
        "melt": in_r("melt", "melt_intervals", np.column_stack([y, x])),
        "statsmodels": timed(lambda: [ols.conf_int_el(k) for k in range(10)]),
    }
    for peer, found in peers.items():
        gap = (
            f"within {np.abs((np.reshape(found[1], (10, 2)) - ends).T / ols.bse).max():.0e} s.e."
            if found
            else ""
        )
        report(
            "Fit and 10 Wilks intervals, n = 2000",
            seconds,
            peer,
            found and found[0],
            gap,
            peak_megabytes(call),
        )


def boston():
    if (data := public("boston")) is not None:
        model = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", data)
        theirs = lasso_cv(model.exog[:, 1:], model.endog)
        for method in ("EL", "ET"):
            seconds, res = timed(partial(model.fit_regularized, method))
            report(f"Boston path, {method}", seconds, "LassoCV", theirs, f"{len(res.path)} levels")


def sparse_data(n, p):
    rng = np.random.default_rng(0)
    x = exchangeable(rng, n, p, 0.5)
    return x @ padded([3, 1.5, 0, 0, 2], p) + rng.normal(size=n), x


def doubly():
    y, x = sparse_data(100, 500)
    call = lambda: pm.LinearModel(y, x).fit_regularized()  # noqa: E731
    seconds, res = timed(call)
    kept = f"keeps {', '.join(res.selected)}"
    report(
        "Doubly penalized fit, 100 × 500",
        seconds,
        "LassoCV",
        lasso_cv(x, y),
        kept,
        peak_megabytes(call),
    )
    if (data := public("riboflavin")) is not None:
        model = pm.LinearModel.from_formula("y ~ .", data)
        theirs, (seconds, res) = (
            lasso_cv(model.exog[:, 1:], model.endog),
            timed(model.fit_regularized),
        )
        report(
            "Doubly penalized fit, riboflavin",
            seconds,
            "LassoCV",
            theirs,
            "",
            peak_megabytes(model.fit_regularized),
        )
        seconds, ends = timed(partial(res.conf_int, method="projected", names=range(1, 4089)))
        counts = (
            f"{np.isfinite(ends).all(axis=1).sum()} bounded, {ends.isna().any(axis=1).sum()} NaN"
        )
        report("4088 projected intervals, riboflavin", seconds, "LassoCV", theirs, counts)


def projection():
    y, x = sparse_data(100, 500)
    point = pm.LinearModel(y, x)._problem(True, None).moments.at(padded([3, 1.5, 0, 0, 2], 500))
    spread, tau = moment_units(point), np.sqrt(np.log(500) / 100)
    jacobian = StandardJacobian(point, spread, pilot.parameter_units(point, spread))
    both, targets = np.hstack([jacobian.matrix.T, -jacobian.matrix.T]), np.eye(500)[:5]
    seconds, rows = timed(lambda: [solve_row(jacobian, target, tau) for target in targets])

    def dense(target, row):
        bounds = np.concatenate([row.tau + target, row.tau - target])
        return linprog(np.ones(1000), np.vstack([both, -both]), bounds).fun - np.abs(row.a).sum()

    theirs, gaps = timed(lambda: list(map(dense, targets, rows)))
    report(
        "A row of the projection, p = 500",
        seconds / 5,
        "linprog",
        theirs / 5,
        f"optimum within {np.abs(gaps).max():.0e}",
    )


def wide():
    y, x = sparse_data(200, 20_000)

    def call():
        return pm.LinearModel(y, x).fit_regularized().conf_int(method="projected", names=range(10))

    resident = f"the whole process peaks at {_resident_megabytes():.0f} MB"
    seconds = timed(call)[0]
    print(
        f"| Fit and 10 projected intervals, 200 × 20,000 | {seconds:.3g} | | | | {resident} | "
        f"{peak_megabytes(call):.0f} |"
    )


def _resident_megabytes():
    code = (
        "import re, numpy as np, pelmodels as pm\n"
        "x = np.random.default_rng(0).normal(size=(200, 20000))\n"
        "y = x[:, :3].sum(axis=1) + np.random.default_rng(1).normal(size=200)\n"
        "pm.LinearModel(y, x).fit_regularized().conf_int(method='projected', names=range(10))\n"
        "print(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, env=os.environ | ONE_THREAD
    )
    return np.nan if done.returncode else int(done.stdout) / 1000


def scaling():
    seconds = {}
    for n in (100_000, 1_000_000):
        call = partial(lambda data: pm.IVModel(*data).fit(), iv_data(n))
        seconds[n] = timed(call, budget=4)[0]
    megabytes = peak_megabytes(call)
    matrices = f"{megabytes / 320:.2f} moment matrices beyond the data"
    report(
        "IV fit, 1,000,000 × 40",
        seconds[1_000_000],
        "n = 100,000",
        seconds[100_000],
        matrices,
        megabytes,
    )


def workers():
    res, seconds, pvalues = pm.IVModel(*iv_data(2000, 8, 16)).fit(), {}, set()
    for n_jobs in (1, 2):
        call = partial(res.lr_test, "x1 = 1", calibration="bootstrap", n_jobs=n_jobs)
        call(n_resamples=19)
        seconds[n_jobs], test = timed(call, time.perf_counter, budget=12)
        pvalues.add(test.pvalue)
    same = "the same p-value" if len(pvalues) == 1 else "different p-values"
    report("999 bootstrap draws, two running workers", seconds[2], "one job", seconds[1], same)


def imports():
    seconds = dict.fromkeys(("pelmodels", "statsmodels.base.model"), np.inf)
    for module in 7 * list(seconds):
        code = (
            f"import time; t = time.process_time(); import {module}; print(time.process_time() - t)"
        )
        done = subprocess.run(
            [sys.executable, "-c", code],
            capture_output=True,
            check=True,
            # An installed package has its byte code.
            env=os.environ | ONE_THREAD | {"PYTHONDONTWRITEBYTECODE": ""},
        )
        seconds[module] = min(seconds[module], float(done.stdout))
    report(
        "import pelmodels",
        seconds["pelmodels"],
        "statsmodels.base.model",
        seconds["statsmodels.base.model"],
    )


CASES = [inner, iv, intervals, boston, doubly, projection, wide, scaling, workers, imports]
