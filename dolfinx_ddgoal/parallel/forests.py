"""PETSc's star forests, for the exchanges that a solver repeats. They involve only neighbours.

Setting one up takes several exchanges among all ranks, so a route that is used once gets none.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_ddgoal.kernels.arrays import Ints, ranges
from dolfinx_ddgoal.parallel.failures import library_call, unchecked


class _Block(threading.local):
    stack: ExitStack | None = None


_block = _Block()


@contextmanager
def star_forests() -> Iterator[None]:
    """A block in which forests may be made. Its end frees them, which is collective."""
    with ExitStack() as stack:
        stack.callback(setattr, _block, "stack", _block.stack)
        _block.stack = stack
        yield


def are_allowed() -> bool:
    """Whether this is inside `star_forests`."""
    return _block.stack is not None


class Forest:
    """Its leaves are the rows that this rank sends, and its roots those it receives. Collective.

    Args:
        sent, received: how many rows go to each rank, and come from it. They are in that order.

    Attributes:
        is_alive: false once its block has ended.
    """

    def __init__(self, comm: MPI.Comm, sent: Ints, received: Ints) -> None:
        assert _block.stack is not None
        self._comm, self.is_alive, starts = comm, True, np.empty_like(sent)
        comm.Alltoall(np.cumsum(received) - received, starts)
        roots = np.column_stack([np.repeat(np.arange(comm.size), sent), ranges(starts, sent)])
        roots = roots.astype(PETSc.IntType).ravel()
        with library_call(comm):
            self._forest = PETSc.SF().create(unchecked(comm))
            _block.stack.callback(self._free)
            self._forest.setGraph(int(received.sum()), None, roots)
            self._forest.setUp()

    def to_roots(self, row: MPI.Datatype, leaves: np.ndarray, roots: np.ndarray) -> None:
        """Fill each root from its leaf."""
        with library_call(self._comm):
            self._forest.reduceBegin(row, leaves, roots, MPI.REPLACE)
            self._forest.reduceEnd(row, leaves, roots, MPI.REPLACE)

    def to_leaves(self, row: MPI.Datatype, roots: np.ndarray, leaves: np.ndarray) -> None:
        """The reverse."""
        with library_call(self._comm):
            self._forest.bcastBegin(row, roots, leaves, MPI.REPLACE)
            self._forest.bcastEnd(row, roots, leaves, MPI.REPLACE)

    def _free(self) -> None:
        self.is_alive = False
        self._forest.destroy()
