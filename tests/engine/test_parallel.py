import threading

import pytest
from joblib import cpu_count, parallel_config
from threadpoolctl import threadpool_info

from mmlearn._engine import BlockPool, Control, limit_blas, minimize, run_tasks, split_evenly


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.mark.parametrize(("length", "n_blocks"), [(10, 3), (2, 5), (0, 2), (7, 1)])
def test_blocks_cover_the_range(length, n_blocks):
    blocks = split_evenly(length, n_blocks)
    assert [i for block in blocks for i in range(length)[block]] == list(range(length))
    assert len(blocks) == min(length, n_blocks)


def test_one_pool_serves_every_iteration_concurrently():
    both_running = threading.Barrier(2, timeout=30)

    def meet(_):
        both_running.wait()
        return threading.get_ident()

    with BlockPool(2) as pool:
        assert len({thread for _ in range(20) for thread in pool.map(meet, range(2))}) == 2
        assert pool.map(abs, range(0, -9, -1)) == list(range(9))


def test_an_error_in_a_block_reaches_the_caller():
    with BlockPool(2) as pool:
        with pytest.raises(ZeroDivisionError):
            pool.map(lambda block: 1 / block, [1, 0, 2])
        assert pool.map(abs, [-1, -2]) == [1, 2]


def test_blas_is_shared_and_restored():
    before = blas_threads()
    with BlockPool(2):
        assert min(blas_threads()) <= max(1, cpu_count() // 2)
    assert blas_threads() == before


def test_overlapping_limits_may_end_in_any_order():
    before = blas_threads()
    first, second = limit_blas(), limit_blas()
    first.__enter__()
    during = blas_threads()
    second.__enter__()
    first.__exit__(None, None, None)
    assert blas_threads() == during
    second.__exit__(None, None, None)
    assert blas_threads() == before


@pytest.mark.parametrize("backend", ["threading", "loky", "sequential"])
def test_tasks_keep_their_order(backend):
    with parallel_config(backend=backend):
        assert run_tasks(abs, [-3, 1, -2], 2, "item") == [3, 1, 2]


def test_a_failed_batch_cancels_its_running_tasks():
    started, ended = threading.Event(), threading.Event()

    class Endless:
        def step(self, x):
            started.set()
            return x - 1

        def objective(self, x):
            return x

        def optimality(self, x):
            return 1.0

    def task(fails):
        if fails:
            started.wait(30)
            raise KeyError
        try:
            minimize(Endless(), 0.0, Control(0, 10**8))
        finally:
            ended.set()

    with pytest.raises(KeyError):
        run_tasks(task, [True, False], 2, "item")
    assert ended.wait(30)
