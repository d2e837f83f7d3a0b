"""Repeated measurements, by quadratic inference functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.genmod import families
from typing_extensions import Unpack

from pelmodels._types import (
    Array,
    ArrayLike,
    Column,
    Missing,
)
from pelmodels.exceptions import InputError, TooLargeError, listing
from pelmodels.inference.context import Context
from pelmodels.inference.distance import far_from_regression
from pelmodels.inputs import checks
from pelmodels.inputs.options import (
    Basis,
    WeightOptions,
    takes_options,
)
from pelmodels.models.dependence import levels
from pelmodels.models.regression import RegressionModel
from pelmodels.models.rows import read_rows
from pelmodels.moments.longitudinal import LongitudinalMoments
from pelmodels.moments.problem import Problem
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.regression import RegressionResults

__all__ = ["LongitudinalModel"]

_BASES = ("independence", "exchangeable", "ar1")


@takes_options
class LongitudinalModel(RegressionModel[RegressionResults]):
    """A marginal regression for repeated measurements (Qu, Lindsay and Li 2000).

    The inverse working correlation is taken to be a combination of basis matrices M. Each gives
    the moments μ̇′A^(−1/2) M A^(−1/2)(y − μ) of a subject, with A the diagonal of variances, and
    the fit weights them optimally.

    Parameters
    ----------
    endog : array_like
        The response, a row per visit, in any order.
    exog : array_like
        The regressors. No intercept is added; a formula adds one.
    groups : array_like
        The subject of each row.
    time : array_like, optional
        Numbers or dates that order a subject's visits; by default, the order of the rows.
    family : statsmodels family, optional
        With its link; Gaussian by default.
    basis : str, callable, or a list of these
        "independence" is the identity. "exchangeable" adds a matrix of ones, and "ar1" one with
        ones for equal or consecutive visits, however far apart. A callable gets a subject's sorted
        times and returns a matrix or a list of matrices, to which no identity is added.
    offset, exposure : array_like, optional
        As in `GeneralizedLinearModel`.
    missing, **options

    Examples
    --------
    >>> import numpy as np
    >>> import pelmodels as pm
    >>> rng = np.random.default_rng(0)
    >>> subject, x = np.repeat(np.arange(200), 3), rng.normal(size=600)
    >>> data = {"y": 2 * x + rng.normal(size=200)[subject] + rng.normal(size=600), "x": x}
    >>> model = pm.LongitudinalModel.from_formula("y ~ x", data, groups=subject, basis="ar1")
    >>> print(model.fit().params.round().to_dict()["x"])
    2.0
    """

    _row_options = (*RegressionModel._row_options, "time", "offset", "exposure")
    _redundancy_expected = True
    _schema: ClassVar[dict[str, str]] = {"basis": "basis"}
    groups: Array
    time: Array | None = None

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        groups: Column = None,
        *,
        time: Column = None,
        family: families.Family | None = None,
        basis: Basis | Sequence[Basis] = "independence",
        offset: Column = None,
        exposure: Column = None,
        missing: Missing = "none",
        **options: Unpack[WeightOptions],
    ) -> None:
        if groups is None:
            raise InputError("groups must give the subject of each row; got None.")
        checks.given(endog=endog, exog=exog)
        vectors = {"endog": endog, "offset": offset, "exposure": exposure}
        labels = {"groups": groups, "time": time}
        super().__init__(*read_rows(missing, {**options}, {"exog": exog}, vectors, labels))
        if self.groups.ndim > 1:
            raise InputError(
                "groups must be one column, with the subject of each row; got "
                f"{self.groups.shape[1]}. GeneralizedLinearModel takes two-way clusters."
            )
        self._set_family(family)
        listed: list[Any] = list(basis) if isinstance(basis, list | tuple) and basis else [basis]
        listed = [b if callable(b) else checks.choice("basis", b, _BASES) for b in listed]
        named = [name for name in _BASES[1:] if name in listed]
        identity = ["independence"] if any(isinstance(b, str) for b in listed) else []
        self.basis = identity + named + [b for b in listed if callable(b)]
        order, subjects, times = self._visits()
        same = subjects[1:] == subjects[:-1]
        tied = np.flatnonzero(same & (times[1:] == times[:-1]))
        if tied.size and not set(self.basis) <= set(_BASES[:2]):
            row = order[tied[0]]
            raise InputError(
                f"Subject {self.groups[row]} has two visits at time {times[tied[0]]}, so their "
                'order is unknown. Make time unique within a subject, or use basis="exchangeable".'
            )
        counts = self.freq_weights
        if (
            counts is not None
            and (pd.Series(counts).groupby(self.groups, sort=False).nunique() > 1).any()
        ):
            raise InputError(
                "freq_weights counts subjects, so it must be the same in all rows of one."
            )

    def _visits(self) -> tuple[Array, Array, Array]:
        """Return the order of the rows that count, and the subject and time of each of them."""
        subjects = levels(self.groups).codes
        if self.time is None:
            times = pd.Series(subjects).groupby(subjects).cumcount().to_numpy()
        else:
            times = pd.Series(self.time).infer_objects().to_numpy()
            if times.dtype.kind in "OSU" and isinstance(times[0], str):
                raise InputError(
                    f"time must be numbers, dates or an ordered categorical; got text such as "
                    f"{times[0]!r}, which would be sorted by its spelling."
                )
        order = np.lexsort((pd.factorize(times, sort=True)[0], subjects))
        if (counts := self._rows.counts) is not None:
            order = order[counts[order] > 0]
        return order, levels(subjects[order]).codes, times[order]

    def _matrices(self, subjects: Array, times: Array) -> dict[str, Any]:
        """Return each basis as one block-diagonal matrix, by name.

        Ones on the diagonal leave the span of the moments as it is, and let each block identify
        the parameters by itself, which a second projected equation needs.
        """
        count = len(subjects)
        identity = sparse.eye_array(count, format="csr")
        matrices: dict[str, Any] = {}
        for basis in self.basis:
            if callable(basis):
                for blocks in zip(*_own_blocks(basis, subjects, times), strict=True):
                    matrices[f"basis{len(matrices) + 1}"] = sparse.csr_array(
                        sparse.block_diag(blocks)
                    )
            elif basis == "exchangeable":
                sizes = np.bincount(subjects)
                checks.check_cells(
                    "The exchangeable basis", 3, int(sizes @ sizes), "Use smaller groups."
                )
                member = sparse.csr_array((np.ones(count), (np.arange(count), subjects)))
                matrices[basis] = sparse.csr_array(member @ member.T)
            elif basis == "ar1":
                same = (subjects[1:] == subjects[:-1]).astype(float)
                matrices[basis] = identity + sparse.diags_array([same, same], offsets=[-1, 1])
            else:
                matrices[basis] = identity
        return matrices

    def _build(self, centre: bool) -> Problem:
        y, design, offset, unit, start, coordinates = self._index_parts(centre)
        order, subjects, times = self._visits()
        matrices = self._matrices(subjects, times)
        offset = offset[order] if isinstance(offset, np.ndarray) else offset
        moments = LongitudinalMoments(
            y[order],
            design[order],
            unit,
            offset,
            self._quasi_family(),
            subjects,
            list(matrices.values()),
            1.0 if self._rows.scale is None else self._rows.scale[order],
        )
        names = [f"{name} [{basis}]" for basis in matrices for name in self._param_names]
        return Problem(moments, start, coordinates, coordinates, names)

    @property
    def _visits_may_be_units(self) -> bool:
        return self.basis == ["independence"] and self.freq_weights is None

    def _may_take_rows(self, problem: Problem) -> bool:
        return self._visits_may_be_units and not problem.moments.traits.clusterings

    def _check_estimates(self, record: MomentFit, context: Context) -> list[str]:
        spare = len(self.basis) > 1 and self.basis[0] == "independence"
        if not spare or not (far := far_from_regression(context)).size:
            return []
        return [
            f"The estimates of {listing(self._param_names[k] for k in far)} are far from those on "
            "the identity basis, as by GEE. The other bases' moments are probably false, as when "
            'the mean has the wrong form. Use basis="independence".'
        ]

    def _needs_rows(self, problem: Problem) -> bool:
        if not super()._needs_rows(problem):
            return False
        if self._visits_may_be_units:
            return True
        if 2 * problem.moments.k_params < len(self.endog) and self.freq_weights is None:
            raise TooLargeError(
                f"The model has {problem.moments.k_moments} moments for {problem.moments.nobs} "
                'groups, which are too few to weight them. Use basis="independence", or if few '
                'terms matter, call fit_regularized() with moment_alpha="auto".'
            )
        return False

    def _wrap(self, problem: Problem, bandwidth: float | None, on_rows: bool = False) -> Problem:
        if on_rows:
            # Under independence a subject's moments are the sums of its visits'.
            by_visit = dataclasses.replace(problem, moments=super()._build(True).moments)
            return super()._wrap(by_visit, bandwidth, on_rows)
        if self.freq_weights is None:
            return problem
        order, subjects, _ = self._visits()
        counts = self.freq_weights[order[np.diff(subjects, prepend=-1) > 0]]
        moments = problem.moments.take(np.arange(len(counts)), counts)
        return dataclasses.replace(problem, moments=moments)


def _own_blocks(basis: Callable[[Array], Any], subjects: Array, times: Array) -> list[Array]:
    """Call a user's basis once for each pattern of times; return a stack for each subject."""
    known: dict[tuple[Any, ...], Array] = {}
    stacks = []
    for own in np.split(times, np.flatnonzero(np.diff(subjects)) + 1):
        if (key := tuple(own.tolist())) not in known:
            result = basis(own.copy())
            try:
                stack = known[key] = np.array(result, dtype=float, ndmin=3)
            except (TypeError, ValueError):
                raise InputError(
                    f"basis must return a matrix, or a list of them of one size; got {result!r}."
                ) from None
            expected = (len(next(iter(known.values()))), len(own), len(own))
            if stack.shape != expected or not np.isfinite(stack).all():
                raise InputError(
                    f"basis must return {expected[0]} finite {len(own)} × {len(own)} matrices for "
                    f"a subject with {len(own)} visits; got shape {stack.shape}."
                )
        stacks.append(known[key])
    return stacks
