"""The conditions under which every item runs, whichever process it is in."""

import sys
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

# The position of each item in the whole run, with the item or with its value.
Batch = Sequence[tuple[int, Any]]

inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


def run_batch(task: Callable[[Any], Any], batch: Batch) -> Batch:
    """The task's value for each item, computed with one BLAS thread.

    Workers would otherwise fight over the cores. The limit holds in a serial run too, because a
    threaded BLAS adds in another order, and the values must not depend on `n_jobs`.
    """
    token = inside_task.set(True)
    try:
        with one_thread("blas"):
            return [(position, task(item)) for position, item in batch]
    finally:
        inside_task.reset(token)


def one_thread(library: str) -> Any:
    """A context in which the "blas" or "openmp" libraries use one thread."""
    return _libraries(len(sys.modules)).select(user_api=library).limit(limits=1)


@lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
