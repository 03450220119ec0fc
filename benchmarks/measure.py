"""Time and memory of a call, and the lines of the speed report."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

_ENOUGH_SECONDS = 4.0


def seconds(
    run: Callable[[], object], runs: int = 7, clock: Callable[[], float] = time.perf_counter
) -> float:
    """The least wall time of several runs, or of one if it is long."""
    times: list[float] = []
    while len(times) < runs and sum(times) < _ENOUGH_SECONDS:
        gc.collect()
        start = clock()
        run()
        times.append(clock() - start)
    return min(times)


def cpu_seconds(run: Callable[[], object], runs: int = 7) -> float:
    """The same for CPU time on one thread."""
    with threadpool_limits(1):
        return seconds(run, runs, time.process_time)


def in_turns(*runs: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least CPU time of each. They take turns, so that a drift in speed touches all alike."""
    times = [[cpu_seconds(run, runs=1) for run in runs] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]


def peak_megabytes(run: Callable[[], object]) -> float:
    """The most memory held at once beyond what was held before, NumPy's arrays included."""
    gc.collect()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


@dataclass(frozen=True)
class Line:
    """One row of the report."""

    work: str
    measured: str
    target: str
    met: bool

    def __str__(self) -> str:
        work = self.work.replace("|", r"\|")
        return f"| {work} | {self.measured} | {self.target}{'' if self.met else ', MISSED'} |"
