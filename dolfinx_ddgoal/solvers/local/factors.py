"""The factors behind the subdomain problems of one rank. No communication.

`Factors` keeps one for the Dirichlet problem and one for the Neumann problem. Where the interface
is short, `CondensedFactors` gets both from one factorisation.
"""

from contextlib import ExitStack, suppress

import numpy as np
import scipy.linalg

from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.kernels.arrays import Bools, Floats
from dolfinx_ddgoal.solvers import petsc
from dolfinx_ddgoal.solvers.cholesky.factor import Cholesky
from dolfinx_ddgoal.solvers.local.constrained import ConstrainedSolver

# A dense Schur complement may have this many entries per unknown: about as the sparse factor has.
_DENSE_ENTRIES_PER_DOF = 50


class Factors:
    """Boundary vectors have the rows `Transfer.boundary`, and the others all dofs.

    Attributes:
        constrained: `(dofs,)` the dofs that the Dirichlet problem does not solve for.
        rows: the boundary rows of the stiffness matrix.
        interior: solves the Dirichlet problem with zero on the boundary.
    """

    def __init__(self, stack: ExitStack, subdomains: Subdomains, prefix: str) -> None:
        self._stack, self._prefix, self._block = stack, prefix, subdomains.interface.width
        self._stiffness, self._boundary = subdomains.space.stiffness, subdomains.transfer.boundary
        self._pinned = subdomains.constrained.copy()
        self._pinned[subdomains.pins] = True
        # A free body in one piece has no interface to hold it.
        self.constrained = np.where(subdomains.is_whole_body, self._pinned, subdomains.constrained)
        self.constrained[self._boundary] = True
        self.rows = self._stiffness[self._boundary]
        self._factor(subdomains)

    def schur(self, traces: Floats) -> Floats:
        """The boundary forces that hold these boundary displacements."""
        displacement = self.interior(self.rows.T @ -traces)
        displacement[self._boundary] = traces
        return self.rows @ displacement

    def release(self) -> None:
        """Free the sparse factors until the next solve, which then has to compute them again."""
        self.interior.release()
        self._neumann.release()

    def neumann(self, forces: Floats) -> Floats:
        """The displacement, up to rigid modes, under forces that do no work on them."""
        return self._neumann(forces)

    def flexibility(self, reactions: Floats) -> Floats:
        """The same from boundary forces to boundary displacements."""
        forces = np.zeros((len(self.constrained), reactions.shape[1]))
        forces[self._boundary] = reactions
        return self._neumann(forces)[self._boundary]

    def _factor(self, subdomains: Subdomains) -> None:
        self.interior = self._solver(self.constrained, "dirichlet_")
        self._neumann = (
            self._solver(self._pinned, "neumann_") if len(self._boundary) else self.interior
        )

    def _solver(self, constrained: Bools, name: str) -> ConstrainedSolver | Cholesky:
        prefix = self._prefix + name
        return ConstrainedSolver(self._stack, self._stiffness, constrained, prefix, self._block)


class CondensedFactors(Factors):
    """The elimination leaves the Schur complement on the boundary, so iterations are dense."""

    def schur(self, traces: Floats) -> Floats:
        """The boundary forces that hold these boundary displacements."""
        return self._complement @ traces

    def neumann(self, forces: Floats) -> Floats:
        """The displacement, up to rigid modes, under forces that do no work on them."""
        if self._cholesky is None:
            return super().neumann(forces)
        traces = self.flexibility(forces[self._boundary] - self.rows @ self.interior(forces))
        displacement = self.interior(forces - self.rows.T @ traces)
        displacement[self._boundary] = traces
        return displacement

    def flexibility(self, reactions: Floats) -> Floats:
        """The same from boundary forces to boundary displacements."""
        if self._cholesky is None:
            return super().flexibility(reactions)
        traces = np.zeros(reactions.shape)
        traces[self._loose] = scipy.linalg.cho_solve(
            self._cholesky, reactions[self._loose], check_finite=False
        )
        return traces

    def _factor(self, subdomains: Subdomains) -> None:
        constrained = self.constrained.copy()
        constrained[self._boundary] = False
        self.interior = factor = Cholesky(self._stiffness, constrained, self._block, self._boundary)
        self._neumann = factor
        self._complement = factor.schur_complement()
        self._loose = np.delete(np.arange(len(self._boundary)), subdomains.boundary_pins)
        regular = self._complement[np.ix_(self._loose, self._loose)]
        try:
            self._cholesky = scipy.linalg.cho_factor(regular.T, overwrite_a=True)
        except (np.linalg.LinAlgError, ValueError):
            # Round-off from a contrast inside a subdomain. The sparse factorisation pivots.
            self._cholesky, self._neumann = None, self._solver(self._pinned, "neumann_")


def factorise(stack: ExitStack, subdomains: Subdomains, prefix: str) -> Factors:
    """The faster of the two, unless PETSc's options address one of the local solvers."""
    boundary, dofs = len(subdomains.transfer.boundary), np.count_nonzero(~subdomains.constrained)
    is_short = 0 < boundary <= dofs / 2 and boundary**2 <= _DENSE_ENTRIES_PER_DOF * dofs
    is_chosen = petsc.has_options(prefix + "dirichlet_", prefix + "neumann_")
    if is_short and not is_chosen:
        with suppress(np.linalg.LinAlgError):
            return CondensedFactors(stack, subdomains, prefix)
    return Factors(stack, subdomains, prefix)
