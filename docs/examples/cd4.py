"""CD4 counts of 369 men around seroconversion, with 1 to 12 visits each."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from datasets import load

import pelmodels as pm

data = load("macs_cd4")
covariates = ["age", "packs", "drugs", "partners", "cesd"]
knots = np.linspace(data.time.min(), data.time.max(), 6)[1:-1]
formula = "np.sqrt(cd4) ~ bs(time, knots=knots, degree=2) + " + " + ".join(covariates)
bases = {"Exchangeable": "exchangeable", "AR(1)": "ar1", "Both": ["exchangeable", "ar1"]}

panel, small = {"groups": "id", "time": "time"}, {"cov_type": "jackknife"}
fits = {"GEE": pm.LongitudinalModel.from_formula(formula, data, **panel).fit(**small)}
for label, basis in bases.items():
    model = pm.LongitudinalModel.from_formula(formula, data, basis=basis, **panel)
    # Only the covariates are penalized, not the curve.
    weights = {name: float(name in covariates) for name in model.exog_names}
    fits[label] = model.fit_regularized(penalty_weights=weights, **small)
print(pm.compare(fits, names=covariates))

grid = pd.DataFrame({"time": np.linspace(data.time.min(), data.time.max(), 200)})
grid = grid.assign(**data[covariates].mean())
figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
ax.plot(data.time, np.sqrt(data.cd4), ".", color="0.8", markersize=2)
for (label, res), style in zip(fits.items(), ["k:", "-", "--", "-."], strict=True):
    ax.plot(grid.time, res.predict(grid), style, label=label)
ax.set(xlabel="Years since seroconversion", ylabel="√CD4")
ax.legend(frameon=False)
figure.savefig("cd4.png", dpi=130)
