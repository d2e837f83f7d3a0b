"""Coverage with absorbed effects, few or two-way clusters and weights, for docs/panels.md.

Each design returns a model whose first coefficient is `SLOPE`.
"""

import numpy as np
from statsmodels.genmod.families import Poisson

import pelmodels as pm
from tests.studies.harness import ar1, covers, header, main, percent, row

SLOPE = 0.5


def _two_periods(rng, firms):
    firm, year = np.divmod(np.arange(2 * firms), 2)
    effect = 0.5 * rng.normal(size=firms)[firm] + 0.3 * year
    return np.column_stack([firm, year]), effect, *rng.normal(size=(3, 2 * firms))


def two_periods(rng):
    """Two periods, 100 firms, no groups"""
    absorb, effect, x, u, _ = _two_periods(rng, 100)
    y = SLOPE * (x + effect) + effect + u * (0.5 + 0.5 * np.abs(x))
    return pm.LinearModel(y, x + effect, absorb=absorb)


def two_periods_poisson(rng):
    """The same, Poisson with overdispersion"""
    absorb, effect, x, _, _ = _two_periods(rng, 100)
    x = 0.5 * x + effect
    y = rng.poisson(np.exp(1 + SLOPE * x + effect) * rng.gamma(4, 1 / 4, len(x)))
    return pm.GeneralizedLinearModel(y, x, Poisson(), absorb=absorb)


def two_periods_iv(rng):
    """The same, three instruments"""
    absorb, effect, _, u, v = _two_periods(rng, 100)
    z = rng.normal(size=(len(u), 3)) + effect[:, None]
    d = 0.5 * z.sum(axis=1) + 0.5 * u + v
    return pm.IVModel(SLOPE * d + effect + u, d, z, absorb=absorb)


def _states(rng):
    """15 states of 10 to 150 rows over 8 years; 7 states adopt a policy, in different years."""
    state = np.repeat(np.arange(15), np.geomspace(10, 150, 15).astype(int))
    year = rng.integers(8, size=len(state))
    start = np.where(rng.permutation(15) < 7, rng.integers(2, 7, 15), 8)
    policy = 1.0 * (year >= start[state])
    shocks = 0.5 * ar1(rng, 15, 8, 0.7)[state, year] + rng.normal(size=15)[state] + 0.1 * year
    return state, year, policy, SLOPE * policy + shocks + rng.normal(size=len(state))


def few_clusters(rng):
    """15 clusters of 10 to 150 rows, state and year effects"""
    state, year, policy, y = _states(rng)
    return pm.LinearModel(y, policy, absorb=np.column_stack([state, year]), groups=state)


def few_clusters_dummies(rng):
    """The same with 22 dummies"""
    state, year, policy, y = _states(rng)
    exog = np.column_stack([policy, np.eye(15)[state], np.eye(8)[year, 1:]])
    return pm.LinearModel(y, exog, groups=state)


def few_clusters_poisson(rng):
    """The same, absorbed, Poisson"""
    state, year, policy, _ = _states(rng)
    shocks = 0.3 * ar1(rng, 15, 8, 0.7)[state, year] + 0.5 * rng.normal(size=15)[state]
    y, absorb = rng.poisson(np.exp(0.5 + SLOPE * policy + shocks)), np.column_stack([state, year])
    return pm.GeneralizedLinearModel(y, policy, Poisson(), absorb=absorb, groups=state)


def _crossed(rng, firms, years):
    firm, year = np.divmod(np.arange(firms * years), years)
    return np.column_stack([firm, year]), firm, year


def two_way(rng):
    """Two-way clusters, 40 firms and 15 years"""
    groups, firm, year = _crossed(rng, 40, 15)
    x, u = (
        rng.normal(size=40)[firm] + rng.normal(size=15)[year] + rng.normal(size=len(firm))
        for _ in range(2)
    )
    return pm.LinearModel(SLOPE * x + u, np.column_stack([x, np.ones(len(x))]), groups=groups)


def two_way_effects(rng):
    """The same with both effects, serial correlation and common shocks"""
    groups, _, _ = _crossed(rng, 40, 15)
    loadings = rng.normal(size=40)
    x, u = ((ar1(rng, 40, 15, 0.7) + np.outer(loadings, rng.normal(size=15))).ravel() for _ in "xu")
    return pm.LinearModel(SLOPE * x + u, x, groups=groups, absorb=groups)


def gravity(rng):
    """Poisson trade among 15 countries in 4 years, three-way effects, clustered by pair"""
    exporter, importer, year = np.nonzero(np.dstack([1 - np.eye(15)] * 4))
    pair = 15 * exporter + importer
    agreement = 1.0 * (year >= rng.integers(8, size=225)[pair])
    sizes = rng.normal(size=15)[exporter] + rng.normal(size=15)[importer]
    y = np.exp(SLOPE * agreement + sizes + 0.5 * rng.normal(size=225)[pair])
    absorb = np.column_stack([pair, 4 * exporter + year, 4 * importer + year])
    y *= rng.gamma(4, 1 / 4, len(y))
    return pm.GeneralizedLinearModel(y, agreement, Poisson(), absorb=absorb, groups=pair)


def _weighted(rng, power):
    x, u, weights = *rng.normal(size=(2, 300)), rng.lognormal(0, 1.5, 300)
    exog = np.column_stack([x, np.ones(300)])
    return pm.LinearModel(SLOPE * x + u * weights**power, exog, weights=weights)


def sampling_weights(rng):
    """300 rows, log-normal sampling weights with σ = 1.5"""
    return _weighted(rng, 0.0)


def precision_weights(rng):
    """The same as precision weights"""
    return _weighted(rng, -0.5)


def populations(rng):
    """50 states weighted by log-normal populations with σ = 1.2, 10 years, both effects"""
    absorb, state, _ = _crossed(rng, 50, 10)
    x, u = (ar1(rng, 50, 10, 0.7).ravel() for _ in "xu")
    weights = rng.lognormal(0, 1.2, 50)[state]
    return pm.LinearModel(SLOPE * x + u, x, absorb=absorb, groups=state, weights=weights)


DESIGNS = {
    design.__name__: design
    for design in (
        two_periods,
        two_periods_poisson,
        two_periods_iv,
        few_clusters,
        few_clusters_dummies,
        few_clusters_poisson,
        two_way,
        two_way_effects,
        sampling_weights,
        precision_weights,
        populations,
        gravity,
    )
}


def intervals(rng, name):
    model = DESIGNS[name](rng)
    res = model.fit()
    ends = np.array([res.conf_int()[0], model.fit(cov_type="efficient").conf_int()[0]])
    wilks = res.lr_test(f"x1 = {SLOPE}").pvalue > 0.05
    return *covers(ends, SLOPE), wilks, *np.diff(ends)[:, 0]


def coverage(study):
    header("Design", "Default", "Wilks", "Median length", '`"efficient"`', "Its length")
    for name, design in DESIGNS.items():
        default, efficient, wilks, *lengths = study.run(intervals, name).T
        ours, theirs = (f"{np.nanmedian(values):.2f}" for values in lengths)
        row(design.__doc__, percent(default), percent(wilks), ours, percent(efficient), theirs)


def selected(rng, counts):
    """60 firms in 5 years; 30 controls, of which three move both the target and the response."""
    absorb, firm, year = _crossed(rng, 60, 5)
    effect = 0.5 * rng.normal(size=60)[firm] + 0.1 * year
    controls = ar1(rng, 300, 30, 0.5) + effect[:, None]
    confounding = controls[:, :3] @ [0.3, 0.2, 0.1]
    x = 2 * confounding + 0.7 * ar1(rng, 60, 5, 0.5).ravel()
    index, u = SLOPE * x - confounding + effect, ar1(rng, 60, 5, 0.5).ravel()
    y = rng.poisson(np.exp(1 + index + 0.3 * u)) if counts else index + u
    model = pm.GeneralizedLinearModel(
        y, np.column_stack([x, controls]), Poisson() if counts else None, absorb=absorb, groups=firm
    )
    res = model.fit_regularized(targets=[0])
    ends = np.array([res.projected().conf_int()[0], res.conf_int()[0]])
    return *covers(ends, SLOPE), np.diff(ends[0])[0]


def selection(study):
    header("Model", "Projected", "Median length", "Wald, ignoring selection")
    for name, counts in (("Least squares", False), ("Poisson", True)):
        projected, wald, length = study.run(selected, counts).T
        row(name, percent(projected), f"{np.nanmedian(length):.2f}", percent(wald))


if __name__ == "__main__":
    main({coverage: 500, selection: 200})
