"""Intervals under a misspecified model, and the correction of the O(1/n) bias."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize, special

import pelmodels as pm
from tests.studies.harness import covers, header, main, mean, percent, row

# The model says that x has unit variance. It is a Gamma(4) variable scaled to this deviation.
SPREAD = 1.25


def unit_variance(theta, x):
    return np.column_stack([x - theta[0], (x - theta[0]) ** 2 - 1])


def pseudo_true_value():
    """Solve the population's ET problem by quadrature, without the library."""
    nodes, weights = special.roots_genlaguerre(150, 3)
    x, weights = nodes * SPREAD / 2, weights / weights.sum()

    def divergence(theta):
        g = unit_variance([theta], x)
        return -optimize.minimize(
            lambda lam: special.logsumexp(-g @ lam, b=weights), [0, 0.1], tol=1e-12
        ).fun

    return optimize.minimize_scalar(divergence, bounds=(1.5, 3), options={"xatol": 1e-8}).x


def misspecified(rng, n, target):
    x = rng.gamma(4, SPREAD / 2, n)
    model = pm.MomentModel.from_function(unit_variance, x, [x.mean()])
    fits = [
        model.fit(method, cov_type=kind)
        for method in ("et", "el")
        for kind in ("misspecified", "efficient")
    ]
    return [(res.params[0], res.bse[0], covers(res.conf_int(), target)[0]) for res in fits]


def misspecification(study):
    target = round(pseudo_true_value(), 6)
    print(f"ET's pseudo-true value is {target}.\n")
    header(
        "Method",
        "Covariance",
        "Mean estimate",
        "Its spread",
        "Mean s.e.",
        "Covers ET's value, %",
        "Covers its own mean, %",
    )
    labels = [(method, kind) for method in ("ET", "EL") for kind in ("misspecified", "efficient")]
    for label, (estimate, error, hit) in zip(
        labels, study.run(misspecified, 1000, target).transpose(1, 2, 0), strict=True
    ):
        own = np.abs(estimate - estimate.mean()) <= 1.959964 * error
        row(
            *label,
            f"{estimate.mean():.3f}",
            f"{estimate.std():.4f}",
            f"{error.mean():.4f}",
            percent(hit),
            percent(own),
        )


def logit(rng, n):
    x = sm.add_constant(rng.normal(size=(n, 2)))
    y = rng.random(n) < special.expit(x @ [0.3, 1, -0.5])
    res = pm.GeneralizedLinearModel(y, x, family=sm.families.Binomial()).fit()
    return (res.params[1] - 1, res.bias_corrected()[1] - 1) if res.converged else (np.nan, np.nan)


def common_mean(theta, x):
    return x - theta[0]


def skewed(rng, n):
    x = rng.exponential(size=(n, 6))
    res = pm.MomentModel.from_function(common_mean, x, [x.mean()]).fit("et")
    return (res.params[0] - 1, res.bias_corrected()[0] - 1) if res.converged else (np.nan, np.nan)


def bias(study):
    header("Design", "n", "Bias", "Corrected", "Removed, %", "Failed")
    for label, task, n in (
        ("Logit, slope 1", logit, 60),
        ("ET, six exponential means", skewed, 100),
    ):
        errors = study.run(task, n)
        before, after = errors[~np.isnan(errors[:, 0])].T
        removed = f"{100 * (1 - abs(after.mean() / before.mean())):.0f}"
        row(label, n, mean(before, 4), mean(after, 4), removed, len(errors) - len(before))


if __name__ == "__main__":
    main({misspecification: 1000, bias: 4000})
