"""The stiffness and the springs of a torn mesh, assembled by dolfinx. Nothing communicates."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.caches import jit_options

_LISTED = 1


def assemble(
    msh: mesh.Mesh, degree: int, integrals: CellIntegrals, rows: Ints
) -> tuple[fem.FunctionSpace, sp.csr_array]:
    """The space and the stiffness matrix of a mesh of straight simplices, bent by a coefficient.

    Args:
        rows: the row of each of its cells in `integrals`.
    """
    cells, physics = integrals.cells, integrals.physics
    V = compat.functionspace(msh, _element(physics, degree))
    is_curved, is_graded = cells.is_curved[rows], np.zeros(len(rows), dtype=bool)
    hooke = [cells.hooke[rows]]
    if (graded := integrals.moduli.graded) is not None:
        own, index = graded.among(rows)
        is_graded[own] = True
        hooke.append(np.zeros((len(rows), *graded.hooke.shape[1:])))
        hooke[1][own] = graded.hooke[index]

    def form(order: int, rule: int, material: int, values: list[Floats], only: Bools) -> fem.Form:
        compiled, coefficients = _form(physics, degree, order, rule, material)
        data = {c: _function(msh, c, own) for c, own in zip(coefficients, values, strict=True)}
        listed = {fem.IntegralType.cell: [(_LISTED, np.flatnonzero(only).astype(np.int32))]}
        return fem.create_form(compiled, [V, V], msh, listed if rule else {}, data, {})

    is_plain = ~(is_curved | is_graded)
    plain = hooke[0] if is_plain.all() else np.where(is_plain[:, None, None], hooke[0], 0.0)
    matrix = fem.assemble_matrix(form(1, 0, 0, [plain], is_plain), block_mode=la.BlockMode.compact)
    if graded is not None and (only := is_graded & ~is_curved).any():
        rule = max(1, graded.degree + 2 * degree - 2)
        fem.assemble_matrix(matrix, form(1, rule, graded.degree, hooke[1:], only))
    for varies, values in enumerate(hooke):
        if cells.bend is not None and (only := is_curved & (is_graded == varies)).any():
            bend = cells.bend[rows] - cells.bend[rows, :1]
            material = integrals.material_degree(rows)
            curved = form(
                cells.order, integrals.rule_degree, material * varies, [values, bend], only
            )
            fem.assemble_matrix(matrix, curved)
    return V, sp.csr_array(matrix.to_scipy().tocsr(copy=True))


def assemble_springs(V: fem.FunctionSpace, integrals: CellIntegrals, rows: Ints) -> sp.csr_array:
    """∫ u·k v on a space from `assemble`, over the cells and the sides that have springs."""
    msh, physics, size = V.mesh, integrals.physics, V.dofmap.index_map.size_local * V.dofmap.bs
    matrix, place = sp.csr_array((size, size)), np.full(len(integrals.cells), -1)
    place[rows] = np.arange(len(rows))
    for springs in integrals.moduli.springs:
        cell, facet = place[springs.cell], springs.facet
        count = polynomials.count(physics.dim, springs.degree)
        kind = fem.IntegralType.cell if facet is None else fem.IntegralType.exterior_facet
        entities = np.column_stack([cell] if facet is None else [cell, facet]).astype(np.int32)
        # k differs between the sides of a cell, so a coefficient holds it on one side at a time.
        side = np.zeros_like(cell) if facet is None else facet
        for own in (np.flatnonzero((side == f) & (cell >= 0)) for f in np.unique(side[cell >= 0])):
            compiled, k = _spring_form(physics, V.ufl_element().degree, springs.degree, kind)
            values = np.zeros((len(rows), count, *k.ufl_shape))
            values[cell[own, None], springs.nodes(springs.degree)[own]] = springs.k[own]
            listed = {kind: [(_LISTED, entities[own].ravel())]}
            data = {k: _function(msh, k, values)}
            form = fem.create_form(compiled, [V, V], msh, listed, data, {})
            matrix += sp.csr_array(fem.assemble_matrix(form).to_scipy().tocsr())
    return matrix


def _function(msh: mesh.Mesh, coefficient: ufl.Coefficient, values: Floats) -> fem.Function:
    function = fem.Function(fem.functionspace(msh, coefficient.ufl_element()), dtype=np.float64)
    dofmap = function.function_space.dofmap
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list] = values.reshape(*dofmap.list.shape, -1)
    return function


@cache
def _form(
    physics: Physics, degree: int, order: int, rule: int, material: int
) -> tuple[fem.forms.CompiledForm, list[ufl.Coefficient]]:
    """∫ Hε(u)·ε(v), compiled once for all meshes, and its coefficients: H, and the bend if any.

    Args:
        order, material: the degrees of the bend and of H.
        rule: the degree of the quadrature on listed cells, or zero for an exact one on all.
    """
    dim, basis = physics.dim, physics.strain_basis
    cell = polynomials.CELL_TYPES[dim]
    V = _space(physics, degree)
    data = [_coefficient(V, material, (len(basis), len(basis)))]
    gradients = [ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))]
    weight, dx = 1, ufl.dx
    if order > 1:
        data.append(_coefficient(V, order, (dim,)))
        deformation = ufl.Identity(dim) + ufl.grad(data[1])
        gradients = [ufl.dot(gradient, ufl.inv(deformation)) for gradient in gradients]
        weight = abs(ufl.det(deformation))
    if rule:
        points, weights = polynomials.quadrature(dim, rule)
        custom = {
            "quadrature_rule": "custom",
            "quadrature_points": np.ascontiguousarray(points[:, 1:]),
            "quadrature_weights": weights * basix.cell.volume(cell),
        }
        dx = ufl.dx(_LISTED, metadata=custom)

    def strain(gradient: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        if physics.is_scalar:
            return gradient
        return ufl.as_vector([ufl.inner(ufl.as_matrix(b.tolist()), gradient) for b in basis])

    a = weight * ufl.inner(data[0] * strain(gradients[0]), strain(gradients[1])) * dx
    return fem.compile_form(MPI.COMM_SELF, a, {"scalar_type": np.float64}, jit_options()), data


@cache
def _spring_form(
    physics: Physics, degree: int, material: int, kind: fem.IntegralType
) -> tuple[fem.forms.CompiledForm, ufl.Coefficient]:
    """∫ u·k v on listed cells or sides, compiled once for all meshes, and its coefficient k."""
    V = _space(physics, degree)
    k = _coefficient(V, material, (physics.components,) * 2)
    ku = (k[0, 0] if physics.is_scalar else k) * ufl.TrialFunction(V)
    measure = ufl.dx if kind == fem.IntegralType.cell else ufl.ds
    a = ufl.inner(ku, ufl.TestFunction(V)) * measure(_LISTED)
    return fem.compile_form(MPI.COMM_SELF, a, {"scalar_type": np.float64}, jit_options()), k


def _space(physics: Physics, degree: int) -> ufl.FunctionSpace:
    shape = basix.ufl.element("P", polynomials.CELL_TYPES[physics.dim], 1, shape=(physics.dim,))
    return ufl.FunctionSpace(ufl.Mesh(shape), _element(physics, degree))


def _coefficient(V: ufl.FunctionSpace, degree: int, shape: tuple[int, ...]) -> ufl.Coefficient:
    cell, variant = V.ufl_element().cell_type, basix.LagrangeVariant.gll_warped
    element = basix.ufl.element("P", cell, degree, variant, shape=shape, discontinuous=True)
    return ufl.Coefficient(ufl.FunctionSpace(V.ufl_domain(), element))


def _element(physics: Physics, degree: int) -> basix.ufl._ElementBase:
    cell = polynomials.CELL_TYPES[physics.dim]
    return basix.ufl.element("Lagrange", cell, degree, shape=physics.shape or None)
