"""A result's fields at the nodes of VTK's cells. Nothing here communicates.

Every cell has nodes of its own, so the stress keeps its jumps, and no rank needs another's cells.
"""

import basix
import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.presentation.io.vtk_files import Piece
from dolfinx_ddgoal.presentation.record import RecordWithFields

# VTK's numbers for simplices, by dimension and degree. Degrees 1 and 2 have older types with the
# same nodes as its Lagrange cells, which more filters and programs take.
_CELL_TYPES = {2: (5, 22, 69), 3: (10, 24, 71)}
# A plane model does not tell σ_zz, so the file says what stands in its place.
_IN_THE_PLANE = {
    "stress": ("XX", "XY", "XZ", "YX", "YY", "YZ", "ZX", "ZY", "ZZ (taken as 0)"),
    "von_mises": ("as in plane stress",),
}


def vtk_nodes(dim: int, degree: int) -> Floats:
    """The equally spaced nodes of a simplex in VTK's order, barycentric, `(nodes, dim + 1)`."""
    name = "triangle" if dim == 2 else "tetrahedron"
    element = basix.create_element(
        basix.ElementFamily.P, basix.CellType[name], degree, basix.LagrangeVariant.equispaced
    )
    order = np.argsort(cell_perm_vtk(mesh.to_type(name), element.dim))
    steps = np.rint(degree * element.points[order])
    return np.column_stack([degree - steps.sum(axis=1), steps]) / degree


def node_positions(msh: mesh.Mesh, points: Floats) -> Floats:
    """Where barycentric points lie in each owned cell, `(cells, points, 3)`."""
    geometry = msh.ufl_domain().ufl_coordinate_element().basix_element
    return _at(points, geometry, msh.geometry.x[compat.geometry_nodes(msh)[: _num_owned(msh)]])


def piece_of(result: RecordWithFields, stress: Floats) -> Piece:
    """This rank's cells, positively oriented, with the fields.

    Args:
        stress: polynomials on the owned cells, `(cells, nodes, 1 or 3, 3)`. Their degree is that
            of VTK's cells, so it must be enough for the solution and for the cells' shape.
    """
    msh = result.u.function_space.mesh
    dim, is_scalar = msh.topology.dim, stress.shape[2] == 1
    degree = polynomials.degree_of(dim, stress.shape[1])
    points = vtk_nodes(dim, degree)
    x = node_positions(msh, points)
    stress = polynomials.apply(polynomials.lagrange(degree, points), stress)
    on_nodes = {
        "displacement": _values(result.u, points),
        "adjoint": _values(result.adjoint, points),
        "stress": stress.reshape(*x.shape[:2], 3 if is_scalar else 9),
        "von_mises": equivalent(stress)[..., None],
    }
    active = {"Vectors": "displacement", "Scalars": "von_mises", "Tensors": "stress"}
    on_cells = {
        name: _values(getattr(result, name), points[:1]).ravel()
        for name in ("cell_error", "adjoint_cell_error", "subdomain")
    }
    first = msh.topology.index_map(dim).local_range[0]
    on_cells["vtkOriginalCellIds"] = first + np.arange(len(x))
    on_cells["vtkGhostType"] = np.zeros(len(x), dtype=np.uint8)

    # Swapping vertices 0 and 1 turns a cell inside out.
    mirrored = (points[:, None, [1, 0, *range(2, dim + 1)]] == points).all(axis=2).argmax(axis=1)
    shape = node_positions(msh, polynomials.nodes(dim, degree))[..., :dim]
    inverted = Maps(shape - shape[:, :1]).orientation < 0
    connectivity = np.arange(len(x) * len(points)).reshape(x.shape[:2])
    connectivity[inverted] = connectivity[inverted][:, mirrored]
    return Piece(
        points=x.reshape(-1, 3),
        connectivity=connectivity,
        cell_type=_CELL_TYPES[dim][min(degree, 3) - 1],
        point_data={name: values.reshape(-1, values.shape[2]) for name, values in on_nodes.items()},
        cell_data=on_cells,
        active={"Scalars": "displacement"} if is_scalar else active,
        component_names=_IN_THE_PLANE if dim == 2 and not is_scalar else {},
    )


def _num_owned(msh: mesh.Mesh) -> int:
    return msh.topology.index_map(msh.topology.dim).size_local


def _at(points: Floats, element: basix.finite_element.FiniteElement, dofs: Floats) -> Floats:
    """From `(cells, dofs, components)` to `(cells, points, components)`."""
    table = element.tabulate(0, np.ascontiguousarray(points[:, 1:]))[0, :, :, 0]
    # A node that is also a dof takes its very value, so that neighbours' copies of it are equal.
    return np.where(np.abs(table - table.round()) < 1e-13, table.round(), table) @ dofs


def _values(function: fem.Function, points: Floats) -> Floats:
    """`(cells, points, 1 or 3)`. Viewers warp only by vectors of three components."""
    space = function.function_space
    width, dofs = space.dofmap.bs, space.dofmap.list[: _num_owned(space.mesh)]
    values = _at(
        points, space.ufl_element().basix_element, function.x.array.reshape(-1, width)[dofs]
    )
    return np.pad(values, [(0, 0), (0, 0), (0, 1)]) if width == 2 else values


def equivalent(stress: Floats) -> Floats:
    """The von Mises stress of each tensor, or the length of each flux."""
    if stress.shape[2] == 1:
        return np.linalg.norm(stress[:, :, 0], axis=2)
    this, following = [0, 1, 2], [1, 2, 0]
    normal = stress[..., this, this] - stress[..., following, following]
    return np.sqrt(np.sum(normal**2 / 2 + 3 * stress[..., this, following] ** 2, axis=2))
