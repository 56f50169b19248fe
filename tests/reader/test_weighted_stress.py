"""A symmetric stress stays symmetric, however high the degree of its product with a weight."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent


@pytest.mark.mpi
def test_weighted_stress_of_a_function_on_curved_cells_keeps_the_guarantee():
    def inner_bend(x):
        return x + 0.3 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * np.array([[1.0], [-0.5]])

    msh = bent(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 2, inner_bend)
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    shear = fem.Function(V)
    shear.interpolate(lambda x: np.array([0 * x[0], x[0]]))

    def strain(w):
        return ufl.sym(ufl.grad(w))

    facets = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, facets), V)]
    # The solution is `shear`, whose strain has the squared norm ½ on the unit square.
    a, L = (ufl.inner(strain(w), strain(v)) * ufl.dx for w in (u, shear))
    goal = x[1] ** 6 * ufl.inner(strain(shear), strain(v)) * ufl.dx
    result = ddg.solve(a, L, goal, bcs=bcs)
    assert result.guaranteed
    assert result.lower <= 1 / 14 <= result.upper
    assert result.upper - result.lower < 1e-5
