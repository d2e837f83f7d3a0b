"""The plots of semiparametric fits."""

import numpy as np
import pandas as pd

from pelmodels._types import Array, Axes, Figure
from pelmodels.reporting.figures import ACCENT, MAIN, MUTED, axes, distinct, finish, literal

# More would crowd out the plot.
_MOST_IN_LEGEND = 8
# A higher probability would need a long label.
_NEARLY_CERTAIN = 0.9999


def iterates(gaps: pd.DataFrame, scaled: bool, required: int, ax: Axes | None) -> Figure:
    """Draw a line per parameter over the steps."""
    ax = axes(ax)
    ax.axhline(0, color=MUTED, linewidth=0.6)
    for name, (_, column) in zip(distinct(gaps.columns), gaps.items(), strict=True):
        label = name if gaps.shape[1] <= _MOST_IN_LEGEND else None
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
    other, even = ax.twinx(), -np.expm1(-np.linspace(0, highest, 6))
    rounded = {float(f"{p:.1g}") if p < 0.5 else 1 - float(f"{1 - p:.1g}") for p in even}
    chances = sorted(p for p in rounded if p <= _NEARLY_CERTAIN)
    other.set_yticks(-np.log1p(-np.array(chances)), [f"{100 * p:g}%" for p in chances], fontsize=8)
    other.set_ylim(ax.get_ylim())
    other.spines["top"].set_visible(False)
    other.set_ylabel("Probability of the event by then", fontsize=9)
    return finish(ax, literal(name), f"Cumulative hazard,\n{subject}", legend=bool(endless.size))
