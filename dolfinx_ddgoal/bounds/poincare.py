"""How large a weighted L² norm of a scalar field of unit energy can be.

The means over the cells and the facets have less energy in a network of resistors than the field
has, and any positive vector bounds that network's least eigenvalue. docs/theory/heat.md proves it.
"""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.errors import CertificationError, UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, bernstein_basis
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, chunks, ratio
from dolfinx_ddgoal.mesh.distortion import CONSTANTS, flexibility, model_geometry
from dolfinx_ddgoal.mesh.near_axis import radius_coefficients
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import offset, total
from dolfinx_ddgoal.solvers.petsc import DirectSolver

# This share of the largest terms is added to each source, so that round-off cannot hide its sign.
_FLOOR = 1e-12


def poincare_constants(
    facets: Facets,
    maps: Maps,
    radius: Floats | None,
    compliance: Floats,
    on_sides: Floats,
    in_cells: Floats,
    weights: Floats,
    prefix: str,
) -> Floats:
    """For each weight ρ, a C with ∫ ρ θ² ≤ C² a(θ, θ) wherever θ meets the supports. Collective.

    Args:
        radius: `(cells, nodes)` in a body of revolution, where both integrals have the weight r.
        compliance: `(cells, dim, dim)` at least the inverse of the conductivity.
        on_sides, in_cells: `(cells, dim + 1)` and `(cells,)`, the size of each times the least
            spring on it, or infinity on a support. Each body needs one that is not zero.
        weights: `(cells, weights)` at least ρ.
        prefix: that of the solver's options.
    """
    comm, density = facets.comm, bernstein(maps.nodal_density, maps.dim)
    resistance, inside = _cell_figures(maps, compliance, density.min(axis=1))
    masses = weights * density.max(axis=1)[:, None]
    if radius is not None:
        is_off = radius[:, :3] > 0
        near = np.flatnonzero(~is_off.all(axis=1))
        if len(near):
            resistance[near] = _at_axis(maps[near], compliance[near], is_off[near])
            resistance[near] /= density[near].min(axis=1, keepdims=True)
        low, high = _over_distance(radius, is_off)
        if not comm.allreduce(bool(np.all((low > 0) & np.isfinite(high))), MPI.LAND):
            raise UnsupportedError(
                "A curved cell at the axis is tangent to it, or has an edge that leaves it and "
                "returns. Use a finer mesh there."
            )
        resistance, inside, masses = resistance / low[:, None], inside / low, masses * high[:, None]
        # There the means have a weight, and the least springs are as a rule zero anyway.
        in_cells = in_cells * is_off.all(axis=1)
        is_clear = is_off[:, polynomials.facet_vertices(2)].all(axis=2)
        on_sides = np.where(is_clear | np.isinf(on_sides), on_sides, 0.0)
    # A facet's node joins its two cells and the ground, and is eliminated.
    own, tie = 1 / resistance, on_sides + facets.across(on_sides)
    far = facets.across(own)
    links = ratio(own * far, own + far + tie)
    is_fixed = np.isinf(tie)
    grounded = is_fixed + ratio(np.where(is_fixed, 0.0, tie), own + far + tie)
    ground = in_cells + np.sum(own * grounded, axis=1)

    w = _positive_vectors(facets, links, ground, masses, prefix)
    beyond = facets.across(np.repeat(w[:, None], links.shape[1], axis=1))
    flows = np.concatenate(
        [links[..., None] * (w[:, None] - beyond), (ground[:, None] * w)[:, None]], axis=1
    )
    outflow = flows.sum(axis=1) - 8 * EPS * np.abs(flows).sum(axis=1)
    is_used = total(comm, masses.sum(axis=0)) > 0
    if not comm.allreduce(bool(np.all((w > 0) & (outflow > 0) | ~is_used)), MPI.LAND):
        raise CertificationError(
            "Its solution is so weakly tied to any level that round-off hides the tie. Check its "
            "Dirichlet and Robin conditions, and for a layer that barely conducts."
        )
    parts = [ratio(masses * w, outflow), masses * inside[:, None]]
    return np.sqrt(total(comm, np.max(parts, axis=1, initial=0.0), MPI.MAX).sum(axis=0))


def _cell_figures(maps: Maps, compliance: Floats, least: Floats) -> tuple[Floats, Floats]:
    """R and c with Σ (θ_F − θ_K)² / R_F ≤ a_K(θ, θ) and mean (θ − θ_K)² ≤ c a_K(θ, θ)."""
    dim = maps.dim
    points, shares = polynomials.quadrature(dim, 2 * maps.order)
    # The mean of arms[F]·∇θ over the reference cell is θ_F − θ_K.
    arms = (points[:, None, 1:] - np.eye(dim + 1)[:, 1:]) / dim
    resistance, inside = np.empty((len(maps), dim + 1)), np.empty(len(maps))
    for part in chunks(len(maps), arms.size * dim):
        fluxes = np.einsum("cqij,qfj->cfqi", maps[part].jacobian(points), arms)
        weighted = (fluxes @ compliance[part, None] * shares[:, None]).reshape(
            len(fluxes), dim + 1, -1
        )
        gram = weighted @ fluxes.reshape(weighted.shape).swapaxes(1, 2) / least[part, None, None]
        own = np.einsum("cff->cf", gram)
        coupling = np.linalg.eigvalsh(gram / np.sqrt(own[:, None] * own[..., None]))[:, -1:]
        resistance[part] = coupling * own
        inside[part] = flexibility(maps[part], compliance[part], Physics(dim, 1)) ** 2
    return resistance, inside * CONSTANTS[dim, True][0] ** 2 / model_geometry(dim).volume[0]


def _at_axis(maps: Maps, compliance: Floats, is_off: Bools) -> Floats:
    """R times the least density, for the weight λ of `_over_distance`, in cells at the axis."""
    points, shares = polynomials.quadrature(2, 2 * maps.order + 3)
    corners = np.eye(3)[:, 1:]
    found = np.full(is_off.shape, np.inf)
    for facet in range(3):
        # Each flux is `weight` times `arm`, and the weight is at most λ.
        on_facet = is_off & (np.arange(3) != facet)
        weight, count = on_facet @ points.T, on_facet.sum(axis=1)
        arm = (points[:, 1:] - corners[facet]) / count.clip(1)[:, None, None]
        turn = 1.5 * is_off[:, facet, None] * (on_facet @ corners - corners[facet])
        arm += points[:, facet, None] * turn[:, None]
        flux = np.einsum("cqij,cqj->cqi", maps.jacobian(points), arm)
        squares = np.einsum("cqi,cij,cqj->cq", flux, compliance, flux) * weight
        found[count > 0, facet] = 3 * squares[count > 0] @ shares
    return found


def _over_distance(radius: Floats, is_off: Bools) -> tuple[Floats, Floats]:
    """Bounds on r / λ, where λ sums the barycentric coordinates of the vertices off the axis."""
    powers = bernstein_basis(2, polynomials.degree_of(2, radius.shape[1]))[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        quotients = radius_coefficients(radius) / (is_off @ powers.T / powers[0].sum())
    return np.fmin.reduce(quotients, axis=1), np.fmax.reduce(quotients, axis=1)


def _positive_vectors(
    facets: Facets, links: Floats, ground: Floats, masses: Floats, prefix: str
) -> Floats:
    """Two steps toward the network's first mode for each mass. The bound holds for any vector."""
    comm, count = facets.comm, len(ground)
    numbers, diagonal = offset(comm, count) + np.arange(count), ground + links.sum(axis=1)
    cell, facet = np.nonzero(links)
    columns = np.concatenate([numbers, facets.neighbours(numbers)[cell, facet]])
    entries = np.concatenate([diagonal, -links[cell, facet]])
    rows = np.concatenate([np.arange(count), cell])
    matrix = sp.csr_array((entries, (rows, columns)), shape=(count, comm.allreduce(count)))
    with ExitStack() as stack:
        solve = DirectSolver(stack, comm, matrix, prefix)
        w = solve(masses)
        source = masses * ratio(w, total(comm, w.max(axis=0, initial=0.0), MPI.MAX))
        highest = total(comm, solve(source).max(axis=0, initial=0.0), MPI.MAX)
        return solve(source + _FLOOR * diagonal[:, None] * highest)
