"""Piecewise polynomials on the barycentric (Alfeld) split of the reference simplex.

Part `s` joins facet `s` to the centre. A scalar on the split is stored by its coefficients in
`polynomials.orthonormal` on each part, scaled so that the mean square over the cell is the sum of
their squares.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from math import factorial

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.kernels.caches import jit_options
from dolfinx_ddgoal.mesh.refinement import build_mesh


@cache
def parts(dim: int) -> Floats:
    """The barycentric vertices of each part, the centre last: `(parts, dim + 1, dim + 1)`."""
    centre = np.full((dim + 1, 1, dim + 1), 1 / (dim + 1))
    return np.concatenate([np.eye(dim + 1)[polynomials.facet_vertices(dim)], centre], axis=1)


@cache
def from_nodal(dim: int, given: int, degree: int) -> Floats:
    """From nodal values on the cell to coefficients on its split, `(nodes, coefficients)`."""
    points, weights = polynomials.quadrature(dim, given + degree)
    values = polynomials.lagrange(given, points @ parts(dim))
    tests = polynomials.orthonormal(degree, points) * weights[:, None] / np.sqrt(dim + 1)
    return np.einsum("sqn,qm->nsm", values, tests).reshape(values.shape[-1], -1)


@cache
def to_nodal(dim: int, degree: int) -> Floats:
    """From one part's coefficients to its nodal values, `(nodes, coefficients)`."""
    return polynomials.orthonormal(degree, polynomials.nodes(dim, degree)) * np.sqrt(dim + 1)


def in_parts(points: Floats) -> Floats:
    """The same points in each part, as points of the cell: `(parts * points, dim + 1)`."""
    return (points @ parts(points.shape[1] - 1)).reshape(-1, points.shape[1])


def values_at(coefficients: Floats, points: Floats) -> Floats:
    """The values of `(..., coefficients)` at the same points of every part, `(..., points)`."""
    count = points.shape[1]
    degree = polynomials.degree_of(count - 1, coefficients.shape[-1] // count)
    table = polynomials.orthonormal(degree, points).T * np.sqrt(count)
    return (coefficients.reshape(-1, len(table)) @ table).reshape(*coefficients.shape[:-1], -1)


def elevated(values: Floats, dim: int, degree: int, higher: int) -> Floats:
    """The same functions on the split in a higher degree, which only adds zeros to each part."""
    low, high = polynomials.count(dim, degree), polynomials.count(dim, higher)
    blocks = values.shape[-1] // low
    padded = np.zeros((*values.shape[:-1], blocks, high))
    padded[..., :low] = values.reshape(*values.shape[:-1], blocks, low)
    return padded.reshape(*values.shape[:-1], blocks * high)


@dataclass(frozen=True)
class Equilibrium:
    """Linear maps of a vector field q on the split, each `(dim, coefficients, results)`.

    The cell counts as having volume one. Facet moments are against `polynomials.orthonormal`.

    Attributes:
        divergence: the coefficients of div q, of one degree less.
        outflow: the moments of q·n on each facet of the cell.
        jumps: the moments of the jump of q·n on each facet inside.
    """

    divergence: Floats
    outflow: Floats
    jumps: Floats

    @property
    def stacked(self) -> Floats:
        """All three side by side."""
        return np.concatenate([self.divergence, self.outflow, self.jumps], axis=2)


@cache
def equilibrium(dim: int, degree: int) -> Equilibrium:
    """The terms of a cell's equilibrium, assembled once from UFL on the split reference cell."""
    count = dim + 1
    vertices = np.arange(count * count).reshape(count, count)
    msh, rows = build_mesh(MPI.COMM_SELF, vertices, np.ascontiguousarray(parts(dim)[..., 1:]))
    scalar = basix.ufl.element(
        "Lagrange", msh.basix_cell(), degree, basix.LagrangeVariant.gll_warped, discontinuous=True
    )
    V = fem.functionspace(msh, scalar)
    direction = fem.Constant(msh, np.zeros(dim))
    q = ufl.TrialFunction(V) * direction
    v, n = ufl.TestFunction(V), ufl.FacetNormal(msh)
    dofs = V.dofmap.list[np.argsort(rows)]

    def moments(form: ufl.Form, tests: Floats) -> Floats:
        """Against the nodal values `tests` on each part: `(dim, coefficients, parts, tests)`."""
        compiled = fem.form(form, dtype=np.float64, jit_options=jit_options())
        blocks = []
        for direction.value in np.eye(dim):
            blocks.append(fem.assemble_matrix(compiled).to_dense()[dofs[:, None], dofs[..., None]])
        local = to_nodal(dim, degree).T @ np.array(blocks) @ tests
        spread = np.einsum("isct,sr->iscrt", local, np.eye(count)) * factorial(dim)
        return spread.reshape(dim, dofs.size, count, -1)

    def through_facet(facet: int) -> Floats:
        sides = np.column_stack([np.arange(count), np.full(count, facet)]).astype(np.int32)
        ds = ufl.Measure("ds", msh, subdomain_data=[(0, sides.ravel())])
        # Any extension of the facet's polynomials into the part will do.
        points = np.delete(polynomials.nodes(dim, degree), facet, axis=1)
        return moments(ufl.dot(q, n) * v * ds(0), polynomials.orthonormal(degree, points))

    lower = to_nodal(dim, degree)[:, : polynomials.count(dim, degree - 1)]
    divergence = moments(ufl.div(q) * v * ufl.dx, lower)
    flow = [through_facet(facet) for facet in range(count)]
    # Parts s < r meet where each lacks the vertex that the other does.
    jumps = [flow[r - 1][:, :, s] + flow[s][:, :, r] for s, r in combinations(range(count), 2)]
    shape = (dim, dofs.size, -1)
    return Equilibrium(divergence.reshape(shape), flow[dim].reshape(shape), np.dstack(jumps))
