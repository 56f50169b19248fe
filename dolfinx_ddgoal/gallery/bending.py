"""Curved meshes, made by sending a straight one through a map."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat


def bent(straight: mesh.Mesh, order: int, mapping: Callable[[np.ndarray], np.ndarray]) -> mesh.Mesh:
    """Cells of that order whose nodes are moved by a map of `(gdim, points)`. Collective."""
    gdim = straight.geometry.dim
    V = fem.functionspace(straight, ("Lagrange", order, (gdim,)))
    index_map = V.dofmap.index_map
    dofs = V.dofmap.list[: straight.topology.index_map(straight.topology.dim).size_local]
    x = V.tabulate_dof_coordinates()[: index_map.size_local, :gdim]
    cells = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    points = np.ascontiguousarray(np.transpose(mapping(x.T)))
    return compat.mesh_in_place(straight.comm, cells, points, V.ufl_element())
