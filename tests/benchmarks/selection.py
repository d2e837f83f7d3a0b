"""Cross-validated logistic selection: `python -m tests.benchmarks.selection`."""

from sklearn.linear_model import LogisticRegressionCV
from threadpoolctl import threadpool_limits

from tests.benchmarks.measure import report, timed
from tests.studies.prediction import binary_model, tumours


def logistic():
    model = binary_model(tumours())
    peer = LogisticRegressionCV(Cs=20, cv=5, penalty="l1", solver="liblinear")
    seconds, res = timed(lambda: model.fit_regularized(criterion="cv"), budget=3)
    theirs, fitted = timed(lambda: peer.fit(model.exog[:, 1:], model.endog), budget=3)
    kept = f"keeps {len(res.selected) - 1} terms, and it {(fitted.coef_ != 0).sum()}"
    report("Cross-validated logit, 683 × 80", seconds, "LogisticRegressionCV", theirs, kept)


if __name__ == "__main__":
    with threadpool_limits(1):
        logistic()
