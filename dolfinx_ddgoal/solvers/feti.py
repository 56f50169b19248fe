"""Block FETI with the Dirichlet preconditioner."""

from contextlib import ExitStack

import numpy as np

from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.core.parallel import together
from dolfinx_ddgoal.solvers.block_cg import BlockCG
from dolfinx_ddgoal.solvers.coarse import CoarseSpace, RigidModeProjector
from dolfinx_ddgoal.solvers.local import LocalProblems
from dolfinx_ddgoal.solvers.petsc import ShellOperator


class FETI:
    """Iterates on the balanced reactions λ_N. Everything here is collective.

    They are kept per copy, as Bᵀ times the multipliers, so cross points need no special case. The
    residual is the opposite of the jump of u_N.

    Behind a nested interface, Solve_N ties the fine nodes to the master ones by N. Loading them
    through M instead, as the paper does, would spread the reaction at a corner over both its
    sides, and the iterations would converge to a field that fails the patch test.
    """

    def __init__(self, stack: ExitStack, local: LocalProblems, prefix: str) -> None:
        subdomains = local.subdomains
        self.local, self._scaling = local, subdomains.scaling
        space = CoarseSpace(subdomains)
        self.projector = RigidModeProjector(stack, subdomains, space, prefix, local.schur_of_sparse)
        with together(subdomains.comm):
            self._tied = local.tied_neumann() if subdomains.nested.any() else None

        displacement, reactions = local.dirichlet(subdomains.guess())
        reactions = self._scaling.balanced(reactions)
        for _ in range(2):
            reactions = self.projector.equilibrated(reactions, local.forces)
        neumann = self._solve(reactions, local.forces)
        energy = local.energy(displacement) + local.energy(neumann)
        residual = -self._scaling.jump(self._aligned_traces(neumann))
        size = subdomains.interface.size
        flexibility = ShellOperator(stack, subdomains.comm, size, self._flexibility)
        self.cg = BlockCG(
            subdomains.comm, flexibility, self._precondition, reactions, residual, energy
        )

    def traces(self) -> Floats:
        """The interface values of u_D: the average of those of u_N."""
        neumann = self._solve(self.cg.solution, self.local.forces)
        return self._scaling.average(self._aligned_traces(neumann))

    def balanced_reactions(self, dirichlet_reactions: Floats) -> Floats:
        """λ_N, which FETI has without λ_D."""
        return self._scaling.balanced(self.cg.solution)

    def response(self, reactions: Floats) -> Floats:
        """The displacement, on all dofs, under interface forces alone."""
        return self._solve(reactions, 0.0)

    def _solve(self, reactions: Floats, loads: Floats | float) -> Floats:
        forces = loads + self.local.from_master(reactions)
        if self._tied is None:
            return self.local.factors.neumann(forces)
        tie, solve = self._tied
        return tie @ solve(tie.T @ forces)

    def _aligned_traces(self, displacement: Floats) -> Floats:
        transfer = self.local.transfer
        return self.projector.aligned(transfer.M_transpose(displacement[transfer.boundary]))

    def _flexibility(self, reactions: Floats) -> Floats:
        if self._tied is None:
            return self._scaling.jump(self.projector.aligned(self.local.flexibility(reactions)))
        return self._scaling.jump(self._aligned_traces(self.response(reactions)))

    def _precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        z = self.projector.equilibrated(self._scaling.balanced(self.local.schur(residual)))
        return z, np.sum(residual * z, axis=0)
