"""How many threads to start, and how to keep BLAS from adding its own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController


@cache
def _count_cpus() -> int:
    return int(cpu_count())


def count_workers(n_jobs: int | None) -> int:
    """Resolve `n_jobs` to a number of threads on this machine, whatever backend is active."""
    if n_jobs is None:
        return min(int(effective_n_jobs(None)), _count_cpus())
    return n_jobs if n_jobs > 0 else max(1, _count_cpus() + 1 + n_jobs)


class _BlasLimit:
    """BLAS thread counts belong to the process, so overlapping fits share one limit: the lowest
    request holds, and the last to leave restores what the first one found."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._requests: list[int] = []
        self._originals: list[int] = []

    @contextmanager
    def hold(self, threads: int) -> Iterator[None]:
        with self._lock:
            if not self._requests:
                self._originals = [library.num_threads for library in _blas_libraries()]
            self._requests.append(threads)
            self._apply()
        try:
            yield
        finally:
            with self._lock:
                self._requests.remove(threads)
                self._apply()

    def _apply(self) -> None:
        for library, original in zip(_blas_libraries(), self._originals, strict=True):
            library.set_num_threads(min([original, *self._requests]))


@cache
def _blas_libraries() -> list:
    # Finding the libraries takes milliseconds, which is longer than a small fit.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


_limit = _BlasLimit()


@contextmanager
def limit_blas(threads: int = 1) -> Iterator[None]:
    """Let BLAS use at most this many threads. Safe to enter from several threads at once."""
    with _limit.hold(threads):
        yield


@contextmanager
def share_cpus(n_workers: int) -> Iterator[None]:
    """Divide the processors among workers that each call BLAS."""
    if n_workers == 1:
        yield
    else:
        with limit_blas(max(1, _count_cpus() // n_workers)):
            yield
