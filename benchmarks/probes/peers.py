"""Uncertified solves, as a dolfinx user writes them. This does not import dolfinx_ddgoal."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

OPTIONS = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "gamg": {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg", "mg_levels_pc_type": "jacobi"},
}


def solve(
    peer: str, a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC]
) -> tuple[fem.Function, int]:
    """Assemble and solve: the displacement, and the number of iterations. Collective."""
    options = OPTIONS[peer] | {"ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix=f"{peer}_", petsc_options=options)
    if peer == "gamg":
        V = problem.u.function_space
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
        problem.A.setNearNullSpace(rigid_modes(problem.A, x))
    return problem.solve(), problem.solver.getIterationNumber()


def rigid_modes(matrix: PETSc.Mat, x: np.ndarray) -> PETSc.NullSpace:
    """From the `(nodes, dim)` coordinates of the rows that this rank owns. Collective."""
    coordinates = PETSc.Vec().createWithArray(x.flatten(), bsize=x.shape[1], comm=matrix.comm)
    return PETSc.NullSpace().createRigidBody(coordinates)
