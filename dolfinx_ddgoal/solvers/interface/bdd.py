"""Block balancing domain decomposition: Algorithm 2 of the paper."""

from contextlib import ExitStack

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.solvers.interface.block_cg import BlockCG
from dolfinx_ddgoal.solvers.interface.coarse import CoarseProblem, CoarseSpace, RigidModeProjector
from dolfinx_ddgoal.solvers.local.problems import LocalProblems
from dolfinx_ddgoal.solvers.petsc import ShellOperator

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
        interface, free = subdomains.interface, CoarseSpace(subdomains, local.neumann)
        self.projector = RigidModeProjector(stack, subdomains, free, prefix)
        # A supported subdomain bends like a cantilever, and without modes of its own each one
        # would add an iteration or so.
        space = CoarseSpace(subdomains, local.neumann, subdomains.resisted_modes())
        self.local, self._scaling, self._basis = local, subdomains.scaling, space.averaged
        self._schur_basis = local.schur_of_sparse(self._basis)
        sizes = abs(space.modes).sign().T @ (self._scaling.stiffness * self._scaling.weights)
        shift = _SHIFT * np.where(sizes > 0, sizes, 1.0)[space.own, 0]
        self._coarse = CoarseProblem(stack, space, self._basis.T @ self._schur_basis, prefix, shift)

        self._is_rough = False
        traces = subdomains.guess()
        displacement, reactions = local.dirichlet(traces)
        correction, residual = self._coarse_step(reactions)
        energy = local.energy(displacement) + np.abs(np.sum(correction * reactions, axis=0))
        schur = ShellOperator(stack, subdomains.comm, interface.size, self._assembled_schur)
        self.cg = BlockCG(
            subdomains.comm, schur, self._precondition, traces + correction, residual, energy
        )

    def traces(self) -> Floats:
        """The interface values of u_D."""
        return self._scaling.average(self.cg.solution)

    def needs_restart(self, true_error: Floats) -> bool:
        """Whether round-off has misled or halted the iterations, given `Fields.solver_error`."""
        has_stalled = bool(self.cg.is_stalled.any()) and not self._is_rough
        return has_stalled or self.cg.has_drifted(true_error)

    def restart(self, unbalanced: Floats, true_error: Floats) -> None:
        """Go on from `Fields.unbalanced`, and from now on take the reactions from stresses too."""
        self._is_rough = True
        residual = -self._scaling.share(self.local.reactions_under(unbalanced))
        self.cg.restart(self.traces(), residual, true_error)

    def balanced_reactions(self, dirichlet_reactions: Floats) -> Floats:
        """λ_N, given λ_D."""
        return self._scaling.balanced(dirichlet_reactions)

    def response(self, reactions: Floats) -> Floats:
        """The displacement, on all dofs, under interface forces alone."""
        return self.local.neumann(self.local.from_master(reactions))

    def _coarse_step(self, reactions: Floats) -> tuple[Floats, Floats]:
        """The change of the traces that balances these reactions, and the residual after it."""
        amplitudes = self._coarse(-(self._basis.T @ reactions))
        residual = -self._scaling.share(reactions + self._schur_basis @ amplitudes)
        return self._basis @ amplitudes, residual

    def _assembled_schur(self, traces: Floats) -> Floats:
        schur = self.local.refined_schur if self._is_rough else self.local.schur
        return self._scaling.share(schur(traces))

    def _precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        balanced = residual
        if self._is_rough:
            # The coarse problem is then inexact too, and this keeps the preconditioner symmetric.
            amplitudes = self._coarse(self._basis.T @ residual)
            balanced = residual - self._scaling.share(self._schur_basis @ amplitudes)
        z = self._scaling.average(self.local.flexibility(balanced))
        # The residual's own coarse part is round-off, but left alone it would end the convergence.
        z += self._basis @ self._coarse(self._basis.T @ residual - self._schur_basis.T @ z)
        return z, np.sum(residual * z, axis=0)
