"""Small problems for the tests of the reader, and plain integrals of what it reads."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry

comm = MPI.COMM_WORLD
DIM = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def on_rank_zero(_comm, _parts, _types, topology):
    """A partitioner for a single cell, on which ParMETIS fails."""
    cells = int(len(topology[0]) > 0)
    return graph.adjacencylist(np.zeros((cells, 1), dtype=np.int32))._cpp_object


def box(cell="triangle", n=4, ghosts=True, move=None):
    """The unit square or cube, with `move` applied to its `(3, points)` coordinates."""
    create = mesh.create_unit_square if DIM[cell] == 2 else mesh.create_unit_cube
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    counts = np.broadcast_to(n, DIM[cell]).tolist()
    is_lone = max(counts) == 1 and cell in ("quadrilateral", "hexahedron")
    partitioner = {"partitioner": on_rank_zero} if is_lone and comm.size > 1 else {}
    msh = create(comm, *counts, mesh.CellType[cell], ghost_mode=mode, **partitioner)
    if move is not None:
        msh.geometry.x[:] = np.transpose(move(msh.geometry.x.T.copy()))
    return msh


def tapered(x):
    """Makes trapezoids of squares, and keeps the faces of hexahedra plane."""
    return x[0], x[1] * (1 + 0.5 * x[0]), x[2]


def from_arrays(cell, cells, points, order=1):
    """A mesh from the same arrays on every rank, its cells dealt out in turn, without ghosts."""
    from dolfinx import cpp

    points, cells = np.array(points, dtype=float), np.array(cells, dtype=np.int64)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell, order, shape=points.shape[1:]))
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    ranks = (np.arange(len(cells), dtype=np.int32) % comm.size)[:, None]
    deal = (lambda *_: cpp.graph.AdjacencyList_int32(ranks)) if comm.size > 1 else None
    return mesh.create_mesh(comm, cells, domain, points, deal, max_facet_to_cell_links=4)


def grid(n, origin=(0.0, 0.0), first=0):
    """The cells and points of a unit square of triangles, the points numbered from `first`."""
    line = np.linspace(0, 1, n + 1)
    points = np.array([(x, y) for y in line for x in line]) + origin
    low = first + np.array([j * (n + 1) + i for j in range(n) for i in range(n)])
    cells = low[:, None, None] + np.array([[0, 1, n + 2], [0, n + 1, n + 2]])
    return cells.reshape(-1, 3), points


def at(axis, value):
    return lambda x: np.isclose(x[axis], value, rtol=0, atol=1e-9)


def point_at(*place):
    return lambda x: np.linalg.norm(x[: len(place)].T - place, axis=1) < 1e-9


def tags(msh, dim, markers):
    """Tags from `{tag: marker}`, where later ones win."""
    msh.topology.create_entities(dim)
    msh.topology.create_connectivity(dim, msh.topology.dim)
    index_map = msh.topology.index_map(dim)
    values = np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    for tag, marker in markers.items():
        values[mesh.locate_entities(msh, dim, marker)] = tag
    marked = np.flatnonzero(values).astype(np.int32)
    return mesh.meshtags(msh, dim, marked, values[marked])


def field(msh, element, values, name="f"):
    function = fem.Function(fem.functionspace(msh, element), name=name)
    function.interpolate(values)
    return function


def eps(v):
    return ufl.sym(ufl.grad(v))


def sigma(v, E=1.0, nu=0.3):
    lame, shear = E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu)
    return lame * ufl.tr(eps(v)) * ufl.Identity(len(v)) + 2 * shear * eps(v)


class Block:
    """A mesh of about the unit box, with the names that a user's script has.

    Cells have tag 1 left of x = 1/2 and 2 right of it. Facets have tag 1 on x = 0, 2 on x = 1,
    3 on y = 1 and 4 on x = 1/2. The side x = 0 is clamped.
    """

    def __init__(self, msh=None, degree=1, scalar=False):
        self.msh = msh = box() if msh is None else msh
        self.dim = dim = msh.topology.dim
        self.V = fem.functionspace(msh, ("Lagrange", degree, () if scalar else (dim,)))
        self.u, self.v = u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.uh = fem.Function(self.V, name="uh")
        self.x, self.n = ufl.SpatialCoordinate(msh), ufl.FacetNormal(msh)
        self.cell_tags = tags(msh, dim, {1: lambda x: x[0] > -np.inf, 2: lambda x: x[0] > 0.499})
        self.facet_tags = tags(msh, dim - 1, {1: at(0, 0), 2: at(0, 1), 3: at(1, 1), 4: at(0, 0.5)})
        self.dx = ufl.Measure("dx", msh, subdomain_data=self.cell_tags)
        self.ds = ufl.Measure("ds", msh, subdomain_data=self.facet_tags)
        self.dS = ufl.Measure("dS", msh, subdomain_data=self.facet_tags)
        if scalar:
            self.a = ufl.inner(ufl.grad(u), ufl.grad(v)) * self.dx
            self.L, self.goal = v * self.dx, v * self.dx(2)
        else:
            self.a = ufl.inner(sigma(u), eps(v)) * self.dx
            self.L, self.goal = -v[1] * self.dx, v[1] * self.dx(2)
        self.bcs = [self.hold(at(0, 0))]

    def hold(self, marker, component=None, value=0.0):
        """A condition on the dofs that a marker finds, whole or in one component."""
        if component is None:
            dofs = fem.locate_dofs_geometrical(self.V, marker)
            return fem.dirichletbc(np.full(self.V.value_shape, float(value)), dofs, self.V)
        part = self.V.sub(component)
        dofs = fem.locate_dofs_geometrical((part, part.collapse()[0]), marker)[0]
        return fem.dirichletbc(np.float64(value), dofs, part)


def assembled(form):
    return comm.allreduce(fem.assemble_scalar(fem.form(form)))


def _values(nodal, points, axis=1):
    degree = polynomials.degree_of(points.shape[-1] - 1, nodal.shape[axis])
    return polynomials.apply(polynomials.lagrange(degree, points), nodal, axis)


def _gradients(cells, nodal, points):
    table = polynomials.lagrange_gradient(polynomials.degree_of(cells.dim, nodal.shape[1]), points)
    return np.einsum("qrn,cni,crj->cqij", table, nodal, Geometry.of(cells.x).inverse)


def work(cells, column, nodal):
    """What a column of the loads gives for a field."""
    load, geometry = cells.loads[column], Geometry.of(cells.x)
    degree = max(load.degrees) + polynomials.degree_of(cells.dim, nodal.shape[1])
    points, weights = polynomials.quadrature(cells.dim, degree)
    inside = np.einsum("cqi,cqi->cq", _values(load.force, points), _values(nodal, points))
    inside += np.einsum(
        "cqij,cqij->cq", _values(load.prestress, points), _gradients(cells, nodal, points)
    )
    points, facet_weights = polynomials.quadrature(cells.dim - 1, degree)
    traction, trace = (
        _values(load.traction, points, 2),
        _values(nodal, polynomials.on_facets(points)),
    )
    outside = np.einsum("cfqi,cfqi,q,cf->", traction, trace, facet_weights, geometry.areas)
    return comm.allreduce(geometry.volume @ inside @ weights + outside)


def energy(cells, nodal):
    """The bilinear form of a field with itself."""
    degree = polynomials.degree_of(cells.dim, nodal.shape[1])
    points, weights = polynomials.quadrature(cells.dim, 2 * degree)
    basis = cells.physics.strain_basis
    strain = np.einsum("sij,cqij->cqs", basis, _gradients(cells, nodal, points))
    density = np.einsum("cqs,cst,cqt->cq", strain, cells.hooke, strain)
    return comm.allreduce(Geometry.of(cells.x).volume @ density @ weights)


def at_nodes(cells, function, degree):
    """A function of `(dim, ...)` coordinates, as `(cells, nodes, components)`."""
    x = np.moveaxis(polynomials.nodes(cells.dim, degree) @ cells.x, -1, 0)
    return np.stack(function(x), axis=-1)


def supported_area(cells):
    """The measure of the supports in each component. An inner one counts twice."""
    return comm.allreduce(np.einsum("cf,cfi->i", Geometry.of(cells.x).areas, cells.fixed))
