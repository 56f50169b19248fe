"""How close the bound is to the true error."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_ddgoal as ddg

from solver_tools import case_of, comm, integral, solve_one

pytestmark = pytest.mark.mpi

EXACT_COMPLIANCE = {"gamma": 315.068839, "cook": 24.0416062, "bracket3d": 47.7105}
MESHES = Path(__file__).parents[3] / "shared" / "meshes"


def effectivity(name, case, **options):
    result = solve_one(case, case.L, **options)
    # For any u, |||u_exact − u|||² = L(u_exact) − 2 L(u) + a(u, u).
    energy = integral(ufl.action(ufl.action(case.a, result.u), result.u))
    error = np.sqrt(EXACT_COMPLIANCE[name] - 2 * result.fe_value + energy)
    return result.forward_error.total / error


@pytest.mark.parametrize(
    ("name", "degree", "n", "limit"),
    [("gamma", 2, 4, 1.30), ("cook", 2, 8, 1.30), ("bracket3d", 2, 4, 1.30), ("gamma", 1, 4, 1.25)],
)
def test_effectivity_is_small_and_survives_decomposition(name, degree, n, limit):
    case = case_of(name, degree, n=n)
    assert 1 <= effectivity(name, case) <= limit
    whole = effectivity(name, case, subdomains=1)
    assert 1 <= effectivity(name, case, subdomains=8) <= 1.05 * whole
    if name != "cook":
        corner = (1, 3) if name == "gamma" else (1, 1)
        through_corner = case.tags(lambda x: (x[0] > corner[0]) + 2 * (x[1] > corner[1]))
        assert 1 <= effectivity(name, case, subdomains=through_corner) <= 1.05 * whole


@pytest.mark.skipif(not MESHES.is_dir(), reason="these third-party meshes are not distributed")
@pytest.mark.parametrize(("file", "support"), [("beams.msh", 1), ("truss.msh", 3)])
def test_steel_parts_under_their_own_weight(file, support):
    from dolfinx.io import gmsh

    data = gmsh.read_from_msh(str(MESHES / file), comm, gdim=3)
    V = fem.functionspace(data.mesh, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * 80.8e9 * ufl.sym(ufl.grad(u)) + 121.2e9 * ufl.div(u) * ufl.Identity(3)
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    L = -7850 * 9.81 * v[1] * ufl.dx
    data.mesh.topology.create_connectivity(2, 3)
    dofs = fem.locate_dofs_topological(V, 2, data.facet_tags.find(support))
    bcs = [fem.dirichletbc(np.zeros(3), dofs, V)]
    result = ddg.solve(a, L, L, bcs=bcs)
    assert result.guaranteed
    assert result.half_width < 0.1 * result.value
    # A compliance of any degree is below the exact one, and rises with the degree.
    if file == "beams.msh":
        assert result.lower < ddg.solve(a, L, L, bcs=bcs, degree=3).lower < result.upper
