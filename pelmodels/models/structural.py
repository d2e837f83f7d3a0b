"""Structural equation models for a covariance matrix."""

from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import Self, Unpack

from pelmodels._types import (
    Array,
    ArrayLike,
    Data,
    Missing,
)
from pelmodels.exceptions import FormulaError, IdentificationError, InputError, listing
from pelmodels.inference.context import Context
from pelmodels.inputs import checks
from pelmodels.inputs.dtypes import to_frame
from pelmodels.inputs.formulas import evaluation, lavaan, syntax
from pelmodels.inputs.options import (
    DependenceOptions,
    takes_options,
)
from pelmodels.models.base import BaseMomentModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.covariance import CovarianceStructure
from pelmodels.moments.mean import StructureMoments
from pelmodels.moments.problem import Coordinates, Problem
from pelmodels.moments.values import generic_numbers
from pelmodels.results.moment import MomentResults
from pelmodels.results.moment_record import MomentFit
from pelmodels.solvers.gmm import weighted_gmm
from pelmodels.solvers.reduction import unidentified

__all__ = ["StructuralModel"]


def _name(statement: lavaan.Statement) -> str | None:
    """Return the name of a statement's parameter, or None if it is fixed."""
    if statement.modifier in (None, "NA"):
        return statement.left + statement.operator + statement.right
    return statement.modifier if isinstance(statement.modifier, str) else None


@takes_options
class StructuralModel(BaseMomentModel[MomentResults]):
    """A structural equation model, from the moments vech(yy′ − Σ(θ)) of centred variables.

    The text has lavaan's operators: ``=~`` for loadings, ``~`` for regressions and ``~~`` for
    covariances. ``0.8*x`` fixes a value, ``NA*x`` frees a first loading, and parameters with one
    label, ``a*x``, are equal. No distribution is assumed. `fit_regularized` penalizes the
    regressions, unless `penalty_weights` says otherwise.

    Parameters
    ----------
    endog : DataFrame
        The observed variables, by name.
    formula : str
        The model.
    missing, **options

    Raises
    ------
    IdentificationError
        If no data could determine some parameter.

    Examples
    --------
    >>> import numpy as np
    >>> import pelmodels as pm
    >>> rng = np.random.default_rng(0)
    >>> factor = rng.normal(size=400)
    >>> data = {name: factor + rng.normal(size=400) for name in "abcd"}
    >>> res = pm.StructuralModel.from_formula("f =~ a + b + c + d", data).fit()
    >>> print(res.selected[:4], res.overid_test().df)
    ['f=~b', 'f=~c', 'f=~d', 'a~~a'] 2
    """

    def __init__(
        self,
        endog: Data,
        formula: str,
        *,
        missing: Missing = "none",
        **options: Unpack[DependenceOptions],
    ) -> None:
        statements = lavaan.parse(formula)
        frame = to_frame(endog)[0]
        observed = self._observed(statements, frame)
        checks.check_cells("The moments", len(frame), len(observed) * (len(observed) + 1) // 2)
        dataset, dependence = read_rows(missing, options, {"endog": frame[observed]})
        table = lavaan.with_defaults(statements)
        names = list(dict.fromkeys(name for s in table if (name := _name(s)) is not None))
        if not names:
            raise FormulaError("The model fixes every parameter; leave some free.")
        super().__init__(dataset, dependence, names)
        self.formula = formula
        if constant := [observed[k] for k in np.flatnonzero(np.ptp(self.endog, axis=0) == 0)]:
            raise InputError(f"{listing(constant)} is constant, so it has no covariance to model.")
        self._check_identification()

    @staticmethod
    def _observed(statements: list[lavaan.Statement], frame: pd.DataFrame) -> list[str]:
        observed, latent = lavaan.variables(statements)
        if not observed:
            raise FormulaError("The model has no observed variable.")
        if clash := [name for name in latent if name in frame.columns]:
            raise FormulaError(f"The latent variable {listing(clash)} is also a column; rename it.")
        checks.positions("The model", observed, [str(name) for name in frame.columns])
        return observed

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Data,
        subset: ArrayLike | None = None,
        *,
        missing: Missing = "drop",
        **options: Unpack[DependenceOptions],
    ) -> Self:
        """Build the model from lavaan-style text and a data frame.

        Parameters
        ----------
        formula : str
            Statements on separate lines, or between semicolons.
        data : DataFrame or dict
        subset : array_like, optional
            A Boolean mask, or the labels of the rows to use.
        missing : {"drop", "raise"}
        **options
            The constructor's options. Those with a value per row may name a column.

        Returns
        -------
        StructuralModel
        """
        observed = cls._observed(lavaan.parse(formula), to_frame(data)[0])
        given: dict[str, Any] = dict(options)
        evaluated = evaluation.evaluate(
            {"endog": [("+", syntax.quote(name)) for name in observed]},
            data,
            extras={name: given.pop(name) for name in cls._row_options if name in given},
            subset=subset,
            missing=missing,
            eval_env=-1,
        )
        frame = evaluated.frames["endog"].set_axis(observed, axis=1)
        model = cls(frame, formula, **evaluated.extras, **given)
        model._dataset.dropped += evaluated.dropped
        return model

    def _table(self) -> list[lavaan.Statement]:
        return lavaan.with_defaults(lavaan.parse(self.formula))

    def _default_weights(self) -> Array:
        paths = [_name(s) for s in self._table() if s.operator == "~"]
        return np.array([name in paths for name in self._param_names], dtype=float)

    def _structure(
        self, spreads: Array, correlation: Array
    ) -> tuple[CovarianceStructure, Array, Array]:
        """Return the structure of standardised variables, the parameters' units, and a start."""
        table, observed = self._table(), self._dataset.names["endog"]
        names = observed + lavaan.variables(table)[1]
        place = {name: k for k, name in enumerate(names)}
        units, marker, signs = _markers(table, place, spreads)
        related = correlation[np.ix_(marker, marker)] * np.outer(signs, signs)
        fixed = np.zeros((2, len(names), len(names)))
        scales, start = np.zeros((2, len(self._param_names)))
        cells, factors = [], []
        for s in table:
            symmetric, row, column = int(s.key[0]), place[s.key[1]], place[s.key[2]]
            row, column = sorted((row, column)) if symmetric else (row, column)
            unit = units[row] * units[column] if symmetric else units[row] / units[column]
            if (name := _name(s)) is None:
                fixed[symmetric, row, column] = float(s.modifier or 0) / unit
                continue
            k = self._param_names.index(name)
            if not scales[k]:
                scales[k] = unit
                guess = related[row, column]
                if s.operator == "=~":
                    start[k] = np.copysign(np.clip(2 * abs(guess), 0.3, 1.2), guess)
                else:
                    start[k] = 0.5 if row == column else 0.4 * guess
            cells.append((k, symmetric, row, column))
            factors.append(scales[k] / unit)
        structure = CovarianceStructure(
            len(observed), fixed[0], fixed[1], np.array(cells), np.array(factors)
        )
        return structure, scales, start

    def _check_identification(self) -> None:
        count, names = self.endog.shape[1], self._param_names
        structure, _, _ = self._structure(np.ones(count), np.eye(count))
        with np.errstate(all="ignore"):
            jacobian = structure.derivative(0.45 + 0.25 * generic_numbers(len(names)))
        if not np.isfinite(jacobian).all():
            raise IdentificationError(
                "The fixed paths form a loop that has no solution; change one."
            )
        if (free := unidentified(jacobian)).size:
            raise IdentificationError(
                f"The model is not identified: its {len(names)} parameters move only "
                f"{len(names) - len(free)} independent combinations of the {len(jacobian)} "
                "variances and covariances. Given the others, nothing determines "
                f"{listing(names[k] for k in free)}. Fix or remove parameters, or add indicators."
            )

    def _build(self, centre: bool) -> Problem:
        data = self.endog - np.average(self.endog, axis=0, weights=self._rows.row_weights)
        spreads = np.sqrt(np.average(data**2, axis=0, weights=self._rows.row_weights))
        spreads[spreads == 0] = 1
        data = data / spreads
        structure, scales, start = self._structure(spreads, data.T @ data / len(data))
        i, j = structure.pairs
        moments = StructureMoments(
            np.asfortranarray(data[:, i] * data[:, j]), structure, len(scales)
        )
        start = weighted_gmm(moments, start, np.eye(len(i)))
        observed = self._dataset.names["endog"]
        names = [f"{observed[a]}~~{observed[b]}" for a, b in zip(i, j, strict=True)]
        multipliers = Coordinates.scaling(1 / (spreads[i] * spreads[j]))
        return Problem(moments, start, Coordinates.scaling(scales), multipliers, names)

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        variances = {_name(s) for s in self._table() if s.operator == "~~" and s.left == s.right}
        pairs = zip(self._param_names, record.params, strict=True)
        if negative := [name for name, value in pairs if name in variances and value < 0]:
            return [f"The variance {listing(negative)} is estimated as negative. Check the model."]
        return []


def _markers(
    table: list[lavaan.Statement], place: dict[str, int], spreads: Array
) -> tuple[Array, Array, Array]:
    """Give each latent variable the unit, and the sign, of an observed one that stands for it."""
    units, marker, signs = np.ones(len(place)), np.zeros(len(place), dtype=int), np.ones(len(place))
    units[: len(spreads)], marker[: len(spreads)] = spreads, np.arange(len(spreads))
    loadings = [s for s in table if s.operator == "=~" and s.modifier != 0]
    # The last assignment wins: a fixed loading if there is one, and the first of its kind.
    ranked = sorted(reversed(loadings), key=lambda s: isinstance(s.modifier, float))
    for _ in range(len(place) - len(spreads)):
        for s in ranked:
            factor, indicator = place[s.left], place[s.right]
            marker[factor] = marker[indicator]
            if isinstance(s.modifier, float):
                units[factor] = units[indicator] / abs(s.modifier)
                signs[factor] = signs[indicator] * np.sign(s.modifier)
    return units, marker, signs
