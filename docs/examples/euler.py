"""The consumption Euler equation, E[β (cₜ₊₁/cₜ)^(−γ) Rₜ₊₁ − 1 | past] = 0, on US quarterly data."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pelmodels as pm

macro = sm.datasets.macrodata.load_pandas().data
consumption = macro.realcons / macro["pop"]
growth = consumption / consumption.shift()
returns = (1 + macro.tbilrate.shift() / 400) * macro.cpi.shift() / macro.cpi
# Quarterly averages overlap with their first lag, so the instruments are second lags.
data = pd.DataFrame({"c": growth, "r": returns, "c2": growth.shift(2), "r2": returns.shift(2)})


def euler(params, data):
    beta, gamma = params
    error = beta * data.c**-gamma * data.r - 1
    return np.column_stack([error, error * data.c2, error * data.r2])


model = pm.MomentModel.from_function(
    euler, data.dropna(), {"beta": 1.0, "gamma": 1.0}, bandwidth="auto"
)
print(model.fit("et").summary(intervals="wilks"))
