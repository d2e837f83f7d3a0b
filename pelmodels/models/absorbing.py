"""Regressions that absorb the effects of some factors."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from pelmodels._types import Array
from pelmodels.exceptions import (
    IdentificationError,
    InputError,
    TooLargeError,
    UnsupportedError,
    listing,
)
from pelmodels.inference.context import Context
from pelmodels.models.dependence import Dependence, Levels, combined_weights, levels_by_column
from pelmodels.models.regression import R, RegressionModel
from pelmodels.moments.effects import informative_rows
from pelmodels.moments.poisson_effects import PoissonEffects, separated_rows
from pelmodels.moments.problem import Problem
from pelmodels.reporting.tables import Facts
from pelmodels.results.absorbed import Absorbed
from pelmodels.results.moment_record import MomentFit
from pelmodels.solvers.reduction import RANK_TOL

# What is left of a column's level after it is swept, as rounding.
_ROUNDING = 1e-14
# The same of its spread. A regressor is spanned far sooner, at the tolerance of a rank.
_SWEEP_ERROR = 1e-11


def _cluster_dummies(nonzero: Array, clusters: Array) -> list[int]:
    """Return the columns that mark the several rows of one cluster."""
    first, totals = clusters[nonzero.argmax(axis=0)], nonzero.sum(axis=0)
    likely = np.flatnonzero((totals > 1) & (totals == np.bincount(clusters)[first]))
    return [int(k) for k in likely if nonzero[clusters == first[k], k].all()]


class AbsorbingModel(RegressionModel[R]):
    """A regression that takes `absorb`. A constructor ends by calling `_drop_uninformative`."""

    _row_options: ClassVar[tuple[str, ...]] = (*RegressionModel._row_options, "absorb")
    _schema: ClassVar[dict[str, str]] = {"dropped_rows": "_uninformative", "levels": "_lost_levels"}
    absorb: Array | None = None
    # The rows that were dropped, by reason, and each factor's levels that went with them.
    _uninformative: dict[str, int]
    _lost_levels: list[pd.Index]

    @cached_property
    def _factors(self) -> tuple[Levels, ...]:
        return levels_by_column(self.absorb)

    @cached_property
    def _rows(self) -> Dependence:
        return Dependence.of(self._dataset, self.bandwidth, self.kernel, self._factors)

    def _drop_uninformative(self) -> None:
        """Leave out the rows that say nothing about the slopes, and count them."""
        if self.absorb is None:
            return
        dataset, poisson = self._dataset, self._check_family()
        if self._const_idx is not None:
            raise IdentificationError(
                f"The absorbed effects take the place of the constant column "
                f"{self._param_names[self._const_idx]!r}. Leave it out of exog."
            )
        factors, weights = self._factors, combined_weights(dataset)
        codes = [factor.codes for factor in factors]
        counts = dataset.arrays.get("freq_weights", np.ones(dataset.nobs))
        counts = counts if weights is None else counts * (weights > 0)
        shared = varied = kept = informative_rows(codes, counts)
        if poisson:
            positive = self.endog > 0
            varied = kept = informative_rows(codes, counts * shared, positive)
            separated = np.zeros_like(varied)
            separated[varied] = separated_rows([c[varied] for c in codes], positive[varied])
            if separated.any():
                kept = informative_rows(codes, counts * (varied & ~separated))
        if not kept.any():
            raise InputError(
                f"The effects of {listing(dataset.names['absorb'])} fit every row exactly, since "
                "each is alone in some level. Absorb fewer or coarser factors."
            )
        self._uninformative = {
            "Zero weights": int((counts == 0).sum()),
            "Singletons": int(((counts > 0) & ~shared).sum()),
            "In all-zero levels": int((shared & ~varied).sum()),
            "Separated": int((varied & ~kept).sum()),
        }
        self._lost_levels = [f.labels[np.bincount(f.codes, kept) == 0] for f in factors]
        if not kept.all():
            arrays = {name: array[kept] for name, array in dataset.arrays.items()}
            index = None if dataset.index is None else dataset.index[kept]
            self._dataset = replace(dataset, arrays=arrays, index=index)
            self._factors = tuple(factor.among(kept) for factor in factors)
            self._attach()

    def _check_family(self) -> bool:
        """Return whether the model is Poisson; refuse it unless it is that or linear."""
        if (family := self.family) is None or self._quasi_family() is None:
            return False
        if isinstance(family, families.Poisson) and isinstance(family.link, families.links.Log):
            return True
        raise UnsupportedError(
            "Effects can be absorbed with a Gaussian identity or a Poisson log link; got "
            f"{type(family).__name__} ({type(family.link).__name__.lower()}), whose slopes they "
            "would bias. For an effect averaged over the levels, use LongitudinalModel with "
            "groups=; for a few large levels, write C(...) in the formula."
        )

    def _swept(self, columns: Array) -> Array:
        if (effects := self._rows.effects) is None:
            return columns
        mean = effects.weights @ columns / effects.weights.sum()
        centred = np.subtract(columns, mean, order="F")
        swept = effects.sweep(centred)
        before, after = (
            np.sqrt(np.einsum("i,i...,i...", effects.weights, part, part))
            for part in (centred, swept)
        )
        rounding = _ROUNDING * np.abs(mean) * np.sqrt(effects.weights.sum())
        swept *= after > (RANK_TOL if columns.ndim == 2 else _SWEEP_ERROR) * before + rounding
        return swept

    def _check_counts(self, problem: Problem) -> None:
        if self.absorb is not None and (spanned := ~self._swept_exog.any(axis=0)).any():
            raise IdentificationError(
                f"Not identified: {listing(np.array(self._param_names)[spanned].tolist())}; the "
                f"effects of {listing(self._dataset.names['absorb'])} leave no variation in it. "
                "Remove it from the model, for example with drop_cols, or absorb fewer factors."
            )
        effects, count = self._rows.effects, problem.moments.k_moments
        if effects is not None and count >= (left := self._rows.nobs - effects.rank):
            raise TooLargeError(
                f"The model has {count} moments, but its effects leave only {left} degrees of "
                "freedom. Absorb fewer factors, or if few terms matter, call fit_regularized() "
                'with moment_alpha="auto".'
            )
        super()._check_counts(problem)

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        doubts, clusters = super()._check_estimates(record, context), self._rows.clusters
        if context.penalty is None:
            return doubts
        for way, name in zip(clusters, self._dataset.names.get("groups", ()), strict=True):
            dummies = _cluster_dummies(self.exog[self._rows.counted] != 0, way.codes)
            dropped = (record.params[dummies] == 0).sum()
            if dropped and 2 * len(dummies) >= len(way.labels):
                doubts.append(
                    f"Selection dropped the dummies of {dropped} clusters of {name}, since one "
                    "cluster alone is no evidence for its own. The other estimates then ignore "
                    f'those effects. To keep them, absorb them instead: "y ~ x | {name}".'
                )
        return doubts

    def _absorbed(self, params: Array) -> Absorbed | None:
        if (effects := self._rows.effects) is None:
            return None
        base = self.exog @ params + self._total_offset(self.offset, self.exposure)
        within = np.nan
        if self._quasi_family() is None:
            rest = self.endog - base
            total, left = (
                effects.weights @ part**2
                for part in (self._swept_response, self._swept_response - self._swept_exog @ params)
            )
            within = float(1 - left / total) if total else np.nan
        else:
            solved = PoissonEffects(effects.factors, effects.weights, self.endog)(base)
            rest = np.full(len(base), np.nan) if solved is None else solved.eta - base
        names = self._dataset.names["absorb"]
        parts = zip(effects.coefficients(rest), self._rows.factors, names, strict=True)
        return Absorbed(
            effects=[pd.Series(v, f.labels.rename(name), name=name) for v, f, name in parts],
            slack=effects.slack(),
            lost_levels=self._lost_levels,
            rank=int(effects.rank),
            rsquared_within=within,
        )

    def _row_facts(self) -> Facts:
        if "absorb" not in self._array_names:
            return super()._row_facts()
        dropped = [(f"{reason}:", f"{n} dropped") for reason, n in self._uninformative.items() if n]
        return [*dropped, *super()._row_facts()]
