"""When to raise the degree instead of refining."""

import numpy as np

from dolfinx_ddgoal.adaptivity.marking import goal_indicators
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.decomposition.footprint import bytes_per_cell
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.fem import limits
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.shares import largest_share

# The error counts as spread out if the first share of it takes the second share of the cells.
_MOST_OF_THE_ERROR, _MANY_CELLS = 0.6, 0.1


def should_raise(layout: Layout, certificate: Certificate, weights: Floats, excess: float) -> bool:
    """Whether the next degree on this mesh is the cheaper way to the tolerance. Collective.

    Args:
        weights: `(columns,)` how much each problem's error counts.
        excess: the factor by which the errors in energy must still fall.
    """
    comm, cells, degree = layout.mesh.comm, layout.mesh.cells, layout.degree
    if not layout.options.chooses_degree or degree >= limits.MAX_DEGREE[cells.dim]:
        return False
    # The best meshes reduce the error like cells^(−degree / dim). Memory stands for a cell's cost.
    cost, higher = bytes_per_cell(cells, np.array([degree, degree + 1]))
    if not np.log(excess) * cells.dim / degree > np.log(higher / cost):
        return False
    # An error in a few cells is that of a singularity, on which a higher degree gains little.
    errors = np.array([split.total for split in certificate.errors])
    indicators = goal_indicators(certificate.cell_total, errors, weights)
    holding = int(largest_share(comm, indicators, _MOST_OF_THE_ERROR).sum())
    return bool(comm.allreduce(holding) >= _MANY_CELLS * comm.allreduce(len(cells)))
