"""The results of an instrumental-variable model."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import special

from pelmodels._types import Array, ArrayLike
from pelmodels.exceptions import InferenceWarning, UnsupportedError, listing
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.confidence_sets import Pieces, pieces, profile_set
from pelmodels.inference.first_stage import FirstStage
from pelmodels.inference.wilks import Profile
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import constant_column
from pelmodels.moments.problem import standardised
from pelmodels.moments.values import Values
from pelmodels.reporting.tables import Facts, Titled, format_number
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.level import WARNED
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.regression import RegressionResults
from pelmodels.results.subspace import warn_of
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.linalg import independent_columns
from pelmodels.solvers.outer import Control, minimize
from pelmodels.solvers.reduction import RANK_TOL, reduce

__all__ = ["IVResults"]


# Staiger and Stock's rule: below this first-stage F, bias and undercoverage set in.
_WEAK_F = 10.0
_TITLES = {
    "partial_rsquared": "partial R2",
    "f_statistic": "F",
    "robust_f": "robust F",
    "conditional_f": "cond. F",
    "robust_conditional_f": "robust cond.",
}


class IVResults(RegressionResults):
    """`RegressionResults` with diagnostics for the instruments."""

    @property
    def _endogenous(self) -> Array:
        return np.flatnonzero(self.model._owners < 0)

    def _regressions(self, variables: Array, trusted: bool = False) -> FirstStage:
        """Return the regressions of some variables on the instruments that the fit rests on."""
        model, used = self.model, self._context.kept_moments()
        if (doubt := self._record.doubt) is not None:
            used = doubt.valid[np.intersect1d(used, doubt.trusted) if trusted else used]
        included, weights = np.isin(used, model._owners), model._rows.row_weights
        columns = model._swept_instrument[:, np.concatenate([used[included], used[~included]])]
        constant = constant_column(columns)
        columns = standardised(columns, constant, weights)[0]
        weights = np.ones(len(columns)) if weights is None else weights
        kept = independent_columns(Values(columns).triangle(weights), RANK_TOL)
        controls = int((kept < included.sum()).sum())
        if not controls < len(kept) < self._free_rows:
            raise UnsupportedError(
                "A first stage needs an excluded instrument, and more rows than instruments."
            )
        if constant is not None and constant < included.sum():
            variables = variables - variables.mean(axis=0)
        on_rows = self._record.on_rows or model._rows.needs_rows(len(kept))
        wrap = partial(model._dependence(self.bandwidth, on_rows).wrap, start=np.zeros(len(kept)))
        small = self.cov_type == "jackknife"
        return FirstStage(variables, columns[:, kept], controls, weights, wrap, small)

    @property
    def _free_rows(self) -> int:
        effects = self.model._rows.effects
        return self.nobs - (0 if effects is None else effects.rank)

    def first_stage(self) -> pd.DataFrame:
        """Return the strength of the excluded instruments for each endogenous regressor.

        If the moments were penalized, the first stage has only the instruments that were kept, and
        overstates their strength, since they were chosen for it.

        Returns
        -------
        DataFrame
            "partial_rsquared"; the classical "f_statistic" and "f_pvalue"; "robust_f" and
            "robust_pvalue", which allow for heteroskedasticity and for the model's clusters or
            smoothing, by the jackknife if the fit uses it; and "df", the number of excluded
            instruments. With several regressors, Sanderson and Windmeijer's "conditional_f" and
            "robust_conditional_f" show how well the instruments tell each from the others.
        """
        return self._strengths(self._endogenous)

    def _strengths(self, regressors: Array, trusted: bool = False) -> pd.DataFrame:
        self.model._require_data("A first stage")
        selected, rows = np.flatnonzero(np.isin(regressors, self._support)), []
        with self._numerics():
            stage = self._regressions(self.model._swept_exog[:, regressors], trusted)
            df, df_resid = stage.df, self._free_rows - stage.instruments.shape[1]
            for k, alone in enumerate(np.eye(len(regressors))):
                (explained, left), (wald, law) = np.array(stage.squares(alone)), stage.wald(alone)
                classical = explained / df / (left / df_resid)
                row = {
                    "partial_rsquared": explained / (explained + left),
                    "f_statistic": classical,
                    "f_pvalue": special.fdtrc(df, df_resid, classical),
                    "robust_f": wald / df,
                    "robust_pvalue": law.pvalue(wald),
                    "df": df,
                }
                if len(selected) > 1 and k in selected and (spare := df - len(selected) + 1) > 0:
                    mixture = stage.given(k, selected[selected != k])
                    explained, left = np.array(stage.squares(mixture))
                    row["conditional_f"] = explained / spare / (left / df_resid)
                    row["robust_conditional_f"] = stage.wald(mixture)[0] / spare
                rows.append(row)
        return pd.DataFrame(
            rows, [self._names[k] + " (trusted alone)" * trusted for k in regressors]
        )

    @cached_property
    def _selected_strengths(self) -> pd.DataFrame | None:
        regressors = np.intersect1d(self._endogenous, self._support)
        tables = []
        # A search among doubtful instruments, and the projection, rest on the trusted ones.
        with contextlib.suppress(UnsupportedError):
            for trusted in (False, True)[: 1 + (self._record.doubt is not None)]:
                tables += [self._strengths(regressors, trusted)] if regressors.size else []
        return pd.concat(tables) if tables else self._record.kept_first_stage

    def _lasting_record(self) -> MomentFit:
        return replace(super()._lasting_record(), kept_first_stage=self._selected_strengths)

    def _weakness(self) -> list[str]:
        """Return what must be said of weak instruments, if they are."""
        if (table := self._selected_strengths) is None:
            return []
        lowest = table.filter(regex="^f_statistic|_f$").min(axis=1)
        if not (weak := lowest[lowest < _WEAK_F]).size:
            return []
        kind = "conditional" if "conditional_f" in table else "first-stage"
        cure = "anderson_rubin_set() holds its level however weak they are"
        if len(self._endogenous) > 1:
            cure = "anderson_rubin_test() holds its level however weak they are"
        if self.moment_alpha:
            cure = "Choose a few instruments beforehand, and use the Anderson-Rubin test"
        return [
            f"The instruments are weak for {listing(weak.index)}: the {kind} F is "
            f"{listing(f'{f:.3g}' for f in weak)}, under {_WEAK_F:g}. Estimates may be biased, and "
            f"intervals too short. {cure}."
        ]

    def _caveats(self) -> list[tuple[type[Warning], str]]:
        return [*super()._caveats(), *((InferenceWarning, text) for text in self._weakness())]

    def _compared_facts(self) -> Facts:
        facts, table = list(super()._compared_facts()), self._selected_strengths
        if table is None:
            return facts
        if "robust_conditional_f" in table:
            values = {f"Robust cond. F, {k}": f for k, f in table["robust_conditional_f"].items()}
        else:
            values = {"First-stage F": table["f_statistic"].min()}
            values["First-stage F, robust"] = table["robust_f"].min()
        return facts + [(label, format_number(f, 2)) for label, f in values.items()]

    def _extra_tables(self) -> list[Titled]:
        if (table := self._selected_strengths) is None:
            return super()._extra_tables()
        shown = table.filter(list(_TITLES)).rename(columns=_TITLES)
        rows = [["", *shown.columns, "instruments"]]
        for (name, values), df in zip(shown.iterrows(), table["df"], strict=True):
            rows.append([str(name), *(format_number(value, 3) for value in values), str(df)])
        return [("First stage", rows), *super()._extra_tables()]

    @property
    def _regression_form(self) -> bool:
        """Whether the Anderson-Rubin test needs a covariance that the likelihood does not know."""
        linear = self._context.moments.traits.linear
        return linear and (self.cov_type == "jackknife" or self._record.on_rows)

    def _reduced_form(self) -> FirstStage:
        """Return the regressions of the response and the endogenous regressors."""
        model = self.model
        return self._regressions(
            np.column_stack([model._swept_response, model._swept_exog[:, self._endogenous]])
        )

    def _check_anderson_rubin(self) -> None:
        """Refuse a fit that has no such test, and warn if the sample is too small for it."""
        refusal = (
            "The Anderson-Rubin test needs an endogenous regressor, and far fewer instruments "
            'than rows. With many, use method="projected" in lr_test or conf_int.'
        )
        self._context.likelihood(refusal)
        if self._endogenous.size == 0:
            raise UnsupportedError(refusal)
        if self._context.moments.traits.linear and self.cov_type != "jackknife":
            with self._numerics():
                stage = self._reduced_form()
                share = stage.coverage(stage.given(0, 1 + np.arange(len(self._endogenous))))
            if share < WARNED:
                count, kind = self._units
                self._warn_of_size(
                    f"With {count} {kind} like these, the Anderson-Rubin test may reject "
                    f'{1 - share:.0%} of true values at 5%. Fit with cov_type="jackknife".'
                )

    def _anderson_rubin(self) -> tuple[Profile, Array, Array, int]:
        """Return the plain profile, the endogenous coefficients as `rows @ θ + shift`, and df."""
        context, endogenous = self._context, self._endogenous
        if self._record.on_rows:
            raise UnsupportedError(
                "In a nonlinear model the Anderson-Rubin test needs one-way clusters, and more of "
                "them than instruments and controls. Use fewer of those, or finer clusters."
            )
        support = np.union1d(self._support, endogenous)
        reduction = reduce(context.moments_in_play.keep(support), context.theta[support])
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
        freedom for each excluded instrument. Invalid instruments make it reject too. With the
        jackknife, in a linear model, it is their Wald test in a regression of the residual.

        Parameters
        ----------
        value : float, array_like or dict
            A value for each endogenous regressor, or one for all.

        Returns
        -------
        HypothesisTest
        """
        self._check_anderson_rubin()
        names = [self._names[k] for k in self._endogenous]
        values = checks.parameter_vector(
            "value", [value] * len(names) if np.isscalar(value) else value, names
        )
        with self._numerics():
            if self._regression_form:
                statistic, law = _tested(self._reduced_form(), values)
                kind = "jackknife" if self.cov_type == "jackknife" else "chi2"
                return HypothesisTest(
                    "Anderson-Rubin test", statistic, law.pvalue(statistic), int(law.df), kind
                )
            profile, rows, shift, df = self._anderson_rubin()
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
        self._check_anderson_rubin()
        alpha = checks.significance(alpha)
        with self._numerics():
            if self._regression_form:
                return self._regression_set(alpha)
            profile, rows, shift, df = self._anderson_rubin()
            cutoff = ChiSquare(df).cutoff(alpha) - profile.state.statistic
            found = profile_set(profile, rows[0], cutoff)
        return [(float(lower + shift[0]), float(upper + shift[0])) for lower, upper in found]

    def _regression_set(self, alpha: float) -> Pieces:
        stage = self._reduced_form()

        def excess(value: float) -> float:
            statistic, law = _tested(stage, np.array([value]))
            return statistic - law.cutoff(alpha)

        two_stage = stage.given(0, np.array([1]))
        noise, (explained, left) = sum(stage.squares(two_stage)), stage.squares(np.array([0, 1.0]))
        error, unit = (
            math.sqrt(noise / explained / self.nobs),
            math.sqrt(noise / (explained + left)),
        )
        return pieces(excess, -two_stage[1], error, unit)


def _tested(stage: FirstStage, values: Array) -> tuple[float, ChiSquare]:
    """Return the statistic of the instruments in the regression of y − Xβ, and its law."""
    statistic, law = stage.wald(np.append(1, -values))
    if math.isnan(statistic):
        raise UnsupportedError(
            f"The Anderson-Rubin test of {stage.df} instruments needs more clusters than that, "
            "over which each instrument varies. Use fewer instruments."
        )
    return statistic, law
