"""Three semiparametric fits on public data."""

import numpy as np
from datasets import from_r, load

import pelmodels as pm

# Had diabetes begun by the age at which a woman was examined? Its onset was never seen.
women = from_r("MASS", "Pima.te").assign(diabetes=lambda d: d.type == "Yes")
onset = pm.CurrentStatusModel.from_formula("diabetes ~ ped + bmi", women, time="age")
fit = onset.fit(cov_type="jackknife")
print(fit.summary(intervals="wilks", eform=True))
print(fit.predict_survival({"ped": [0.5, 0.5], "bmi": [25, 35]}, times=[25, 35, 45]))

# Herpes and cervical cancer. The accurate test x was run on 115 women and the cheap test w on all
# 2044. The cheap test errs differently in cases and controls.
herpes = pm.CaseControlModel.from_formula(
    "d ~ x", load("hsv_cervical"), surrogate="w", differential=True
)
fit = herpes.fit()
print(fit.summary(intervals="wilks"))
print(fit.error_params)

# Wages, with a free curve in experience.
wages = pm.PartialSplineModel.from_formula(
    "np.log(wage) ~ education + gender + union + region + married + ethnicity",
    load("cps1985"),
    smooth="experience",
)
print(wages.fit().summary())
fit = wages.fit_regularized()
print(fit.summary())
print(
    "Wage after 10 and 30 years, relative to none:",
    np.exp(fit.nuisance([10, 30]) - fit.nuisance(0)),
)
