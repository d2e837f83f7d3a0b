"""What the simulation studies share: seeds, workers, and tables in Markdown.

Run a study as `python -m tests.studies.NAME [PART ...] [--replications N] [--jobs N]`.
"""

import argparse
import time
import warnings
import zlib
from functools import partial

import numpy as np

from pelmodels.parallel import Runner


def _replicate(task, cell, key, number):
    with warnings.catch_warnings():
        # A failed fit still counts; each study reports how many there were.
        warnings.simplefilter("ignore")
        return task(np.random.default_rng([key, number]), *cell)


class Study:
    def __init__(self, replications, jobs):
        self.replications, self.runner = replications, Runner(jobs)

    def run(self, task, *cell):
        """Return a row for each replication. The seed follows from the task's name and the cell."""
        key = zlib.crc32(f"{task.__name__}{cell}".encode())
        one = partial(_replicate, task, cell, key)
        return np.array(self.runner.map(one, range(self.replications), "replications"), dtype=float)


def mean(values, digits=3, factor=1):
    """Format a mean with its Monte Carlo standard error."""
    values = factor * np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def percent(values):
    return mean(values, 1, 100)


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def covers(ends, truth):
    """A missing interval counts as a miss."""
    ends = np.asarray(ends)
    return (ends[:, 0] <= truth) & (truth <= ends[:, 1])


def ar1(rng, n, p, rho):
    draws = rng.normal(size=(n, p))
    for k in range(1, p):
        draws[:, k] = rho * draws[:, k - 1] + np.sqrt(1 - rho**2) * draws[:, k]
    return draws


def exchangeable(rng, n, p, rho):
    return np.sqrt(rho) * rng.normal(size=(n, 1)) + np.sqrt(1 - rho) * rng.normal(size=(n, p))


def padded(values, p):
    return np.pad(np.array(values, dtype=float), (0, p - len(values)))


def main(parts):
    """Run the parts that the command line names; `parts` maps each to its default replications."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
    parser.add_argument("--replications", type=int)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    for name in arguments.parts or by_name:
        study = Study(arguments.replications or parts[by_name[name]], arguments.jobs)
        print(f"\n{name}: {study.replications} replications\n")
        start = time.perf_counter()
        by_name[name](study)
        print(f"\n{time.perf_counter() - start:.0f} s", flush=True)
