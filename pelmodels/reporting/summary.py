"""The table that `summary()` shows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pelmodels.inputs import checks
from pelmodels.reporting.protocols import MomentTable, Test
from pelmodels.reporting.tables import Facts, Summary, Titled, coefficient_rows, format_number

_TITLES = {
    "el": "Empirical Likelihood",
    "et": "Exponential Tilting",
    "cue": "Continuously Updated GMM",
    "etel": "Exponentially Tilted Empirical Likelihood",
}
_CRITERIA = {"abic": "aBIC", "holm": "Holm's rule"}
_ADJUSTMENTS = {"holm": "holm", "bh": "fdr_bh", "fdr_bh": "fdr_bh", "max": "max"}


@dataclass(frozen=True)
class Layout:
    """What a summary was asked to show. P-values are adjusted for `family` tests in all."""

    intervals: str
    calibration: str | None
    adjust: str | None
    family: int
    title: str | None
    eform: bool = False


def exponentiated(frame: pd.DataFrame, eform: bool = True) -> pd.DataFrame:
    """Return a table of exp(coef), with errors by the delta method; the tests stay as they are."""
    if not checks.flag("eform", eform):
        return frame
    frame = frame.copy()
    ends = [name for name in frame if name.startswith("[") or name.endswith("]")]
    estimates = [name for name in ("coef", "projected") if name in frame]
    with np.errstate(over="ignore"):
        frame[estimates + ends] = np.exp(frame[estimates + ends])
    if "std err" in frame:
        frame["std err"] *= frame["coef"]
    return frame.rename(columns={"coef": "exp(coef)"})


def layout_notes(layout: Layout, ratio: str) -> list[str]:
    """Return the notes on the columns that were asked for. exp(coef) is a `ratio`, if any."""
    notes = []
    if layout.eform:
        meaning = f"exp(coef) is the {ratio} for one unit more. " if ratio else ""
        notes.append(f"{meaning}The tests are of exp(coef) = 1.")
    if str(layout.adjust).lower() == "max":
        notes.append("P adj and the intervals are simultaneous, by the largest statistic.")
    elif layout.adjust is not None:
        kind = "Holm" if layout.adjust.lower() == "holm" else "Benjamini-Hochberg"
        notes.append(f"P adj is the {kind} adjustment for {layout.family} tests.")
    return notes


def with_adjustment(frame: pd.DataFrame, adjust: str | None, family: int) -> pd.DataFrame:
    """Add a column of p-values that are adjusted for `family` tests, unless it is there."""
    if adjust is None or "P adj" in frame:
        return frame
    from statsmodels.stats.multitest import multipletests

    method = _ADJUSTMENTS[checks.choice("adjust", adjust, _ADJUSTMENTS)]
    pvalues = frame.iloc[:, 3].to_numpy(copy=True)
    if (tested := ~np.isnan(pvalues)).any():
        # Tests that are not shown count as p = 1, which can only make the adjustment stricter.
        padded = np.append(pvalues[tested], np.ones(family - tested.sum()))
        pvalues[tested] = multipletests(padded, method=method)[1][: tested.sum()]
    frame.insert(4, "P adj", pvalues)
    return frame


def criterion_label(criterion: str) -> str:
    return _CRITERIA.get(criterion, criterion.upper())


def test_label(test: Test) -> str:
    """Return a specification test's name in a word."""
    return test.name.split()[0].replace("Maximum", "max")


def _facts(results: MomentTable, intervals: str) -> tuple[Facts, Facts]:
    model, test = results.model, results._specification_test()
    responses, (own, rows) = model.endog_names, results._model_facts()
    response = responses if isinstance(responses, str) else f"{len(responses)} variables"
    left = [
        ("Dep. Variable:", response),
        ("Model:", type(model).__name__.replace("FunctionModel", "MomentModel")),
        ("Method:", "Adjusted " * results.adjusted + results.method.upper()),
        *own,
    ]
    if results.penalty is not None:
        left += [("Penalty:", results.penalty.name), ("Level (alpha):", f"{results.alpha:.4g}")]
        if results.moment_penalty is not None:
            left.append(
                ("Moment penalty:", f"{results.moment_penalty.name}, {results.moment_alpha:.4g}")
            )
        if results.criterion and results.path is not None and len(results.path) > 1:
            left.append(("Chosen by:", criterion_label(results.criterion)))
    left += [
        ("Covariance:", results.cov_type),
        ("Intervals:", intervals.title()),
        ("Converged:", str(results.converged)),
    ]

    def count(part: int, whole: int) -> str:
        return str(whole) if part == whole else f"{part} of {whole}"

    right = [
        *rows,
        ("No. Parameters:", count(len(results.selected), len(results.params))),
        ("No. Moments:", count(len(results.selected_moments), len(results.moment_names))),
        *results._fit_facts(),
    ]
    if test is not None and test.df:
        right += [
            (f"Overid. {test_label(test)}:", format_number(test.statistic, 3)),
            ("Overid. df:", str(test.df)),
            ("Prob (overid.):", f"{test.pvalue:.3f}"),
        ]
    elif test is not None:
        right.append(("Overid. test:", "just identified"))
    return left, right


def _notes(results: MomentTable, frame: pd.DataFrame, layout: Layout) -> list[str]:
    notes, intervals = [], layout.intervals
    unselected = len(results.params) - len(results.selected)
    if len(frame) < layout.family and unselected:
        notes.append(
            f"{unselected} coefficients that were not selected are zero, and are not shown."
        )
    if model_dropped := results.model._dataset.dropped:
        notes.append(f"{model_dropped} rows with missing values were dropped.")
    if intervals == "projected":
        alone = ", and hold for one coefficient at a time" * (str(layout.adjust).lower() != "max")
        notes.append(
            f"Projected estimates, tests and intervals allow for selection{alone}; tau is at most "
            f"{frame.attrs['tau']:.3g}. {frame.attrs['law']}".strip()
        )
    if layout.calibration:
        notes.append(f"Tests and intervals use the {layout.calibration.lower()} calibration.")
    if intervals != "wald" and results.cov_type == "misspecified":
        notes.append("Only the standard errors allow for misspecification; these intervals do not.")
    if (test := results._specification_test()) is not None and test.offending:
        notes.append(f"The maximum test rejects these moments: {', '.join(test.offending[:8])}.")
    return notes


def summary(
    results: MomentTable,
    frame: pd.DataFrame,
    layout: Layout,
    notes: Sequence[str],
    extra: Sequence[Titled] = (),
) -> Summary:
    """Put a frame of coefficients between the facts of the fit and its notes."""
    notes = [*notes, *_notes(results, frame, layout), *layout_notes(layout, results._ratio_name)]
    frame = exponentiated(with_adjustment(frame, layout.adjust, layout.family), layout.eform)
    selected = None if layout.intervals == "projected" else set(results.selected)
    rows = coefficient_rows(frame, selected)
    prefix = (
        "Doubly Penalized " if results.moment_alpha else "Penalized " if results.penalty else ""
    )
    return Summary(
        layout.title or f"{prefix}{_TITLES[results.method]} Results",
        *_facts(results, layout.intervals),
        rows,
        notes,
        extra=extra,
    )
