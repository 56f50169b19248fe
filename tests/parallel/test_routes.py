"""Exchanges of rows, against a gather."""

import numpy as np
import pytest

from dolfinx_ddgoal.parallel.exchanges import Route

from solver_tools import comm

pytestmark = [pytest.mark.mpi, pytest.mark.two_ranks]


def test_a_route_delivers_rows_of_any_shape_and_returns_the_answers():
    rng = np.random.default_rng(comm.rank)
    # The last of several ranks sends nothing, and the first receives nothing.
    destination = rng.integers(comm.size > 1, comm.size, 0 if 0 < comm.rank == comm.size - 1 else 9)
    route, mine = Route(comm, destination), np.concatenate(comm.allgather(destination)) == comm.rank

    for shape, kind in [((), float), ((3,), bool), ((2, 5), np.int32), ((0,), float)]:
        rows = rng.integers(0, 3, (len(destination), *shape)).astype(kind)
        arrived = route.forward(rows)
        assert np.array_equal(arrived, np.concatenate(comm.allgather(rows))[mine])
        assert np.array_equal(route.backward(arrived), rows)
