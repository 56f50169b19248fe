"""The paper's Solve_D and Solve_N, for all subdomains of a rank at once. No communication."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dolfinx_ddgoal.core.arrays import Bools, Floats
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.solvers.petsc import DirectSolver


class HeldSolver:
    """Solves with a matrix whose `held` dofs stay at zero."""

    def __init__(self, stack: ExitStack, matrix: sp.csr_array, held: Bools, prefix: str) -> None:
        self.free = np.flatnonzero(~held)
        self.on_free = DirectSolver(stack, MPI.COMM_SELF, matrix[self.free][:, self.free], prefix)

    def __call__(self, forces: Floats) -> Floats:
        """The displacements under these forces, both on all dofs."""
        displacement = np.zeros(forces.shape)
        displacement[self.free] = self.on_free(forces[self.free])
        return displacement


class LocalProblems:
    """Subdomain problems for the part of the displacement that vanishes on the supports.

    Attributes:
        forces: `(dofs, columns)` the loads, less the forces of the lifting.
        neumann: Solve_N on all dofs, for forces that do no work on the rigid modes.
    """

    def __init__(self, stack: ExitStack, subdomains: Subdomains, prefix: str) -> None:
        self.subdomains, self._stack, self._prefix = subdomains, stack, prefix
        self.transfer = transfer = subdomains.transfer
        stiffness = subdomains.space.stiffness
        self.forces = subdomains.loads.copy()
        self.forces[:, 0] -= stiffness @ subdomains.lifting
        pinned = subdomains.held.copy()
        pinned[subdomains.pins] = True
        # A free body in one piece has no interface to hold it.
        held = np.where(subdomains.is_whole_body, pinned, subdomains.held)
        held[transfer.boundary] = True
        self._interior = self.neumann = HeldSolver(stack, stiffness, held, prefix + "dirichlet_")
        if len(transfer.boundary):
            self.neumann = HeldSolver(stack, stiffness, pinned, prefix + "neumann_")
        self._inside = self._interior.free
        rows = stiffness[transfer.boundary]
        self._coupling = sp.csr_array(transfer.N.T @ rows[:, self._inside])
        self._on_interface = sp.csr_array(transfer.N.T @ rows[:, transfer.boundary] @ transfer.N)
        modes = subdomains.interface_modes
        self._mode_gram = splu(sp.csc_array(modes.T @ modes))

    def dirichlet(self, traces: Floats) -> tuple[Floats, Floats]:
        """Solve_D under the loads: the displacement `(dofs, columns)` and the reactions λ_D."""
        amplitudes = self._rigid_part(traces)
        strained = traces - self.subdomains.interface_modes @ amplitudes
        inner = self._interior.on_free(self.forces[self._inside] - self._coupling.T @ strained)
        displacement = self.subdomains.modes @ amplitudes
        displacement[self._inside] += inner
        displacement[self.transfer.boundary] = self.transfer.N @ traces
        reactions = self._on_interface @ strained + self._coupling @ inner
        return displacement, reactions - self.to_master(self.forces)

    def schur(self, traces: Floats) -> Floats:
        """S·traces: the reactions of Solve_D with no load.

        Rigid parts are taken out before and after, so that the round-off of a very stiff
        subdomain does not tie it to the ground.
        """
        modes = self.subdomains.interface_modes
        traces = traces - modes @ self._rigid_part(traces)
        inner = self._interior.on_free(self._coupling.T @ traces)
        reactions = self._on_interface @ traces - self._coupling @ inner
        return reactions - modes @ self._rigid_part(reactions)

    def energy(self, displacement: Floats) -> Floats:
        """This rank's part of each column's squared energy norm."""
        forces = self.subdomains.space.stiffness @ displacement
        return np.abs(np.einsum("dc,dc->c", displacement, forces))

    def to_master(self, forces: Floats) -> Floats:
        """Nᵀ applied to the interface rows of `(dofs, columns)`."""
        return self.transfer.N.T @ forces[self.transfer.boundary]

    def from_master(self, reactions: Floats) -> Floats:
        """M·reactions, as forces on all dofs."""
        forces = np.zeros((len(self.forces), reactions.shape[1]))
        forces[self.transfer.boundary] = self.transfer.M(reactions)
        return forces

    def tied_neumann(self) -> tuple[sp.csr_array, HeldSolver]:
        """Solve_N with the fine interface nodes tied to the master ones.

        Returns:
            The map from its unknowns, interior dofs then master ones, to all dofs; and its solver.
        """
        subdomains, N, count = self.subdomains, self.transfer.N.tocoo(), len(self._inside)
        held = np.concatenate([np.zeros(count, dtype=bool), subdomains.interface.held.ravel()])
        held[count + subdomains.interface_pins] = True
        rows = np.concatenate([self._inside, self.transfer.boundary[N.row]])
        columns = np.concatenate([np.arange(count), count + N.col])
        values = np.concatenate([np.ones(count), N.data])
        tie = sp.csr_array((values, (rows, columns)), (len(self.forces), len(held)))
        matrix = sp.csr_array(tie.T @ subdomains.space.stiffness @ tie)
        return tie, HeldSolver(self._stack, matrix, held, self._prefix + "neumann_")

    def _rigid_part(self, vector: Floats) -> Floats:
        return self._mode_gram.solve(self.subdomains.interface_modes.T @ vector)
