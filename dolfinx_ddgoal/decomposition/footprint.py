"""The memory that a solve will need, against what is left.

It is estimated beforehand because Linux kills a process that takes too much, without an exception.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.runtime import memory

# The measured growth of the peak memory in kB per cell, by dimension and whether the unknown is a
# vector, for degrees 1, 2, ...: of `solve_linear`, and of `solve` with one goal. The meshes were
# squares, cubes and brackets with 15,000 unknowns or more.
_KB_PER_CELL = {
    (2, False): ((1.3, 3.1, 7.8, 14), (2.2, 3.6, 8.2, 15)),
    (2, True): ((2.1, 7.8, 19, 40), (3.6, 9.4, 21, 42)),
    (3, False): ((2.1, 7.2, 27), (4.8, 11, 27)),
    # Above degree 1 the factors set the peak, so both calls take the figures of `solve`.
    (3, True): ((5.2, 36, 115), (14, 36, 115)),
}
# Other meshes and options need less, but none that was measured less than this share.
_LEAST_SHARE = 0.65
# Most solves need less than this many times the low estimate.
_USUAL_RATIO = 1.75
# Below this many bytes, a solve's peak says more about compilers and buffers than about its mesh.
_TELLING_BYTES = 100e6


def bytes_per_cell(cells: Cells, degrees: Ints, is_bounded: bool = True) -> Floats:
    """A low estimate of the memory of a solve, for a cell of each of these degrees."""
    measured = np.array(_KB_PER_CELL[cells.dim, cells.num_components > 1][is_bounded])
    return _LEAST_SHARE * 1e3 * measured[np.minimum(degrees, len(measured)) - 1]


def shortage(comm: MPI.Comm, needed: float, how_much: str) -> str | None:
    """A sentence with the figures, unless every rank can get the bytes it needs. Collective.

    Args:
        how_much: "about" or "at least".
    """
    rooms = memory.rooms()
    pooled: dict[str, float] = defaultdict(float)
    for pools, theirs in comm.allgather(([room.pool for room in rooms if room.pool], needed)):
        for pool in pools:
            pooled[pool] += theirs
    lacks = []
    for room in rooms:
        wanted = pooled[room.pool] if room.pool else needed
        if wanted > max(room.free, 0):
            who = "It" if comm.size == 1 else "One node" if room.pool else f"Rank {comm.rank}"
            sentence = (
                f"{who} needs {how_much} {in_bytes(wanted)} of memory, and {in_bytes(room.free)} "
                f"is free {room.limit}."
            )
            lacks.append((wanted / max(room.free, 1), sentence))
    return max(comm.allgather(max(lacks, default=(0.0, ""))))[1] or None


class Forecast:
    """From the low estimate to what a step is likely to need, going by the steps before.

    They show what the estimate leaves out: more goals, loads of high degree, large factors.
    """

    def __init__(self) -> None:
        self._ratio = _USUAL_RATIO

    def __call__(self, least_bytes: float) -> float:
        """The bytes to ask for."""
        return self._ratio * least_bytes

    @contextmanager
    def learning_from(self, least_bytes: float) -> Iterator[None]:
        """Watch a solve. Its peak is known only if it is the highest of the process so far."""
        before, old_peak = memory.resident()
        yield
        peak = memory.resident()[1]
        if peak > old_peak and least_bytes > _TELLING_BYTES:
            self._ratio = max(_USUAL_RATIO, (peak - before) / least_bytes)


@contextmanager
def set_aside(size: float) -> Iterator[None]:
    """Hold address space during a block, so that it is free afterwards. It takes no real memory."""
    reserve = np.empty(int(size) + 2**23, dtype=np.uint8)
    try:
        yield
    finally:
        del reserve


def in_bytes(count: float) -> str:
    """An amount of memory, for a message."""
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{max(count, 0) / 2**20:.0f} MiB"
