"""How quickly does employment follow wages, in 738 Spanish firms from 1983 to 1990?"""

from datasets import from_r

import pelmodels as pm

data = from_r("plm", "Snmesp")
formula = "n ~ lag(n, 1) + lag(n, 2) + w + lag(w, 1) + k"
panel = {"groups": "firm", "time": "year", "time_effects": True}
res = pm.DynamicPanelModel.from_formula(formula, data, **panel).fit()
print(res.summary(names=["lag(n, 1)", "lag(n, 2)", "w", "lag(w, 1)", "k"], intervals="wilks"))

system = pm.DynamicPanelModel.from_formula(formula, data, system=True, **panel).fit()
print("With the equations in levels:", system.overid_test())


def long_run(params):
    return (params["w"] + params["lag(w, 1)"]) / (1 - params["lag(n, 1)"] - params["lag(n, 2)"])


print(
    "Long-run wage elasticity:",
    long_run(res.params),
    res.conf_int_function(long_run, method="wald"),
)
