"""Dynamic panels: bias, coverage and the size of the tests, beside GMM on the same moments."""

import numpy as np
import pandas as pd

import pelmodels as pm
from tests.studies.harness import ar1, covers, header, main, percent, row

BURN_IN = 50
LAG = "lag(y, 1)"
SLOPES = (0.5, 0.3, 0.2)


def panel(rng, subjects=100, periods=7, rho=0.5, feedback=None, controls=0):
    """y = ρ lag(y) + effect + e in its steady state, with standard normal effects and errors.

    With `feedback`, y also has a persistent x with a coefficient of 1, which moves with the effect
    and by that much with the error. The errors are then skewed, their spread differs by subject,
    periods have effects, and a tenth of the rows are missing. The `controls` are exogenous, and
    correlated with each other and the effect; the first have the coefficients `SLOPES`.
    """
    effect, (y, x) = rng.normal(size=subjects), np.zeros((2, subjects, BURN_IN + periods))
    errors, w = rng.normal(size=y.shape), np.zeros((*y.shape, controls))
    if feedback is not None:
        errors = (rng.chisquare(8, y.shape) - 8) / 4 * rng.uniform(0.5, 1.5, (subjects, 1))
    for t in range(1, y.shape[1]):
        y[:, t] = rho * y[:, t - 1] + effect + errors[:, t]
        if feedback is not None:
            shock = feedback * errors[:, t] + rng.normal(size=subjects)
            x[:, t] = 0.5 * x[:, t - 1] + 0.25 * effect + shock
            y[:, t] += x[:, t] + np.sin(t)
        if controls:
            w[:, t] = 0.5 * w[:, t - 1] + 0.25 * effect[:, None] + ar1(rng, subjects, controls, 0.5)
            y[:, t] += w[:, t, : len(SLOPES)] @ SLOPES
    columns = {"y": y, LAG: np.roll(y, 1, axis=1), "x": x}
    columns |= {f"w{k}": w[..., k] for k in range(controls)}
    data = pd.DataFrame({name: own[:, BURN_IN:].ravel() for name, own in columns.items()})
    data["id"], data["t"] = np.indices((subjects, periods)).reshape(2, -1)
    data = data if feedback is None else data[rng.random(len(data)) > 0.1].copy()
    data[LAG] = data[LAG].where((data.t.diff() == 1) & (data.id.diff() == 0))
    return data


def gmm(model):
    """Return one-step and two-step GMM on a model's moments, and the second step's statistic."""
    problem = model._build(True)
    moments, instruments = problem.moments, problem.moments.instruments
    slopes, target = instruments.T @ moments.design, instruments.T @ moments.response

    def step(covariance):
        weight = np.linalg.pinv(covariance, rcond=1e-12, hermitian=True)
        theta = np.linalg.solve(slopes.T @ weight @ slopes, slopes.T @ weight @ target)
        return theta, (target - slopes @ theta) @ weight @ (target - slopes @ theta)

    first, _ = step((instruments.T @ instruments).toarray())
    values = moments.at(first).values.dense()
    second, statistic = step(values.T @ values)
    return problem.params.to_user(first), problem.params.to_user(second), statistic


def replication(rng, subjects, periods, rho, system, feedback, penalized):
    data, options = panel(rng, subjects, periods, rho, feedback), {"system": system}
    exog = data[[LAG, "x"] if feedback else [LAG]].assign(const=1)
    if feedback:
        options |= {"endogenous": "x", "time_effects": True, "max_lag": None if penalized else 3}
    model = pm.DynamicPanelModel(data.y, exog, data.id, data.t, **options)
    res = model.fit_regularized() if penalized else model.fit()
    # A fit that failed counts against every rate.
    outcomes, method = [False, False, True, True], "projected" if res.moment_alpha else "wilks"
    if res.converged:
        tests = res.lr_test(f"{LAG} = {rho}", method=method), res.overid_test(), res.serial_test()
        rejected = [test.pvalue < 0.05 for test in tests]
        outcomes = [covers(res.conf_int(), rho)[0], not rejected[0], *rejected[1:]]
    return [
        *(own[0] - rho for own in (res.params.to_numpy(), *gmm(model)[:2])),
        *outcomes,
        "rival minima" in " ".join(res._record.notes),
        not res.converged,
        len(res.moment_names),
        len(res.selected_moments),
    ]


def _table(study, designs):
    header(
        *("Design", "Moments", "Median bias", "Root MSE", "GMM's median bias", "GMM's root MSE"),
        *("Wald covers", "LR covers", "Specification test", "Serial test", "Rivals", "Failed"),
    )
    for name, cell in designs.items():
        found = study.run(replication, *cell)
        bias, error = np.median(found[:, :3], axis=0), np.sqrt((found[:, :3] ** 2).mean(axis=0))
        moments = f"{found[:, -1].mean():.3g} of " * cell[-1] + f"{found[:, -2].mean():.3g}"
        figures = [f"{bias[0]:.3f}", f"{error[0]:.3f}"]
        figures += [f"{own[1]:.3f}, {own[2]:.3f}" for own in (bias, error)]
        row(name, moments, *figures, *map(percent, found[:, 3:8].T), int(found[:, 8].sum()))


def basic(study):
    designs = {
        "T = 7, ρ = 0.5": (100, 7, 0.5, False, None, False),
        "T = 7, ρ = 0.5, system": (100, 7, 0.5, True, None, False),
        "T = 7, ρ = 0.8, system": (100, 7, 0.8, True, None, False),
        "T = 20, ρ = 0.5": (100, 20, 0.5, False, None, True),
    }
    _table(study, designs)


def harder(study):
    designs = {
        "T = 7, ρ = 0.8": (100, 7, 0.8, False, None, False),
        "T = 7, endogenous x, N = 200": (200, 7, 0.5, False, 0.3, False),
        "T = 20, ρ = 0.8": (100, 20, 0.8, False, None, True),
        "T = 20, ρ = 0.8, system": (100, 20, 0.8, True, None, True),
        "T = 20, endogenous x": (100, 20, 0.5, False, 0.3, True),
    }
    _table(study, designs)


def selection(rng, subjects, periods, count, system):
    data = panel(rng, subjects, periods, controls=count)
    exog = data.filter(regex="lag|w").assign(const=1)
    res = pm.DynamicPanelModel(data.y, exog, data.id, data.t, system=system).fit_regularized()
    kept = res.params.filter(like="w").to_numpy() != 0
    covered = covers(res.projected([LAG, "w0", "w2"]).conf_int(), [0.5, SLOPES[0], SLOPES[2]])
    return [kept[: len(SLOPES)].sum(), kept[len(SLOPES) :].sum(), *covered]


def controls(study):
    header("N, T, controls", "True kept", "False kept", "ρ covered", "0.5 covered", "0.2 covered")
    for cell in [(200, 7, 20, False), (200, 7, 20, True)]:
        found = study.run(selection, *cell)
        name = ", ".join(map(str, cell[:3])) + ", system" * cell[3]
        row(name, *(f"{own:.2f}" for own in found[:, :2].mean(0)), *map(percent, found[:, 2:].T))


if __name__ == "__main__":
    main({basic: 500, harder: 100, controls: 100})
