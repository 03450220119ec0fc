"""Limits on the threads of numerical libraries."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any


@contextmanager
def one_thread(library: str = "blas") -> Iterator[None]:
    """A context, or a decorator, in which the "blas" or "openmp" libraries use one thread.

    Products of cache-sized blocks gain nothing from more, and when another program holds a core
    the threads wait for each other and a fit takes ten times as long.
    """
    with _libraries(len(sys.modules)).select(user_api=library).limit(limits=1):
        yield


@lru_cache(maxsize=1)
def _libraries(modules_imported: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
