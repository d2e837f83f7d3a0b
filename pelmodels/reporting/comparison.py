"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import InferenceOptions, Intervals
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.reporting.protocols import Table
from pelmodels.reporting.tables import Summary, format_number

__all__ = ["compare"]

_FACTS = ["Method", "Penalty", "Intervals", "Observations", "Parameters", "Moments"]
_FACTS += ["Overid. statistic", "Overid. df", "Overid. p-value", "Converged"]


def compare(
    fits: Mapping[str, Table] | Sequence[Table],
    *,
    intervals: Intervals | Sequence[Intervals] | None = None,
    alpha: float = 0.05,
    names: Sequence[str] | None = None,
    **options: Unpack[InferenceOptions],
) -> Summary:
    """Put several fits in one table, with their intervals and specification tests.

    Parameters
    ----------
    fits : dict or list of results
        The keys of a dict head the columns.
    intervals : {"wilks", "projected", "wald"} or a list of these, optional
        For all fits, or one for each. By default "wilks", or "projected" where λ is penalized or
        there are targets; the estimates are then the projected ones too. A fit that did not
        converge gets "wald".
    alpha : float
        One minus the level of the intervals.
    names : list of str, optional
        The rows; by default every parameter that some fit selected.
    **options
        As for `conf_int`.

    Returns
    -------
    Summary
        Prints as text, and has `as_html`, `as_latex` and `as_csv`.

    Examples
    --------
    >>> import pelmodels as pm
    >>> from statsmodels.datasets import stackloss
    >>> model = pm.LinearModel.from_formula("STACKLOSS ~ .", stackloss.load_pandas().data)
    >>> table = pm.compare({"EL": model.fit("el"), "ET": model.fit("et")}, names=["AIRFLOW"])
    >>> print(table.as_csv().splitlines()[2])
    AIRFLOW,0.7156,0.7156
    """
    alpha = checks.significance(alpha)
    if not isinstance(fits, Mapping):
        listed: Any = fits if isinstance(fits, list | tuple) else [fits]
        fits = {f"({k})": fit for k, fit in enumerate(listed, 1)}
    results: list[Any] = [getattr(fit, "_results", fit) for fit in fits.values()]
    if not results or not all(isinstance(fit, Table) for fit in results):
        got = listing(type(fit).__name__ for fit in results) or "none"
        raise InputError(
            f"fits must be results of pelmodels; got {got}. For other packages' results, use "
            "statsmodels' summary_col."
        )
    one = intervals is None or isinstance(intervals, str)
    kinds: list[Any] = [intervals] * len(results) if one else list(intervals or ())
    if len(kinds) != len(results):
        raise InputError(f"intervals has {len(kinds)} entries, for {len(results)} fits.")
    known = list(dict.fromkeys(name for fit in results for name in fit._names))
    shown = [known[k] for k in checks.positions("names", names, known)]
    if names is None:
        selected = {name for fit in results for name in fit.selected}
        shown = [name for name in shown if name in selected]

    stubs = [cell for name in shown for cell in (name, "")] + _FACTS
    columns, ignoring = [["", *stubs]], []
    for label, fit, kind in zip(fits, results, kinds, strict=True):
        kind = kind or (fit._default_intervals() if fit.converged else "wald")
        kind = checks.choice("intervals", kind, get_args(Intervals))
        columns.append(
            [str(label), *_estimates(fit, shown, alpha, kind, options), *_facts(fit, kind)]
        )
        if kind != "projected" and len(fit.selected) < len(fit.params):
            ignoring.append(label)
    notes = [f"{100 * (1 - alpha):g}% intervals are in brackets."]
    notes += [f"Those of {listing(ignoring)} ignore selection."] if ignoring else []
    if failed := [label for label, fit in zip(fits, results, strict=True) if not fit.converged]:
        notes.append(f"Did not converge: {listing(failed)}.")
    body = [list(row) for row in zip(*columns, strict=True)]
    return Summary("Model Comparison", [], [], body, notes, footer=len(_FACTS))


def _estimates(
    fit: Any, shown: list[str], alpha: float, kind: str, options: InferenceOptions
) -> list[str]:
    place = {name: k for k, name in enumerate(fit._names)}
    own = [name for name in shown if name in place]
    centres, intervals = fit._with_intervals(
        alpha, kind, np.array([place[name] for name in own], dtype=int), options
    )
    estimates, ends = dict(zip(own, centres, strict=True)), dict(zip(own, intervals, strict=True))
    cells = []
    for name in shown:
        known = name in ends and (name in fit.selected or kind == "projected")
        cells.append(format_number(estimates[name]) if name in place else "")
        cells.append(f"[{', '.join(format_number(end, 3) for end in ends[name])}]" if known else "")
    return cells


def _facts(fit: Any, kind: str) -> list[str]:
    penalty, test = getattr(fit, "penalty", None), fit._specification_test()
    tested = ["", "", ""]
    if test is not None and test.df:
        label = test.name.split()[0].replace("Maximum", "max")
        tested = [f"{label} {format_number(test.statistic, 3)}", str(test.df), f"{test.pvalue:.3f}"]
    moments = getattr(fit, "selected_moments", None)
    return [
        "profile" if moments is None else fit.method.upper(),
        getattr(penalty, "name", penalty) or "none",
        kind.title(),
        str(fit.nobs),
        str(len(fit.selected)),
        "" if moments is None else str(len(moments)),
        *tested,
        str(fit.converged),
    ]
