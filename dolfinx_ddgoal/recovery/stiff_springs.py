"""Chooses the force of stiff springs whose direction turns along a side. No communication.

Any field w may give the force −k w, at the cost of (w − u_D)·k (w − u_D). With w = u_N, the force
has k times the displacement's error, and its energy grows as k². See docs/theory/coefficients.md.
"""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.moduli import Springs
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, chunks, ratio
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields
from dolfinx_ddgoal.solvers.spring_forces import SpringForces
from dolfinx_ddgoal.solvers.support_forces import curved_degree, straight_degree

# About what a unit traction costs, in units of the cell's height over its modulus: if the stress
# balances it, and if it is left as a remainder. They only steer.
_BALANCED, _LEFT_OVER = 0.5, 1e3
# Singular values below this share of the largest are round-off.
_NULL = 1e-14


def relaxed_springs(mesh: GluedMesh, fields: Fields, sources: Floats) -> SpringForces | None:
    """Smoother forces with the same resultants on each side. The sources take the change."""
    forces, integrals = fields.springs, mesh.integrals
    springs = next((own for own in integrals.moduli.springs if own.facet is not None), None)
    if forces is None or springs is None or not springs.degree or mesh.cells.physics.is_scalar:
        return forces
    assert springs.facet is not None
    area = springs.measure(mesh.geometry)
    height = mesh.cells.dim * mesh.geometry.volume[springs.cell] / area
    softness = height / mesh.cells.stiffness[springs.cell]
    stiff = np.flatnonzero(np.abs(springs.k).max(axis=(1, 2, 3)) * softness > 1)
    if not len(stiff):
        return forces
    u_N = springs.trace(fields.u_D, slice(None)) + springs.trace(forces.change, slice(None))
    on_facets, slack = mesh.moments.on_facets(sources), np.zeros(u_N.shape)
    for part in chunks(len(stiff), 64 * u_N[0, ..., 0].size ** 2):
        own = stiff[part]
        side, size = (springs.cell[own], springs.facet[own]), area[own, None, None, None]
        unbalanced = on_facets[side].transpose(0, 3, 2, 1) / size
        slack[own], change = _slack(mesh, springs, own, u_N[own], unbalanced, softness[own])
        on_facets[side] += (change * size).transpose(0, 3, 2, 1)
    return SpringForces.of(integrals, fields.u_D, forces.change, slack)


def _slack(
    mesh: GluedMesh, springs: Springs, own: Ints, u_N: Floats, unbalanced: Floats, softness: Floats
) -> tuple[Floats, Floats]:
    """z = w − u_N on some sides, and the moments of −k z: `(sides, any, components, columns)`."""
    cells, dim, degree = mesh.cells, springs.dim, mesh.integrals.degree
    count, nodes, width, columns = u_N.shape
    highest = curved_degree(cells, degree)
    whole = max(springs.degree + degree, highest, mesh.moments.degree)
    points, weights = polynomials.quadrature(dim, 2 * whole)
    basis, table = polynomials.orthonormal(whole, points), polynomials.lagrange(degree, points)
    k, pairs = springs.at(points, own), (basis * weights[:, None])[:, :, None] * table[:, None]
    # The moments of k times each nodal function, `(sides, moments, components, unknowns)`.
    pull = np.tensordot(k, pairs, (1, 0)).transpose(0, 3, 1, 4, 2)
    pull = pull.reshape(*pull.shape[:3], nodes * width)
    u_N = u_N.reshape(count, nodes * width, columns)

    low, kept = polynomials.count(dim, degree), unbalanced.shape[1]
    cost = np.full(pull.shape[:2], _LEFT_OVER)
    cost[:, :low] = _BALANCED
    cost[cells.is_curved[springs.cell[own]], : polynomials.count(dim, degree + 1)] = _BALANCED
    weighted = pull * (cost * softness[:, None])[:, :, None, None]
    residual = pull @ u_N[:, None]
    residual[:, :low] = -unbalanced[:, :low]
    nodal = polynomials.apply(pairs.sum(axis=0).T, pull).reshape(count, nodes * width, -1)
    omitted = np.linalg.norm(springs.remainder[own], axis=(1, 2)) ** 2 * _LEFT_OVER * softness
    matrix = nodal + np.einsum("smai,smaj->sij", weighted, pull, optimize=True)
    matrix += omitted[:, None, None] * np.eye(nodes * width)
    slope = np.einsum("smai,smak->sik", weighted, residual) + omitted[:, None, None] * u_N

    resultants = _modes(mesh, springs, own).swapaxes(1, 2) @ nodal
    _, sizes, directions = np.linalg.svd(resultants)
    directions[:, : sizes.shape[1]] *= (sizes <= _NULL * sizes[:, :1])[..., None]
    free = directions.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(directions @ matrix @ free)
    inverse = ratio(1.0 * (values > 100 * _NULL * values[:, -1:]), values)
    free = free @ vectors
    slack = -free @ (inverse[..., None] * (free.swapaxes(1, 2) @ slope))
    # The round-off of k z must stay like that of k u_N, which the bound allows for.
    slack *= np.minimum(1, ratio(2 * np.abs(u_N).max(axis=1), np.abs(slack).max(axis=1)))[:, None]
    change = -pull[:, :kept] @ slack[:, None]
    change[:, polynomials.count(dim, highest) :] = 0.0
    straight = polynomials.count(dim, straight_degree(cells, degree))
    change[~cells.is_curved[springs.cell[own]], straight:] = 0.0
    return slack.reshape(count, nodes, width, columns), change


def _modes(mesh: GluedMesh, springs: Springs, own: Ints) -> Floats:
    """Rigid motions of size about one on some sides, `(sides, unknowns, modes)`."""
    assert springs.facet is not None
    cells, cell = mesh.cells, springs.cell[own]
    nodes = polynomials.nodes(springs.dim, mesh.integrals.degree)
    points = polynomials.on_facets(nodes)[springs.facet[own]]
    x = cells.places(cell, points, cells.x[cell, :1])
    x -= x.mean(axis=1, keepdims=True)
    modes = cells.physics.rigid_modes(x / np.abs(x).max(axis=(1, 2), keepdims=True))
    return modes.reshape(len(own), -1, modes.shape[-1])
