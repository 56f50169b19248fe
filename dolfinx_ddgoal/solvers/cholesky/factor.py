"""A sparse Cholesky factor that is quick to apply. No communication.

A rank's subdomains give tens of thousands of small supernodes. MUMPS calls BLAS several times for
each, and on them its solves take twice as long as these.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.solvers import petsc
from dolfinx_ddgoal.solvers.cholesky import panels, pattern

# METIS gives the best order on a large solid, but is slow. It is tried where the others leave this
# many operations for each edge of the graph.
_WORTH_METIS = 30_000


class Cholesky:
    """Solves with a positive definite matrix whose `constrained` dofs stay at zero.

    Args:
        block: the number of dofs per node.
        condensed: free dofs that stay at zero too, and on which `schur_complement` is formed. With
            one dof of a node, they must include all its free ones.

    Raises:
        np.linalg.LinAlgError: round-off has left no positive pivot.
    """

    def __init__(
        self,
        matrix: sp.csr_array,
        constrained: Bools,
        block: int = 1,
        condensed: Ints | None = None,
    ) -> None:
        kept, starts, neighbours = pattern.node_graph(
            matrix.indptr, matrix.indices, constrained, block
        )
        starts, neighbours = _symmetric(starts, neighbours)
        self._condensed = np.zeros(0, np.int64) if condensed is None else condensed
        is_last = np.isin(kept, self._condensed // block)
        order, eliminated = _best_order(starts, neighbours, is_last, block), int(np.sum(~is_last))
        order, nodes = pattern.analyse(starts, neighbours, order, eliminated, block)
        del starts, neighbours

        self._dofs = dofs = (kept[order, None] * block + np.arange(block)).ravel()
        self._number = np.full(len(constrained), -1)
        self._number[dofs] = np.arange(len(dofs))
        self._number[constrained] = -1
        self._idle, self._end = np.flatnonzero(constrained[dofs]), eliminated * block
        sizes = np.diff(nodes.first) * np.diff(nodes.starts) * block**2
        offsets = np.concatenate([[0], np.cumsum(sizes)])
        self._matrix, self._shape = matrix, (nodes, len(sizes) - int(is_last.any()), block, offsets)
        self._values: Floats | None = None
        self._factored()

    def release(self) -> None:
        """Give the memory back. A later solve factors again."""
        self._values = None

    def __call__(self, forces: Floats) -> Floats:
        """The displacements under these forces, both `(dofs, columns)`."""
        displacement = np.zeros(forces.shape)
        if forces.any():
            x = np.ascontiguousarray(np.take(forces, self._dofs, axis=0), dtype=float)
            x[self._idle] = 0.0
            panels.solve(*self._shape, self._factored(), x.ravel(), x.shape[1])
            displacement[self._dofs] = x
        return displacement

    def schur_complement(self) -> Floats:
        """The matrix that the elimination leaves on the condensed dofs."""
        size = len(self._dofs) - self._end
        values = self._factored()
        last = np.triu(values[len(values) - size**2 :].reshape(size, size))
        last += np.triu(last, 1).T
        own = self._number[self._condensed] - self._end
        return last[np.ix_(own, own)]

    def _factored(self) -> Floats:
        if self._values is None:
            (nodes, _, block, offsets), matrix = self._shape, self._matrix
            values, diagonal = np.zeros(offsets[-1]), np.empty(len(self._dofs))
            entries = matrix.indptr, matrix.indices, matrix.data, self._dofs, self._number
            panels.scatter(*entries, nodes, block, offsets, values, diagonal)
            if not panels.factor(*self._shape, values, diagonal):
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            self._values = values
        return self._values


def _symmetric(starts: Ints, neighbours: Ints) -> tuple[Ints, Ints]:
    """SciPy drops a zero entry even if its mirror image is round-off. Orderings hang on that."""
    size, ones = len(starts) - 1, np.ones(len(neighbours), dtype=np.int8)
    graph = sp.csr_array((ones, neighbours, starts), (size, size))
    graph = sp.csr_array(graph + graph.T)
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int32)


def _best_order(starts: Ints, neighbours: Ints, is_last: Bools, block: int) -> Ints:
    """Dissection by level sets suits even meshes, and minimum degree graded ones."""
    best: Ints = np.arange(len(is_last))
    least = np.inf
    for kind in ("nd", "amd", "metisnd"):
        if kind == "metisnd" and least < _WORTH_METIS * len(neighbours):
            break
        if (order := petsc.ordering(kind, starts, neighbours)) is not None:
            order = order[np.argsort(is_last[order], kind="stable")]
            work = block**3 * np.sum(pattern.row_lengths(starts, neighbours, order) ** 2.0)
            if work < least:
                best, least = order, work
    return best
