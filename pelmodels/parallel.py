"""Run independent tasks in order, on joblib when there are workers to use."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Below this many cells, NumPy's and SciPy's thread pools lose more to each other than they gain.
_THREADED_CELLS = 1e7
_LIMIT_LOCK = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _one_blas_thread() -> AbstractContextManager[object]:
    """Limit only the pools that still have several threads.

    A pool may be the whole process's. If another thread has limited it, its present size is not
    the user's setting, and must not be restored.
    """
    with _LIMIT_LOCK:
        paths = [pool.filepath for pool in _blas().lib_controllers if pool.num_threads != 1]
        return _blas().select(filepath=paths).limit(limits=1) if paths else nullcontext()


@contextmanager
def numerics(cells: float = 0) -> Iterator[None]:
    """The setting for numerical work on a matrix with this many cells.

    Overflow on the way to a rejected step is expected, and results are checked instead.
    """
    with (
        np.errstate(all="ignore"),
        nullcontext() if cells > _THREADED_CELLS else _one_blas_thread(),
    ):
        yield


def _run_batch(task: Callable[[T], R], batch: Sequence[T]) -> list[R]:
    with numerics():
        return [task(item) for item in batch]


@dataclass(frozen=True)
class Runner:
    """How to run repeated work. One BLAS thread per task makes the result the same for any."""

    n_jobs: int | None = None
    progress: bool = False

    def map(self, task: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Return `task(item)` for each item."""
        results: list[R] = []
        with self.bar(len(items), label) as advance:
            for batch in self._batches(task, items):
                results += batch
                advance(len(batch))
        return results

    @contextmanager
    def bar(self, total: int | None, label: str) -> Iterator[Callable[[int], Any]]:
        """Yield a function that advances a progress bar, if one was asked for."""
        if not self.progress:
            yield lambda done: None
            return
        from tqdm.auto import tqdm

        with tqdm(total=total, desc=label) as bar:
            yield bar.update

    def _batches(self, task: Callable[[T], R], items: Sequence[T]) -> Iterator[list[R]]:
        # Without joblib loaded, nobody can have chosen a backend.
        workers = 1
        if len(items) > 1 and (self.n_jobs not in (None, 1) or "joblib" in sys.modules):
            import joblib

            workers = joblib.effective_n_jobs(self.n_jobs)
        if workers == 1:
            with numerics():
                yield from ([task(item)] for item in items)
            return
        size = -(-len(items) // (workers * (16 if self.progress else 4)))
        calls = (
            joblib.delayed(_run_batch)(task, items[start : start + size])
            for start in range(0, len(items), size)
        )
        backend, _ = joblib.parallel.get_active_backend()
        streaming = getattr(backend, "supports_return_generator", False)
        # Large arrays reach the workers as shared maps, which a user's function may write to.
        yield from joblib.Parallel(
            self.n_jobs, return_as="generator" if streaming else "list", mmap_mode="c"
        )(calls)
