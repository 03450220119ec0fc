"""A task and its data, pickled once for all the items."""

import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mtereg.errors import OptionError
from mtereg.inference.workers.running import Batch, run_batch

_ALIGNMENT = 64


class Parcel:
    """A task's pickle, followed by its arrays' memory, which is not copied."""

    def __init__(self, pieces: list[NDArray[np.uint8]]) -> None:
        # NumPy computes on misaligned arrays by slower routes that round differently.
        self._pieces = [piece.copy() if piece.ctypes.data % 8 else piece for piece in pieces]
        self._opened = threading.local()

    @classmethod
    def pack(cls, task: Callable[[Any], Any]) -> "Parcel":
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        try:
            stream = cloudpickle.dumps(task, protocol=5, buffer_callback=buffers.append)
        except (pickle.PicklingError, TypeError) as error:
            raise OptionError(
                f"The work cannot be sent to other processes ({error}). Use n_jobs=1, or make "
                "your learner and the functions in context= picklable."
            ) from error
        return cls(
            [np.frombuffer(part, np.uint8) for part in (stream, *(b.raw() for b in buffers))]
        )

    def run(self, batch: Batch) -> Batch:
        """Run some items. Each thread unpickles the task once, and all share the arrays."""
        if not hasattr(self._opened, "task"):
            stream, *buffers = self._pieces
            self._opened.task = pickle.loads(stream.data, buffers=buffers)
        return run_batch(self._opened.task, batch)

    def save(self, path: Path) -> None:
        """Write the number of pieces, their sizes, and the pieces."""
        sizes = np.array([len(self._pieces), *map(len, self._pieces)], np.int64).view(np.uint8)
        with path.open("wb") as file:
            for piece in [sizes, *self._pieces]:
                file.write(piece.data)
                file.write(bytes(-piece.nbytes % _ALIGNMENT))

    @classmethod
    def load(cls, path: Path) -> "Parcel":
        """Map a saved parcel, so that the processes of a machine share one copy of the data."""
        # Windows cannot delete a file that is still mapped.
        whole = np.fromfile(path, np.uint8) if os.name == "nt" else np.memmap(path, np.uint8, "c")
        header = 8 * (1 + int(whole[:8].view(np.int64)[0]))
        pieces, stop = [], header
        for size in whole[8:header].view(np.int64).tolist():
            start = stop + -stop % _ALIGNMENT
            stop = start + size
            pieces.append(np.asarray(whole[start:stop]))
        return cls(pieces)

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self._pieces,)

    def __sizeof__(self) -> int:
        """The size by which Dask manages its workers' memory."""
        return sum(map(len, self._pieces))
