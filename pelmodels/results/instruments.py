"""The results of an instrumental-variable model."""

import math

import numpy as np
import pandas as pd
from scipy import special

from pelmodels._types import ALL, Array, ArrayLike
from pelmodels.exceptions import UnsupportedError
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.confidence_sets import confidence_set
from pelmodels.inference.selected import Efficient
from pelmodels.inference.wilks import Profile
from pelmodels.inputs import checks
from pelmodels.moments.values import Values
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.regression import RegressionResults
from pelmodels.results.subspace import warn_of
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.reduction import RANK_TOL, reduce

__all__ = ["IVResults"]


class IVResults(RegressionResults):
    """`RegressionResults` with diagnostics for the instruments."""

    @property
    def _endogenous(self) -> Array:
        return np.flatnonzero(self.model._owners < 0)

    def first_stage(self) -> pd.DataFrame:
        """Return the strength of the excluded instruments for each endogenous regressor.

        If the moments were penalized, the first stage has only the instruments that were kept, and
        overstates their strength, since they were chosen for it.

        Returns
        -------
        DataFrame
            "partial_rsquared"; the classical "f_statistic" and "f_pvalue"; "robust_f" and
            "robust_pvalue", which allow for heteroskedasticity and for the model's clusters or
            smoothing; and "df", the number of excluded instruments.
        """
        model, used = self.model, self._context.kept_moments()
        included = np.isin(used, model._owners)
        columns = np.concatenate([used[included], used[~included]])
        counts = np.ones(len(model.endog)) if model.freq_weights is None else model.freq_weights
        with self._numerics():
            design = self.model._build(True).moments.instruments[:, columns]
            kept = independent_columns(Values(design).triangle(counts), RANK_TOL)
            controls = int((kept < included.sum()).sum())
            rows = [
                self._strength(k, columns[kept], design[:, kept], controls, counts)
                for k in self._endogenous
            ]
        header = ["partial_rsquared", "f_statistic", "f_pvalue", "robust_f", "robust_pvalue", "df"]
        return pd.DataFrame(rows, [self._names[k] for k in self._endogenous], header)

    def _strength(
        self, k: int, columns: Array, design: Array, controls: int, counts: Array
    ) -> list[float]:
        df, df_resid = len(columns) - controls, counts.sum() - len(columns)
        if df == 0 or df_resid <= 0:
            raise UnsupportedError(
                "A first stage needs an excluded instrument, and more rows than instruments."
            )
        projections = Values(np.column_stack([design, self.model.exog[:, k]])).triangle(counts)[
            :, -1
        ]
        explained, left = (projections[controls:-1] ** 2).sum(), projections[-1] ** 2
        classical = explained / df / (left / df_resid)
        moments = self.model._first_stage_problem(k, columns, self.bandwidth).moments
        theta = iterated_gmm(moments, np.zeros(len(columns)), 1e-10)
        root = Efficient(moments.at(theta), moments.weights, ALL).root[controls:]
        wald = math.nan
        if np.isfinite(root).all():
            wald = moments.size * float(
                (np.linalg.lstsq(root, theta[controls:], rcond=None)[0] ** 2).sum()
            )
        return [
            explained / (explained + left),
            classical,
            float(special.fdtrc(df, df_resid, classical)),
            wald / df,
            float(special.chdtrc(df, wald)),
            df,
        ]

    def _anderson_rubin(self) -> tuple[Profile, Array, Array, int]:
        """Return the plain profile, the endogenous coefficients as `rows @ θ + shift`, and df."""
        context, endogenous = self._context, self._endogenous
        refusal = (
            "The Anderson-Rubin test needs an endogenous regressor, and far fewer instruments "
            'than rows. With many, use method="projected" in lr_test or conf_int.'
        )
        context.likelihood(refusal)
        if endogenous.size == 0:
            raise UnsupportedError(refusal)
        support = np.union1d(self._support, endogenous)
        reduction = reduce(context.moments.keep(support), context.theta[support])
        objective = context.method.objective(reduction.moments)
        state = minimize(objective, reduction.theta, Control()).state
        if (
            not state.feasible
            or np.abs(state.theta - reduction.theta).max() > 1e4 * objective.moments.units[0]
        ):
            state = objective.evaluate(iterated_gmm(reduction.moments, reduction.theta))
        if not state.feasible:
            raise UnsupportedError(
                "Zero is outside the convex hull of the moments; fit with adjusted=True."
            )
        rows = context.problem.params.rows(endogenous)[:, support]
        shift = context.problem.params.offset[endogenous] + rows @ reduction.full_theta(
            np.zeros(len(state.theta))
        )
        rows = rows if reduction.basis is None else rows @ reduction.basis
        return (
            Profile(objective, state),
            rows,
            shift,
            reduction.moments.k_moments - len(state.theta) + len(endogenous),
        )

    def anderson_rubin_test(self, value: ArrayLike = 0.0) -> HypothesisTest:
        """Test values of the endogenous coefficients, however weak the instruments are.

        The statistic is 2nQ with the exogenous coefficients profiled out, and has a degree of
        freedom for each excluded instrument. Invalid instruments make it reject too.

        Parameters
        ----------
        value : float, array_like or dict
            A value for each endogenous regressor, or one for all.

        Returns
        -------
        HypothesisTest
        """
        names = [self._names[k] for k in self._endogenous]
        with self._numerics():
            profile, rows, shift, df = self._anderson_rubin()
            values = checks.parameter_vector(
                "value", [value] * len(names) if np.isscalar(value) else value, names
            )
            solution = profile.minimum((rows, values - shift))
        statistic, hull = solution.state.statistic, solution.outcome == "hull"
        if not (solution.converged or hull):
            warn_of(
                ["The restricted fit did not converge, so the statistic is only an upper bound."]
            )
        note = "zero is outside the convex hull of the moments" if hull else ""
        return HypothesisTest(
            "Anderson-Rubin test", statistic, ChiSquare(df).pvalue(statistic), df, note=note
        )

    def anderson_rubin_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the values of one endogenous coefficient that `anderson_rubin_test` accepts.

        Parameters
        ----------
        alpha : float
            One minus the level.

        Returns
        -------
        list of (float, float)
            Disjoint intervals, in order. Weak instruments give infinite ends, and invalid ones
            may give an empty list.
        """
        if len(self._endogenous) > 1:
            raise UnsupportedError(
                f"The set is found for one endogenous regressor; got {len(self._endogenous)}. Test "
                "points with anderson_rubin_test."
            )
        with self._numerics():
            profile, rows, shift, df = self._anderson_rubin()
            cutoff = ChiSquare(df).cutoff(checks.significance(alpha))
            found = confidence_set(profile, rows[0], cutoff - profile.state.statistic)
        return [(float(lower + shift[0]), float(upper + shift[0])) for lower, upper in found]
