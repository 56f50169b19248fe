"""Exchanges between ranks. Every call here is collective, and a rank may hold no rows."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.kernels.arrays import Floats, Ints, ranges, unique_rows


def total(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """Reduce an array entry by entry over the ranks."""
    local = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, local, op)
    return local


def offset(comm: MPI.Comm, count: int) -> int:
    """The sum of `count` over the lower ranks."""
    return sum(comm.allgather(int(count))[: comm.rank])


class Route:
    """Sends row `i` of any array to rank `destination[i]`, and answers back.

    Rows arrive ordered by sending rank, then as they were on that rank.
    """

    def __init__(self, comm: MPI.Comm, destination: Ints) -> None:
        self.comm = comm
        self._order = np.argsort(destination, kind="stable")
        self._sent = np.bincount(destination, minlength=comm.size).astype(np.int64)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def source(self) -> Ints:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self.comm.size), self._received)

    def forward(self, rows: np.ndarray) -> np.ndarray:
        """The rows sent to this rank."""
        return self._exchange(rows[self._order], self._sent, self._received)

    def backward(self, answers: np.ndarray) -> np.ndarray:
        """Return one answer per arrived row to the place that the row came from."""
        arrived = self._exchange(answers, self._received, self._sent)
        rows = np.empty_like(arrived)
        rows[self._order] = arrived
        return rows

    def _exchange(self, rows: np.ndarray, sent: Ints, received: Ints) -> np.ndarray:
        if self.comm.size == 1:
            return rows
        rows = np.ascontiguousarray(rows)
        arrived = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        width = rows.itemsize * int(np.prod(rows.shape[1:]))
        if not width:
            return arrived
        # Counting in rows keeps large messages within MPI's 32-bit counts.
        row = MPI.BYTE.Create_contiguous(width).Commit()
        try:
            self.comm.Alltoallv([rows, sent, row], [arrived, received, row])
        finally:
            row.Free()
        return arrived


class Sharing:
    """Rows that stand for the same thing, on one rank or several, recognised by equal keys.

    Attributes:
        owner: for each row, the lowest rank that holds its key.
        number: for each row, the number of its key, from 0 to `size - 1` over all ranks.
        size: how many distinct keys there are.
    """

    def __init__(self, comm: MPI.Comm, keys: Ints) -> None:
        self.comm = comm
        keys = (keys[:, None] if keys.ndim == 1 else keys).astype(np.int64)
        first, self._distinct = unique_rows(keys)
        # Holders find each other at a rank that the key alone determines.
        meeting = Route(comm, keys[first].sum(axis=1) % comm.size)
        lowest, group = unique_rows(meeting.forward(keys[first]))
        owner = meeting.backward(meeting.source[lowest][group])
        at_owner = meeting.backward(meeting.forward(np.arange(len(first)))[lowest][group])

        owned = owner == comm.rank
        self._guests = np.flatnonzero(~owned)
        self._route = Route(comm, owner[self._guests])
        self._hosts = self._route.forward(at_owner[self._guests])
        count = len(keys)
        self._adder = sp.csr_array(
            (np.ones(count), (self._distinct, np.arange(count))), shape=(len(first), count)
        )
        self.owner = owner[self._distinct]
        self.size = int(comm.allreduce(int(owned.sum())))
        self.number = self._spread(offset(comm, int(owned.sum())) + np.cumsum(owned) - 1)

    def sum(self, values: Floats) -> Floats:
        """Each row replaced by the sum over its key. All copies get the very same bits."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        sums = self._adder @ flat
        np.add.at(sums, self._hosts, self._route.forward(sums[self._guests]))
        return self._spread(sums).reshape(values.shape)

    def reduce(self, values: np.ndarray, op: np.ufunc) -> np.ndarray:
        """Each row replaced by the `np.minimum` or `np.maximum` over its key."""
        best = np.empty((self._adder.shape[0], *values.shape[1:]), dtype=values.dtype)
        best[self._distinct] = values
        op.at(best, self._distinct, values)
        op.at(best, self._hosts, self._route.forward(best[self._guests]))
        return self._spread(best)

    def pairs(self, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row and each row with its key, itself included: its index, the other's data."""
        route = Route(self.comm, self.owner)
        number = route.forward(self.number)
        order = np.argsort(number, kind="stable")
        starts = np.searchsorted(number[order], number)
        counts = np.searchsorted(number[order], number, side="right") - starts
        asker = np.repeat(np.arange(len(number)), counts)
        other = order[ranges(starts, counts)]
        back = Route(self.comm, route.source[asker])
        rows = back.forward(route.forward(np.arange(len(self.number)))[asker])
        return rows, *(back.forward(route.forward(array)[other]) for array in arrays)

    def _spread(self, distinct: np.ndarray) -> np.ndarray:
        distinct[self._guests] = self._route.backward(distinct[self._hosts])
        return distinct[self._distinct]
