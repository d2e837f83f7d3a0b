"""What all plots share, and the forest plot."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from pelmodels.exceptions import UnsupportedError

MAIN, ACCENT, MUTED = "#0b5394", "#c0392b", "0.55"
_COLUMN_WIDTH = 3.5


def axes(ax: Any = None, height: float = 2.8) -> Any:
    """Return `ax`, or the axes of a new figure one journal column wide."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib, which comes with the 'plot' extra, pelmodels[plot]: run "
            'pip install ".[plot]" in the source folder, or pip install matplotlib.'
        ) from None
    _, ax = plt.subplots(figsize=(_COLUMN_WIDTH, height), dpi=150, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=8)
    return ax


def literal(name: object, most: int = 28) -> str:
    """Return a user's name so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(name)
    text = text if len(text) <= most else text[: most - 1] + "…"
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def finish(ax: Any, xlabel: str, ylabel: str, legend: bool = False) -> Any:
    """Label the axes and return their figure."""
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    if legend:
        # Above the axes, where it cannot cover anything.
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=3,
            fontsize=7,
            frameon=False,
            columnspacing=1,
            handlelength=1.5,
        )
    return ax.figure


def forest(estimates: pd.Series, intervals: pd.DataFrame, xlabel: str, ax: Any) -> Any:
    """Draw estimates with their intervals; an arrow marks an end at infinity."""
    if estimates.empty:
        raise UnsupportedError("There is no coefficient to plot; choose some with names=.")
    ax = axes(ax, height=min(1.0 + 0.2 * len(estimates), 12.0))
    ends = intervals.to_numpy(dtype=float)
    shown = np.concatenate([ends[np.isfinite(ends)], estimates.dropna(), [0.0]])
    margin = 0.08 * (np.ptp(shown) or 1.0)
    limits = shown.min() - margin, shown.max() + margin
    rows = np.arange(len(estimates))
    ax.axvline(0, color=MUTED, linewidth=0.8)
    ax.hlines(rows, *np.clip(ends, *limits).T, color=MAIN, linewidth=1.3)
    ax.plot(estimates.to_numpy(), rows, "o", color=MAIN, markersize=3.5)
    for side, marker in enumerate("<>"):
        endless = rows[np.isinf(ends[:, side])]
        ax.plot(np.full(len(endless), limits[side]), endless, marker, color=MAIN, markersize=4)
    labels = [literal(name) for name in estimates.index]
    ax.set_yticks(rows, labels)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    # Long names leave the axes narrow.
    narrow = max(map(len, labels)) > 14
    ax.locator_params(axis="x", nbins=3 if narrow else 5)
    return finish(ax, textwrap.fill(xlabel, 24) if narrow else xlabel, "")
