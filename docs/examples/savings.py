"""What a 401(k) plan adds to net financial assets, along their distribution."""

import matplotlib.pyplot as plt
import numpy as np
from datasets import from_r

import pelmodels as pm

data = from_r("wooldridge", "k401ksubs")
controls = "nettfa ~ inc + incsq + age + agesq + marr + fsize"
# Savers choose to take part, but their employers decide who may.
formulas = {"As if random": f"{controls} + p401k", "Instrumented": f"{controls} + [p401k ~ e401k]"}
levels = [0.1, 0.25, 0.5, 0.75, 0.9]

figure, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
for label, formula in formulas.items():
    fits = {str(q): pm.QuantileModel.from_formula(formula, data, quantile=q).fit() for q in levels}
    print(label, pm.compare(fits, names=["p401k"], intervals="wald"), sep="\n")
    ax.plot(levels, [res.params["p401k"] for res in fits.values()], "o-", label=label)
    ends = np.array([res.conf_int().loc["p401k"] for res in fits.values()])
    ax.fill_between(levels, *ends.T, alpha=0.2)
print(fits["0.5"].summary(names=["p401k"], intervals="wilks"))
ax.set(xlabel="Quantile", ylabel="Effect of taking part, $1000", xticks=levels, ylim=0)
ax.legend(frameon=False)
figure.savefig("savings.png", dpi=130)
