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


def curve(points: Array, values: Array, xlabel: str, ylabel: str, ax: Axes | None) -> Figure:
    """Draw a function."""
    ax = axes(ax)
    ax.plot(points, np.where(np.isfinite(values), values, np.nan), color=MAIN)
    return finish(ax, literal(xlabel), ylabel)


def band(table: pd.DataFrame, name: str, xlabel: str, ylabel: str, ax: Axes | None) -> Figure:
    """Draw an estimated function inside its band."""
    ax = axes(ax)
    ax.plot(table.index, table["estimate"].to_numpy(), color=MAIN, label="Estimate")
    ends = table["lower"], table["upper"]
    ax.fill_between(table.index, *ends, color=MAIN, alpha=0.2, linewidth=0, label=name)
    return finish(ax, literal(xlabel), ylabel, legend=True)


def shares(values: Array, masses: Array, name: str, ax: Axes | None) -> Figure:
    """Draw a bar for each of a few values."""
    ax = axes(ax)
    bars = ax.bar([f"{value:.4g}" for value in values], masses, width=0.6, color=MAIN)
    ax.bar_label(bars, fmt="{:.1%}", fontsize=8)
    ax.set_ylim(0, 1.12 * masses.max())
    ax.yaxis.set_major_formatter("{x:.0%}")
    return finish(ax, literal(name), "Share of the sample")


def distribution(points: Array, below: Array, name: str, ax: Axes | None) -> Figure:
    """Draw a distribution function."""
    ax = axes(ax)
    ax.plot(points, below, color=MAIN, drawstyle="steps-post")
    ax.set_ylim(-0.02, 1.02)
    ax.yaxis.set_major_formatter("{x:.0%}")
    return finish(ax, literal(name), "Share of the sample at or below")


def cumulative_hazard(
    times: Array, hazard: Array, name: str, subject: str, ax: Axes | None
) -> Figure:
    """Draw a staircase that may end at infinity, with probabilities on a second axis."""
    ax, finite = axes(ax), np.isfinite(hazard)
    ax.plot(times, np.where(finite, hazard, np.nan), color=MAIN, drawstyle="steps-post")
    highest = hazard[finite].max(initial=0.0)
    top = 1.08 * highest or 1.0
    if (endless := times[np.isinf(hazard)]).size:
        # The last step lasts until the hazard is infinite.
        ax.hlines(highest, times[finite].max(initial=endless[0]), endless[0], color=MAIN)
        ax.vlines(endless[0], highest, top, color=MAIN, linestyles=":", label="to infinity")
    ax.set_ylim(-0.02 * top, top)
    other, heights = ax.twinx(), np.linspace(0, highest, 6)
    other.set_yticks(heights, [f"{100 * p:.3g}%" for p in -np.expm1(-heights)], fontsize=8)
    other.set_ylim(ax.get_ylim())
    other.spines["top"].set_visible(False)
    other.set_ylabel("Probability of the event by then", fontsize=9)
    return finish(ax, literal(name), f"Cumulative hazard,\n{subject}", legend=bool(endless.size))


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
