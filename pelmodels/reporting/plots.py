"""Plots of a moment condition fit."""

import math
from typing import Any

import numpy as np

from pelmodels.exceptions import UnsupportedError
from pelmodels.reporting import figures
from pelmodels.reporting.figures import ACCENT, MAIN, MUTED
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.likelihood import Likelihood

# For the largest coefficients of a path; red is kept for the chosen level.
_COLOURS = (MAIN, "#e69f00", "#009e73", "#56b4e9", "#8e5ea2")


def path(results: Any, ax: Any) -> Any:
    if results.path is None:
        raise UnsupportedError("Only a fit from fit_regularized() has a path.")
    table, name = results.path, results.criterion.upper().replace("ABIC", "aBIC")
    if table["moment_alpha"].nunique() > 1:
        return _heat_map(results, name, figures.axes(ax))
    ax = figures.axes(ax, height=3.1)
    levels, columns = table["alpha"].to_numpy(), results._path_columns
    sizes = results._path_values * results._penalty_scales[columns]
    penalized = np.flatnonzero(results._penalty_weights[columns] > 0)
    final = np.abs(results.params * results._penalty_scales)[columns]
    for rank, k in enumerate(penalized[np.argsort(-final[penalized], kind="stable")]):
        named = rank < len(_COLOURS) and final[k] > 0
        label = figures.literal(results._names[columns[k]], 14) if named else None
        style: dict[str, Any] = {"color": "0.75", "linewidth": 0.6}
        if named:
            style = {"color": _COLOURS[rank], "linewidth": 1.3, "zorder": 3}
        ax.plot(levels, sizes[:, k], label=label, marker="." if len(levels) == 1 else None, **style)
    ax.axvline(results.alpha, color=ACCENT, linewidth=1, label="chosen level")
    if levels.min() > 0:
        _log_axis(ax)
    twin = ax.twinx()
    twin.plot(levels, table[results.criterion], "k--" if len(levels) > 1 else "k_", linewidth=1)
    twin.set_ylabel(f"{name} (dashed)", fontsize=9)
    twin.tick_params(labelsize=8)
    twin.spines["top"].set_visible(False)
    return figures.finish(ax, "Penalty level (alpha)", "Standardised coefficient", legend=True)


def _log_axis(ax: Any) -> None:
    """Make the x axis logarithmic, with plain labels that fit a narrow figure."""
    from matplotlib import ticker

    ax.set_xscale("log")
    lower, upper = ax.get_xlim()
    steps = (1, 2, 5) if upper < 200 * lower else (1,)
    narrow = upper < 5 * lower
    ax.xaxis.set_major_locator(ticker.MaxNLocator(4) if narrow else ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _heat_map(results: Any, name: str, ax: Any) -> Any:
    table = results.path[results.path["converged"]] if results.converged else results.path
    grid = table.pivot(index="moment_alpha", columns="alpha", values=results.criterion)
    image = ax.imshow(
        np.ma.masked_invalid(grid.to_numpy()), origin="lower", aspect="auto", cmap="viridis"
    )
    ax.set_xticks(range(grid.shape[1]), [f"{level:.2g}" for level in grid.columns], rotation=45)
    ax.set_yticks(range(grid.shape[0]), [f"{level:.2g}" for level in grid.index])
    place = grid.columns.get_loc(results.alpha), grid.index.get_loc(results.moment_alpha)
    ax.plot(
        *place, "*", color=ACCENT, markeredgecolor="white", markersize=12, label="chosen levels"
    )
    bar = ax.figure.colorbar(image, ax=ax)
    bar.set_label(name, fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return figures.finish(ax, "Level on θ (alpha)", "Level on λ (moment_alpha)", legend=True)


def profile(likelihood: Likelihood, position: int, alpha: float, ax: Any) -> Any:
    space = likelihood.subspace(np.array([position]))
    function, curve = space.coordinate(position), space.profile
    centre, row = function.evaluate(space.fit.theta)
    (law,), _ = space.references([row[None]], likelihood.options)
    cutoff, error = law.cutoff(alpha), curve.error(row)
    ends = curve.interval(function, cutoff)
    values, statistics = [centre], [0.0]
    for side, end in zip((-1, 1), ends, strict=True):
        reach, state = (
            1.35 * abs(end - centre) if math.isfinite(end) else 8 * error,
            space.fit.state,
        )
        for value in centre + side * np.linspace(0, reach, 25)[1:]:
            solution = curve.pinned(function, value, state)
            state = solution.state if solution.converged else state
            values.append(value)
            statistics.append(max(curve.rise(solution), 0) if solution.converged else np.nan)
    order = np.argsort(values)
    grid = np.array(values)[order]
    ax = figures.axes(ax)
    ax.plot(grid, np.array(statistics)[order], color=MAIN, label=likelihood.options.method.title())
    ax.plot(grid, ((grid - centre) / error) ** 2, ":", color=MUTED, label="Wald")
    ax.axhline(
        cutoff, color=ACCENT, linewidth=1, linestyle="--", label=f"{100 * (1 - alpha):g}% cut-off"
    )
    finite = [end for end in ends if math.isfinite(end)]
    ax.vlines(finite, 0, cutoff, color=ACCENT, linewidth=0.6)
    ax.set_ylim(0, 2 * cutoff if math.isfinite(cutoff) else None)
    ax.locator_params(axis="x", nbins=5)
    return figures.finish(
        ax, figures.literal(likelihood.names[position]), "Likelihood-ratio statistic", legend=True
    )


def weights(results: Any, ax: Any) -> Any:
    results.model._require_data("plot_weights")
    base, counted = (
        results._context.problem.moments.weights,
        results.model._unit_labels(results.bandwidth)[1],
    )
    rows = np.arange(len(results._probabilities))[slice(None) if counted is None else counted]
    ratios = results._probabilities[rows] / base
    if not np.isfinite(ratios).all():
        raise UnsupportedError("This fit has no implied probabilities; summary() says why.")
    ax = figures.axes(ax)
    ax.axhline(1, color=MUTED, linewidth=0.8)
    ax.plot(rows, ratios, ".", color=MAIN, markersize=3, rasterized=len(rows) > 5000)
    for k in np.argsort(-ratios)[:3]:
        if ratios[k] > 2:
            label = figures.literal(results._unit_labels[rows[k]], 12)
            ax.annotate(
                label, (rows[k], ratios[k]), xytext=(3, -2), textcoords="offset points", fontsize=7
            )
    if np.ptp(ratios) < 1e-6:
        ax.set_ylim(0, 2)
    unit = "Group" if "groups" in results.model._array_names else "Row"
    return figures.finish(ax, f"{unit}, in order", "Implied probability / sample share")


def moments(test: HypothesisTest, alpha: float, ax: Any) -> Any:
    table: Any = test.moments
    if table is None:
        raise UnsupportedError(f"There is nothing to plot: {test.note}.")
    statistics, cutoffs = table["statistic"].to_numpy(), table["cutoff"].to_numpy()
    top = max(statistics[np.isfinite(statistics)].max(initial=0), cutoffs.max())
    statistics, ax = np.minimum(statistics, 1.1 * top), figures.axes(ax)
    offending = table.index.isin(test.offending)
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
