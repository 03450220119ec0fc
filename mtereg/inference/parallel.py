"""Independent tasks (draws, folds, starts) on the workers that joblib is configured to use."""

import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeAlias, TypeVar

from mtereg.errors import OptionError
from mtereg.numerics.threads import one_thread
from mtereg.progress import counted, hidden

Item = TypeVar("Item")
Value = TypeVar("Value")
# The position of each item in the whole run, with the item or with its value.
Batch: TypeAlias = Sequence[tuple[int, Any]]

_BATCHES_PER_WORKER = 4  # each carries the data, so they are few
_inside_task: ContextVar[bool] = ContextVar("inside_task", default=False)


def parallel_map(
    task: Callable[[Item], Value],
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[Value]:
    """`[task(item) for item in items]`, spread over joblib's workers.

    `task` holds the data, and the items are small. A task draws its random numbers from a seed
    that its item determines, so the values do not depend on the workers. `n_jobs=None` follows
    `joblib.parallel_config`; `progress=None` shows a bar on long interactive work. A call from
    inside a task is serial and shows no bar.
    """
    if _inside_task.get():
        return [task(item) for item in items]
    values: dict[int, Value] = {}
    run, numbered = partial(_run_batch, task), list(enumerate(items))
    try:
        with (
            one_thread(),  # for joblib's threads, which may be unable to set it themselves
            counted(label, len(items), progress) as advance,
            closing(_spread(run, numbered, n_jobs)) as batches,
        ):
            for batch in batches:
                values.update(batch)
                advance(len(batch))
    except pickle.PicklingError as error:
        raise OptionError(
            "The work cannot be sent to other processes. Use n_jobs=1, or make your learner and "
            "the functions in context= picklable."
        ) from error
    return [values[position] for position in range(len(items))]


def _run_batch(task: Callable[[Any], Any], batch: Batch) -> Batch:
    """The task's value for each item, computed with one BLAS thread.

    Workers would otherwise fight over the cores. The limit holds in a serial run too, because a
    threaded BLAS adds in another order, and the values must not depend on `n_jobs`.
    """
    token = _inside_task.set(True)
    try:
        with one_thread(), hidden():
            return [(position, task(item)) for position, item in batch]
    finally:
        _inside_task.reset(token)


def _spread(
    run: Callable[[Batch], Batch], items: Batch, n_jobs: int | None
) -> Generator[Batch, None, None]:
    """Batches of values, in any order."""
    serial = (run([item]) for item in items)
    if n_jobs == 1 or len(items) < 2 or (n_jobs is None and "joblib" not in sys.modules):
        return serial
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        from mtereg.inference.dask import run_on_cluster

        return run_on_cluster(run, items, backend)
    workers = backend.effective_n_jobs(int(n_jobs or configured or backend.default_n_jobs))
    if workers == 1:
        return serial
    count = min(len(items), _BATCHES_PER_WORKER * workers)
    form = "generator" if backend.supports_return_generator else "list"
    spread = joblib.Parallel(n_jobs=workers, return_as=form, batch_size=1)
    return (batch for batch in spread(joblib.delayed(run)(items[k::count]) for k in range(count)))
