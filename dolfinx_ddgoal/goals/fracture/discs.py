"""The largest disc around a crack tip in which the dual field solves the model's equations."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure.nonlinear import NEARLY_CONSTANT
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.goals.fracture.tips import Complexes, Tip, side_ends
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats
from dolfinx_ddgoal.mesh.proximity import distance_to_origin
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import total

# Below this many times the round-off of a vertex, a radius leaves no room for a ring of cells.
_SMALLEST = 1e4
# What may end the disc, and the way out if it leaves no room.
_BOUNDARY = ("the boundary", "Only two straight faces may reach the tip.")
_FACES = ("the end of the straight faces", "The faces must be straight, to round-off.")
_OVERLAP = ("a cell that overlaps others", "Repair the mesh.")
_SUPPORT = ("a support", "The faces must be free, and a line of symmetry at rest.")
_PERIODIC = ("a periodic facet", "Move the cell so that the tip is inside it.")
_CURVED = ("a curved cell", "Keep the cells around the tip straight.")
_NOT_PLAIN = ("a spring or a varying material", "Keep those out of the cells around the tip.")
_MATERIAL = ("another material", "The tip must lie inside one material.")
_SMOOTH = ("a load that is not polynomial", "If it kinks or jumps, make it a Function.")


@dataclass(frozen=True)
class Disc:
    """The same on every rank.

    Attributes:
        limit: what keeps it from being larger, in words.
        shear, bulk: μ and λ + μ, of the law in the plane.
        misfit: how far the material and the faces are from ideal, relative. It is round-off.
        has_formulas: whether it may hold loads that are not polynomial.
    """

    radius: float
    limit: str
    shear: float
    bulk: float
    misfit: float
    has_formulas: bool

    @property
    def kappa(self) -> float:
        """Kolosov's constant: 3 − 4ν in plane strain, and (3 − ν)/(1 + ν) in plane stress."""
        return 1 + 2 * self.shear / self.bulk


def clear_disc(
    comm: MPI.Comm, cells: Cells, facets: Facets, tip: Tip, is_plain: Bools, has_kinks: bool
) -> Disc:
    """It ends at the nearest side beyond which anything is amiss. Collective.

    Args:
        has_kinks: whether a load kinks or jumps inside some cell of this rank.

    Raises:
        UnsupportedError: the material at the tip is not isotropic, or there is no such disc.
    """
    z, is_straight = tip.seen(cells.x), ~cells.is_curved
    ends, at_tip = side_ends(z), (z == 0).any(axis=1) & is_straight
    hooke = comm.allreduce(cells.hooke[at_tip][:1].tolist())[0]
    shear, bulk, gap = _isotropic_part(cells, np.array(hooke))
    is_alike = gap <= NEARLY_CONSTANT * max(shear, bulk)
    if not comm.allreduce(bool(np.any(at_tip & (is_alike | ~is_plain))), MPI.LOR):
        raise UnsupportedError(
            f"The material at the crack tip {tip.named()} is not isotropic in the plane. The "
            "stress intensity is supported only for one that is."
        )
    has_formula, has_traction_formula = _formulas(cells)
    # Polynomials are cheaper and sharper, so the disc takes in other loads only if it must.
    is_reached = np.any(at_tip & (has_formula | has_traction_formula.any(axis=1)))
    is_reached, has_kinks = total(comm, [is_reached, has_kinks], MPI.LOR)
    if is_smooth := bool(is_reached and not has_kinks):
        has_formula[:] = has_traction_formula[:] = False
    flaws = {
        _CURVED: cells.is_curved,
        _NOT_PLAIN: ~is_plain,
        _MATERIAL: ~is_alike,
        _SMOOTH: has_formula,
    }

    height = z.mean(axis=1).imag
    flank = np.sign(height) * (is_straight & (np.abs(height) > tip.rounding))
    is_outer = ~facets.inner & (flank * tip.half >= 0)[:, None] & (flank != 0)[:, None]
    is_face, is_mirror = is_outer & tip.on_ray(ends, -1), is_outer & tip.on_ray(ends, 1)
    normal = np.abs([tip.ahead.imag, tip.ahead.real]) == 1
    is_mirror &= bool(tip.half) & np.all(cells.fixed == normal, axis=2)
    is_mirror &= ~(cells.prescribed.any(axis=(2, 3)) | cells.is_sliding)
    walls = {why: facets.neighbours(where) for why, where in flaws.items()}
    walls[_SUPPORT] = cells.is_supported & ~is_mirror
    walls[_PERIODIC] = cells.is_periodic
    walls[_BOUNDARY] = ~(facets.inner | is_face | is_mirror)
    walls[_SMOOTH] |= has_traction_formula

    # Curved cells are seen from their straight neighbours, whose sides have exact distances.
    points = [(why, z[at_tip & where, 0] * 0) for why, where in flaws.items()]
    points += [(why, _nearest(ends[where & is_straight[:, None]])) for why, where in walls.items()]
    points.append((_OVERLAP, _covering(z[is_straight & ~at_tip], tip.rounding)))
    for own in (tip.half,) if tip.half else (1, -1):
        length = _length(comm, -ends[is_face & (flank == own)[:, None]].real, tip.rounding)
        points.append((_FACES, np.array([-length + 0j])))
    found = [(why, complex(own[np.abs(own).argmin()])) for why, own in points if len(own)]
    order = list(dict(points))
    found = sorted(comm.allreduce(found), key=lambda item: order.index(item[0]))
    radius = min(abs(point) for _, point in found)
    (what, way_out), point = next(item for item in found if abs(item[1]) <= radius + tip.rounding)
    if radius < _SMALLEST * tip.rounding:
        where = f", {radius:.1e} away" if radius else " there"
        raise UnsupportedError(
            f"There is no room for a ring around the crack tip {tip.named()}, because of "
            f"{what}{where}. {way_out}"
        )

    inside = ~np.any(list(flaws.values()), axis=0) & (np.abs(z).min(axis=1) < radius)
    line = ends[(is_face | is_mirror) & inside[:, None]].ravel()
    line = line[line != 0]
    misfits = [np.abs(line.imag / line.real), gap[inside] / min(shear, bulk)]
    misfits += [] if cells.offset is None else [cells.offset[inside]]
    misfit = total(comm, [own.max(initial=0.0) for own in misfits], MPI.MAX).sum()
    limit = f"{what} at {tip.named(point)}"
    return Disc(radius, limit, shear, bulk, float(misfit + EPS), is_smooth)


def _isotropic_part(cells: Cells, hooke: Floats) -> tuple[float, float, Floats]:
    """μ and λ + μ of one tensor, and how far each cell's material may be from that law."""
    shear, bulk = hooke[2, 2] / 2, hooke[:2, :2].sum() / 4
    ideal = np.diag([2 * shear] * 3)
    ideal[:2, :2] += bulk - shear
    gap = np.linalg.norm(cells.hooke - ideal, axis=(1, 2))
    if cells.hooke_truncation.shape[1]:
        gap += np.where(cells.hooke_truncation[:, 0] > 0, np.inf, cells.hooke_truncation[:, 1])
    return float(shear), float(bulk), gap


def _formulas(cells: Cells) -> tuple[Bools, Bools]:
    """The cells and the sides on which the load has a part that `cells.loads` lacks. Collective."""
    in_cells, on_sides = np.zeros(len(cells), dtype=bool), np.zeros((len(cells), 3), dtype=bool)
    if cells.smooth is not None:
        unloaded = replace(cells, loads=tuple(load.map(np.zeros_like) for load in cells.loads))
        projected = cells.smooth.project(unloaded, cells.order)
        # The remainder is a bound, so a formula vanishes where it and the projection do.
        both = projected.loads, projected.remainders
        for load in (own[column] for own in both for column in cells.columns.loads):
            in_cells |= load.force.any(axis=(1, 2)) | load.prestress.any(axis=(1, 2, 3))
            on_sides |= load.traction.any(axis=(2, 3))
    return in_cells, on_sides


def _nearest(ends: Complexes) -> Complexes:
    """The point of each segment that is nearest to the origin."""
    start, end = ends.T
    share = np.clip((start / (start - end)).real, 0, 1)
    return (1 - share) * start + share * end


def _covering(z: Complexes, rounding: float) -> Complexes:
    """A zero for each of these triangles that holds the origin."""
    x = np.stack([z.real, z.imag], axis=2)
    x = x[np.all((x.min(axis=1) <= rounding) & (x.max(axis=1) >= -rounding), axis=1)]
    return np.zeros(np.count_nonzero(distance_to_origin(x) <= rounding), dtype=complex)


def _length(comm: MPI.Comm, spans: Floats, rounding: float) -> float:
    """How far all ranks' intervals `(spans, 2)` reach from zero without a gap."""
    spans = np.sort(np.concatenate([np.zeros((1, 2)), *comm.allgather(spans)]), axis=1)
    starts, ends = spans[np.argsort(spans[:, 0], kind="stable")].T
    reach = np.maximum.accumulate(ends)
    return float(reach[np.argmax(np.append(starts[1:], np.inf) > reach + rounding)])
