"""Independent tasks (draws, folds, starts) through joblib."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")


def parallel_map(
    task: Callable[[Item], Value],
    items: Sequence[Item],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
) -> list[Value]:
    """`[task(item) for item in items]`, spread over joblib's workers.

    `task` holds the data and the items are small. A task draws its random numbers from a seed
    that its item determines, so the values do not depend on the workers. `n_jobs=None` follows
    `joblib.parallel_config`; `progress=None` shows a bar on long interactive work.
    """
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        values: Iterable[Value] = map(task, items)
    else:
        import joblib

        run = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        values = run(joblib.delayed(task)(item) for item in items)
    return list(_with_bar(values, len(items), progress, label))


def _with_bar(
    values: Iterable[Value], total: int, progress: bool | None, label: str
) -> Iterator[Value]:
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    if progress or (progress is None and interactive):
        from tqdm import tqdm

        yield from tqdm(values, label, total, leave=False, delay=0 if progress else 2)
    else:
        yield from values
