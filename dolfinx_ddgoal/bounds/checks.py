"""The self-checks: what was measured of the fields, and how much of it round-off explains."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.bounds.records import Checks
from dolfinx_ddgoal.bounds.springs import gross_forces
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, largest, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields

# Round-off for a well-conditioned problem, and the most that ill-conditioning excuses.
_LEAST, _LARGEST = 1e-10, 1e-6
# Neighbours get their common values by copying or by interpolating, whatever the conditioning.
CONTINUITY_TOLERANCE = _LEAST


@dataclass(frozen=True)
class Defects:
    """Relative defects and their tolerances, `(columns,)` each, as in `Checks`."""

    equilibrium: Floats
    work: Floats
    continuity: Floats
    tolerance: Floats
    work_tolerance: Floats

    def of_case(self, loads: list[int], work: Floats) -> "Defects":
        """Column 0 takes the worst of these loads, and every column their defects `work`."""
        figures = {name: array.copy() for name, array in vars(self).items()}
        for array in figures.values():
            array[FORWARD] = array[loads].max(initial=0.0)
        figures["work"] = np.maximum(self.work, work.max(axis=0, initial=0.0))
        figures["work"][FORWARD] = 0.0
        return Defects(**figures)

    def of_goal(self, column: int) -> Checks:
        """The worse of the two problems behind a goal."""
        figures = {
            name: float(array[[FORWARD, column]].max()) for name, array in vars(self).items()
        }
        return Checks(**figures, continuity_tolerance=CONTINUITY_TOLERANCE)

    def caveats(self, column: int) -> tuple[str, ...]:
        """A sentence for each defect that is above its tolerance, or not a number."""
        checks = self.of_goal(column)
        return tuple(
            f"The {what} by {defect:.1e}, relative, and round-off explains only {allowed:.1e}. "
            "Extreme stiffness contrasts, ν within 1e-8 of ½, nearly flat cells, very slender "
            "parts and inexact local solvers do this."
            for what, defect, allowed in (
                ("displacement is discontinuous", checks.continuity, checks.continuity_tolerance),
                ("stress is out of equilibrium", checks.equilibrium, checks.tolerance),
                ("stress misses the work of the load", checks.work, checks.work_tolerance),
            )
            if allowed is not None and not defect <= allowed
        )


def tolerances(mesh: GluedMesh, fields: Fields, size: Floats) -> tuple[Floats, Floats]:
    """For the equilibrium and the work of each column, given its energy norm. Collective."""
    local = np.full(len(size), 100 * _conditioning(mesh))
    if fields.springs is not None:
        # The terms of a stiff spring's force cancel where the body slides across it.
        for u in (fields.u_D, fields.u_D + fields.springs.change):
            gross = gross_forces(mesh.integrals, u)[1] * largest(u)
            local = np.fmax(local, ratio(total(mesh.comm, gross.sum(axis=0)), size**2))
    of_work = np.fmax(
        np.fmax(local, local[mesh.cells.columns.loads].max()), _leverage(mesh, fields, size)
    )
    return np.clip(EPS * local, _LEAST, _LARGEST), np.clip(EPS * of_work, _LEAST, _LARGEST)


def prestress_norms(mesh: GluedMesh) -> Floats:
    """About the energy norm of each prestress, which may leave its body unstrained. Collective."""
    weight = mesh.geometry.volume / mesh.cells.stiffness
    own = [
        weight @ largest(load.prestress.swapaxes(1, 3)).max(axis=1) ** 2
        if load.prestress.any()
        else 0.0
        for load in mesh.cells.loads
    ]
    return np.sqrt(total(mesh.comm, own))


def _leverage(mesh: GluedMesh, fields: Fields, size: Floats) -> Floats:
    """The work of the forces between cells on each adjoint, if none cancelled, over the energy.

    It is large in a slender part, whose cells move far more than they deform.
    """
    forces = largest(fields.sigma_N) * mesh.geometry.areas.max(axis=1)[:, None]
    work = ratio(total(mesh.comm, forces.T @ largest(fields.u_D)), np.outer(size, size))
    loads = mesh.cells.columns.loads
    leverage = np.maximum(work[loads].max(axis=0), work.diagonal())
    leverage[loads] = 0.0
    return leverage


def _conditioning(mesh: GluedMesh) -> float:
    """The worst of the cells' maps, their materials, and the contrast between them."""

    def condition(matrix: Floats, inverse: Floats) -> float:
        squares = np.einsum("cij,cij->c", matrix, matrix) * np.einsum(
            "cij,cij->c", inverse, inverse
        )
        return float(np.sqrt(squares.max(initial=1.0)))

    shape = condition(mesh.geometry.jacobian, mesh.geometry.inverse) ** 2
    moduli = mesh.cells.stiffness
    own = [shape, condition(mesh.cells.hooke, mesh.compliance)]
    own += [float(moduli.max(initial=0.0)), float((1 / moduli).max(initial=0.0))]
    shape, material, stiffest, softest = total(mesh.comm, own, MPI.MAX)
    return float(max(shape, material, np.sqrt(stiffest * softest)))
