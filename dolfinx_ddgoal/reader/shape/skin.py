"""Where each vertex, edge and facet of the user's simplices belongs on the true shape.

The *skin* is the boundary, and the *seams*: the inner facets across which some datum jumps. A part
of a simplex is named by a *mask*, which has a bit for each of its vertices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.parallel.exchanges import Route, Sharing
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads import functionals
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.coefficients import cell_dofs
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.shape.matching import HELD, Ruler, matched
from dolfinx_ddgoal.reader.shape.surfaces import Projection, surface_of

# The label of what is not on the skin.
INSIDE = -2
# The most projections that look for the line in which a curved face meets a flat one.
_ALTERNATIONS = 40


@dataclass(frozen=True)
class Skin:
    """The parts of this rank's simplices as first read. The methods are collective.

    Attributes:
        labels: `(simplices, masks)` a curved face or a curve, `HELD` or `INSIDE`.
        plane, planes: `(simplices, masks)` rows of `(rows, dim, dim)`, the projectors on the
            directions that keep the flat faces there flat. Row 0 is the identity.
        is_inner: `(simplices, dim + 1)` the inner sides.
        least_order: that of the fitted cells.
        is_curved: whether any rank has a curved face or a curve.
        has_fields: whether a Function varies inside a cell, and so would move with its inside.
    """

    comm: MPI.Comm
    ruler: Ruler
    labels: Ints
    plane: Ints
    planes: Floats
    is_inner: Bools
    least_order: int
    is_curved: bool
    has_fields: bool
    notes: tuple[str, ...]

    def labels_at(self, cells: Cells, points: Floats) -> Ints:
        """At barycentric points of descendants of the simplices, `(cells, points)`."""
        assert cells.root is not None and cells.within is not None
        route = Route(self.comm, cells.origin[:, 0])
        labels = route.backward(self.labels[route.forward(cells.root)])
        return np.take_along_axis(labels, _masks(points @ cells.within), axis=1)

    def is_seam(self, cells: Cells, rows: Ints, facet: Ints) -> Bools:
        """Which of some sides on the skin are inner ones."""
        assert cells.root is not None and cells.within is not None
        route, local = (
            Route(self.comm, cells.origin[rows, 0]),
            polynomials.facet_vertices(cells.dim),
        )
        coarse = cells.within[rows[:, None], local[facet]].any(axis=1).argmin(axis=1)
        return route.backward(self.is_inner[route.forward(cells.root[rows]), route.forward(coarse)])

    def projected(self, cells: Cells, x: Floats, normal: Floats, reach: float) -> Floats:
        """A point on the cells' surface, moved onto the face that has about that normal there."""
        centres = (1 - np.eye(cells.dim + 1)) / cells.dim
        cell, facet = np.nonzero(self.labels_at(cells, centres) > INSIDE)
        near = Nearby.of_places(cells.on_facets(cell, facet) - x, cells.dim - 1, reach).rows
        cell, facet = cell[near], facet[near]
        normals = Geometry.of(cells.x[cell]).normals[np.arange(len(cell)), facet]
        cosines = (normals @ normal / np.linalg.norm(normals, axis=1)).tolist()
        gaps = self.gaps(cells, cell, centres[facet], np.tile(x, (len(cell), 1))).tolist()
        found = self.comm.allreduce(list(zip(cosines, gaps, strict=True)))
        return x + max(found)[1] if found else x

    def gaps(self, cells: Cells, rows: Ints, points: Floats, x: Floats | None = None) -> Floats:
        """From one barycentric point in each of these cells to the true shape, `(rows, dim)`.

        Args:
            x: start from these places instead. The points still choose the face or the curve.
        """
        assert cells.root is not None and cells.within is not None
        route = Route(self.comm, cells.origin[rows, 0])
        masks = _masks(points[:, None] @ cells.within[rows])[:, 0]
        parts = route.forward(cells.root[rows]), route.forward(masks)
        x = route.forward(cells.places(rows, points[:, None])[:, 0] if x is None else x)
        labels, plane, gaps = self.labels[parts], self.plane[parts], np.zeros(x.shape)
        active = np.flatnonzero(labels > HELD)
        with together(self.comm):
            for _ in range(_ALTERNATIONS):
                whole = self.ruler.gaps(labels[active], (x + gaps)[active, None])[:, 0]
                if (failed := ~np.isfinite(whole).all(axis=1)).any():
                    where = messages.point(self.ruler.lifted(x[active[failed][0]]))
                    raise InputError(
                        f"The point {where} of the mesh's surface has no finite projection on "
                        f"{self.ruler.surface.name}. Check the shape there."
                    )
                step = np.einsum("pij,pj->pi", self.planes[plane[active]], whole)
                gaps[active] += step
                moved, lost = np.abs(step).max(axis=1), np.abs(whole - step).max(axis=1)
                active = active[np.minimum(moved, lost) > self.ruler.round_off]
        return route.backward(gaps)


def read_skin(
    shape: Any,
    simplices: Simplices,
    cells: Cells,
    integrals: Sequence[Any],
    regions: Sequence[Any],
    solutions: Sequence[Any],
) -> Skin:
    """Match the simplices to the user's `shape`. Collective.

    Args:
        cells: the same simplices, with their supports.
        integrals, regions: those of all the forms, and the other measures of the goals.
        solutions: the Functions that stand for exact solutions, and so are no data.
    """
    comm, dim = simplices.comm, simplices.dim
    data = functionals.data_in(comm, integrals, solutions)
    with together(comm):
        surface = surface_of(shape, dim)
    ruler = Ruler.of(surface, simplices)
    constant = [f for f in data if f.function_space.ufl_element().embedded_superdegree == 0]
    broken = [f for f in data if f.function_space.ufl_element().discontinuous]
    seams = _seams(simplices, cells, [*integrals, *regions], broken)
    found = matched(ruler, simplices, seams, cells)

    # Each side marks its parts, and all the simplices that have a part then agree on it.
    masks = np.arange(1 << dim + 1)
    has = (masks[:, None] >> np.arange(dim + 1) & 1).astype(bool)
    marks = np.full((len(simplices), len(masks), 2), INSIDE)
    normals = np.zeros((*marks.shape[:2], dim, dim))
    side, mask = np.nonzero(~has[:, found.facet].T & (masks > 0))
    np.maximum.at(marks[..., 0], (found.cell[side], mask), found.faces[side])
    squares = found.planes[:, :, None] * found.planes[:, None]
    np.add.at(normals, (found.cell[side], mask), squares[side])
    for ridge, vertex in enumerate(polynomials.facet_vertices(dim)[found.facet[side]].T):
        on = ~has[mask, vertex]
        np.maximum.at(
            marks[..., 1], (found.cell[side[on]], mask[on]), found.curves[side[on], ridge]
        )
    vertices = Sharing(comm, simplices.vertices.ravel())
    on_skin = vertices.reduce(marks[:, 1 << np.arange(dim + 1), 0].ravel(), np.maximum) > INSIDE
    may_be = ~(~on_skin.reshape(-1, dim + 1) @ has.T) & (masks > 0) & (masks < masks[-1])
    names = np.array([np.resize(np.flatnonzero(own), dim) for own in has])
    cell, mask = np.nonzero(may_be)
    parts = Sharing(comm, simplices.vertices[cell[:, None], names[mask]])
    face, curve = parts.reduce(marks[may_be], np.maximum).T
    labels = np.full(may_be.shape, INSIDE, dtype=np.int32)
    labels[may_be] = np.where(curve > HELD, curve, face)

    summed = parts.sum(normals[may_be])
    rows = np.flatnonzero(summed.any(axis=(1, 2)) & (labels[may_be] > HELD))
    sizes, axes = np.linalg.eigh(summed[rows])
    axes = axes * (sizes > 1e-10)[:, None]
    planes = np.eye(dim) - np.concatenate([np.zeros((1, dim, dim)), axes @ axes.swapaxes(1, 2)])
    plane = np.zeros(labels.shape, dtype=np.int32)
    plane[cell[rows], mask[rows]] = 1 + np.arange(len(rows))

    is_curved = comm.allreduce(bool(np.any(labels > HELD)), MPI.LOR)
    has_fields, notes = len(constant) < len(data), found.notes
    if not is_curved and isinstance(surface, Projection):
        notes += ("The function given as shape moves no point of the mesh's surface.",)
    varies = np.ptp(cells.prescribed[found.cell, found.facet], axis=1).any(axis=1)
    # A flat face moves too, where its rim is curved.
    of_side = ~has[:, found.facet].T & (has.sum(axis=1) > 1)
    varies &= (of_side & (labels[found.cell] > HELD)).any(axis=1)
    if comm.allreduce(bool(varies.any()), MPI.LOR) or (has_fields and is_curved):
        notes += (
            "Functions and Dirichlet values move with the cells as those follow the shape, and "
            "shape_error does not count that. Expressions in SpatialCoordinate stay in place.",
        )
    order = simplices.mesh.ufl_domain().ufl_coordinate_element().degree
    order, is_inner = min(max(2, order), limits.MAX_DEGREE[dim]), simplices.facets.inner
    return Skin(comm, ruler, labels, plane, planes, is_inner, order, is_curved, has_fields, notes)


def _seams(
    simplices: Simplices, cells: Cells, integrals: Sequence[Any], broken: Sequence[Any]
) -> Bools:
    """The sides that bound a region, or have a support, an integral or a jump in the data."""
    seams, moduli = cells.fixed.any(axis=2), cells.stiffness
    if cells.is_graded is not None:
        moduli = moduli * ~cells.is_graded
    # In single precision, round-off is seldom a jump.
    values = [
        (moduli / simplices.comm.allreduce(cells.stiffness.max(initial=0), MPI.MAX)).astype("f")
    ]
    for integral in integrals:
        if integral.subdomain_id() != "everywhere":
            weights = measures.weights(simplices, integral, "a form")
            if weights.ndim == 1:
                values.append(weights)
            else:
                seams |= weights > 0
    for function in broken:
        dofs = cell_dofs(function.function_space, simplices.parent)
        values.append(function.x.array[dofs].mean(axis=1))
    for own in values:
        own = np.repeat((own[:, None] if own.ndim == 1 else own)[:, None], seams.shape[1], axis=1)
        seams |= np.any(simplices.facets.across(own) != own, axis=2)
    return (seams | simplices.facets.across(seams)) & simplices.facets.inner


def _masks(points: Floats) -> Ints:
    """The least part of the simplex that holds each barycentric point."""
    return (points > 0) @ (1 << np.arange(points.shape[-1]))
