"""The data and the results of a user's moment function."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm

from_function = pm.MomentModel.from_function


def mean_and_variance(params, x):
    error = np.asarray(x) - params[0]
    return np.column_stack([error, error**2 - params[1]])


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda y: y.to_numpy(), lambda data: data),
        (lambda y: y.tolist(), lambda data: data),
        (lambda y: y.astype("Float64"), lambda data: data.to_numpy()),
        (lambda y: y.astype("Float64").to_frame(), lambda data: data.y),
        (lambda y: (y.to_numpy(), y.to_numpy()), lambda data: data[1]),
        (lambda y: {"y": y / 2, "factor": 2}, lambda data: data["y"] * data["factor"]),
        (
            lambda y: pytest.importorskip("polars").from_pandas(y.to_frame()),
            lambda data: data.get_column("y"),
        ),
    ],
)
def test_missing_rows_in_each_container(data, pack, unpack):
    def func(params, data):
        return mean_and_variance(params, unpack(data))

    y = data.y.mask(data.index == 3)
    res = from_function(func, pack(y), [0, 1], missing="drop").fit()
    assert_allclose(res.params, [y.mean(), y.var(ddof=0)])
    assert res.nobs == 59
    for missing in ("none", "raise"):
        with pytest.raises(pm.InputError, match=r'rows 3.*missing="drop"'):
            from_function(func, pack(y), [0, 1], missing=missing)


class Lagged(pm.MomentModel):
    def momcond(self, params):
        return mean_and_variance(params, np.diff(self.endog))


def test_lags_give_fewer_rows_than_the_data(data):
    def func(params, y):
        return mean_and_variance(params, np.diff(y))

    for model in (Lagged(data.y, k_params=2), from_function(func, data.y, [0, 1])):
        res = model.fit()
        assert_allclose(res.params, [data.y.diff().mean(), data.y.diff().var(ddof=0)])
        assert len(res.implied_probs) == len(res.get_influence()) == 59
    with pytest.raises(pm.InputError, match="59 rows, but groups has 60"):
        Lagged(data.y, k_params=2, groups=data.subject).fit()
    with pytest.raises(pm.InputError, match=r"groups has 60 values.* 59 rows"):
        from_function(func, data.y, [0, 1], groups=data.subject)


def test_a_transposed_result_is_noticed_without_data(data):
    with pytest.raises(pm.InputError, match="Transpose"):
        from_function(lambda params, _: mean_and_variance(params, data.y).T, None, [0, 1])


def test_the_function_cannot_change_the_users_data(data):
    def careless(params, frame):
        frame["error"] = frame.y - params[0]
        return frame[["error"]]

    res = from_function(careless, data, {"mean": 0}).fit()
    assert res.params["mean"] == pytest.approx(data.y.mean())
    assert res.moment_names == ["error"] and "error" not in data


@pytest.mark.parametrize("start", [None, [], {}, ["a", "b"], [0, np.nan], [[0, 1]]])
def test_bad_start_values(data, start):
    with pytest.raises(pm.InputError, match="start_params"):
        from_function(mean_and_variance, data.y, start)


def test_a_model_without_moments_or_parameters(data):
    with pytest.raises(pm.UnsupportedError, match="momcond"):
        pm.MomentModel(data.y, k_params=1).fit()
    with pytest.raises(pm.InputError, match="pass start_params"):
        Lagged(data.y).fit()
