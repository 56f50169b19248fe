"""What rounding, and the defects that the self-checks measure, can do to an interval.

See docs/theory/method.md. The terms are estimates: a sum is taken to be off by `unit` times the
size of its terms, and a dual norm is judged from the fields at hand and from the softest motion.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds.springs import gross_forces
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Load
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.fem.limits import LAST_DIGITS
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, largest, ratio
from dolfinx_ddgoal.kernels.compiled import cellwise
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields

# The estimate is of first order in a cell's relative errors, so these must stay small.
_TRUSTED = 1e-2
# The squares of numbers below this lose digits, or vanish.
_TINY = 1e-135


class RoundOff:
    """The estimate for one set of fields. Construction is collective.

    Args:
        jumps: `(cells, columns)` the largest jump of u_D on each cell's facets.
        unbalanced: `(cells, columns)` the force that σ̂ leaves unbalanced on each cell.
        errors: `(columns,)` the norms of σ̂ − σ_D.

    Attributes:
        unit: the relative error of a sum.
        of_centre: `(loads, columns)` how far the centre of each goal's interval may be off.
        of_error: `(columns,)` how much larger each column's error may be.
        of_forward_error: `(loads, columns)` the same for each load, as each goal sees it.
        doubts: for each column, why the estimate is not to be trusted.
    """

    def __init__(
        self, mesh: GluedMesh, fields: Fields, jumps: Floats, unbalanced: Floats, errors: Floats
    ) -> None:
        cells, geometry, u = mesh.cells, mesh.geometry, fields.u_D
        volume = geometry.volume[:, None]
        terms = cells.dim * polynomials.count(cells.dim, mesh.moments.degree)
        self.unit = unit = EPS * (terms + np.log2(1 + mesh.comm.allreduce(len(cells))))

        steepness = _norm(geometry.inverse)
        stiff, soft = _norm(cells.hooke), _norm(mesh.compliance)
        # The relative change of a cell's map when its vertices are rounded.
        corner = np.abs(cells.x[:, 0]) + np.abs(geometry.jacobian).sum(axis=2)
        warp = EPS * np.einsum("cij,cj->c", np.abs(geometry.inverse), corner)[:, None]
        if cells.offset is not None:
            warp += cells.offset[:, None]
        value, slope = largest(u), largest(u - u[..., :1]) * steepness
        symmetric = fields.sigma_D[:, :, : cells.physics.num_strains]
        stress, strain = largest(fields.sigma_D), largest(cellwise(mesh.compliance, symmetric))
        loaded, prestress = _load_sizes(mesh, cells.loads)
        springs, pull = gross_forces(mesh.integrals, u)
        force = loaded + pull
        if fields.sliding is not None:
            force += _load_sizes(mesh, fields.sliding.loads)[0]

        # The support values themselves are rounded.
        jumps = jumps.copy()
        jumps[:, FORWARD] += unit * np.abs(cells.prescribed).max(axis=(1, 2, 3), initial=0.0)
        # What may be wrong with u_D's value, its gradient and its stress, on each cell.
        off_value = (unit + warp) * value + jumps
        off_slope = warp * slope + jumps * steepness
        off_stress = (unit + LAST_DIGITS) * stiff * slope
        first_order = (
            (off_value + LAST_DIGITS * value).T @ force
            + (volume * (off_slope + (unit + LAST_DIGITS) * slope)).T @ prestress
            + (volume * off_slope).T @ stress
            + (volume * off_stress).T @ strain
        )
        energy = volume * (
            soft * (off_stress + LAST_DIGITS * prestress) ** 2 + stiff * off_slope**2
        )
        energy += soft * volume * (unbalanced / geometry.areas.max(axis=1)[:, None]) ** 2
        energy += springs[:, None] * off_value**2
        whole = volume * stress * strain + ratio(pull**2, springs[:, None])
        sums = [own.sum(axis=0) for own in (energy, whole, unbalanced + LAST_DIGITS * loaded)]
        reduced = total(mesh.comm, np.vstack([*sums, first_order, unbalanced.T @ value]))
        local, size = np.sqrt(reduced[:2])
        first_order, leverage = np.split(reduced[3:], 2)
        # A motion that the solver has lost does not show in u_D, but the forces still work on it.
        unseen = reduced[2] * mesh.integrals.flexibility(mesh.comm)
        worst = (unit * (stiff * soft + steepness * _norm(geometry.jacobian)) + warp).max(initial=0)
        peaks = [np.max(a, axis=0, initial=0.0) for a in (value, stress, force, prestress, volume)]
        worst, *peaks = total(mesh.comm, np.broadcast_arrays(worst, *peaks), MPI.MAX)

        self._loads = loads = cells.columns.loads
        self.of_centre = (first_order + first_order.T)[loads]
        local += worst * errors
        self.of_error = local + np.maximum(ratio(leverage.diagonal(), size), unseen)
        self.of_forward_error = local[loads, None] + np.maximum(
            ratio(leverage[loads], size), unseen[loads, None]
        )
        scales = np.array([*peaks, np.where(peaks[1] > 0, np.maximum(size, _TINY / 2), 0.0)])
        is_tiny = np.any((scales > 0) & (scales < _TINY), axis=0)
        self._least = np.where(scales > 0, scales, np.inf).min(axis=0)[loads]
        self.doubts = [_doubts(float(worst[0]), bool(own)) for own in is_tiny]

    def doubts_of_case(self, factors: Floats) -> tuple[str, ...]:
        """What `(loads,)` factors add to the doubts of their loads."""
        return _doubts(0.0, bool(np.any((factors != 0) & (np.abs(factors) < _TINY / self._least))))

    def widening(self, errors: Floats) -> Floats:
        """What each goal's half-width gains under each load, given the errors."""
        forward, own = self.of_forward_error, self.of_error
        return self.of_centre + forward * errors + errors[self._loads, None] * own + forward * own


def _doubts(worst: float, is_tiny: bool) -> tuple[str, ...]:
    found = []
    if not worst <= _TRUSTED:
        found.append(
            f"Round-off changes some cell's stiffness by up to {worst:.0e}, relative, so its "
            "effect cannot be estimated. Nearly flat cells and ν within 1e-12 of ½ do this."
        )
    if is_tiny:
        found.append(
            "The loads or the solution are so small that their squares underflow. Change the units."
        )
    return tuple(found)


def _norm(matrices: Floats) -> Floats:
    """Frobenius norms, `(cells, 1)`."""
    return np.sqrt(np.einsum("cij,cij->c", matrices, matrices))[:, None]


def _load_sizes(mesh: GluedMesh, loads: tuple[Load, ...]) -> tuple[Floats, Floats]:
    """The sum of the forces' magnitudes and the largest prestress, `(cells, columns)` each."""
    geometry = mesh.geometry
    force, prestress = np.zeros((2, len(mesh.cells), len(loads)))
    for column, load in enumerate(loads):
        if load.force.any():
            force[:, column] = geometry.volume * largest(load.force[:, None])[:, 0]
        if load.prestress.any():
            prestress[:, column] = np.abs(load.prestress).max(axis=(1, 2, 3))
        rows = np.flatnonzero(load.traction.any(axis=(1, 2, 3)))
        force[rows, column] += np.sum(geometry[rows].areas * largest(load.traction[rows]), axis=1)
    return force, prestress
