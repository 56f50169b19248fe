"""Axisymmetric models as users write them, with exact solutions that dolfinx integrates."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

BORE, RIM, BOTTOM, TOP = 1, 2, 3, 4
LAME, MU = 1.5, 1.0


def section(n, inner, radial=0, order=1, bend=None, comm=MPI.COMM_WORLD):
    """The square of side 1 beyond r = inner, moved by `bend(r, z)`, and the tags of its sides."""
    flat = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    V = fem.functionspace(flat, ("Lagrange", order))
    x, cells = V.tabulate_dof_coordinates()[:, :2].round(15), V.dofmap.list.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", order, shape=(2,))
    if comm.rank:
        x, cells = x[:0], cells[:0]
    msh = mesh.create_mesh(comm, cells=cells, x=np.ascontiguousarray(x), e=ufl.Mesh(element))
    sides = [
        mesh.locate_entities_boundary(msh, 1, lambda x, i=i, end=end: np.isclose(x[i], end))
        for i in range(2)
        for end in range(2)
    ]
    facets, values = np.concatenate(sides), np.repeat([1, 2, 3, 4], [*map(len, sides)])
    tags = mesh.meshtags(msh, 1, np.sort(facets), values[np.argsort(facets)].astype(np.int32))
    r, z = msh.geometry.x[:, :2].T.copy()
    r, z = (r + inner, z) if bend is None else bend(r + inner, z)
    msh.geometry.x[:, radial], msh.geometry.x[:, 1 - radial] = r, z
    return msh, tags


def domed(r, z):
    return r * (1 + 0.2 * z * (1 - z)), z * (1 - 0.15 * r**2)


class Revolved:
    """A body of revolution. Vectors are given as (radial, axial)."""

    def __init__(self, msh, tags, degree=2, radial=0, scalar=False, factor=1.0):
        self.msh, self.tags, self.radial, self.scalar = msh, tags, radial, scalar
        self.V = fem.functionspace(msh, ("Lagrange", degree, () if scalar else (2,)))
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.r, self.z = x[radial], x[1 - radial]
        self.dx, self.ds = ufl.dx(domain=msh), ufl.Measure("ds", msh, subdomain_data=tags)
        self.w = factor * self.r
        self.a = self.work(self.u, self.v) * self.dx

    def vector(self, radial, axial):
        return ufl.as_vector([axial, radial] if self.radial else [radial, axial])

    def strain(self, u):
        if self.scalar:
            return ufl.grad(u)
        e = ufl.sym(ufl.grad(u))
        rows = [e[0, 0], e[0, 1], 0], [e[1, 0], e[1, 1], 0], [0, 0, u[self.radial] / self.r]
        return ufl.as_tensor(rows)

    def stress(self, u):
        e = self.strain(u)
        return MU * e if self.scalar else LAME * ufl.tr(e) * ufl.Identity(3) + 2 * MU * e

    def work(self, u, v):
        return ufl.inner(self.stress(u), self.strain(v)) * self.w

    def load_of(self, exact):
        """The body force and the tractions under which that is the solution."""
        s, v, n = self.stress(exact), self.v, self.n
        if not self.scalar:
            hoop, s = s[2, 2], ufl.as_matrix([[s[0, 0], s[0, 1]], [s[1, 0], s[1, 1]]])
        force = -ufl.div(s * self.w)
        if not self.scalar:
            force += self.vector(hoop / self.r, 0) * self.w
        sides = self.ds((BORE, RIM, BOTTOM, TOP))
        return ufl.inner(force, v) * self.dx + ufl.inner(ufl.dot(s, n), v) * self.w * sides

    def fixed(self, tag, component=None):
        """Zero on a side, in all components or in the radial (0) or the axial (1) one."""
        V = self.V if component is None else self.V.sub(abs(component - self.radial))
        self.msh.topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(V, 1, self.tags.find(tag))
        return fem.dirichletbc(np.zeros(V.value_shape) if V.value_shape else 0.0, dofs, V)

    def integral(self, form):
        options = {"quadrature_degree": 24}
        return self.msh.comm.allreduce(
            fem.assemble_scalar(fem.form(form, form_compiler_options=options))
        )

    def value(self, goal, exact):
        return self.integral(ufl.replace(goal, {self.v: exact}))
