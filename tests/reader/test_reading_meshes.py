"""Meshes split conformingly, and fields travel between the simplices and the user's Functions."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from reading_tools import DIM, Block, at_nodes, box, comm, field, from_arrays, tapered

from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.reader import read_model

pytestmark = pytest.mark.mpi


def read(b):
    return read_model(b.a, b.L, [], bcs=b.bcs)


def test_hexahedra_in_any_numbering_split_conformingly():
    rng = np.random.default_rng(1)
    number = rng.permutation(64).reshape(4, 4, 4)
    points = np.empty((64, 3))
    points[number.ravel()] = np.transpose(tapered(np.indices((4, 4, 4)).reshape(3, -1) / 3))
    blocks = [number[i : i + 2, j : j + 2, k : k + 2] for i, j, k in np.ndindex(3, 3, 3)]
    turned = [np.flip(c.transpose(rng.permutation(3)), rng.integers(3)).ravel() for c in blocks]
    cells = read(Block(from_arrays("hexahedron", turned, points), scalar=True)).cells
    geometry = Geometry.of(cells.x)
    surface = geometry.areas[~Facets(comm, cells.vertices).inner].sum()
    assert comm.allreduce(geometry.volume.sum()) == pytest.approx(1.25, rel=1e-13)
    assert comm.allreduce(surface) == pytest.approx(6 + np.sqrt(1.25), rel=1e-13)
    assert np.all(np.diff(cells.vertices, axis=1) > 0)


def test_a_far_mesh_is_shifted_without_round_off():
    b = Block(box(n=3, move=lambda x: (x[0], x[1] - 1e6, x[2])))
    model = read(b)
    assert model.shift.tolist() == [0, -1e6]
    moved_back = (model.cells.x + model.shift).reshape(-1, 2)
    assert set(map(tuple, moved_back)) <= set(map(tuple, b.msh.geometry.x[:, :2]))


def bisected(cells):
    """Each cell cut in two through the middle of its first edge."""
    halves = cells[np.repeat(np.arange(len(cells)), 2)]
    x = halves.x.copy()
    x[0::2, 0] = x[1::2, 1] = cells.x[:, :2].mean(axis=1)
    return replace(halves, x=x)


@pytest.mark.parametrize("cell", DIM)
@pytest.mark.parametrize("refined", [False, True])
def test_fields_are_written_from_cells_on_any_rank(cell, refined):
    b = Block(box(cell, 2, move=tapered))
    model = read(b)
    cells = bisected(bisected(model.cells)) if refined else model.cells
    cells = cells.moved(comm, np.arange(len(cells)) % comm.size)

    def kinked(x):
        return [abs(x[0] - 0.5) * x[1] ** 2 + k * x[b.dim - 1] for k in range(b.dim)]

    for degree in (1, 3):
        expected = field(b.msh, ("Lagrange", degree, (b.dim,)), lambda x: np.array(kinked(x)))
        written = fem.Function(expected.function_space)
        model.write(cells, at_nodes(cells, kinked, 3), written)
        assert written.x.array == pytest.approx(expected.x.array, abs=1e-12)


@pytest.mark.parametrize("cell", DIM)
def test_sampling_then_writing_changes_nothing(cell):
    b = Block(box(cell, 2), degree=2)
    model = read(b)
    b.uh.x.array[:] = np.random.default_rng(comm.rank).normal(size=len(b.uh.x.array))
    values = model.sample(b.uh)  # whose ghosts are stale
    b.uh.x.scatter_forward()
    written = fem.Function(b.V)
    model.write(model.cells, values, written)
    assert written.x.array == pytest.approx(b.uh.x.array, abs=1e-12)
