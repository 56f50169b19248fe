"""Between arrays of simplices and dolfinx meshes: building and refining."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.edge_splits import split_edges
from dolfinx_ddgoal.mesh.lineage import Lineage, inherit, renumbered
from dolfinx_ddgoal.mesh.longest_edges import longest_first
from dolfinx_ddgoal.mesh.numbering import one_per_fan
from dolfinx_ddgoal.parallel.exchanges import Sharing, offset
from dolfinx_ddgoal.parallel.failures import library_call


def build_mesh(comm: MPI.Comm, vertices: Ints, x: Floats) -> tuple[mesh.Mesh, Ints]:
    """A mesh of these simplices, each staying on its rank with its vertex order. Collective.

    Returns:
        The mesh, and for each of its cells the row of `vertices`.
    """
    _, first, inverse = np.unique(vertices, return_index=True, return_inverse=True)
    points = x.reshape(-1, x.shape[-1])[first]
    if comm.size > 1:
        sharing = Sharing(comm, vertices.ravel()[first])
        inverse, points = sharing.number[inverse], points[sharing.owner == comm.rank]
    cells = inverse.reshape(vertices.shape).astype(np.int64)
    with library_call(comm):
        msh = compat.mesh_in_place(comm, cells, points)
    return msh, np.asarray(msh.topology.original_cell_index) - offset(comm, len(vertices))


def build_curved_mesh(comm: MPI.Comm, vertices: Ints, nodes: Floats) -> tuple[mesh.Mesh, Ints]:
    """As `build_mesh`, for the places `(cells, nodes, gdim)` of the nodes of any degree."""
    dim, gdim = vertices.shape[1] - 1, nodes.shape[2]
    straight, rows = build_mesh(comm, vertices, nodes[:, : dim + 1])
    if nodes.shape[1] == dim + 1:
        return straight, rows
    # A Lagrange space numbers the nodes that neighbours share.
    degree = polynomials.degree_of(dim, nodes.shape[1])
    with library_call(comm):
        V = compat.functionspace(straight, ("Lagrange", degree, (gdim,)))
    index_map, dofs = V.dofmap.index_map, V.dofmap.list
    points = np.empty((index_map.size_local + index_map.num_ghosts, gdim))
    points[dofs] = nodes[rows]
    cells = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    with library_call(comm):
        msh = compat.mesh_in_place(comm, cells, points[: index_map.size_local], V.ufl_element())
    return msh, rows[np.asarray(msh.topology.original_cell_index) - offset(comm, len(vertices))]


def refine(comm: MPI.Comm, cells: Cells, marked: Bools) -> tuple[Cells, Lineage]:
    """Halve the edges of the marked cells, and others to stay conforming. Collective."""
    if cells.to_image is not None:
        # A dolfinx mesh has one place for each vertex.
        cells, turned = renumbered(cells, cells.vertices)
        urgency = longest_first(comm, cells, marked[:, None])
        cells, lineage = split_edges(comm, cells, urgency, np.full(urgency.shape, 0.5))
        return cells, turned.then(lineage)
    dim = cells.dim
    msh, rows = build_mesh(comm, cells.vertices, cells.x)
    with library_call(comm):
        msh.topology.create_entities(1)
        msh.topology.create_connectivity(dim, 1)
    chosen = np.flatnonzero(marked[rows]).astype(np.int32)
    edges = mesh.compute_incident_entities(msh.topology, chosen, dim, 1)
    with library_call(comm):
        fine, parent = compat.refine_in_place(msh, edges)
    parent = rows[parent]

    points = compat.geometry_nodes(fine)[: len(parent)]
    vertices = fine.geometry.index_map().local_to_global(points.ravel()).reshape(points.shape)
    if dim == 3:
        vertices = one_per_fan(comm, vertices)
    order = np.argsort(vertices, axis=1)
    x = fine.geometry.x[np.take_along_axis(points, order, axis=1), :dim]
    local = (x - cells.x[parent, :1]) @ Geometry.of(cells.x).inverse[parent].transpose(0, 2, 1)
    # A new vertex is an old one or the middle of an edge.
    local = np.round(2 * local) / 2
    corners = np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)
    lineage = Lineage(parent, corners)
    vertices = np.take_along_axis(vertices, order, axis=1).astype(np.int64)
    return replace(inherit(cells, lineage), vertices=vertices, x=x), lineage
