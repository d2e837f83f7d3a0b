"""The most variable of 6830 genes in 64 cancer cell lines, explained by the others."""

from datasets import load

import pelmodels as pm

data = load("nci60").drop(columns="labs")
model = pm.LinearModel.from_formula(f"{data.var().idxmax()} ~ .", data)
res = model.fit_regularized()
print(res.summary(intervals="projected", names=res.selected[1:]))
print("Terms kept for prediction:", len(model.fit_regularized(criterion="cv").selected))
