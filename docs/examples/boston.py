"""Boston house values on 13 columns and their 78 products."""

import numpy as np  # noqa: F401
from datasets import load

import pelmodels as pm

model = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", load("boston"))
res = model.fit_regularized()
print(res.summary(intervals="projected"))
res.plot_path().savefig("boston_path.png", dpi=130)

by_gcv = model.fit_regularized("et", criterion="gcv")
print(f"ET by GCV: {len(by_gcv.selected)} terms, R² {by_gcv.rsquared:.3f}")
