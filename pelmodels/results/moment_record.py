"""The record of a moment condition fit, in the user's units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.divergences import DIVERGENCES
from pelmodels.inference.context import Context, DoublyContext
from pelmodels.moments.problem import Problem
from pelmodels.penalties import Penalty
from pelmodels.results.absorbed import Absorbed
from pelmodels.results.doubtful import Doubt
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.projected_record import ProjectedFit
from pelmodels.results.record import Estimates, Record
from pelmodels.solvers.groups import Group, Groups
from pelmodels.solvers.objective import State
from pelmodels.solvers.reduction import Reduction
from pelmodels.solvers.settings import Method
from pelmodels.solvers.terms import PenaltyTerm


@dataclass(frozen=True, kw_only=True, eq=False)
class Charge(Record, kind="charge"):
    """Σ P(scalesₖ·|xₖ|) at the levels `level · factors`, where x is θ or λ.

    Each of `groups` has its members' positions, and an L such that P applies to |L′x|.
    """

    penalty: Penalty
    level: float
    scales: Array
    factors: Array
    groups: tuple[tuple[Array, Array], ...] = ()

    @classmethod
    def of(cls, term: PenaltyTerm, positions: Array, units: Array) -> "Charge":
        """Undo `term`, for a penalty on the entries at some positions."""
        scales, factors = np.zeros((2, len(units)))
        scales[positions], factors[positions] = term.scales / units[positions], term.factors
        groups = tuple(
            (own, root / units[own, None]) for own, root in term.groups.placed(positions)
        )
        level = float(term.level)
        return cls(penalty=term.penalty, level=level, scales=scales, factors=factors, groups=groups)

    def term(self, units: Array) -> PenaltyTerm:
        """Return the penalty on x / units."""
        groups = Groups(tuple(Group(own, root * units[own, None]) for own, root in self.groups))
        return PenaltyTerm(self.penalty, self.scales * units, self.factors, self.level, groups)


@dataclass(frozen=True, kw_only=True, eq=False)
class Selection(Record, kind="selection"):
    """The penalties of a fit, and the search for their levels.

    Attributes
    ----------
    weights : ndarray
        The user's factor for each parameter's penalty.
    path_columns, path_values : ndarray
        The parameters that are ever nonzero, and their estimates in each row of `path`.
    """

    on_params: Charge
    on_moments: Charge | None
    weights: Array
    criterion: str
    path: pd.DataFrame
    path_columns: Array
    path_values: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class MomentFit(Estimates, kind="moment_fit"):
    """All that a fit found; `MomentResults` describes the fields that it shows.

    Attributes
    ----------
    centred : bool
        Whether the solver's columns were centred.
    candidates : ndarray or None
        The only moments in play, if not all were.
    probabilities, unit_labels : ndarray, Index
        The implied probability and the label of each row, cluster or subject.
    kept_test : HypothesisTest or None
        The summary's test, once the data are gone.
    kept_projection : ProjectedFit or None
        The same for its projected table.
    targets : tuple of int
        The positions of the effects of interest.
    cluster_counts : tuple of int
        The number of clusters each way, if the objective took the rows as its units.
    kept_jackknife, kept_first_stage : Estimates, DataFrame or None
        What `coverage_check` compares with, and the summary's first stage, once the data are gone.
    kept_large : bool
        Whether the data showed that the asymptotic intervals need no check.
    kept_projection : ProjectedFit or None
        The same for its projected table.
    targets : tuple of int
        The positions of the effects of interest.
    """

    method: str
    adjusted: bool
    cov_type: str
    bandwidth: float | None
    centred: bool
    refitted: bool
    n_iter: int
    statistic: float
    lagrange: Array
    moment_names: list[str]
    candidates: Array | None
    used_moments: Array
    dropped_moments: list[str]
    n_independent: int
    effective_nobs: float
    selection: Selection | None
    rsquared: float
    probabilities: Array | None
    unit_labels: pd.Index | None
    kept_test: HypothesisTest | None = None
    kept_projection: ProjectedFit | None = None
    targets: tuple[int, ...] = ()
    cluster_counts: tuple[int, ...] = ()
    absorbed: Absorbed | None = None
    kept_jackknife: Estimates | None = None
    kept_large: bool = False
    kept_first_stage: pd.DataFrame | None = None
    doubt: Doubt | None = None

    @property
    def on_rows(self) -> bool:
        return bool(self.cluster_counts)

    def without_rows(self) -> "MomentFit":
        return replace(self, probabilities=None, unit_labels=None)

    def context(self, problem: Problem, solved: tuple[Reduction, State] | None = None) -> Context:
        """Return the fit in the coordinates of a problem. A fresh and a loaded fit come here."""
        selection, doubt = self.selection, self.doubt
        if doubt is not None and problem.kept is None:
            problem = problem.subset(doubt.valid)
        context = Context(
            problem=problem,
            method=Method(DIVERGENCES[self.method], self.adjusted),
            theta=problem.params.from_user(self.params),
            support=self.support,
            candidates=self.candidates,
            used=self.used_moments,
            penalty=selection.on_params.term(problem.params.scale) if selection else None,
            weights=selection.weights if selection else np.zeros(len(self.params)),
            refitted=self.refitted,
            trusted=None if doubt is None else doubt.trusted,
            solved=solved,
        )
        if selection is None or selection.on_moments is None:
            return context
        return DoublyContext(
            **vars(context),
            moment_penalty=selection.on_moments.term(problem.moment_scales),
            lam=problem.from_lagrange(self.lagrange),
        )
