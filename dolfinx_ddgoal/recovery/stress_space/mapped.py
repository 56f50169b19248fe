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
from dolfinx_ddgoal.core.arrays import Bools, Floats, Ints, ratio
from dolfinx_ddgoal.core.distortion import model_geometry
from dolfinx_ddgoal.core.maps import Maps, points_last
from dolfinx_ddgoal.core.physics import Physics
from dolfinx_ddgoal.core.small import applied
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellMaps
from dolfinx_ddgoal.recovery.stress_space.reference import free_lift
from dolfinx_ddgoal.recovery.stress_space.sources import Moments

# Each pass corrects τ as on a straight cell, which lowers the residual by about C γ.
_PASSES = 3
# A cell whose residual falls by less than this factor stops seeking the least energy.
_SLOW = 0.3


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
        traction = _by_part(sources[..., moments.in_body :], tables.traction)
        inside, outside = _Points(maps, physics, tables.inside), _Points(maps, physics, tables.rim)
        curvature = np.zeros(
            (len(maps), physics.components, physics.num_strains, len(tables.inside))
        )
        if not physics.is_scalar:
            hessian = points_last(maps.hessian(tables.inside))
            basis = physics.strain_basis.reshape(physics.num_strains, -1)
            curvature = basis @ hessian.reshape(len(maps), maps.dim, basis.shape[1], -1)

        def effect(tau: Floats) -> tuple[Floats, Floats, Floats]:
            """div(J τ) and −J τ n at the points, and the jumps of τ."""
            tensor = physics.strain_basis.reshape(physics.num_strains, -1).T @ tau
            terms = np.tensordot(tensor.reshape(*force.shape[:3], -1), tables.equilibrium, 1)
            divergence, outflow, jumps = np.split(terms, tables.ends, axis=3)
            body = applied(inside.jacobian, _by_part(divergence, tables.divergence))
            body += applied(curvature, _by_part(tau, tables.values))
            return body, -applied(outside.jacobian, _by_part(outflow, tables.outflow)), jumps

        def on_reference(body: Floats, rim: Floats) -> Floats:
            """The part of J⁻¹ times such sources that a τ can balance."""
            body, rim = applied(inside.inverse, body), applied(outside.inverse, rim)
            return np.concatenate(
                [_by_part(body, tables.onto_body), _by_part(rim, tables.onto_rim)], 3
            )

        initial, of_prestress, flux = self._start(prestress, u, pull)
        tau, lift = initial - of_prestress, self._lift()
        body, rim, _ = effect(tau)
        data, is_divergent = (
            on_reference(force + body, traction + rim),
            np.zeros(len(maps), dtype=bool),
        )
        for _ in range(1 if physics.is_scalar else _PASSES):
            step = lift(data, is_divergent)
            change = on_reference(*effect(step)[:2])
            # The best length, since a whole step may make a stretched cell worse.
            size, gain = (np.einsum("ckam,ckam->ck", change, other) for other in (change, data))
            length = -ratio(gain, size)[..., None, None]
            after = data + length * change
            before, left = (np.einsum("ckam,ckam->ck", own, own) for own in (data, after))
            is_divergent |= np.any(left > _SLOW**2 * before, axis=1)
            tau, data = tau + length * step, after
        body, rim, jumps = effect(tau)
        body, rim = force + body, traction + rim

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
        jacobian, density = maps.jacobian(points), maps.density(points)[:, None, None]
        cofactors, basis = (
            maps.cofactors(jacobian),
            physics.strain_basis.reshape(physics.num_strains, -1),
        )
        inverse = points_last(cofactors) / density
        stress = self._mesh.integrals.weighted_stress(self._rows, cofactors, u, points)
        initial = np.tensordot(physics.pushed(inverse, stress), onto_nodes, (3, 1))
        own, missed = np.zeros(initial.shape), np.zeros(u.shape[:2])
        if prestress.any():
            given = polynomials.lagrange(polynomials.degree_of(dim, prestress.shape[-1]), points)
            flux = np.tensordot(prestress, given, (4, 1))
            nearest = _on_first_index(physics, inverse, flux).reshape(
                *u.shape[:2], basis.shape[1], -1
            )
            own = basis @ np.tensordot(nearest, onto_nodes, (3, 1))
            values = np.tensordot(basis.T @ own, polynomials.lagrange(degree, points), (3, 1))
            flux -= _on_first_index(physics, points_last(jacobian), values.reshape(flux.shape))
            flux = model_geometry(dim).jacobian[0] @ flux
            flux = pull[:, None] @ flux.reshape(*flux.shape[:3], -1)
            missed = np.sqrt(np.sum(flux**2, axis=2) @ np.tile(weights, dim))
        return np.tensordot(initial, onto_split, 1), np.tensordot(own, onto_split, 1), missed

    def _lift(self) -> Callable[[Floats, Bools], Floats]:
        """From a divergence and tractions to the τ of least energy on the nearest affine cell.

        In the cells marked plain, it is the τ of least norm on the reference cell instead.
        """
        lift, bubbles, products = free_lift(self._physics, self._degree)
        metric = CellMaps.of(
            self._maps.mean, self._mesh.compliance[self._rows], self._physics
        ).metric
        energy = (metric.reshape(len(metric), -1) @ products).reshape(
            len(metric), *[len(bubbles)] * 2
        )
        inverse = np.linalg.inv(energy)

        def apply(data: Floats, is_plain: Bools) -> Floats:
            shape = (*data.shape[:2], metric.shape[1], -1)
            tau = data.reshape(-1, len(lift)) @ lift
            work = (metric[:, None] @ tau.reshape(shape)).reshape(tau.shape) @ bubbles.T
            amounts = work.reshape(*shape[:2], len(bubbles)) @ inverse
            amounts[is_plain] = 0.0
            return (tau - amounts.reshape(work.shape) @ bubbles).reshape(shape)

        return apply

    def _imbalance(self, sources: Floats) -> Floats:
        maps = self._maps
        radius = np.abs(maps.local).max(axis=(1, 2), keepdims=True)
        forces = np.tensordot(sources, self._mesh.moments.work(maps.order), 1)
        work = np.einsum("ckan,cnam->ckm", forces, self._physics.rigid_modes(maps.local / radius))
        return np.sum(work**2, axis=2)


class _Points:
    """How J and its inverse act on forces at some points, `(cells, m, m, points)`."""

    def __init__(self, maps: Maps, physics: Physics, points: Floats) -> None:
        self.jacobian: Floats = np.ones((len(maps), 1, 1, len(points)))
        self.inverse = self.jacobian
        if not physics.is_scalar:
            jacobian = maps.jacobian(points)
            self.jacobian = points_last(jacobian)
            self.inverse = (
                points_last(maps.cofactors(jacobian)) / maps.density(points)[:, None, None]
            )


def _on_first_index(physics: Physics, matrices: Floats, flux: Floats) -> Floats:
    """A map of forces, applied to `(cells, columns, components, dim, points)`."""
    if physics.is_scalar:
        return flux
    turned = applied(matrices, flux.swapaxes(2, 3).reshape(len(flux), -1, *flux.shape[3:]))
    return turned.reshape(flux.shape).swapaxes(2, 3)


def _by_part(values: Floats, table: Floats) -> Floats:
    """The same table on each part or facet, which follow each other along the last axis."""
    return (values.reshape(-1, len(table)) @ table).reshape(*values.shape[:-1], -1)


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
    dim = physics.dim
    points, weights = polynomials.quadrature(dim, 2 * (degree + order - 2))
    on_facet, rim_weights = polynomials.quadrature(dim - 1, 2 * (degree + order - 1))
    inside, terms = split.in_parts(points), split.equilibrium(dim, degree)
    values = polynomials.orthonormal(degree, points).T * np.sqrt(dim + 1)
    divergence = values[: polynomials.count(dim, degree - 1)]
    outflow = polynomials.orthonormal(degree, on_facet).T
    return _Tables(
        inside=inside,
        weights=np.tile(weights, dim + 1) / (dim + 1),
        rim=polynomials.on_facets(on_facet).reshape(-1, dim + 1),
        rim_weights=rim_weights,
        force=polynomials.orthonormal(moments.degree - 1, inside).T,
        traction=outflow[: moments.per_facet],
        values=values,
        equilibrium=terms.stacked.reshape(-1, terms.stacked.shape[2]),
        ends=np.cumsum([terms.divergence.shape[2], terms.outflow.shape[2]]),
        divergence=divergence,
        outflow=outflow,
        onto_body=-(divergence * weights).T / (dim + 1),
        onto_rim=(outflow * rim_weights).T,
    )
