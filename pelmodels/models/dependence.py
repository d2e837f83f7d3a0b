"""Frequency weights, clusters and smoothing, as wrappers around any model's moments."""

from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset
from pelmodels.moments.smoothing import KERNELS


def check_options(dataset: Dataset, bandwidth: Any, kernel: Any) -> tuple[Any, str | None]:
    """Check the options together, and return the bandwidth and the kernel."""
    counts = dataset.arrays.get("freq_weights")
    if counts is not None:
        wrong = counts[(counts < 0) | (np.abs(counts - np.round(counts)) > 1e-8)]
        if wrong.size or not counts.any():
            raise InputError(
                "freq_weights must say how often each row occurs, as whole numbers of at least 0 "
                f"that are not all 0; got {listing(wrong if wrong.size else counts, 3)}."
            )
    if bandwidth is None and kernel is None:
        return None, None
    for other in ("groups", "freq_weights"):
        if other in dataset.arrays:
            raise InputError(
                f"bandwidth and kernel smooth one time series, and cannot be combined with {other}."
            )
    kernel = checks.choice("kernel", "truncated" if kernel is None else kernel, KERNELS)
    if bandwidth is None or isinstance(bandwidth, str):
        return checks.choice("bandwidth, if not a number,", bandwidth or "auto", ["auto"]), kernel
    bandwidth = checks.number("bandwidth", bandwidth, inclusive=True)
    nobs = len(next(iter(dataset.arrays.values())))
    if 4 * bandwidth >= nobs:
        raise InputError(
            f"bandwidth counts lags on each side, and must be under a quarter of the {nobs} rows; "
            f"got {bandwidth:g}."
        )
    return bandwidth, kernel


def group_codes(groups: Array) -> tuple[Array, pd.Index]:
    """Number the groups in the order of their labels, so that the order of rows is immaterial."""
    try:
        codes, labels = pd.factorize(groups, sort=True)
    except TypeError:
        codes, labels = pd.factorize(groups)
    return codes, pd.Index(labels)
