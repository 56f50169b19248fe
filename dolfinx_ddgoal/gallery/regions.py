"""Tags, measures and supports located by coordinates."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, mesh

type Marker = Callable[[np.ndarray], np.ndarray]
type Range = tuple[float, float]


def plane(axis: int, position: float) -> Marker:
    """Marks the points whose coordinate `axis` equals `position`."""
    return lambda x: np.isclose(x[axis], position, rtol=1e-10, atol=1e-12)


def box(*ranges: Range) -> Marker:
    """Marks the points inside a box, given by its range along each axis."""
    low, high = np.array(ranges).T[:, :, None]
    return lambda x: np.all((low < x[: len(ranges)]) & (x[: len(ranges)] < high), axis=0)


def cell_tags(msh: mesh.Mesh, function: Marker) -> mesh.MeshTags:
    """Tag every cell, ghosts included, with a function of the midpoints, `(gdim, cells)`."""
    tdim = msh.topology.dim
    index_map = msh.topology.index_map(tdim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    msh.topology.create_connectivity(tdim, tdim)
    midpoints = mesh.compute_midpoints(msh, tdim, cells)[:, : msh.geometry.dim]
    values = np.broadcast_to(function(midpoints.T), cells.shape)
    return mesh.meshtags(msh, tdim, cells, values.astype(np.int32))


def boundary_facets(msh: mesh.Mesh, marker: Marker) -> np.ndarray:
    """The boundary facets whose vertices are all marked, in order. Collective."""
    return np.sort(mesh.locate_entities_boundary(msh, msh.topology.dim - 1, marker))


def boundary_measure(msh: mesh.Mesh, marker: Marker) -> ufl.Measure:
    """`ds` on the marked part of the boundary. Collective."""
    tags = mesh.meshtags(msh, msh.topology.dim - 1, boundary_facets(msh, marker), 1)
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)(1)


def box_mean(msh: mesh.Mesh, integrand: ufl.core.expr.Expr, *ranges: Range) -> ufl.Form:
    """The mean over a box that is a union of cells."""
    dx = ufl.Measure("dx", domain=msh, subdomain_data=cell_tags(msh, box(*ranges)))
    return integrand / constant(msh, np.prod(np.diff(ranges))) * dx(1)


def support(V: fem.FunctionSpace, marker: Marker, value: object = 0.0) -> fem.DirichletBC:
    """Prescribe all components on the marked part of the boundary. Collective."""
    msh = V.mesh
    dofs = fem.locate_dofs_topological(V, msh.topology.dim - 1, boundary_facets(msh, marker))
    return fem.dirichletbc(constant(msh, np.full(V.value_shape, value)), dofs, V)


def roller(V: fem.FunctionSpace, axis: int, marker: Marker) -> fem.DirichletBC:
    """Fix one component on the marked part of the boundary. Collective."""
    facets = boundary_facets(V.mesh, marker)
    dofs = fem.locate_dofs_topological(V.sub(axis), V.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(0.0, dofs, V.sub(axis))


def constant(msh: mesh.Mesh, value: object) -> fem.Constant:
    """A number or an array that can change without compiling the form again."""
    return fem.Constant(msh, np.array(value, dtype=np.float64))
