"""The moments of a dynamic panel: for each subject, sparse instruments times its residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pelmodels._types import ALL, Array, Index
from pelmodels.inputs import checks
from pelmodels.moments.base import Point, Traits
from pelmodels.moments.dynamic_instruments import (
    Equations,
    Instrument,
    Variable,
    as_matrix,
    too_thin,
    with_pooled,
)
from pelmodels.moments.problem import Coordinates, Problem, standardised
from pelmodels.moments.regression import sparse_dot
from pelmodels.moments.values import Values
from pelmodels.moments.wrappers import GenericMoments

# What an entry of the sparse instruments and a moment cost, in cells of a dense matrix.
_CELLS_PER_ENTRY, _CELLS_PER_MOMENT = 5, 10_000


class DynamicMoments(GenericMoments):
    """Zᵢ′(yᵢ − Xᵢθ) on the rows in levels. An instrument z of differenced rows enters as D′z.

    Parameters
    ----------
    response, design, instruments
        y, X and Z.
    subjects : ndarray
        The subject of each row, counted from zero.
    owners : ndarray
        For each parameter, the moment of its own regressor, or −1 if that is not exogenous.
    leading : ndarray
        The moments that say most about the parameters which own none.
    """

    def __init__(
        self,
        response: Array,
        design: Array,
        instruments: sparse.csc_array,
        subjects: Array,
        owners: Array,
        leading: Array,
    ) -> None:
        nobs, width = int(subjects.max()) + 1, instruments.shape[1]
        units = np.full(design.shape[1], float(response.std()) or 1.0)
        super().__init__(
            nobs, width, units, Traits(linear=True, cheap_curvature=True, owners=owners)
        )
        self.response, self.design, self.instruments = response, design, instruments
        self.subjects, self.owners, self.leading = subjects, owners, leading
        self.transposed, entries = instruments.T, instruments.tocoo()
        rows = np.arange(len(subjects))
        self.subject_sums = sparse.csr_array((np.ones(len(rows)), (subjects, rows)))
        # Its product with the residuals is G, column after column.
        cells = entries.col.astype(np.int64) * nobs + subjects[entries.row]
        self.stacked = sparse.csc_array(
            (entries.data, (cells, entries.row)), (width * nobs, len(rows))
        )

    def at(self, theta: Array) -> Point:
        residuals = self.response - sparse_dot(self.design, theta)
        values = (self.stacked @ residuals).reshape(self.k_moments, self.nobs).T
        return DynamicPoint(self, theta, Values(values))

    def own_moments(self, params: Array, few: bool = False) -> Array:
        own = self.owners[params]
        if (own >= 0).all():
            return np.sort(own)
        spare = self.leading if few else np.setdiff1d(np.arange(self.k_moments), self.owners)
        return np.union1d(own[own >= 0], spare)


class DynamicPoint(Point):
    moments: DynamicMoments

    def jacobian(self, weights: Array, rows: Index = ALL, cols: Index = ALL) -> Array:
        moments = self.moments
        weighted = weights[moments.subjects, None] * moments.design[:, cols]
        return -(moments.transposed @ weighted)[rows]

    def directional(self, lam: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        along = moments.instruments @ lam
        return -(moments.subject_sums @ (along[:, None] * moments.design[:, cols]))

    def gradient(self, lam: Array, weights: Array, cols: Index = ALL) -> Array:
        moments = self.moments
        return -(weights[moments.subjects] * (moments.instruments @ lam)) @ moments.design[:, cols]


@dataclass(frozen=True, eq=False)
class Specification:
    """A model's columns in the order of its equations, and its choice of instruments.

    Attributes
    ----------
    roles : ndarray
        "exogenous", "instrumented" or "time" for each regressor.
    pooled : bool
        Whether a few combinations of the moments take the place of as many single ones.
    """

    equations: Equations
    response: Array
    design: Array
    names: list[str]
    roles: Array
    variables: list[Variable]
    system: bool
    max_lag: int | None
    collapse: bool
    pooled: bool

    @cached_property
    def invariant(self) -> Array:
        """Marks the regressors that differencing removes."""
        rows = self.equations.differenced
        return (self.design[rows] == self.design[rows - 1]).all(axis=0)

    def swept(self, columns: Array) -> Array:
        """Return columns without the part that no moment sees."""
        return columns if self.system else self.equations.within(columns)

    def serial_products(self, params: Array, order: int) -> tuple[Array, Array]:
        """Return each subject's Σ Δeₜ Δeₜ₋ₖ, and its derivative in the parameters."""
        equations, rows = self.equations, self.equations.differenced
        subjects, periods = equations.subjects[rows], equations.periods[rows]
        keys = subjects * (2 * periods.max() + 1) + periods
        _, late, early = np.intersect1d(keys - min(order, periods.max()), keys, return_indices=True)
        changes = self.design[rows] - self.design[rows - 1]
        errors = self.response[rows] - self.response[rows - 1] - changes @ params
        sums = sparse.csr_array(
            (equations.weights[rows[late]], (subjects[late], np.arange(len(late)))),
            (equations.subjects[-1] + 1, len(late)),
        )
        slopes = errors[late, None] * changes[early] + errors[early, None] * changes[late]
        return sums @ (errors[late] * errors[early]), -(sums @ slopes)

    def _own(self, k: int) -> Instrument:
        """An exogenous regressor may be correlated with the effects, so it enters as a change."""
        equations, column, name = self.equations, self.design[:, k], self.names[k]
        if self.system and (self.invariant[k] or self.roles[k] == "time"):
            return Instrument(
                f"{name} [level]", *equations.in_levels(np.arange(len(column)), column)
            )
        if self.pooled and self.roles[k] == "exogenous":
            deviations = equations.deviations(equations.within(column[:, None])[:, 0])
            return Instrument(f"{name} [pooled]", *equations.in_deviations(deviations))
        rows = equations.differenced
        entries = equations.in_differences(rows, column[rows] - column[rows - 1])
        return Instrument(f"diff({name})", *entries)

    def _of_variable(self, variable: Variable) -> list[Instrument]:
        equations, deepest = self.equations, self._deepest(variable)
        lags = list(equations.lags(variable, deepest, self.collapse))
        changes = list(equations.changes(variable, self.collapse)) if self.system else []
        if self.pooled:
            lags = with_pooled(lags, list(equations.pooled(variable, deepest)))
            changes = with_pooled(changes, list(equations.changes(variable, True)))
        return [own for own in lags + changes if own.rows.size]

    def _deepest(self, variable: Variable) -> int:
        """Return the deepest lag that some equation has, and refuse too many."""
        equations, rows = self.equations, self.equations.differenced
        began = np.argmax(~np.isnan(variable.history), axis=1)[equations.subjects[rows]]
        deepest = min(int((equations.periods[rows] - began).max()), self.max_lag or np.inf)
        count = deepest * (1 if self.collapse else len(np.unique(equations.periods[rows])))
        cure = "Pass max_lag= or collapse=True."
        checks.check_cells("The instruments", _CELLS_PER_ENTRY * len(rows), deepest, cure)
        checks.check_cells(
            "The moments", max(len(variable.history), _CELLS_PER_MOMENT), count, cure
        )
        return int(deepest)

    @cached_property
    def instruments(self) -> tuple[list[Instrument], list[str]]:
        """The instruments, with the regressors' own last; and those that too few subjects have."""
        found = [own for variable in self.variables for own in self._of_variable(variable)]
        thin = set(too_thin(found, self.equations.subjects).tolist()) if found else set()
        kept = [own for j, own in enumerate(found) if j not in thin]
        kept += map(self._own, np.flatnonzero(self.roles != "instrumented"))
        return kept, [found[j].name for j in sorted(thin)]


def dynamic_problem(specification: Specification, constant: int | None) -> Problem:
    """Return the moments in standardised columns, which are centred if there is a constant."""
    instruments, equations = specification.instruments[0], specification.equations
    constant = constant if specification.system else None
    design, coordinates = standardised(specification.swept(specification.design), constant, None)
    response = specification.swept(specification.response[:, None])[:, 0]
    if constant is not None:
        coordinates.offset[constant] = response.mean() / specification.design[0, constant]
        response = response - response.mean()
    matrix = as_matrix(instruments, len(response))
    sizes = np.sqrt(matrix.power(2).sum(axis=0) / (equations.subjects[-1] + 1))
    multipliers = Coordinates.scaling(1 / np.where(sizes > 0, sizes, 1.0))
    matrix.data *= np.repeat(multipliers.scale, np.diff(matrix.indptr))
    owners, owning = np.full(design.shape[1], -1), specification.roles != "instrumented"
    owners[owning] = np.arange(len(instruments) - owning.sum(), len(instruments))
    leading = np.flatnonzero([own.leading for own in instruments])
    moments = DynamicMoments(response, design, matrix, equations.subjects, owners, leading)
    names = [own.name for own in instruments]
    return Problem(moments, np.zeros(len(owners)), coordinates, multipliers, names)
