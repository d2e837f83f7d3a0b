"""Who voted for Dole in 1996? Data from the American National Election Studies."""

import statsmodels.api as sm

import pelmodels as pm

data = sm.datasets.anes96.load_pandas().data
formula = "vote ~ PID + selfLR + ClinLR + DoleLR + age + educ + TVnews"
model = pm.GeneralizedLinearModel.from_formula(formula, data, family=sm.families.Binomial())
res = model.fit_regularized()
print(res.summary(intervals="wilks"))
