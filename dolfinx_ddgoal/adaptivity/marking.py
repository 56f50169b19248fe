"""Which cells to refine."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, ratio
from dolfinx_ddgoal.core.cells import Cells
from dolfinx_ddgoal.core.parallel import total

_BINS = 256


def goal_indicators(cell_errors: Floats, errors: Floats, weights: Floats) -> Floats:
    """Σ weight · (e_K²/e² + ẽ_K²/ẽ²) over the goals: each cell's share in their half-widths.

    Args:
        cell_errors: `(cells, columns)` squared.
        errors: `(columns,)` their norms.
        weights: `(goals,)`.
    """
    return ratio(cell_errors, errors**2) @ np.concatenate([[weights.sum()], weights])


def largest_share(comm: MPI.Comm, indicators: Floats, fraction: float) -> Bools:
    """Dörfler's marking: the fewest items, over all ranks, that hold this fraction. Collective."""
    wanted = fraction * comm.allreduce(float(indicators.sum()))
    top = comm.allreduce(float(indicators.max(initial=0.0)), MPI.MAX)
    if not top > 0:
        return np.zeros(len(indicators), dtype=bool)
    ascending = np.sort(indicators)
    above = np.concatenate([np.cumsum(ascending[::-1])[::-1], [0.0]])
    low, high = top * EPS, top
    for _ in range(3):
        thresholds = np.geomspace(low, high, _BINS)
        shares = total(comm, above[np.searchsorted(ascending, thresholds)])
        last = min(max(int(np.sum(shares >= wanted)), 1), _BINS - 1)
        low, high = thresholds[last - 1], thresholds[last]
    return indicators >= low


def can_be_halved(cells: Cells) -> Bools:
    """False for cells whose coordinates would keep too few digits of their children's shape."""
    extent = np.abs(cells.x - cells.x[:, :1]).max(axis=(1, 2))
    return extent > 1e5 * EPS * np.abs(cells.x).max(axis=(1, 2))
