"""The same numbers on any workers, and a prompt end to Ctrl-C."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import pelmodels as pm
from pelmodels.parallel import Runner, numerics
from tests import toys


def repeated_work(n_jobs):
    wide = pm.LinearModel.from_formula("y ~ .", toys.wide_frame())
    res = wide.fit_regularized(criterion="cv", n_jobs=n_jobs)
    narrow = toys.MODELS["iv"](toys.frame(80)).fit_regularized(criterion="cv", n_jobs=n_jobs)
    options = {"n_resamples": 39, "rng": 5, "n_jobs": n_jobs}
    found = [
        res.path.cv,
        res.conf_int(method="projected", names=range(6), n_jobs=n_jobs),
        res.overid_test(**options).moments,
        narrow.path.cv,
        narrow.conf_int(method="wilks", calibration="bartlett", **options | {"n_resamples": 299}),
    ]
    return np.concatenate([np.ravel(values) for values in found])


@pytest.fixture(scope="module")
def serial():
    return repeated_work(1)


def test_two_processes_give_the_serial_numbers(serial):
    assert_allclose(repeated_work(2), serial, rtol=1e-10)


def blas_threads(_):
    return max(p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas")


def test_each_worker_has_one_blas_thread():
    with joblib.parallel_config("loky", inner_max_num_threads=2):
        assert Runner(2).map(blas_threads, range(4), "tasks") == [1, 1, 1, 1]


def test_threads_that_overlap_leave_the_users_blas_setting():
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    def fit():
        with numerics():
            seen.append(blas_threads(None))
            entered.set()
            may_leave.wait()

    with ThreadPoolExecutor(1) as setter:
        # Some versions of threadpoolctl reserve the pools for a living thread that has set them.
        limiter = setter.submit(threadpoolctl.threadpool_limits, 2, "blas").result()
    with limiter:
        first = threading.Thread(target=fit, daemon=True)
        first.start()
        entered.wait()
        with numerics():
            may_leave.set()
            first.join()
        assert (seen, blas_threads(None)) == ([1], 2)


def test_a_function_may_fill_a_large_buffer_in_a_worker():
    def moments(params, data):
        return np.subtract(data["x"], params, out=data["buffer"][:80])

    x = np.random.default_rng(0).normal([1, 0, 0], size=(80, 3))
    model = pm.MomentModel.from_function(moments, {"x": x, "buffer": np.zeros((10**5, 3))}, [0] * 3)
    alone, shared = (model.fit_regularized(criterion="cv", n_jobs=k) for k in (1, 2))
    assert_allclose(shared.path.cv, alone.path.cv, rtol=1e-10)


@pytest.fixture
def client():
    distributed = pytest.importorskip("distributed")
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def test_dask_gives_the_serial_numbers(client, serial):
    with joblib.parallel_config("dask"):
        assert_allclose(repeated_work(None), serial, rtol=1e-10)
        assert os.getpid() not in Runner().map(lambda _: os.getpid(), range(4), "tasks")


def test_dask_survives_the_death_of_a_worker(client, tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def moments(params, x):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return np.column_stack([x - params[0], (x - params[0]) ** 3])

    x = np.random.default_rng(0).normal(size=60)
    res = pm.MomentModel.from_function(moments, x, {"mean": 0}).fit()
    # Enough draws for several stacks, since a single one needs no worker.
    options = {"calibration": "bartlett", "n_resamples": 399, "rng": 0}
    expected = res.lr_test("mean = 0.2", **options)
    with joblib.parallel_config("dask"):
        assert res.lr_test("mean = 0.2", **options).pvalue == pytest.approx(expected.pvalue, 1e-10)
    assert marker.exists()


def test_progress_is_shown_only_when_asked(capsys):
    res = toys.MODELS["linear"](toys.frame()).fit_regularized()
    res.conf_int(method="projected")
    assert capsys.readouterr() == ("", "")
    res.conf_int(method="projected", progress=True)
    assert "4/4" in capsys.readouterr().err


ENDLESS = """
import signal
import numpy as np
import pelmodels as pm

signal.signal(signal.SIGINT, signal.default_int_handler)
res = pm.MeanModel(np.random.default_rng(0).normal(size=2000)).fit()
try:
    res.lr_test("y = 0", calibration="bootstrap", n_resamples=10**6, n_jobs={}, progress=True)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_long_call(n_jobs):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ENDLESS.format(n_jobs)], **pipes) as child:
        try:
            # The progress bar shows that the resampling has begun.
            child.stderr.read(5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].strip() == b"interrupted"
        finally:
            child.kill()
