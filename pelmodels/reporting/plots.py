"""Plots of a moment condition fit."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pelmodels._types import Array, Axes, Figure
from pelmodels.exceptions import UnsupportedError
from pelmodels.reporting import figures
from pelmodels.reporting.figures import ACCENT, MAIN, MUTED
from pelmodels.reporting.summary import criterion_label

# For the largest coefficients of a path; red is kept for the chosen level.
_COLOURS = (MAIN, "#e69f00", "#009e73", "#56b4e9", "#8e5ea2")
_LONGEST_IN_LEGEND = 44


def path(
    table: pd.DataFrame, sizes: pd.DataFrame, criterion: str, converged: bool, ax: Axes | None
) -> Figure:
    """Draw the standardised coefficients in each row of a path, or its two levels as a map."""
    name = criterion_label(criterion)
    if table["moment_alpha"].nunique() > 1:
        usable = table[table["converged"]] if converged else table
        return _heat_map(usable, criterion, name, figures.axes(ax))
    ax, chosen = figures.axes(ax, height=3.1), table["chosen"].argmax()
    levels, final = table["alpha"].to_numpy(), sizes.iloc[chosen].abs().to_numpy()
    order = np.argsort(-final, kind="stable")
    labels = figures.distinct(sizes.columns[order[: len(_COLOURS)]], _LONGEST_IN_LEGEND)
    for rank, k in enumerate(order):
        named = rank < len(_COLOURS) and final[k] > 0
        label = labels[rank] if named else None
        style: dict[str, Any] = {"color": "0.75", "linewidth": 0.6}
        if named:
            style = {"color": _COLOURS[rank], "linewidth": 1.3, "zorder": 3}
        ax.plot(
            levels,
            sizes.iloc[:, k].to_numpy(),
            label=label,
            marker="." if len(levels) == 1 else None,
            **style,
        )
    ax.axvline(levels[chosen], color=ACCENT, linewidth=1, label="chosen level")
    if levels.min() > 0:
        figures.log_axis(ax)
    twin = ax.twinx()
    twin.plot(levels, table[criterion], "k--" if len(levels) > 1 else "k_", linewidth=1)
    twin.set_ylabel(f"{name} (dashed)", fontsize=9)
    twin.tick_params(labelsize=8)
    twin.spines["top"].set_visible(False)
    return figures.finish(ax, "Penalty level (alpha)", "Standardised coefficient", legend=True)


def _heat_map(table: pd.DataFrame, criterion: str, name: str, ax: Axes) -> Figure:
    grid = table.pivot(index="moment_alpha", columns="alpha", values=criterion)
    image = ax.imshow(
        np.ma.masked_invalid(grid.to_numpy()), origin="lower", aspect="auto", cmap="viridis"
    )
    ax.set_xticks(range(grid.shape[1]), [f"{level:.2g}" for level in grid.columns])
    ax.set_yticks(range(grid.shape[0]), [f"{level:.2g}" for level in grid.index])
    chosen = table[table["chosen"]].iloc[0]
    place = grid.columns.get_loc(chosen["alpha"]), grid.index.get_loc(chosen["moment_alpha"])
    ax.plot(
        *place, "*", color=ACCENT, markeredgecolor="white", markersize=12, label="chosen levels"
    )
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(name, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return figures.finish(ax, "Level on θ (alpha)", "Level on λ (moment_alpha)", legend=True)


class Curve(NamedTuple):
    """The likelihood-ratio and Wald statistics over a grid, the cut-off, and where it is met."""

    grid: Array
    statistics: Array
    wald: Array
    cutoff: float
    ends: tuple[float, float]


def profile(curve: Curve, name: str, method: str, alpha: float, ax: Axes | None) -> Figure:
    grid, statistics, wald, cutoff, ends = curve
    ax = figures.axes(ax)
    ax.plot(grid, statistics, color=MAIN, label=method)
    ax.plot(grid, wald, ":", color=MUTED, label="Wald")
    ax.axhline(
        cutoff, color=ACCENT, linewidth=1, linestyle="--", label=f"{100 * (1 - alpha):g}% cut-off"
    )
    finite = [end for end in ends if math.isfinite(end)]
    ax.vlines(finite, 0, cutoff, color=ACCENT, linewidth=0.6)
    ax.set_ylim(0, 2 * cutoff if math.isfinite(cutoff) else None)
    ax.locator_params(axis="x", nbins=5)
    return figures.finish(ax, figures.literal(name), "Likelihood-ratio statistic", legend=True)


def weights(rows: Array, ratios: Array, labels: pd.Index, unit: str, ax: Axes | None) -> Figure:
    if not np.isfinite(ratios).all():
        raise UnsupportedError("This fit has no implied probabilities; summary() says why.")
    ax = figures.axes(ax)
    ax.axhline(1, color=MUTED, linewidth=0.8)
    ax.plot(rows, ratios, ".", color=MAIN, markersize=3, rasterized=len(rows) > 5000)
    for k in np.argsort(-ratios)[:3]:
        if ratios[k] > 2:
            label = figures.literal(labels[rows[k]], 12)
            ax.annotate(
                label, (rows[k], ratios[k]), xytext=(3, -2), textcoords="offset points", fontsize=7
            )
    if np.ptp(ratios) < 1e-6:
        ax.set_ylim(0, 2)
    return figures.finish(ax, f"{unit}, in order", "Implied probability / sample share")


def moments(table: pd.DataFrame, worst: list[str], alpha: float, ax: Axes | None) -> Figure:
    statistics, cutoffs = table["statistic"].to_numpy(), table["cutoff"].to_numpy()
    top = max(statistics[np.isfinite(statistics)].max(initial=0), cutoffs.max())
    statistics, ax = np.minimum(statistics, 1.1 * top), figures.axes(ax)
    offending = table.index.isin(worst)
    ax.vlines(
        np.arange(len(table)),
        0,
        statistics,
        colors=np.where(offending, ACCENT, MAIN),
        linewidth=0.9,
    )
    ax.step(
        np.arange(len(table) + 1) - 0.5,
        np.append(cutoffs, cutoffs[-1]),
        where="post",
        color=ACCENT,
        linewidth=1,
        linestyle="--",
        label=f"simultaneous {100 * alpha:g}% cut-off",
    )
    for k in np.argsort(-statistics)[: np.clip(offending.sum(), 1, 4)]:
        side = "right" if 2 * k > len(table) else "left"
        label = figures.literal(table.index[k], 16)
        ax.annotate(
            label,
            (k, statistics[k]),
            xytext=(0, 2),
            textcoords="offset points",
            fontsize=7,
            ha=side,
        )
    ax.set_ylim(0, 1.22 * top if math.isfinite(top) else None)
    ax.locator_params(axis="x", integer=True)
    return figures.finish(ax, "Moment, in order", "Squared studentised mean", legend=True)
