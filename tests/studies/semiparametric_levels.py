"""Whether semiparametric intervals and bands hold their level, with clusters and weights."""

import warnings

import numpy as np
from scipy import special

import pelmodels as pm
from tests.studies.harness import covers, header, main, mean, percent, row

# The effect of a treatment, which clusters share, and of a regressor that moves with z.
TRUTH = np.array([0.5, -0.5])
# An end of the data, the curve's peak, and its steepest point.
POINTS = np.array([0.01, 0.25, 0.5])


def curve(z):
    return np.sin(2 * np.pi * z)


def bend(z):
    """So weak that cross-validation often chooses a straight line."""
    return 1.5 * (z - 0.5) ** 2


def rows(rng, design):
    """Return the regressors, z, the noise that clusters share, and the model's options."""
    if design in ("12 clusters", "z shared in 25 clusters"):
        count = 12 if design == "12 clusters" else 25
        groups = np.repeat(np.arange(count), np.linspace(5, 60, count).astype(int))
        z = rng.uniform(size=len(groups)) if count == 12 else rng.uniform(size=count)[groups]
        treated, shared = (
            rng.permutation(count)[groups] < count // 3,
            rng.normal(size=count)[groups],
        )
        options = {"groups": groups}
    else:
        z, treated, shared = rng.uniform(size=400), rng.uniform(size=400) < 1 / 3, None
        options = {"weights": rng.lognormal(size=400)} if design == "unequal weights" else {}
    return np.column_stack([treated, rng.normal(z)]), z, shared, options


def partial_spline(rng, exog, z, shared):
    noise = rng.normal(size=len(z)) + (0 if shared is None else 0.5 * shared)
    return pm.PartialSplineModel, exog @ TRUTH + curve(z) + noise, exog, {"smooth": z}, curve


def kernel_exponential(rng, exog, z, shared):
    frailty = 1 if shared is None else np.exp(0.5 * shared - 0.125)
    endog = frailty * rng.exponential(np.exp(exog @ TRUTH + curve(z)))
    return pm.KernelModel, endog, exog, {"smooth": z}, curve


def kernel_normal(rng, exog, z, shared):
    noise = rng.normal(size=len(z))
    noise = noise if shared is None else (noise + 0.5 * shared) / np.sqrt(1.25)
    endog, exog = exog @ TRUTH + np.exp(curve(z) / 2) * noise, np.insert(exog, 2, 1.0, axis=1)
    return (
        pm.KernelModel,
        endog,
        exog,
        {"smooth": z, "family": "normal"},
        lambda z: np.exp(curve(z)),
    )


def copula(rng, count, shared):
    """Return uniform noise that is correlated within clusters."""
    noise = rng.normal(size=count)
    return special.ndtr(noise if shared is None else (noise + 0.5 * shared) / np.sqrt(1.25))


def current_status(rng, exog, z, shared):
    onset = -np.log(copula(rng, len(z), shared)) / np.exp(exog @ TRUTH)
    return pm.CurrentStatusModel, onset < 2 * z, exog, {"time": z}, None


def case_control(rng, exog, z, shared):
    exposed = 1.0 * (rng.uniform(size=len(z)) < 0.4)
    case = copula(rng, len(z), shared) < special.expit(TRUTH[0] * exog[:, 0] + TRUTH[1] * exposed)
    known = np.where(rng.uniform(size=len(z)) < 0.4, exposed, np.nan)
    options = {"surrogate": rng.uniform(size=len(z)) < 0.15 + 0.65 * exposed}
    return pm.CaseControlModel, case, np.column_stack([exog[:, 0], known, 1 + 0 * z]), options, None


MODELS = {
    model.__name__.replace("_", " "): model
    for model in (partial_spline, kernel_exponential, kernel_normal, current_status, case_control)
}
DESIGNS = ["12 clusters", "z shared in 25 clusters", "unequal weights", "independent"]


def one_fit(rng, name, design):
    exog, z, shared, dependence = rows(rng, design)
    cls, endog, exog, options, truth = MODELS[name](rng, exog, z, shared)
    res = cls(endog, exog, **options, **dependence).fit()
    record, basis = res._record, res.model._profile.coordinates.basis
    trusting = 1.96 * np.linalg.norm(basis[0] @ record.frame)
    found = [abs(res.params[0] - TRUTH[0]) < trusting, *covers(res.conf_int()[:2], TRUTH)]
    found.append(res.lr_test({0: TRUTH[0], 1: TRUTH[1]}).pvalue > 0.05)
    if truth is None:
        return found
    band = res.nuisance_band(np.linspace(z.min(), z.max(), 100))
    found.append(covers(band[["lower", "upper"]], truth(band.index.to_numpy())).all())
    band = np.log(band) if name == "kernel normal" else band
    width = (band.upper - band.lower).median()
    level = TRUTH.sum() + (0 if name == "kernel normal" else curve(0.5))
    ends = res.get_prediction(np.ones((1, exog.shape[1])), smooth=0.5).conf_int()
    found.append(covers(ends, np.exp(level) if name == "kernel exponential" else level)[0])
    return [*found, width]


def coverage(study):
    header(
        "Model", "Design", "Information alone", "Treatment", "Other", "Both, by Wilks",
        "Whole curve", "A prediction", "Band width",
    )  # fmt: skip
    for name in MODELS:
        smooth = name.startswith(("partial", "kernel"))
        for design in DESIGNS if smooth else DESIGNS[::2]:
            columns = study.run(one_fit, name, design).T
            cells = [f"{100 * column.mean():.1f}" for column in columns[:6]]
            row(name, design, *cells, *([f"{np.median(columns[6]):.2f}"] if smooth else [""] * 3))


def one_check(rng, name, spread):
    """Unless `spread` is 1, a tenth of the rows are treated, and have that much more noise."""
    z, treated = rng.uniform(size=500), rng.uniform(size=500) < (0.5 if spread == 1 else 0.1)
    exog = np.column_stack([treated, rng.normal(z)])
    cls, endog, exog, options, _ = MODELS[name](rng, exog, z, None)
    if spread != 1:
        endog += treated * np.sqrt(spread**2 - 1) * rng.normal(size=500)
    res = cls(endog, exog, **options).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pm.SmallSampleWarning)
        covered = covers(res.conf_int()[:1], TRUTH[0])[0]
    _, error, df, _ = res.coverage_check().iloc[0]
    cured = abs(res.params[0] - TRUTH[0]) < special.stdtrit(df, 0.975) * error
    return covered, bool(caught), not (covered or caught), cured


def check(study):
    header("Model", "Spread", "Covers", "Warns", "Misses without a warning", "Jackknife covers")
    for cell in [*((name, 1) for name in MODELS), ("partial spline", 2), ("kernel normal", 2)]:
        row(*cell, *(f"{100 * column.mean():.1f}" for column in study.run(one_check, *cell).T))


def one_prediction(rng):
    exog, z, _, _ = rows(rng, "independent")
    cls, endog, exog, options, _ = kernel_exponential(rng, exog, z, None)
    model, new = cls(endog, exog, **options), np.column_stack([0 * POINTS, POINTS])
    fits = model.fit(), model.fit(cov_type="jackknife")
    truth = np.exp(new @ TRUTH + curve(POINTS))
    return [covers(fit.get_prediction(new, smooth=POINTS).conf_int(), truth) for fit in fits]


def kernel_bias(study):
    header("Covariance", *(f"z = {z}" for z in POINTS))
    for name, shares in zip(
        ("efficient", "jackknife"), study.run(one_prediction).mean(axis=0), strict=True
    ):
        row(name, *(f"{100 * share:.1f}" for share in shares))


def one_bend(rng):
    exog, z = rng.normal(size=(400, 1)), rng.uniform(size=400)
    res = pm.PartialSplineModel(exog[:, 0] + bend(z) + rng.normal(size=400), exog, smooth=z).fit()
    band = res.nuisance_band()
    return res.edf < 2.1, covers(band[["lower", "upper"]], bend(band.index.to_numpy())).all()


def weak_curve(study):
    header("Straight line chosen, %", "Whole curve covered, %")
    row(*map(percent, study.run(one_bend).T))


def one_selection(rng, count):
    groups = np.arange(600) % count
    exog = np.column_stack([rng.normal(size=(600, 5)), rng.normal(size=(count, 5))[groups]])
    truth, z = np.zeros(10), rng.uniform(size=600)
    truth[[0, 1, 5]] = 0.5, 0.25, 1.0
    endog = exog @ truth + curve(z) + 0.5 * rng.normal(size=count)[groups] + rng.normal(size=600)
    found = []
    for given in (None, groups):
        kept = (
            pm.PartialSplineModel(endog, exog, smooth=z, groups=given).fit_regularized().params != 0
        )
        found += [kept[truth == 0].sum(), kept[truth != 0].sum()]
    return found


def selection(study):
    header("Clusters", "False terms, ignoring groups", "True", "False terms, with groups", "True")
    for count in (15, 50):
        row(count, *(mean(column, 2) for column in study.run(one_selection, count).T))


if __name__ == "__main__":
    main({coverage: 500, check: 500, kernel_bias: 500, weak_curve: 500, selection: 200})
