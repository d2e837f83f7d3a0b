"""The effect of job training on the earnings of the trained, by entropy balancing."""

import numpy as np
import pandas as pd
from datasets import from_r

import pelmodels as pm

data = pd.get_dummies(from_r("MatchIt", "lalonde"), drop_first=True).astype(float)
covariates = data.drop(columns=["treat", "re78"])
x = ((covariates - covariates.mean()) / covariates.std()).assign(Intercept=1.0)
treated, earnings = data.treat.to_numpy(), data.re78.to_numpy()


def contrast(params):
    """One for a trained man, and minus the weight exp(x′γ) for a control."""
    return treated - (1 - treated) * np.exp(x.to_numpy() @ params[1:])


def moments(params, data):
    # The weighted controls match the trained in each covariate, and in earnings but for the effect.
    return contrast(params)[:, None] * np.column_stack([earnings - params[0] * treated, x])


res = pm.MomentModel.from_function(moments, data, dict.fromkeys(["effect", *x], 0.0)).fit()
print(res.summary(names=["effect"], intervals="wilks"))

weights = -contrast(res.params.to_numpy()) * (1 - treated)
groups = {"Trained": treated, "Controls": 1 - treated, "Weighted": weights}
shown = data.drop(columns="treat")
print(pd.DataFrame({label: w @ shown / w.sum() for label, w in groups.items()}).round(2))
print(f"The weighted controls are worth {weights.sum() ** 2 / (weights @ weights):.0f} men.")
