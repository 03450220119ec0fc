"""Time and memory of a call, and the lines of the speed report."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

_ENOUGH_SECONDS = 4.0


def seconds(run: Callable[[], object], runs: int = 7) -> float:
    """The least wall time of several runs, or of one if it is long."""
    times: list[float] = []
    while len(times) < runs and sum(times) < _ENOUGH_SECONDS:
        gc.collect()
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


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
