"""The over-identification tests of a results object."""

import math

import numpy as np
import pandas as pd

from pelmodels._types import ALL, Array, Names
from pelmodels.exceptions import InputError, UnsupportedError
from pelmodels.inference import calibration as laws
from pelmodels.inference.bootstrap import bootstrap
from pelmodels.inference.context import Context
from pelmodels.inference.coverage import likelihood_ratio_size
from pelmodels.inference.overidentification import maximum_test, quadratic_statistic, small_sample_j
from pelmodels.inference.selected import Selected
from pelmodels.inputs import checks
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.subspace import resampled, warn_of
from pelmodels.selection.pilot import independent_moments
from pelmodels.selection.surrogate import moment_units
from pelmodels.solvers.gmm import iterated_gmm

_NAMES = {"lr": "LR", "lm": "LM", "j": "J", "max": "Maximum"}
_CALIBRATIONS = {
    "lr": ("chi2", "bartlett", "bootstrap"),
    "lm": ("chi2",),
    "j": ("chi2", "jackknife"),
    "max": ("bootstrap", "gaussian"),
}
# A 5% test that may reject more true models than this warns, as an interval under 90% does.
_WARNED_SIZE = 0.10
_NOTHING = "the model is just identified, so there is nothing to test"


def choose_test(
    context: Context, method: str | None, calibration: str | None, small_sample: bool
) -> tuple[str, str]:
    """Return the method and its calibration; with `small_sample`, the default holds its level."""
    if calibration is not None:
        small_sample = str(calibration).lower() == "jackknife"
    if method is None:
        method = "j" if small_sample and context.default_test == "lr" else context.default_test
    method = checks.choice("method", method, _NAMES)
    allowed = _CALIBRATIONS[method]
    if calibration is None:
        calibration = "jackknife" if small_sample and method == "j" else allowed[0]
    calibration = checks.choice(f'calibration, for method="{method}",', calibration, allowed)
    if context.moments.traits.clusterings and calibration != "jackknife":
        raise UnsupportedError(
            "This test takes the rows to be independent. With two-way clusters, or as many moments "
            'as clusters, use overid_test("j"), with no penalty on the moments.'
        )
    return method, calibration


def overid_test(
    context: Context,
    converged: bool,
    method: str,
    moments: Names,
    calibration: str,
    alpha: float,
    resampling: laws.Resampling,
) -> HypothesisTest:
    name = f"{_NAMES[method]} test of over-identification"
    if method == "max":
        if not converged:
            raise UnsupportedError(
                "This test needs a converged fit; summary() says what went wrong."
            )
        return _maximum(context, name, _examined(context, moments), calibration, alpha, resampling)
    if not (isinstance(moments, str) and moments.lower() == "all"):
        raise InputError(f'moments={moments!r} applies to method="max" only.')
    fit = context.likelihood(
        f"The {_NAMES[method]} test needs far fewer moments than rows, and none of them "
        'penalized. Use overid_test(method="max").'
    )
    df = fit.moments.k_moments - fit.moments.k_params
    if method == "lr" and df and fit.state.dual.status == "hull":
        return HypothesisTest(
            name, math.inf, 0.0, df, note="zero is outside the convex hull of the moments"
        )
    if not converged:
        return HypothesisTest(name, math.nan, math.nan, max(df, 0), note="the fit did not converge")
    if df <= 0:
        return HypothesisTest(name, 0.0, math.nan, 0, note=_NOTHING)
    solution = fit.unpenalized
    warn_of(
        []
        if solution.converged
        else ["The fit without the penalty did not converge, so the test may reject too often."]
    )
    if calibration == "jackknife":
        statistic, scaled = small_sample_j(fit.moments, solution.state)
        note = "there are too few clusters for so many spare moments" * math.isnan(statistic)
        return HypothesisTest(name, statistic, scaled.pvalue(statistic), df, calibration, note)
    statistic = (
        solution.state.statistic if method == "lr" else quadratic_statistic(method, solution.state)
    )
    law: laws.Reference = laws.ChiSquare(df)
    if calibration != "chi2":
        plain = type(fit)(fit.moments, fit.method, solution.objective, solution.state)
        law, doubt = resampled(calibration, bootstrap(plain, [None], resampling)[:, 0], df)
        warn_of([doubt])
    doubt = _size_doubt(method, fit) if calibration == "chi2" and method != "j" else ""
    return HypothesisTest(name, statistic, law.pvalue(statistic), df, calibration, doubt=doubt)


def _size_doubt(method: str, fit: Selected) -> str:
    # CUE's statistic is J, which few rows do not inflate.
    if not fit.method.divergence.needs_hull or likelihood_ratio_size(fit) <= _WARNED_SIZE:
        return ""
    return (
        f"The {_NAMES[method]} test of over-identification cannot be trusted: with "
        f"{fit.moments.k_moments} moments like these on {fit.moments.size:.0f} independent units, "
        'it may reject far too many true models. Use overid_test(calibration="jackknife").'
    )


def _examined(context: Context, moments: Names) -> Array:
    keyword = (
        moments.lower()
        if isinstance(moments, str) and moments not in context.problem.moment_names
        else None
    )
    if keyword == "all":
        return np.arange(len(context.problem.moment_names))
    if keyword == "selected":
        return context.used
    return np.unique(
        checks.positions(
            'moments, unless "all" or "selected",', moments, context.problem.moment_names
        )
    )


def _maximum(
    context: Context,
    name: str,
    examined: Array,
    calibration: str,
    alpha: float,
    resampling: laws.Resampling,
) -> HypothesisTest:
    printed = calibration == "gaussian"
    theta, fitting, solvable = context.test_start(printed)
    moments = context.moments.keep(context.support)
    if context.reduction.basis is not None and context.reduction.offset is not None:
        moments = moments.restrict(context.reduction.offset, context.reduction.basis)
        theta = theta[context.reduction.free]
    fitting = independent_moments(moments.at(theta), fitting)
    if len(fitting) < len(theta):
        raise UnsupportedError(
            "The moments do not determine the selected parameters, so none can be tested."
        )
    if solvable:
        # This undoes any shrinkage.
        theta = iterated_gmm(moments.combine(fitting), theta, 1e-10)
    screened = examined if printed else _screened(context)
    test = maximum_test(moments, theta, fitting, examined, screened, printed, resampling)
    if test is None:
        return HypothesisTest(
            name, 0.0, math.nan, 0, calibration, "no moment is left to test once θ is estimated"
        )
    table = pd.DataFrame(
        {"statistic": test.statistics, "cutoff": test.cutoffs(alpha), "pvalue": test.pvalues()},
        [context.problem.moment_names[j] for j in test.moments],
    )
    ranked = table.sort_values(["pvalue", "statistic"], ascending=[True, False])
    statistic, cutoff, pvalue = ranked.iloc[0].tolist()
    return HypothesisTest(
        name,
        statistic,
        pvalue,
        len(table),
        calibration,
        offending=list(ranked.index[ranked.statistic > ranked.cutoff]),
        moments=table,
        critical_value=cutoff,
    )


def _screened(context: Context) -> Array:
    """Return the moments that an unselected parameter would have absorbed, had they been large."""
    whole = context.moments
    unselected = np.delete(np.arange(whole.k_params), context.support)
    if unselected.size == 0:
        return unselected
    if whole.traits.owners is not None:
        return whole.traits.owners[unselected]
    point = whole.at(context.theta)
    slopes = np.abs(point.jacobian(whole.weights, ALL, unselected)) / moment_units(point)[:, None]
    return slopes.argmax(axis=0)
