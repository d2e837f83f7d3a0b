"""How time and memory grow with the number of rows.

    python -m tests.benchmarks.semiparametric [--seeds 3]

Each figure is the median over the seeds, for building a model with three regressors and fitting
it to convergence. Time is CPU time, and memory is the peak that tracemalloc sees in another run.
"""

import argparse
import time
import tracemalloc

import numpy as np

import pelmodels as pm
from tests.studies.harness import header, row


def task(name, n, seed):
    rng = np.random.default_rng(seed)
    z = rng.uniform(0, 2, n)
    exog = rng.normal(z[:, None] / 2, size=(n, 3))
    index = exog @ [0.8, -0.5, 0.0]
    wait, noise = rng.exponential(np.exp(-index)), rng.normal(size=n)
    if name == "current status":
        return lambda: pm.CurrentStatusModel(wait < z, exog, time=z).fit()
    if name == "kernel, exponential":
        return lambda: pm.KernelModel(wait * np.exp(np.sin(3 * z)), exog, smooth=z).fit()
    if name == "kernel, normal":
        return lambda: pm.KernelModel(
            index + (1 + z) * noise, exog, smooth=z, family="normal"
        ).fit()
    if name == "partial spline":
        return lambda: pm.PartialSplineModel(index + np.sin(3 * z) + noise, exog, smooth=z).fit()
    known = np.column_stack(
        [np.ones(n), np.where(np.arange(n) % 5, np.nan, exog[:, 0]), exog[:, 1]]
    )
    case = index > rng.logistic(size=n)
    return lambda: pm.CaseControlModel(case, known, surrogate=exog[:, 0] + noise).fit()


def measure(run):
    began = time.process_time()
    assert run().converged
    seconds = time.process_time() - began
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main(seeds):
    names = ["current status", "kernel, exponential", "kernel, normal", "partial spline"]
    sizes = {**dict.fromkeys(names, (10_000, 100_000)), "case-control": (1_000, 10_000)}
    header("Model", "n", "Seconds", "Peak MB")
    for name, pair in sizes.items():
        task(name, 300, 0)()
        small, large = (
            np.median([measure(task(name, n, seed)) for seed in range(seeds)], axis=0) for n in pair
        )
        seconds, megabytes = (
            f"{before:.3g} to {after:.3g} (× {after / before:.1f})"
            for before, after in zip(small, large, strict=True)
        )
        row(name, f"{pair[0]:,} to {pair[1]:,}", seconds, megabytes)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    main(parser.parse_args().seeds)
