import io
import os
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pelmodels as pm
from pelmodels.inputs import pickling
from pelmodels.inputs.model import FORMAT_VERSION
from pelmodels.results import saving
from tests import toys
from tests.fixtures import make

FIXTURES = Path(make.__file__).parent


def local_fits(data):
    """Fits that hold functions and classes which another process cannot import."""
    power = 2

    def square(x):
        return x**power

    class Subclass(pm.MomentModel):
        def momcond(self, params):
            return np.column_stack([self.endog - params[0], square(self.endog - params[0]) - 20])

    for engine in toys.ENGINES:
        with toys.formula_engine(engine):
            yield f"local_{engine}", pm.LinearModel.from_formula("y ~ square(w) + d", data).fit()
    yield "subclass", Subclass(data.y, start_params={"mean": 0}).fit()
    closure = pm.MomentModel.from_function(lambda p, x: square(x) - p[0], data.w, {"square": 1})
    yield "closure", closure.fit()
    basis = ["independence", lambda times: square(0.7 ** abs(times[:, None] - times))]
    yield "basis", toys.MODELS["longitudinal"](data, basis=basis).fit()


@pytest.fixture(scope="module")
def fits(data):
    return {**make.fits(data), **dict(local_fits(data))}


def assert_same_answers(found, expected, rtol):
    assert found.keys() == expected.keys()
    for key in expected:
        assert_allclose(found[key], expected[key], rtol=rtol, atol=1e-10, err_msg=key)


def test_round_trip_in_a_new_process(fits, tmp_path):
    for name, res in fits.items():
        res.save(tmp_path / f"{name}.fit")
    (tmp_path / "all.pickle").write_bytes(pickle.dumps(fits))
    script = """if True:
        import pathlib, pickle, sys
        import pelmodels as pm
        from tests.fixtures import make
        folder = pathlib.Path(sys.argv[1])
        answers = {path.stem: make.answers(pm.load(path)) for path in folder.glob("*.fit")}
        pickled = pickle.loads((folder / "all.pickle").read_bytes())
        summaries = {name: str(res.summary()) for name, res in pickled.items()}
        (folder / "answers").write_bytes(pickle.dumps((answers, summaries)))
    """
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=FIXTURES.parents[1], check=True)
    answers, summaries = pickle.loads((tmp_path / "answers").read_bytes())
    for name, res in fits.items():
        assert_same_answers(answers[name], make.answers(res), rtol=1e-6)
        assert summaries[name] == str(res.summary())


@pytest.mark.parametrize("name", make.NAMES)
def test_files_of_format_1_still_load(name):
    expected = make.recorded(1)[name]
    assert_same_answers(make.answers(pm.load(FIXTURES / f"v1_{name}.pickle")), expected, rtol=1e-5)


def test_models_pickle_and_fit_again(fits):
    for name in ("iv", "local_patsy", "closure", "basis", "structural"):
        model = pickle.loads(pickle.dumps(fits[name].model))
        assert_allclose(model.fit().params, fits[name].params)


def test_other_ways_to_load(iv, tmp_path):
    buffer, path = io.BytesIO(), tmp_path / "fit"
    iv.save(buffer)
    iv.save(str(path))
    buffer.seek(0)
    for res in (pm.load(buffer), iv.load(path), pm.MomentResults.load(path), sm.load(path)):
        assert res.params.equals(iv.params)


class TestWriting:
    def test_a_failure_leaves_the_old_file(self, iv, plain, tmp_path, monkeypatch):
        def full(_):
            raise OSError("No space left on device")

        iv.save(tmp_path / "fit")
        monkeypatch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match="No space"):
            plain.save(tmp_path / "fit")
        assert pm.load(tmp_path / "fit").params.equals(iv.params)
        assert os.listdir(tmp_path) == ["fit"]

    @pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
    def test_a_private_file_stays_private(self, iv, tmp_path):
        (tmp_path / "fit").touch(mode=0o600)
        iv.save(tmp_path / "fit")
        assert (tmp_path / "fit").stat().st_mode & 0o777 == 0o600

    def test_an_absent_folder(self, iv, tmp_path):
        with pytest.raises(FileNotFoundError, match="folder does not exist"):
            iv.save(tmp_path / "absent" / "fit")

    def test_a_function_that_cannot_be_saved(self, data, tmp_path):
        stream = (k for k in ())
        model = pm.MomentModel.from_function(lambda p, x: stream and x - p[0], data.y, [0])
        with pytest.raises(pm.InputError, match="cannot be saved"):
            model.fit().save(tmp_path / "fit")
        assert not os.listdir(tmp_path)


class TestBadFiles:
    @pytest.fixture
    def content(self, iv):
        buffer = io.BytesIO()
        iv.save(buffer)
        return buffer.getvalue()

    def test_truncated(self, content):
        for length in (0, 10, 60, 70, len(content) // 2, len(content) - 1):
            with pytest.raises(pm.LoadError, match="truncated"):
                pm.load(io.BytesIO(content[:length]))

    def test_damaged(self, content):
        for place in range(100, len(content) - 20, 997):
            damaged = bytearray(content)
            damaged[place] ^= 1
            with pytest.raises(pm.LoadError, match="damaged"):
                pm.load(io.BytesIO(damaged))

    def test_foreign(self):
        for content in (b"y,x\n1,2\n", pickle.dumps({"params": 1})):
            with pytest.raises(pm.LoadError, match="not a fit saved by pelmodels"):
                pm.load(io.BytesIO(content))

    def test_newer(self, iv, monkeypatch):
        monkeypatch.setattr(saving, "FORMAT_VERSION", FORMAT_VERSION + 1)
        with pytest.raises(pm.LoadError, match=f"format {FORMAT_VERSION + 1} by a newer release"):
            pm.load(io.BytesIO(pickle.dumps(iv)))


class TestRemoveData:
    @staticmethod
    def saved(res, **options):
        buffer = io.BytesIO()
        res.save(buffer, **options)
        return buffer.getvalue()

    @pytest.mark.parametrize("engine", toys.ENGINES)
    def test_the_file_does_not_grow_with_the_rows(self, engine):
        class Subclass(pm.MomentModel):
            def momcond(self, params):
                return self.endog - params[0] * self.extra

        def models(data):
            subclass = Subclass(data.y, k_params=1)
            subclass.extra = data["count"].to_numpy()
            yield subclass
            yield from (build(data, groups="subject") for build in toys.STATIC.values())
            yield pm.MomentModel.from_function(lambda p, _: data.y - p[0], None, [0])
            terms = "bs(w, df=4) + cr(z1, df=3, constraints='center') + center(d) + C(level)"
            yield pm.LinearModel.from_formula(f"y ~ {terms}", data, freq_weights="count")
            yield pm.LinearModel.from_formula("y ~ data['d']", data, eval_env={"data": data})

        with toys.formula_engine(engine):
            small, large = (
                [len(self.saved(model.fit(), remove_data=True)) for model in models(toys.frame(n))]
                for n in (300, 1300)
            )
        assert_allclose(large, small, atol=100)

    def test_what_still_works(self, fits, data):
        for name, res in fits.items():
            bare = pm.load(io.BytesIO(self.saved(res, remove_data=True)))
            assert res.model.endog is not None and res.implied_probs is not None
            assert bare.model.endog is None and bare.implied_probs is None
            assert str(bare.summary()) == str(res.summary()), name
            assert bare.wald_test_terms().table.equals(res.wald_test_terms().table)
            if hasattr(res, "fittedvalues"):
                assert_allclose(bare.predict(make.NEW_ROWS), res.predict(make.NEW_ROWS))
            for call in (bare.model.fit, bare.refit, bare.plot_weights, bare.overid_test):
                with pytest.raises(pm.UnsupportedError, match="remove_data"):
                    call()

    def test_in_place(self, data):
        model = toys.MODELS["iv"](data)
        res = model.fit()
        res.conf_int(method="wilks", names="d")
        res.remove_data()
        assert res.fittedvalues is None and res.model.instrument is None
        assert data.y.to_numpy()[:1].tobytes() not in pickle.dumps(res)
        assert data.y.to_numpy()[:1].tobytes() in pickle.dumps(model.fit())

    def test_no_function_carries_the_rows_along(self, data):
        frame = data.copy()

        def demeaned(x):
            return x - frame.w.mean()

        class Reading(pm.MomentModel):
            def momcond(self, params):
                return frame.y.to_numpy() - params[0]

        def basis(times):
            return np.eye(len(times)) * frame.w.std()

        models = [Reading(data.y, k_params=1), toys.MODELS["longitudinal"](data, basis=basis)]
        for engine in toys.ENGINES:
            with toys.formula_engine(engine):
                models.append(pm.LinearModel.from_formula("y ~ demeaned(w)", data))
        secret = frame.z1.to_numpy()[:1].tobytes()
        for res in (model.fit() for model in models):
            content = self.saved(res, remove_data=True)
            assert secret in self.saved(res) and secret not in content
            assert str(pm.load(io.BytesIO(content)).summary()) == str(res.summary())


def test_two_fits_in_one_stream(iv, plain):
    stream = io.BytesIO()
    iv.save(stream)
    plain.save(stream)
    stream.seek(0)
    assert pm.load(stream).params.equals(iv.params)
    assert pm.load(stream).params.equals(plain.params)


class TestAnotherPython:
    def test_byte_code_names_its_version(self, fits, monkeypatch):
        with monkeypatch.context() as patch:
            patch.setattr(pickling, "_PYTHON", "3.9")
            contents = {name: pickle.dumps(res) for name, res in fits.items()}
            model = pickle.dumps(fits["closure"].model)
        for name in ("local_patsy", "local_formulaic", "subclass", "closure", "basis"):
            with pytest.raises(pm.LoadError, match=r"byte code of Python 3\.9"):
                pm.load(io.BytesIO(contents[name]))
        with pytest.raises(pm.LoadError, match=r"byte code of Python 3\.9"):
            pickle.loads(model)
        assert pm.load(io.BytesIO(contents["function"])).params.equals(fits["function"].params)

    def test_format_1_is_judged_by_the_form_of_its_byte_code(self):
        def function(params, x):
            return np.column_stack([x.y - params[0]])

        content = cloudpickle.dumps(function)
        assert pickling.loads(content).__code__.co_code == function.__code__.co_code
        if sys.version_info >= (3, 11):
            code = function.__code__.co_code
            foreign = content.replace(code, code.replace(bytes(4), bytes(2) + code[:2], 1))
            with pytest.raises(pm.LoadError, match="another Python"):
                pickling.loads(foreign)


def test_the_schema_covers_every_attribute_of_our_models(data):
    for name, res in (make.fits(data) | make.semiparametric_fits()).items():
        assert res.model.__getstate__()["user_attributes"] == {}, name
