"""Patch tests of the stress goals and of moments, where an interval is as narrow as round-off."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import goals
from dolfinx_ddgoal.gallery.elasticity import displacements, strain
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, cell_tags

pytestmark = pytest.mark.mpi


class Bar:
    """A square of side 2 with E = 2 and ν = 0. The load `L` makes σ_xx = 1."""

    def __init__(self, corner=0.0, cell=mesh.CellType.triangle):
        self.msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 2)], (2, 2), cell)
        self.msh.geometry.x[:, :2] += corner
        self.V, u, self.v = displacements(self.msh, 1)
        self.sigma, self.uh = 2 * strain(self.v), fem.Function(self.V)
        self.a = ufl.inner(self.sigma, strain(u)) * ufl.dx
        self.L = ufl.FacetNormal(self.msh)[0] * self.v[0] * ufl.ds

    def holds(self, goal, exact, **options):
        result = ddg.solve(self.a, self.L, goal, **options)
        assert result.guaranteed, result.caveats
        assert result.lower <= exact <= result.upper
        assert result.half_width < 1e-11


def test_a_cell_that_the_region_names_twice_counts_once_in_a_peak():
    bar = Bar()
    dx = ufl.Measure("dx", subdomain_data=cell_tags(bar.msh, lambda x: 1 + (x[1] > 1)))
    bar.holds(goals.peak_stress(bar.sigma, share=0.5, region=dx((1, 2, 1)), out_of_plane=0), 1)


def test_a_solution_that_is_still_zero_is_not_taken_for_data():
    bar = Bar()
    goal = goals.peak_stress(bar.sigma, share=0.5, out_of_plane=0.3 * ufl.div(bar.uh))
    with pytest.raises(ddg.InputError, match="`u=`"):
        ddg.solve(bar.a, bar.L, goal)


def test_a_constant_out_of_the_plane():
    bar = Bar()
    across = fem.Constant(bar.msh, -1.0)
    bar.holds(goals.peak_stress(bar.sigma, share=0.5, out_of_plane=across), np.sqrt(3))


@pytest.mark.parametrize("bulk", [1e6 / 3, 1e15 / 7])
def test_a_large_pressure_leaves_von_mises_as_it_is(bulk):
    bar = Bar()
    pressure = bulk * ufl.div(bar.v)
    sigma = bar.sigma + pressure * ufl.Identity(2)
    bar.holds(goals.peak_stress(sigma, share=1, out_of_plane=pressure), 1)
    bar.holds(goals.von_mises(sigma, ufl.dx, out_of_plane=pressure), 1)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
@pytest.mark.parametrize("corner", [1e6 + 0.25, 2.0**30 - 1])
def test_a_moment_far_from_the_origin(corner, cell):
    bar = Bar(corner, cell)
    ends = [lambda x, at=at: x[0] == at for at in (corner, corner + 2)]
    held = [fem.locate_dofs_topological(bar.V, 1, boundary_facets(bar.msh, end)) for end in ends]
    bcs = [fem.dirichletbc(np.array([k, 0.0]), dofs, bar.V) for k, dofs in enumerate(held)]
    bar.L, left = 0 * bar.L, boundary_measure(bar.msh, ends[0])
    goal = goals.reaction_moment(bar.a, bar.L, bar.uh, left, (corner, corner), bcs=bcs)
    bar.holds(goal, 2, bcs=bcs, u=bar.uh)


def test_mixed_second_derivatives_are_refused_by_name():
    bar = Bar()
    with pytest.raises(ddg.UnsupportedError, match="second derivatives"):
        ddg.solve(bar.a, bar.L, ufl.grad(ufl.div(bar.v))[0] * ufl.dx)
