"""Index moments with absorbed effects: swept once if they are linear, and at each θ for Poisson."""

from dataclasses import replace

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import JacobianTerms, LeftOut, Moments, Point
from pelmodels.moments.effects import Effects
from pelmodels.moments.index import IndexMoments, IndexPoint
from pelmodels.moments.poisson_effects import PoissonEffects
from pelmodels.moments.regression import Regression, sparse_dot
from pelmodels.moments.values import cross
from pelmodels.moments.wrappers import RowWrapper


def absorbed(moments: Moments, effects: Effects) -> Moments:
    """Give moments the effects that were swept out of their columns, under their rows' weights."""
    assert isinstance(moments, IndexMoments)
    if moments.family is None:
        return moments.replace(effects=effects, traits=moments.traits)
    return Profiled(moments, PoissonEffects(effects.factors, effects.weights, moments.response))


class Profiled(RowWrapper):
    """The moments z̃(θ)(y − μ(θ)), where μ has the best effects and z̃ is swept under weights μ.

    Sweeping leaves the sum of the moments as it is, and takes the noise of the effects out of it.
    """

    inner: IndexMoments

    def __init__(self, inner: IndexMoments, profile: PoissonEffects) -> None:
        super().__init__(inner)
        self.profile, self.row_scale = profile, inner.row_scale

    def at(self, theta: Array) -> Point:
        inner = self.inner
        solved = self.profile(sparse_dot(inner.design, theta) + inner.offset)
        if solved is None:
            return inner.replace(offset=np.nan).at(theta)
        design = solved.effects.sweep(inner.design)
        shared = inner.instruments is inner.design
        tangent = inner.replace(
            design=design,
            instruments=design if shared else solved.effects.sweep(inner.instruments),
            offset=solved.eta - sparse_dot(design, theta),
            effects=solved.effects,
            weights=self.weights,
            size=self.size,
            traits=self.traits,
        )
        return ProfiledPoint(self, tangent.at(theta), solved.effects, np.exp(solved.eta))

    def regression(self, weights: Array) -> Regression | None:
        regression = self.inner.regression(weights)
        if regression is None:
            return None
        count = regression.count * self.size / self.inner.size
        return replace(regression, profile=self.profile, count=count)


class ProfiledPoint(Point):
    """The index moves along x̃, and each swept column v by −P[v x̃]."""

    def __init__(self, moments: Profiled, tangent: IndexPoint, effects: Effects, means: Array):
        super().__init__(moments, tangent.theta, tangent.values)
        self.tangent, self.effects, swept = tangent, effects, tangent.moments
        self.design, self.instruments = swept.design, swept.instruments
        self.means = swept.row_scale * means
        self.residuals = swept.row_scale * swept.response - self.means

    def _projected(self, vector: Array, columns: Array) -> Array:
        if not vector.any():
            return np.zeros_like(columns)
        return self.effects.fitted((self.effects.weights * vector)[:, None] * columns)

    def _loadings(self, weights: Array) -> Array:
        """Return u such that the weighted Jacobian is −Z̃′ diag(u) X̃."""
        effects = self.effects
        return weights * self.means + effects.weights * effects.fitted(weights * self.residuals)

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        return -cross(self.instruments[:, rows], self._loadings(weights), self.design[:, cols])

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        moved = self._projected(sparse_dot(self.instruments, lam), self.design[:, cols])
        return self.tangent.directional(lam, cols) - self.residuals[:, None] * moved

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return -(self._loadings(weights) * sparse_dot(self.instruments, lam)) @ self.design[:, cols]

    def slope(self, direction: Array, weights: Array) -> Array:
        return -(self._loadings(weights) * sparse_dot(self.design, direction)) @ self.instruments

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        design, effects = self.design[:, cols], self.effects
        along, loadings = sparse_dot(self.instruments, lam), self._loadings(weights)
        own = loadings * along - effects.weights * effects.fitted(loadings * along)
        paired = cross(design, loadings, self._projected(along, design))
        return paired + paired.T - cross(design, own, design)

    def jacobian_terms(self) -> JacobianTerms:
        return self.tangent.jacobian_terms()

    def left_out(self, clusters: Array | None = None) -> LeftOut:
        return self.tangent.left_out(clusters)

    def spread(self) -> Array:
        return self.tangent.spread()
