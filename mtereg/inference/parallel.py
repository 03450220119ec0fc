"""Independent tasks (draws, folds, starts) on the workers that joblib is configured to use."""

import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from mtereg.inference.workers.running import Batch, inside_task, run_batch
from mtereg.numerics.threads import one_thread

Item = TypeVar("Item")
Value = TypeVar("Value")

_SECONDS_BEFORE_BAR = 2


def parallel_map(
    task: Callable[[Item], Value],
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[Value]:
    """`[task(item) for item in items]`, spread over joblib's workers.

    `task` holds the data, which each worker gets once, and the items are small. A task draws its
    random numbers from a seed that its item determines, so the values do not depend on the
    workers. `n_jobs=None` follows `joblib.parallel_config`; `progress=None` shows a bar on long
    interactive work. A call from inside a task is serial and shows no bar.
    """
    if inside_task.get():
        return [task(item) for item in items]
    values: dict[int, Value] = {}
    with (
        one_thread("blas"),  # for joblib's threads, whose own limits would undo each other
        _bar(len(items), progress, label) as advance,
        closing(_spread(task, list(enumerate(items)), n_jobs)) as batches,
    ):
        for batch in batches:
            values.update(batch)
            advance(len(batch))
    return [values[position] for position in range(len(items))]


def _spread(
    task: Callable[[Any], Any], items: Batch, n_jobs: int | None
) -> Generator[Batch, None, None]:
    """Batches of values, in any order."""
    serial = (run_batch(task, [item]) for item in items)
    if n_jobs == 1 or len(items) < 2 or (n_jobs is None and "joblib" not in sys.modules):
        return serial
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    if type(backend).__name__ == "DaskDistributedBackend":
        from mtereg.inference.workers.cluster import run_on_cluster

        return run_on_cluster(task, items, backend)
    workers = backend.effective_n_jobs(int(n_jobs or configured or backend.default_n_jobs))
    if workers == 1:
        return serial
    if isinstance(backend, joblib.parallel.LokyBackend):
        from mtereg.inference.workers.local import run_locally

        return run_locally(task, items, workers)
    form = "generator" if backend.supports_return_generator else "list"
    run = joblib.Parallel(n_jobs=workers, return_as=form)
    return (batch for batch in run(joblib.delayed(run_batch)(task, [item]) for item in items))


@contextmanager
def _bar(total: int, progress: bool | None, label: str) -> Iterator[Callable[[int], object]]:
    """A function to call with each number of items done."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if progress is None else progress):
        yield lambda count: None
        return
    from tqdm import tqdm

    delay = 0 if progress else _SECONDS_BEFORE_BAR
    with tqdm(desc=label, total=total, leave=bool(progress), delay=delay) as bar:
        yield bar.update
