"""From the solver's estimate to a results object, with the warnings that it calls for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import (
    ConcentrationWarning,
    ConvergenceWarning,
    ConvexHullWarning,
    InferenceWarning,
    RedundantMomentsWarning,
    SeparationWarning,
    SpecificationWarning,
    listing,
    warn,
)
from pelmodels.inference.covariance import covariance_root
from pelmodels.moments.problem import Problem
from pelmodels.results.base import ResultsWrapper
from pelmodels.results.context import Context
from pelmodels.solvers.settings import FEW_ROWS, Estimate, Method, Step, Tuning, effective_share

_FAILURES: dict[str, tuple[type[Warning], str]] = {
    "maxiter": (
        ConvergenceWarning,
        "it reached maxiter. Raise maxiter, or try other start_params.",
    ),
    "stalled": (
        ConvergenceWarning,
        'no step lowers the objective. Try other start_params, or method="et".',
    ),
    "diverged": (
        ConvergenceWarning,
        "the estimates ended where the objective is flat, or where a moment vanishes in every row. "
        "Try other start_params; the moments may also be too weak.",
    ),
    "hull": (
        ConvexHullWarning,
        "zero is outside the convex hull of the moments at every estimate tried. Use fewer "
        'moments, adjusted=True or method="cue".',
    ),
    "separated": (
        SeparationWarning,
        "there is separation. The regressors predict some responses perfectly, so an estimate is "
        "infinite. Remove or merge the regressors that do.",
    ),
}


@dataclass
class Request:
    """What a fit was asked for.

    Attributes
    ----------
    support, candidates : ndarray or None
        For a refit, the only parameters and moments in play.
    """

    model: Any
    problem: Problem
    method: Method
    cov_type: str
    centred: bool
    bandwidth: float | None
    support: Array | None = None
    candidates: Array | None = None


def assemble(request: Request, estimate: Estimate, tuning: Tuning | None = None) -> ResultsWrapper:
    """Return the results of a fit, and issue its warnings."""
    model, problem, solution = request.model, request.problem, estimate.solution
    support = np.arange(problem.moments.k_params) if request.support is None else request.support
    theta = np.zeros(problem.moments.k_params)
    theta[support] = estimate.theta
    if tuning is not None and (term := solution.objective.penalty) is not None and term.level > 0:
        support = np.flatnonzero((theta != 0) | (tuning.factors == 0))

    results = model._results_class(
        model, problem.params.to_user(theta), support, np.zeros((len(support), 0))
    )
    results.method = request.method.divergence.label.lower()
    results.cov_type, results.adjusted = request.cov_type, request.method.adjusted
    results.bandwidth, results._centred, results._candidates = (
        request.bandwidth,
        request.centred,
        request.candidates,
    )
    results.converged, results.n_iter = solution.converged, solution.iterations
    results._refitted = request.support is not None
    if model.freq_weights is not None:
        results.nobs = round(model.freq_weights.sum())
        results.df_resid = results.nobs - len(support)
    _record_moments(results, request, estimate)
    _record_penalties(results, problem, estimate, tuning)

    context = Context(results, problem, None if tuning else (estimate.reduction, solution.state))
    vars(results)["_context"] = context
    results._cov_root = np.full((len(support), 1), np.nan)
    if solution.outcome in ("converged", "maxiter"):
        fit = context.identified
        cov_type = request.cov_type if fit is context.selected else "efficient"
        results._cov_root = context.matrix @ covariance_root(fit, cov_type)
    results._describe_fit()
    results._problems = []
    for category, message, loud in _problems(results, request, estimate):
        results._problems.append(message)
        if loud:
            warn(message, category)
    return ResultsWrapper(results)


def _record_moments(results: Any, request: Request, estimate: Estimate) -> None:
    problem, reduction, state = request.problem, estimate.reduction, estimate.solution.state
    names = problem.moment_names
    candidates = np.arange(len(names)) if request.candidates is None else request.candidates
    lam = np.zeros(len(names))
    lam[candidates] = reduction.full_lam(state.dual.lam)
    results.lagrange = problem.lagrange(lam) if state.feasible else np.full(len(names), np.nan)
    results.moment_names, results.statistic = list(names), state.statistic
    results._used_moments = candidates[reduction.kept[state.dual.active]]
    results.dropped_moments = [
        names[j] for j in candidates[np.union1d(reduction.redundant, reduction.exact)]
    ]
    results.n_independent = problem.moments.nobs
    results.effective_nobs = problem.moments.size

    labels, counted = request.model._unit_labels(request.bandwidth)
    probabilities = state.probabilities[: problem.moments.nobs] * (
        1.0 if state.feasible else np.nan
    )
    results._probabilities, results._unit_labels = np.zeros(len(labels)), labels
    results._probabilities[slice(None) if counted is None else counted] = (
        probabilities / probabilities.sum()
    )


def _record_penalties(
    results: Any, problem: Problem, estimate: Estimate, tuning: Tuning | None
) -> None:
    objective = estimate.solution.objective
    results.penalty = results.moment_penalty = results.criterion = results.path = None
    results.alpha = results.moment_alpha = 0.0
    if tuning is None or (term := objective.penalty) is None:
        return
    results.penalty, results.alpha, results.criterion = (
        term.penalty,
        float(term.level),
        estimate.criterion,
    )
    results._penalty_weights = tuning.factors
    results._penalty_scales, results._penalty_factors = np.zeros((2, len(tuning.factors)))
    results._penalty_scales[estimate.reduction.free] = term.scales
    results._penalty_factors[estimate.reduction.free] = term.factors
    results._penalty_scales = results._penalty_scales / problem.params.scale
    if (moment_term := objective.moment_penalty) is not None:
        results.moment_penalty, results.moment_alpha = moment_term.penalty, float(moment_term.level)
        results._moment_scales = moment_term.scales / problem.moment_scales
        results._moment_factors = moment_term.factors
    results.path = _path_frame(estimate.path, tuning.factors, results)
    estimates = np.array([problem.params.to_user(step.theta) for step in estimate.path])
    results._path_columns = np.flatnonzero(estimates.any(axis=0))
    results._path_values = estimates[:, results._path_columns]


def _path_frame(steps: list[Step], factors: Array, results: Any) -> pd.DataFrame:
    chosen = (results.alpha, results.moment_alpha)
    return pd.DataFrame(
        {
            "alpha": [step.level for step in steps],
            "moment_alpha": [step.moment_level for step in steps],
            "n_selected": [int(((step.theta != 0) | (factors == 0)).sum()) for step in steps],
            "n_moments": [step.k_moments for step in steps],
            "statistic": [step.statistic for step in steps],
            results.criterion: [step.score for step in steps],
            "converged": [step.converged for step in steps],
            "chosen": [(step.level, step.moment_level) == chosen for step in steps],
        }
    )


def _problems(
    results: Any, request: Request, estimate: Estimate
) -> list[tuple[type[Warning], str, bool]]:
    """Return what the summary must say, and whether each item also needs a warning."""
    model, solution, found = request.model, estimate.solution, []
    names = request.problem.moment_names
    names = names if request.candidates is None else [names[j] for j in request.candidates]
    if (redundant := estimate.reduction.redundant).size:
        dropped = listing(names[j] for j in redundant)
        message = f"Redundant moments were dropped, as combinations of others: {dropped}."
        found.append((RedundantMomentsWarning, message, not model._redundancy_expected))
    if (exact := estimate.reduction.exact).size:
        message = (
            "Moments with no variance, or that a single row carries, were dropped: "
            f"{listing(names[j] for j in exact)}. A parameter that only they determine fits its "
            "rows exactly, and its standard error leaves out their noise."
        )
        found.append((RedundantMomentsWarning, message, True))
    if not solution.converged:
        category, reason = _FAILURES[solution.outcome]
        return [*found, (category, f"The fit did not converge: {reason}", True)]
    if (share := effective_share(solution)) < FEW_ROWS:
        message = (
            f"A few rows carry the implied probabilities: they are worth {share:.1%} of the "
            "sample. The model may be misspecified, or the penalty too high; see plot_weights()."
        )
        found.append((ConcentrationWarning, message, True))
    if results._context.identified is not results._context.selected:
        message = (
            "The moments kept do not determine the selected parameters, whose estimates stay "
            "shrunk. The standard errors are those of a fit to their own moments."
        )
        found.append((InferenceWarning, message, False))
    if not np.isfinite(results._cov_root).all():
        message = (
            "Standard errors are NaN: the moments kept do not determine the selected parameters "
            'at the estimate. Use conf_int(method="projected") or refit().'
        )
        found.append((InferenceWarning, message, True))
    return found + [
        (SpecificationWarning, message, True) for message in model._check_estimates(results)
    ]
