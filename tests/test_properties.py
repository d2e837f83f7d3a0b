"""Any small frame gives a verified fit, a flagged failure or one of our errors.

The configuration turns a stray NumPy warning into an error.
"""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pelmodels as pm
from tests import toys

USED = {
    "function": ["y", "d", "w", "z1", "z2"],
    "mean": ["y", "w", "noise"],
    "linear": ["y", "d", "w", "noise"],
    "iv": ["y", "d", "w", "noise", "z1", "z2"],
    "glm": ["count", "w", "noise"],
    "longitudinal": ["y", "d", "w", "noise"],
    "structural": ["a", "b", "c", "w"],
    "quantile": ["y", "d", "w", "noise"],
    "dynamic": ["y", "d", "w", "noise"],
}
FAULTS = {
    "zero": lambda x, other, rng: 0 * x,
    "constant": lambda x, other, rng: 0 * x + 0.1,
    "duplicate": lambda x, other, rng: other,
    "nearly duplicate": lambda x, other, rng: other + 1e-9 * x,
    "huge": lambda x, other, rng: 1e40 * x,
    "too huge": lambda x, other, rng: 1e200 * x,
    "tiny": lambda x, other, rng: 1e-40 * x,
    "shifted": lambda x, other, rng: 1e9 + x,
    "outlier": lambda x, other, rng: np.where(np.arange(len(x)) == 1, 1e12, x),
    "binary": lambda x, other, rng: 1.0 * (x > np.median(x)),
    "one row": lambda x, other, rng: 1.0 * (np.arange(len(x)) == 0),
    "gaps": lambda x, other, rng: np.where(rng.random(len(x)) < 0.3, np.nan, x),
    "empty": lambda x, other, rng: np.nan * x,
}


def damaged(nobs, seed, faults):
    data, rng = toys.frame(nobs, seed), np.random.default_rng(seed)
    for fault, name, other in faults:
        with np.errstate(all="ignore"):
            data[name] = FAULTS[fault](data[name].to_numpy(float), data[other].to_numpy(float), rng)
    return data


def cases(kind):
    column = st.sampled_from(USED[kind])
    faults = st.lists(st.tuples(st.sampled_from(list(FAULTS)), column, column), max_size=2)
    nobs = st.sampled_from([40, 24, 12, 8, 5, 3, 2, 1])
    return st.tuples(nobs, st.integers(0, 99), faults, st.sampled_from(["el", "et", "cue", "etel"]))


def attempt(call):
    """Return the result, or None after an error of ours, and the warnings of ours."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", pm.PelmodelsWarning)
        try:
            result = call()
        except pm.PelmodelsError:
            result = None
    return result, [item.category for item in caught]


def moment_rows(kind, res):
    """The moments at the estimate and the sizes of their terms, without the package's help."""
    model, theta = res.model, np.asarray(res.params)
    if kind == "mean":
        return model.endog - theta, np.abs(model.endog) + np.abs(theta)
    if kind in ("linear", "iv", "glm"):
        index, size = model.exog @ theta, np.abs(model.exog) @ np.abs(theta)
        mean = np.exp(index) if kind == "glm" else index
        size = np.abs(model.endog) + (mean * (1 + size) if kind == "glm" else size)
        instruments = model.instrument if kind == "iv" else model.exog
        return instruments * (model.endog - mean)[:, None], np.abs(instruments) * size[:, None]
    return None


def check(kind, penalized, nobs, seed, faults, method):
    data = damaged(nobs, seed, faults)
    fit = "fit_regularized" if penalized else "fit"
    res, flags = attempt(lambda: getattr(toys.MODELS[kind](data), fit)(method))
    if res is None:
        return "refused"
    table, _ = attempt(lambda: res.summary().as_text())
    assert table is not None
    if not res.converged:
        assert sum(issubclass(flag, pm.ConvergenceWarning) for flag in flags) == 1
        assert "did not converge" in table
        return "flagged"

    selected = res.selected
    assert np.isfinite(res.params).all()
    assert np.isfinite(res.bse[selected]).all() or pm.InferenceWarning in flags
    assert res.statistic > -1e-6
    weights = np.asarray(res.implied_probs)
    assert weights.sum() == pytest.approx(1)
    if not res.moment_alpha and (rows := moment_rows(kind, res)) is not None:
        slack = 1e-4 * np.sqrt((rows[0] ** 2).mean(axis=0)) + 1e-11 * rows[1].max(axis=0)
        dropped = np.isin(res.moment_names, res.dropped_moments)
        # A term that selection drops may take its moment with it.
        used = np.isin(res.moment_names, res.selected_moments) if penalized else ~dropped
        assert used.sum() >= len(selected) - dropped.sum()
        assert (np.abs(weights @ rows[0]) <= slack)[used].all()
        assert pm.RedundantMomentsWarning in flags or not dropped.any()

    ends, flags = attempt(lambda: res.conf_int(method="wilks", names=selected[-1:]))
    if ends is not None and pm.InferenceWarning not in flags:
        estimates, slack = res.params[ends.index], 1e-12 * res.params[ends.index].abs()
        assert (ends[0] <= estimates + slack).all() and (estimates - slack <= ends[1]).all()
    return "verified"


@pytest.mark.parametrize("penalized", [False, True])
@pytest.mark.parametrize("kind", toys.MODELS)
@settings(max_examples=10)
@given(data=st.data())
def test_any_small_frame(kind, penalized, data):
    check(kind, penalized, *data.draw(cases(kind)))


@pytest.mark.parametrize("kind", toys.MODELS)
def test_a_clean_frame_is_verified(kind):
    assert check(kind, False, 100, 0, [], "el") == "verified"
