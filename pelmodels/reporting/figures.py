"""What all plots share, and the forest plot."""

import itertools
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import UnsupportedError

MAIN, ACCENT, MUTED = "#0b5394", "#c0392b", "0.55"
# In inches; the second holds 100 rows.
_COLUMN_WIDTH, _TALLEST = 3.5, 21.0
# In letters: a label beside the axes, a line of the legend, and the mark of each entry.
_LONGEST_NAME, _LEGEND_LETTERS, _HANDLE_LETTERS = 28, 60, 6
# In points, between the labels of two ticks.
_TICK_GAP = 4
# A ratio past exp of this is drawn as infinite.
_LARGEST_LOG = 200.0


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


def literal(name: object, most: int = _LONGEST_NAME) -> str:
    """Return a user's name so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(name)
    # The end of a name often has its level or its number.
    text = text if len(text) <= most else f"{text[: (most - 1) // 2]}…{text[-(most // 2) :]}"
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def distinct(names: Iterable[object], most: int = _LONGEST_NAME) -> list[str]:
    """Return `literal` labels; where long names would get the same, show the part that differs."""
    texts = [str(name) for name in names]
    labels, alike = [literal(text, most) for text in texts], defaultdict(list)
    for k, label in enumerate(labels):
        alike[label].append(k)
    for places in alike.values():
        if len(own := sorted({texts[k] for k in places})) > 1:
            shared = [len(set(letters)) == 1 for letters in zip(*own, strict=False)]
            start = max([*shared, False].index(False) - most // 4, 0)
            tails = [f"…{texts[k][start:]}" for k in places]
            shorter = [literal(tail, most) for tail in tails]
            if len(set(shorter)) < len(own):
                shorter = [literal(tail, len(tail)) for tail in tails]
            for k, label in zip(places, shorter, strict=True):
                labels[k] = label
    return labels


def log_axis(ax: Any) -> None:
    """Make the x axis logarithmic, with plain labels."""
    from matplotlib import ticker

    ax.set_xscale("log")
    lower, upper = ax.get_xlim()
    steps = (1, 2, 5) if upper < 200 * lower else (1,)
    narrow = upper < 8 * lower
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4) if narrow else ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _thin_ticks(axis: Any) -> None:
    """Keep every second tick, or fewer, if the labels touch."""
    lower, upper = sorted(axis.get_view_interval())
    labels = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    shown = [(place, label) for place, label in labels if lower <= place <= upper]
    gap = _TICK_GAP * axis.figure.dpi / 72 if axis.axis_name == "x" else 0
    places = [place for place, _ in shown]
    boxes = [label.get_window_extent().padded(gap / 2) for _, label in shown]
    origin = float(axis.get_scale() == "log")
    anchor = places.index(origin) if origin in places else 0
    for step in range(1, len(shown) + 1):
        kept = slice(anchor % step, None, step)
        if not any(a.overlaps(b) for a, b in itertools.pairwise(boxes[kept])):
            if step > 1:
                axis.set_ticks(places[kept])
            return


def finish(ax: Any, xlabel: str, ylabel: str, legend: bool = False) -> Any:
    """Label the axes, so that no label touches another, and return their figure."""
    ax.set_xlabel(xlabel, fontsize=9)
    ax.set_ylabel(ylabel, fontsize=9)
    if legend:
        longest = max(map(len, ax.get_legend_handles_labels()[1]))
        # Above the axes, where it cannot cover anything.
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=int(np.clip(_LEGEND_LETTERS // (longest + _HANDLE_LETTERS), 1, 3)),
            fontsize=7,
            frameon=False,
            columnspacing=1,
            handlelength=1.5,
        )
    if (layout := ax.figure.figure.get_layout_engine()) is not None:
        layout.execute(ax.figure.figure)
    _thin_ticks(ax.xaxis)
    _thin_ticks(ax.yaxis)
    return ax.figure


def forest(estimates: pd.Series, ends: Array, xlabel: str, ax: Any, eform: bool = False) -> Any:
    """Draw estimates with their intervals, or exp of both; an arrow marks an end at infinity."""
    if estimates.empty:
        raise UnsupportedError("There is no coefficient to plot; choose some with names=.")
    ax, rows = axes(ax, height=min(1.0 + 0.2 * len(estimates), _TALLEST)), np.arange(len(estimates))
    centres, ends = estimates.to_numpy(), np.asarray(ends, dtype=float)
    if eform:
        centres = np.clip(centres, -_LARGEST_LOG, _LARGEST_LOG)
        ends = np.where(np.abs(ends) > _LARGEST_LOG, np.copysign(np.inf, ends), ends)
    shown = np.concatenate([ends[np.isfinite(ends)], centres[np.isfinite(centres)], [0.0]])
    margin = 0.08 * (np.ptp(shown) or 1.0)
    limits = shown.min() - margin, shown.max() + margin
    scaled = np.exp if eform else np.asarray
    ax.axvline(scaled(0.0), color=MUTED, linewidth=0.8)
    ax.hlines(rows, *scaled(np.clip(ends, *limits)).T, color=MAIN, linewidth=1.3)
    ax.plot(scaled(centres), rows, "o", color=MAIN, markersize=3.5)
    for side, marker in enumerate("<>"):
        endless = rows[np.isinf(ends[:, side])]
        place = np.full(len(endless), scaled(limits[side]))
        ax.plot(place, endless, marker, color=MAIN, markersize=4)
    labels = distinct(estimates.index)
    ax.set_yticks(rows, labels)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    if eform:
        ax.set_xlim(scaled(np.add(limits, [-margin / 2, margin / 2])))
        log_axis(ax)
    else:
        ax.locator_params(axis="x", nbins=5)
    # Long names leave the axes narrow.
    return finish(ax, textwrap.fill(xlabel, max(50 - max(map(len, labels)), 24)), "")
