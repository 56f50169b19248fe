"""A cracked strip, with a reference by NGSolve."""

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_measure, box, constant
from dolfinx_ddgoal.goals import stress_intensity


def edge_crack(
    n: int = 2,
    angle: float = 0.0,
    plane_strain: bool = False,
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 2,
) -> Case:
    """The strip [0, 1]×[-3, 3], cracked from (0, 0) to (½, 0); E = 1, ν = 0.3. Collective.

    It has no support, and a unit tension on both ends. Its cells have a size of about 1/n, and it
    is turned about the origin by `angle`, in degrees. The goal is `K_I`.

    Example:
        case = ddg.gallery.edge_crack()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, -sin], [sin, cos]])
    msh = grid_mesh(
        comm,
        [lines([0, 0.5, 1], 1 / n), lines([-3, 0, 3], 1 / n)],
        mapping=lambda x: turn @ x,
        slit=box((-1, 0.5), (-1e-9, 1e-9)),
    )
    V, u, v = displacements(msh, degree)
    ends = boundary_measure(msh, lambda x: np.abs(turn[:, 1] @ x[:2]) > 3 - 1e-9)
    a = Isotropic.of(msh, plane_strain=plane_strain).work(u, v) * ufl.dx
    nominal = float(np.sqrt(np.pi / 2))
    return Case(
        msh,
        V,
        a=a,
        L=constant(msh, 1) * ufl.dot(ufl.FacetNormal(msh), v) * ends,
        bcs=[],
        goals={"K_I": stress_intensity(a, turn @ [0.5, 0])},
        references={"K_I": Reference(2.8245789 * nominal, 1e-7 * nominal)},
    )
