import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

import pelmodels as pm
from pelmodels.models import base
from tests import toys


def polars(frame):
    return pytest.importorskip("polars").from_pandas(frame)


CONTAINERS = {
    "nullable": lambda x: x.convert_dtypes(),
    "arrow dtypes": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda x: x.astype(object),
    "polars": polars,
    "lazy": lambda x: polars(x).lazy(),
    "arrow": lambda x: pytest.importorskip("pyarrow").Table.from_pandas(x),
    "dict": lambda x: x.to_dict("list"),
    "records": lambda x: x.to_records(index=False),
}
UNNAMED = {
    "lists": lambda x: x.to_numpy().tolist(),
    "masked": lambda x: np.ma.masked_invalid(x.to_numpy()),
    "sparse": lambda x: sparse.csr_array(x.to_numpy()),
}


@pytest.mark.parametrize("kind", [*CONTAINERS, *UNNAMED])
def test_containers(data, kind):
    exog = sm.add_constant(data[["d", "count"]].mask(data.index.to_series() == 4, axis=0))
    expected = sm.OLS(data.y, exog, missing="drop").fit()
    model = pm.LinearModel(data.y.to_numpy(), {**CONTAINERS, **UNNAMED}[kind](exog), missing="drop")
    assert_allclose(model.fit().params, expected.params)
    assert model.exog_names == (["const", "x1", "x2"] if kind in UNNAMED else list(exog))
    if kind in CONTAINERS:
        res = pm.LinearModel.from_formula("y ~ d + count", CONTAINERS[kind](data.drop(4))).fit()
        assert_allclose(res.params, expected.params)
        assert_allclose(res.predict(CONTAINERS[kind](data.head(3))), expected.fittedvalues[:3])


def test_disagreeing_indexes(data):
    other, exog = data[::-1], data[["d", "w"]]
    poisson = pm.GeneralizedLinearModel(data["count"], exog, sm.families.Poisson(), offset=data.a)
    for call in (
        lambda: pm.LinearModel(other.y, exog),
        lambda: pm.LinearModel(data.y, {"d": other.d, "w": other.w}),
        lambda: pm.MeanModel(data.y, freq_weights=other["count"]),
        lambda: pm.IVModel(data.y, exog, other[["z1", "w"]]),
        lambda: pm.LongitudinalModel(data.y, exog, data.subject, time=other.visit),
        lambda: pm.StructuralModel(data, "f =~ a + b + c", groups=other.subject),
        lambda: pm.LinearModel.from_formula("y ~ d", {"y": data.y, "d": other.d}),
        lambda: pm.LinearModel.from_formula("y ~ x", data, eval_env={"x": other.d}),
        lambda: pm.MomentModel.from_function(toys.iv_moments, {**data, "y": other.y}, [0, 1, 0]),
        lambda: poisson.fit().predict(exog, offset=other.a),
        *(lambda b=build: b(data, groups=other.subject) for build in toys.MODELS.values()),
    ):
        with pytest.raises(pm.InputError, match=r"index of .* differs"):
            call()


def test_columns_are_matched_by_name_in_prediction(data):
    res = pm.LinearModel(data.y, data[["d", "w"]]).fit()
    assert_allclose(res.predict(data[["w", "z1", "d"]]), res.fittedvalues)
    with pytest.raises(pm.InputError, match="lacks the columns d"):
        res.predict(data[["w", "z1"]])


def test_an_option_that_names_a_column_is_read_from_new_rows(data):
    data["years"] = 1 + data.visit
    res = toys.MODELS["glm"](data, exposure="years").fit()
    assert_allclose(res.predict(data.assign(years=2 * data.years)), 2 * res.fittedvalues)
    assert res.predict(data.iloc[3]).item() == pytest.approx(res.fittedvalues[3])


def test_a_blank_group_is_missing(data):
    data["subject"] = data.subject.astype(str).mask(data.index < 2, " ")
    assert toys.MODELS["linear"](data, groups="subject").fit().nobs == 58
    assert pm.MeanModel(data.y, groups=data.subject, missing="drop").fit().nobs == 58


@pytest.mark.parametrize("dtype", ["int8", "uint64"])
def test_integers_do_not_wrap(data, dtype):
    data["big"] = (np.iinfo(dtype).max // (1 + data.visit.astype(object))).astype(dtype)
    model = pm.LinearModel.from_formula("y ~ I(big * 2)", data)
    assert_allclose(model.exog[:, 1], 2 * data.big.astype(float))


@pytest.mark.filterwarnings("ignore:.*statistic is inflated")
@pytest.mark.parametrize("kind", toys.MODELS)
def test_fits_and_their_inputs_leave_each_other_alone(data, kind):
    data = data.assign(y=data.y.astype("Float64").mask(data.index == 2), level=data.level + " ")
    before = data.copy(deep=True)
    model = toys.MODELS[kind](data)
    state = copy.deepcopy(model.endog), set(model._lasting())
    res = model.fit_regularized(alpha=0.1, moment_alpha=0)
    ends = res.conf_int(method="wilks", names=res.selected[:1])
    pd.testing.assert_frame_equal(data, before)
    assert np.array_equal(model.endog, state[0]) and set(model._lasting()) == state[1]

    data.loc[:, ["y", "w", "a"]] = 0.0
    again = model.fit_regularized(alpha=0.1, moment_alpha=0)
    pd.testing.assert_frame_equal(again.conf_int(method="wilks", names=res.selected[:1]), ends)


def test_read_only_arrays(data):
    y, exog = data.y.to_numpy(copy=True), np.array(data[["d", "w"]], order="F")
    y.flags.writeable = exog.flags.writeable = False
    assert_allclose(pm.LinearModel(y, exog).fit().params, np.linalg.lstsq(exog, y, rcond=None)[0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: None, "exog must be an array or a frame; got None"),
        (lambda x: x.to_numpy()[:50], "exog has 50 rows, but endog has 60"),
        (lambda x: x.to_numpy()[:, :, None], r"exog must be .* got shape \(60, 2, 1\)"),
        (lambda x: x[[]], "exog must have rows and columns"),
        (lambda x: x[["d", "d"]], "several columns named d"),
        (lambda x: x.assign(w=x.w.mask(x.index == 7, np.inf)), r"infinite .* \(w; rows 7\)"),
        (lambda x: x.assign(w=x.w.mask(x.index == 7)), r"missing .* \(w; rows 7\)"),
        (lambda x: x.assign(w=1e100 * x.w), "'w' of exog .* Rescale"),
        (lambda x: x + 1j, "real numbers"),
    ],
)
def test_bad_arrays(data, change, message):
    with pytest.raises(pm.InputError, match=message):
        pm.LinearModel(data.y, change(data[["d", "w"]]))


def test_matrices_past_the_limit_are_not_allocated():
    rows = 100_000
    for exog in (np.broadcast_to(True, (rows, rows)), sparse.eye_array(rows)):
        with pytest.raises(pm.TooLargeError, match="100,000 × 100,000"):
            pm.LinearModel(np.ones(rows), exog)


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("method", "gmm", "'el', 'et', 'cue', 'etel'; got 'gmm'"),
        ("cov_type", "HC0", "'efficient'.*got 'HC0'"),
        ("adjusted", "False", "True or False; got 'False'"),
        ("maxiter", 1.5, "whole number.*got 1.5"),
        ("tol", 0, "above 0; got 0"),
        ("start_params", [1, 2], r"4 values.*got shape \(2,\)"),
        ("start_params", {"d": 1}, "no value for Intercept"),
        ("penalty", "ridge", "'scad'.*got 'ridge'"),
        ("moment_penalty", pm.SCAD, r"SCAD\(a=3.7\); got <class"),
        ("alpha", -1, "at least 0.*got -1"),
        ("alpha", True, "got True"),
        ("alpha", [], r"got \[\]"),
        ("moment_alpha", "0.1", "got '0.1'"),
        ("criterion", "mse", "'abic'.*got 'mse'"),
        ("penalty_weights", {"nois": 0}, "Did you mean 'noise'"),
        ("penalty_weights", [0, 1, 1, -1], "at least 0; got -1"),
        ("max_nonzero", -1, "at least 0; got -1"),
        ("cv", 1, "at least 2; got 1"),
        ("rng", "seed", "Generator; got 'seed'"),
        ("n_jobs", 0, "-1 for all; got 0"),
    ],
)
def test_bad_options_raise_before_any_iteration(data, monkeypatch, option, value, message):
    for solver in ("fit_plain", "Estimators"):
        monkeypatch.setattr(base, solver, lambda *_: pytest.fail("the solver was called"))
    with pytest.raises(pm.InputError, match=f"{option} .*{message}"):
        toys.MODELS["linear"](data).fit_regularized(**{option: value})


def test_option_strings_ignore_letter_case(data):
    model = toys.MODELS["linear"](data, missing="DROP")
    loud = model.fit_regularized("ET", penalty="MCP", criterion="BIC", cov_type="Implied")
    quiet = model.fit_regularized("et", penalty="mcp", criterion="bic", cov_type="implied")
    assert str(loud.summary(intervals="Wald")) == str(quiet.summary(intervals="wald"))
