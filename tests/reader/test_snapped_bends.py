"""A bend that is too slight to follow is dropped, and still counts wherever it could matter."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from reading_tools import Block

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.reader import read_model

pytestmark = pytest.mark.mpi


def square(sag, bulge=0.0, origin=0.0):
    """The middles of the bottom edges hang by `sag`, and those at the top rise by `bulge`."""

    def move(x):
        between = np.isclose(x[0] % 0.5, 0.25)
        rise = between * (bulge * np.isclose(x[1], 1) - sag * np.isclose(x[1], 0))
        return np.array([x[0], x[1] + rise]) + origin

    return bent(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 2, move)


def largest(array):
    return max(MPI.COMM_WORLD.allgather(np.abs(array).max(initial=0.0)))


@pytest.mark.parametrize("bulge", [0, 0.02])
@pytest.mark.parametrize(("sag", "caveated"), [(0, False), (4e-12, True)])
def test_a_roller_resists_a_rotation_through_its_dropped_bend(sag, bulge, caveated):
    b = Block(square(sag, bulge), degree=2)
    model = read_model(b.a, 0, [], bcs=[b.hold(lambda x: x[1] < 1e-6, 0)])
    assert ("slight tilt" in "".join(model.caveats[0])) == caveated


@pytest.mark.parametrize(("sag", "bulge"), [(2e-10, 0), (4e-12, 2.0**-6)])
def test_the_constant_part_of_a_goal_holds_the_dropped_area(sag, bulge):
    b = Block(square(sag, bulge), degree=2, scalar=True)
    result = ddg.solve(b.a, 0, (b.uh + 1) * b.dx, bcs=b.bcs, u=b.uh)
    assert result.guaranteed, result.caveats
    assert result.lower <= 1 + 2 / 3 * (sag + bulge) <= result.upper < result.lower + 1e-7


@pytest.mark.parametrize("bulge", [0, 2.0**-6])
def test_a_bend_within_the_rounding_of_a_far_mesh_is_counted(bulge):
    b = Block(square(2.0**-30, bulge, origin=2.0**20), degree=2, scalar=True)
    cells = read_model(b.a, 0, []).cells
    assert (cells.bend is None) == (bulge == 0)
    assert largest(cells.offset) >= 2.0**-30 / 0.5


@pytest.mark.parametrize("sag", [1e-12, 1e-8, 1e-5])
def test_a_condition_along_a_slightly_bent_mesh_line_counts_its_slivers(sag):
    def move(x):
        return np.array([x[0], x[1] - sag * np.isclose(x[1], 0.5) * np.isclose(x[0] % 0.5, 0.25)])

    b = Block(bent(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 2, move), degree=2, scalar=True)
    goal = (b.uh + ufl.conditional(b.x[1] < 0.5, 1, 0)) * b.dx
    result = ddg.solve(b.a, 0, goal, bcs=b.bcs, u=b.uh)
    assert result.guaranteed, result.caveats
    assert result.lower <= 0.5 <= result.upper < result.lower + 1e3 * sag


def test_a_slight_kink_stays_in_a_formula():
    """The maximum is read as one of its sides, and the projection allows for the other's depth."""
    b, depth = Block(square(0, 0.02), degree=2, scalar=True), 1e-7
    source = ufl.max_value(ufl.conditional(b.x[0] < 0.5, b.x[0] - depth, ufl.exp(b.x[0])), 0)
    cells = read_model(b.a, source * b.v * b.dx, [], bcs=b.bcs).cells
    added = cells.smooth.project(cells, 2).loads[0].truncation - cells.loads[0].truncation
    assert largest(added) >= depth
