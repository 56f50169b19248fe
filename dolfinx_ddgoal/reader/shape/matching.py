"""Finds the faces and curves of the true shape on which the user's facets and edges lie."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, unique_rows
from dolfinx_ddgoal.mesh.seams import OBLIQUE
from dolfinx_ddgoal.parallel.exchanges import Sharing, total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.faceting import faceted_at
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.shape.surfaces import CadFile, Surface
from dolfinx_ddgoal.reader.supports.sliding import taken_for_flat

# The label of what lies on no curved face or curve, and so stays as it is.
HELD = -1
# A vertex fits within the lesser of these shares of the part and of its facet. CAD is no tighter.
_FITS, _FITS_FACET = 1e-4, 1e-2
# Below this share of the part, a gap is none.
_EXACT = 1e-10
# A facet is at most this share of its size from its face, and a function moves it at least this
# much across itself, as a cosine.
_FARTHEST, _ACROSS = 0.6, 0.2
# Between these angles in degrees, two facets look like parts of one curved face.
_SLIGHT_KINK = 0.01, 52.0
# The normals of one flat face differ by less than this.
_NO_KINK = 1e-9


@dataclass(frozen=True)
class Ruler:
    """Measures from points of the cells to the true shape.

    Attributes:
        shift: `(3,)` the user's coordinates less those of the cells.
        extent: the diagonal of the mesh's box.
    """

    surface: Surface
    shift: Floats
    extent: float

    @classmethod
    def of(cls, surface: Surface, simplices: Simplices) -> "Ruler":
        """Collective."""
        x = simplices.pieces.x.reshape(-1, simplices.dim)
        ends = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        extent = np.linalg.norm(total(simplices.comm, ends, MPI.MAX).sum(axis=0))
        return cls(surface, np.append(simplices.shift, 0.0)[:3], float(extent))

    @property
    def round_off(self) -> float:
        """That of a projection."""
        return float(1e-13 * self.extent + 8 * EPS * np.abs(self.shift).max())

    @property
    def negligible(self) -> float:
        """The gap below which a face is flat, or a curve straight."""
        return _EXACT * self.extent + self.round_off

    def lifted(self, x: Floats) -> Floats:
        """`(..., dim)` in the user's three coordinates."""
        return np.concatenate([x, np.zeros_like(x[..., :1])], axis=-1)[..., :3] + self.shift

    def gaps(self, labels: Ints, x: Floats) -> Floats:
        """From points `(rows, points, dim)` to their projections on each row's face or curve."""
        points, labels = self.lifted(x).reshape(-1, 3), np.repeat(labels, x.shape[1])
        if not len(points):
            return np.zeros(x.shape)
        codes = np.unique(points, return_inverse=True)[1].reshape(-1, 3)
        first, copies = unique_rows(np.column_stack([labels, codes]))
        gaps = self.surface.nearest(labels[first], points[first]) - points[first]
        return gaps[copies, : x.shape[2]].reshape(x.shape)

    def tolerance(self, corners: Floats) -> Floats:
        """How far the vertices of some facets or edges may be from the shape."""
        return np.minimum(_FITS * self.extent, _FITS_FACET * _sizes(corners)) + self.round_off

    def match(self, corners: Floats, among: Bools) -> tuple[Ints, Floats]:
        """The face of each facet, or the curve of each edge: the nearest that has its vertices.

        Args:
            corners: `(rows, vertices, dim)`.
            among: the labels to try.

        Returns:
            The labels, or `HELD`; and the gaps at two inner points, `(rows, 2, dim)`.
        """
        count, slack, places = corners.shape[1], self.tolerance(corners), self.lifted(corners)
        low, high = places.min(axis=1) + slack[:, None], places.max(axis=1) - slack[:, None]
        tried = np.flatnonzero(among & (self.surface.dims == count - 1))
        boxed = [
            np.flatnonzero(((low >= box[0]) & (high <= box[1])).all(axis=1))
            for box in self.surface.boxes[tried]
        ]
        row, label = np.concatenate([tried[:0], *boxed]), np.repeat(tried, [*map(len, boxed)])
        fits = _longest(self.gaps(label, corners[row])) <= slack[row]
        row, label = row[fits], label[fits]
        # The second point is off centre, where the gap to a curve with an inflection is not zero.
        uneven = np.arange(1.0, count + 1) ** 2
        probes = np.array([np.full(count, 1 / count), uneven / uneven.sum()]) @ corners[row]
        gaps = self.gaps(label, probes)
        distance = np.nan_to_num(_longest(gaps), nan=np.inf)
        least = np.full(len(corners), np.inf)
        np.minimum.at(least, row, distance)
        is_best = distance <= np.minimum(least + slack, _FARTHEST * _sizes(corners))[row]
        # Only their edges tell two faces on one surface apart.
        tied = is_best & (np.bincount(row[is_best], minlength=len(corners))[row] > 1)
        is_outside = np.zeros(len(row), dtype=bool)
        is_outside[tied] = ~self.surface.inside(label[tied], self.lifted(probes[tied, 0]))
        order = np.lexsort((distance, is_outside, row))
        order = order[is_best[order]]
        best = order[np.unique(row[order], return_index=True)[1]]
        labels, found = np.full(len(corners), HELD), np.zeros((len(corners), 2, corners.shape[2]))
        labels[row[best]], found[row[best]] = label[best], gaps[best]
        return labels, found


@dataclass(frozen=True)
class Matched:
    """Some sides of the user's simplices on the true shape.

    Attributes:
        cell, facet: the sides.
        faces: `(sides,)` the label of a curved face, or `HELD`.
        curves: `(sides, dim)` likewise for the ridge opposite each vertex; `HELD` in the plane.
        planes: `(sides, dim)` the unit normal of a side that must stay flat, or zero.
        notes: on what was not matched.
    """

    cell: Ints
    facet: Ints
    faces: Ints
    curves: Ints
    planes: Floats
    notes: tuple[str, ...]


def matched(ruler: Ruler, simplices: Simplices, seams: Bools, cells: Cells) -> Matched:
    """The boundary, and the inner sides `seams`. Collective.

    Args:
        cells: the same simplices, with their supports.

    Raises:
        InputError: the shape is not that of the mesh.
    """
    comm, dim, surface = simplices.comm, simplices.dim, ruler.surface
    is_cad = isinstance(surface, CadFile)
    cell, facet = np.nonzero(~simplices.facets.inner | seams)
    sides, is_outer = simplices.pieces[cell].facet(facet), ~simplices.facets.inner[cell, facet]
    vertices = simplices.vertices[cell[:, None], polynomials.facet_vertices(dim)[facet]]
    normals = simplices.geometry[cell].normals[np.arange(len(cell)), facet]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_supported = cells.is_supported[cell, facet]
    is_roller = is_supported & ~cells.fixed[cell, facet].all(axis=1)

    def height(vectors: Floats) -> Floats:
        return np.abs(vectors @ normals[:, :, None]).max(axis=(1, 2), initial=0.0)

    def used(labels: Ints) -> Bools:
        return total(comm, np.isin(np.arange(len(surface.dims)), labels), MPI.LOR)

    labels, gaps = np.full(len(cell), HELD), np.zeros((len(cell), 2, dim))
    # An inner facet may have all its vertices on the boundary, so it gets only the other faces.
    for rows in (is_outer, ~is_outer):
        among = ~used(labels) | (not is_cad)
        with together(comm):
            labels[rows], gaps[rows] = ruler.match(sides.x[rows], among)
    # A facet of a cut or of a flat face may have all its vertices on the rim.
    moves_along = (height(gaps) < _ACROSS * _longest(gaps)) & (_longest(gaps) > ruler.negligible)
    labels[moves_along & (is_roller | (not is_cad))] = HELD
    ridges = vertices[:, polynomials.facet_vertices(dim - 1)]
    is_plane = height(sides.bend) <= ruler.negligible
    if not is_cad:
        plane = np.flatnonzero(is_outer & is_plane)
        labels[
            plane[_in_plane_with(comm, ridges[plane], normals[plane], labels[plane] == HELD)]
        ] = HELD
        labels[~is_outer & _beside(comm, vertices, is_outer & (labels != HELD))] = HELD
    is_off = labels == HELD
    is_flat = is_plane & (is_off | (_longest(gaps) <= ruler.negligible))

    stray = is_off & is_outer
    wrong = stray & (~is_roller if is_cad else False)
    wrong[stray] |= ~is_plane[stray] | _is_kinked(comm, ridges[stray], normals[stray])
    if not comm.allreduce(bool(np.any(~is_off)), MPI.LOR):
        wrong = stray
    if comm.allreduce(bool(wrong.any()), MPI.LOR):
        raise _misfit(comm, ruler, sides.x[wrong])
    notes = _unmatched(comm, ruler, sides.x[stray], used(labels)) if is_cad else ()

    # A function may return what it does not know as it is.
    is_unknown = is_off | (not is_cad) & (_longest(gaps) <= ruler.negligible)
    is_once = is_unknown & (is_outer | (normals @ OBLIQUE[:dim] > 0))
    bent = ruler.lifted(sides.x[is_unknown & ~is_plane].mean(axis=1))[:, :dim]
    where = messages.first_point(comm, bent) or faceted_at(simplices, cell[is_once], facet[is_once])
    if where:
        notes += (
            f"The surface or interface near {where} looks curved, but is no curved face of "
            f"{surface.name}. It does not follow the part, and shape_error does not count that.",
        )

    faces, curves = np.where(is_flat, HELD, labels), np.full(vertices.shape, HELD)
    flat = np.flatnonzero(taken_for_flat(cells)[cell, facet] & (faces != HELD))
    _check_flat(comm, ruler, faces[flat], sides.x[flat])
    if is_cad and dim == 3:
        rows = is_outer | ~is_off
        ends = sides.x[rows][:, polynomials.facet_vertices(2)].reshape(-1, 2, 3)
        curves[rows] = _curves(comm, ruler, ridges[rows], ends, labels[rows], faces[rows])
    stays_flat = is_flat & (is_outer | ~is_off | is_supported)
    return Matched(cell, facet, faces, curves, normals * stays_flat[:, None], notes)


def _in_plane_with(comm: MPI.Comm, ridges: Ints, normals: Floats, chosen: Bools) -> Bools:
    """Some chosen facets, and those that join them without a kink. Collective."""
    dim = normals.shape[1]
    sharing = Sharing(comm, ridges.reshape(-1, dim - 1))
    while True:
        beyond = sharing.sum(np.repeat(normals * chosen[:, None], dim, axis=0))
        turns = np.abs(beyond.reshape(-1, dim, dim) - normals[:, None]).max(axis=2)
        joins = ~chosen & (turns <= _NO_KINK).any(axis=1)
        if not comm.allreduce(bool(joins.any()), MPI.LOR):
            return chosen
        chosen = chosen | joins


def _check_flat(comm: MPI.Comm, ruler: Ruler, labels: Ints, corners: Floats) -> None:
    """Refuse sliding facets that took a plane's normal, if their true face is none. Collective."""
    centres = corners.mean(axis=1, keepdims=True)
    with together(comm):
        gaps = ruler.gaps(labels, np.concatenate([centres, corners], axis=1))
    bulges = _longest(gaps[:, :1] - gaps[:, 1:].mean(axis=1, keepdims=True)) > ruler.negligible
    places = ruler.lifted(centres[bulges, 0])[:, : corners.shape[2]]
    if where := messages.first_point(comm, places):
        raise InputError(
            f"The sliding face near {where} is flat in the mesh but curved in "
            f"{ruler.surface.name}, so it has no evident direction. Pass `direction`, such as "
            "x - centre, or use a finer mesh."
        )


def _beside(comm: MPI.Comm, vertices: Ints, chosen: Bools) -> Bools:
    """The sides whose vertices are all on the chosen ones. Collective."""
    marks = np.repeat(chosen, vertices.shape[1])
    marks = Sharing(comm, vertices.ravel()).reduce(marks, np.maximum)
    return marks.reshape(vertices.shape).all(axis=1)


def _curves(
    comm: MPI.Comm, ruler: Ruler, ridges: Ints, ends: Floats, labels: Ints, faces: Ints
) -> Ints:
    """The curves of the edges between two faces, unless they and those faces are straight."""
    own = np.repeat(np.column_stack([labels, -labels, faces]), 3, axis=0)
    highest, lowest, face = Sharing(comm, ridges.reshape(-1, 2)).reduce(own, np.maximum).T
    rows = np.flatnonzero((highest != -lowest) & (-lowest != HELD))
    with together(comm):
        found, gaps = ruler.match(ends[rows], np.ones(len(ruler.surface.dims), dtype=bool))
    curves = np.full(len(ends), HELD)
    curves[rows] = np.where((face[rows] != HELD) | (_longest(gaps) > ruler.negligible), found, HELD)
    return curves.reshape(-1, 3)


def _is_kinked(comm: MPI.Comm, ridges: Ints, normals: Floats) -> Bools:
    """Which of some facets meet another of them at a slight angle."""
    dim = normals.shape[1]
    own = np.repeat(normals, dim, axis=0)
    sums = Sharing(comm, ridges.reshape(-1, dim - 1)).sum(np.column_stack([own, np.ones(len(own))]))
    half = np.linalg.norm(sums[:, :dim] / 2 - own, axis=1)
    least, most = np.sin(np.radians(_SLIGHT_KINK) / 2)
    return ((sums[:, dim] == 2) & (half > least) & (half < most)).reshape(-1, dim).any(axis=1)


def _unmatched(comm: MPI.Comm, ruler: Ruler, cuts: Floats, used: Bools) -> tuple[str, ...]:
    """Notes on the rollers that cut through a CAD part, or on its faces that the mesh lacks."""
    surface, dim = ruler.surface, cuts.shape[2]
    centres = ruler.lifted(cuts.mean(axis=1))[:, :dim]
    if where := messages.first_point(comm, centres * (np.abs(centres) > ruler.negligible)):
        return (
            f"The flat face with rollers near {where} is no face of {surface.name}. It was taken "
            "for a plane of symmetry, and stays where it is.",
        )
    missing = np.flatnonzero((surface.dims == dim - 1) & ~used)
    if not len(missing):
        return ()
    where = messages.point(surface.boxes[missing[0]].mean(axis=0)[:dim].round(6))
    return (
        f"No boundary or interface of the mesh lies on {messages.counted(len(missing), 'face')} of "
        f"{surface.name}, as around {where}. If the mesh leaves out a feature there, shape_error "
        "does not count it.",
    )


def _misfit(comm: MPI.Comm, ruler: Ruler, corners: Floats) -> InputError:
    """The error for facets that lie on no face, with the widest gap at a sample of vertices."""
    surface, dim = ruler.surface, corners.shape[2]
    points = corners[:: 1 + len(corners) // 50].reshape(-1, 1, dim)
    gaps = np.full(len(points), np.inf)
    with together(comm):
        for label in np.flatnonzero(surface.dims == dim - 1):
            # A projection may end beyond the face, which is no nearer than its box.
            low, high = surface.boxes[label]
            beyond = _longest(ruler.lifted(points).clip(low, high) - ruler.lifted(points))
            own = _longest(ruler.gaps(np.full(len(points), label), points))
            gaps = np.fmin(gaps, np.fmax(own, beyond) if isinstance(surface, CadFile) else own)
    gaps[~np.isfinite(gaps)] = 0.0
    places = ruler.lifted(points[:, 0])[:, :dim].tolist()
    gap, place = max(comm.allgather(max(zip(gaps.tolist(), places, strict=True), default=(-1, []))))
    opening = f"The mesh does not fit {surface.name}:"
    if gap <= _FITS * _FITS_FACET * ruler.extent:
        return InputError(
            f"{opening} a facet at {messages.point(place)} lies on no single face of it, though "
            "there is no gap at its vertices. Mesh the part from this shape."
        )
    found = f"its boundary at {messages.point(place)} is {gap:.3g} away from it."
    if not isinstance(surface, CadFile):
        return InputError(
            f"{opening} {found} Check the function and its units. It must return the vertices of "
            "every curved face as they are, and should do so for the points of flat faces."
        )
    extent = np.linalg.norm(np.ptp(surface.boxes.reshape(-1, 3), axis=0))
    return InputError(
        f"{opening} {found} The mesh's box has a diagonal of {ruler.extent:.4g}, and the shape's "
        f"{extent:.4g}. Check the file, its position and its units: Gmsh reads STEP in "
        'millimetres. `gmsh.write("part.brep")` saves the shape just as you meshed it.'
    )


def _longest(vectors: Floats) -> Floats:
    return np.linalg.norm(vectors, axis=2).max(axis=1, initial=0.0)


def _sizes(corners: Floats) -> Floats:
    return _longest(corners - np.roll(corners, 1, axis=1))
