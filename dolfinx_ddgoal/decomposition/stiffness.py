"""The stiffness matrix of a torn mesh, assembled by dolfinx. Nothing here communicates."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, Ints
from dolfinx_ddgoal.core.caches import jit_options
from dolfinx_ddgoal.core.integrals import CellIntegrals
from dolfinx_ddgoal.core.physics import Physics

_CURVED = 1


def assemble(
    msh: mesh.Mesh, degree: int, integrals: CellIntegrals, rows: Ints
) -> tuple[fem.FunctionSpace, sp.csr_array]:
    """The space and the stiffness matrix of a mesh of straight simplices, bent by a coefficient.

    Args:
        rows: the row of each of its cells in `integrals`.
    """
    cells, physics = integrals.cells, integrals.physics
    V = fem.functionspace(msh, _element(physics, degree))
    is_curved = cells.is_curved[rows]

    def form(order: int, rule: int, values: list[Floats], subdomains: dict) -> fem.Form:
        compiled, coefficients = _form(physics, degree, order, rule)
        data = {c: _function(msh, c, own) for c, own in zip(coefficients, values, strict=True)}
        return fem.create_form(compiled, [V, V], msh, subdomains, data, {})

    hooke = cells.hooke[rows]
    straight = np.where(is_curved[:, None, None], 0.0, hooke) if is_curved.any() else hooke
    matrix = fem.assemble_matrix(form(1, 0, [straight], {}), block_mode=la.BlockMode.compact)
    if cells.bend is not None and is_curved.any():
        listed = {fem.IntegralType.cell: [(_CURVED, np.flatnonzero(is_curved).astype(np.int32))]}
        bend = cells.bend[rows] - cells.bend[rows, :1]
        fem.assemble_matrix(matrix, form(cells.order, integrals.rule_degree, [hooke, bend], listed))
    return V, sp.csr_array(matrix.to_scipy().tocsr(copy=True))


def _function(msh: mesh.Mesh, coefficient: ufl.Coefficient, values: Floats) -> fem.Function:
    function = fem.Function(fem.functionspace(msh, coefficient.ufl_element()), dtype=np.float64)
    dofmap = function.function_space.dofmap
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = values.reshape(*dofmap.list.shape, -1)
    return function


@cache
def _form(
    physics: Physics, degree: int, order: int, rule: int
) -> tuple[fem.forms.CompiledForm, list[ufl.Coefficient]]:
    """∫ Hε(u)·ε(v), compiled once for all meshes, and its coefficients: H, and the bend if any."""
    dim, basis = physics.dim, physics.strain_basis
    cell = polynomials.CELL_TYPES[dim]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,)))
    V = ufl.FunctionSpace(domain, _element(physics, degree))

    def coefficient(degree: int, shape: tuple[int, ...]) -> ufl.Coefficient:
        element = basix.ufl.element(
            "Lagrange",
            cell,
            degree,
            basix.LagrangeVariant.gll_warped,
            shape=shape,
            discontinuous=True,
        )
        return ufl.Coefficient(ufl.FunctionSpace(domain, element))

    data = [coefficient(0, (len(basis), len(basis)))]
    gradients = [ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))]
    weight, dx = 1, ufl.dx
    if order > 1:
        data.append(coefficient(order, (dim,)))
        deformation = ufl.Identity(dim) + ufl.grad(data[1])
        gradients = [ufl.dot(gradient, ufl.inv(deformation)) for gradient in gradients]
        points, weights = polynomials.quadrature(dim, rule)
        custom = {
            "quadrature_rule": "custom",
            "quadrature_points": np.ascontiguousarray(points[:, 1:]),
            "quadrature_weights": weights * basix.cell.volume(cell),
        }
        weight, dx = abs(ufl.det(deformation)), ufl.dx(_CURVED, metadata=custom)

    def strain(gradient: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if physics.is_scalar:
            return gradient
        return ufl.as_vector([ufl.inner(ufl.as_matrix(b.tolist()), gradient) for b in basis])

    a = weight * ufl.inner(data[0] * strain(gradients[0]), strain(gradients[1])) * dx
    return fem.compile_form(MPI.COMM_SELF, a, {"scalar_type": np.float64}, jit_options()), data


def _element(physics: Physics, degree: int) -> basix.ufl._ElementBase:
    cell = polynomials.CELL_TYPES[physics.dim]
    return basix.ufl.element("Lagrange", cell, degree, shape=physics.shape or None)
