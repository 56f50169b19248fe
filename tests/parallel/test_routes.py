"""Exchanges of rows, by all-to-all calls and by star forests, against a gather."""

from unittest import mock

import numpy as np
import pytest

from dolfinx_ddgoal.parallel import forests
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.parallel.failures import CheckedComm

from solver_tools import case_of, comm, solve_one

pytestmark = [pytest.mark.mpi, pytest.mark.two_ranks]


def test_a_route_delivers_the_same_before_during_and_after_its_forest():
    rng = np.random.default_rng(comm.rank)
    # The last of several ranks sends nothing, and the first receives nothing.
    destination = rng.integers(comm.size > 1, comm.size, 0 if 0 < comm.rank == comm.size - 1 else 9)
    route, mine = Route(comm, destination), np.concatenate(comm.allgather(destination)) == comm.rank

    def exchange():
        for shape, kind in [((), float), ((3,), bool), ((2, 5), np.int32), ((0,), float)]:
            rows = rng.integers(0, 3, (len(destination), *shape)).astype(kind)
            arrived = route.forward(rows)
            assert np.array_equal(arrived, np.concatenate(comm.allgather(rows))[mine])
            assert np.array_equal(route.backward(arrived), rows)

    with forests.star_forests():
        exchange()
        exchange()
        assert comm.size == 1 or route._forest.is_alive
    exchange()


def test_further_iterations_make_no_all_to_all_call():
    if comm.size == 1:
        pytest.skip("one rank exchanges nothing")
    case, calls = case_of("gamma"), []
    for count in (5, 9):
        spy = mock.patch.object(
            CheckedComm, "Alltoallv", autospec=True, side_effect=CheckedComm.Alltoallv
        )
        with spy as called:
            options = {"subdomains": 9, "solver_rtol": 0, "max_iterations": count}
            assert solve_one(case, "uy", recovery="eet", **options).iterations == count
        calls.append(called.call_count)
    assert 0 < calls[0] == calls[1]
