"""Weak instruments: which sets cover. Doubtful ones: how often the false ones are found."""

import numpy as np

import pelmodels as pm
from tests.studies.harness import ar1, covers, header, main, mean, percent, row

INVALID = 5


def sample(rng, n, count, violation, rho):
    """Return a function that builds the model on some instruments; z0 is trusted."""
    z, (u, v) = ar1(rng, n, count + 1, rho), rng.normal(size=(2, n))
    d = 0.5 * z[:, 0] + 0.2 * z[:, 1:21].sum(axis=1) + 0.5 * u + v
    z[:, 1 : INVALID + 1] += violation * u[:, None]
    data = {f"z{j}": z[:, j] for j in range(count + 1)} | {"d": d, "y": 1 + d + u}
    return lambda names: pm.IVModel.from_formula(f"y ~ [d ~ {' + '.join(names)}]", data)


def replicate(rng, n, count, violation, rho):
    build, names = sample(rng, n, count, violation, rho), [f"z{j}" for j in range(count + 1)]
    res = build(names).fit_regularized(doubtful=names[1:], targets=["d"])
    false, found = set(names[1 : INVALID + 1]), set(res.invalid_moments)
    rivals = [build([z for z in names if z not in false]), build(names[:1]), build(names)]
    fits = [res, *(model.fit() if count < n else model.fit_regularized() for model in rivals)]
    covered = covers(res.projected().conf_int().loc[["d"]], 1)[0]
    return [false <= found, len(found - false), covered, *(fit.params["d"] - 1 for fit in fits)]


def table(study, cells):
    """A cell has the rows, the doubtful instruments, a violation, and their correlation."""
    errors = ["root squared error", "oracle", "trusted alone", "all"]
    header(
        "n, doubtful",
        "violation",
        "correlation",
        "all found, %",
        "valid dropped",
        "covers, %",
        *errors,
    )
    for n, count, violation, rho in cells:
        found, extra, covered, *gaps = study.run(replicate, n, count, violation, rho).T
        roots = [f"{np.sqrt(np.mean(gap**2)):.3f}" for gap in gaps]
        row(
            f"{n}, {count}",
            violation,
            rho,
            percent(found),
            mean(extra, 2),
            percent(covered),
            *roots,
        )


def doubtful(study):
    table(study, [(500, 20, 0.5, 0.0), (500, 20, 0.12, 0.0), (150, 200, 0.8, 0.0)])


def correlated(study):
    table(study, [(500, 20, 0.5, 0.6), (150, 200, 0.8, 0.6)])


def weak_replicate(rng, n, concentration):
    z, (w, u, v) = rng.normal(size=(n, 3)), rng.normal(size=(3, n))
    d = np.sqrt(concentration / (3 * n)) * z.sum(axis=1) + w + 0.8 * u + 0.6 * v
    y, controls = 1 + d + w + u * np.sqrt((1 + w**2) / 2), np.column_stack([np.ones(n), w])
    model = pm.IVModel(y, np.column_stack([controls, d]), np.hstack([controls, z]))
    plain, small = model.fit(), model.fit(cov_type="jackknife")
    return [
        covers(plain.conf_int()[-1:], 1)[0],
        plain.converged and plain.lr_test("x2 = 1").pvalue > 0.05,
        plain.anderson_rubin_test(1).pvalue > 0.05,
        small.anderson_rubin_test(1).pvalue > 0.05,
        "instruments are weak" in plain.summary().as_csv(),
    ]


def weak(study):
    header(
        "n", "concentration", "Wald", "Wilks", "Anderson–Rubin", "with the jackknife", "called weak"
    )
    for cell in [(100, 3), (100, 15), (1000, 3), (1000, 100)]:
        row(*cell, *map(percent, study.run(weak_replicate, *cell).T))


if __name__ == "__main__":
    main({weak: 500, doubtful: 500, correlated: 100})
