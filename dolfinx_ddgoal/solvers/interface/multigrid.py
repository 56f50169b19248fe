"""PETSc's algebraic multigrid, for a coarse problem that is too large to factor."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import library_call, unchecked
from dolfinx_ddgoal.solvers.petsc import DirectSolver, sparse_matrix

# The subdomains' balance rests on these solves, so they go down to round-off.
_RTOL, _MOST_ITERATIONS = 1e-13, 300


class MultigridSolver:
    """Conjugate gradients with GAMG. If they ever fail, a factorisation takes over. Collective.

    Args:
        rows: this rank's rows, with global column numbers.
        soft: `(rows, count)` vectors of little energy, which the coarser levels must hold.

    Attributes:
        iterations: the most that a solve has taken.
        direct: the factorisation, once it has taken over.
    """

    def __init__(
        self, stack: ExitStack, comm: MPI.Comm, rows: sp.csr_array, prefix: str, soft: Floats
    ) -> None:
        self._comm, self._system = comm, (stack, comm, rows, prefix)
        self.iterations = 0
        self.direct: DirectSolver | None = None
        values, turn = np.linalg.eigh(total(comm, soft.T @ soft))
        kept = values > 1e-12 * values.max()
        orthonormal = soft @ (turn[:, kept] / np.sqrt(values[kept]))

        def owned(item: PETSc.Object) -> PETSc.Object:
            stack.callback(item.destroy)
            return item

        with library_call(comm):
            plain = unchecked(comm)
            matrix = owned(sparse_matrix(plain, rows))
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            self._x, self._b = map(owned, matrix.createVecs())
            vectors = [owned(self._x.duplicate()) for _ in orthonormal.T]
            for vector, column in zip(vectors, orthonormal.T, strict=True):
                vector.array[:] = column
            matrix.setNearNullSpace(owned(PETSc.NullSpace().create(vectors=vectors, comm=plain)))
            self._ksp = ksp = owned(PETSc.KSP().create(plain))
            ksp.setOptionsPrefix(prefix)
            ksp.setOperators(matrix)
            ksp.setType("cg")
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            ksp.setTolerances(rtol=_RTOL, atol=0.0, max_it=_MOST_ITERATIONS)
            owned(ksp.getPC()).setType("gamg")
            ksp.setUp()

    def __call__(self, columns: Floats) -> Floats:
        """Solve for each column."""
        solution = np.zeros(columns.shape)
        for k in range(columns.shape[1] if self.direct is None else 0):
            with library_call(self._comm):
                self._b.array[:] = columns[:, k]
                self._ksp.solve(self._b, self._x)
            self.iterations = max(self.iterations, self._ksp.getIterationNumber())
            if self._ksp.getConvergedReason() < 0:
                self.direct = DirectSolver(*self._system)
                break
            solution[:, k] = self._x.array_r
        return solution if self.direct is None else self.direct(columns)
