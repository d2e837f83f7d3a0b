"""Small simulated frames, and each model on them."""

import numpy as np
import pandas as pd
from scipy import special

import pelmodels.semiparametric as pm


class Regression(pm.ProfileModel):
    """Least squares with the variance profiled out, so that OLS is the answer."""

    def profile_loglike(self, params):
        resid = self.endog - self.exog @ params
        return -len(resid) / 2 * (np.log(2 * np.pi * np.mean(resid**2)) + 1)

    def predict(self, params, exog=None):
        return (self.exog if exog is None else exog) @ params


def frame(n=200, seed=0):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0.1, 2, n)
    data = pd.DataFrame({"t": t, "a": rng.normal(t / 2), "b": rng.normal(size=n)})
    index = 0.8 * data.a - 0.5 * data.b
    data["event"] = 1.0 * (rng.exponential(np.exp(-index)) < t)
    data["wait"] = rng.exponential(np.exp(index + np.sin(2 * t)))
    data["spread"] = rng.normal(1 + index, t)
    data["level"] = rng.normal(index + np.sin(4 * t), 0.5)
    data["case"] = 1.0 * (rng.uniform(size=n) < special.expit(index))
    data["w"] = rng.normal(data.a, 0.6)
    data["z"] = data.a.where(np.arange(n) % 5 == 0)
    data["g"] = rng.choice(["p", "q", "r"], n)
    return data


# The class, the response, the first regressor, and the options.
MODELS = {
    "profile": (Regression, "level", "a", {}),
    "current_status": (pm.CurrentStatusModel, "event", "a", {"time": "t"}),
    "case_control": (pm.CaseControlModel, "case", "z", {"surrogate": "w", "mismeasured": "z"}),
    "exponential": (pm.KernelModel, "wait", "a", {"smooth": "t"}),
    "normal": (pm.KernelModel, "spread", "a", {"smooth": "t", "family": "normal"}),
    "spline": (pm.PartialSplineModel, "level", "a", {"smooth": "t"}),
}
BUILT_IN = [kind for kind in MODELS if kind != "profile"]


def build(kind, data=None, terms="b", **more):
    cls, response, first, options = MODELS[kind]
    data = frame() if data is None else data
    return cls.from_formula(f"{response} ~ {first} + {terms}", data, **{**options, **more})
