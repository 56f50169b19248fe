"""PETSc's solvers and shell matrices on blocks of NumPy columns. `stack` frees what they make."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_ddgoal.core.arrays import Floats, Ints
from dolfinx_ddgoal.errors import InputError

# MUMPS's ICNTL numbers, and values for them.
_ORDERING, _EXTRA_MEMORY, _BLOCKS, _SCHUR_PHASE = 7, 14, 15, 26
_MINIMUM_FILL, _INTERIOR_ONLY = 2, 0


def has_options(*prefixes: str) -> bool:
    """Whether PETSc's options database has an entry under one of the prefixes."""
    return any(name.startswith(prefixes) for name in PETSc.Options().getAll())


def reads_upper_triangle(prefix: str) -> bool:
    """Whether the `DirectSolver` with that prefix needs no more of its matrix."""
    return PETSc.Sys.hasExternalPackage("mumps") and not has_options(prefix)


@cache
def can_condense() -> bool:
    """Whether `DirectSolver` can form a Schur complement."""
    return PETSc.Sys.hasExternalPackage("mumps") and hasattr(_library(), "MatFactorSetSchurIS")


@cache
def _library() -> ctypes.CDLL:
    """PETSc's C interface, for the Schur complement of a factor, which petsc4py does not wrap."""
    return ctypes.CDLL(PETSc.__file__)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise PETSc.Error(code)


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


def _sparse(comm: MPI.Comm, rows: sp.csr_array) -> PETSc.Mat:
    rows.sort_indices()
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(rows.shape, (indptr, indices, rows.data), comm=comm)
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(indptr, indices, rows.data), comm=comm)


class DirectSolver:
    """A KSP for a symmetric matrix: Cholesky, unless PETSc's options under `prefix` say otherwise.

    Args:
        rows: this rank's rows, with global column numbers.
        block: how many consecutive unknowns MUMPS orders as one.
        condensed: on one rank, unknowns that are not eliminated. Solves leave them at zero.
    """

    def __init__(
        self,
        stack: ExitStack,
        comm: MPI.Comm,
        rows: sp.csr_array,
        prefix: str,
        block: int = 1,
        condensed: Ints | None = None,
    ) -> None:
        self._comm, self._prefix = comm, prefix
        self._condensed = 0 if condensed is None else len(condensed)
        self._size = rows.shape[1]
        if self._size == 0:
            return
        matrix = _sparse(comm, rows)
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
                self._factor = pc.getFactorMatrix()
                stack.callback(self._factor.destroy)
                self._tune_mumps(block, condensed)
            ksp.setUp()
            if condensed is not None:
                self._factor.setMumpsIcntl(_SCHUR_PHASE, _INTERIOR_ONLY)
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

    def schur_complement(self) -> Floats:
        """The matrix that the elimination leaves on the condensed unknowns."""
        factor, matrix = ctypes.c_void_p(self._factor.handle), ctypes.c_void_p()
        values = ctypes.POINTER(ctypes.c_double)()
        _call("MatFactorGetSchurComplement", factor, ctypes.byref(matrix), None)
        _call("MatDenseGetArrayRead", matrix, ctypes.byref(values))
        # MUMPS fills one triangle.
        complement = np.triu(np.ctypeslib.as_array(values, (self._condensed,) * 2))
        _call("MatDenseRestoreArrayRead", matrix, ctypes.byref(values))
        _call("MatFactorRestoreSchurComplement", factor, ctypes.byref(matrix), 0)
        complement += np.triu(complement, 1).T
        return complement

    def _tune_mumps(self, block: int, condensed: Ints | None) -> None:
        # In 2D and on small blocks, nested dissection costs more than it saves.
        self._factor.setMumpsIcntl(_ORDERING, _MINIMUM_FILL)
        self._factor.setMumpsIcntl(_EXTRA_MEMORY, 20 if self._comm.size == 1 else 200)
        if condensed is None:
            self._factor.setMumpsIcntl(_BLOCKS, -block if block > 1 else 0)
        else:
            unknowns = PETSc.IS().createGeneral(condensed.astype(PETSc.IntType), self._comm)
            handles = (ctypes.c_void_p(item.handle) for item in (self._factor, unknowns))
            _call("MatFactorSetSchurIS", *handles)
            unknowns.destroy()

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
