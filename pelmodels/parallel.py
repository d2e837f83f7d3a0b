"""Run independent tasks in order, on joblib when there are workers to use."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def numerics(cells: float = 0) -> Iterator[None]:
    """The setting for numerical work on a matrix with this many cells.

    Overflow on the way to a rejected step is expected, and results are checked instead. Small
    problems get one BLAS thread: NumPy and SciPy each bring a pool, and the two fight over cores.
    """
    with np.errstate(all="ignore"):
        if cells > 1e7:
            yield
        else:
            with _thread_pools().limit(limits=1, user_api="blas"):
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
        yield from joblib.Parallel(self.n_jobs, return_as="generator" if streaming else "list")(
            calls
        )
