"""Items shared between this process and helper processes from joblib's loky.

A new process needs about a second to import the package, which is much of a bootstrap. So this
process counts as one of the workers, and is computing while the others start. Threads would
start at once, but passes over cache-sized blocks hold the interpreter's lock too often to gain.
"""

import os
import signal
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import lru_cache
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from joblib.externals import loky

from mtereg.inference.workers.parcel import Parcel
from mtereg.inference.workers.running import Batch, run_batch
from mtereg.numerics.threads import one_thread

_BATCH_SECONDS = 0.25
_IDLE_SECONDS = 120
_MOST_WORKERS_TO_JOIN = 8  # with more, this process has enough to do in feeding them
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

# The last run's pool, kept for the next, under its size and the process that owns it.
_spare: dict[tuple[int, int], Any] = {}


def run_locally(
    task: Callable[[Any], Any], items: Batch, workers: int
) -> Generator[Batch, None, None]:
    """Batches of values as they finish. An error or an interrupt kills the helpers."""
    joins = workers <= _MOST_WORKERS_TO_JOIN
    helpers = workers - joins
    parent = os.environ.get("JOBLIB_TEMP_FOLDER")
    with tempfile.TemporaryDirectory(prefix="mtereg-", dir=parent) as folder:
        path = Path(folder, "task")
        Parcel.pack(task).save(path)
        pool = _take_pool(helpers)
        feeder = _Feeder(pool, path, items, workers)
        try:
            for _ in range(helpers):
                feeder.send(feeder.take(1))
            left = len(items)
            with one_thread("openmp"):
                while left:
                    own = feeder.take(1) if joins and feeder.finished.empty() else []
                    values = run_batch(task, own) if own else feeder.receive()
                    left -= len(values)
                    yield values
        except BaseException:
            feeder.stop()
            pool.shutdown(kill_workers=True)
            raise
    if _spare.setdefault((helpers, os.getpid()), pool) is not pool:
        pool.shutdown(wait=False)


class _Feeder:
    """Gives a helper its next batch as soon as it returns one, from the pool's own thread."""

    def __init__(self, pool: Any, path: Path, items: Batch, workers: int) -> None:
        self._pool, self._path, self._workers = pool, path, workers
        self._waiting = deque(items)
        self._lock = threading.RLock()
        self.finished: SimpleQueue[Batch | BaseException] = SimpleQueue()

    def take(self, count: int) -> Batch:
        """Up to `count` items; fewer near the end, so that the workers finish together."""
        with self._lock:
            share = -(-len(self._waiting) // (2 * self._workers))
            return [self._waiting.popleft() for _ in range(min(count, share))]

    def send(self, batch: Batch) -> None:
        if batch:
            self._pool.submit(_help, self._path, batch).add_done_callback(self._returned)

    def receive(self) -> Batch:
        """The next values from a helper, or none after a pause that lets Ctrl-C in on Windows."""
        try:
            outcome = self.finished.get(timeout=0.2)
        except Empty:
            return []
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def stop(self) -> None:
        with self._lock:
            self._waiting.clear()

    def _returned(self, future: "Future[tuple[Batch, float]]") -> None:
        try:
            values, seconds = future.result()
            fitting = int(_BATCH_SECONDS * len(values) / max(seconds, 1e-6))
            with self._lock:
                self.send(self.take(max(1, min(fitting, 4 * len(values)))))
        except BaseException as error:
            self.finished.put(error)
        else:
            self.finished.put(values)


def _take_pool(helpers: int) -> Any:
    """The spare pool if it has this size and still works, or a new one."""
    while _spare:
        (size, owner), pool = _spare.popitem()
        if owner != os.getpid():  # inherited by a fork
            continue
        if size == helpers and not pool._flags.broken:
            return pool
        pool.shutdown(kill_workers=True)
    threads = dict.fromkeys(_THREAD_VARIABLES, "1")
    # A terminal sends Ctrl-C to every process, and this one alone should answer it.
    deaf = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    return loky.ProcessPoolExecutor(helpers, timeout=_IDLE_SECONDS, env=threads, **deaf)


def _help(path: Path, batch: Batch) -> tuple[Batch, float]:
    """In a helper: the values, and the seconds that they took."""
    parcel = _open(path)
    start = time.perf_counter()
    return parcel.run(batch), time.perf_counter() - start


@lru_cache(maxsize=1)
def _open(path: Path) -> Parcel:
    # loky would take a large data set for a leak, and restart the helper with a warning.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = float("inf")
    return Parcel.load(path)
