"""Which of 96 transcription factors explain the expression of 283 genes in the G1 phase?"""

from datasets import load

import pelmodels as pm

data = load("yeast_g1")
formula = "y ~ time + " + " + ".join(data.columns.drop(["id", "y", "time"]))
model = pm.LongitudinalModel.from_formula(formula, data, groups="id", time="time", basis="ar1")
res = model.fit_regularized(penalty_weights={"time": 0})
print(res.summary(intervals="projected", names=res.selected[2:]))
