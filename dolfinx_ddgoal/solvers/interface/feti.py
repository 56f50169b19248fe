"""Block FETI with the Dirichlet preconditioner."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.solvers.interface.block_cg import BlockCG
from dolfinx_ddgoal.solvers.interface.coarse import CoarseSpace, RigidModeProjector
from dolfinx_ddgoal.solvers.local.problems import LocalProblems
from dolfinx_ddgoal.solvers.local.spring_modes import SpringModes
from dolfinx_ddgoal.solvers.petsc import ShellOperator


class FETI:
    """Iterates on the balanced reactions λ_N. Everything here is collective.

    They are kept per copy, as Bᵀ times the multipliers, so cross points need no special case. The
    residual is the opposite of the jump of u_N. Both are extended as in `RigidModeProjector`.

    Behind a nested interface, Solve_N ties the fine nodes to the master ones by N. Loading them
    through M instead, as the paper does, would spread the reaction at a corner over both its
    sides, and the iterations would converge to a field that fails the patch test.
    """

    def __init__(self, stack: ExitStack, local: LocalProblems, prefix: str) -> None:
        subdomains = local.subdomains
        self.local, self._scaling = local, subdomains.scaling
        self._size, self._neumann = subdomains.interface.size, local.neumann
        self._pinned: Callable[[Floats], Floats] = local.factors.neumann
        self._is_tied = bool(subdomains.nested.any())
        with together(subdomains.comm):
            if self._is_tied:
                tie, solve = local.tied_neumann()
                self._pinned = lambda forces: tie @ solve(tie.T @ forces)
                self._neumann = SpringModes(subdomains, self._pinned)
        space = CoarseSpace(subdomains, self._neumann)
        self.projector = RigidModeProjector(stack, subdomains, space, prefix, local.schur_of_sparse)

        displacement, reactions = local.dirichlet(subdomains.guess())
        reactions = self.projector.at_rest(self._scaling.balanced(reactions), local.forces)
        neumann = self._solve(reactions, local.forces)
        energy = local.energy(displacement) + local.energy(neumann)
        energy += np.sum(reactions[self._size :] ** 2, axis=0)
        residual = -self.projector.gaps(self._traces_of(neumann, reactions))
        flexibility = ShellOperator(stack, subdomains.comm, len(reactions), self._flexibility)
        self.cg = BlockCG(
            subdomains.comm, flexibility, self._precondition, reactions, residual, energy
        )

    def traces(self) -> Floats:
        """The interface values of u_D: the average of those of u_N."""
        neumann = self._solve(self.cg.solution, self.local.forces)
        aligned = self.projector.aligned(self._traces_of(neumann, self.cg.solution))
        return self._scaling.average(aligned[: self._size])

    def balanced_reactions(self, dirichlet_reactions: Floats) -> Floats:
        """λ_N, which FETI has without λ_D."""
        return self._scaling.balanced(self.cg.solution[: self._size])

    def response(self, reactions: Floats) -> Floats:
        """The displacement, on all dofs, under interface forces alone."""
        return self._neumann(self.local.from_master(reactions))

    def _solve(self, reactions: Floats, loads: Floats | float) -> Floats:
        return self._pinned(loads + self.local.from_master(reactions[: self._size]))

    def _traces_of(self, displacement: Floats, reactions: Floats) -> Floats:
        traces = self.local.transfer.M_transpose(displacement[self.local.transfer.boundary])
        return self._extended(traces, reactions)

    def _extended(self, vector: Floats, other: Floats) -> Floats:
        """An interface vector with the springs' rows of another, whose flexibility is one."""
        return np.vstack([vector, other[self._size :]])

    def _flexibility(self, reactions: Floats) -> Floats:
        if self._is_tied:
            return self.projector.gaps(self._traces_of(self._solve(reactions, 0.0), reactions))
        traces = self.local.flexibility(reactions[: self._size])
        return self.projector.gaps(self._extended(traces, reactions))

    def _precondition(self, residual: Floats) -> tuple[Floats, Floats]:
        forces = self._scaling.balanced(self.local.schur(residual[: self._size]))
        z = self.projector.equilibrated(self._extended(forces, residual))
        return z, np.sum(residual * z, axis=0)
