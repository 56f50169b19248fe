"""A goal that moves makes the run read the model again, on the cells that it has refined."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.goals.protocol import LinearGoal


@dataclass(frozen=True, eq=False)
class Wandering(LinearGoal):
    """Takes the next form once the mesh is finer than the one that it was read on."""

    later: tuple = ()
    is_lost: bool = False

    @property
    def has_place(self):
        return not self.is_lost

    def moved(self, model, cells, u):
        is_finer = model.comm.allreduce(len(cells) - len(model.cells)) > 0
        if self.later and (is_finer or self.is_lost):
            return replace(self, form=self.later[0], later=self.later[1:], is_lost=False)
        return None


@pytest.mark.mpi
@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_the_interval_is_that_of_the_last_goal(cell):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, cell)
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    weight, found = fem.Function(V), fem.Function(V)
    weight.interpolate(lambda x: x[0] * x[1])
    left, right = (mesh.locate_entities_boundary(msh, 1, lambda x, c=c: x[0] == c) for c in (0, 1))
    ds = ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, 1, right, 1))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, left), V)]
    # The solution is 5x − x⁵.
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 20 * x[0] ** 3 * v * ufl.dx
    last = weight * v * ds(1) + weight.dx(0) * v * ufl.dx
    goal = Wandering(v * ufl.dx, (100 * x[0] * v * ufl.dx, last), is_lost=True)
    result = ddg.solve(a, L, goal, bcs=bcs, u=found, rtol=1e-6, degree=2, quiet=True)
    assert result.guaranteed and result.converged
    assert result.lower <= 2 + 7 / 6 <= result.upper
    assert result.steps[0].lower <= 100 * (5 / 3 - 1 / 7) <= result.steps[0].upper
    along = V.tabulate_dof_coordinates()[:, 0]
    assert np.allclose(found.x.array, 5 * along - along**5, atol=1e-2)
