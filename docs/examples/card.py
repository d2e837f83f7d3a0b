"""The return to schooling in Card's data, with trusted and doubtful instruments."""

from linearmodels.datasets import card

import pelmodels as pm

trusted = ["nearc4", "nearc2", "fatheduc", "motheduc"]
doubtful = ["libcrd14", "IQ", "KWW", "married", "enroll"]
instruments = " + ".join(trusted + doubtful)
formula = f"lwage ~ exper + expersq + black + smsa + south + [educ ~ {instruments}]"
model = pm.IVModel.from_formula(formula, card.load())

res = model.fit_regularized(targets=["educ"], doubtful=doubtful)
print(res.summary())
print(f"From all but {res.invalid_moments}: {res.params['educ']:.3f} ({res.bse['educ']:.3f})")
