"""Carries fields between the user's Functions and nodal values on simplices."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks, unique_rows
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.parallel.failures import library_call, together
from dolfinx_ddgoal.reader.materials.hooke import OUT_OF_PLANE
from dolfinx_ddgoal.reader.mesh import coefficients
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.shapes import corner_weights
from dolfinx_ddgoal.reader.mesh.simplices import Simplices


def check_field(function: fem.Function, simplices: Simplices, space: fem.FunctionSpace) -> None:
    """Refuse all but a Lagrange Function, of any degree, that is shaped like the solution."""
    if not isinstance(function, fem.Function):
        raise InputError(f"Expected a dolfinx Function, not a {type(function).__name__}.")
    coefficients.check_function(function, simplices)
    own = function.function_space
    if (
        not coefficients.is_lagrange(own)
        or own.ufl_element().discontinuous
        or len(own.component())
        or tuple(own.value_shape) != tuple(space.value_shape)
    ):
        raise InputError(
            f"The Function '{function.name}' cannot store the solution. Use a continuous Lagrange "
            f"space of shape {tuple(space.value_shape)}, such as the trial space."
        )


def sample(simplices: Simplices, function: fem.Function, num_components: int) -> Floats:
    """A continuous Function exactly, `(cells, nodes, components)`. Collective."""
    space = function.function_space
    element = space.ufl_element().basix_element
    array = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    # The user's ghost values may be stale, which would tear the field.
    array = Ghosts(simplices.comm, space.dofmap.index_map).from_owners(array)
    with together(simplices.comm):
        if not np.isfinite(array).all():
            raise InputError(f"The Function '{function.name}' has values that are NaN or infinite.")
        if array[:, num_components:].any():
            raise UnsupportedError(OUT_OF_PLANE.format(f"the Function '{function.name}' has"))
        dofs = array[:, :num_components][space.dofmap.list[simplices.parent]]
        values, inexact, _ = coefficients.enclosed(element, dofs, simplices.pieces)
        if inexact.any():
            raise UnsupportedError(
                f"The Function '{function.name}' is not polynomial on the cell near "
                f"{simplices.near(int(inexact.argmax()))}, which is not a parallelogram or a box. "
                "Use a mesh of triangles or tetrahedra."
            )
    if simplices.per_parent == 1:
        return values
    return degrees.trimmed(simplices.comm, values, simplices.dim, least=element.degree)


def write(simplices: Simplices, cells: Cells, values: Floats, function: fem.Function) -> None:
    """Interpolate a field on descendants of the simplices into a Function. Collective."""
    space = function.function_space
    weights = corner_weights(simplices.cell_type, space.element.interpolation_points)
    at_dofs = _from_same_cells(simplices, cells, values, weights)
    if at_dofs is None:
        at_dofs = _from_descendants(simplices, cells, values, space.element.interpolation_points)
    array = function.x.array.reshape(-1, space.dofmap.index_map_bs)
    array[:, values.shape[2] :] = 0.0
    array[space.dofmap.list[: len(at_dofs)], : values.shape[2]] = at_dofs
    with library_call(simplices.comm):
        function.x.scatter_forward()


def _from_same_cells(
    simplices: Simplices, cells: Cells, values: Floats, weights: Floats
) -> Floats | None:
    """`(user's cells, dofs, components)` if the cells are the user's own, wherever they are now."""
    comm = simplices.comm
    if simplices.per_parent > 1 or total(comm, len(cells) - len(simplices)):
        return None
    route = Route(comm, cells.origin[:, 0])
    parent = route.forward(cells.origin[:, 1])
    same = np.array_equal(route.forward(cells.x), simplices.pieces.x[parent])
    if not comm.allreduce(same, MPI.LAND):
        return None
    values, corner = route.forward(values), simplices.pieces.corner[parent]
    degree = polynomials.degree_of(simplices.dim, values.shape[1])
    at_dofs = np.empty((len(parent), len(weights), values.shape[2]))
    for rows in coefficients.patterns(corner):
        table = polynomials.lagrange(degree, weights[:, corner[rows[0]]])
        if np.abs(table - table.round()).max() < 1e-12:
            at_dofs[parent[rows]] = values[rows[:, None], table.argmax(axis=1)]
        else:
            at_dofs[parent[rows]] = polynomials.apply(table, values[rows])
    return at_dofs


def _from_descendants(
    simplices: Simplices, cells: Cells, values: Floats, reference: Floats
) -> Floats:
    """`(user's cells, dofs, components)`, each dof from the descendant that it is deepest in."""
    first, family = unique_rows(cells.origin)
    route = Route(simplices.comm, cells.origin[first, 0])
    asked = route.forward(cells.origin[first, 1])
    everywhere = np.broadcast_to(reference, (len(asked), *reference.shape))
    points = route.backward(simplices.places(asked, everywhere)[0])
    inverse = Geometry.of(cells.x).inverse

    def barycentric(cell: Ints | slice, x: Floats) -> Floats:
        along = np.einsum("...ij,...j->i...", inverse[cell], x - cells.x[cell, 0])
        return np.concatenate([1 - along.sum(axis=0, keepdims=True), along])

    depth = np.empty((len(cells), len(reference)))
    for rows in chunks(len(cells), len(reference) * cells.dim):
        depth[rows] = barycentric(rows, points[family[rows]].swapaxes(0, 1)).min(axis=0).T
    best, dofs = _deepest(family, depth, len(first)), np.arange(len(reference))
    degree = polynomials.degree_of(cells.dim, values.shape[1])
    found = np.empty((*best.shape, values.shape[2]))
    for rows in chunks(len(best), len(reference) * values[:1].size):
        inside = np.moveaxis(barycentric(best[rows], points[rows]), 0, -1)
        basis = polynomials.lagrange(degree, inside)
        found[rows] = np.einsum("pdn,pdni->pdi", basis, values[best[rows]])
    # The descendants of one cell may be on several ranks.
    count = len(simplices) // simplices.per_parent
    return route.forward(found)[_deepest(asked, route.forward(depth[best, dofs]), count), dofs]


def _deepest(group: Ints, depth: Floats, count: int) -> Ints:
    """For each group and each column of `depth`, a row of the group where it is greatest."""
    greatest = np.full((depth.shape[1], count), -np.inf)
    for column, values in zip(greatest, depth.T, strict=True):
        np.maximum.at(column, group, values)
    row, column = np.nonzero(depth == greatest.T[group])
    best = np.zeros((count, depth.shape[1]), dtype=np.int64)
    best[group[row], column] = row
    return best
