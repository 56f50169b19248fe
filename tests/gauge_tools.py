"""Manufactured problems on straight and curved meshes, and exact means under a gauge's weight."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import boundary_facets, boundary_measure, plane, support
from dolfinx_ddgoal.reader import read_model

comm = MPI.COMM_WORLD
LAMBDA, MU = 0.3 / (1.3 * 0.4), 1 / 2.6


def box(dim, n=2, order=1, cell=None):
    """The unit square or cube. Above order 1 it is bent, but the face x = 0 stays."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(comm, *[n] * dim, *([mesh.CellType[cell]] if cell else []))
    return msh if order == 1 else bent(msh, order, bend)


def bend(x):
    x = np.array(x, dtype=float)
    x[1] += 0.2 * x[0] ** 2
    return x


def displacement(x):
    """A cubic field that is zero on x = 0. `x` holds numbers or UFL."""
    field = [x[0] * (x[0] ** 2 - 2 * x[1] ** 2 + 1), x[0] * (x[0] * x[1] + 3 * x[1] - 1)]
    return field if len(x) == 2 else [*field, x[0] * (x[2] ** 2 + x[1] * x[2] - x[0])]


def gradient(x):
    """`(dim, dim, ...)`, by complex steps."""
    steps = 1e-30j * np.eye(len(x)).reshape(len(x), len(x), *[1] * (x.ndim - 1))
    return np.stack([np.imag(displacement(x + step)) * 1e30 for step in steps], axis=1)


def stress(x):
    """`(3, 3, ...)`, in plane strain if the problem is plane."""
    strain = np.zeros((3, 3, *x.shape[1:]))
    strain[: len(x), : len(x)] = (gradient(x) + gradient(x).swapaxes(0, 1)) / 2
    return 2 * MU * strain + LAMBDA * np.multiply.outer(np.eye(3), np.trace(strain))


def von_mises(tensor):
    return np.sqrt(1.5 * np.sum((tensor - np.trace(tensor) / 3 * np.eye(3)) ** 2))


@dataclass
class Manufactured:
    """The problem that `displacement` solves, clamped on x = 0."""

    msh: mesh.Mesh
    degree: int = 1

    def __post_init__(self):
        msh = self.msh
        self.V, u, self.v = displacements(msh, self.degree)
        self.law, self.x = Isotropic.of(msh, plane_strain=True), ufl.SpatialCoordinate(msh)
        self.exact_stress = exact = self.law.stress(ufl.as_vector(displacement(list(self.x))))
        self.a = self.law.work(u, self.v) * ufl.dx
        self.L = -ufl.dot(ufl.div(exact), self.v) * ufl.dx
        self.L += ufl.dot(exact * ufl.FacetNormal(msh), self.v) * ufl.ds
        self.bcs, self.uh = [support(self.V, plane(0, 0))], fem.Function(self.V)
        self.sigma = self.law.stress(self.v)
        self.zz = LAMBDA * ufl.div(self.v) if msh.topology.dim == 2 else None

    def solve(self, goals, **options):
        return ddg.solve_goals(
            self.a, self.L, goals, bcs=self.bcs, u=self.uh, quiet=True, **options
        )

    def weighted_points(self, gauge):
        """A rule for the gauge's mean on this rank: `(dim, points)` and `(points,)`."""
        column = ddg.goals.mean(self.v[0].dx(0), gauge).columns()
        model = read_model(self.a, 0, column, bcs=self.bcs)
        weight, cells = model.weights[gauge], model.cells[model.weights[gauge].rows]
        if not len(cells):
            return np.zeros((cells.dim, 0)), np.zeros(0)
        points, shares = polynomials.quadrature(cells.dim, 14)
        mass = (weight.values @ points.T) * Maps.of(cells.x, cells.bend).density(points) * shares
        return (cells.places(slice(None), points) + model.shift).reshape(
            -1, cells.dim
        ).T, mass.ravel()


def roller(V, axis, marker):
    facets = boundary_facets(V.mesh, marker)
    dofs = fem.locate_dofs_topological(V.sub(axis), V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(0.0, dofs, V.sub(axis))


def face(msh, axis, value):
    return boundary_measure(msh, plane(axis, value))


def assert_holds(result, exact):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper, (result.name, result.lower, exact, result.upper)
