"""Heated bodies whose exact temperatures and stresses are known."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.gallery.bending import bent

comm = MPI.COMM_WORLD
LAME, MU, BETA = 1.5, 1.0, 2.0


def elastic(u):
    strain = ufl.sym(ufl.grad(u))
    return 2 * MU * strain + LAME * ufl.tr(strain) * ufl.Identity(len(u))


def fixed(V, marker, value=0.0, axis=None):
    dim = V.mesh.topology.dim - 1
    facets, space = (
        mesh.locate_entities_boundary(V.mesh, dim, marker),
        V if axis is None else V.sub(axis),
    )
    value = np.full(V.value_shape, value) if V.value_shape and axis is None else value
    return fem.dirichletbc(value, fem.locate_dofs_topological(space, dim, facets), space)


def integral(form):
    """By dolfinx's own quadrature."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def contains(result, exact):
    return result.guaranteed and result.lower <= exact <= result.upper


@dataclass
class Heated:
    """A solid and its heat problem. `thermal` and `mechanical` add up to the load."""

    msh: Any
    a: Any
    thermal: Any
    mechanical: Any
    bcs: list
    heat: tuple
    T: Any
    uh: Any

    @property
    def L(self):
        return self.thermal + self.mechanical

    @property
    def v(self):
        return self.a.arguments()[0]

    @property
    def keywords(self):
        return {"bcs": self.bcs, "u": self.uh, "given": {self.T: self.heat}, "quiet": True}

    def stress(self, u=None, T=None):
        u, T = self.uh if u is None else u, self.T if T is None else T
        return elastic(u) - BETA * T * ufl.Identity(len(u))


def spaces(msh, degree):
    V = fem.functionspace(msh, ("Lagrange", degree, (msh.geometry.dim,)))
    Q = fem.functionspace(msh, ("Lagrange", degree))
    arguments = (f(space) for space in (V, Q) for f in (ufl.TrialFunction, ufl.TestFunction))
    return V, Q, *arguments, fem.Function(Q, name="T"), fem.Function(V, name="u")


def manufactured(n=2, dim=2, degree=1, cell=None):
    """The unit box, held and cold at x = 0. Also returns the exact u and T, as polynomials."""
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    msh = create(comm, *[n] * dim, *([] if cell is None else [mesh.CellType[cell]]))
    V, Q, u, v, t, q, T, uh = spaces(msh, degree)
    x = ufl.SpatialCoordinate(msh)
    exact_T = 8 * x[0] * (1 - x[0]) * (1 + x[1] ** 2)
    exact_u = ufl.as_vector([x[0] * (x[k] + k) * x[1] / 64 for k in range(dim)])

    def left(x):
        return np.isclose(x[0], 0)

    a_T, L_T = (ufl.dot(ufl.grad(own), ufl.grad(q)) * ufl.dx for own in (t, exact_T))
    a = ufl.inner(elastic(u), ufl.grad(v)) * ufl.dx
    rest = ufl.inner(elastic(exact_u), ufl.grad(v)) - BETA * exact_T * ufl.div(v)
    thermal, heat = BETA * T * ufl.div(v) * ufl.dx, (a_T, L_T, [fixed(Q, left)])
    return Heated(msh, a, thermal, rest * ufl.dx, [fixed(V, left)], heat, T, uh), exact_u, exact_T


def tube(order=2, counts=(2, 4)):
    """A quarter of the ring 1 < r < 2, at the temperature 1 inside and 0 outside."""

    def polar(x):
        return (1 + x[0]) * np.array([np.cos(np.pi / 2 * x[1]), np.sin(np.pi / 2 * x[1])])

    msh = bent(mesh.create_unit_square(comm, *counts), order, polar)
    V, Q, u, v, t, q, T, uh = spaces(msh, 2)
    bcs = [fixed(V, lambda x, k=k: np.isclose(x[k], 0), axis=k) for k in range(2)]
    walls = [fixed(Q, lambda x, r=r: np.isclose(np.hypot(x[0], x[1]), r), 2.0 - r) for r in (1, 2)]
    heat = ufl.dot(ufl.grad(t), ufl.grad(q)) * ufl.dx, 0, walls
    a = ufl.inner(elastic(u), ufl.grad(v)) * ufl.dx
    return Heated(msh, a, BETA * T * ufl.div(v) * ufl.dx, 0, bcs, heat, T, uh)


def onto_tube(x):
    """The projection onto the tube's surface."""
    r, found = np.hypot(x[0], x[1]), x.copy()
    nearest = np.argmin(np.abs([r - 1, r - 2, x[0], x[1]]), axis=0)
    found[:2] *= np.where(nearest < 2, (1 + nearest) / r, 1.0)
    return found


# 2μβ / (λ + 2μ) times the mean temperature of the section less that of the bore.
BORE_HOOP_STRESS = 2 * MU * BETA / (LAME + 2 * MU) * (1 / (2 * np.log(2)) - 1 / 3 - 1)
