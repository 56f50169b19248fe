"""Finds a crack's tip, its direction and its faces. Points of the plane are complex numbers."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages

type Complexes = np.ndarray

# The user's point may miss the vertex by this share of the part's size.
_TYPED = 1e-5
# The round-off of a vertex, as a share of the largest coordinate.
_ROUNDED = 64 * EPS
_HOW = (
    "A crack is a slit of no width: its two faces have their own vertices, and share only the tip."
)


def as_complex(x: Floats) -> Complexes:
    """From `(..., 2)`."""
    return x[..., 0] + 1j * x[..., 1]


def side_ends(corners: Complexes) -> Complexes:
    """From the vertices of triangles to the ends of their sides, `(cells, 3, 2)`."""
    return corners[:, polynomials.facet_vertices(2)]


@dataclass(frozen=True)
class Tip:
    """The same on every rank.

    Attributes:
        place: in the coordinates of the cells.
        shift: the user's coordinates less those.
        ahead: the unit vector along which the crack would grow.
        half: in a half model, 1 if the body is on the left of `ahead` and -1 if not. Otherwise 0.
        rounding: how far round-off may have moved a vertex.
    """

    place: complex
    shift: complex
    ahead: complex
    half: int
    rounding: float

    def seen(self, x: Floats) -> Complexes:
        """Points `(..., 2)` in the tip's frame, where the crack is the negative real axis."""
        return (as_complex(x) - self.place) * np.conj(self.ahead)

    def named(self, z: complex = 0) -> str:
        """A point of that frame, for a message."""
        point = self.place + self.shift + z * self.ahead
        digits = -int(np.log10(self.rounding)) - 1
        return messages.point([round(point.real, digits), round(point.imag, digits)])

    def on_ray(self, ends: Complexes, sign: int) -> Bools:
        """The segments `(..., 2)` of that frame that lie ahead of the tip (1), or behind (-1)."""
        return np.all((np.abs(ends.imag) <= self.rounding) & (sign * ends.real >= 0), axis=-1)


def find_tip(comm: MPI.Comm, cells: Cells, is_outer: Bools, point: complex, shift: complex) -> Tip:
    """The tip at a point in the user's coordinates, given the outer sides. Collective."""
    corners = as_complex(cells.places(slice(None), np.eye(3)))
    ends = side_ends(corners)
    boundary = ends[is_outer].ravel()
    own = boundary[np.argsort(np.abs(boundary - (point - shift)))[:1]].tolist()
    place = min(comm.allreduce(own), key=lambda z: abs(z - (point - shift)))
    extent, largest = total(
        comm, [np.abs(boundary + by).max(initial=0.0) for by in (-place, shift)], MPI.MAX
    )
    tip = Tip(place, shift, 1 + 0j, 0, float(_ROUNDED * largest))

    def elsewhere() -> str:
        return _nearest_tip(comm, cells, is_outer, ends, tip)

    if abs(place + shift - point) > _TYPED * extent:
        raise InputError(
            f"There is no crack tip at {messages.point([point.real, point.imag])}: the nearest "
            f"vertex of the boundary is {tip.named()}. {elsewhere() or _HOW}"
        )

    at_tip = np.abs(corners - place) <= tip.rounding
    if comm.allreduce(bool(np.any(at_tip.any(axis=1) & cells.is_curved)), MPI.LOR):
        raise UnsupportedError(
            f"A cell at the crack tip {tip.named()} is curved. Keep the cells around it straight. "
            "In a curved mesh of quadrilaterals, they must be parallelograms."
        )
    arms = ends[at_tip] - place
    angle = float(total(comm, np.abs(np.angle(arms[:, 0] / arms[:, 1])).sum()))
    cell, facet = np.nonzero(is_outer & side_ends(at_tip).any(axis=2))
    own = zip(
        (ends[cell, facet] - place).sum(axis=1).tolist(),
        (corners[cell, facet] - place).tolist(),
        cells.fixed[cell, facet].tolist(),
        strict=True,
    )
    # Each edge as its far end, its cell's third vertex and its fixed components; free ones first.
    edges = sorted(comm.allreduce(list(own)), key=lambda edge: (sum(edge[2]), -abs(edge[0])))
    if len(edges) != 2:
        raise InputError(
            f"{len(edges)} edges of the boundary meet at {tip.named()}, so it is not a crack tip. "
            + (elsewhere() or "Give the point where the crack ends inside the body.")
        )
    (face, inside, behind), (other, _, fixed) = edges
    slack = 4 * tip.rounding / min(abs(face), abs(other))
    if abs(angle - 2 * np.pi) <= slack:
        return _aligned(comm, replace(tip, ahead=-face / abs(face)), ends[is_outer], abs(face))
    if abs(angle - np.pi) <= slack and behind == fixed and (advice := elsewhere()):
        raise InputError(f"The boundary is straight at {tip.named()}, with no crack tip. {advice}")
    if abs(angle - np.pi) <= slack and sum(fixed) == 1:
        axis = 1 if fixed[1] else 1j
        ahead = axis * np.sign((other / axis).real)
        if abs(other - ahead * abs(other)) <= 2 * tip.rounding:
            return replace(tip, ahead=complex(ahead), half=int(np.sign((inside / ahead).imag)))
    if abs(angle - np.pi) <= slack:
        raise InputError(
            f"The boundary is straight at {tip.named()}, so that is not a crack tip. {_HOW} In a "
            "symmetric half model, fix only the normal component, by a DirichletBC on the line "
            "ahead of the tip."
        )
    raise InputError(
        f"The body has a corner of {np.degrees(angle):.12g}° at {tip.named()}, and a crack tip has "
        f"360°. {_HOW} {elsewhere()}".rstrip()
    )


def _nearest_tip(comm: MPI.Comm, cells: Cells, is_outer: Bools, ends: Complexes, tip: Tip) -> str:
    """Sentences on the nearest vertex that looks like a tip, but for the one tried. Collective."""
    own = side_ends(cells.vertices)[is_outer], ends[is_outer], cells.fixed[is_outer]
    vertex, z, fixed = map(np.concatenate, zip(*comm.allgather(own), strict=True))
    order = np.argsort(vertex.ravel(), kind="stable")
    _, first, count = np.unique(vertex.ravel()[order], return_index=True, return_counts=True)
    # The vertices at which two edges meet, as places in `z.ravel()`.
    pairs = order[first[count == 2, None] + np.arange(2)]
    arms, fixed = (z[:, ::-1] - z).ravel()[pairs], fixed[pairs // 2]
    offset, turn = z.ravel()[pairs[:, 0]] - tip.place, arms[:, 0] / arms[:, 1]
    is_in_line = np.abs(np.sin(np.angle(turn))) <= 4 * tip.rounding / np.abs(arms).min(axis=1)
    along = np.abs(np.stack([arms.real, arms.imag], axis=2)) > 2 * tip.rounding
    starts_roller = (fixed.sum(axis=(1, 2)) == 1) & ~(fixed & along).any(axis=(1, 2))
    found = np.flatnonzero(
        is_in_line & ((turn.real > 0) | starts_roller) & (np.abs(offset) > tip.rounding)
    )
    if not len(found):
        return ""
    best = found[np.abs(offset[found]).argmin()]
    if turn[best].real > 0:
        return f"The nearest crack tip is {tip.named(offset[best])}."
    return (
        f"In a half model the tip is where the support starts, which is {tip.named(offset[best])}. "
        "If it should start elsewhere, mind that a facet is located only if both its ends pass "
        "the test: `x[0] > tip` leaves out the first facet, and `x[0] > tip - 1e-9` does not."
    )


def _aligned(comm: MPI.Comm, tip: Tip, outer: Complexes, length: float) -> Tip:
    """With the direction that fits the longest run of faces. A short edge has few digits of it."""
    z = (outer.ravel() - tip.place) * np.conj(tip.ahead)
    z = z[(z.real < 0) & (np.abs(z.imag) <= tip.rounding * (1 - 2 * z.real / length))]
    z = np.sort(np.concatenate(comm.allgather(-z)))
    slope, slack = z.imag / z.real, tip.rounding / 2 / z.real
    low, high = np.maximum.accumulate(slope - slack), np.minimum.accumulate(slope + slack)
    last = np.count_nonzero(low <= high) - 1
    ahead = tip.ahead * (1 + 1j * np.clip(slope[last], low[last], high[last]))
    return replace(tip, ahead=complex(ahead / abs(ahead)))
