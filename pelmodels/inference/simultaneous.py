"""Intervals and p-values that hold for several estimates at once."""

import numpy as np
from scipy import special

from pelmodels._types import Array

# With the radius integrated out, this many directions give a cut-off to about 0.1%.
_DRAWS = 1 << 15
_CELLS_AT_ONCE = 1 << 20
_BINS = 512
# Below this adjusted p-value too few directions count, and the multiplier is held constant.
_SMALLEST = 1e-3


class Simultaneous:
    """The law of the smallest of several two-sided p-values, if the estimates are jointly normal.

    It works on the scale of p-values, so each interval and test keeps its own reference law.

    Parameters
    ----------
    root : ndarray
        A row for each estimate, such that root root′ has their correlations. A row that is zero or
        NaN takes no part.
    rng : Generator
    unseen : int
        Further tests in the family, which are allowed for as by Bonferroni.
    """

    def __init__(self, root: Array, rng: np.random.Generator, unseen: int = 0) -> None:
        lengths = np.linalg.norm(root, axis=1)
        rows = root[lengths > 0] / lengths[lengths > 0, None]
        self.count, self._unseen = len(rows), unseen
        self._single = self._joint = np.array([0.0, 1.0])
        if self.count < 2:
            return
        axes, sizes, _ = np.linalg.svd(rows, full_matrices=False)
        # The symmetric root makes the draws a continuous function of the correlations.
        kept = sizes > 1e-8 * sizes[0]
        axes, sizes = axes[:, kept], sizes[kept]
        height, reaches = min(max(_CELLS_AT_ONCE // self.count, 1), _DRAWS), []
        for _ in range(_DRAWS // height):
            draws = rng.standard_normal((height, self.count)) @ axes
            largest = np.abs((draws * sizes) @ axes.T).max(axis=1)
            reaches.append(largest / np.linalg.norm(draws, axis=1))
        # max|z| is the length of a normal vector times the reach of its direction.
        shares, edges = np.histogram(np.concatenate(reaches), _BINS, (0.0, 1.0 + 1e-9))
        totals = np.histogram(np.concatenate(reaches), edges, weights=np.concatenate(reaches))[0]
        centres, shares = totals[shares > 0] / shares[shares > 0], shares[shares > 0]
        cutoffs = np.linspace(6.5, 0, 326)
        single = 2 * special.ndtr(-cutoffs)
        joint = (
            special.chdtrc(len(sizes), (cutoffs[:, None] / centres) ** 2) @ shares / shares.sum()
        )
        joint = np.clip(joint, single, np.minimum(self.count * single, 1))
        self._single = np.append(0, single[joint >= _SMALLEST])
        self._joint = np.append(0, joint[joint >= _SMALLEST])

    def level(self, alpha: float) -> float:
        """Return the α for each interval, at which any of them misses with probability `alpha`."""
        return float(np.interp(alpha, self._joint + self._unseen * self._single, self._single))

    def adjust(self, pvalues: Array) -> Array:
        """Return the probability that the smallest p-value is under each of these."""
        return np.minimum(np.interp(pvalues, self._single, self._joint) + self._unseen * pvalues, 1)
