"""Boston house values on 13 columns and their 78 products."""

import numpy as np  # noqa: F401
from datasets import load

import pelmodels as pm

model = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", load("boston"))
res = model.fit_regularized()
print(res.summary(intervals="projected"))
res.plot_path().savefig("boston_path.png", dpi=130)

for criterion in ("gcv", "cv"):
    other = model.fit_regularized("et", criterion=criterion)
    print(f"ET by {criterion}: {len(other.selected)} terms, R² {other.rsquared:.3f}")
