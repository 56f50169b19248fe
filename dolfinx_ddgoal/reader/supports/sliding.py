"""Reads sliding supports: their sides, and the direction in which each stops the motion."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.directions import Directions, powers
from dolfinx_ddgoal.fem.sliding import SlidingSides
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh import measures
from dolfinx_ddgoal.reader.mesh.simplices import Simplices
from dolfinx_ddgoal.reader.supports import faces
from dolfinx_ddgoal.reader.supports.conditions import Support
from dolfinx_ddgoal.reader.ufl.monomials import coefficients_of

# The bound on `Frames.turning`. It grows without limit towards one.
_MOST_TURNING = 0.9
_OF_A_PLANE = "along the normal"

# A direction's centre, coefficients and name.
_Direction = tuple[Floats, Floats, str]


@dataclass(frozen=True, eq=False)
class Sliding(Support):
    """What `supports.sliding` returns."""

    region: ufl.Measure
    direction: Any


def read_sliding(
    simplices: Simplices, bcs: Sequence[Any], num_components: int
) -> tuple[Ints | None, Directions | None]:
    """`sliding` and `directions` as in `Cells`. Collective."""
    supports, dim = [bc for bc in bcs if isinstance(bc, Sliding)], simplices.dim
    if not supports:
        return None, None
    if num_components == 1:
        raise InputError("A scalar unknown cannot slide. Fix it with `fem.dirichletbc`.")
    numbers = np.zeros((len(simplices), dim + 1, len(supports)), dtype=np.int32)
    used = np.zeros(numbers.shape[:2], dtype=np.int64)
    found: list[_Direction] = [(np.zeros(dim), np.zeros((len(powers(dim)), dim)), "")]
    for support in supports:
        if (domain := support.region.ufl_domain()) not in (None, simplices.mesh.ufl_domain()):
            raise InputError(
                f"A sliding support is on the mesh {domain}, which is not that of `a`."
            )
        side = np.nonzero(measures.weights(simplices, support.region, "a sliding support"))
        face, directions = _directions(simplices, side[0], side[1], support.direction)
        numbers[*side, used[side]] = len(found) + face
        used[side] += 1
        found += directions
    centres, coefficients, names = zip(*found, strict=True)
    slots = simplices.comm.allreduce(int(used.max(initial=1)), MPI.MAX)
    return numbers[..., :slots].copy(), Directions(np.array(centres), np.array(coefficients), names)


def _directions(
    simplices: Simplices, cell: Ints, facet: Ints, given: Any
) -> tuple[Ints, list[_Direction]]:
    """The directions of one support, and which of them each side has."""
    comm, dim, pieces = simplices.comm, simplices.dim, simplices.pieces
    shift, corners = simplices.shift[:dim], polynomials.facet_vertices(dim)[facet]
    x = pieces.x[cell[:, None], corners]
    if pieces.bend.shape[1]:
        order = polynomials.degree_of(dim, pieces.bend.shape[1])
        bend = pieces.bend[cell[:, None], polynomials.facet_nodes(dim, order)[facet]]
        x = polynomials.nodes(dim - 1, order) @ x + bend
    # One rank decides, so that all get the same bits.
    parts = comm.gather((simplices.vertices[cell[:, None], corners], x))
    answers = None
    with together(comm):
        if parts is not None:
            vertices, x = (np.concatenate(own) for own in zip(*parts, strict=True))
            if not len(x):
                raise InputError("The region of a sliding support is empty.")
            face: Ints = np.zeros(len(x), dtype=np.int64)
            if given is None:
                face = faces.split(vertices, x)
                found = [_evident(x[face == k], shift) for k in range(face.max() + 1)]
            else:
                found = [_given(given, x.mean(axis=(0, 1)), shift)]
            ends = np.cumsum([len(own) for own, _ in parts])[:-1]
            answers = [(own, found) for own in np.split(face, ends)]
    return comm.bcast(answers)[comm.rank]


def _evident(x: Floats, shift: Floats) -> _Direction:
    dim, size = len(shift), float(np.ptp(x, axis=(0, 1)).max())
    shape = faces.recognise(x, 16 * EPS * float(np.abs(x + shift).max()))
    if shape is None:
        raise InputError(
            f"The sliding face near {messages.point(x[0].mean(axis=0) + shift)} has no evident "
            "direction: its nodes do not single out one plane, circle, cylinder or sphere. Pass "
            "`direction`, a vector or a polynomial in x, such as x - centre. If the face has "
            "edges, give each part a support of its own."
        )
    coefficients = np.zeros((len(powers(dim)), dim))
    coefficients[0], coefficients[1 : dim + 1] = shape.constant, shape.linear
    # An axis is named by its point nearest to the origin, which no mesh changes.
    axis, centre = _rounded(shape.axis, 1.0), _rounded(shape.linear @ (shape.centre + shift), size)
    names = {
        "plane": f"{_OF_A_PLANE} {axis}",
        "cylinder": f"along the radius from the axis {axis} through {centre}",
    }
    return shape.centre, coefficients, names.get(shape.kind, f"along the radius from {centre}")


def _given(direction: Any, centre: Floats, shift: Floats) -> _Direction:
    coefficients = coefficients_of(direction, centre + shift)
    if not (np.isfinite(coefficients).all() and coefficients.any()):
        raise InputError("The direction of a sliding support is zero, NaN or infinite.")
    name = (
        messages.term(direction, 60) if coefficients[1:].any() else messages.point(coefficients[0])
    )
    return centre, coefficients / np.abs(coefficients).max(), f"along {name}"


def _rounded(x: Floats, size: float) -> str:
    return messages.point(x.round(8 - int(np.log10(size))))


def named_sides(cells: Cells) -> Iterator[tuple[str, Bools]]:
    """Each direction in words, with this rank's sides that have it, `(cells, dim + 1)`."""
    if cells.sliding is not None and cells.directions is not None:
        names = np.array(cells.directions.names)
        for name in dict.fromkeys(cells.directions.names[1:]):
            yield f"sliding, with no motion {name}", (names == name)[cells.sliding].any(axis=2)


def taken_for_flat(cells: Cells) -> Bools:
    """`(cells, dim + 1)` the sides whose default direction is the normal of a plane."""
    if cells.sliding is None or cells.directions is None:
        return np.zeros(cells.vertices.shape, dtype=bool)
    is_plane = np.array([name.startswith(_OF_A_PLANE) for name in cells.directions.names])
    return is_plane[cells.sliding].any(axis=2)


def check_sides(comm: MPI.Comm, cells: Cells, sides: SlidingSides, shift: Floats) -> None:
    """Refuse a side whose directions may vanish, or become dependent. Collective."""
    bad = ~(sides.frames.turning <= _MOST_TURNING)
    places = cells.on_facets(sides.cell[bad], sides.facet[bad]).mean(axis=1)
    if place := messages.first_point(comm, places + shift):
        raise UnsupportedError(
            f"The direction of a sliding support near {place} vanishes, turns too far within one "
            "facet, or comes to lie along what the facet's other supports fix. Check the "
            "direction, and refine the mesh there."
        )


def check_options(cells: Cells, options: Options) -> None:
    """Refuse what cannot serve a sliding support."""
    if cells.directions is None:
        return
    if options.refinement == "nested" or options.refine or options.enrich:
        raise UnsupportedError(
            "Sliding supports need conforming interfaces. Leave out `refine`, `enrich` and "
            'refinement="nested"; with rtol, the mesh is refined where it counts.'
        )
    if options.recovery != "star":
        raise UnsupportedError(
            f'recovery="{options.recovery}" does not serve sliding supports. Leave it out.'
        )
