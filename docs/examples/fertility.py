"""Does schooling lower the number of children? 4361 women in Botswana."""

import statsmodels.api as sm
from datasets import from_r

import pelmodels as pm

data = from_r("wooldridge", "fertil2")
controls = "children ~ age + agesq + urban"
# Women who were born in the first half of a year have less schooling.
instrumented = f"{controls} + [educ ~ frsthalf]"
models = {
    "Poisson": (f"{controls} + educ", sm.families.Poisson()),
    "IV, additive": (instrumented, sm.families.Poisson()),
    "IV, multiplicative": (instrumented, sm.families.Tweedie(var_power=2)),
}
fits = {
    label: pm.GeneralizedLinearModel.from_formula(formula, data, family=family).fit()
    for label, (formula, family) in models.items()
}
print(pm.compare(fits, names=["educ"]))
print(fits["IV, additive"].summary(names=["educ"], intervals="wilks"))
