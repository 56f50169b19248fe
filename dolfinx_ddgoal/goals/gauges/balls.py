"""Gauges: weighted means in balls that the mesh need not know. docs/goals.md has the reasoning."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.goals.gauges import crossings
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.refinement import Lineage, refine
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages

# As shares of the radius: the reach of the bump, the size of the cells that it meets, and the reach
# of those that carry it, with room for round-off. A wide weight has an easy adjoint problem.
CORE, CELL_SIZE, REACH = 0.7, 0.5, 0.99
# The centre may be this share of the radius outside the mesh, which only approaches a true surface.
OUTSIDE = 0.25
# Below this share of the part's size, the round-off of the mesh could use up the room above.
SMALLEST = 1e-7


@dataclass(frozen=True)
class Gauge:
    """A ball, as `goals.near` gives it."""

    point: tuple[float, ...]
    radius: float

    def __str__(self) -> str:
        return f"the gauge of radius {self.radius:.6g} at {messages.point(self.point)}"


@dataclass(frozen=True)
class Weight:
    """A gauge's weight on this rank. Its integral over all ranks' true cells is 1.

    Attributes:
        rows: the cells on which it is not zero, ascending.
        values: `(rows, dim + 1)` at their vertices, between which it is linear.
        sentence, notes: what it is, and what it reaches across. They are the same on every rank.
    """

    rows: Ints
    values: Floats
    sentence: str
    notes: tuple[str, ...]


def refined_for(
    comm: MPI.Comm, cells: Cells, gauges: Sequence[Gauge], shift: Floats
) -> tuple[Cells, Lineage, dict[Gauge, Weight]]:
    """Cells that are fine enough for every gauge, and the weights on them. Collective."""
    x = cells.x.reshape(-1, cells.dim)
    ends = [-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
    extent = float(total(comm, ends, MPI.MAX).sum(axis=0).max())
    centres = {gauge: _centre(gauge, cells.dim, shift, extent) for gauge in gauges}
    lineage = Lineage.identity(len(cells), cells.dim)
    while True:
        marked = np.zeros(len(cells), dtype=bool)
        for gauge, centre in centres.items():
            near = Nearby.of(cells, centre, CORE * gauge.radius)
            if not comm.allreduce(bool(np.any(near.distance <= OUTSIDE * gauge.radius)), MPI.LOR):
                raise _outside(gauge)
            sticks_out = _bump(near, gauge).any(axis=1) & (near.reach > REACH * gauge.radius)
            marked[near.rows[sticks_out | (near.diameter > CELL_SIZE * gauge.radius)]] = True
        if not comm.allreduce(bool(marked.any()), MPI.LOR):
            break
        cells, step = refine(comm, cells, marked)
        lineage = lineage.then(step)
    return cells, lineage, {g: _weight(comm, cells, g, centre) for g, centre in centres.items()}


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


def _outside(gauge: Gauge) -> InputError:
    return InputError(
        f"The point of {gauge} is outside the body, by more than a quarter of the radius. Check "
        "the point and its units. If it is on a curved surface that the mesh only approaches, use "
        "a larger radius, or a mesh of higher order."
    )


def _bump(near: Nearby, gauge: Gauge) -> Floats:
    return np.maximum(0, 1 - np.sum(near.corners**2, axis=2) / (CORE * gauge.radius) ** 2)


def _weight(comm: MPI.Comm, cells: Cells, gauge: Gauge, centre: Floats) -> Weight:
    dim, radius = cells.dim, gauge.radius
    near = Nearby.of(cells, centre, radius)
    bump = _bump(near, gauge)
    # Refinement has put the cells that carry the bump in the ball, but for ties at the rim of the
    # core, where the bump is round-off.
    chosen = bump.any(axis=1) & (near.reach <= REACH * radius)
    rows, bump = near.rows[chosen], bump[chosen]

    sums = np.zeros(1 + dim)
    if len(rows):
        maps = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows])
        points, shares = polynomials.quadrature(dim, 1 + maps.density_degree + cells.order)
        mass = (bump @ points.T) * maps.density(points) * shares
        sums[0] = mass.sum()
        sums[1:] = np.einsum("cq,cqi->i", mass, cells.places(rows, points, centre))
    sums = total(comm, sums)
    if not sums[0] > 0:
        raise _outside(gauge)

    digits = 2 - int(np.floor(np.log10(radius)))
    centroid = np.array(gauge.point[:dim]) + sums[1:] / sums[0]
    sentence = (
        f"The weight is non-negative, and zero beyond {radius:.6g} of "
        f"{messages.point(gauge.point)}; its centroid is {messages.point(centroid.round(digits))}."
    )
    notes = crossings.notes(comm, cells, near, radius, messages.capital(str(gauge)))
    return Weight(rows, bump / sums[0], sentence, notes)
