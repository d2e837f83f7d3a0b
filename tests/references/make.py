"""Write figures.json, the results that test_reference.py holds the library to.

    python -m tests.references.make

They come from the definitions, solved here without the library, and from R with gmm, lavaan and
jsonlite. Derivatives are complex steps, and so exact to rounding.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import patsy
from scipy import linalg, optimize, stats

from docs.examples.datasets import load

FIGURES = Path(__file__).with_name("figures.json")
MROZ = "lwage ~ educ + exper + expersq", "exper + expersq + motheduc + fatheduc + huseduc"
MTCARS, WARPBREAKS = "mpg ~ wt + hp + qsec", "breaks ~ wool + C(tension, levels=['L', 'M', 'H'])"
FAITHFUL_MEANS = [(3.5, 70), (3.4, 71), (3.3, 68), (3, 65), (3.7, 75)]
ERUPTION_MEANS = [3.2, 3.4, 3.5, 3.7, 2]

# ρ′ and ρ″, where λ maximises the mean of ρ(λ′g).
SLOPES = {
    "el": lambda v: (1 / (1 + v), -1 / (1 + v) ** 2),
    "et": lambda v: (np.exp(-v), -np.exp(-v)),
    "cue": lambda v: (1 - v, -np.ones_like(v)),
}
SLOPES["etel"] = SLOPES["et"]
# Q, from v = λ′g.
VALUES = {
    "el": lambda v: np.log(1 + v).mean(),
    "et": lambda v: -np.log(np.exp(-v).mean()),
    "cue": lambda v: (v - v**2 / 2).mean(),
    "etel": lambda v: v.mean() + np.log(np.exp(-v).mean()),
}


def normal_moments(params, x):
    mu, sigma = params
    return np.column_stack([mu - x, sigma**2 - (x - mu) ** 2, x**3 - mu * (mu**2 + 3 * sigma**2)])


def consumption():
    """Quarterly growth of consumption and income in percent, and second lags."""
    data = load("consumption_us")
    growth = 100 * np.log(data[["consumption", "dpi"]]).diff().set_axis(
        ["growth", "income"], axis=1
    )
    return growth.join(growth.join(data.tbill).shift(2).add_suffix("2")).dropna()


def derivative(function, point):
    steps = 1e-30j * np.eye(len(point))
    return np.stack([function(point + step).imag * 1e30 for step in steps], -1)


def multipliers(g, method):
    """Newton's method, with steps that are cut to keep EL's weights positive."""
    lam = np.zeros(g.shape[1], dtype=g.dtype)
    for _ in range(60):
        first, second = SLOPES[method](g @ lam)
        step = -np.linalg.solve((g.T * second) @ g, first @ g)
        while method == "el" and (g @ (lam + step)).real.min() <= -1:
            step /= 2
        lam = lam + step
        if np.abs((g @ step).real).max() < 1e-11:
            return lam
    raise ArithmeticError("The multipliers did not converge.")


def statistic(g, method="el"):
    return 2 * len(g) * VALUES[method](g @ multipliers(g, method))


def covariance(moments, theta, weights):
    g, slope = moments(theta), derivative(lambda t: weights @ moments(t), theta)
    return np.linalg.inv(slope.T @ np.linalg.solve((g.T * weights) @ g, slope)) / len(g)


def errors(moments, theta, weights):
    return np.sqrt(np.diag(covariance(moments, theta, weights)))


def misspecified_errors(moments, theta, method):
    """The sandwich of the first-order conditions in θ and λ."""

    def conditions(both):
        theta, lam = np.split(both, [len(both) - g.shape[1]])
        first = SLOPES[method](moments(theta) @ lam)[0]
        return first[:, None] * np.hstack(
            [derivative(lambda t: moments(t) @ lam, theta), moments(theta)]
        )

    g = moments(theta)
    both = np.append(theta, multipliers(g, method))
    steps = np.diag(1e-5 * np.abs(both))
    slope = [
        (conditions(both + h) - conditions(both - h)).sum(axis=0) / (2 * h.sum()) for h in steps
    ]
    effects = np.linalg.solve(np.transpose(slope), conditions(both).T)
    return np.linalg.norm(effects[: len(theta)], axis=1)


def minimum(moments, start, method="el", lhs=None, rhs=None):
    """Minimise the statistic, subject to lhs θ = rhs, which is approached in small steps."""
    nobs = len(moments(start))
    root = np.linalg.cholesky(covariance(moments, start, np.full(nobs, 1 / nobs)))
    free, shifts = root, [0]
    if lhs is not None:
        lhs = np.atleast_2d(lhs)
        free = root @ linalg.null_space(lhs @ root)
        shifts = [root @ np.linalg.pinv(lhs @ root) @ (rhs - lhs @ start) / 4] * 4
    theta = start
    for shift in shifts:

        def value(u, origin=theta + shift):
            return statistic(moments(origin + free @ u), method)

        found = optimize.root(lambda u: derivative(value, u), np.zeros(free.shape[1]), tol=1e-10)
        assert np.abs(found.fun).max() < 1e-7
        theta = theta + shift + free @ found.x
    return theta, statistic(moments(theta), method)


def figures(moments, start, method="el", hypotheses=()):
    theta, lr = minimum(moments, np.asarray(start, dtype=float), method)
    g = moments(theta)
    lam, uniform = multipliers(g, method), np.full(len(g), 1 / len(g))
    implied = (first := SLOPES[method](g @ lam)[0]) / first.sum()
    bse = errors(moments, theta, uniform)

    def ratio(lhs, rhs):
        return minimum(moments, theta, method, lhs, rhs)[1] - lr

    def end(k, side):
        def excess(value):
            return ratio(np.eye(len(theta))[k], value) - stats.chi2.ppf(0.95, 1)

        return optimize.newton(excess, theta[k] + 2 * side * bse[k], tol=1e-9 * bse[k])

    found = {"params": theta, "bse": bse, "tests": [(*h, ratio(*h)) for h in hypotheses]}
    if method == "el":
        found["wilks"] = [[end(k, -1), end(k, 1)] for k in range(len(theta))]
    if g.shape[1] > len(theta):
        found |= {"lagrange": lam, "lr": lr, "j": statistic(g, "cue")}
    if g.shape[1] > len(theta) and method != "cue":
        found["lm"] = len(g) * implied @ (g @ lam) ** 2
        found["implied"] = errors(moments, theta, implied)
    if g.shape[1] > len(theta) and method in ("el", "et"):
        found["misspecified"] = misspecified_errors(moments, theta, method)
    return found


def regression(formula, data, instruments=None, mean=lambda index: index):
    y, x = map(np.asarray, patsy.dmatrices(formula, data))
    z = x if instruments is None else np.asarray(patsy.dmatrix(instruments, data))
    return lambda theta: z * (y - mean(x @ theta[:, None]))


def from_r():
    with tempfile.TemporaryDirectory() as folder:
        frames = {
            "consumption": consumption(),
            "holzinger": load("holzinger"),
            "mroz": load("mroz"),
        }
        for name, frame in frames.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("peers.R").resolve()]
        return json.loads(subprocess.check_output(command, cwd=folder))


def everything():
    wages = regression(MROZ[0], load("mroz"), MROZ[1])
    rain, geyser = load("precip").precip.to_numpy(), load("faithful").to_numpy()
    zeros = [(row, 0) for row in np.eye(4)]
    # The adjusted likelihood has one more row.
    centred = geyser[:, :1] - 3.3
    adjusted = np.vstack([centred, -np.log(len(geyser)) / 2 * centred.mean(axis=0)])
    return {
        "mroz": {method: figures(wages, [-0.18, 0.08, 0.044, -9e-4], method) for method in SLOPES},
        "precip": {
            method: figures(lambda theta: normal_moments(theta, rain), [34, 14], method)
            for method in ("el", "et")
        },
        "mtcars": figures(
            regression(MTCARS, load("mtcars")),
            [27.6, -4.36, -0.018, 0.51],
            hypotheses=[*zeros, (np.eye(4)[2:], [-0.03, 0])],
        ),
        "warpbreaks": figures(
            regression(WARPBREAKS, load("warpbreaks"), mean=np.exp),
            [3.7, -0.2, -0.3, -0.5],
            hypotheses=[*zeros[1:], ([0, 0, 1, -1], 0)],
        ),
        "faithful": figures(lambda theta: geyser - theta, [3.5, 71])
        | {"tests": [(np.eye(2), mean, statistic(geyser - mean)) for mean in FAITHFUL_MEANS]},
        "eruptions": [(mean, statistic(geyser[:, :1] - mean)) for mean in ERUPTION_MEANS],
        "eruptions_adjusted": (3.3, statistic(adjusted)),
        **from_r(),
    }


if __name__ == "__main__":
    lines = [
        f"{json.dumps(k)}: {json.dumps(v, default=np.ndarray.tolist)}"
        for k, v in everything().items()
    ]
    FIGURES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
