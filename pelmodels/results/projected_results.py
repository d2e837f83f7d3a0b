"""The results object of `projected()`."""

import copy
from functools import cached_property
from typing import Any, ClassVar, Literal, Protocol, cast

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import (
    Adjustment,
    Array,
    InferenceOptions,
    Intervals,
    Matrix,
    Names,
    Vector,
)
from pelmodels.inference.simultaneous import Simultaneous
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import Dataset
from pelmodels.inputs.model import DataModel
from pelmodels.reporting import summary
from pelmodels.reporting.tables import Summary
from pelmodels.results.base import BaseResults
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.projected import describe_laws
from pelmodels.results.projected_record import ProjectedFit
from pelmodels.results.wald import WaldResults

__all__ = ["ProjectedResults"]


class Source(Protocol):
    """The results that were projected."""

    @property
    def model(self) -> DataModel: ...
    def remove_data(self) -> None: ...
    def _specification_test(self) -> HypothesisTest | None: ...
    def _projection(
        self, positions: Array, alpha: float, options: InferenceOptions
    ) -> ProjectedFit: ...
    def _projected_summary(
        self, record: ProjectedFit, frame: pd.DataFrame, layout: summary.Layout
    ) -> Summary: ...


class Effects(DataModel):
    """Stands for the model of some parameters alone, which it labels. `source` is the whole fit."""

    _schema: ClassVar[dict[str, str]] = {"source": "source", "terms": "_own_terms"}

    def __init__(self, source: Source, positions: Array) -> None:
        model, places = source.model, {k: place for place, k in enumerate(positions.tolist())}
        self.source = copy.copy(source)
        self._own_terms = {
            term: [places[k] for k in own if k in places]
            for term, own in model._terms.items()
            if not places.keys().isdisjoint(own)
        }
        responses = {"endog": model._dataset.names.get("endog", ["y"])}
        super().__init__(Dataset({}, responses), [model._param_names[k] for k in places])
        self._labelled = model._labelled
        self._const_idx = None if model._const_idx is None else places.get(model._const_idx)
        self._attach()

    @property
    def _terms(self) -> dict[str, list[int]]:
        return self._own_terms

    def _without_data(self) -> Self:
        bare = copy.copy(self)
        bare.source = copy.copy(self.source)
        bare.source.remove_data()
        return bare


class ProjectedResults(WaldResults):
    """Inference on some parameters that allows for the selection of the others; see `projected`.

    `pvalues` and `conf_int` invert each parameter's projected likelihood ratio. `t_test` and
    `wald_test` use `cov_params`, which has the squares of `bse` and the estimates' correlations.

    Attributes
    ----------
    params, bse, df_inference : Series or ndarray
        NaN for a parameter that has no projection.
    method, penalty, selected_moments
        Those of the fit that was projected.
    """

    model: Effects
    _record: ProjectedFit
    cov_type = "projected"

    def __init__(self, model: Effects, record: ProjectedFit) -> None:
        super().__init__(model, record)
        source: Any = model.source
        self.method, self.penalty = source.method, source.penalty
        self.selected_moments = source.selected_moments
        self.df_model, self.df_resid = source.df_model, source.df_resid

    @cached_property
    def pvalues(self) -> Vector:
        """Two-sided p-values of the projected likelihood ratios."""
        return self._record.pvalues

    def _specification_test(self) -> HypothesisTest | None:
        return self.model.source._specification_test()

    def _default_intervals(self) -> Intervals:
        return "projected"

    def _reported(self) -> tuple[Array, Intervals]:
        return self._support, "projected"

    @property
    def _whole(self) -> BaseResults:
        return cast(BaseResults, self.model.source)

    def _family(self, places: Array) -> Simultaneous:
        rng = checks.generator(self._record.options.get("rng"))
        return Simultaneous(self._cov_root[np.unique(places)], rng)

    def _ends(self, alpha: float, places: Array, options: InferenceOptions) -> Array:
        record = self._record
        if alpha == record.alpha and not options:
            return record.ends[places]
        return self.model.source._projection(
            record.positions[places], alpha, {**record.options, **options}
        ).ends

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Literal["projected", "wald"] = "projected",
        names: Names | Array | None = None,
        *,
        simultaneous: bool = False,
        **options: Unpack[InferenceOptions],
    ) -> Matrix:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level.
        method : {"projected", "wald"}
            "wald" is `params` ± t·`bse`. It allows for selection too, and needs no data, which
            "projected" does at any level but 95%.
        names, simultaneous, **options
            As for `MomentResults.conf_int`.

        Returns
        -------
        DataFrame or ndarray
        """
        alpha, places = checks.significance(alpha), self._positions(names)
        if checks.flag("simultaneous", simultaneous):
            alpha = self._family(places).level(alpha)
        if checks.choice("method", method, ("projected", "wald")) == "wald":
            return self._by_parameter(self._wald_intervals(alpha, places), places)
        return self._by_parameter(self._ends(alpha, places, options), places)

    def summary_frame(
        self, alpha: float = 0.05, *, adjust: Adjustment | None = None, eform: bool = False
    ) -> pd.DataFrame:
        """Return the table of `summary` as a DataFrame."""
        alpha, record, places = checks.significance(alpha), self._record, self._support
        joint = self._family(places) if str(adjust).lower() == "max" else None
        ends = self._ends(alpha if joint is None else joint.level(alpha), places, {})
        frame = self._coefficient_frame(alpha, places, ends)
        frame.columns = [*frame.columns[:2], "LR", "P>LR", *frame.columns[4:]]
        frame["LR"], frame["P>LR"] = record.statistics, record.pvalues
        frame.attrs["tau"] = np.fmax.reduce(record.taus, initial=np.nan)
        laws = np.column_stack([record.scales, self._df])
        frame.attrs["law"] = describe_laws(record.options.get("calibration"), laws)
        if joint is not None:
            frame.insert(4, "P adj", joint.adjust(record.pvalues))
        return summary.exponentiated(summary.with_adjustment(frame, adjust, len(places)), eform)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        adjust: Adjustment | None = None,
        eform: bool = False,
        title: str | None = None,
    ) -> Summary:
        """Return the table of results. The arguments are as for `MomentResults.summary`."""
        frame, calibration = (
            self.summary_frame(alpha, adjust=adjust),
            self._record.options.get("calibration"),
        )
        layout = summary.Layout("projected", calibration, adjust, len(frame), title, eform)
        return self.model.source._projected_summary(self._record, frame, layout)
