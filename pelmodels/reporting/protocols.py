"""What tables read of results, which lie above this layer."""

from typing import Protocol, runtime_checkable

import pandas as pd

from pelmodels._types import Intervals, Vector
from pelmodels.inputs.model import DataModel
from pelmodels.penalties import Penalty
from pelmodels.reporting.tables import Facts


class Test(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def statistic(self) -> float: ...
    @property
    def pvalue(self) -> float: ...
    @property
    def df(self) -> int: ...
    @property
    def offending(self) -> list[str]: ...


@runtime_checkable
class Table(Protocol):
    """The results of any model."""

    params: Vector
    nobs: int
    converged: bool

    @property
    def model(self) -> DataModel: ...
    @property
    def selected(self) -> list[str]: ...
    @property
    def _ratio_name(self) -> str: ...
    def _specification_test(self) -> Test | None: ...
    def _default_intervals(self) -> Intervals: ...


class MomentTable(Table, Protocol):
    """The results of a moment condition model."""

    method: str
    adjusted: bool
    cov_type: str
    penalty: Penalty | None
    moment_penalty: Penalty | None
    alpha: float
    moment_alpha: float
    criterion: str | None
    path: pd.DataFrame | None
    moment_names: list[str]

    @property
    def selected_moments(self) -> list[str]: ...
    def _model_facts(self) -> tuple[Facts, Facts]: ...
    def _fit_facts(self) -> Facts: ...
