"""The stress σ̂ = J τ Jᵀ / |det J| on curved cells, and what it leaves unbalanced.

τ is in the split stress space. The mapped stress is symmetric and has continuous tractions, but its
divergence gains a term in D²F, so it can meet a cell's equilibrium only nearly. Nothing here
communicates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, Ints
from dolfinx_ddgoal.core.distortion import model_geometry
from dolfinx_ddgoal.core.maps import Maps
from dolfinx_ddgoal.core.physics import Physics
from dolfinx_ddgoal.recovery import split
from dolfinx_ddgoal.recovery.cell_problems import CellMaps
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.reference import free_lift
from dolfinx_ddgoal.recovery.sources import Moments

# Each pass corrects τ as on a straight cell, which lowers the residual by about C γ.
_PASSES = 4


@dataclass(frozen=True)
class Leftover:
    """Root mean squares on the reference cell, with J₀⁻¹ applied to the forces.

    J₀ is the mean Jacobian, from the model simplex.

    Attributes:
        force: `(cells, columns)`.
        traction: `(cells, columns, dim + 1)`.
        flux: `(cells, columns)`, with its second index on the model simplex too.
    """

    force: Floats
    traction: Floats
    flux: Floats


@dataclass(frozen=True)
class MappedStress:
    """τ as `(cells, columns, strains, coefficients)`, and what it leaves of the sources.

    Attributes:
        defect: `(cells, columns)` the squares of what should vanish: the sources' work on the rigid
            modes, and the jumps of τ inside the cell.
    """

    tau: Floats
    leftover: Leftover
    defect: Floats


class MappedProblems:
    """The local problems of some curved cells.

    Args:
        degree: of τ, at least that of the sources.
    """

    def __init__(self, mesh: GluedMesh, rows: Ints, degree: int) -> None:
        self._mesh, self._rows, self._degree = mesh, rows, degree
        self._physics, self._maps = mesh.cells.physics, mesh.integrals.maps[rows]
        self._tables = _tables(self._physics, self._maps.order, mesh.moments, degree)

    def solve(self, sources: Floats, prestress: Floats, u: Floats, pull: Floats) -> MappedStress:
        """A stress near Hε(u) that nearly balances the sources and the prestress.

        Args:
            sources: forces and tractions that do no work on the cells' rigid modes.
            prestress: `(cells, columns, components, dim, nodes)`, as `Moments.of_flux` takes it.
            u: `(cells, columns, components, nodes)`.
            pull: `(cells, components, components)` J₀⁻¹, for the norms of `Leftover`.
        """
        physics, maps, tables, moments = self._physics, self._maps, self._tables, self._mesh.moments
        force = np.tensordot(sources[..., : moments.in_body], tables.force, 1)
        traction = np.tensordot(sources[..., moments.in_body :], tables.traction, 1)
        inside, outside = _Points(maps, physics, tables.inside), _Points(maps, physics, tables.rim)
        curvature = np.zeros((*inside.jacobian.shape[:3], physics.num_strains))
        if not physics.is_scalar:
            curvature = np.tensordot(
                maps.hessian(tables.inside), physics.strain_basis, ((3, 4), (1, 2))
            )

        def residuals(tau: Floats) -> tuple[Floats, Floats, Floats]:
            """f + div(J τ) and t − J τ n at the points, and the jumps of τ."""
            terms = np.tensordot(tau, tables.equilibrium, 2)
            divergence, outflow, jumps = np.split(terms, tables.ends, axis=3)
            body = force + _times(inside.jacobian, np.tensordot(divergence, tables.divergence, 1))
            body += _times(curvature, np.tensordot(tau, tables.values, 1))
            rim = traction - _times(outside.jacobian, np.tensordot(outflow, tables.outflow, 1))
            return body, rim, jumps

        initial, of_prestress, flux = self._start(prestress, u, pull)
        tau, lift = initial - of_prestress, self._lift()
        for _ in range(1 if physics.is_scalar else _PASSES):
            body, rim, _ = residuals(tau)
            data = [
                np.tensordot(_times(inside.inverse, body), tables.onto_body, 1),
                np.tensordot(_times(outside.inverse, rim), tables.onto_rim, 1),
            ]
            tau += lift(np.concatenate(data, axis=3))
        body, rim, jumps = residuals(tau)

        def squares(values: Floats) -> Floats:
            return np.sum((pull[:, None] @ values) ** 2, axis=2)

        on_facets = squares(rim).reshape(*rim.shape[:2], maps.dim + 1, -1) @ tables.rim_weights
        leftover = Leftover(np.sqrt(squares(body) @ tables.weights), np.sqrt(on_facets), flux)
        jumps = physics.on_forces(maps.mean.jacobian)[:, None] @ jumps
        defect = self._imbalance(sources) + np.einsum("ckam,ckam->ck", jumps, jumps)
        return MappedStress(tau + of_prestress, leftover, defect)

    def _start(self, prestress: Floats, u: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """The τ nearest to Hε(u) and to the prestress, and the norm of what the latter misses."""
        physics, maps, dim, degree = self._physics, self._maps, self._maps.dim, self._degree
        rule = 2 * (degree + maps.order - 1)
        points, weights = polynomials.quadrature(dim, rule)
        onto_nodes = polynomials.projection(dim, degree, rule)
        onto_split = split.from_nodal(dim, degree, degree)
        jacobian = maps.jacobian(points)
        cofactors, basis = maps.cofactors(jacobian), physics.strain_basis
        inverse = cofactors / maps.density(points)[..., None, None]

        def nearest(flux: Floats) -> Floats:
            """From `(cells, points, columns, components, dim)` to nodal values of τ."""
            flux = physics.on_forces(inverse)[:, :, None] @ flux
            return np.tensordot(np.tensordot(flux, basis, ((3, 4), (1, 2))), onto_nodes, (1, 1))

        stress = self._mesh.integrals.weighted_stress(self._rows, cofactors, u, points)
        initial = nearest(np.tensordot(stress, basis, 1) @ inverse[:, :, None].swapaxes(3, 4))
        own, missed = np.zeros(initial.shape), np.zeros(u.shape[:2])
        if prestress.any():
            given = polynomials.lagrange(polynomials.degree_of(dim, prestress.shape[-1]), points)
            flux = np.moveaxis(np.tensordot(prestress, given, (4, 1)), 4, 1)
            own = nearest(flux)
            values = np.moveaxis(
                np.tensordot(own, polynomials.lagrange(degree, points), (3, 1)), 3, 1
            )
            flux = flux - physics.on_forces(jacobian)[:, :, None] @ np.tensordot(values, basis, 1)
            flux = pull[:, None, None] @ flux @ model_geometry(dim).jacobian[0].T
            missed = np.sqrt(np.einsum("q,cqkai,cqkai->ck", weights, flux, flux))
        return np.tensordot(initial, onto_split, 1), np.tensordot(own, onto_split, 1), missed

    def _lift(self) -> Callable[[Floats], Floats]:
        """From a divergence and tractions to the τ of least energy on the nearest affine cell."""
        lift, bubbles, products = free_lift(self._physics, self._degree)
        metric = CellMaps.of(
            self._maps.mean, self._mesh.compliance[self._rows], self._physics
        ).metric
        energy = (metric.reshape(len(metric), -1) @ products).reshape(
            len(metric), *[len(bubbles)] * 2
        )
        inverse = np.linalg.inv(energy)

        def apply(data: Floats) -> Floats:
            shape = (*data.shape[:2], metric.shape[1], -1)
            tau = data.reshape(-1, len(lift)) @ lift
            work = (metric[:, None] @ tau.reshape(shape)).reshape(tau.shape) @ bubbles.T
            amounts = work.reshape(*shape[:2], len(bubbles)) @ inverse
            return (tau - amounts.reshape(work.shape) @ bubbles).reshape(shape)

        return apply

    def _imbalance(self, sources: Floats) -> Floats:
        maps = self._maps
        radius = np.abs(maps.local).max(axis=(1, 2), keepdims=True)
        forces = np.tensordot(sources, self._mesh.moments.work(maps.order), 1)
        work = np.einsum("ckan,cnam->ckm", forces, self._physics.rigid_modes(maps.local / radius))
        return np.sum(work**2, axis=2)


class _Points:
    """How J and its inverse act on forces at some points."""

    def __init__(self, maps: Maps, physics: Physics, points: Floats) -> None:
        jacobian = maps.jacobian(points)
        self.jacobian = physics.on_forces(jacobian)
        self.inverse = physics.on_forces(
            maps.cofactors(jacobian) / maps.density(points)[..., None, None]
        )


def _times(matrices: Floats, field: Floats) -> Floats:
    """`(cells, points, m, n)` applied to `(cells, columns, n, points)`."""
    return (matrices @ field.transpose(0, 3, 2, 1)).transpose(0, 3, 2, 1)


@dataclass(frozen=True)
class _Tables:
    """Points at which the squared residuals are integrated exactly, and maps to and from them."""

    inside: Floats
    weights: Floats
    rim: Floats
    rim_weights: Floats
    force: Floats
    traction: Floats
    values: Floats
    equilibrium: Floats
    ends: Ints
    divergence: Floats
    outflow: Floats
    onto_body: Floats
    onto_rim: Floats


@cache
def _tables(physics: Physics, order: int, moments: Moments, degree: int) -> _Tables:
    dim, each = physics.dim, np.eye(physics.dim + 1)
    points, weights = polynomials.quadrature(dim, 2 * (degree + order - 2))
    on_facet, rim_weights = polynomials.quadrature(dim - 1, 2 * (degree + order - 1))
    inside, weights = np.vstack(points @ split.parts(dim)), np.tile(weights, dim + 1) / (dim + 1)
    terms = split.equilibrium(dim, degree)
    divergence = split.values_at(degree - 1, points)
    outflow = np.kron(each, polynomials.orthonormal(degree, on_facet).T)
    return _Tables(
        inside=inside,
        weights=weights,
        rim=np.vstack(polynomials.on_facets(on_facet)),
        rim_weights=rim_weights,
        force=polynomials.orthonormal(moments.degree - 1, inside).T,
        traction=np.kron(each, polynomials.orthonormal(moments.degree, on_facet).T),
        values=split.values_at(degree, points),
        equilibrium=np.einsum("eai,icr->ecar", physics.strain_basis, terms.stacked),
        ends=np.cumsum([terms.divergence.shape[2], terms.outflow.shape[2]]),
        divergence=divergence,
        outflow=outflow,
        onto_body=-(divergence * weights).T,
        onto_rim=(outflow * np.tile(rim_weights, dim + 1)).T,
    )
