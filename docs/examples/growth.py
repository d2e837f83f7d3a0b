"""Do poorer countries grow faster? 90 countries and 60 controls."""

from datasets import load

import pelmodels as pm

data = load("growth").drop(columns="intercept")
res = pm.LinearModel.from_formula("Outcome ~ .", data).fit_regularized(targets=["gdpsh465"])
print(res.summary())
