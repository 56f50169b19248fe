"""Vertices reach their targets if the free ones can make room, and no cell is ever crushed."""

import numpy as np
import pytest
from dolfinx import mesh

from dolfinx_ddgoal.mesh.moving import moved
from dolfinx_ddgoal.parallel.exchanges import Sharing
from dolfinx_ddgoal.reader.mesh.simplices import read_mesh

from solver_tools import comm


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("has_room", [True, False])
def test_a_dent_that_is_deeper_than_a_cell(dim, has_room):
    box = mesh.create_unit_square(comm, 4, 4) if dim == 2 else mesh.create_unit_cube(comm, 4, 4, 4)
    simplices = read_mesh(box)
    x, vertices = simplices.pieces.x, simplices.vertices
    moves = np.zeros(x.shape)
    moves[..., 0] = 0.3 * np.prod(4 * x[..., 1:] * (1 - x[..., 1:]), axis=2) * (x[..., 0] == 0)
    is_free = np.all((x > 0.01) & (x < 0.99), axis=2) & has_room
    found = moved(comm, vertices, x, moves, is_free, np.zeros(len(x), dtype=bool))

    before, after = (np.linalg.det(own[:, 1:] - own[:, :1]) for own in (x, found))
    assert np.all(after / before > 0.02)
    flat = found.reshape(-1, dim)
    assert np.array_equal(Sharing(comm, vertices.ravel()).reduce(flat, np.maximum), flat)
    arrived = np.allclose(found[~is_free], (x + moves)[~is_free], rtol=0, atol=1e-14)
    assert comm.allreduce(not arrived) == 0 if has_room else comm.allreduce(not arrived)
