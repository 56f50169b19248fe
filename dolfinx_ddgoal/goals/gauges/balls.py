"""Gauges: weighted means in balls that the mesh need not know. See docs/theory/goals.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.goals.gauges import crossings
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.mesh.edge_splits import edge_ends, edge_lengths
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.longest_edges import halved
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# As shares of the radius: the reach of the bump, the size of the cells that it meets, and the reach
# of those that carry it, with room for round-off. A wide weight has an easy adjoint problem.
CORE, CELL_SIZE, REACH = 0.7, 0.5, 0.99
# Likewise the reach and the size of the cells under the middle of a solid's surface gauge.
_MIDDLE, _MIDDLE_SIZE = 0.3, 0.45
# The centre may be this share of the radius outside the mesh, which only approaches a true surface.
OUTSIDE = 0.25
# Below this share of the part's size, the round-off of the mesh could use up the room above.
SMALLEST = 1e-7


@dataclass(frozen=True)
class Gauge:
    """A ball, as `goals.near` gives it."""

    point: tuple[float, ...]
    radius: float
    core: ClassVar[str] = "point"

    def __str__(self) -> str:
        return f"the gauge of radius {self.radius:.6g} at {messages.point(self.point)}"

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        """Those that the user gave."""
        return (self.point,)

    def nearby(self, cells: Cells, centre: Floats, reach: float) -> Nearby:
        """The cells that may come that near. `centre` is the point in their coordinates."""
        return Nearby.of(cells, centre, reach)


@dataclass(frozen=True)
class SurfaceGauge(Gauge):
    """The surface in a ball, as `goals.on_surface` gives it."""

    def __str__(self) -> str:
        return f"the surface gauge of radius {self.radius:.6g} at {messages.point(self.point)}"


@dataclass(frozen=True)
class Weight:
    """A gauge's weight on this rank. Its integral over all ranks' true cells is 1.

    Attributes:
        rows: the cells or the sides on which it is not zero, ascending.
        values: `(rows, nodes)` a polynomial on each. Only a rod's may be negative.
        sentence, notes: what it is, and what it reaches across. They are the same on every rank.
    """

    rows: Ints
    values: Floats
    sentence: str
    notes: tuple[str, ...]


def refined_for(
    simplices: Simplices, cells: Cells, gauges: Sequence[Gauge]
) -> tuple[Cells, Lineage, dict[Gauge, Floats]]:
    """Cells that are fine enough for every gauge, and the gauges' points in them. Collective."""
    comm, shift = simplices.comm, simplices.shift
    x = cells.x.reshape(-1, cells.dim)
    ends = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
    extent = float(total(comm, ends, MPI.MAX).sum(axis=0).max())
    centres = {gauge: _centre(gauge, cells.dim, shift, extent) for gauge in gauges}
    lineage = Lineage.identity(len(cells), cells.dim)
    is_outer = ~simplices.facets.inner
    while True:
        marked = np.zeros(len(cells), dtype=bool)
        lengths = edge_lengths(cells.x)
        edges = np.zeros(lengths.shape, dtype=bool)
        for gauge, centre in centres.items():
            if isinstance(gauge, SurfaceGauge):
                sides, near = boundary_near(cells, lineage, is_outer, centre, CORE * gauge.radius)
                cell, facet = np.divmod(sides, cells.dim + 1)
                counts = ~cells.is_supported[cell, facet]
            else:
                near = gauge.nearby(cells, centre, CORE * gauge.radius)
                cell, counts = near.rows, np.ones(len(near.rows), dtype=bool)
            is_close = near.distance <= OUTSIDE * gauge.radius
            if not comm.allreduce(bool(np.any(is_close & counts)), MPI.LOR):
                raise misplaced(gauge, comm.allreduce(bool(is_close.any()), MPI.LOR))
            carries = bump(near.corners, gauge).any(axis=1)
            sticks_out = carries & (near.reach > REACH * gauge.radius)
            own = counts & (sticks_out | (near.diameter > CELL_SIZE * gauge.radius))
            if isinstance(gauge, SurfaceGauge) and cells.dim == 3 and cells.to_image is None:
                # To halve whole cells would double a coarse solid's mesh.
                on_facet = (edge_ends(3) != facet[own, None, None]).all(axis=2)
                edges[cell[own], (lengths[cell[own]] * on_facet).argmax(axis=1)] = True
                below = Nearby.of(cells, centre, _MIDDLE * gauge.radius).rows
                edges[below] |= lengths[below] > _MIDDLE_SIZE * gauge.radius
            else:
                marked[cell[own]] = True
        if comm.allreduce(bool(marked.any()), MPI.LOR):
            cells, step = refine(comm, cells, marked)
        elif comm.allreduce(bool(edges.any()), MPI.LOR):
            cells, step = halved(comm, cells, edges)
        else:
            return cells, lineage, centres
        lineage = lineage.then(step)


def boundary_near(
    cells: Cells, lineage: Lineage, is_outer: Bools, centre: Floats, radius: float
) -> tuple[Ints, Nearby]:
    """The sides that may meet a ball, of those within the coarse sides `is_outer`."""
    sides = lineage.sides(is_outer)[0]
    sides = sides[~cells.is_periodic.ravel()[sides]]
    cell, facet = np.divmod(sides, cells.dim + 1)
    points = polynomials.on_facets(polynomials.nodes(cells.dim - 1, cells.order))
    places = cells.places(cell, points[facet], centre)
    near = Nearby.of_places(places, cells.dim - 1, radius)
    return sides[near.rows], near


def with_marks(cells: Cells, lineage: Lineage) -> Cells:
    """Let the cells' descendants find both the simplices as read, and these cells."""
    whole = Lineage.identity(len(cells), cells.dim)
    return replace(
        cells,
        root=lineage.parent,
        within=lineage.corners.copy(),
        gauge_root=whole.parent,
        gauge_within=whole.corners.copy(),
    )


def _centre(gauge: Gauge, dim: int, shift: Floats, extent: float) -> Floats:
    """The gauge's point in the coordinates of the cells."""
    point = np.array(gauge.point)
    if len(point) < dim:
        raise InputError(
            f"The point of {gauge} has {len(point)} coordinates, and the mesh has {dim}. Give all."
        )
    centre = point - np.append(shift, 0.0)[: len(point)]
    least = max(SMALLEST * extent, 1e4 * EPS * np.abs(shift).max())
    if gauge.radius < least:
        raise InputError(
            f"{messages.capital(str(gauge))} is too small for double precision in this mesh. Use a "
            f"radius of {1.1 * least:.1e} or more."
        )
    if np.any(np.abs(centre[dim:]) > 1e-3 * gauge.radius):
        raise InputError(
            f"The point of {gauge} is not in the plane of the mesh. Give only its x and y."
        )
    return centre[:dim]


def misplaced(gauge: Gauge, is_on_support: bool = False) -> InputError:
    """The error for a gauge whose point is not where it can read."""
    if is_on_support:
        return InputError(
            f"The point of {gauge} is on a support, where the traction is unknown. Move it onto a "
            "free or a loaded face, or use `ddg.goals.near`. For the force on the support, use "
            "`ddg.goals.reaction`."
        )
    if isinstance(gauge, SurfaceGauge):
        return InputError(
            f"The point of {gauge} is off the mesh's surface, by more than a quarter of the "
            "radius. Check the point and its units. Inside the body, use `ddg.goals.near`. If the "
            "mesh only approaches a curved surface, use a larger radius, or `shape=`."
        )
    return InputError(
        f"The {gauge.core} of {gauge} is outside the body, by more than a quarter of the radius. "
        f"Check the {gauge.core} and its units. If it is on a curved surface that the mesh only "
        "approaches, use a larger radius, or a mesh of higher order."
    )


def bump(places: Floats, gauge: Gauge) -> Floats:
    """The weight at vertices, seen from the gauge's point, before it is normalised."""
    return np.maximum(0, 1 - np.sum(places**2, axis=-1) / (CORE * gauge.radius) ** 2)


def rounded(point: Floats, gauge: Gauge) -> str:
    """A place, given from the gauge's point, with the digits that its radius warrants."""
    digits = 2 - int(np.floor(np.log10(gauge.radius)))
    return messages.point((np.array(gauge.point[: len(point)]) + point).round(digits))


def weight(comm: MPI.Comm, cells: Cells, gauge: Gauge, centre: Floats) -> Weight:
    """That of a ball, on cells that are fine enough. Collective."""
    dim, radius = cells.dim, gauge.radius
    near = Nearby.of(cells, centre, radius)
    values = bump(near.corners, gauge)
    # Refinement has put the cells that carry the bump in the ball, but for ties at the rim of the
    # core, where the bump is round-off.
    chosen = values.any(axis=1) & (near.reach <= REACH * radius)
    rows, values = near.rows[chosen], values[chosen]

    sums = np.zeros(1 + dim)
    if len(rows):
        maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
        points, shares = polynomials.quadrature(dim, 1 + maps.density_degree + 2 * cells.order)
        mass = (values @ points.T) * maps.density(points) * shares
        if cells.axis is not None:
            mass *= cells.axis.radius(cells.places(rows, points))
        sums[0] = mass.sum()
        sums[1:] = np.einsum("cq,cqi->i", mass, cells.places(rows, points, centre))
    sums = total(comm, sums)
    if not sums[0] > 0:
        raise misplaced(gauge)

    sentence = (
        f"The weight is non-negative, and zero beyond {radius:.6g} of "
        f"{messages.point(gauge.point)}; its centroid is {rounded(sums[1:] / sums[0], gauge)}."
    )
    notes = crossings.notes(comm, cells, near, radius, messages.capital(str(gauge)))
    return Weight(rows, values / sums[0], sentence, notes)
