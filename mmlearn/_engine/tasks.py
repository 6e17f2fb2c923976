"""Independent runs (classes, folds, restarts, components) on the active joblib backend."""

import uuid
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs

from mmlearn._engine.progress import phase, reporting_to, track
from mmlearn._engine.threads import count_workers, share_cpus

_Item = TypeVar("_Item")
_Outcome = TypeVar("_Outcome")

# Ctrl-C reaches the main thread alone. Workers learn of it from the names of abandoned batches,
# which, unlike events, can be pickled for other backends.
_abandoned: set[str] = set()
_batches: ContextVar[tuple[str, ...]] = ContextVar("batches", default=())


class _CancelledError(Exception):
    """Ends a task whose caller no longer waits for it."""


def raise_if_cancelled() -> None:
    if _abandoned and not _abandoned.isdisjoint(_batches.get()):
        raise _CancelledError


def run_tasks(
    function: Callable[[_Item], _Outcome], items: Iterable[_Item], n_jobs: int | None, unit: str
) -> list[_Outcome]:
    """Return `function(item)` for each item, in order: on threads, unless another backend is set.

    The function and items must pickle. A worker's warnings may be lost, so return what the
    caller needs to warn. `unit` names an item in progress reports.
    """
    items = list(items)
    if len(items) == 1:
        return [function(items[0])]
    if not items or effective_n_jobs(n_jobs) == 1:
        return track(function, items, unit)

    batches = (*_batches.get(), uuid.uuid4().hex)
    jobs = (delayed(_run)(function, item, batches) for item in items)
    outcomes = []
    with share_cpus(min(count_workers(n_jobs), len(items))), phase(unit, len(items)) as report:
        try:
            for outcome in Parallel(n_jobs, prefer="threads", return_as=_return_as())(jobs):
                outcomes.append(outcome)
                report()
        except BaseException:
            _abandoned.add(batches[-1])
            raise
    return outcomes


def _return_as() -> str:
    """Stream results, for the sake of progress, if the active backend can."""
    try:
        Parallel(prefer="threads", return_as="generator")
    except ValueError:
        return "list"
    return "generator"


def _run(function: Callable[[_Item], _Outcome], item: _Item, batches: tuple[str, ...]) -> _Outcome:
    token = _batches.set(batches)
    try:
        with reporting_to(()):
            return function(item)
    finally:
        _batches.reset(token)
