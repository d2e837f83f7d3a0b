"""Moments z·c(x′θ): linear, instrumental-variable and generalized linear models."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pelmodels._types import ALL, Array, Index
from pelmodels.moments.base import JacobianTerms, LeftOut, Moments, Point, Traits
from pelmodels.moments.effects import Effects
from pelmodels.moments.families import Family
from pelmodels.moments.leave_out import without_clusters, without_rows
from pelmodels.moments.regression import Regression, sparse_dot
from pelmodels.moments.values import Values, cross, gram


class Stage(NamedTuple):
    """The relevant instruments, the fitted values, and whether chance could explain them."""

    relevant: Array
    fitted: Array
    weak: bool


# A function of the instruments, a regressor, the rows' weights, and a mask of those `included`.
FirstStage = Callable[..., Stage]
# With more endogenous regressors, the errors of their first stages swamp the second.
_MOST_STAGES = 10
# A rare dummy can have tiny residuals by chance, which would blow its moment up. So no moment's
# spread is below this share of what it would be with typical residuals.
_LEAST_SPREAD = 0.25


class IndexMoments(Moments):
    """Instruments times the residual, or the quasi-score, of a linear index.

    Parameters
    ----------
    response, design, instruments : ndarray
        y, X and Z.
    unit : float
        A typical size of the index.
    offset : ndarray or float
    family : Family, optional
        Without one the factor is y − η.
    owners : ndarray, optional
        For each parameter, the moment of its own regressor, or −1 if that is endogenous.
    first_stage : callable, optional
        Needed if any regressor is endogenous.

    Attributes
    ----------
    effects : Effects or None
        What has been swept out of the columns.
    """

    effects: Effects | None = None

    def __init__(
        self,
        response: Array,
        design: Array,
        instruments: Array,
        unit: float,
        offset: Array | float = 0.0,
        family: Family | None = None,
        owners: Array | None = None,
        first_stage: FirstStage | None = None,
    ) -> None:
        traits = Traits(linear=family is None, cheap_curvature=True, owners=owners)
        units = np.full(design.shape[1], unit)
        super().__init__(len(response), instruments.shape[1], units, traits)
        self.response, self.design, self.instruments = response, design, instruments
        self.offset, self.family, self.first_stage = offset, family, first_stage

    @property
    def owners(self) -> Array | None:
        return self.traits.owners

    def at(self, theta: Array) -> "IndexPoint":
        return IndexPoint(self, theta)

    def _first_stages(self, weights: Array) -> dict[int, Stage]:
        assert self.owners is not None and self.first_stage is not None
        endogenous = np.flatnonzero(self.owners < 0).tolist()
        included = np.isin(np.arange(self.k_moments), self.owners)
        return {
            k: self.first_stage(self.instruments, self.design[:, k], weights, included=included)
            for k in endogenous
        }

    @cached_property
    def _full_first_stages(self) -> dict[int, Stage]:
        return self._first_stages(
            self.weights * self.row_scale / np.sum(self.weights * self.row_scale)
        )

    def own_moments(self, params: Array, few: bool = False) -> Array | None:
        if self.owners is None:
            return None
        own = self.owners[params]
        if (own >= 0).all():
            return np.sort(own)
        if few and (self.owners < 0).sum() > _MOST_STAGES:
            return np.sort(own[own >= 0])
        if few:
            relevant = [self._full_first_stages[k].relevant for k in params[own < 0]]
            return np.unique(np.concatenate([own[own >= 0], *relevant]))
        return np.union1d(own[own >= 0], np.setdiff1d(np.arange(self.k_moments), self.owners))

    def weakly_identified(self) -> list[int]:
        if self.owners is None or not 0 < (self.owners < 0).sum() <= _MOST_STAGES:
            return []
        return [k for k, stage in self._full_first_stages.items() if stage.weak]

    def regression(self, weights: Array) -> Regression | None:
        if self.owners is None or len(endogenous := np.flatnonzero(self.owners < 0)) > _MOST_STAGES:
            return None
        design, stages = self.design, None
        if endogenous.size:
            design = design.copy(order="F")
            for k, stage in self._full_first_stages.items():
                design[:, k] = stage.fitted
            stages = endogenous, self.design[:, endogenous] - design[:, endogenous]
        count = self.size * self.weights[weights > 0].sum()
        family = self.family and self.family.likelihood
        regression = Regression(design, self.response, self.offset, family, weights, count)
        if stages is not None:
            regression = replace(regression, first_stages=stages, instruments=self.instruments)
        return regression.reweighted(self.row_scale)

    def replace(self, **changes: object) -> "IndexMoments":
        """Return a copy with other attributes; it forgets its owners unless given `traits`."""
        twin = copy.copy(self)
        vars(twin).pop("_full_first_stages", None)
        vars(twin).update({"traits": replace(self.traits, owners=None), **changes})
        return twin

    def combine(self, which: Array) -> Moments:
        source = self.instruments
        instruments = source[:, which] if which.ndim == 1 else _product(source, which)
        return self.replace(instruments=instruments, k_moments=instruments.shape[1])

    def subset(self, rows: Array) -> Moments:
        twin = self.combine(rows)
        if self.owners is not None and self.first_stage is not None:
            owners = np.where(np.isin(self.owners, rows), np.searchsorted(rows, self.owners), -1)
            twin.traits = replace(twin.traits, owners=owners)
        return twin

    def restrict(self, offset: Array, basis: Array) -> Moments:
        return self.replace(
            design=_product(self.design, basis),
            offset=self.offset + sparse_dot(self.design, offset),
            k_params=basis.shape[1],
            units=np.full(basis.shape[1], self.units[0] if self.k_params else 1.0),
        )

    def take(self, rows: Array, counts: Array) -> Moments:
        design = np.asfortranarray(self.design[rows])
        shared = self.instruments is self.design
        return self.replace(
            response=self.response[rows],
            design=design,
            instruments=design if shared else np.asfortranarray(self.instruments[rows]),
            offset=_of_rows(self.offset, rows),
            row_scale=_of_rows(self.row_scale, rows),
            effects=None,
            weights=counts / counts.sum(),
            size=float(counts.sum()),
            traits=self.traits.of_rows(rows),
        )

    def weighted(self, scale: Array) -> Moments:
        return self.replace(row_scale=self.row_scale * scale, traits=self.traits)


def _product(columns: Array, matrix: Array) -> Array:
    """Multiply in column order, and gather the columns that count only if they are few."""
    used = np.flatnonzero(matrix.any(axis=1))
    if 4 * len(used) < len(matrix):
        columns, matrix = columns[:, used], matrix[used]
    return (matrix.T @ columns.T).T


def _of_rows(value: Array | float, rows: Array) -> Array | float:
    return value[rows] if isinstance(value, np.ndarray) else value


class IndexPoint(Point):
    """Every derivative is Z′ diag(·) X, so none needs more than a vector of new memory."""

    moments: IndexMoments

    def __init__(self, moments: IndexMoments, theta: Array) -> None:
        eta = sparse_dot(moments.design, theta) + moments.offset
        if moments.family is None:
            factor = moments.response - eta
        else:
            self._eta, self._factors = eta, moments.family.factors(eta, moments.response)
            factor = self._factors[0] * self._factors[1]
        self._factor = np.multiply(factor, moments.row_scale, out=factor)
        super().__init__(moments, theta, Values(moments.instruments, factor))

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        assert self.moments.family is not None
        return self.moments.family.slopes(self._eta, self.moments.response)

    @cached_property
    def _slope(self) -> Array | float:
        if self.moments.family is None:
            return -self.moments.row_scale
        (a, e), (da, de) = self._factors, self._slopes
        return (da * e + a * de) * self.moments.row_scale

    def _index_derivative(self, lam: Array) -> Array:
        return sparse_dot(self.moments.instruments, lam) * self._slope

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        moments = self.moments
        return cross(moments.instruments[:, rows], weights * self._slope, moments.design[:, cols])

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        return self._index_derivative(lam)[:, None] * self.moments.design[:, cols]

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        return (weights * self._index_derivative(lam)) @ self.moments.design[:, cols]

    def slope(self, direction: Array, weights: Array) -> Array:
        change = sparse_dot(self.moments.design, direction) * self._slope
        return (weights * change) @ self.moments.instruments

    def curvature(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        design = moments.design[:, cols]
        if moments.family is None:
            return np.zeros((design.shape[1], design.shape[1]))
        (a, e), (da, de) = self._factors, self._slopes
        dda, dde = moments.family.second_slopes(self._eta, moments.response)
        bend = (dda * e + 2 * da * de + a * dde) * moments.row_scale
        return cross(design, weights * bend * sparse_dot(moments.instruments, lam), design)

    def second_order(
        self, lam: Array, first: Array, second: Array, rows: Index, cols: Index
    ) -> tuple[Array, Array]:
        along, design = self._index_derivative(lam), self.moments.design[:, cols]
        mixed = first * self._slope - second * self._factor * along
        return (
            cross(self.moments.instruments[:, rows], mixed, design),
            -gram(design, np.sqrt(second) * along),
        )

    def jacobian_terms(self) -> JacobianTerms:
        return JacobianTerms(self.moments.instruments, self._slope, self.moments.design)

    def left_out(self, clusters: Array | None = None) -> LeftOut:
        moments = self.moments
        if moments.effects is None:
            return super().left_out()
        share: Array | float
        if clusters is None or clusters.max() + 1 == moments.frequencies.sum().round():
            swept, share = without_rows(moments.effects, moments.instruments, moments.frequencies)
            if clusters is not None:
                share = np.bincount(clusters, share)
        else:
            swept, share = without_clusters(moments.effects, moments.instruments, clusters)
        return LeftOut(moments.replace(instruments=swept, effects=None).at(self.theta), share)

    def spread(self) -> Array:
        weights = self.moments.weights
        typical = Values(self.moments.instruments).rms(weights) * np.sqrt(weights @ self._factor**2)
        return np.maximum(super().spread(), _LEAST_SPREAD * typical)
