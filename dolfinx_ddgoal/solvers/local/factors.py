"""The two KSPs behind the subdomain problems of one rank. No communication."""

from contextlib import ExitStack

import numpy as np

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.solvers.local.constrained import ConstrainedSolver


class Factors:
    """Boundary vectors have the rows `Transfer.boundary`, and the others all dofs.

    Attributes:
        constrained: `(dofs,)` the dofs that the Dirichlet problem does not solve for.
        rows: the boundary rows of the stiffness matrix.
        interior: solves the Dirichlet problem with zero on the boundary.
        neumann: gives the displacement, up to rigid modes, under forces that do no work on them.
    """

    def __init__(self, stack: ExitStack, subdomains: Subdomains, prefix: str) -> None:
        stiffness, self._boundary = subdomains.space.stiffness, subdomains.transfer.boundary
        pinned = subdomains.constrained.copy()
        pinned[subdomains.pins] = True
        # A free body in one piece has no interface to hold it.
        self.constrained = np.where(subdomains.is_whole_body, pinned, subdomains.constrained)
        self.constrained[self._boundary] = True
        self.rows = stiffness[self._boundary]
        width = subdomains.interface.width
        self.neumann = self.interior = ConstrainedSolver(
            stack, stiffness, self.constrained, prefix + "dirichlet_", width
        )
        if len(self._boundary):
            self.neumann = ConstrainedSolver(stack, stiffness, pinned, prefix + "neumann_", width)

    def schur(self, traces: Floats) -> Floats:
        """The boundary forces that hold these boundary displacements."""
        displacement = self.interior(self.rows.T @ -traces)
        displacement[self._boundary] = traces
        return self.rows @ displacement

    def release(self) -> None:
        """Free the sparse factors until the next solve, which then has to compute them again."""
        self.interior.release()
        self.neumann.release()
