"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
from typing_extensions import Unpack

from pelmodels._types import InferenceOptions, Intervals
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks
from pelmodels.reporting.protocols import Table
from pelmodels.reporting.summary import test_label
from pelmodels.reporting.tables import Summary, format_number

__all__ = ["compare"]

# The order of the rows under the estimates. None stands for those of the models' own.
_FACTS = ["Dep. variable", "effects", "Observations", "Clusters", "Weights", None]
_FACTS += ["Overid. statistic", "Overid. df", "Overid. p-value", "Method", "Penalty", "Parameters"]
_FACTS += ["Moments", "Covariance", "Intervals", "Converged"]


def compare(
    fits: Mapping[str, Table] | Sequence[Table],
    *,
    intervals: Intervals | Sequence[Intervals] | None = None,
    alpha: float = 0.05,
    names: Sequence[str] | None = None,
    eform: bool = False,
    **options: Unpack[InferenceOptions],
) -> Summary:
    """Put several fits in one table, with their intervals, effects, clusters and diagnostics.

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
        The rows; by default every parameter that some fit selected, or has as a target.
    eform : bool
        Show exp(coef), such as odds or rate ratios.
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
    alpha, eform = checks.significance(alpha), checks.flag("eform", eform)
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
        selected = {fit._names[k] for fit in results for k in fit._reported()[0]}
        shown = [name for name in shown if name in selected]

    effects = list(dict.fromkeys(name for fit in results for name in fit._whole._effect_names()))
    columns, facts, ignoring = [[cell for name in shown for cell in (name, "")]], [], []
    for label, fit, kind in zip(fits, results, kinds, strict=True):
        kind = kind or (fit._default_intervals() if fit.converged else "wald")
        kind = checks.choice("intervals", kind, get_args(Intervals))
        columns.append(_estimates(fit, shown, alpha, kind, eform, options))
        facts.append(_facts(fit._whole, kind, effects))
        if kind != "projected" and len(fit.selected) < len(fit.params):
            ignoring.append(label)
    labels = sorted(dict.fromkeys(k for own in facts for k in own if own[k]), key=_place)
    notes = [f"{100 * (1 - alpha):g}% intervals are in brackets."]
    notes += ["The estimates and their intervals are of exp(coef)."] * eform
    notes += [f"Those of {listing(ignoring)} ignore selection."] if ignoring else []
    for label, fit in zip(fits, results, strict=True):
        notes += [f"{label}: {message}" for _, message in fit._whole._caveats()]
    if failed := [label for label, fit in zip(fits, results, strict=True) if not fit.converged]:
        notes.append(f"Did not converge: {listing(failed)}.")
    body = [["", *map(str, fits)], *map(list, zip(*columns, strict=True))]
    body += [[label, *(own.get(label, "") for own in facts)] for label in labels]
    return Summary("Model Comparison", [], [], body, notes, footer=len(labels))


def _place(label: str) -> int:
    section = "effects" if label.endswith(" effects") else label
    return _FACTS.index(section if section in _FACTS else None)


def _estimates(
    fit: Any, shown: list[str], alpha: float, kind: str, eform: bool, options: InferenceOptions
) -> list[str]:
    place = {name: k for k, name in enumerate(fit._names)}
    own = [name for name in shown if name in place]
    centres, intervals = fit._with_intervals(
        alpha, kind, np.array([place[name] for name in own], dtype=int), options
    )
    if eform:
        with np.errstate(over="ignore"):
            centres, intervals = np.exp(centres), np.exp(intervals)
    estimates, ends = dict(zip(own, centres, strict=True)), dict(zip(own, intervals, strict=True))
    cells = []
    for name in shown:
        known = name in ends and (name in fit.selected or kind == "projected")
        cells.append(format_number(estimates[name]) if name in place else "")
        cells.append(f"[{', '.join(format_number(end, 3) for end in ends[name])}]" if known else "")
    return cells


def _facts(fit: Any, kind: str, effects: list[str]) -> dict[str, str]:
    names, moments = fit.model._dataset.names, getattr(fit, "selected_moments", None)
    penalty, test = getattr(fit, "penalty", None), fit._specification_test()
    clusters = zip(fit._cluster_counts(), fit._cluster_names(), strict=False)
    facts = {
        **{label.rstrip(":"): value for label, value in fit._compared_facts()},
        **{f"{name} effects": "Yes" if name in fit._effect_names() else "No" for name in effects},
        "Dep. variable": listing(names.get("endog", []), 1),
        "Observations": str(fit.nobs),
        "Clusters": ", ".join(f"{count} ({name})" for count, name in clusters),
        "Weights": " * ".join(names[k][0] for k in ("weights", "var_weights") if k in names),
        "Method": "profile" if moments is None else fit.method.upper(),
        "Penalty": getattr(penalty, "name", penalty) or "none",
        "Parameters": str(len(fit.selected)),
        "Moments": "" if moments is None else str(len(moments)),
        "Covariance": "" if kind == "projected" else fit.cov_type,
        "Intervals": kind.title(),
        "Converged": str(fit.converged),
    }
    if test is not None and test.df:
        facts["Overid. statistic"] = f"{test_label(test)} {format_number(test.statistic, 3)}"
        facts |= {"Overid. df": str(test.df), "Overid. p-value": f"{test.pvalue:.3f}"}
    return facts
