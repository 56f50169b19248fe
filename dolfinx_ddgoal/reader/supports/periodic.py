"""Reads periodic conditions, and joins the facets that they pair. All is collective."""

import sys
from dataclasses import dataclass, fields, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from scipy.spatial import KDTree

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, unique_rows
from dolfinx_ddgoal.mesh import seams
from dolfinx_ddgoal.mesh.numbering import node_keys
from dolfinx_ddgoal.mesh.topology import Facets, facet_keys
from dolfinx_ddgoal.parallel.exchanges import Sharing, offset, total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.shapes import STRAIGHT
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports import dirichlet
from dolfinx_ddgoal.reader.supports.conditions import Support
from dolfinx_ddgoal.reader.supports.facets import Pins

# Prescribed values that differ by less than this share of the largest are left to the self-checks.
_SAME_VALUE = 1e-10
# Translations are parallel if the sine of their angle is less than this.
_PARALLEL = 1e-7

_MISMATCH = (
    "The periodic facet near {} has no match: no facet of the other set lies one translation from "
    "it. Check the two tags, and mesh both sides alike. In Gmsh, call mesh.setPeriodic first."
)
_OTHER_CURVE = (
    "The periodic facet near {} is curved otherwise than its image. Mesh both sides alike: in "
    "Gmsh, call mesh.setPeriodic first."
)
_PARTED = (
    "The periodic facet near {} no longer matches its image, since their nodes were moved apart. "
    "Make the shape periodic too, or solve on the mesh as it is."
)
_TWICE = (
    "The facet near {} is in two periodic sets. List each facet once: in one condition, as its "
    "region or as its image."
)
_SAME_WAY = (
    "The periodic facet near {} faces the same way as its image, so the body would overlap its "
    "copy. Pair opposite faces."
)
_FIXED = (
    "The facet near {} is both periodic and a support. Leave it and its image out of the periodic "
    "condition, and support both. If no support is meant there, raise the degree of the space."
)
_JUMP = (
    "The conditions prescribe different values at {} and at its periodic image. Make them agree. "
    "To impose a mean gradient, solve for the periodic part, with that gradient in the load."
)
_HINGED = (
    "The body near {} crosses periodic facets without running on to its own image, so it can turn "
    "as no part of the mesh can. Move the cell so that this body is in one piece."
)
_UNSEEN = (
    "This program has imported dolfinx_mpc. Its constraints are not in the forms or in `bcs`, so "
    "the interval is for the model without them. State them in `bcs` with "
    "`ddg.supports.periodic` or `ddg.supports.sliding`."
)


@dataclass(frozen=True, eq=False)
class Periodic(Support):
    """What `supports.periodic` returns."""

    region: ufl.Measure
    image: ufl.Measure


def conditions(bcs: Any) -> list[Periodic]:
    """The periodic ones among the user's conditions. Not collective."""
    return [bc for bc in dirichlet.as_list(bcs) if isinstance(bc, Periodic)]


def mpc_note(comm: MPI.Comm) -> tuple[str, ...]:
    """A note if the program may have constraints that the reader cannot see."""
    return (_UNSEEN,) * comm.allreduce(sys.modules.get("dolfinx_mpc") is not None, MPI.LOR)


def read_periods(simplices: Simplices, bcs: Any) -> tuple[Floats, seams.Twins]:
    """`Cells.to_image` for the simplices, and their periodic vertices, if the two sides match."""
    comm, dim = simplices.comm, simplices.dim
    x = simplices.pieces.x[:, polynomials.facet_vertices(dim)]
    to_image, is_taken = np.zeros(x.shape[:3]), np.zeros(x.shape[:2], dtype=bool)
    for bc in conditions(bcs):
        sets, middles = [], []
        for measure in bc.region, bc.image:
            chosen = measures.weights(simplices, measure, "a periodic condition") > 0
            _refuse(simplices, InputError, _TWICE, x[chosen & is_taken].mean(axis=1))
            is_taken |= chosen
            ends = [np.max(sign * x[chosen], axis=(0, 1), initial=-np.inf) for sign in (-1, 1)]
            sets.append(chosen)
            middles.append(np.diff(total(comm, ends, MPI.MAX), axis=0)[0] / 2)
        step = middles[1] - middles[0]
        if np.abs(step).max() <= STRAIGHT * comm.allreduce(np.abs(x).max(initial=0.0), MPI.MAX):
            raise InputError(
                f"The two sets of a periodic condition are both centred at "
                f"{messages.point(middles[0] + simplices.shift[:dim])}, so no translation maps one "
                "onto the other. Pair opposite faces, with one condition for each direction."
            )
        to_image[sets[0]], to_image[sets[1]] = step, -step
    twins = seams.Twins.of(comm, simplices.vertices, simplices.pieces.x, to_image)
    unmatched = twins.misfit > STRAIGHT * twins.size + _rounding(simplices)
    _refuse(simplices, InputError, _MISMATCH, twins.centres[unmatched])
    return to_image, twins


def joined(simplices: Simplices, cells: Cells, bcs: Any, pins: Pins) -> tuple[Cells, Pins]:
    """The simplices' cells with their periodic facets joined, and the pins that then differ."""
    comm = simplices.comm
    to_image, twins = read_periods(simplices, bcs)
    cells = replace(cells, to_image=to_image)
    _refuse(simplices, InputError, _FIXED, _centres(cells, cells.is_periodic & cells.is_supported))

    x = twins.replaced(cells.vertices, cells.x, twins.snapped)
    cells = seams.join(comm, _moved(comm, replace(cells, x=x), x - cells.x))
    facets = Facets(comm, cells.vertices)
    normals = Geometry.of(cells.x).normals
    is_alike = np.sum(normals * facets.across(normals), axis=2) > 0
    _refuse(simplices, InputError, _SAME_WAY, _centres(cells, is_alike))
    cells = _with_equal_bends(simplices, cells)
    _check_prescribed(simplices, cells)
    parts, body = cells.body, facets.bodies()[1]
    cells = replace(cells, body=body)
    if not cells.physics.is_scalar:
        _check_loops(simplices, cells, parts, facets.neighbours(parts))
    return cells, _distinct_pins(comm, pins, twins)


def still_matched(simplices: Simplices, cells: Cells) -> Cells:
    """Joined cells whose nodes may have moved, if each periodic facet still has its image."""
    if cells.to_image is None:
        return cells
    points = polynomials.on_facets(polynomials.nodes(cells.dim - 1, cells.order))
    cell, facet = np.nonzero(cells.is_periodic)
    x = cells.places(cell, points[facet])
    halfway = x + cells.to_image[cell, facet, None] / 2
    sides = Sharing(simplices.comm, facet_keys(cells.vertices)[cells.is_periodic.ravel()])
    gap = np.abs(sides.sum(halfway) - 2 * halfway).max(axis=(1, 2))
    size, rounding = np.ptp(x, axis=1).max(axis=1), _rounding(simplices)
    _refuse(simplices, UnsupportedError, _PARTED, x[gap > STRAIGHT * size + rounding, 0])
    change = np.zeros((len(cells), 1, 1))
    np.maximum.at(change[:, 0, 0], cell, gap * (gap > rounding))
    return _moved(simplices.comm, cells, change)


def _refuse(simplices: Simplices, kind: type[Exception], sentence: str, x: Floats) -> None:
    """Raise on every rank if any has a point."""
    if place := messages.first_point(simplices.comm, x + simplices.shift[: simplices.dim]):
        raise kind(sentence.format(place))


def _rounding(simplices: Simplices) -> float:
    """Of the user's coordinates."""
    x = simplices.mesh.geometry.x
    return 16 * EPS * simplices.comm.allreduce(np.abs(x).max(initial=0.0), MPI.MAX)


def _centres(cells: Cells, sides: Bools) -> Floats:
    return cells.on_facets(*np.nonzero(sides)).mean(axis=1)


def _moved(comm: MPI.Comm, cells: Cells, change: Floats) -> Cells:
    """Count a change of the nodes as round-off."""
    gap = np.abs(change).max(axis=(1, 2))
    if not comm.allreduce(bool(gap.any()), MPI.LOR):
        return cells
    relative = gap * np.abs(Geometry.of(cells.x).inverse).sum(axis=(1, 2))
    return replace(cells, offset=relative + (0.0 if cells.offset is None else cells.offset))


def _with_equal_bends(simplices: Simplices, cells: Cells) -> Cells:
    """The cells with one bend at each node and its images, if they differ only by round-off."""
    if cells.bend is None:
        return cells
    nodes = Sharing(simplices.comm, node_keys(cells.vertices, cells.order))
    flat = cells.bend.reshape(-1, cells.dim)
    bend = nodes.reduce(flat, np.maximum).reshape(cells.bend.shape)
    change, size = bend - cells.bend, np.ptp(cells.x, axis=1).max(axis=1)
    is_off = np.abs(change).max(axis=2) > STRAIGHT * size[:, None] + _rounding(simplices)
    places = cells.places(slice(None), polynomials.nodes(cells.dim, cells.order))
    _refuse(simplices, InputError, _OTHER_CURVE, places[is_off])
    return _moved(simplices.comm, replace(cells, bend=bend), change)


def _check_prescribed(simplices: Simplices, cells: Cells) -> None:
    """Where supports meet across periodic facets, a jump would have no finite energy."""
    dim, sides = cells.dim, cells.fixed.any(axis=2)
    degree = max(1, polynomials.degree_of(dim - 1, cells.prescribed.shape[2]))
    values = polynomials.elevate(cells.prescribed[sides], dim - 1, degree)
    nodes = Sharing(simplices.comm, node_keys(facet_keys(cells.vertices)[sides.ravel()], degree))
    own = np.where(cells.fixed[sides][:, None], values, -np.inf)
    highest = nodes.reduce(own.reshape(-1, cells.num_components), np.maximum).reshape(own.shape)
    scale = simplices.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX)
    differs = cells.fixed[sides][:, None] & (highest > values + _SAME_VALUE * scale)
    cell, facet = np.nonzero(sides)
    x = cells.places(cell, polynomials.on_facets(polynomials.nodes(dim - 1, degree))[facet])
    _refuse(simplices, InputError, _JUMP, x[differs.any(axis=2)])


def _check_loops(simplices: Simplices, cells: Cells, part: Ints, beyond: Ints) -> None:
    """Refuse a body that can turn in a way that is not one rigid motion of all its parts.

    Args:
        part, beyond: the body of each cell, and of its neighbours, before they were joined.
    """
    assert cells.to_image is not None
    cell, facet = np.nonzero(cells.is_periodic)
    own = [cells.body[cell], part[cell], beyond[cell, facet], cells.to_image[cell, facet]]
    gathered = simplices.comm.allgather(np.unique(np.column_stack(own), axis=0))
    links = np.unique(np.concatenate(gathered), axis=0)
    for body in np.unique(links[:, 0]):
        ends, steps = np.split(links[links[:, 0] == body, 1:], [2], axis=1)
        parts = np.unique(ends)
        incidence = 1.0 * (ends[:, :1] == parts) - (ends[:, 1:] == parts)
        # Moving the parts together closes every link but those on loops around the period.
        loops = steps - incidence @ np.linalg.lstsq(incidence, steps)[0]
        ranks = np.linalg.matrix_rank([loops, steps], tol=_PARALLEL * np.abs(steps).max())
        if ranks[0] < min(ranks[1], cells.dim - 1):
            where = _centres(cells, cells.is_periodic & (cells.body == body)[:, None])
            _refuse(simplices, UnsupportedError, _HINGED, where)


def _distinct_pins(comm: MPI.Comm, pins: Pins, twins: seams.Twins) -> Pins:
    """Without those that repeat another at an image of its vertex, as at the corners of a box."""
    distance, nearest = KDTree(twins.x).query(pins.flat)
    first = offset(comm, len(nearest))
    name = np.where(distance <= STRAIGHT * twins.size.min(), twins.joined[nearest], -1)
    own = name, pins.component, pins.value
    name, component, value = map(np.concatenate, zip(*comm.allgather(own), strict=True))
    is_kept = name < 0
    keys = np.column_stack([name + 1, component, np.unique(value, return_inverse=True)[1]])
    is_kept[unique_rows(keys)[0]] = True
    is_kept = is_kept[first : first + len(nearest)]
    return Pins(*(getattr(pins, field.name)[is_kept] for field in fields(pins)))
