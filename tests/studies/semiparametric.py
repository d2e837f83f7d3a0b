"""Monte Carlo studies of the k-step estimators.

    python -m tests.studies.semiparametric steps [DESIGN ...] [--replications 500] [--n 1000]
    python -m tests.studies.semiparametric sparse
    python -m tests.studies.semiparametric figures

Replication r of every study draws from the seed r. The figures go to docs/figures.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

import pelmodels as pm
from tests.studies.harness import header, mean, percent, row


def current_status(rng, n):
    exog = np.column_stack([rng.uniform(-1, 1, n), rng.integers(0, 2, n)])
    truth = np.array([1.0, -0.5])
    onset = (rng.exponential(size=n) / np.exp(exog @ truth)) ** (1 / 1.5)
    seen = rng.uniform(0.1, 2, n)
    return pm.CurrentStatusModel(onset <= seen, exog, time=seen), truth


def sampled_cases(rng, n, z, logit):
    """Draw n/2 cases and n/2 controls from a population, and validate a fifth of them."""
    case = rng.uniform(size=len(z)) < special.expit(logit)
    rows = np.concatenate([np.flatnonzero(case)[: n // 2], np.flatnonzero(~case)[: n // 2]])
    known = np.where(rng.uniform(size=len(rows)) < 0.2, z[rows], np.nan)
    return case[rows], z[rows], np.column_stack([np.ones(len(rows)), known])


def case_control_normal(rng, n):
    z = (rng.gamma(4, size=20 * n) - 4) / 2
    case, z, exog = sampled_cases(rng, n, z, -2 + 0.8 * z)
    surrogate = 0.3 + 0.9 * z + rng.normal(0, 0.7, len(z))
    return pm.CaseControlModel(case, exog, surrogate=surrogate), np.array([np.nan, 0.8])


def case_control_binary(rng, n):
    z = 1.0 * (rng.uniform(size=20 * n) < 0.35)
    case, z, exog = sampled_cases(rng, n, z, -2 + 0.7 * z)
    chance = np.where(z == 1, np.where(case, 0.85, 0.75), np.where(case, 0.2, 0.15))
    surrogate = rng.uniform(size=len(z)) < chance
    model = pm.CaseControlModel(case, exog, surrogate=surrogate, differential=True)
    return model, np.array([np.nan, 0.7])


def kernel_exponential(rng, n):
    w, z = rng.uniform(size=(2, n))
    return pm.KernelModel(rng.exponential(np.exp(w - z**2)), w, smooth=z), np.ones(1)


def kernel_normal(rng, n):
    z = rng.normal(size=n)
    exog = np.column_stack([np.ones(n), rng.normal(0.5 * z)])
    truth = np.array([0.5, 1.0])
    endog = rng.normal(exog @ truth, np.exp(0.5 * z))
    return pm.KernelModel(endog, exog, smooth=z, family="normal"), truth


def partial_spline(rng, n):
    z = rng.uniform(size=n)
    exog = np.column_stack([rng.normal(2 * z**2), rng.uniform(size=n) < 0.3 + 0.4 * z])
    truth = np.array([1.0, -0.5])
    endog = rng.normal(exog @ truth + np.sin(2 * np.pi * z))
    return pm.PartialSplineModel(endog, exog, smooth=z), truth


DESIGNS = {
    design.__name__: design
    for design in (
        current_status,
        case_control_normal,
        case_control_binary,
        kernel_exponential,
        kernel_normal,
        partial_spline,
    )
}


def one_replication(design, seed, n):
    """Start from a grid in a box of side 4 whose place is random, and owes nothing to the data."""
    rng = np.random.default_rng(seed)
    model, truth = design(rng, n)
    centre = rng.uniform(-0.5, 0.5, len(truth))
    bounds = np.column_stack([centre - 2, centre + 2])
    # Each point of a grid costs this model a tenth of a second, so it uses its default box.
    stepped = model.fit("required", bounds=None if design is case_control_normal else bounds)
    final = model.fit(start=stepped.params, initial_rate=0.5)
    for k in np.flatnonzero(~np.isnan(truth)):
        yield {
            "parameter": model.exog_names[k],
            "k*": stepped.required_steps,
            "converged": final.converged,
            "start": abs(stepped.iterates.iloc[0, k] - final.params[k]) / final.bse[k],
            "gap": abs(stepped.params[k] - final.params[k]) / final.bse[k],
            "error": final.params[k] - truth[k],
            "bse": final.bse[k],
            "stepped": abs(stepped.params[k] - truth[k]) < 1.959964 * stepped.bse[k],
            "wilks": final.lr_test({int(k): truth[k]}).pvalue > 0.05,
        }


def steps(names, reps, n):
    header(
        "Design", "Term", "k*", "Start", "After k*", "Bias", "Spread", "Mean s.e.",
        "k* covers, %", "Wilks covers, %", "Failed",
    )  # fmt: skip
    for name in names or DESIGNS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rows = [run for seed in range(reps) for run in one_replication(DESIGNS[name], seed, n)]
        for parameter, runs in pd.DataFrame(rows).groupby("parameter"):
            distances = f"{runs.start.median():.2f}", f"{runs.gap.median():.0e}"
            errors = mean(runs.error), f"{runs.error.std():.3f}", f"{runs.bse.mean():.3f}"
            rates = percent(runs.stepped), percent(runs.wilks)
            labels = name.replace("_", " "), parameter, runs["k*"].iloc[0]
            row(*labels, *distances, *errors, *rates, (~runs.converged).sum())


def sparse(reps, n=400):
    """Tibshirani's design, with correlations 0.5^|j − k|, and a smooth term added."""
    header("Regressors", "Criterion", "True support, %", "Smallest effect covered, %")
    for width in (8, 20):
        truth = np.zeros(width)
        truth[[0, 1, 4]] = 3, 1.5, 2
        lags = np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
        for criterion in ("bic", "ebic"):
            found, covered = [], []
            for seed in range(reps):
                rng = np.random.default_rng(seed)
                z = rng.uniform(size=n)
                exog = rng.normal(size=(n, width)) @ np.linalg.cholesky(0.5**lags).T + z[:, None]
                endog = rng.normal(exog @ truth + np.sin(2 * np.pi * z))
                model = pm.PartialSplineModel(endog, exog, smooth=z)
                fit = model.fit_regularized(criterion=criterion)
                found.append(np.array_equal(fit.params != 0, truth != 0))
                covered.append(abs(fit.params[1] - truth[1]) < 1.959964 * fit.bse[1])
            row(width, criterion, percent(found), percent(covered))


def figures(reps):
    """Cheng's Figures 1 and 2: a grid of spacing n^(−1/4), and his (t₁, t₂) = (1, 2)."""
    import matplotlib.pyplot as plt

    folder = Path(__file__).parents[2] / "docs" / "figures"
    for number, construction in enumerate(["analytic", "difference"], 1):
        figure, axes = plt.subplots(1, 3, figsize=(9.5, 3.2), dpi=150, layout="constrained")
        for n in (150, 200, 250):
            paths = []
            for seed in range(reps):
                rng = np.random.default_rng(seed)
                model, _ = kernel_exponential(rng, n)
                low, points = rng.uniform(-2, -1), round(5 * n**0.25) + 1
                fit = model.fit(
                    8, "grid", (low, low + 5), construction, points=points, differences="forward"
                )
                paths.append(fit.iterates.iloc[:, 0])
            paths = pd.DataFrame(paths)
            axes[0].plot(paths.mean(), "o-", markersize=3, label=f"n = {n}")
            axes[1].plot(np.sqrt(n) * paths.std(), "o-", markersize=3)
            gaps = paths.sub(paths[8], axis=0).abs().median() / paths[8].std()
            axes[2].semilogy(gaps[:8].where(gaps > 1e-14), "o-", markersize=3)
            print(
                f"{construction}, n = {n}: mean {paths[8].mean():.3f} ± {paths[8].sem():.3f}, "
                f"√n sd {np.sqrt(n) * paths[8].std():.2f}; median distance from step 8 in sd, "
                f"k = 0 to 4: {', '.join(f'{gap:.1g}' for gap in gaps[:5])}"
            )
        dashes = {"color": "0.55", "linewidth": 0.8, "linestyle": "--"}
        axes[0].axhline(1, label="truth; efficiency bound", **dashes)
        axes[1].axhline(np.sqrt(12), **dashes)
        figure.legend(loc="outside lower center", ncols=4, fontsize=8, frameon=False)
        labels = ["Mean of the estimate", "√n × standard deviation", "Distance from step 8, in sd"]
        for ax, label in zip(axes, labels, strict=True):
            ax.set(xlabel="Newton step k", ylabel=label, xticks=range(9))
            ax.spines[["top", "right"]].set_visible(False)
        axes[2].set_ylim(1e-14, 1)
        figure.suptitle(f'Construction {"I" * number} ("{construction}")', fontsize=10)
        figure.savefig(folder / f"cheng_{number}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=["steps", "sparse", "figures"])
    parser.add_argument("designs", nargs="*", help=", ".join(DESIGNS))
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--n", type=int, default=1000)
    options = parser.parse_args()
    if options.study == "steps":
        steps(options.designs, options.replications, options.n)
    else:
        {"sparse": sparse, "figures": figures}[options.study](options.replications)
