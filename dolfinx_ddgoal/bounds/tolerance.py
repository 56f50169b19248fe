"""How large a defect of the fields round-off can explain."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core.arrays import EPS, Floats, largest, ratio
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.recovery.problem import GluedMesh
from dolfinx_ddgoal.solvers.fields import Fields

# Round-off for a well-conditioned problem, and the most that ill-conditioning excuses.
_LEAST, _LARGEST = 1e-10, 1e-6


def tolerance(mesh: GluedMesh, fields: Fields, size: Floats) -> Floats:
    """For each column, given its energy norm. Collective."""
    worst = np.fmax(100 * _conditioning(mesh), _leverage(mesh, fields, size))
    return np.clip(EPS * worst, _LEAST, _LARGEST)


def _leverage(mesh: GluedMesh, fields: Fields, size: Floats) -> Floats:
    """The work of the forces between cells on each adjoint, if none cancelled, over the energy.

    It is large in a slender part, whose cells move far more than they deform.
    """
    forces = largest(fields.sigma_N) * mesh.geometry.areas.max(axis=1)[:, None]
    work = ratio(total(mesh.comm, forces.T @ largest(fields.u_D)), np.outer(size, size))
    return np.concatenate([[0.0], np.maximum(work[0], work.diagonal())[1:]])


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
