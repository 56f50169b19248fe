"""A gauge along a line, which reads the linear function that fits a field best.

docs/theory/linearised_stress.md defines the weight. All that takes a communicator is collective.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.goals.gauges import balls, crossings
from dolfinx_ddgoal.goals.gauges.balls import CORE, OUTSIDE, REACH, Gauge, Weight
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages

# The line counts as in a cell within this share of the radius, so it may run along a face.
_GRAZING = 0.01
# The most radii in a rod's length, by the dimension. Each adds two layers of cells or more.
_SLENDEREST = {2: 2000, 3: 200}


@dataclass(frozen=True)
class Rod(Gauge):
    """The cylinder from `point` to `end`. It reads the fit at the share `at` of its length."""

    end: tuple[float, ...]
    at: float
    core: ClassVar[str] = "line"

    def __str__(self) -> str:
        ends = " to ".join(map(messages.point, (self.point, self.end)))
        return f"the rod of radius {self.radius:.6g} from {ends}"

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """Its two ends."""
        return self.point, self.end

    @property
    def length(self) -> float:
        """That of the line."""
        return float(np.linalg.norm(np.subtract(self.end, self.point)))

    def place(self, distance: float, dim: int = 3) -> str:
        """A point of the line, for a message."""
        return balls.rounded(distance / self.length * np.subtract(self.end, self.point)[:dim], self)

    def axes(self, dim: int) -> Floats:
        """Orthonormal columns, of which the first is along the line."""
        line = np.subtract(self.end, self.point)
        if np.any(np.abs(line[dim:]) > 1e-3 * self.radius):
            raise InputError(
                f"The line of {self} is not in the plane of the mesh. Give only x and y."
            )
        if self.length > _SLENDEREST[dim] * self.radius:
            raise InputError(
                f"{messages.capital(str(self))} is too slender to mesh. Use a radius of "
                f"{1.1 * self.length / _SLENDEREST[dim]:.1e} or more. A tenth of the length is "
                "usually small enough."
            )
        axes, triangle = np.linalg.qr(line[:dim, None], "complete")
        return axes * np.sign(triangle[0, 0])

    def nearby(self, cells: Cells, centre: Floats, reach: float) -> Nearby:
        """Their corners, distances and reach are those across the line."""
        dim, nodes = cells.dim, polynomials.nodes(cells.dim, cells.order)
        places = cells.places(slice(None), nodes, centre) @ self.axes(dim)
        # Seen along its axis, a cylinder is a ball.
        across = Nearby.of_places(places[..., 1:], dim, reach)
        whole = Nearby.of_places(places[across.rows], dim, np.inf)
        along, bulge = whole.corners[..., 0], whole.bulge
        is_between = (along.max(axis=1) + bulge > 0) & (along.min(axis=1) - bulge < self.length)
        return replace(across, diameter=whole.diameter, bulge=bulge)[is_between]


def weight(comm: MPI.Comm, cells: Cells, rod: Rod, centre: Floats) -> Weight:
    """The polynomial whose integral against a field is the fit's value. The cells are fine enough.

    Raises:
        InputError: the line leaves the body.
    """
    dim, axes = cells.dim, rod.axes(cells.dim)
    near = rod.nearby(cells, centre, CORE * rod.radius)
    corners = cells.places(near.rows, np.eye(dim + 1), centre) @ axes
    is_joined, notes = _along_the_line(comm, cells, rod, near, corners)
    bump, middle = balls.bump(near.corners, rod), corners[..., 0].mean(axis=1)
    chosen = is_joined & bump.any(axis=1) & (near.reach <= REACH * rod.radius)
    chosen &= (middle > 0) & (middle < rod.length)
    rows, bump = near.rows[chosen], bump[chosen]
    if cells.axis is not None:
        # The integrals have the factor r. A rod in the solid has none, but near the axis the energy
        # needs it.
        bump /= np.maximum(cells.axis.radius(cells.places(rows, np.eye(3))), rod.radius)

    def basis(points: Floats) -> Floats:
        """1, and coordinates of a size near 1 that vanish where the fit is read."""
        places = cells.places(rows, points, centre) @ axes
        places[..., 0] -= rod.at * rod.length
        places /= [rod.length, *[rod.radius] * (dim - 1)]
        return np.concatenate([np.ones((*places.shape[:2], 1)), places], axis=2)

    gram = np.zeros((dim + 1, dim + 1))
    if len(rows):
        maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
        points, shares = polynomials.quadrature(dim, 1 + maps.density_degree + 3 * cells.order)
        mass, terms = (bump @ points.T) * maps.density(points) * shares, basis(points)
        if cells.axis is not None:
            mass *= cells.axis.radius(cells.places(rows, points))
        gram = np.einsum("cq,cqi,cqj->cij", mass, terms, terms).transpose(1, 2, 0).copy().sum(2)
    gram = total(comm, gram)
    if not gram[0, 0] > 0:
        raise balls.misplaced(rod)
    nodes = polynomials.nodes(dim, 1 + cells.order)
    values = (bump @ nodes.T) * (basis(nodes) @ np.linalg.solve(gram, np.eye(dim + 1)[0]))

    if crossings.has_several_materials(comm, cells, rows):
        notes.append(
            f"{messages.capital(str(rod))} reaches across a change of material, where the stress "
            "jumps, so the fit mixes the values on both sides."
        )
    sentence = (
        "Each component is fitted by a linear function of the position, by least squares in "
        f"{rod}. The weight of the squares is non-negative, and zero outside the body, beyond that "
        "radius, and on cells whose centre is past an end."
    )
    if cells.axis is not None:
        sentence += " It does not grow with r, but within that radius of the axis."
    return Weight(rows, values, sentence, tuple(notes))


def _along_the_line(
    comm: MPI.Comm, cells: Cells, rod: Rod, near: Nearby, corners: Floats
) -> tuple[Bools, list[str]]:
    """The nearby cells that facets join to those on the line, and the notes on its ends."""
    piece: Ints = Facets(comm, cells.vertices[near.rows]).bodies()[1]
    spans = _spans(corners, near.bulge + _GRAZING * rod.radius).clip(0, rod.length)
    is_met = spans[:, 0] < spans[:, 1]
    # A piece may go round a crack's tip. The cells that the line itself meets do not.
    strand = Facets(comm, cells.vertices[near.rows[is_met]]).bodies()[1]
    own = np.column_stack([spans[is_met], piece[is_met], strand])
    found = np.concatenate(comm.allgather(own))
    if not len(found):
        raise balls.misplaced(rod)

    def gap(spans: Floats) -> tuple[float, float] | None:
        """The first stretch that is not covered, apart from a little at each end."""
        starts, ends = spans[np.argsort(spans[:, 0]), :2].T
        starts, ends = np.append(starts, rod.length), np.maximum.accumulate(np.append(0, ends))
        allowed = np.zeros(len(starts))
        allowed[[0, -1]] = OUTSIDE * rod.radius
        gaps = np.flatnonzero(starts - ends > allowed)
        return (ends[gaps[0]], starts[gaps[0]]) if len(gaps) else None

    if (outside := gap(found)) is not None:
        between = " and ".join(rod.place(distance, cells.dim) for distance in outside)
        raise InputError(
            f"The line of {rod} leaves the body, between about {between}. Let it run through the "
            "material from one face of the wall to the other. If an end is on a curved surface "
            "that the mesh only approaches, use a larger radius, or `shape=`."
        )
    strands = [found[found[:, 3] == label] for label in np.unique(found[:, 3])]
    if not (whole := [int(own[0, 2]) for own in strands if gap(own) is None]):
        parting = rod.place(min(own[:, 1].max() for own in strands), cells.dim)
        raise InputError(
            f"The line of {rod} leaves the body near {parting}, where it crosses a crack or passes "
            "between parts that are not joined. Let it end there."
        )
    notes, opening = [], messages.capital(str(rod))
    if len(whole) > 1:
        notes.append(f"{opening} runs along a crack, so the fit mixes the values on both sides.")
    if (short := max(found[:, 0].min(), rod.length - found[:, 1].max())) > 0:
        notes.append(
            f"{opening} ends about {short + _GRAZING * rod.radius:.1e} outside the mesh. The fit "
            "is over the part that is inside, and is extended to the ends."
        )
    return np.isin(piece, whole), notes


def _spans(corners: Floats, slack: Floats) -> Floats:
    """Where the first axis enters and leaves simplices whose facets are moved out by `slack`."""
    inverse = Geometry.of(corners).inverse
    gradients = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    at_start = np.eye(corners.shape[1])[0] - np.einsum("cvi,ci->cv", gradients, corners[:, 0])
    at_start += slack[:, None] * np.linalg.norm(gradients, axis=2)
    rise = gradients[..., 0]
    with np.errstate(over="ignore"):
        crossing = -at_start / np.where(rise == 0, np.finfo(float).tiny, rise)
    # Moved facets meet far beyond a sharp vertex, which the cell's own extent cuts off.
    first = np.where(rise >= 0, crossing, -np.inf).max(axis=1)
    last = np.where(rise < 0, crossing, np.inf).min(axis=1)
    first = np.maximum(first, corners[..., 0].min(axis=1) - slack)
    return np.column_stack([first, np.minimum(last, corners[..., 0].max(axis=1) + slack)])
