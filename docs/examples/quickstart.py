"""The return to schooling in Card's data, with four trusted and five doubtful instruments."""

from linearmodels.datasets import card

import pelmodels as pm

doubtful = ["libcrd14", "IQ", "KWW", "married", "enroll"]
instruments = " + ".join(["nearc4", "nearc2", "fatheduc", "motheduc", *doubtful])
formula = f"lwage ~ exper + expersq + black + smsa + south + [educ ~ {instruments}]"
model = pm.IVModel.from_formula(formula, card.load())
print(model.fit_regularized(targets=["educ"], doubtful=doubtful).summary())
