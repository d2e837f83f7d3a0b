"""The terms that group penalties keep in MASS's birthwt, beside skglm's group lasso.

python -m tests.studies.groups
"""

import numpy as np

import pelmodels as pm
from docs.examples.datasets import from_r
from tests.studies.harness import header, row

TERMS = (
    *("C(race)", "C(np.minimum(ptl, 2))", "C(np.minimum(ftv, 3))"),
    *("bs(age, df=3)", "bs(lwt, df=3)", "smoke", "ht", "ui"),
)
BIRTH_WEIGHT = "bwt ~ " + " + ".join(TERMS)


def group_lasso(y, blocks):
    """Return the terms kept by the BIC of the lasso, and of least squares on its supports."""
    from skglm import GroupLasso

    n, y, widths = len(y), (y - y.mean()) / y.std(), [block.shape[1] for block in blocks]
    x = np.hstack([np.linalg.qr(block - block.mean(axis=0))[0] for block in blocks]) * np.sqrt(n)
    lasso = GroupLasso(widths, weights=np.sqrt(widths), fit_intercept=False, warm_start=True)
    path = [lasso.set_params(alpha=a).fit(x, y).coef_.copy() for a in np.geomspace(0.3, 0.003, 100)]
    refits = [np.linalg.lstsq(x * (fit != 0), y, rcond=None)[0] * (fit != 0) for fit in path]

    def bic(fit):
        return n * np.log(((y - x @ fit) ** 2).sum()) + np.count_nonzero(fit) * np.log(n)

    return [min(fits, key=bic)[np.cumsum(widths) - 1] != 0 for fits in (path, refits)]


if __name__ == "__main__":
    model = pm.LinearModel.from_formula(BIRTH_WEIGHT, from_r("MASS", "birthwt"))
    masks = [np.char.startswith(model.exog_names, term) for term in TERMS]
    header("Fit", "Terms kept")
    kept = {}
    for options in ({}, {"penalty": "mcp"}, {"penalty": "lasso"}, {"criterion": "aic"}):
        params = model.fit_regularized(penalty_groups="terms", **options).params
        kept[str(options)] = [params[mask].any() for mask in masks]
    peers = group_lasso(model.endog, [model.exog[:, mask] for mask in masks])
    kept |= zip(("skglm, BIC", "skglm refitted, BIC"), peers, strict=True)
    for label, mask in kept.items():
        row(label, ", ".join(np.array(TERMS)[mask]))
