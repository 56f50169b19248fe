"""A result's fields at the nodes of VTK's cells. Nothing here communicates.

Every cell has nodes of its own, so the stress keeps its jumps, and no rank needs another's cells.
"""

from dataclasses import dataclass

import basix
import numpy as np
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Floats, chunks
from dolfinx_ddgoal.presentation.io import vtk_cells
from dolfinx_ddgoal.presentation.io.vtk_files import Piece
from dolfinx_ddgoal.presentation.plots import picture
from dolfinx_ddgoal.presentation.record import RecordWithFields


@dataclass(frozen=True)
class StressLaw:
    """σ = H ε(u) − prestress, on the owned cells of a dolfinx mesh and in their vertex order.

    Attributes:
        hooke: `(cells, nodes, strains, strains)`.
        prestress: `(cells, nodes, components, dim)`, as in `Load`.
    """

    hooke: Floats
    prestress: Floats


def node_positions(msh: mesh.Mesh, points: Floats) -> Floats:
    """Where barycentric points lie in each owned cell, `(cells, points, 3)`.

    The files know the cells' shape through this alone: orientations and strains follow from it.
    """
    geometry = msh.ufl_domain().ufl_coordinate_element().basix_element
    return _at(points, geometry, msh.geometry.x[compat.geometry_nodes(msh)[: _num_owned(msh)]])


def piece_of(result: RecordWithFields, law: StressLaw | None) -> Piece:
    """This rank's cells, positively oriented, with the fields. Without a law there is no stress."""
    space = result.u.function_space
    msh, dim = space.mesh, space.mesh.topology.dim
    degree = max(space.ufl_element().degree, msh.ufl_domain().ufl_coordinate_element().degree)
    points = vtk_cells.nodes(dim, degree)
    x, u = node_positions(msh, points), _values(result.u, points)
    is_scalar = u.shape[2] == 1

    on_nodes = {"displacement": u, "adjoint": _values(result.adjoint, points)}
    active = {"Scalars" if is_scalar else "Vectors": "displacement"}
    if law is not None:
        stress = _stress(law, x[..., :dim], u[..., :dim], points)
        on_nodes["stress"] = stress.reshape(*x.shape[:2], 3 if is_scalar else 9)
        on_nodes["von_mises"] = equivalent(stress)[..., None]
        if not is_scalar:
            active |= {"Scalars": "von_mises", "Tensors": "stress"}
    on_cells = {
        name: picture.cell_values(getattr(result, name))
        for name in ("cell_error", "adjoint_cell_error", "subdomain")
    }
    first = msh.topology.index_map(dim).local_range[0]
    on_cells["vtkOriginalCellIds"] = first + np.arange(len(x))
    on_cells["vtkGhostType"] = np.zeros(len(x), dtype=np.uint8)

    centre = np.full((1, dim + 1), 1 / (dim + 1))
    inverted = np.linalg.det(_derivatives(x[..., :dim], points, centre)[:, 0]) < 0
    connectivity = np.arange(len(x) * len(points)).reshape(x.shape[:2])
    connectivity[inverted] = connectivity[inverted][:, vtk_cells.mirrored(dim, degree)]
    return Piece(
        points=x.reshape(-1, 3),
        connectivity=connectivity,
        cell_type=vtk_cells.cell_type(dim, degree),
        point_data={name: values.reshape(-1, values.shape[2]) for name, values in on_nodes.items()},
        cell_data=on_cells,
        active=active,
        component_names=_IN_THE_PLANE if dim == 2 and not is_scalar else {},
    )


# A plane model does not tell σ_zz, so the file says what stands in its place.
_IN_THE_PLANE = {
    "stress": ("XX", "XY", "XZ", "YX", "YY", "YZ", "ZX", "ZY", "ZZ (taken as 0)"),
    "von_mises": ("as in plane stress",),
}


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


def _derivatives(values: Floats, nodes: Floats, points: Floats) -> Floats:
    """Reference gradients `(cells, points, dim, components)` of polynomials given at `nodes`."""
    degree = polynomials.degree_of(nodes.shape[1] - 1, len(nodes))
    from_nodes = np.linalg.inv(polynomials.lagrange(degree, nodes))
    table = polynomials.lagrange_gradient(degree, points) @ from_nodes
    return polynomials.apply(table, values - values[:, :1])


def _inverse_jacobians(tangents: Floats) -> Floats:
    """Those of the simplices that the tangents span. LAPACK is slow on so many small matrices."""
    edges = tangents.reshape(-1, *tangents.shape[2:])
    return Geometry.of(np.pad(edges, [(0, 0), (1, 0), (0, 0)])).inverse.reshape(tangents.shape)


def _stress(law: StressLaw, x: Floats, u: Floats, nodes: Floats) -> Floats:
    """`(cells, nodes, 3, 3)`, or `(cells, nodes, 1, 3)` for diffusion. A plane's z terms are 0."""
    width, dim = u.shape[2], x.shape[2]
    basis = Physics(dim, width).strain_basis
    to_nodes = polynomials.lagrange(polynomials.degree_of(dim, law.prestress.shape[1]), nodes)
    of_hooke = polynomials.lagrange(polynomials.degree_of(dim, law.hooke.shape[1]), nodes)
    stress = np.zeros((*x.shape[:2], 1 if width == 1 else 3, 3))
    for part in chunks(len(x), 9 * len(nodes)):
        tangents, slopes = (_derivatives(values[part], nodes, nodes) for values in (x, u))
        gradient = np.einsum("cnji,cnjk->cnik", _inverse_jacobians(tangents), slopes)
        strain = np.tensordot(gradient, basis, ((3, 2), (1, 2)))
        prestress = polynomials.apply(to_nodes, law.prestress[part])
        hooke = law.hooke[part]
        hooke = hooke if hooke.shape[1] == 1 else polynomials.apply(of_hooke, hooke)
        own = (strain[:, :, None] @ hooke)[:, :, 0] - np.tensordot(
            prestress, basis, ((2, 3), (1, 2))
        )
        stress[part, :, :width, :dim] = np.tensordot(own, basis, 1)
    return stress


def equivalent(stress: Floats) -> Floats:
    """The von Mises stress of each tensor, or the length of each flux."""
    if stress.shape[2] == 1:
        return np.linalg.norm(stress[:, :, 0], axis=2)
    this, following = [0, 1, 2], [1, 2, 0]
    normal = stress[..., this, this] - stress[..., following, following]
    return np.sqrt(np.sum(normal**2 / 2 + 3 * stress[..., this, following] ** 2, axis=2))
