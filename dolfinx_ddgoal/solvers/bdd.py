"""Block balancing domain decomposition: Algorithm 2 of the paper."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.core.arrays import Floats, Ints, ranges
from dolfinx_ddgoal.solvers.block_cg import BlockCG
from dolfinx_ddgoal.solvers.coarse import CoarseProblem, CoarseSpace, RigidModeProjector
from dolfinx_ddgoal.solvers.local import LocalProblems
from dolfinx_ddgoal.solvers.petsc import ShellOperator

_COLUMNS_AT_ONCE = 16
# The averaged modes of small or checkerboard subdomains are dependent, so the coarse matrix may be
# singular. It is shifted by this fraction of its entries, just above their round-off.
_SHIFT = 1e-13


class BDD:
    """Iterates on the continuous interface displacement U. Everything here is collective.

    The residual is the opposite of the sum of the reactions, shared out among the copies, so that
    its dot product with a continuous vector needs no further exchange.
    """

    def __init__(self, stack: ExitStack, local: LocalProblems, prefix: str) -> None:
        subdomains = local.subdomains
        interface, space = subdomains.interface, CoarseSpace(subdomains)
        self.local, self._scaling, self._basis = local, subdomains.scaling, space.averaged
        self.projector = RigidModeProjector(stack, subdomains, space, prefix)
        piece = np.repeat(interface.piece, interface.width)
        self._schur_basis = _schur_times_sparse(local.schur, piece, self._basis)
        sizes = abs(space.modes).sign().T @ (self._scaling.stiffness * self._scaling.weights)
        shift = _SHIFT * np.where(sizes > 0, sizes, 1.0)[space.own, 0]
        self._coarse = CoarseProblem(stack, space, self._basis.T @ self._schur_basis, prefix, shift)

        traces = subdomains.guess()
        displacement, reactions = local.dirichlet(traces)
        amplitudes = self._coarse(-(self._basis.T @ reactions))
        correction = self._basis @ amplitudes
        energy = local.energy(displacement) + np.abs(np.sum(correction * reactions, axis=0))
        residual = -self._scaling.share(reactions + self._schur_basis @ amplitudes)
        schur = ShellOperator(stack, subdomains.comm, interface.size, self._assembled_schur)
        self.cg = BlockCG(
            subdomains.comm, schur, self._precondition, traces + correction, residual, energy
        )

    def traces(self) -> Floats:
        """The interface values of u_D."""
        return self._scaling.average(self.cg.solution)

    def balanced_reactions(self, dirichlet_reactions: Floats) -> Floats:
        """λ_N, given λ_D."""
        return self._scaling.balanced(dirichlet_reactions)

    def response(self, reactions: Floats) -> Floats:
        """The displacement, on all dofs, under interface forces alone."""
        return self.local.neumann(self.local.from_master(reactions))

    def _assembled_schur(self, traces: Floats) -> Floats:
        return self._scaling.share(self.local.schur(traces))

    def _precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        transfer = self.local.transfer
        z = self._scaling.average(transfer.M_transpose(self.response(residual)[transfer.boundary]))
        # The residual's own coarse part is round-off, but left alone it would end the convergence.
        z += self._basis @ self._coarse(self._basis.T @ residual - self._schur_basis.T @ z)
        return z, np.sum(residual * z, axis=0)


def _schur_times_sparse(
    schur: Callable[[Floats], Floats], piece: Ints, matrix: sp.csr_array
) -> sp.csr_array:
    """S·matrix, with as many solves as the most columns that reach any one subdomain.

    Args:
        piece: `(interface size,)` the piece of each row.
    """
    entries = matrix.tocoo()
    pairs, pair = np.unique(piece[entries.row] * matrix.shape[1] + entries.col, return_inverse=True)
    owner, column = np.divmod(pairs, max(matrix.shape[1], 1))
    counts = np.bincount(owner, minlength=piece.max(initial=0) + 1)
    starts = np.cumsum(counts) - counts
    slot = np.arange(len(pairs)) - starts[owner]
    width = counts.max()
    packed = sp.csc_array((entries.data, (entries.row, slot[pair])), (len(piece), width))
    indptr = np.concatenate([[0], np.cumsum(counts[piece])])
    values = np.empty(indptr[-1])
    for first in range(0, width, _COLUMNS_AT_ONCE):
        block = schur(packed[:, first : first + _COLUMNS_AT_ONCE].toarray())
        row, local = np.nonzero(first + np.arange(block.shape[1]) < counts[piece, None])
        values[indptr[row] + first + local] = block[row, local]
    columns = column[ranges(starts[piece], counts[piece])]
    return sp.csr_array((values, columns, indptr), matrix.shape)
