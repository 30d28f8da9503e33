"""Long work in independent tasks: here or on any `concurrent.futures.Executor`, with a progress bar on a terminal."""

import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextvars import ContextVar
from importlib.util import find_spec
from typing import TypeVar

from defaultcycle.errors import DataError, require

Task = TypeVar("Task")
Result = TypeVar("Result")

_IN_FLIGHT = 128
_in_task = ContextVar("in_task", default=False)


def _one(work: Callable[[Task], Result], task: Task) -> Result:
    token = _in_task.set(True)
    try:
        return work(task)
    finally:
        _in_task.reset(token)


def _submitted(work: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor) -> Iterator[Result]:
    pending = deque[Future[Result]]()
    try:
        for task in tasks:
            pending.append(executor.submit(_one, work, task))
            if len(pending) >= _IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def run(
    work: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor | None, label: str
) -> Iterator[Result]:
    """The results in the order of the tasks, so that sums do not depend on who finishes first.

    The bar needs tqdm, and only the outermost work shows one.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise DataError("executor must be a concurrent.futures.Executor; for Dask, pass client.get_executor().")
    results = (_one(work, task) for task in tasks) if executor is None else _submitted(work, tasks, executor)
    if _in_task.get() or sys.stderr is None or not sys.stderr.isatty() or find_spec("tqdm") is None:
        return results
    bar: Iterator[Result] = iter(require("tqdm", "A progress bar").tqdm(results, label, len(tasks), leave=False))
    return bar
