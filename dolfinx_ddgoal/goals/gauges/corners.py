"""Says when a gauge reads a corner or a kink of the mesh, and not the part. All is collective."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl

from dolfinx_ddgoal.goals.gauges.balls import CORE, OUTSIDE, Gauge, Weight, boundary_near
from dolfinx_ddgoal.goals.gauges.reading import InGauge
from dolfinx_ddgoal.goals.gauges.rods import Rod
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.mesh.lineage import Lineage
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.singularities import Singularities
from dolfinx_ddgoal.reader import Model, messages

# A kink is worth a note if it is likely to change the stress by this share.
_NOTICEABLE = 3e-3
# The geometric mean of the distance from a gauge's point, under its weight, over the radius.
_SPREAD = CORE * np.exp(-4 / 3)


def weight_with_notes(model: Model, columns: Sequence[InGauge]) -> Weight:
    """The weight of some columns in one gauge. If they take a gradient, with the notes on that."""
    gauge, derivative = columns[0].gauge, ufl.classes.CompoundDerivative
    weight: Weight = model.weights[gauge]
    if not any(ufl.algorithms.extract_type(own.form, derivative) for own in columns):
        return weight
    notes = _at_ends(model, gauge) if isinstance(gauge, Rod) else _notes(model, gauge)
    return replace(weight, notes=weight.notes + notes)


def widths(model: Model, rows: Ints) -> Floats:
    """The diameters of the user's simplices that hold some of the model's cells."""
    x = model.frame.simplices.pieces.x[_lineage(model, rows).parent]
    return np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))


def _notes(model: Model, gauge: Gauge) -> tuple[str, ...]:
    comm, cells, opening = model.comm, model.cells, messages.capital(str(gauge))
    centre = np.array(gauge.point[: cells.dim]) - model.shift[: cells.dim]
    # A kink is felt about as far as the user's facets are wide.
    user = model.frame.simplices
    width = widths(model, Nearby.of(cells, centre, gauge.radius).rows).max(initial=0.0)
    reach = max(gauge.radius, comm.allreduce(float(width), MPI.MAX))
    rows = Nearby.of(cells, centre, reach).rows
    cells, lineage, is_outer = cells[rows], _lineage(model, rows), ~user.facets.inner
    ridges = Singularities.of(comm, cells, for_gauges=True)
    noun = "flux" if cells.physics.is_scalar else "stress"
    if kind := ridges.near(comm, centre, gauge.radius):
        return (
            f"{opening} reaches {kind}, where the {noun} is as a rule infinite. Its mean is "
            "finite, but depends on the radius. Move it away, or model the real fillet or support.",
        )

    if model.frame.skin is not None:
        return ()  # The shape's error counts the kinks.
    distance, (sides, coarse, _) = ridges.distances(centre), lineage.sides(is_outer)
    kinks = np.flatnonzero((ridges.kink > 0) & (distance <= reach) & np.isin(ridges.side, sides))
    sizes = user.sizes(coarse[np.searchsorted(sides, ridges.side[kinks])], True)
    scale = 2 * np.pi / (sizes if cells.dim == 2 else np.sqrt(2 * sizes))
    depths = boundary_near(cells, lineage, is_outer, centre, np.inf)[1].distance
    depth = comm.allreduce(float(depths.min(initial=np.inf)), MPI.MIN)
    # Kinks by θ at a spacing h change the stress by −(2θ/π) ln|1 − exp(2πi z/h)| at the place z.
    spread = _SPREAD * gauge.radius
    at_kink = -np.log1p(-np.exp(-scale * np.hypot(distance[kinks], spread)))
    between = np.log1p(np.exp(-scale * (depth + spread)))
    effects = np.maximum(at_kink, between) * ridges.kink[kinks] / np.pi
    effects *= 1 if cells.physics.is_scalar else 2
    own = max(zip(effects.tolist(), ridges.kink[kinks].tolist(), strict=True), default=(0.0, 0.0))
    effect, angle = max(comm.allgather(own))
    if effect < _NOTICEABLE:
        return ()
    return (
        f"{opening} is where the mesh's facets meet at a kink of {np.degrees(angle):.2g}°. If the "
        f"part is smooth there, its {noun} may differ from the mesh's by about "
        f"{float(f'{100 * effect:.1g}'):g}%, which the interval does not include. Pass `shape=`, "
        "or mesh the curve more finely.",
    )


def _at_ends(model: Model, rod: Rod) -> tuple[str, ...]:
    comm, cells, opening, notes = model.comm, model.cells, messages.capital(str(rod)), []
    is_outer = ~model.frame.simplices.facets.inner
    for point in rod.points:
        centre = np.array(point[: cells.dim]) - model.shift[: cells.dim]
        rows = Nearby.of(cells, centre, rod.radius).rows
        near, place = cells[rows], messages.point(point)
        sides = boundary_near(near, _lineage(model, rows), is_outer, centre, OUTSIDE * rod.radius)[
            0
        ]
        if kind := Singularities.of(comm, near, for_gauges=True).near(comm, centre, rod.radius):
            notes.append(
                f"{opening} reaches {kind} near {place}. The linearised stress has a limit there "
                "as the radius shrinks, but approaches it slowly. Compare with half the radius."
            )
        elif not comm.allreduce(len(sides)):
            notes.append(f"{opening} ends inside the body at {place}, and not on a face.")
    return tuple(notes)


def _lineage(model: Model, rows: Ints) -> Lineage:
    """Where some of the model's cells lie in the user's simplices."""
    cells = model.in_frame(model.cells[rows])
    assert cells.root is not None and cells.within is not None
    return Lineage(cells.root, cells.within)
