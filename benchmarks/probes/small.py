"""A user's whole short script. Only the certified one imports dolfinx_ddgoal."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def cantilever(certified: bool) -> dict[str, float]:
    """The mean deflection of a beam under its own weight, at degree 2."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (32, 8))
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 2 * ufl.sym(ufl.grad(u)) + ufl.div(u) * ufl.Identity(2)
    a, L, goal = ufl.inner(stress, ufl.grad(v)) * ufl.dx, -v[1] * ufl.dx, v[1] / 4 * ufl.dx
    wall = mesh.locate_entities_boundary(msh, 1, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, wall), V)]
    if certified:
        import dolfinx_ddgoal as ddg

        value = ddg.solve(a, L, goal, bcs=bcs).value
    else:
        from benchmarks.probes import peers

        solution, _ = peers.solve("mumps", a, L, bcs)
        value = msh.comm.allreduce(fem.assemble_scalar(fem.form(ufl.action(goal, solution))))
    return {"dofs": 2 * V.dofmap.index_map.size_global, "value": value}
