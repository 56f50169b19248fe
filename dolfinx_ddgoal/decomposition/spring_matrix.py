"""The matrix of the springs on a torn mesh. Nothing here communicates.

dolfinx has no coefficient that is a polynomial of its own on each side of a cell.
"""

import numpy as np
import scipy.sparse as sp

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.kernels.arrays import Ints, chunks


def assemble_springs(
    integrals: CellIntegrals, degree: int, cells: Ints, nodes: Ints, size: int
) -> sp.csr_array:
    """∫ u·k v over some cells of one degree, ascending, given their `(cells, nodes)` numbers."""
    width, matrix = integrals.cells.num_components, sp.csr_array((size, size))
    for springs in integrals.moduli.springs:
        points, weights = polynomials.quadrature(springs.dim, springs.degree + 2 * degree)
        shapes = polynomials.lagrange(degree, points)
        moments = polynomials.lagrange(springs.degree, points) * weights[:, None]
        table = np.einsum("qn,qi,qj->ijn", moments, shapes, shapes)
        measure, local = springs.measure(integrals.geometry), springs.nodes(degree)
        among = np.flatnonzero(np.isin(springs.cell, cells))
        for part in chunks(len(among), (len(table) * width) ** 2, 2**23):
            own = among[part]
            blocks = polynomials.apply(table, springs.k[own] * measure[own, None, None, None])
            node = nodes[np.searchsorted(cells, springs.cell[own])[:, None], local[own]]
            entity, i, j, a, b = np.nonzero(blocks)
            where = np.array([node[entity, i] * width + a, node[entity, j] * width + b], np.int32)
            matrix += sp.csr_array((blocks[entity, i, j, a, b], tuple(where)), (size, size))
    return matrix
