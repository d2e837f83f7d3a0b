"""Boston house values on 13 columns and their 78 products."""

import numpy as np  # noqa: F401
from datasets import load

import pelmodels as pm

data = load("boston")
model = pm.LinearModel.from_formula("np.log(medv) ~ (.)**2", data)
fits = {method: model.fit_regularized(method) for method in ("el", "et")}
for method, res in fits.items():
    print(
        f"{method}: {len(res.selected)} of {len(res.params)} terms, R² {res.rsquared:.3f}, "
        f"{res.path.converged.sum()} of {len(res.path)} levels converged"
    )
print(fits["et"].summary())
print(f"Least squares on ET's terms: R² {fits['et'].refit('own').rsquared:.3f}")
fits["el"].plot_path().savefig("boston_path.png", dpi=130)
