"""Held-out R² on the public gene data, beside scikit-learn's lasso.

python -m tests.studies.prediction
"""

import numpy as np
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


if __name__ == "__main__":
    header("Data", '`criterion="cv"`', "EBIC", "`LassoCV`")
    for name in ("riboflavin", "eyedata"):
        row(name, *(f"{value:.3f}" for value in held_out(dataset(name))))
