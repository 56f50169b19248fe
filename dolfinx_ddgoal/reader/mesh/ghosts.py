"""Exchanges between the owners and the ghosts of a dolfinx index map, for arrays of any type."""

from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Bools, Ints
from dolfinx_ddgoal.parallel.exchanges import Route


class Ghosts:
    """Works on arrays with one row per owned index, then one per ghost. All collective.

    Attributes:
        size: the number of rows.
    """

    def __init__(self, comm: MPI.Comm, index_map: Any) -> None:
        self._owned = index_map.size_local
        self._start = index_map.local_range[0]
        self._ghosts = np.array(index_map.ghosts, dtype=np.int64)
        self._route = Route(comm, np.array(index_map.owners, dtype=np.int64))
        self._wanted = self._route.forward(self._ghosts) - self._start
        self.size = self._owned + len(self._ghosts)

    @property
    def numbers(self) -> Ints:
        """The global number of each row."""
        return np.concatenate([self._start + np.arange(self._owned), self._ghosts])

    @property
    def shared(self) -> Bools:
        """Whether another rank holds the row too."""
        shared = np.arange(self.size) >= self._owned
        shared[self._wanted] = True
        return shared

    def from_owners(self, rows: np.ndarray) -> np.ndarray:
        """A copy in which each ghost has its owner's value."""
        return np.concatenate([rows[: self._owned], self._route.backward(rows[self._wanted])])

    def combined(self, rows: np.ndarray, op: np.ufunc) -> np.ndarray:
        """A copy in which each row is `op` over all that hold it."""
        rows = rows.copy()
        op.at(rows, self._wanted, self._route.forward(rows[self._owned :]))
        return self.from_owners(rows)
