"""The user's mesh as simplices, straight or bent."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import Axis
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.mesh.distortion import refuse_inverted
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.seams import OBLIQUE
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.reader.mesh import connectivity
from dolfinx_ddgoal.reader.mesh.ghosts import Ghosts
from dolfinx_ddgoal.reader.mesh.shapes import corner_weights, read_shapes
from dolfinx_ddgoal.reader.messages import point

# A cell is degenerate if its height is below this share of its width.
FLAT = 1e-12


@dataclass(frozen=True)
class Pieces:
    """Simplices, or facets of simplices, each with the user's cell that holds it.

    Attributes:
        x: `(pieces, vertices, dim)` shifted coordinates.
        corner: `(pieces, vertices)` which corner of the user's cell each vertex is.
        hull: `(pieces, corners, dim)` shifted coordinates of the corners of the user's cell.
        affine: `(pieces,)` whether the piece's own coordinates are affine in those of the cell.
        bend: `(pieces, nodes, dim)` as in `Cells`, with no nodes if the mesh is straight.
    """

    x: Floats
    corner: Ints
    hull: Floats
    affine: Bools
    bend: Floats

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: slice | np.ndarray) -> "Pieces":
        return self.map(lambda array: array[index])

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Pieces":
        """The pieces with `function` applied to each array."""
        return Pieces(*(function(getattr(self, own.name)) for own in fields(self)))

    def facet(self, facet: Ints) -> "Pieces":
        """One facet of each piece."""
        rows = np.arange(len(self))[:, None]
        local = polynomials.facet_vertices(self.x.shape[-1])[facet]
        bend = self.bend[rows, self._facet_nodes[facet]] if self.bend.shape[1] else self.bend
        return Pieces(self.x[rows, local], self.corner[rows, local], self.hull, self.affine, bend)

    @property
    def is_curved(self) -> Bools:
        """`(pieces,)`."""
        return self.bend.any(axis=(1, 2))

    @cached_property
    def maps(self) -> Maps:
        """Of whole simplices."""
        return Maps.of(self.x, self.bend if self.bend.shape[1] else None)

    def normals(self, facet: Ints, degree: int) -> Floats:
        """The outward normal times the area, at a facet's nodes: `(pieces, nodes, dim)`.

        It is a polynomial of degree `maps.cofactor_degree`.
        """
        dim, rows = self.x.shape[-1], np.arange(len(self))
        points = polynomials.on_facets(polynomials.nodes(dim - 1, degree))
        cofactors = self.maps.cofactors(self.maps.jacobian(points.reshape(-1, dim + 1)))
        cofactors = cofactors.reshape(len(self), dim + 1, -1, dim, dim)[rows, facet]
        gradients = np.vstack([-np.ones(dim), np.eye(dim)])
        return -dim * np.einsum("pj,pnji->pni", gradients[facet], cofactors)

    @property
    def _facet_nodes(self) -> Ints:
        dim = self.x.shape[-1]
        return polynomials.facet_nodes(dim, polynomials.degree_of(dim, self.bend.shape[1]))


@dataclass(frozen=True)
class Simplices:
    """This rank's owned cells, split. At first, the simplices of one user's cell are consecutive.

    Attributes:
        mesh: the user's mesh.
        cell_type: that of the user's cells.
        shift: `(gdim,)`, the user's coordinates less those of `pieces`.
        vertices: `(cells, dim + 1)` global numbers, ascending along each row.
        parent: `(cells,)` the user's cell.
        parent_facet: `(cells, dim + 1)` the facet of the user's cell that holds a side, or -1.
        offset: `(cells,)` how far the user's cell may be from `pieces`.
        first, lineage: after `refined`, the simplices as first read, and where these lie in them.
        fields: by UFL count, the coefficients whose values are not the user's, but these
            polynomials: `(cells, nodes, components)`.
        axis: that of an axisymmetric model, once the forms have shown it.
    """

    mesh: Mesh
    cell_type: basix.CellType
    shift: Floats
    pieces: Pieces
    vertices: Ints
    parent: Ints
    parent_facet: Ints
    geometry: Geometry
    facets: Facets
    offset: Floats
    first: "Simplices | None" = None
    lineage: Lineage | None = None
    fields: Mapping[int, Floats] = field(default_factory=dict)
    axis: Axis | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    def refined(
        self, lineage: Lineage, vertices: Ints, x: Floats, bend: Floats | None
    ) -> "Simplices":
        """Descendants of these simplices, whose shape may have changed. Collective.

        Functions and tags follow by reference coordinates. The arrays are as in `Cells`.
        """
        lineage = lineage if self.lineage is None else self.lineage.then(lineage)
        first = self if self.first is None else self.first
        sides, coarse, _ = lineage.sides(first.parent_facet >= 0)
        parent_facet = np.full(vertices.shape, -1)
        parent_facet.ravel()[sides] = first.parent_facet.ravel()[coarse]
        bend = x[:, :0] if bend is None else bend
        return replace(
            first,
            pieces=replace(first.pieces[lineage.parent], x=x, bend=bend),
            vertices=vertices,
            parent=first.parent[lineage.parent],
            parent_facet=parent_facet,
            geometry=Geometry.of(x),
            facets=Facets(self.comm, vertices),
            offset=first.offset[lineage.parent],
            first=first,
            lineage=lineage,
        )

    @property
    def comm(self) -> MPI.Comm:
        """The user's communicator."""
        return self.facets.comm

    @property
    def dim(self) -> int:
        """2 or 3."""
        return self.vertices.shape[1] - 1

    @property
    def r(self) -> Any:
        """The weight of every integral, in UFL: the radius, or 1 if there is no axis."""
        return 1 if self.axis is None else ufl.SpatialCoordinate(self.mesh)[self.axis.radial]

    @cached_property
    def nodal_radius(self) -> Floats:
        """As `Axis.nodal_radius`."""
        assert self.axis is not None
        return self.axis.nodal_radius(self.pieces.x, self.pieces.bend)

    @property
    def per_parent(self) -> int:
        """How many simplices make one of the user's cells."""
        return _SIMPLICES_PER_CELL[self.cell_type.name]

    def on_sides(self, values: np.ndarray) -> np.ndarray:
        """Spread `(user's cells, their facets, ...)` to `(cells, dim + 1, ...)`, zero inside."""
        spread = values[self.parent[:, None], self.parent_facet]
        spread[self.parent_facet < 0] = 0
        return spread

    def places(self, parent: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Where reference points `(cells, points, dim)` of the user's cells lie, less `shift`.

        Returns:
            Their places in the straight simplices, and in the cells as they are bent.
        """
        first = parent * self.per_parent
        if not self.pieces.bend.shape[1]:
            return (corner_weights(self.cell_type, points) @ self.pieces.hull[first],) * 2
        own = first[:, None] + np.arange(self.per_parent)
        vertices = np.asarray(basix.geometry(self.cell_type))[self.pieces.corner[own]]
        inverse = np.linalg.inv(vertices[:, :, 1:] - vertices[:, :, :1])
        along = (points[:, None] - vertices[:, :, :1]) @ inverse
        inside = np.concatenate([1 - along.sum(axis=3, keepdims=True), along], axis=3)
        best = inside.min(axis=3).argmax(axis=1)
        inside = np.take_along_axis(inside, best[:, None, :, None], axis=1)[:, 0]
        simplex = first[:, None] + best
        basis = polynomials.lagrange(
            polynomials.degree_of(self.dim, self.pieces.bend.shape[1]), inside
        )
        flat = np.einsum("cpv,cpvi->cpi", inside, self.pieces.x[simplex])
        return flat, flat + np.einsum("cpn,cpni->cpi", basis, self.pieces.bend[simplex])

    def sizes(self, rows: Ints, on_sides: bool) -> Floats:
        """Of some straight simplices, or of some of their sides."""
        if not on_sides:
            return self.geometry.volume[rows]
        cell, facet = np.divmod(rows, self.dim + 1)
        return self.geometry[cell].areas[np.arange(len(cell)), facet]

    def radius_on(self, rows: Ints, on_sides: bool) -> Floats:
        """Likewise the weight r as a polynomial, `(rows, nodes)`. Without an axis it is 1."""
        if self.axis is None:
            return np.ones((len(rows), 1))
        if not on_sides:
            return self.nodal_radius[rows]
        nodes = polynomials.facet_nodes(2, polynomials.degree_of(2, self.nodal_radius.shape[1]))
        return self.nodal_radius[rows[:, None] // 3, nodes[rows % 3]]

    def near(self, cell: int) -> str:
        """Where a simplex is, for a message."""
        return point(self.pieces.x[cell].mean(axis=0) + self.shift[: self.dim])


_SIMPLICES_PER_CELL = {"triangle": 1, "tetrahedron": 1, "quadrilateral": 2, "hexahedron": 6}


def read_mesh(
    mesh: Mesh,
    may_be_inverted: bool = False,
    is_periodic: bool = False,
    any_order: bool = False,
    with_maps: bool = False,
) -> Simplices:
    """Check the mesh and split it. Collective.

    Args:
        may_be_inverted: check only the straight simplices, since their bends are to be changed.
        is_periodic: split the faces of hexahedra by place, so that translated ones agree.
        any_order, with_maps: as for `read_shapes`.
    """
    comm, dim = checked(mesh.comm), mesh.topology.dim
    cell_type = _cell_type(mesh)
    num_corners = len(basix.geometry(cell_type))
    owned = mesh.topology.index_map(dim).size_local
    nodes = compat.geometry_nodes(mesh)[:owned]
    local_vertices = mesh.topology.connectivity(dim, 0).array.reshape(-1, num_corners)[:owned]
    # Unlike dolfinx's own numbers, these do not depend on the partition, so neither does the split.
    numbers = np.asarray(mesh.geometry.input_global_indices, np.int64)[nodes[:, :num_corners]]
    shift = _shift(mesh)
    x = (mesh.geometry.x[:, :dim] - shift[:dim])[nodes]
    hull = x[:, :num_corners]
    ghosts = Ghosts(comm, mesh.topology.index_map(0))

    with together(comm):
        number_of_vertex = np.zeros(ghosts.size, dtype=np.int64)
        number_of_vertex[local_vertices] = numbers
        if np.any(number_of_vertex[local_vertices] != numbers):
            raise UnsupportedError(
                "The mesh is periodic: one vertex has several places. Use a mesh whose geometry "
                "is continuous, with `ddg.supports.periodic` in `bcs`."
            )
    corner = _split(cell_type, numbers, np.sum(hull * OBLIQUE[:dim], 2) if is_periodic else numbers)
    parent = np.repeat(np.arange(owned), _SIMPLICES_PER_CELL[cell_type.name])
    shapes = read_shapes(mesh, x, shift[:dim], parent, corner, any_order, with_maps)
    rows = parent[:, None]
    pieces = Pieces(hull[rows, corner], corner, hull[parent], shapes.affine[parent], shapes.bend)
    is_bent = shapes.bend.shape[1] and not may_be_inverted
    with together(comm):
        with np.errstate(all="ignore"):
            geometry = Geometry.of(pieces.x)
            _check_heights(pieces.x, geometry, shift[:dim])
        if is_bent:
            refuse_inverted(pieces.maps, pieces.x.mean(axis=1) + shift[:dim])

    vertices = numbers[rows, corner]
    shared = ghosts.shared[local_vertices[rows, corner]]
    turn = pieces.maps.orientation if is_bent else connectivity.orientation(pieces.x)
    facets = connectivity.checked_facets(comm, vertices, shared, pieces.x, turn, shift[:dim])
    corner_sets = (1 << corner).sum(axis=1, keepdims=True) - (1 << corner)
    parent_facet = _facet_of_corners(cell_type)[corner_sets]
    return Simplices(
        mesh,
        cell_type,
        shift,
        pieces,
        vertices,
        parent,
        parent_facet,
        geometry,
        facets,
        shapes.offset,
    )


def read_roughly(mesh: Mesh, is_periodic: bool = False, with_maps: bool = False) -> Simplices:
    """Cells that `shape=` or `mend` may yet replace, so no map is refused. Collective."""
    return read_mesh(
        mesh, may_be_inverted=True, is_periodic=is_periodic, any_order=True, with_maps=with_maps
    )


def _cell_type(mesh: Mesh) -> basix.CellType:
    if not compat.has_one_cell_type(mesh) or mesh.topology.cell_name() not in _SIMPLICES_PER_CELL:
        raise UnsupportedError(
            "The mesh has intervals, prisms, pyramids or cells of several types. Mesh the part "
            "with one of triangles, quadrilaterals, tetrahedra and hexahedra."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise UnsupportedError("The mesh is in single precision. Create it with dtype=np.float64.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise InputError("The mesh has no cells. Check how it was created or read.")
    return basix.CellType[mesh.topology.cell_name()]


def _shift(mesh: Mesh) -> Floats:
    """An origin near a mesh that is far from zero. By Sterbenz's lemma, it subtracts exactly."""
    x = np.ascontiguousarray(mesh.geometry.x[:, : mesh.geometry.dim].T)
    with together(mesh.comm):
        if not np.isfinite(x).all():
            raise InputError("A coordinate of the mesh is NaN or infinite. Repair the mesh.")
    extremes = np.stack([-x.min(axis=1, initial=np.inf), x.max(axis=1, initial=-np.inf)])
    low, high = total(checked(mesh.comm), extremes, MPI.MAX) * [[-1], [1]]
    extent = high - low
    shift = np.where(np.abs(low) > 8 * extent.max(), low, 0.0)
    if mesh.geometry.dim > mesh.topology.dim:
        if extent[2] > FLAT * extent.max() + 4 * EPS * abs(low[2]):
            raise UnsupportedError(
                "The mesh is a surface that does not lie in a plane z = constant. Shells and "
                "membranes are not supported; turn a plane mesh into the xy plane."
            )
        shift[2] = low[2]
    return shift


def _check_heights(x: Floats, geometry: Geometry, shift: Floats) -> None:
    width = np.sqrt(np.einsum("cij,cij->c", geometry.jacobian, geometry.jacobian))
    height = 1 / np.sqrt(np.einsum("cij,cij->c", geometry.inverse, geometry.inverse))
    place = x[:, 0] + shift
    rounding = 4 * EPS * np.sqrt(np.einsum("ci,ci->c", place, place))
    flat = ~(height > FLAT * width + rounding)
    if flat.any():
        raise InputError(
            f"The cell near {point(x[flat.argmax()].mean(axis=0) + shift)} is degenerate: it has "
            "no volume, to round-off. Repair the mesh."
        )


def _split(cell_type: basix.CellType, numbers: Ints, heights: np.ndarray) -> Ints:
    """The corners of each simplex, `(simplices, dim + 1)`, by ascending global number.

    Each quadrilateral is cut from its lowest vertex, so that neighbours agree without a word. A
    hexahedron is the cone from its lowest vertex over the three faces that do not hold it.
    """
    rows = np.arange(len(numbers))[:, None, None]
    triangles = np.array([[0, 1, 3], [0, 2, 3]])
    if cell_type == basix.CellType.quadrilateral:
        corner = heights.argmin(axis=1)[:, None, None] ^ triangles
    elif cell_type == basix.CellType.hexahedron:
        apex = heights.argmin(axis=1)
        sides = basix.topology(cell_type)[2]
        faces = np.array([[face for face in sides if v not in face] for v in range(8)])[apex]
        lowest = heights[rows, faces].argmin(axis=2)
        bases = np.take_along_axis(faces, lowest[..., None] ^ triangles.ravel(), axis=2)
        corner = np.dstack([bases.reshape(-1, 6, 3), np.repeat(apex, 6).reshape(-1, 6)])
    else:
        return np.argsort(numbers, axis=1)
    order = np.argsort(numbers[rows, corner], axis=2)
    return np.take_along_axis(corner, order, axis=2).reshape(-1, corner.shape[2])


@cache
def _facet_of_corners(cell_type: basix.CellType) -> Ints:
    """The facet that holds each set of corners, given as a bit mask, or -1."""
    topology = basix.topology(cell_type)
    sets = np.arange(1 << len(topology[0]))
    table = np.full(len(sets), -1)
    for facet, corners in enumerate(topology[-2]):
        table[sets & ~sum(1 << corner for corner in corners) == 0] = facet
    return table
