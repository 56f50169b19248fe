"""A cracked square whose exact solution is the textbook's near-tip field."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_measure, box

comm = MPI.COMM_WORLD


def turn(angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    return np.array([[cos, -sin], [sin, cos]])


def triangles(n=1, mapping=None, mouth=-2):
    """[-1, 1]², cracked along the x axis from `mouth` to the origin."""
    axes = [lines([-1, 0, 1], 1 / n)] * 2
    return grid_mesh(comm, axes, mapping=mapping, slit=box((mouth, 0), (-1e-9, 1e-9)))


def quadrilaterals(mapping):
    """The same in four cells, all on rank 0."""
    x = np.array([(i, j) for j in (-1, 0, 1) for i in (-1, 0, 1)] + [(-1, 0)], dtype=float)
    x[7, 0] = 0.3
    cells = np.array([[0, 1, 9, 4], [1, 2, 4, 5], [3, 4, 6, 7], [4, 5, 7, 8]])
    mine = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
    return compat.mesh_in_place(comm, cells[mine], mapping(x.T).T[mine].copy(), element)


class Plate:
    """The cracked square, turned by `angle` about its tip and then moved to `tip`."""

    def __init__(self, build=triangles, angle=0, tip=(0, 0), plane_strain=False):
        self.turn, self.tip = turn(angle), np.array(tip, dtype=float)
        self.msh = build(mapping=lambda x: self.turn @ x + self.tip[:, None])
        self.V, self.u, self.v = displacements(self.msh, 2)
        self.law = Isotropic.of(self.msh, 7.0, 0.3, plane_strain)
        self.a = self.law.work(self.u, self.v) * ufl.dx
        self.n, self.rotation = ufl.FacetNormal(self.msh), ufl.as_matrix(self.turn.tolist())
        self.x = self.rotation.T * (ufl.SpatialCoordinate(self.msh) - ufl.as_vector(self.tip))

    def local(self, x):
        return self.turn.T @ (x[:2] - self.tip[:, None])

    def by_cell(self, function):
        """A DG0 Function of the midpoints, in the crack's frame."""
        values = fem.Function(fem.functionspace(self.msh, ("DG", 0)))
        values.interpolate(lambda x: function(self.local(x)))
        return values

    def near_tip_load(self, K_I, K_II):
        """The tractions of the singular stress on the outline. Those on the faces are zero."""
        x, y = self.x
        middle = self.by_cell(lambda x: np.arctan2(x[1], x[0]))
        cos, sin = ufl.cos(middle), ufl.sin(middle)
        theta = middle + ufl.atan((y * cos - x * sin) / (x * cos + y * sin))
        c, s, c3, s3 = (f(k * theta / 2) for k in (1, 3) for f in (ufl.cos, ufl.sin))
        xx = K_I * c * (1 - s * s3) - K_II * s * (2 + c * c3)
        yy = K_I * c * (1 + s * s3) + K_II * s * c * c3
        xy = K_I * s * c * c3 + K_II * c * (1 - s * s3)
        stress = ufl.as_matrix([[xx, xy], [xy, yy]]) / ufl.sqrt(2 * np.pi * ufl.sqrt(x * x + y * y))
        return ufl.dot(self.rotation * stress * self.rotation.T * self.n, self.v) * self.outline

    @property
    def outline(self):
        """All the boundary but the faces, each of whose facets has a vertex inside the square."""
        return boundary_measure(self.msh, lambda x: np.abs(self.local(x)).max(axis=0) > 0.99)

    def load_of(self, displacement):
        """The body force and the tractions, faces included, that cause a smooth displacement."""
        stress = self.law.stress(ufl.as_vector(displacement))
        return (
            -ufl.dot(ufl.div(stress), self.v) * ufl.dx + ufl.dot(stress * self.n, self.v) * ufl.ds
        )

    def solve(self, L, modes=(1, 2), more=None, a=None, **options):
        a = self.a if a is None else a
        goals = {mode: ddg.goals.stress_intensity(a, self.tip, mode=mode) for mode in modes}
        goals = {f"K{mode}": goal for mode, goal in goals.items()} | (more or {})
        return list(ddg.solve_goals(a, L, goals, quiet=True, **options).values())
