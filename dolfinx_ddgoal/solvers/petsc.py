"""PETSc's solvers and shell matrices on blocks of NumPy columns. `stack` frees what they make."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_ddgoal.core.arrays import Floats
from dolfinx_ddgoal.errors import InputError

_MUMPS_ORDERING, _AMD, _MUMPS_EXTRA_MEMORY = 7, 0, 14


@contextmanager
def _dense(comm: MPI.Comm, columns: Floats, rows: int) -> Iterator[PETSc.Mat]:
    """A matrix that shares its memory with a Fortran-ordered array; `rows` is over all ranks."""
    size = ((len(columns), rows), (PETSc.DECIDE, columns.shape[1]))
    matrix = PETSc.Mat().createDense(size, array=columns if columns.size else None, comm=comm)
    try:
        matrix.assemble()
        yield matrix
    finally:
        matrix.destroy()


class DirectSolver:
    """A KSP for a symmetric matrix: Cholesky, unless PETSc's options under `prefix` say otherwise.

    Args:
        rows: this rank's rows, with global column numbers.
    """

    def __init__(self, stack: ExitStack, comm: MPI.Comm, rows: sp.csr_array, prefix: str) -> None:
        self._comm, self._prefix = comm, prefix
        local, self._size = rows.shape
        if self._size == 0:
            return
        rows.sort_indices()
        index = PETSc.IntType
        csr = (
            rows.indptr.astype(index, copy=False),
            rows.indices.astype(index, copy=False),
            rows.data,
        )
        size = ((local, self._size),) * 2
        if comm.size == 1:
            matrix = PETSc.Mat().createAIJWithArrays(size, csr, comm=comm)
        else:
            matrix = PETSc.Mat().createAIJ(size, csr=csr, comm=comm)
        stack.callback(matrix.destroy)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._ksp = ksp = PETSc.KSP().create(comm)
        stack.callback(ksp.destroy)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        pc = ksp.getPC()
        stack.callback(pc.destroy)
        pc.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        elif comm.size > 1:
            pc.setType("redundant")
        with self._explained():
            ksp.setFromOptions()
            if pc.getType() == "cholesky" and pc.getFactorSolverType() == "mumps":
                pc.setFactorSetUpSolverType()
                factor = pc.getFactorMatrix()
                # On many small blocks, nested dissection costs more than it saves.
                factor.setMumpsIcntl(_MUMPS_ORDERING, _AMD)
                factor.setMumpsIcntl(_MUMPS_EXTRA_MEMORY, 20 if comm.size == 1 else 200)
                factor.destroy()
            ksp.setUp()
        if pc.getFailedReason():
            raise InputError(self._failure(f"PC failure {pc.getFailedReason()}"))

    def __call__(self, columns: Floats) -> Floats:
        """Solve for all columns at once."""
        solution = np.zeros(columns.shape, order="F")
        if self._size and columns.shape[1]:
            with (
                _dense(self._comm, np.asfortranarray(columns), self._size) as right,
                _dense(self._comm, solution, self._size) as left,
            ):
                self._ksp.matSolve(right, left)
        return solution

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            raise InputError(self._failure(str(error).splitlines()[-1])) from error

    def _failure(self, cause: str) -> str:
        return (
            f"PETSc could not set up the solver with options prefix {self._prefix} ({cause}). "
            "Check those options, and that no part of the model is nearly free to move."
        )


class _ShellContext:
    """PETSc's callbacks for the product with a vector and with a dense block."""

    def __init__(self, action: Callable[[Floats], Floats]) -> None:
        self.action = action

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.action(x.array_r[:, None])[:, 0]

    def productSetFromOptions(self, _: PETSc.Mat, kind: str, *operands: PETSc.Mat) -> bool:
        return kind == "AB"

    def productSymbolic(
        self, _: PETSc.Mat, product: PETSc.Mat, kind: str, *operands: PETSc.Mat
    ) -> None:
        product.setSizes(operands[1].getSizes())
        product.setType("dense")
        product.setUp()
        product.assemble()

    def productNumeric(
        self, _: PETSc.Mat, product: PETSc.Mat, kind: str, *operands: PETSc.Mat
    ) -> None:
        product.getDenseArray()[:] = self.action(operands[1].getDenseArray(readonly=True))


class ShellOperator:
    """A square PETSc shell matrix that applies `action` to all columns of a block at once."""

    def __init__(
        self, stack: ExitStack, comm: MPI.Comm, local_size: int, action: Callable[[Floats], Floats]
    ) -> None:
        self._comm, self._size = comm, comm.allreduce(local_size)
        size = ((local_size, self._size),) * 2
        self.matrix = PETSc.Mat().createPython(size, _ShellContext(action), comm=comm)
        stack.callback(self.matrix.destroy)
        self.matrix.setUp()

    def __call__(self, columns: Floats) -> Floats:
        """The product with a block. Collective."""
        if self._size == 0:
            return columns
        with _dense(self._comm, np.asfortranarray(columns), self._size) as block:
            product = self.matrix.matMult(block)
            result = np.array(product.getDenseArray(readonly=True))
            product.destroy()
        return result
