"""Small data sets, and each model built on them."""

import contextlib

import numpy as np
import pandas as pd
from statsmodels.formula import options
from statsmodels.genmod import families

import pelmodels as pm

ENGINES = ["patsy", "formulaic"]


@contextlib.contextmanager
def formula_engine(name):
    before, options.formula_engine = options.formula_engine, name
    try:
        yield
    finally:
        options.formula_engine = before


def frame(nobs=200, seed=0):
    """y = 1 + 2d + w + u with d endogenous, a count, four indicators of a factor, and a panel."""
    rng = np.random.default_rng(seed)
    z1, z2, w, u, v, noise, factor = rng.normal(size=(7, nobs))
    d = z1 + z2 + 0.5 * u + v
    data = pd.DataFrame({"y": 1 + 2 * d + w + u, "d": d, "w": w, "z1": z1, "z2": z2})
    data["noise"] = noise
    data["count"] = rng.poisson(np.exp(0.5 + 0.4 * w))
    for name in ("a", "b", "c", "e"):
        data[name] = factor + 0.7 * rng.normal(size=nobs)
    data["level"] = np.resize(["low", "mid", "high"], nobs)
    data["subject"], data["visit"] = np.divmod(np.arange(nobs), 4)
    return data


def iv_moments(params, data):
    y, d, w, z1, z2 = (np.asarray(data[name], dtype=float) for name in ("y", "d", "w", "z1", "z2"))
    error = y - params[0] - params[1] * d - params[2] * w
    return np.column_stack([error, error * w, error * z1, error * z2])


def _function(data, missing="drop", **options):
    columns = ["y", "d", "w", "z1", "z2", *(v for v in options.values() if isinstance(v, str))]
    used = data[[name for name in columns if name in data.columns]]
    start = {"Intercept": 0.0, "d": 1.0, "w": 0.0}
    return pm.MomentModel.from_function(iv_moments, used, start, missing=missing, **options)


def _longitudinal(data, **options):
    options = {"groups": "subject", "time": "visit", "basis": "ar1", **options}
    return pm.LongitudinalModel.from_formula("y ~ d + w + noise", data, **options)


MODELS = {
    "function": _function,
    "mean": lambda data, **k: pm.MeanModel.from_formula("y + w + noise ~ 1", data, **k),
    "linear": lambda data, **k: pm.LinearModel.from_formula("y ~ d + w + noise", data, **k),
    "iv": lambda data, **k: pm.IVModel.from_formula("y ~ w + noise + [d ~ z1 + z2]", data, **k),
    "glm": lambda data, **k: pm.GeneralizedLinearModel.from_formula(
        "count ~ w + noise", data, family=families.Poisson(), **k
    ),
    "longitudinal": _longitudinal,
    "structural": lambda data, **k: pm.StructuralModel.from_formula(
        "f =~ a + b + c; f ~ w", data, **k
    ),
}
# The fixtures hold fits of these alone.
RELEASED = list(MODELS)
MODELS["quantile"] = lambda data, **k: pm.QuantileModel.from_formula(
    "y ~ d + w + noise", data, quantile=0.4, **k
)
# Those in which a row that is left out takes nothing from the others.
STATIC = dict(MODELS)
MODELS["dynamic"] = lambda data, **k: pm.DynamicPanelModel.from_formula(
    "y ~ d + w + noise + lag(y, 1)", data, **{"groups": "subject", "time": "visit", **k}
)

# The models with a regression function, from a right-hand side of one's own.
REGRESSIONS = {
    "linear": lambda terms, data, **k: pm.LinearModel.from_formula(f"y ~ {terms}", data, **k),
    "iv": lambda terms, data, **k: pm.IVModel.from_formula(
        f"y ~ {terms} + [d ~ z1 + z2]", data, **k
    ),
    "glm": lambda terms, data, **k: pm.GeneralizedLinearModel.from_formula(
        f"count ~ {terms}", data, family=families.Poisson(), **k
    ),
    "quantile": lambda terms, data, **k: pm.QuantileModel.from_formula(f"y ~ {terms}", data, **k),
    "longitudinal": lambda terms, data, **k: pm.LongitudinalModel.from_formula(
        f"y ~ {terms}", data, groups="subject", **k
    ),
}


def wide_frame(nobs=40, width=60, seed=0):
    """More columns than rows; x0, x1 and x2 matter."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(nobs, width)), columns=[f"x{k}" for k in range(width)])
    return data.assign(y=3 * data.x0 - 2 * data.x1 + 1.5 * data.x2 + 0.5 * rng.normal(size=nobs))
