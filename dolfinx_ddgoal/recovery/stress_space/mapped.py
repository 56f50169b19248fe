"""The stress σ̂ = J τ Jᵀ / |det J| on curved cells, and what it leaves unbalanced.

τ is in the split stress space. The mapped stress is symmetric and has continuous tractions, but its
divergence gains a term in D²F, so it can meet a cell's equilibrium only nearly. Nothing here
communicates.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.kernels.dense import factor_positive, substitute
from dolfinx_ddgoal.kernels.small import applied
from dolfinx_ddgoal.mesh.distortion import model_geometry
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.cell_problems import CellMaps
from dolfinx_ddgoal.recovery.stress_space.mapped_balance import Balance, balance_tables, by_part
from dolfinx_ddgoal.recovery.stress_space.reference import free_lift

# Each pass corrects τ as on a straight cell, which lowers the residual by about C γ. After the
# usual number, a cell goes on only while they halve it. A sliver needs that.
_USUAL_PASSES, _MOST_PASSES = 3, 16
# A cell whose residual falls by less than this factor stops seeking the least energy.
_SLOW = 0.3
# A cell is done when what a pass could remove is this share of its residual, or weighs about this
# share of its correction.
_REMOVABLE, _NEGLIGIBLE = 0.2, 1e-3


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
        finer: tractions times areas, `(cells, columns, components, dim + 1, nodes)`. Their parts
            beyond the degree of the sources are balanced too.
    """

    def __init__(
        self, mesh: GluedMesh, rows: Ints, degree: int, finer: Sequence[Floats] = ()
    ) -> None:
        self._mesh, self._rows, self._degree = mesh, rows, degree
        self._physics, self._maps = mesh.cells.physics, mesh.integrals.maps[rows]
        self._finer = [(polynomials.degree_of(mesh.cells.dim - 1, t.shape[-1]), t) for t in finer]
        finest = max((own for own, _ in self._finer), default=0)
        self._tables = balance_tables(self._physics, self._maps.order, mesh.moments, degree, finest)
        self._metric = CellMaps.of(self._maps.mean, mesh.compliance[rows], self._physics).metric

    def solve(self, sources: Floats, prestress: Floats, u: Floats, pull: Floats) -> MappedStress:
        """A stress near Hε(u) that nearly balances the sources and the prestress.

        Args:
            sources: forces and tractions that do no work on the cells' rigid modes.
            prestress: `(cells, columns, components, dim, nodes)`, as `Moments.of_flux` takes it.
            u: `(cells, columns, components, nodes)`.
            pull: `(cells, components, components)` J₀⁻¹, for the norms of `Leftover`.
        """
        physics, maps, tables, moments = self._physics, self._maps, self._tables, self._mesh.moments
        initial, of_prestress, flux = self._start(prestress, u, pull)
        balance = Balance.of(maps, physics, tables)
        body, rim, jumps = balance.effect(initial - of_prestress)
        body += np.tensordot(sources[..., : moments.in_body], tables.force, 1)
        rim += by_part(sources[..., moments.in_body :], tables.traction)
        for given, traction in self._finer:
            values = traction @ polynomials.lagrange(given, tables.on_facet).T
            rim += (values - moments.of_traction(traction) @ tables.traction).reshape(rim.shape)
        correction, body, rim, jumps = self._corrected(balance, body, rim, jumps)

        def squares(values: Floats) -> Floats:
            return np.sum(cellwise(pull, values) ** 2, axis=2)

        on_facets = squares(rim).reshape(*rim.shape[:2], maps.dim + 1, -1) @ tables.rim_weights
        leftover = Leftover(np.sqrt(squares(body) @ tables.weights), np.sqrt(on_facets), flux)
        jumps = physics.on_forces(maps.mean.jacobian)[:, None] @ jumps
        defect = self._imbalance(sources) + _dots(jumps, jumps)
        return MappedStress(initial + correction, leftover, defect)

    def _corrected(self, balance: Balance, *start: Floats) -> list[Floats]:
        """A correction of τ, and the body force, the tractions and the jumps that it leaves."""
        lift, rows = self._lift(), np.arange(len(self._maps))
        data = balance.on_reference(*start[:2])[0]
        is_plain, before = np.zeros(len(rows), dtype=bool), _dots(data, data)
        stiffest = np.trace(self._metric, axis1=1, axis2=2)[:, None]
        state: list[Floats] = []
        for count in range(1, 2 if self._physics.is_scalar else _MOST_PASSES + 1):
            step = lift(rows, data, is_plain)
            effects = balance.effect(step)
            change = balance.on_reference(*effects[:2])[0]
            # The best length, since a whole step may make a stretched cell worse.
            length = -ratio(_dots(change, data), _dots(change, change))[..., None, None]
            if count == 1:
                final = state = [np.zeros(step.shape), *start]
            for own, added in zip(state, (step, *effects), strict=True):
                own += length * added
            if state is not final:
                for whole, own in zip(final, state, strict=True):
                    whole[rows] = own

            data, residual = balance.on_reference(*state[1:3])
            left = _dots(data, data)
            energy = _dots(state[0], cellwise(self._metric[rows], state[0]))
            enough = np.maximum(_REMOVABLE**2 * residual, _NEGLIGIBLE**2 * energy / stiffest[rows])
            is_open = left > enough
            is_plain |= np.any(is_open & (left > _SLOW**2 * before), axis=1)
            keep = np.any(is_open & ((count < _USUAL_PASSES) | (4 * left < before)), axis=1)
            if not keep.any():
                break
            if not keep.all():
                balance, state = balance[keep], [own[keep] for own in state]
            rows, data, is_plain, before = rows[keep], data[keep], is_plain[keep], left[keep]
        return final

    def _start(self, prestress: Floats, u: Floats, pull: Floats) -> tuple[Floats, Floats, Floats]:
        """The τ nearest to Hε(u) and to the prestress, and the norm of what the latter misses."""
        physics, maps, dim, degree = self._physics, self._maps, self._maps.dim, self._degree
        rule = 2 * (degree + maps.order - 1)
        points, weights = polynomials.quadrature(dim, rule)
        onto_nodes = polynomials.projection(dim, degree, rule)
        onto_split = split.from_nodal(dim, degree, degree)
        jacobian, density = maps.jacobian(points), maps.density(points)[:, None, None]
        cofactors = maps.cofactors(jacobian)
        basis = physics.strain_basis.reshape(physics.num_strains, -1)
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

    def _lift(self) -> Callable[[Ints, Floats, Bools], Floats]:
        """From a divergence and tractions to the τ of least energy on the nearest affine cell.

        It takes the rows of the cells too. In those marked plain, it gives the τ of least norm on
        the reference cell instead.
        """
        lift, bubbles, products = free_lift(self._physics, self._degree)
        count, size = len(self._metric), len(bubbles)
        factors = (self._metric.reshape(count, -1) @ products).reshape(count, size, size)
        factor_positive(factors)

        def apply(rows: Ints, data: Floats, is_plain: Bools) -> Floats:
            shape = (*data.shape[:2], self._physics.num_strains, -1)
            tau = data.reshape(-1, len(lift)) @ lift
            work = cellwise(self._metric[rows], tau.reshape(shape)).reshape(tau.shape) @ bubbles.T
            amounts = work.reshape(*shape[:2], size)
            substitute(factors, rows, amounts)
            amounts[is_plain] = 0.0
            return (tau - amounts.reshape(work.shape) @ bubbles).reshape(shape)

        return apply

    def _imbalance(self, sources: Floats) -> Floats:
        maps = self._maps
        radius = np.abs(maps.local).max(axis=(1, 2), keepdims=True)
        forces = np.tensordot(sources, self._mesh.moments.work(maps.order), 1)
        work = np.einsum("ckan,cnam->ckm", forces, self._physics.rigid_modes(maps.local / radius))
        return np.sum(work**2, axis=2)


def _on_first_index(physics: Physics, matrices: Floats, flux: Floats) -> Floats:
    """A map of forces, applied to `(cells, columns, components, dim, points)`."""
    if physics.is_scalar:
        return flux
    turned = applied(matrices, flux.swapaxes(2, 3).reshape(len(flux), -1, *flux.shape[3:]))
    return turned.reshape(flux.shape).swapaxes(2, 3)


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("ckam,ckam->ck", left, right)
