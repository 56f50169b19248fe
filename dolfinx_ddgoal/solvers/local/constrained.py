"""Solves with some of a sparse matrix's unknowns constrained to zero. No communication."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.kernels.compiled import kernel
from dolfinx_ddgoal.solvers import petsc


class ConstrainedSolver:
    """A KSP for a matrix whose `constrained` dofs stay at zero.

    Args:
        block: the number of dofs per node. Ordering whole nodes is faster and fills in less.
    """

    def __init__(
        self,
        stack: ExitStack,
        matrix: sp.csr_array,
        constrained: Bools,
        prefix: str,
        block: int = 1,
    ) -> None:
        is_kept = np.repeat(~constrained.reshape(-1, block).all(axis=1), block)
        self._kept = np.flatnonzero(is_kept)
        self._idle = np.flatnonzero(constrained[self._kept])
        reduced = restricted(matrix, is_kept, constrained, upper=petsc.reads_upper_triangle(prefix))
        self._solve = petsc.DirectSolver(stack, MPI.COMM_SELF, reduced, prefix, block)

    def __call__(self, forces: Floats) -> Floats:
        """The displacements under these forces, both on all dofs."""
        displacement = np.zeros(forces.shape)
        if forces.any():
            right = np.take(forces, self._kept, axis=0)
            right[self._idle] = 0.0
            displacement[self._kept] = self._solve(right)
        return displacement

    def release(self) -> None:
        """Free the factors until the next solve."""
        self._solve.release()


def restricted(
    matrix: sp.csr_array, kept: Bools, constrained: Bools, *, upper: bool
) -> sp.csr_array:
    """The kept rows and columns, or their upper triangle. Held ones keep only their diagonal."""
    rows = np.flatnonzero(kept)
    number = np.where(constrained, -1, np.cumsum(kept) - 1)
    starts = np.zeros(len(rows) + 1, dtype=matrix.indptr.dtype)
    columns, values = np.empty_like(matrix.indices), np.empty_like(matrix.data)
    _copy(matrix.indptr, matrix.indices, matrix.data, rows, number, upper, starts, columns, values)
    return sp.csr_array((values[: starts[-1]], columns[: starts[-1]], starts), (len(rows),) * 2)


@kernel
def _copy(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    rows: Ints,
    number: Ints,
    upper: bool,
    starts: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    count = 0
    for new, row in enumerate(rows):
        first = new if upper else 0
        for entry in range(indptr[row], indptr[row + 1]):
            column = indices[entry]
            if column == row or (number[row] >= 0 and number[column] >= first):
                columns[count] = new if column == row else number[column]
                values[count] = data[entry]
                count += 1
        starts[new + 1] = count
