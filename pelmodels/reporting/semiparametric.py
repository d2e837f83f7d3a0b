"""The plots of semiparametric fits."""

import numpy as np
import pandas as pd

from pelmodels._types import Array, Axes, Figure
from pelmodels.reporting.figures import ACCENT, MAIN, MUTED, axes, finish, literal

# More would crowd out the plot.
_MOST_IN_LEGEND = 8


def iterates(gaps: pd.DataFrame, scaled: bool, required: int, ax: Axes | None) -> Figure:
    """Draw a line per parameter over the steps."""
    ax = axes(ax)
    ax.axhline(0, color=MUTED, linewidth=0.6)
    for name, column in gaps.items():
        label = literal(name) if gaps.shape[1] <= _MOST_IN_LEGEND else None
        ax.plot(gaps.index, column.to_numpy(), "o-", markersize=3, linewidth=1.1, label=label)
    ax.axvline(required, color=ACCENT, linewidth=0.8, linestyle="--", label=f"k* = {required}")
    ax.locator_params(axis="x", integer=True)
    label = "Iterate − estimate" + (" (std. errors)" if scaled else "")
    return finish(ax, "Newton step", label, legend=True)


def curve(
    points: Array, values: Array, xlabel: str, ylabel: str, steps: bool, ax: Axes | None
) -> Figure:
    """Draw a function, as a line or as right-continuous steps."""
    ax = axes(ax)
    shown = np.where(np.isfinite(values), values, np.nan)
    ax.plot(points, shown, color=MAIN, drawstyle="steps-post" if steps else "default")
    return finish(ax, literal(xlabel), ylabel)


def path(
    levels: Array, coefficients: pd.DataFrame, scores: pd.Series, chosen: float, ax: Axes | None
) -> Figure:
    """Draw coefficients against the penalty level, with the criterion on a second axis."""
    ax = axes(ax)
    for name, column in coefficients.items():
        kept = column.iloc[np.argmax(levels == chosen)] != 0
        style = {"label": literal(name)} if kept else {"color": "0.75"}
        ax.plot(levels, column.to_numpy(), linewidth=1.1, **style)
    ax.axvline(chosen, color=ACCENT, linewidth=0.8, linestyle="--")
    if (levels > 0).all():
        ax.set_xscale("log")
    other = ax.twinx()
    other.plot(levels, scores.to_numpy() - scores.min(), ":", color="black", linewidth=1.1)
    other.set_yscale("symlog")
    other.set_ylim(bottom=0)
    other.spines["top"].set_visible(False)
    other.set_ylabel(f"{str(scores.name).upper()} above its minimum (dotted)", fontsize=9)
    other.tick_params(labelsize=8)
    named = len(ax.get_legend_handles_labels()[1])
    legend = 0 < named <= _MOST_IN_LEGEND
    return finish(ax, "Penalty level alpha", "Standardized coefficient", legend)
