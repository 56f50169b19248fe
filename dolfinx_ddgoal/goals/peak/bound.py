"""The mean stress over the most stressed share of a region. docs/theory/goals.md derives the bound.

That mean is a seminorm of the stress, and the exact stress lies within half the error bound of the
middle of σ̂ and σ_D. So no adjoint problem is needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.truncation import crowding, steepest
from dolfinx_ddgoal.enclosure import degrees
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.goals.peak.stress_map import StressMap
from dolfinx_ddgoal.goals.peak.top_mean import Patches, top_mean
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints, chunks, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.admissible import AdmissibleStress
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.rings import RevolvedStress
from dolfinx_ddgoal.recovery.stress_space import split

# The bounds on the computed stress's own peak may differ by this share of the radius, or by this
# share of the peak.
_GAP, _FINEST = 0.1, 1e-7


@dataclass(frozen=True, order=True)
class Spot:
    """Where a computed stress is highest.

    Attributes:
        place, straight: the point in the curved cell, and in its straight simplex.
        size: the extent of that simplex.
    """

    value: float
    place: tuple[float, ...] = ()
    straight: tuple[float, ...] = ()
    size: float = 0.0


@dataclass(frozen=True)
class Peak:
    """The same on every rank.

    Attributes:
        lower, upper: the interval.
        fe_value: the peak of σ_D.
        round_off: the part of the half-width that rounding and the reader's truncation make.
        unresolved: the part that the search for the most stressed share left, if it was cut short.
        sensitivity: as in `Enclosure`.
    """

    lower: float
    upper: float
    fe_value: float
    round_off: float
    unresolved: float
    spot: Spot
    sensitivity: tuple[float, float]


def enclose_peak(certificate: Certificate, as_read: StressMap, share: float) -> Peak:
    """Enclose the mean over that share of the region where the stress is highest. Collective."""
    stress, mesh = certificate.stress, certificate.stress.mesh
    comm, dim = mesh.comm, mesh.cells.dim
    law = as_read.on(comm, mesh.cells, max(2, stress.recovered.degree))
    material = mesh.integrals.material
    of_stress = law.slope @ material.compliance
    if (graded := material.graded) is not None:
        of_stress[graded.rows] = law.slope[graded.rows]
    squares = of_stress @ material.hooke @ of_stress.swapaxes(1, 2)
    kappa = np.linalg.eigvalsh(squares)[:, -1].clip(0)
    if graded is not None:
        kappa[graded.rows] *= graded.high

    middles, computed = list[Patches](), list[Patches]()
    sizes, spot, rounding = np.zeros(len(mesh.cells)), Spot(-np.inf), 0.0
    for rows, points, density, sigma_hat, sigma_D in _weighted_stresses(certificate, law):
        table = polynomials.lagrange(polynomials.degree_of(dim, law.initial.shape[1]), points)
        initial = table @ law.initial[rows] * density[..., None]
        middle, own = (
            sigma @ of_stress[rows].swapaxes(1, 2) + initial
            for sigma in ((sigma_hat + sigma_D) / 2, sigma_D)
        )
        shape = (len(rows) * (dim + 1), len(points) // (dim + 1))
        for field, patches in ((middle, middles), (own, computed)):
            weights = density.reshape(shape) / (dim + 1)
            patches.append(Patches.from_nodal(field.reshape(*shape, -1) / (dim + 1), weights, dim))
        sizes[rows] = middles[-1].volume.reshape(len(rows), -1).sum(axis=1)
        spot = max(
            spot, _highest(stress, rows, points, ratio(np.linalg.norm(middle, axis=2), density))
        )
        terms = (np.abs(sigma_hat) + np.abs(sigma_D)) @ np.abs(of_stress[rows]).swapaxes(1, 2)
        terms = ratio(np.linalg.norm(terms + np.abs(initial), axis=2), density)
        rounding = max(rounding, _amplification(dim, shape[1]) * EPS * float(terms.max()))

    volume = share * float(total(comm, sizes.sum()))
    greatest, rounding = total(comm, [kappa.max(initial=0.0), rounding], MPI.MAX)
    factor = np.sqrt(greatest / volume)
    radius = factor * (certificate.errors[0].total + certificate.delta[0]) / 2
    if law.remainder is not None:
        radius += np.sqrt(total(comm, law.remainder**2 @ _largest_density(mesh)) / volume)
    round_off = rounding + factor * certificate.error_round_off[0]
    round_off += _truncation_effect(certificate, law, kappa, sizes, volume)
    gap = _GAP * (radius + round_off)
    lower, upper = top_mean(comm, _by_degree(middles), dim, volume, gap, _FINEST)
    # No bound rests on this figure, so the middle of a wider interval will do.
    fe_value = np.mean(top_mean(comm, _by_degree(computed), dim, volume, 5 * gap, 5 * _FINEST))
    return Peak(
        max(0.0, float(lower - radius - round_off)),
        float(upper + radius + round_off),
        float(fe_value),
        float(round_off),
        (upper - lower) / 2 if upper - lower > gap else 0.0,
        max(comm.allgather(spot)),
        (float(factor), volume**-0.5),
    )


def _weighted_stresses(
    certificate: Certificate, law: StressMap
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
    """For some cells of the region at a time: their rows, points, and w, w σ̂ and w σ_D there.

    The points are the nodes of each part of the split, for a degree that holds all three and w
    times the initial stress. The density w is `(rows, points)`, and a stress has one more axis.
    """
    stress, factors = certificate.stress, certificate.factors
    mesh, fields, dim = stress.mesh, stress.fields, stress.mesh.cells.dim
    initial = polynomials.degree_of(dim, law.initial.shape[1])
    if isinstance(stress, RevolvedStress):
        yield from _on_rings(certificate, stress, law.inside, initial)
        return
    nodes = polynomials.nodes(dim, max(stress.recovered.degree, initial, 1))
    points = split.in_parts(nodes)
    is_straight = law.inside & ~mesh.cells.is_curved
    for part in mesh.chunks(stress.recovered.degree):
        if len(own := np.flatnonzero(is_straight[part])):
            rows = part.start + own
            density = np.repeat(mesh.geometry.volume[rows, None], len(points), axis=1)
            both = [
                np.tensordot(s, factors, (1, 0))
                for s in (stress[part][own], stress.on_split(fields.sigma_D[rows]))
            ]
            sigma_hat, sigma_D = (
                split.values_at(s, nodes).swapaxes(1, 2) * density[..., None] for s in both
            )
            yield rows, points, density, sigma_hat, sigma_D

    for rows in stress.curved_chunks():
        if not len(rows := rows[law.inside[rows]]):
            continue
        maps, u = mesh.integrals.maps[rows], certificate.u[rows, None]
        degree = max(
            int(stress.degrees[rows[0]])
            + (1 if mesh.cells.physics.is_scalar else 2) * (maps.order - 1),
            polynomials.degree_of(dim, u.shape[-1])
            - 1
            + maps.cofactor_degree
            + mesh.integrals.material_degree(rows),
            initial + maps.density_degree,
        )
        nodes = polynomials.nodes(dim, degree)
        points = split.in_parts(nodes)
        density, cofactors = maps.density(points), maps.cofactors(maps.jacobian(points))
        weighted = (factors @ stress.values_on_curved(rows, nodes)) * density[..., None]
        of_u = mesh.integrals.weighted_stress(rows, cofactors, u, points)[:, 0].swapaxes(1, 2)
        yield rows, points, density, weighted, of_u


def _on_rings(
    certificate: Certificate, stress: RevolvedStress, inside: Bools, initial: int
) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
    """The same in a body of revolution, where w has the factor r."""
    rings = stress.rings
    for rows in stress.batches():
        if not len(rows := rows[inside[rows]]):
            continue
        own, maps, u = stress.on_rings(rows), rings.maps[rows], certificate.u[rows, None]
        degrees = (
            rings.ring_degree(u) + rings.true_degree,
            initial + maps.density_degree + maps.order,
        )
        nodes = polynomials.nodes(2, max(stress.ring_degree(own), *degrees))
        points = split.in_parts(nodes)
        r = rings.r(rows, points)
        density = np.where(r > rings.axis.tolerance, r, 0.0) * maps.density(points)
        weighted = np.tensordot(stress.ring_values(rows, own, nodes), certificate.factors, (1, 0))
        of_u = rings.ring_law(rows, points, rings.ring_strain(rows, u, points))[:, 0]
        yield rows, points, density, weighted.swapaxes(1, 2), of_u.swapaxes(1, 2)


def _largest_density(mesh: GluedMesh) -> Floats:
    """On each cell, a bound on the density w, with the factor r if there is an axis."""
    found, rows = mesh.geometry.volume.copy(), np.flatnonzero(mesh.cells.is_curved)
    if len(rows):
        found[rows] = degrees.bound(mesh.integrals.maps[rows].nodal_density, mesh.cells.dim)
    if (axis := mesh.cells.axis) is not None:
        found *= degrees.bound(axis.nodal_radius(mesh.cells.x, mesh.cells.bend), 2)
    return found


def _by_degree(patches: list[Patches]) -> list[Patches]:
    counts = sorted({own.field.shape[1] for own in patches})
    return [Patches.joined([own for own in patches if own.field.shape[1] == n]) for n in counts]


def _amplification(dim: int, nodes: int) -> float:
    """What a sum over the nodes, and then the change to Bernstein's basis, make of a rounding."""
    return nodes * float(np.abs(bernstein(np.eye(nodes)[None], dim)[0]).sum(axis=1).max())


def _highest(stress: AdmissibleStress, rows: Ints, points: Floats, values: Floats) -> Spot:
    row, point = np.unravel_index(values.argmax(), values.shape)
    cells = stress.mesh.cells
    x, place = cells.x[rows[row]], cells.places(rows[[row]], points[[point]])[0, 0]
    size = float(np.linalg.norm(np.ptp(x, axis=0)))
    return Spot(float(values[row, point]), tuple(place), tuple(points[point] @ x), size)


def _truncation_effect(
    certificate: Certificate, law: StressMap, kappa: Floats, sizes: Floats, volume: float
) -> float:
    """How far the peak moves with what the reader truncated of the model and from the stress."""
    mesh, u_D = certificate.stress.mesh, certificate.u[:, None]
    softness = np.einsum("cii->c", mesh.integrals.material.compliance) * mesh.integrals.softening
    mean, largest, initial = law.truncation.T
    mean = np.clip(largest, mean, mean * crowding(mesh.cells))
    slope, rows = np.zeros(len(sizes)), np.flatnonzero(mean)
    for part in chunks(len(rows), u_D.shape[2] * u_D.shape[3] * mesh.cells.dim):
        slope[rows[part]] = steepest(u_D[rows[part]], mesh.geometry.inverse[rows[part]])[:, 0]
    if (axis := mesh.cells.axis) is not None:
        slope += np.abs(u_D[:, 0]).max(axis=(1, 2)) / axis.radius(mesh.cells.x).mean(axis=1)
    material = mesh.integrals.material.truncation
    weaker = material[:, 0] + 2 * material[:, 1] * softness if material.shape[1] else 0.0
    own = [mean * slope + initial, softness * mean * largest, weaker]
    on_field, on_error, softer = total(mesh.comm, [np.sum(sizes * term) for term in own])
    root = np.max(np.sqrt(kappa) + largest * np.sqrt(softness), initial=0.0)
    error, moved = certificate.errors[0].total, certificate.error_truncation[0]
    of_model = mesh.comm.allreduce(float(root), MPI.MAX) * np.sqrt(volume + softer) * moved
    return float(of_model + on_field + np.sqrt(on_error) * error) / volume
