"""Our own spreading of cells over ranks, down to meshes with fewer cells than ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.spreading import partitioned_mesh
from dolfinx_ddgoal.parallel.bisection import bisect

pytestmark = pytest.mark.mpi
comm = MPI.COMM_WORLD


def grid(*counts):
    """The cells and points of a unit square or cube, the same on every rank."""
    create = mesh.create_unit_square if len(counts) == 2 else mesh.create_unit_cube
    whole = create(MPI.COMM_SELF, *counts)
    return compat.geometry_nodes(whole).astype(np.int64), whole.geometry.x[:, : len(counts)].copy()


def share(rows):
    """This rank's run of the rows. The first of several ranks gets none."""
    runs = np.array_split(rows, max(1, comm.size - 1))
    return rows[:0] if comm.rank == 0 and comm.size > 1 else runs[comm.rank - 1]


@pytest.mark.parametrize("count", [1, 2, 3, 7, 40, 64])
@pytest.mark.parametrize("kind", ["random", "graded", "coincident"])
def test_parts_are_equal_and_do_not_depend_on_the_ranks(kind, count):
    x = np.random.default_rng(0).random((40, 4, 3))
    x = {"random": x, "graded": x * 0.1 ** np.arange(40)[:, None, None], "coincident": 0 * x}[kind]
    parts = np.concatenate(comm.allgather(bisect(comm, share(x), count)))
    sizes = np.bincount(parts, minlength=count)
    assert len(sizes) == count
    assert np.ptp(sizes) <= 1
    np.testing.assert_array_equal(parts, bisect(MPI.COMM_SELF, x, count))


def test_a_grid_is_cut_where_it_has_fewest_cells():
    cells, x = grid(3, 16)
    corners = share(x[cells] * [10, 1])
    np.testing.assert_array_equal(bisect(comm, corners, 4), corners[..., 1].mean(axis=1) // 0.25)


@pytest.mark.parametrize("counts", [(1, 1), (2, 1), (5, 4), (1, 1, 1), (3, 2, 2)])
def test_a_spread_mesh_has_every_cell_once_and_its_neighbours(counts):
    cells, x = grid(*counts)
    dim = len(counts)
    msh = partitioned_mesh(comm, share(cells), share(x))
    rows, owned = msh.topology.original_cell_index, msh.topology.index_map(dim).size_local
    assert sorted(np.concatenate(comm.allgather(rows[:owned]))) == list(range(len(cells)))
    assert np.ptp(comm.allgather(owned)) <= 1
    np.testing.assert_array_equal(msh.geometry.x[compat.geometry_nodes(msh), :dim], x[cells[rows]])
    common = np.sum(cells[:, None, :, None] == cells[rows[:owned], None, :], axis=(2, 3))
    assert sorted(rows) == list(np.flatnonzero((common >= dim).any(axis=1)))
