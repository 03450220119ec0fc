"""The conditions under which every item runs, whichever process it is in."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from mtereg.numerics.threads import one_thread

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
