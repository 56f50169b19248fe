"""Parts with curved boundaries.

The references are for the true shapes, by NGSolve with cells of order 5 or more. A mesh only
approaches that shape, so each uncertainty includes an estimate of the gap.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.case import Case, Reference
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, roller, support

_CELLS = ("triangle", "quadrilateral", "tetrahedron")


def holed_plate(
    n: int = 3,
    order: int = 2,
    cell: str = "triangle",
    *,
    comm: MPI.Comm = MPI.COMM_WORLD,
    degree: int = 2,
) -> Case:
    """[0, 4]×[0, 2] without the unit disc, in plane stress with E = 1, ν = 0.3. Collective.

    It has rollers on the axes and the traction (1, 0) on x = 4. The hole has 2n cells to a quarter
    turn. With tetrahedra it is a solid of thickness 1, with rollers on z = 0 too. The goal is the
    `compliance`.

    Example:
        case = ddg.gallery.holed_plate()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """
    if cell not in _CELLS:
        raise InputError(f"cell={cell!r} is not valid. It must be one of {', '.join(_CELLS)}.")

    layers = np.linspace(0, 1, 2 * n + 1)

    def wrap(x: np.ndarray) -> np.ndarray:
        angle = np.pi / 2 * x[1]
        outwards = np.interp(x[0], layers, (3**layers - 1) / 2)
        rim = np.array([np.minimum(4, 8 * (1 - x[1])), np.minimum(2, 4 * x[1])])
        hole = np.array([np.sin(np.pi / 2 - angle), np.sin(angle)])
        return np.vstack([hole + outwards * (rim - hole), x[2:]])

    counts = [2 * n, 2 * n, *([max(1, n // 2 + 1)] if cell == "tetrahedron" else [])]
    if cell == "quadrilateral":
        square = mesh.create_unit_square(comm, *counts, mesh.CellType.quadrilateral)
    else:
        square = grid_mesh(comm, [np.linspace(0, 1, count + 1) for count in counts])
    msh = bent(square, order, wrap, lambda x: np.maximum(0, 1 - 2 * n * x[0]))
    V, u, v = displacements(msh, degree)
    L = v[0] * boundary_measure(msh, plane(0, 4))
    known = Reference(11.214155, 1e-5) if cell == "tetrahedron" else Reference(11.253043723, 1e-8)
    return Case(
        msh,
        V,
        a=Isotropic.of(msh).work(u, v) * ufl.dx,
        L=L,
        bcs=[roller(V, axis, plane(axis, 0)) for axis in range(len(counts))],
        goals={"compliance": L},
        references={"compliance": _with_gap(known, 2 * n, order)},
    )


def nafems_le1(
    n: int = 3, order: int = 2, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2
) -> Case:
    """The elliptic membrane LE1 of NAFEMS, with 2n cells along each arc. Collective.

    It is the quarter ring between ellipses of half-axes (2, 1) and (3.25, 2.75), in plane stress
    with E = 210e3 and ν = 0.3. It has rollers on the axes, and an outward traction of 10 on the
    outer arc. The goal is the `compliance`.

    Example:
        case = ddg.gallery.nafems_le1()
        print(ddg.solve_goals(case.a, case.L, case.goals, bcs=case.bcs))
    """

    def wrap(x: np.ndarray) -> np.ndarray:
        # The cells are smaller towards (2, 0), where the stress peaks.
        across, angle = x[0] * (1 + x[0]) / 2, np.pi / 4 * x[1] * (1 + x[1])
        return np.array(
            [(2 + 1.25 * across) * np.sin(np.pi / 2 - angle), (1 + 1.75 * across) * np.sin(angle)]
        )

    square = grid_mesh(comm, [np.linspace(0, 1, n + 2), np.linspace(0, 1, 2 * n + 1)])
    msh = bent(square, order, wrap)
    V, u, v = displacements(msh, degree)
    outer = boundary_measure(msh, lambda x: np.hypot(x[0] / 3.25, x[1] / 2.75) > 1 - 1e-9)
    L = 10 * ufl.dot(ufl.FacetNormal(msh), v) * outer
    return Case(
        msh,
        V,
        a=Isotropic.of(msh, 210e3).work(u, v) * ufl.dx,
        L=L,
        bcs=[roller(V, axis, plane(axis, 0)) for axis in range(2)],
        goals={"compliance": L},
        references={"compliance": _with_gap(Reference(0.012167471931, 1e-11), 2 * n, order)},
    )


def elbow(n: int = 2, order: int = 2, *, comm: MPI.Comm = MPI.COMM_WORLD, degree: int = 2) -> Case:
    """Half of a thick pipe that bends by a right angle, under a unit inner pressure. Collective.

    Its radii are 0.6 and 1, and its axis has radius 2.5; E = 1, ν = 0.3. It is clamped on y = 0 and
    has rollers on its plane of symmetry z = 0. The goal `ux` is the mean of u_x on the free end.
    There is no reference.

    Example:
        case = ddg.gallery.elbow(n=1)
        print(case.msh.geometry.x.shape, list(case.goals))
    """

    def wrap(x: np.ndarray) -> np.ndarray:
        radius, around, along = 0.6 + 0.4 * x[0], np.pi * x[1], np.pi / 2 * x[2]
        arm = 2.5 + radius * np.cos(around)
        return np.array([arm * np.cos(along), arm * np.sin(along), radius * np.sin(around)])

    counts = (n // 2, 3 * n, 2 * n)
    msh = bent(grid_mesh(comm, [np.linspace(0, 1, max(1, k) + 1) for k in counts]), order, wrap)
    V, u, v = displacements(msh, degree)
    bore = boundary_measure(msh, lambda x: np.hypot(np.hypot(x[0], x[1]) - 2.5, x[2]) < 0.6 + 1e-9)
    return Case(
        msh,
        V,
        a=Isotropic.of(msh).work(u, v) * ufl.dx,
        L=-ufl.dot(ufl.FacetNormal(msh), v) * bore,
        bcs=[support(V, plane(1, 0)), roller(V, 2, plane(2, 0))],
        goals={"ux": v[0] / (0.32 * np.pi) * boundary_measure(msh, plane(0, 0))},
        references={},
    )


def _with_gap(reference: Reference, cells: int, order: int) -> Reference:
    """The area that so many cells to a quarter turn miss falls with twice their order."""
    gap = abs(reference.value) * (1 / cells) ** (2 * order)
    return Reference(reference.value, reference.uncertainty + gap)
