"""The energy products of a body of revolution. docs/theory/axisymmetry.md derives them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.bounds.curved_products import nodal_forces
from dolfinx_ddgoal.bounds.improvement import Improvement
from dolfinx_ddgoal.bounds.remainders import Remainders, lifted
from dolfinx_ddgoal.bounds.truncation import crowding
from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein
from dolfinx_ddgoal.fem.ring_rules import ring_rules
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks, ratio
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.mesh.near_axis import radius_coefficients
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.recovery.admissible import EquilibriumCheck
from dolfinx_ddgoal.recovery.rings import RevolvedStress
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.at_axis import RingStress

# The η aimed at in products of errors, and in products of whole stresses.
_FOR_ERRORS, _FOR_STRESSES = 1e-5, 1e-14
# A strain times r that is below this share of its size on the axis is round-off.
_ZERO = 1e-9


@dataclass(frozen=True)
class _Gram:
    """The computed products of some fields, `(cells, fields, fields)`, and `(cells, 1)` their η."""

    products: Floats
    eta: Floats

    @property
    def excess(self) -> Floats:
        """The squared norm of any sum of the fields is at most this times the computed one."""
        return (1 + self.eta) / (1 - self.eta)

    @property
    def norm(self) -> Floats:
        """A bound on each field's."""
        return np.sqrt(np.einsum("ckk->ck", self.products) * self.excess)

    @property
    def error(self) -> Floats:
        """A bound on that of each product."""
        return (2 * self.eta * self.norm)[:, :, None] * self.norm[:, None]

    def bounding(self, loads: list[int]) -> Floats:
        """The squared norms, and the products with the loads, which among those bound any sum."""
        mixed = self.products[:, loads]
        mixed[..., loads] *= self.excess[..., None]
        return np.hstack([self.norm[:, None] ** 2, mixed])


def ring_products(
    stress: RevolvedStress, check: EquilibriumCheck, improvement: Improvement | None
) -> tuple[Floats, Remainders]:
    """As `cell_products`, without the springs. Collective."""
    mesh, fields, rings = stress.mesh, stress.fields, stress.rings
    assert fields.hoop is not None
    loads, count = mesh.cells.columns.loads, len(mesh.cells.loads)
    products: Floats = np.empty((len(mesh.cells), 5 + 3 * len(loads), count))
    remainders = Remainders.of_loads(mesh, fields)
    delta, quadrature = remainders.delta, remainders.quadrature
    if improvement:
        improvement.unbalanced = delta.copy()
    for part in mesh.chunks(stress.recovered.degree):
        check.add(part, stress[part])
    with together(mesh.comm):
        for rows in stress.batches():
            own, u, sources = (
                stress.on_rings(rows),
                fields.u_D[rows],
                stress.external(rows, mesh.moments),
            )
            if own.leftover is not None and own.defect is not None:
                check.replace(rows, stress.chosen(rows), own.defect)
                delta[rows] += lifted(mesh, rows, own.leftover)
            others = [u + fields.hoop.change[rows]]
            if improvement:
                others.append(polynomials.elevate(u, 2, mesh.degree + 1, 3) + improvement.w[rows])
            gaps, of_mesh, *improved = _gaps(stress, rows, own, [u, *others])
            if improvement:
                (better,), left = improved, _unbalanced(stress, rows, own, sources)
                error = (gaps.error + better.error)[:, loads]
                improvement.record(rows, better.bounding(loads), error, left)

            # The work of the sources stands for that of σ̂, which misses them by the remainder.
            energy, in_energy, size = _energy(rings, rows, u)
            work = (
                np.einsum("clan,ckan->clk", sources @ mesh.moments.work(rings.degree), u) - energy
            )
            alone = [gaps.norm**2, of_mesh.norm**2, (gaps.norm + size) ** 2]
            alone += [np.einsum("ckk->ck", x) for x in (work, energy)]
            mixed = gaps.bounding(loads)[:, 1:], work[:, loads], energy[:, loads]
            products[rows] = np.hstack([np.stack(alone, axis=1), *mixed])
            gain, missed = _of_material(rings, rows, u, gaps.norm + delta[rows], size)
            delta[rows] += gain
            quadrature += np.sum(in_energy + missed + gaps.error / 2, axis=0)[loads]
    return products, remainders


def _unbalanced(stress: RevolvedStress, rows: Ints, own: RingStress, sources: Floats) -> Floats:
    """What σ̂ leaves of the sources, as forces on the nodes of the correction w."""
    mesh, degree = stress.mesh, stress.mesh.degree + 1
    left = sources @ mesh.moments.work(degree)
    if own.leftover is None:
        return 0 * left
    if own.hoop is not None:
        given = polynomials.degree_of(2, own.hoop.shape[-1] // 3)
        left[:, :, stress.rings.axis.radial] -= own.hoop @ split.from_nodal(2, degree, given).T
    return left - nodal_forces(stress.rings.maps[rows], mesh.cells.physics, own.tau, degree)


def ring_distances(stress: RevolvedStress, u: Floats) -> Floats:
    """‖σ̂ − Hε(u)‖ + δ, `(cells, columns)`, for a cell-wise u of any degree. Collective."""
    mesh, rings = stress.mesh, stress.rings
    norms = Remainders.of_loads(mesh, stress.fields).delta
    with together(mesh.comm):
        for rows in stress.batches():
            own = stress.on_rings(rows)
            norms[rows] += _gaps(stress, rows, own, [u[rows]])[0].norm
            if own.leftover is not None:
                norms[rows] += lifted(mesh, rows, own.leftover)
            size = _energy(rings, rows, u[rows])[2]
            norms[rows] += _of_material(rings, rows, u[rows], norms[rows], size)[0]
    return norms


def _gaps(stress: RevolvedStress, rows: Ints, own: RingStress, fields: list[Floats]) -> list[_Gram]:
    """Of σ̂ − Hε(u) in the mean material, for each of some displacements."""
    rings = stress.rings
    low = max(map(rings.ring_degree, fields)) + rings.true_degree
    nodes, few = (polynomials.nodes(2, n) for n in (max(stress.ring_degree(own), low), low))
    root = np.linalg.cholesky(rings.true_compliance[rows]).swapaxes(1, 2)
    strains = np.hstack([rings.ring_strain(rows, u, few) for u in fields])
    laws = cellwise(root, rings.ring_law(rows, few, strains))
    values = np.tile(cellwise(root, stress.ring_values(rows, own, nodes)), (1, len(fields), 1, 1))
    values -= np.tensordot(laws, polynomials.lagrange(low, split.in_parts(nodes)), (3, 1))
    gram, count = _integrate(rings, rows, split.parts(2), values, _FOR_ERRORS), own.tau.shape[1]
    blocks = (slice(k * count, (k + 1) * count) for k in range(len(fields)))
    return [_Gram(gram.products[:, block, block], gram.eta) for block in blocks]


def _energy(rings: RingIntegrals, rows: Ints, u: Floats) -> tuple[Floats, Floats, Floats]:
    """a(u, v) with the polynomial material, its error, and the norms in the mean material."""
    nodes, count = polynomials.nodes(2, rings.ring_degree(u) + rings.true_degree), u.shape[1]
    strain, root = rings.ring_strain(rows, u, nodes), np.linalg.cholesky(rings.hooke[rows])
    values = cellwise(root.swapaxes(1, 2), strain)
    if rings.graded is not None:
        stress = cellwise(np.linalg.inv(root), rings.ring_law(rows, nodes, strain))
        values = np.hstack([values, stress])
    gram = _integrate(rings, rows, np.eye(3)[None], values, _FOR_STRESSES)
    return gram.products[:, :count, -count:], gram.error[:, :count, -count:], gram.norm[:, :count]


def _integrate(
    rings: RingIntegrals, rows: Ints, parts: Floats, values: Floats, aim: float
) -> _Gram:
    """Over r w, for polynomials `(rows, fields, entries, parts * nodes)` on parts of equal size."""
    count, fields, entries, _ = values.shape
    values, maps = values.reshape(count, fields, entries, len(parts), -1), rings.maps[rows]
    degree = polynomials.degree_of(2, values.shape[-1])
    products, eta = np.zeros((count, fields, fields)), np.zeros(count)
    for k, corners in enumerate(parts):
        radius = rings.r(rows, polynomials.nodes(2, maps.order) @ corners)
        radius[:, :3] *= rings.radius[rows, :3] @ corners.T != 0
        density = maps.density(polynomials.nodes(2, maps.density_degree) @ corners)
        for some, table, weights, tail in ring_rules(radius, density, degree, aim):
            eta[some] = np.maximum(eta[some], tail)
            for part in chunks(len(some), fields * entries * table.shape[1], 2**17):
                at = np.tensordot(values[some[part], :, :, k], table, 1)
                at = (at * np.sqrt(weights[part, None, None])).reshape(len(at), fields, -1)
                products[some[part]] += at @ at.swapaxes(1, 2)
    return _Gram(products / len(parts), eta[:, None])


def _of_material(
    rings: RingIntegrals, rows: Ints, u: Floats, norms: Floats, size: Floats
) -> tuple[Floats, Floats]:
    """What δ_K gains where the material is graded or truncated, and what a(u, v) leaves out.

    Args:
        norms, size: e_K + δ_K, and the norm of u, in the mean material.
    """
    low, high, rough, sliver, uniform = np.array([1.0, 1.0, 0.0, 0.0, 0.0])[:, None].repeat(
        len(u), 1
    )
    if (graded := rings.graded) is not None:
        own, index = graded.among(rows)
        low[own], high[own], rough[own] = (
            x[index] for x in (graded.low, graded.high, graded.remainder)
        )
    if rings.truncation.shape[1]:
        sliver = rings.truncation[rows, 0] * crowding(rings.cells[rows]) * high
        uniform = rings.truncation[rows, 1] * np.einsum("cii->c", rings.true_compliance[rows])
    peak = np.zeros(size.shape)
    if len(own := np.flatnonzero(rough + sliver)):
        peak[own] = _peak_strain(rings, rows[own], u[own])
    factor = np.sqrt(np.maximum(1 / (low - uniform), 2 - 1 / (high + uniform)).clip(1))[:, None]
    missed = (rough + np.sqrt(sliver))[:, None] * peak + uniform[:, None] * size
    in_energy = np.einsum("c,ck,cl->ckl", rough + sliver, peak, peak)
    in_energy += np.einsum("c,ck,cl->ckl", uniform, size, size)
    return (factor - 1) * norms + factor * missed, in_energy


def _peak_strain(rings: RingIntegrals, rows: Ints, u: Floats) -> Floats:
    """A bound on the energy norm that a cell would have with its largest integrand."""
    nodes = polynomials.nodes(2, rings.ring_degree(u))
    root = np.linalg.cholesky(rings.hooke[rows]).swapaxes(1, 2)
    strain = np.moveaxis(cellwise(root, rings.ring_strain(rows, u, nodes)), 3, 1)
    strain = np.linalg.norm(bernstein(strain, 2), axis=3)
    radius = rings.r(rows, nodes)
    radius = radius_coefficients(np.where(radius > rings.axis.tolerance / 2, radius, 0))[..., None]
    size = np.abs(u).max(axis=(2, 3)) * np.linalg.norm(root, axis=(1, 2))[:, None]
    if np.any(strain * (radius <= 0) > _ZERO * (size * rings.geometry.volume[rows, None])[:, None]):
        raise UnsupportedError(
            "The material varies inside a cell where the body touches the axis in a single point. "
            "Give it as a DG0 Function there, or blunt the tip."
        )
    least = bernstein(rings.maps[rows].nodal_density, 2).min(axis=1, keepdims=True)
    return ratio(strain, radius.clip(0)).max(axis=1) * np.sqrt(radius.max(axis=1) / least)
