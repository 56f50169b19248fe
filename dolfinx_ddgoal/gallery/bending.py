"""Curved meshes, made by sending a straight one through a map."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat

type Map = Callable[[np.ndarray], np.ndarray]


def bent(straight: mesh.Mesh, order: int, mapping: Map, share: Map | None = None) -> mesh.Mesh:
    """Cells of that order whose nodes are moved by a map of `(gdim, points)`. Collective.

    Args:
        share: how much of the map's curvature each node follows. Where it is zero, the cells stay
            straight between their moved vertices.
    """
    gdim = straight.geometry.dim
    V = fem.functionspace(straight, ("Lagrange", order, (gdim,)))
    index_map = V.dofmap.index_map
    x = V.tabulate_dof_coordinates()[: index_map.size_local, :gdim].T
    points = np.transpose(mapping(x))
    if share is not None:
        corners = fem.Function(fem.functionspace(straight, ("Lagrange", 1, (gdim,))))
        corners.interpolate(lambda x: mapping(x[:gdim]))
        chords = fem.Function(V)
        chords.interpolate(corners)
        between = chords.x.array.reshape(-1, gdim)[: index_map.size_local]
        points = between + share(x)[:, None] * (points - between)
    dofs = V.dofmap.list[: straight.topology.index_map(straight.topology.dim).size_local]
    cells = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    return compat.mesh_in_place(straight.comm, cells, np.ascontiguousarray(points), V.ufl_element())
