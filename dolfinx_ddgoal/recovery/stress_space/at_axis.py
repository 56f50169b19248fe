"""The stress in the cells at or near the axis, where the weight r is far from constant.

Each cell minimises its true energy, with a penalty on what it leaves unbalanced. That is bounded
afterwards, as on a curved cell. docs/theory/axisymmetry.md has the reasoning. Nothing communicates.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import null_space

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.axis import sides_on_axis
from dolfinx_ddgoal.fem.maps import points_last
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.fem.rings import RingIntegrals
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.mesh.distortion import model_geometry
from dolfinx_ddgoal.mesh.near_axis import Lifting
from dolfinx_ddgoal.recovery.stress_space import split
from dolfinx_ddgoal.recovery.stress_space.mapped import Leftover
from dolfinx_ddgoal.recovery.stress_space.mapped_balance import Balance, balance_tables, by_part
from dolfinx_ddgoal.recovery.stress_space.sources import Moments

# How much more than in δ_K a force and a traction that are left over count in the minimisation.
_FORCE_PENALTY, _TRACTION_PENALTY = 30.0, 3.0


@dataclass(frozen=True)
class RingStress:
    """σ̂ on some cells of a body of revolution.

    Attributes:
        tau: r times the stress in the plane is J τ Jᵀ over the density, as in `MappedStress`.
        hoop: `(cells, columns, coefficients)` σ_θθ times the density, on the split; or `None`.
        leftover, defect: as in `MappedStress`, or `None` where the balance is exact.
    """

    tau: Floats
    hoop: Floats | None
    leftover: Leftover | None = None
    defect: Floats | None = None


def vanishing_at_axis(tractions: Floats, radius: Floats, order: int) -> Floats:
    """Tractions that are zero at the axis, as r σn is, with the same work on rigid motions.

    The change is linear and lies within each side, so the tractions of neighbours stay opposite.

    Args:
        tractions: as `Moments.on_facets` gives them, of a degree above the order of the maps.
    """
    ends = polynomials.orthonormal(tractions.shape[-1] - 1, np.eye(2))
    high = ends * (np.arange(ends.shape[1]) > order)
    changes = ends[:, :, None] * (high / np.sum(high * ends, axis=1, keepdims=True))[:, None]
    is_zero = radius[:, polynomials.facet_vertices(2)] == 0
    change = np.tensordot(is_zero & ~is_zero.all(axis=2, keepdims=True), changes, 1)
    return tractions - tractions @ change[:, :, None]


def solve_at_axis(
    rings: RingIntegrals, rows: Ints, moments: Moments, degree: int, sources: Floats, u: Floats
) -> RingStress:
    """A stress near that of u that nearly balances the sources, with the hoop stress's help.

    Args:
        rows: cells that all have the same side on the axis, or none.
        degree: of τ.
    """
    physics, maps, count = rings.physics, rings.maps[rows], len(rows)
    (on_axis,) = np.unique(sides_on_axis(rings.radius[rows]), axis=0)
    sources = sources.copy()
    moments.on_facets(sources)[:, on_axis] = 0.0
    tables = balance_tables(physics, maps.order, moments, degree)
    balance, basis = Balance.of(maps, physics, tables), _basis(physics, degree, tuple(on_axis))
    basis = np.broadcast_to(basis, (count, *basis.shape))
    body: Floats = np.tensordot(sources[..., : moments.in_body], tables.force, 1)
    rim: Floats = by_part(sources[..., moments.in_body :], tables.traction)
    inverse = physics.on_forces(model_geometry(2).jacobian[0] @ maps.mean.inverse)
    points, weights = polynomials.quadrature(2, 2 * (degree + maps.order))
    inside, weights = split.in_parts(points), np.tile(weights, 3) / 3

    r, jacobian = rings.r(rows, inside), points_last(maps.jacobian(inside))
    root = np.linalg.cholesky(rings.true_compliance[rows]).swapaxes(1, 2)
    scale = np.sqrt(weights / (r * maps.density(inside)))[:, None, None]
    lifting = Lifting.of(rings, rows)
    in_body = _FORCE_PENALTY * np.outer(lifting.force, np.sqrt(tables.weights))
    on_rim = _TRACTION_PENALTY * np.kron(lifting.traction, np.sqrt(tables.rim_weights))

    def residuals(stress: Floats, body: Floats, rim: Floats) -> Floats:
        """What is to be small, `(cells, columns, terms)`."""
        terms = [
            cellwise(root, stress) * scale,
            cellwise(inverse, body) * in_body[:, None, None],
            cellwise(inverse, rim) * on_rim[:, None, None],
        ]
        return np.concatenate([own.reshape(*own.shape[:2], -1) for own in terms], axis=2)

    stress = physics.pushed(jacobian, split.values_at(basis, points))
    target = rings.ring_law(rows, inside, rings.ring_strain(rows, u, inside))
    modes = physics.rigid_modes(maps.local / np.abs(maps.local).max(axis=(1, 2), keepdims=True))
    work = np.einsum("ckan,cnam->ckm", sources @ moments.work(maps.order), modes)
    hoop: Floats | None
    if not rings.has_hoop:
        matrix = residuals(stress, *balance.effect(basis)[:2])
        amounts, hoop = _least(matrix, residuals(-target, body, rim)), None
    else:
        outward, along = np.eye(2)[rings.axis.radial, :, None], np.eye(4)[3, :, None]

        def of_hoop(hoop: Floats) -> tuple[Floats, Floats, Floats]:
            stress = along * (split.values_at(hoop, points) * r[:, None])[:, :, None]
            force = -outward * by_part(hoop, tables.divergence)[:, :, None]
            return stress, force, np.zeros((*hoop.shape[:2], *rim.shape[2:]))

        # The hoop stress must take up the sources' radial force and their moment.
        onto = split.from_nodal(2, maps.order, degree - 1)
        arms = modes[:, :, rings.axis.radial].swapaxes(1, 2) @ onto
        taken = [rings.axis.radial, 2]
        frame, triangle = np.linalg.qr(arms[:, taken].swapaxes(1, 2), mode="complete")
        least: Floats = (
            work[..., taken] @ np.linalg.inv(triangle[:, :2]) @ frame[..., :2].swapaxes(1, 2)
        )
        free: Floats = np.ascontiguousarray(frame[..., 2:].swapaxes(1, 2))
        stress = np.pad(stress, [(0, 0), (0, 0), (0, 1), (0, 0)])
        matrix = np.hstack(
            [residuals(stress, *balance.effect(basis)[:2]), residuals(*of_hoop(free))]
        )
        start, force, _ = of_hoop(least)
        amounts = _least(matrix, residuals(start - target, body + force, rim))
        hoop = least + amounts[..., basis.shape[1] :] @ free
        body += of_hoop(hoop)[1]
        work -= hoop @ arms.swapaxes(1, 2)

    tau = np.tensordot(amounts[..., : basis.shape[1]], basis[0], 1)
    of_body, of_rim, jumps = balance.effect(tau)
    body, rim = (np.sum(cellwise(inverse, x) ** 2, axis=2) for x in (body + of_body, rim + of_rim))
    on_sides = rim.reshape(*rim.shape[:2], 3, -1) @ tables.rim_weights
    leftover = Leftover(np.sqrt(body @ tables.weights), np.sqrt(on_sides), np.zeros(u.shape[:2]))
    jumps = physics.on_forces(maps.mean.jacobian)[:, None] @ jumps
    return RingStress(tau, hoop, leftover, np.sum(work**2, axis=2) + np.sum(jumps**2, axis=(2, 3)))


def _least(matrix: Floats, start: Floats) -> Floats:
    """The amounts of the rows of `matrix` that bring each row of `start` nearest to zero."""
    size = matrix.shape[1]
    triangle = np.linalg.qr(np.hstack([matrix, start]).swapaxes(1, 2), mode="r")
    return -np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:]).swapaxes(1, 2)


@cache
def _basis(physics: Physics, degree: int, on_axis: tuple[bool, ...]) -> Floats:
    """The τ without inner jumps that vanish on those sides, `(stresses, strains, coefficients)`."""
    jumps = np.einsum("eai,icr->arec", physics.strain_basis, split.equilibrium(2, degree).jumps)
    # The side of part s that is opposite the centre is side s of the cell.
    base = polynomials.orthonormal(degree, polynomials.on_facets(polynomials.nodes(1, degree))[2])
    traces = np.kron(np.eye(physics.num_strains), np.kron(np.eye(3)[list(on_axis)], base))
    found = null_space(np.vstack([jumps.reshape(-1, traces.shape[1]), traces]), 1e-10)
    return np.ascontiguousarray(found.T).reshape(found.shape[1], physics.num_strains, -1)
