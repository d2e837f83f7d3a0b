"""What the first release offered and gave still holds. `fixtures/released.py` made the record."""

import functools
import gzip
import importlib
import inspect
import io
import json
import pickle
import pkgutil
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pelmodels as pm
from pelmodels.inputs.model import FORMAT_VERSION
from tests.fixtures import make, released, write
from tests.semiparametric import samples

RECORD = json.loads(released.RECORD.read_text())
STATES = pickle.loads(gzip.decompress(released.STATES.read_bytes()))
FILES_2, ANSWERS_2 = write.saved(2), make.recorded(2)

# The record holds numbers, whether or not their intervals deserve a caution.
pytestmark = pytest.mark.filterwarnings("ignore::pelmodels.InferenceWarning")


@functools.cache
def fitted(name):
    return released.FITS[name]()


def assert_holds(found, expected, where=""):
    """Everything expected is found. A mapping may have grown."""
    if isinstance(expected, dict):
        assert isinstance(found, dict), where
        for key, value in expected.items():
            assert key in found, f"{where} lacks {key}"
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        assert isinstance(found, list) and len(found) == len(expected), (where, found)
        for place, pair in enumerate(zip(found, expected, strict=True)):
            assert_holds(*pair, f"{where}/{place}")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-8, nan_ok=True), where
    else:
        assert found == expected, where


def assert_same_contents(res, expected):
    assert_holds(released.attributes(res, expected["results"]), expected["results"])
    assert_holds(released.attributes(res.model, expected["model"]), expected["model"], "model")
    assert released.tables(res) == expected["tables"]


def assert_accepts(owner, call):
    """`owner` has the member, and it takes each call that `name(arguments)` took."""
    name, bracket, arguments = call.partition("(")
    assert hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ()), call
    if not bracket:
        return
    stub = eval(f"lambda {arguments[:-1]}: None", {"Fraction": Fraction})
    old = inspect.signature(stub).parameters
    new = inspect.signature(getattr(owner, name)).parameters
    where = f"{owner.__name__}.{call}"
    for place, was in enumerate(old.values()):
        if was.kind in (was.VAR_POSITIONAL, was.VAR_KEYWORD):
            assert was.kind in [argument.kind for argument in new.values()], where
            continue
        assert was.name in new, f"{where} lacks {was.name}"
        now = new[was.name]
        if was.kind == was.KEYWORD_ONLY:
            assert now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD), where
        else:
            assert (now.kind, list(new).index(now.name)) == (was.kind, place), where
        # None leaves these to the fit, and the numbers show that it picks the same.
        left_to_model = now.name in ("cov_type", "intervals", "method") and now.default is None
        assert was.default in (was.empty, now.default) or left_to_model, f"{where}: {now}"
    for now in new.values():
        optional = now.default is not now.empty or now.kind in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
        assert optional or now.name in old, f"{where} requires {now.name}"


class TestInterface:
    def test_names(self):
        for call in RECORD["names"]:
            assert call.partition("(")[0] in pm.__all__
            assert_accepts(pm, call)

    @pytest.mark.parametrize("name", RECORD["classes"])
    def test_classes(self, name):
        cls, was = getattr(pm, name), RECORD["classes"][name]
        assert getattr(importlib.import_module(was["module"]), name) is cls
        for base in was["bases"]:
            assert issubclass(cls, pkgutil.resolve_name(base))
        for call, owners in RECORD["members"].items():
            if name in owners:
                assert_accepts(cls, call)

    @pytest.mark.parametrize("name", RECORD["attributes"])
    def test_attributes_of_fits_and_models(self, name):
        res = fitted(name)
        for thing, names in zip((res, res.model), RECORD["attributes"][name], strict=True):
            assert not set(names) - set(dir(thing))

    def test_attributes_of_what_fits_hand_out(self):
        for thing in released.products():
            assert not set(RECORD["products"][type(thing).__name__]) - set(dir(thing))


@pytest.mark.parametrize("name", RECORD["numbers"])
def test_numbers(name):
    assert_holds(released.numbers(fitted(name)), RECORD["numbers"][name])


@pytest.mark.skipif(
    int(np.__version__[0]) < 2 or int(pd.__version__[0]) < 3,
    reason="NumPy 2 and pandas 3 wrote these files",
)
class TestFormat1:
    @pytest.mark.parametrize("name", RECORD["saved"])
    def test_fits_load_whole(self, name):
        assert_same_contents(pm.load(released.FOLDER / f"v1_{name}.pickle"), RECORD["saved"][name])

    @pytest.mark.parametrize("kind", RECORD["models"])
    def test_models_load_whole_and_fit_again(self, kind):
        model, expected = pickle.loads(STATES["models"][kind]), RECORD["models"][kind]
        assert_holds(released.attributes(model, expected), expected)
        res = model.fit()
        assert_holds(released.digest(res.summary_frame()), RECORD["numbers"][kind]["frame"])
        assert released.tables(res) == RECORD["numbers"][kind]["tables"]

    @pytest.mark.parametrize("name", RECORD["bare"])
    def test_fits_without_data_load_whole_and_save_again(self, name):
        res = pm.load(io.BytesIO(STATES["bare"][name]))
        for loaded in (res, pickle.loads(pickle.dumps(res))):
            assert_same_contents(loaded, RECORD["bare"][name])
        with pytest.raises(pm.UnsupportedError, match="remove_data"):
            res.model.fit()

    @pytest.mark.parametrize("name", ["linear", "iv", "glm", "longitudinal", "profile", "spline"])
    def test_fits_without_data_predict(self, name):
        rows = samples.frame(3) if name in samples.MODELS else make.NEW_ROWS
        res = pm.load(io.BytesIO(STATES["bare"][name]))
        assert_allclose(res.predict(rows), fitted(name).predict(rows), rtol=1e-5)


class TestFormat2:
    @pytest.mark.parametrize("name", ANSWERS_2)
    def test_fits_load_whole(self, name):
        res = pm.load(io.BytesIO(FILES_2[name]))
        assert_holds(write.holdings(res, rows=not name.endswith("bare")), ANSWERS_2[name])

    def test_the_format_that_is_written_has_files(self):
        assert write.saved(FORMAT_VERSION).keys() == make.recorded(FORMAT_VERSION).keys()
