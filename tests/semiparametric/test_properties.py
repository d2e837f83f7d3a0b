"""Any small frame gives a verified fit, a flagged failure or one of our errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pelmodels.exceptions import PelmodelsError, PelmodelsWarning
from tests.semiparametric.samples import MODELS, build, frame

DAMAGE = {
    "constant": lambda x, other, rng: 0 * x + 1,
    "duplicate": lambda x, other, rng: other,
    "nearly duplicate": lambda x, other, rng: other + 1e-6 * x,
    "huge": lambda x, other, rng: x * 1e50,
    "tiny": lambda x, other, rng: x * 1e-50,
    "far origin": lambda x, other, rng: x + 1e9,
    "missing": lambda x, other, rng: x.mask(rng.uniform(size=len(x)) < 0.3),
    "outlier": lambda x, other, rng: x.mask(x.index == 0, 1e8),
    "rounded": lambda x, other, rng: x.round(),
    "binary": lambda x, other, rng: 1.0 * (x > x.median()),
    "rare": lambda x, other, rng: 1.0 * (x == x.max()),
    "skewed": lambda x, other, rng: np.exp(5 * x.clip(-4, 4)),
}
COLUMNS = ["response", "first", "b", "option"]


def damaged(kind, nobs, seed, damages):
    _, response, first, options = MODELS[kind]
    data, rng = frame(nobs, seed), np.random.default_rng(seed)
    data["z"] = data.a.where(np.arange(nobs) % 2 == 0)
    roles = [response, first, "b", options.get("surrogate", "t")]
    roles = dict(zip(COLUMNS, roles, strict=True))
    for damage, role, other in damages:
        data[roles[role]] = DAMAGE[damage](data[roles[role]], data[roles[other]], rng)
    return data


def check(kind, data, how):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.simplefilter("always", PelmodelsWarning)
        try:
            model = build(kind, data)
            fit = model.fit_regularized() if how == "sparse" else model.fit(how, maxiter=30)
        except PelmodelsError:
            return "error"
        flagged = bool(caught)
        fit.summary().as_text()
        fit.predict()
        selected = fit.params.index.isin(fit.selected)
        if not flagged:
            assert np.isfinite(fit.params).all() and np.isfinite(fit.llf)
            assert (fit.bse[selected] > 0).all() and np.isfinite(fit.bse[selected]).all()
            assert fit.converged or how == "required"
        if fit.converged and how != "sparse":
            root = np.asarray(fit._cov_root)
            for step in 0.1 * np.concatenate([root.T, -root.T]):
                assert not model.profile_loglike(fit.params + step) > fit.llf + 1e-3
        if kind != "case_control":
            ends = fit.conf_int(method="wilks", names=fit.selected[-1:])
            assert caught or not pd.isna(ends).any(axis=None)
    return "flagged" if flagged else "fit"


cases = st.tuples(
    st.integers(1, 40),
    st.integers(0, 1000),
    st.lists(st.tuples(st.sampled_from(list(DAMAGE)), *2 * [st.sampled_from(COLUMNS)]), max_size=3),
)


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=15)
@given(case=cases, how=st.sampled_from([None, "required"]))
def test_any_frame_is_fitted_flagged_or_refused(kind, case, how):
    check(kind, damaged(kind, *case), how)


@given(case=cases)
def test_any_frame_is_selected_from_flagged_or_refused(case):
    check("spline", damaged("spline", *case), "sparse")
