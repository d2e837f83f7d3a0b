"""Three semiparametric fits on public data."""

import numpy as np
from datasets import load

import pelmodels as pm

# Did germ-free mice get lung tumours sooner? Each mouse was examined once, at its death.
mice = pm.CurrentStatusModel.from_formula("tumor ~ germfree", load("mice_lung_tumor"), time="time")
fit = mice.fit()
print(fit.summary(intervals="wilks"))
print(fit.predict_survival({"germfree": [0, 1]}, times=[500, 700, 900]))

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
