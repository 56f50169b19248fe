"""The paper's Solve_D and Solve_N, for all subdomains of a rank at once. No communication."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.kernels.arrays import Floats, ranges
from dolfinx_ddgoal.solvers.local.constrained import ConstrainedSolver
from dolfinx_ddgoal.solvers.local.factors import Factors
from dolfinx_ddgoal.solvers.local.iterative_refinement import solve_with_refinement
from dolfinx_ddgoal.solvers.local.spring_modes import SpringModes

_COLUMNS_AT_ONCE = 16


class LocalProblems:
    """Subdomain problems for the part of the displacement that vanishes on the supports.

    Attributes:
        forces: `(dofs, columns)` the loads, less the forces of the lifting.
        neumann: Solve_N.
    """

    def __init__(self, stack: ExitStack, subdomains: Subdomains, prefix: str) -> None:
        self.subdomains, self._stack, self._prefix = subdomains, stack, prefix
        self.transfer = subdomains.transfer
        self.forces = subdomains.loads.copy()
        self.forces[:, FORWARD] -= subdomains.space.stiffness @ subdomains.lifting
        self.factors = Factors(stack, subdomains, prefix)
        self.neumann = SpringModes(subdomains, self.factors.neumann)
        self._clamped = self.interior(self.forces)
        self._modes, self._interface_modes = subdomains.modes, subdomains.interface_modes
        self._pull: sp.csr_array | None = None
        if (springs := subdomains.space.springs) is not None:
            self._keep_soft_modes(springs)
        self._mode_gram = splu(sp.csc_array(self._interface_modes.T @ self._interface_modes))

    def interior(self, forces: Floats) -> Floats:
        """Solve_D with zero on the interface."""
        displacement, is_whole = self.factors.interior(forces), self.subdomains.is_whole_body
        if self.subdomains.space.springs is not None and is_whole.any():
            displacement += self.neumann.settlement(forces * is_whole[:, None])
        return displacement

    def dirichlet(self, traces: Floats) -> tuple[Floats, Floats]:
        """Solve_D under the loads: the displacement `(dofs, columns)` and the reactions λ_D."""
        N, boundary, rows = self.transfer.N, self.transfer.boundary, self.factors.rows
        amplitudes = self._rigid_part(traces)
        strained = N @ (traces - self._interface_modes @ amplitudes)
        pull = 0.0 if self._pull is None else self._pull @ amplitudes
        displacement = self._clamped - self.factors.interior(rows.T @ strained + pull)
        displacement[boundary] = strained
        reactions = N.T @ (rows @ displacement) - self.to_master(self.forces - pull)
        displacement += self._modes @ amplitudes
        displacement[boundary] = N @ traces
        return displacement, reactions

    def reactions_under(self, forces: Floats) -> Floats:
        """The reactions of Solve_D under these forces, with zero on the interface."""
        resistance = self.factors.rows @ self.interior(forces)
        return self.transfer.N.T @ resistance - self.to_master(forces)

    def schur(self, traces: Floats) -> Floats:
        """S·traces: the reactions of Solve_D with no load.

        Rigid parts are taken out before and after, so that the round-off of a very stiff
        subdomain does not tie it to the ground, or drown the weak springs that do.
        """
        modes, amplitudes = self._interface_modes, self._rigid_part(traces)
        traces = traces - modes @ amplitudes
        reactions = self.transfer.N.T @ self.factors.schur(self.transfer.N @ traces)
        reactions -= modes @ self._rigid_part(reactions)
        if self._pull is not None:
            reactions += self._schur_modes @ amplitudes
            reactions += modes @ self._mode_gram.solve(self._schur_modes.T @ traces)
        return reactions

    def refined_schur(self, traces: Floats) -> Floats:
        """S·traces from stresses, which keep the digits that a slender part's factors lose."""
        space, strained = self.subdomains.space, self.transfer.N @ traces
        displacement = -self.factors.interior(self.factors.rows.T @ strained)
        displacement[self.transfer.boundary] = strained
        stress = space.stress(displacement)
        forces = -space.resistance(displacement, stress)
        change, stress = solve_with_refinement(space, self.factors.interior, forces, stress)
        return self.to_master(space.resistance(displacement + change, stress))

    def schur_of_sparse(self, matrix: sp.csr_array) -> sp.csr_array:
        """S·matrix, with as many solves as the most columns that reach any one subdomain."""
        piece = np.repeat(self.subdomains.interface.piece, self.subdomains.interface.width)
        entries = matrix.tocoo()
        pairs, pair = np.unique(
            piece[entries.row] * matrix.shape[1] + entries.col, return_inverse=True
        )
        owner, column = np.divmod(pairs, max(matrix.shape[1], 1))
        counts = np.bincount(owner, minlength=piece.max(initial=0) + 1)
        starts = np.cumsum(counts) - counts
        slot = np.arange(len(pairs)) - starts[owner]
        width = counts.max()
        packed = sp.csc_array((entries.data, (entries.row, slot[pair])), (len(piece), width))
        indptr = np.concatenate([[0], np.cumsum(counts[piece])])
        values = np.empty(indptr[-1])
        for first in range(0, width, _COLUMNS_AT_ONCE):
            block = self.schur(packed[:, first : first + _COLUMNS_AT_ONCE].toarray())
            row, local = np.nonzero(first + np.arange(block.shape[1]) < counts[piece, None])
            values[indptr[row] + first + local] = block[row, local]
        columns = column[ranges(starts[piece], counts[piece])]
        kind = np.int32 if max(len(values), *matrix.shape) < 2**31 else np.int64
        return sp.csr_array((values, columns.astype(kind), indptr.astype(kind)), matrix.shape)

    def flexibility(self, reactions: Floats) -> Floats:
        """The traces of the pinned Solve_N under interface forces alone, which go through M."""
        displacement = self.factors.neumann(self.from_master(reactions))
        return self.transfer.M_transpose(displacement[self.transfer.boundary])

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

    def tied_neumann(self) -> tuple[sp.csr_array, ConstrainedSolver]:
        """Solve_N with the fine interface nodes tied to the master ones.

        Returns:
            The map from its unknowns, interior dofs then master ones, to all dofs; and its solver.
        """
        inside = np.flatnonzero(~self.factors.constrained)
        subdomains, N, count = self.subdomains, self.transfer.N.tocoo(), len(inside)
        constrained = np.concatenate(
            [np.zeros(count, dtype=bool), subdomains.interface.constrained.ravel()]
        )
        constrained[count + subdomains.interface_pins] = True
        rows = np.concatenate([inside, self.transfer.boundary[N.row]])
        columns = np.concatenate([np.arange(count), count + N.col])
        values = np.concatenate([np.ones(count), N.data])
        tie = sp.csr_array((values, (rows, columns)), (len(self.forces), len(constrained)))
        matrix = sp.csr_array(tie.T @ subdomains.space.stiffness @ tie)
        return tie, ConstrainedSolver(self._stack, matrix, constrained, self._prefix + "neumann_")

    def _keep_soft_modes(self, springs: sp.csr_array) -> None:
        """Take out only the modes on the interface whose springs are weaker than one node."""
        subdomains, kernels = self.subdomains, self.subdomains.kernels
        sizes = abs(self._modes)
        softest = np.full(len(kernels.count), np.inf)
        np.minimum.at(softest, subdomains.dof_piece, subdomains.space.stiffness.diagonal())
        is_soft = sizes.multiply(abs(springs) @ sizes).sum(axis=0) < np.repeat(
            softest, kernels.count
        )
        soft = np.flatnonzero(is_soft & (abs(self._interface_modes).sum(axis=0) > 0))
        pull = springs @ kernels.packed(self._modes)
        reactions = pull[self.transfer.boundary] - self.factors.rows @ self.factors.interior(pull)
        reactions = self.transfer.N.T @ reactions
        self._schur_modes = kernels.matrix(subdomains.copy_piece, reactions)[:, soft]
        self._modes, self._interface_modes = self._modes[:, soft], self._interface_modes[:, soft]
        self._pull = springs @ self._modes

    def _rigid_part(self, vector: Floats) -> Floats:
        return self._mode_gram.solve(self._interface_modes.T @ vector)
