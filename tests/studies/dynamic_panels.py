"""Dynamic panels: bias, coverage and the size of the tests, beside GMM on the same moments."""

import numpy as np
import pandas as pd

import pelmodels as pm
from tests.studies.harness import covers, header, main, percent, row

BURN_IN = 50


def panel(rng, subjects=100, periods=7, rho=0.5, feedback=None):
    """y = ρ lag(y) + effect + e in its steady state, with standard normal effects and errors.

    With `feedback`, y also has a persistent x with a coefficient of 1, which moves with the effect
    and by that much with the error. The errors are then skewed, their spread differs by subject,
    periods have effects, and a tenth of the rows are missing.
    """
    effect, (y, x) = rng.normal(size=subjects), np.zeros((2, subjects, BURN_IN + periods))
    errors = rng.normal(size=y.shape)
    if feedback is not None:
        errors = (rng.chisquare(8, y.shape) - 8) / 4 * rng.uniform(0.5, 1.5, (subjects, 1))
    for t in range(1, y.shape[1]):
        y[:, t] = rho * y[:, t - 1] + effect + errors[:, t]
        if feedback is not None:
            shock = feedback * errors[:, t] + rng.normal(size=subjects)
            x[:, t] = 0.5 * x[:, t - 1] + 0.25 * effect + shock
            y[:, t] += x[:, t] + np.sin(t)
    subject, period = np.indices((subjects, periods)).reshape(2, -1)
    columns = {"y": y[:, BURN_IN:].ravel(), "x": x[:, BURN_IN:].ravel()}
    data = pd.DataFrame({"id": subject, "t": period, **columns})
    data = data if feedback is None else data[rng.random(len(data)) > 0.1]
    return data.assign(
        **{"lag(y, 1)": data.y.shift().where((data.t.diff() == 1) & (data.id.diff() == 0))}
    )


def model_of(data, formula="y ~ lag(y, 1)", **options):
    return pm.DynamicPanelModel.from_formula(formula, data, groups="id", time="t", **options)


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
    exog = data[["x", "lag(y, 1)"]] if feedback else data[["lag(y, 1)"]]
    if feedback:
        options |= {"endogenous": "x", "time_effects": True, "max_lag": None if penalized else 3}
    model = pm.DynamicPanelModel(data.y, exog.assign(const=1), data.id, data.t, **options)
    res, name = model.fit_regularized() if penalized else model.fit(), "lag(y, 1)"
    k = model.exog_names.index(name)
    ratio = res.lr_test(f"{name} = {rho}", method="projected" if res.moment_alpha else "wilks")
    return [
        res.params[name] - rho,
        *(own[k] - rho for own in gmm(model)[:2]),
        covers(res.conf_int().loc[[name]], rho)[0],
        ratio.pvalue > 0.05,
        res.overid_test().pvalue < 0.05,
        res.serial_test().pvalue < 0.05,
        "rival minima" in " ".join(res._record.notes),
        not res.converged,
        len(res.moment_names),
        len(res.selected_moments),
    ]


def _table(study, designs, penalized):
    header(
        *("Design", "Moments", "Median bias", "of two-step GMM", "Root MSE"),
        *("of one-step, two-step GMM", "Wald covers", "Likelihood ratio covers"),
        *("Specification test", "Serial test", "Rival minima", "Failed"),
    )
    for name, cell in designs.items():
        found = study.run(replication, *cell, penalized)
        bias, error = np.median(found[:, :3], axis=0), np.sqrt((found[:, :3] ** 2).mean(axis=0))
        moments = f"{found[:, -1].mean():.3g} of " * penalized + f"{found[:, -2].mean():.3g}"
        figures = [f"{bias[0]:.3f}", f"{bias[2]:.3f}", f"{error[0]:.3f}"]
        figures.append(f"{error[1]:.3f}, {error[2]:.3f}")
        row(name, moments, *figures, *map(percent, found[:, 3:8].T), int(found[:, 8].sum()))


def few_periods(study):
    designs = {
        "Difference, ρ = 0.5": (100, 7, 0.5, False, None),
        "System, ρ = 0.5": (100, 7, 0.5, True, None),
        "System, ρ = 0.8": (100, 7, 0.8, True, None),
        "Difference, ρ = 0.8": (100, 7, 0.8, False, None),
        "Endogenous x, N = 200": (200, 7, 0.5, False, 0.3),
    }
    _table(study, designs, penalized=False)


def many_periods(study):
    designs = {
        "Difference, ρ = 0.5": (100, 20, 0.5, False, None),
        "Difference, ρ = 0.8": (100, 20, 0.8, False, None),
        "System, ρ = 0.8": (100, 20, 0.8, True, None),
        "Endogenous x": (100, 20, 0.5, False, 0.3),
    }
    _table(study, designs, penalized=True)


if __name__ == "__main__":
    main({few_periods: 500, many_periods: 500})
