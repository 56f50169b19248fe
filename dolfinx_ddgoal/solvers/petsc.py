"""PETSc's solvers and shell matrices on blocks of NumPy columns. `stack` frees what they make."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.failures import library_call, together, unchecked
from dolfinx_ddgoal.runtime.memory import is_out_of_memory

# MUMPS's ICNTL numbers, and values for them.
_ORDERING, _EXTRA_MEMORY, _BLOCKS = 7, 14, 15
_MINIMUM_FILL = 2
# Its INFOG(1) when a workspace or buffer that it sized from its own estimate was too small, and
# when the system, or the user's ICNTL(23), refused it memory.
_ESTIMATE_TOO_SMALL, _NO_MEMORY = (-8, -9, -11, -12, -14, -15, -17, -20), (-5, -7, -13, -19)
# The percentages added to that estimate: at first, on one rank and on several, and at most.
_FIRST_EXTRA, _FIRST_EXTRA_IN_PARALLEL, _MOST_EXTRA = 20, 200, 10_000


def has_options(*prefixes: str) -> bool:
    """Whether PETSc's options database has an entry under one of the prefixes."""
    return any(name.startswith(prefixes) for name in PETSc.Options().getAll())


def reads_upper_triangle(prefix: str) -> bool:
    """Whether the `DirectSolver` with that prefix needs no more of its matrix."""
    return PETSc.Sys.hasExternalPackage("mumps") and not has_options(prefix)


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


@contextmanager
def _without_option(name: str) -> Iterator[None]:
    options = PETSc.Options()
    value = options.getString(name) if options.hasName(name) else None
    options.delValue(name)
    try:
        yield
    finally:
        if value is not None:
            options[name] = value


def sparse_matrix(comm: MPI.Comm, rows: sp.csr_array) -> PETSc.Mat:
    """A square matrix from each rank's rows. The caller frees it."""
    rows.sort_indices()
    indptr, indices = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    if comm.size == 1:
        return PETSc.Mat().createAIJWithArrays(rows.shape, (indptr, indices, rows.data), comm=comm)
    return PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(indptr, indices, rows.data), comm=comm)


def _probe_buffers(ranks: int, columns: int) -> None:
    """Raise `MemoryError` unless MUMPS can get its buffers for a distributed right-hand side.

    It corrupts the heap if it cannot. The probe takes address space, but no real memory.
    """
    senders = min(ranks, 10)
    records = min(200_000, 2_000_000 // columns, 50_000_000 // (senders * columns))
    np.empty((senders + 1) * records * (8 * columns + 4), dtype=np.uint8)


class DirectSolver:
    """A KSP for a symmetric matrix: Cholesky, unless PETSc's options under `prefix` say otherwise.

    Args:
        rows: this rank's rows, with global column numbers.
        block: how many consecutive unknowns MUMPS orders as one.
    """

    def __init__(
        self,
        stack: ExitStack,
        comm: MPI.Comm,
        rows: sp.csr_array,
        prefix: str,
        block: int = 1,
    ) -> None:
        comm = unchecked(comm)
        self._comm, self._prefix, self._block = comm, prefix, block
        self._size = rows.shape[1]
        if self._size == 0:
            return
        self._factor: PETSc.Mat = None
        self._ksp: PETSc.KSP = None
        self._extra = _FIRST_EXTRA if comm.size == 1 else _FIRST_EXTRA_IN_PARALLEL
        with library_call(comm):
            self._matrix = sparse_matrix(comm, rows)
            stack.callback(self._matrix.destroy)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._attempt = stack.enter_context(ExitStack())
            self._factorise()

    def __call__(self, columns: Floats) -> Floats:
        """Solve for all columns at once."""
        solution = np.zeros(columns.shape, order="F")
        if self._size and columns.shape[1]:
            columns = np.asfortranarray(columns)
            if self._ksp is None:
                self._factorise()
            if self._factor is not None and self._comm.size > 1:
                _probe_buffers(self._comm.size, columns.shape[1])
            with (
                library_call(self._comm),
                _dense(self._comm, columns, self._size) as right,
                _dense(self._comm, solution, self._size) as left,
            ):
                while True:
                    try:
                        self._ksp.matSolve(right, left)
                        break
                    except PETSc.Error:
                        if not self._needs_more_workspace():
                            raise
                    self._factorise(is_retry=True)
        return solution

    def release(self) -> None:
        """Free the factors of a solver on one rank. A later solve computes them again."""
        if self._size:
            self._attempt.close()
            self._ksp = None

    def _factorise(self, is_retry: bool = False) -> None:
        option = self._prefix + "mat_mumps_icntl_14"
        while True:
            self._attempt.close()
            try:
                with _without_option(option) if is_retry else nullcontext():
                    failure = self._set_up()
            except PETSc.Error as error:
                if is_out_of_memory(error):
                    raise
                # MUMPS only takes note of its failures, so it has not started, and has no INFOG.
                raise InputError(self._failure(str(error).splitlines()[-1])) from error
            if failure is None:
                return
            if not self._needs_more_workspace():
                raise InputError(self._failure(failure))
            is_retry = True

    def _set_up(self) -> str | None:
        """One attempt. Returns what went wrong, if PETSc only takes note of it."""
        stack, self._factor = self._attempt, None
        self._ksp = ksp = PETSc.KSP().create(self._comm)
        stack.callback(ksp.destroy)
        ksp.setOptionsPrefix(self._prefix)
        ksp.setOperators(self._matrix)
        ksp.setType("preonly")
        pc = ksp.getPC()
        stack.callback(pc.destroy)
        pc.setType("cholesky")
        if PETSc.Sys.hasExternalPackage("mumps"):
            pc.setFactorSolverType("mumps")
        elif self._comm.size > 1:
            pc.setType("redundant")
        ksp.setFromOptions()
        if pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            self._factor = pc.getFactorMatrix()
            stack.callback(self._factor.destroy)
            self._factor.setMumpsIcntl(_EXTRA_MEMORY, self._extra)
            if pc.getType() == "cholesky":
                self._tune_mumps()
        ksp.setUp()
        if pc.getFailedReason():
            return f"PC failure {pc.getFailedReason()}"
        return None

    def _tune_mumps(self) -> None:
        # In 2D and on small blocks, nested dissection costs more than it saves.
        self._factor.setMumpsIcntl(_ORDERING, _MINIMUM_FILL)
        self._factor.setMumpsIcntl(_BLOCKS, -self._block if self._block > 1 else 0)

    def _needs_more_workspace(self) -> bool:
        """After a failure: whether another attempt, with the extra that this sets, may succeed.

        Raises:
            MemoryError: MUMPS needs more than it can get. Its code is the same on every rank.
        """
        code = 0 if self._factor is None else self._factor.getMumpsInfog(1)
        if code in _ESTIMATE_TOO_SMALL and self._extra < _MOST_EXTRA:
            # Twice the workspace.
            self._extra = 2 * max(self._extra, self._factor.getMumpsIcntl(_EXTRA_MEMORY)) + 100
            return True
        if code in _ESTIMATE_TOO_SMALL + _NO_MEMORY:
            raise MemoryError(f"MUMPS ended with INFOG(1) = {code}")
        return False

    def _failure(self, cause: str) -> str:
        return (
            f"PETSc could not set up the solver with options prefix {self._prefix} ({cause}). "
            "Check those options, and that no part of the model is nearly free to move."
        )


class _ShellContext:
    """PETSc's callbacks for the product with a vector and with a dense block.

    Attributes:
        failure: what the action raised during a product with a block. It must not pass through
            PETSc, which would change its type and leave a product half made.
    """

    def __init__(self, comm: MPI.Comm, action: Callable[[Floats], Floats]) -> None:
        self.comm, self.action = comm, action
        self.failure: BaseException | None = None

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
        try:
            with together(self.comm):
                columns = operands[1].getDenseArray(readonly=True).copy(order="F")
                product.getDenseArray()[:] = self.action(columns)
        except BaseException as error:
            self.failure = error
            # The traceback must keep no matrix or view of one, or it would outlive `destroy`.
            del _, product, operands


class ShellOperator:
    """A square PETSc shell matrix that applies `action` to all columns of a block at once."""

    def __init__(
        self, stack: ExitStack, comm: MPI.Comm, local_size: int, action: Callable[[Floats], Floats]
    ) -> None:
        self._size = comm.allreduce(local_size)
        self._comm = comm = unchecked(comm)
        size = ((local_size, self._size),) * 2
        self._context = _ShellContext(comm, action)
        with library_call(comm):
            self.matrix = PETSc.Mat().createPython(size, self._context, comm=comm)
            stack.callback(self.matrix.destroy)
            self.matrix.setUp()

    def __call__(self, columns: Floats) -> Floats:
        """The product with a block. Collective."""
        if self._size == 0:
            return columns
        columns, result = np.asfortranarray(columns), np.empty(columns.shape, order="F")
        with library_call(self._comm), _dense(self._comm, columns, self._size) as block:
            product = self.matrix.matMult(block)
            result[:] = product.getDenseArray(readonly=True)
            product.destroy()
        if self._context.failure is not None:
            try:
                raise self._context.failure
            finally:
                self._context.failure = None
        return result
