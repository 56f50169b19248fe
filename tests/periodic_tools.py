"""Periodic cells on grids, and problems on them whose exact solutions are known."""

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic
from dolfinx_ddgoal.gallery.grids import grid_mesh, lines
from dolfinx_ddgoal.gallery.regions import boundary_facets, constant, plane

from solver_tools import comm


def faces(msh):
    """`ds` on the unit box, with the tag 2k where coordinate k is 0, and 2k + 1 where it is 1."""
    dim = msh.topology.dim
    found = [boundary_facets(msh, plane(k, side)) for k in range(dim) for side in (0, 1)]
    facets, values = np.concatenate(found), np.repeat(range(2 * dim), list(map(len, found)))
    order = np.argsort(facets)
    tags = mesh.meshtags(msh, dim - 1, facets[order], values[order].astype(np.int32))
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)


def tied(ds, *axes):
    return [ddg.supports.periodic(ds(2 * k), ds(2 * k + 1)) for k in axes]


def per_cell(msh, function):
    values = fem.Function(fem.functionspace(msh, ("DG", 0)))
    values.interpolate(function)
    return values


def cell_problem(msh, stiffness, mean, degree=2):
    """V, a, L and the constant c: the effective modulus along the gradient `mean` is c − L(u)."""
    shape = np.shape(mean)[1:]
    V = fem.functionspace(msh, ("Lagrange", degree, shape))
    u, v, mean = ufl.TrialFunction(V), ufl.TestFunction(V), constant(msh, mean)
    law = Isotropic(constant(msh, 1.0), constant(msh, 1.0)).hooke

    def work(first, second):
        first = law(ufl.sym(first)) if shape else first
        return stiffness * ufl.inner(first, second) * ufl.dx

    uniform = comm.allreduce(fem.assemble_scalar(fem.form(work(mean, mean))))
    return V, work(ufl.grad(u), ufl.grad(v)), -work(mean, ufl.grad(v)), uniform


def checkerboard(cut=(0.0, 0.0), h=0.25):
    """a, L, bcs and the exact L(u), for conductivities 1 and 10 whose mean is √10."""
    msh = grid_mesh(comm, [lines([0, c % 0.5, c % 0.5 + 0.5, 1], h) for c in cut])
    k = per_cell(msh, lambda x: 1 + 9 * (np.floor(2 * (x[:2].T - cut)).sum(axis=1) % 2))
    _, a, L, uniform = cell_problem(msh, k, (0.6, 0.8))
    return a, L, tied(faces(msh), 0, 1), uniform - np.sqrt(10)


def laminate(msh, mean, degree=2):
    """V, a, L and the exact L(u), for moduli 1 and 10 that change at x = 0.5."""
    k = per_cell(msh, lambda x: np.where(x[0] < 0.5, 1.0, 10.0))
    V, a, L, _ = cell_problem(msh, k, mean, degree)
    # Each layer adds a uniform gradient along x, which makes the traction uniform.
    dim, mean = msh.topology.dim, np.array(mean, dtype=float)
    if mean.ndim == 1:
        square = mean[0] ** 2
    else:
        traction = mean[0] + mean[:, 0] + np.trace(mean) * np.eye(dim)[0]
        square = traction[0] ** 2 / 3 + np.sum(traction[1:] ** 2)
    return V, a, L, (5.5 - 1 / 0.55) * square


def assert_holds(result, exact, rtol=None):
    assert result.guaranteed, result.caveats
    assert result.lower <= exact <= result.upper, (result.lower, exact, result.upper)
    assert rtol is None or result.half_width <= rtol * abs(exact)
