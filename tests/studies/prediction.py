"""Held-out R² on gene data beside scikit-learn's lasso, and deviance on tumours beside glmnet.

python -m tests.studies.prediction
"""

import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pelmodels as pm
from tests.reference import dataset
from tests.studies.harness import header, row


def held_out(data):
    y, genes, predicted = data.y.to_numpy(), data.drop(columns="y"), np.zeros((3, len(data)))
    for train, test in KFold(5, shuffle=True, random_state=1).split(data):
        model = pm.LinearModel.from_formula("y ~ .", data.iloc[train])
        lasso = make_pipeline(StandardScaler(), LassoCV(cv=5, max_iter=10_000))
        fits = [model.fit_regularized(criterion=criterion) for criterion in ("cv", "ebic")]
        fits.append(lasso.fit(genes.iloc[train], y[train]))
        predicted[:, test] = [fit.predict(genes.iloc[test]) for fit in fits]
    return 1 - ((predicted - y) ** 2).mean(axis=1) / y.var()


def tumours():
    """Return `malignant`, and 80 dummies for the levels of nine scores."""
    data = dataset("breast_cancer")
    return pd.get_dummies(data, columns=data.columns.drop("malignant"), drop_first=True, dtype=int)


def binary_model(data):
    family = sm.families.Binomial()
    return pm.GeneralizedLinearModel.from_formula("malignant ~ .", data, family=family)


def scores(model):
    """Return the score of each parameter, as its group."""
    return [name.rpartition("_")[0] for name in model.exog_names]


def cancer_deviance(part, grouped=False, **options):
    """Return the mean deviance on a third of the rows, of a fit to the others."""
    data = tumours()
    out = np.arange(len(data)) % 3 == part
    with warnings.catch_warnings():
        # A level may occur in the held-out rows alone.
        warnings.simplefilter("ignore", pm.SpecificationWarning)
        model = binary_model(data[~out])
        res = model.fit_regularized(penalty_groups=scores(model) if grouped else None, **options)
    risk = res.predict(data[out])
    return -2 * np.log(np.where(data.malignant[out], risk, 1 - risk)).mean()


def glmnet_deviances():
    model = binary_model(tumours())
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "data.csv", Path(__file__).with_name("glmnet.R")
        pd.DataFrame(np.column_stack([model.endog, model.exog[:, 1:]])).to_csv(path, index=False)
        done = subprocess.run(["Rscript", script, path], capture_output=True, check=True)
    return np.array(done.stdout.split(), dtype=float)


if __name__ == "__main__":
    header("Fit", "Each third", "Mean deviance")
    fits = {"cv.glmnet": glmnet_deviances()}
    for options in ({"criterion": "cv"}, {}, {"grouped": True}):
        fits[str(options)] = [cancer_deviance(part, **options) for part in range(3)]
    for label, losses in fits.items():
        row(label, np.round(losses, 3), f"{np.mean(losses):.3f}")
    print()
    header("Data", '`criterion="cv"`', "EBIC", "`LassoCV`")
    for name in ("riboflavin", "eyedata"):
        row(name, *(f"{value:.3f}" for value in held_out(dataset(name))))
