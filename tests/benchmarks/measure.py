"""Clocks, memory, and the way to R."""

import os
import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def timed(call, clock=time.process_time, budget=1.5):
    """Return the least time of repeated calls, and the answer. Slow calls are not repeated."""
    times = []
    while not times or (sum(times) < budget and len(times) < 30):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = clock()
            answer = call()
            times.append(clock() - start)
    return min(times), answer


def peak_megabytes(call):
    """Return the most memory that Python and NumPy allocate during a call."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def in_r(package, task, matrix, *options):
    """Return an R peer's time and answer, or None if it is not installed."""
    if shutil.which("Rscript") is None:
        return None
    if subprocess.run(["Rscript", "-e", f"library({package})"], capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.bin"
        np.ascontiguousarray(matrix).tofile(path)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", *map(str, (script, task, path, *matrix.shape, *options))]
        output = subprocess.run(
            command, env=os.environ | ONE_THREAD, capture_output=True, check=True
        )
    numbers = np.array(output.stdout.split(), dtype=float)
    return numbers[0], numbers[1:]


def report(case, ours, peer, theirs, accuracy="", megabytes=None):
    """Print a row of the table; `theirs` is None for an absent peer."""
    cells = ["absent", ""]
    if theirs is not None:
        ratio = (
            f"{theirs / ours:.1f}× faster" if theirs >= ours else f"{ours / theirs:.2f}× its time"
        )
        cells = [f"{theirs:.3g}", ratio]
    memory = "" if megabytes is None else f"{megabytes:.0f}"
    print(
        "| " + " | ".join([case, f"{ours:.3g}", peer, *cells, accuracy, memory]) + " |", flush=True
    )
