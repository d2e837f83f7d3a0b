"""The table that `summary()` shows."""

import math
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import InputError
from pelmodels.inputs import checks
from pelmodels.reporting.tables import Summary, coefficient_rows, format_number
from pelmodels.results.likelihood import Likelihood, Options

INTERVALS = ("wald", "wilks", "projected")
_TITLES = {
    "el": "Empirical Likelihood",
    "et": "Exponential Tilting",
    "cue": "Continuously Updated GMM",
    "etel": "Exponentially Tilted Empirical Likelihood",
}
_CRITERIA = {"abic": "aBIC", "bic": "BIC", "aic": "AIC", "ebic": "EBIC", "gcv": "GCV", "cv": "CV"}
_ADJUSTMENTS = {"holm": "holm", "bh": "fdr_bh", "fdr_bh": "fdr_bh"}


def check_wald_options(options: dict[str, Any]) -> None:
    """Refuse options that Wald intervals would ignore; those that only affect speed may pass."""
    Options.parse("projected", **options)
    if ignored := [
        k for k, v in options.items() if k not in ("n_jobs", "progress", "rng") and v is not None
    ]:
        raise InputError(
            f'{ignored[0]} applies to "wilks" and "projected" intervals, not to "wald".'
        )


def coefficient_frame(
    results: Any,
    alpha: float,
    intervals: str,
    positions: Array,
    adjust: Any,
    family: int,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return the table of some parameters, adjusted for `family` tests in all."""
    adjust = None if adjust is None else _ADJUSTMENTS[checks.choice("adjust", adjust, _ADJUSTMENTS)]
    frame = results._coefficient_frame(alpha, positions, results._wald_intervals(alpha, positions))
    if intervals == "wald":
        check_wald_options(options)
    else:
        lines = Likelihood(results, Options.parse(intervals, **options)).lines(
            positions, alpha, tests=True
        )
        frame = frame.rename(columns={"z": "LR", "P>|z|": "P>LR"})
        frame.iloc[:, 2:] = np.reshape(
            [(k.statistic, k.pvalue, k.lower, k.upper) for k in lines], (-1, 4)
        )
        if intervals == "projected":
            frame = frame.rename(columns={"std err": "projected"})
            frame["projected"] = [line.estimate for line in lines]
            frame.attrs["tau"] = max(
                (k.tau for k in lines if not math.isnan(k.tau)), default=math.nan
            )
    if adjust is not None:
        from statsmodels.stats.multitest import multipletests

        pvalues = frame.iloc[:, 3].to_numpy(copy=True)
        tested = ~np.isnan(pvalues)
        # Tests that are not shown count as p = 1, which can only make the adjustment stricter.
        padded = np.append(pvalues[tested], np.ones(family - tested.sum()))
        pvalues[tested] = (
            multipletests(padded, method=adjust)[1][: tested.sum()] if tested.any() else []
        )
        frame.insert(4, "P adj", pvalues)
    return frame


def _facts(results: Any, intervals: str) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    model, test = results.model, results._specification_test()
    responses = model.endog_names
    response = responses if isinstance(responses, str) else f"{len(responses)} variables"
    left = [
        ("Dep. Variable:", response),
        ("Model:", type(model).__name__.replace("FunctionModel", "MomentModel")),
        ("Method:", "Adjusted " * results.adjusted + results.method.upper()),
    ]
    if (family := getattr(model, "family", None)) is not None:
        left.append(("Family:", f"{type(family).__name__} ({type(family.link).__name__.lower()})"))
    if results.penalty is not None:
        left += [("Penalty:", results.penalty.name), ("Level (alpha):", f"{results.alpha:.4g}")]
        if results.moment_penalty is not None:
            left.append(
                ("Moment penalty:", f"{results.moment_penalty.name}, {results.moment_alpha:.4g}")
            )
        if len(results.path) > 1:
            left.append(("Chosen by:", _CRITERIA[results.criterion]))
    left += [
        ("Covariance:", results.cov_type),
        ("Intervals:", intervals.title()),
        ("Converged:", str(results.converged)),
    ]

    def count(part: int, whole: int) -> str:
        return str(whole) if part == whole else f"{part} of {whole}"

    right = [("No. Observations:", str(results.nobs))]
    if model._dataset.dropped:
        right.append(("Rows dropped:", str(model._dataset.dropped)))
    if "groups" in model._array_names:
        right.append(("No. Groups:", str(results.n_independent)))
    if results.bandwidth is not None:
        right.append(("Bandwidth:", f"{results.bandwidth:.3g}, {model.kernel}"))
    right += [
        ("No. Parameters:", count(len(results._support), len(results.params))),
        ("No. Moments:", count(len(results._used_moments), len(results.moment_names))),
    ]
    if not math.isnan(rsquared := getattr(results, "rsquared", math.nan)):
        right.append(("R-squared:", f"{rsquared:.3f}"))
    if test is not None and test.df:
        right += [
            (
                "Overid. max:" if test.name.startswith("Max") else "Overid. LR:",
                format_number(test.statistic, 3),
            ),
            ("Overid. df:", str(test.df)),
            ("Prob (overid.):", f"{test.pvalue:.3f}"),
        ]
    elif test is not None:
        right.append(("Overid. test:", "just identified"))
    return left, right


def _notes(
    results: Any, intervals: str, frame: pd.DataFrame, hidden: bool, options: dict[str, Any]
) -> list[str]:
    notes = list(results._problems)
    unselected = len(results.params) - len(results._support)
    if hidden and unselected:
        notes.append(
            f"{unselected} coefficients that were not selected are zero, and are not shown."
        )
    if model_dropped := results.model._dataset.dropped:
        notes.append(f"{model_dropped} rows with missing values were dropped.")
    if intervals == "projected":
        notes.append(
            "Projected estimates, tests and intervals allow for selection, and hold for one "
            f"coefficient at a time; tau is at most {frame.attrs['tau']:.3g}."
        )
    elif results._refitted or results.alpha > 0 or results.moment_alpha > 0:
        notes.append(
            "Standard errors and intervals ignore selection: they treat the selected terms as "
            'fixed in advance. For ones that allow for it, pass intervals="projected"'
            + (" to the penalized fit." if results._refitted else ".")
        )
    if options.get("calibration"):
        notes.append(f"Tests and intervals use the {options['calibration'].lower()} calibration.")
    if intervals != "wald" and results.cov_type == "misspecified":
        notes.append("Only the standard errors allow for misspecification; these intervals do not.")
    if (test := results._specification_test()) is not None and test.offending:
        notes.append(f"The maximum test rejects these moments: {', '.join(test.offending[:8])}.")
    return notes


def summary(
    results: Any,
    alpha: float,
    intervals: str,
    names: Any,
    adjust: Any,
    title: str | None,
    options: dict[str, Any],
) -> Summary:
    positions = (
        results._shown() if names is None else checks.positions("names", names, results._names)
    )
    family = len(results.params) if names is None else len(positions)
    frame = coefficient_frame(results, alpha, intervals, positions, adjust, family, options)
    notes = _notes(results, intervals, frame, names is None and len(positions) < family, options)
    if adjust is not None:
        kind = "Holm" if adjust.lower() == "holm" else "Benjamini-Hochberg"
        notes.append(f"P adj is the {kind} adjustment for {family} tests.")
    rows = coefficient_rows(frame)
    if intervals != "projected":
        for row, position in zip(rows[1:], positions, strict=True):
            row[2:] = row[2:] if position in results._support else ["-"] * len(row[2:])
    prefix = (
        "Doubly Penalized " if results.moment_alpha else "Penalized " if results.penalty else ""
    )
    return Summary(
        title or f"{prefix}{_TITLES[results.method]} Results",
        *_facts(results, intervals),
        rows,
        notes,
    )
