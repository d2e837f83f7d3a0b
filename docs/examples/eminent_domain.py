"""The effect of court rulings on house prices, with more instruments and controls than rows."""

from datasets import load

import pelmodels as pm

# x40 is constant, and the formula has its own intercept.
data = load("eminent_domain_cs").drop(columns="x40")
controls, instruments = (" + ".join(data.filter(regex=f"^{letter}")) for letter in "xz")
model = pm.IVModel.from_formula(f"y ~ {controls} + [d ~ {instruments}]", data)
print(model.fit_regularized(targets=["d"]).summary())
