"""Coarse curved meshes with known solutions, and integrals over them in plain NumPy."""

import os

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, plane

from solver_tools import comm

# DDGOAL_LONG=1 runs every combination, where the default is a few of them.
LONG = os.environ.get("DDGOAL_LONG") == "1"
DIM = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def assert_contains(result, exact):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper


def ring(cell="triangle", order=2):
    """A quarter ring with 8 cells to a turn, of radii 1 and 2; or 1 and 1.6, and warped, in 3D."""

    def wrap(x):
        radius, angle = 1 + x[0], np.pi / 2 * x[1]
        if len(x) == 2:
            return np.array([radius * np.sin(np.pi / 2 - angle), radius * np.sin(angle)])
        return np.vstack([wrap(x[:2] * [[0.6], [1]]), x[2] * (0.8 + 0.08 * x[0] * x[1])])

    if DIM[cell] == 2:
        return bent(mesh.create_unit_square(comm, 2, 2, mesh.CellType[cell]), order, wrap)
    return bent(mesh.create_unit_cube(comm, 1, 2, 1, mesh.CellType[cell]), order, wrap)


def cheap(cell="triangle", order=2):
    """The ring, but for tetrahedra, which elasticity would split by the hundred: a bulging cube."""
    if cell != "tetrahedron":
        return ring(cell, order)
    cube = mesh.create_unit_cube(comm, 1, 1, 1)
    return bent(cube, order, lambda x: x * (1 + 0.04 * np.roll(x, 1, axis=0) ** 2))


def one_cell(points, order=2):
    """A simplex on rank 0, from its nodes."""
    points = np.array(points, dtype=float)
    cell = {2: "triangle", 3: "tetrahedron"}[points.shape[1]]
    element = basix.ufl.element("Lagrange", cell, order, shape=points.shape[1:])
    cells, count = np.arange(len(points))[None], int(comm.rank == 0)
    return compat.mesh_in_place(comm, cells[:count], points[: count * len(points)], element)


def mesh_rule(msh, degree=16):
    """Points and weights on this rank's cells."""
    element, dim = msh.ufl_domain().ufl_coordinate_element().basix_element, msh.topology.dim
    points, weights = basix.make_quadrature(element.cell_type, degree)
    nodes = compat.geometry_nodes(msh)[: msh.topology.index_map(dim).size_local]
    mapped = element.tabulate(1, points)[:, None, :, :, 0] @ msh.geometry.x[nodes, :dim]
    density = np.abs(np.linalg.det(np.moveaxis(mapped[1:], 0, -1)))
    return mapped[0].reshape(-1, dim), (density * weights).ravel()


def integral(msh, function=lambda x: 1 + 0 * x[0]):
    """Of a function of `(dim, points)`."""
    x, weights = mesh_rule(msh, 24)
    return comm.allreduce(weights @ function(x.T))


def slope(function, axis):
    """The derivative of an analytic function, by a complex step."""
    return lambda x: np.imag(function(x + 1e-30j * np.eye(len(x))[:, [axis]])) * 1e30


class Body:
    """A user's names for a mesh, in elasticity with E = 1 and ν = 0.3, or in diffusion."""

    def __init__(self, msh, degree=2, scalar=False):
        self.msh, self.dim, self.scalar = msh, msh.topology.dim, scalar
        self.V = fem.functionspace(msh, ("Lagrange", degree, () if scalar else (self.dim,)))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.uh = fem.Function(self.V)
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.dx = ufl.Measure("dx", msh)
        self.material = Isotropic.of(msh)
        self.stress = ufl.grad if scalar else self.material.stress
        self.a = ufl.inner(self.stress(self.u), ufl.grad(self.v)) * self.dx

    def side(self, axis):
        return boundary_measure(self.msh, plane(axis, 0))

    def dofs(self, space, marker):
        return fem.locate_dofs_topological(space, self.dim - 1, boundary_facets(self.msh, marker))

    def clamp(self):
        """On x = 0."""
        return [fem.dirichletbc(fem.Function(self.V), self.dofs(self.V, plane(0, 0)))]

    def rollers(self):
        parts = [self.V.sub(axis) for axis in range(self.dim)]
        return [fem.dirichletbc(0.0, self.dofs(V, plane(k, 0)), V) for k, V in enumerate(parts)]

    def load_of(self, exact):
        """The body force and the tractions of a solution."""
        stress = self.stress(exact)
        force = -ufl.inner(ufl.div(stress), self.v) * self.dx
        return force + ufl.inner(ufl.dot(stress, self.n), self.v) * ufl.ds


def quartic(x):
    """A displacement that vanishes on x = 0, in UFL or NumPy."""
    z = x[len(x) - 1]
    parts = [x[0] * x[1] ** 2 * (1 - z / 3), x[0] ** 2 * (x[1] - x[0] * z / 2), x[0] * z**2]
    return parts[: len(x)]


class Manufactured(Body):
    """Clamped on x = 0, with the solution `quartic`, or its first component."""

    def __init__(self, msh, degree=2, scalar=False):
        super().__init__(msh, degree, scalar)
        self.exact = quartic(self.x)[0] if scalar else ufl.as_vector(quartic(self.x))
        self.L, self.bcs = self.load_of(self.exact), self.clamp()
        first = self.v if scalar else self.v[0]
        # In elasticity the second goal sees the rotation too.
        self.goals = {"moment": self.x[1] * first * self.dx, "slope": first.dx(1) * self.dx}
        self.values = {
            "moment": integral(msh, lambda x: x[1] * quartic(x)[0]),
            "slope": integral(msh, slope(lambda x: quartic(x)[0], 1)),
        }

    def energy(self, gradient):
        """The energy density of `(components, dim, points)`."""
        if self.scalar:
            return np.sum(gradient**2, axis=(0, 1))
        lame, shear = float(self.material.lmbda), float(self.material.mu)
        twice = gradient + gradient.swapaxes(0, 1)
        return lame * np.trace(gradient) ** 2 + shear / 2 * np.sum(twice**2, axis=(0, 1))

    def gradient(self, x):
        whole = np.stack([slope(quartic, axis)(x) for axis in range(self.dim)], axis=1)
        return whole[:1] if self.scalar else whole
