"""The strength of instruments, from regressions on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pelmodels._types import Array
from pelmodels.divergences import DIVERGENCES
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.covariance import covariance_root
from pelmodels.inference.coverage import joint_coverage
from pelmodels.inference.jackknife import jackknife
from pelmodels.inference.selected import Selected
from pelmodels.moments.base import Moments
from pelmodels.moments.index import IndexMoments
from pelmodels.moments.values import Values
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.reduction import RANK_TOL
from pelmodels.solvers.settings import Method


@dataclass(frozen=True, eq=False)
class FirstStage:
    """Regressions of any combination of some variables on the instruments.

    Attributes
    ----------
    instruments : ndarray
        Of full rank, with the `controls` exogenous regressors first.
    weights : ndarray
        Of each row, in least squares.
    wrap : callable
        Gives the moments of single rows the model's weights, clusters and smoothing.
    small_sample : bool
        Whether robust tests use the jackknife.
    """

    variables: Array
    instruments: Array
    controls: int
    weights: Array
    wrap: Callable[[Moments], Moments]
    small_sample: bool

    @property
    def df(self) -> int:
        """The number of excluded instruments."""
        return self.instruments.shape[1] - self.controls

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """Roots of the variables' cross-products that the instruments explain, and leave."""
        both = Values(np.column_stack([self.instruments, self.variables])).triangle(self.weights)
        width = self.instruments.shape[1]
        return both[self.controls : width, width:], both[width:, width:]

    def squares(self, mixture: Array) -> tuple[float, float]:
        """Return the sums of squares that the excluded instruments explain, and that are left."""
        explained, left = (float(((part @ mixture) ** 2).sum()) for part in self._parts)
        return explained, left

    def given(self, k: int, others: Array) -> Array:
        """Return the mixture that is variable k less its two-stage fit on some others."""
        explained, mixture = self._parts[0], np.zeros(self.variables.shape[1])
        sizes = np.maximum(np.linalg.norm(explained[:, others], axis=0), np.finfo(float).tiny)
        shares = np.linalg.lstsq(explained[:, others] / sizes, explained[:, k], rcond=None)[0]
        mixture[others], mixture[k] = -shares / sizes, 1
        return mixture

    def _regression(self, mixture: Array) -> tuple[Selected, Array]:
        """Return the regression of a mixture, and the contrasts of the excluded instruments."""
        response, width = self.variables @ mixture, self.instruments.shape[1]
        unit, everything = float(response.std()) or 1.0, np.arange(width)
        moments = self.wrap(
            IndexMoments(
                response / unit, self.instruments, self.instruments, 1.0, owners=everything
            )
        )
        method = Method(DIVERGENCES["cue"])
        objective, theta = method.objective(moments), iterated_gmm(moments, np.zeros(width), 1e-10)
        fit = Selected(moments, method, objective, objective.evaluate(theta))
        return fit, np.eye(width)[self.controls :]

    def wald(self, mixture: Array) -> tuple[float, ChiSquare]:
        """Return the robust statistic of the excluded instruments, and its law."""
        (fit, excluded), law = self._regression(mixture), ChiSquare(self.df)
        if self.small_sample:
            found = jackknife(fit, excluded)
            root = found.root
        else:
            root = excluded @ covariance_root(fit, "efficient")
        if not np.isfinite(root).all() or len(independent_columns(root.T, RANK_TOL)) < self.df:
            return math.nan, law
        if self.small_sample:
            law = found.freedom.law(np.eye(self.df))
        return float((np.linalg.lstsq(root, excluded @ fit.theta, rcond=None)[0] ** 2).sum()), law

    def coverage(self, mixture: Array) -> float:
        """Return how often an asymptotic 5% test of the excluded instruments may accept a truth."""
        fit, excluded = self._regression(mixture)
        root, found = excluded @ covariance_root(fit, "efficient"), jackknife(fit, excluded)
        return joint_coverage(root, found.root, found.freedom.law(np.eye(self.df)))
