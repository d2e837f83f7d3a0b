"""Print the timings of docs/accuracy-intervals.md: `python -m tests.benchmarks.small_samples`."""

import numpy as np
import statsmodels.api as sm
from scipy import signal, special
from threadpoolctl import threadpool_limits

import pelmodels as pm
from tests.benchmarks.measure import peak_megabytes, timed
from tests.studies.harness import header, row

_SAMPLES = 9


def independent(rng):
    return rng.normal(size=(2000, 3)), {}


def clustered(rng):
    groups = np.arange(300) % 12
    draws = rng.normal(size=(300, 3))
    draws[:, 0] += 0.6 * rng.normal(size=12)[groups]
    return draws, {"groups": groups}


def correlated_clusters(rng):
    groups = np.repeat(np.arange(12), np.linspace(5, 60, 12).astype(int))
    return rng.normal(size=(len(groups), 3)) + rng.normal(size=(12, 3))[groups], {"groups": groups}


def treated_clusters(rng):
    draws, options = correlated_clusters(rng)
    draws[:, 1] = rng.permutation(12)[options["groups"]] < 4
    draws[:, 2] = rng.normal(size=len(draws))
    return draws, options


def smoothed(rng):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=(150, 3)), axis=0), {"bandwidth": 4}


def wilks_seconds(design, seed):
    draws, options = design(np.random.default_rng(seed))
    model = pm.LinearModel(draws.sum(axis=1), sm.add_constant(draws[:, 1:]), **options)
    return timed(lambda: model.fit().conf_int(method="wilks"), budget=0.1)[0]


def wilks():
    header("A fit and 3 Wilks intervals", "Seconds", "Over 2000 independent rows")
    designs = {
        "2000 independent rows": independent,
        "12 clusters of 25": clustered,
        "12 clusters of 5 to 60, regressors correlated within them": correlated_clusters,
        "12 clusters of 5 to 60, 4 treated": treated_clusters,
        "150 rows, bandwidth 4": smoothed,
    }
    times = np.array(
        [[wilks_seconds(d, seed) for d in designs.values()] for seed in range(_SAMPLES)]
    )
    for label, own in zip(designs, times.T, strict=True):
        ratios = own / times[:, 0]
        row(label, f"{np.median(own):.3f}", f"{np.median(ratios):.1f}, at most {ratios.max():.1f}")


def large_models(rng, nobs=100_000):
    z = sm.add_constant(rng.normal(size=(nobs, 19)))
    exog, errors, groups = z[:, :10].copy(), rng.normal(size=nobs), rng.integers(1000, size=nobs)
    exog[:, -1] += z[:, 10:].sum(axis=1) / 3
    y = exog.sum(axis=1) + errors
    events = 1.0 * (rng.random(nobs) < special.expit(exog.sum(axis=1) / 3))

    def moments(params, _):
        return (y - exog @ params)[:, None] * z

    for label, options in {"rows": {}, "1000 clusters": {"groups": groups}}.items():
        yield f"Least squares, {label}", pm.LinearModel(y, exog, **options)
        family = sm.families.Binomial()
        yield f"Logit, {label}", pm.GeneralizedLinearModel(events, exog, family=family, **options)
        yield f"20 instruments, {label}", pm.IVModel(y, exog, z, **options)
        function = pm.MomentModel.from_function(moments, y, np.zeros(10), **options)
        yield f"The same as a function, {label}", function


def jackknife():
    header("100,000 rows, 10 parameters", "Fit, seconds", "Jackknife, in more fits", "Peak MB")
    for label, model in large_models(np.random.default_rng(0)):

        def robust(model=model):
            return model.fit(cov_type="jackknife")

        plain, own = timed(model.fit, budget=0.5)[0], timed(robust, budget=0.5)[0]
        memory = f"{peak_megabytes(model.fit):.0f} to {peak_megabytes(robust):.0f}"
        row(label, f"{plain:.3f}", f"{max(own / plain - 1, 0):.1f}", memory)


if __name__ == "__main__":
    with threadpool_limits(1):
        wilks()
        print()
        jackknife()
