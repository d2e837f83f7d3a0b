"""Selection, inference and prediction with more genes than samples."""

from datasets import load

import pelmodels as pm

for name in ("riboflavin", "eyedata"):
    model = pm.LinearModel.from_formula("y ~ .", load(name))
    res = model.fit_regularized()
    # The intercept is the response at no expression at all, which the data cannot tell.
    print(res.summary(intervals="projected", names=res.selected[1:]))
    print("Terms kept for prediction:", len(model.fit_regularized(criterion="cv").selected))
