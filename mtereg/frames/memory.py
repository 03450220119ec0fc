"""Whether rows that are not yet in memory would fit there."""

import os
from contextlib import suppress
from pathlib import Path

from mtereg.errors import DataError

# A fit holds its columns about three times over, and about ten vectors of its own.
_COPIES, _OWN_VECTORS = 3, 10
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 64e9  # bytes, on a system that does not say


def total_memory() -> float:
    """The bytes of this machine's memory, or of a container's or a batch job's share of it."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min(limits, default=_ASSUMED)


def require_room(rows: int, columns: int, reason: str, cure: str) -> None:
    """Refuse to make a table whose fit would not have enough memory."""
    needed, total = 8.0 * rows * (_COPIES * columns + _OWN_VECTORS), total_memory()
    if needed > total:
        raise DataError(
            f"{reason}, and a fit on {rows:,} rows of {columns:,} columns would take about "
            f"{needed / 1e9:,.1f} GB of the {total / 1e9:,.1f} GB of memory here. {cure}"
        )
