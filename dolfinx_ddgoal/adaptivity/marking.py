"""Which cells to refine."""

import numpy as np

from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, ratio
from dolfinx_ddgoal.core.cells import Cells


def goal_indicators(cell_errors: Floats, errors: Floats, weights: Floats) -> Floats:
    """Σ weight · (e_K²/e² + ẽ_K²/ẽ²) over the goals: each cell's share in their half-widths.

    Args:
        cell_errors: `(cells, columns)` squared.
        errors: `(columns,)` their norms.
        weights: `(goals,)`.
    """
    return ratio(cell_errors, errors**2) @ np.concatenate([[weights.sum()], weights])


def can_be_halved(cells: Cells) -> Bools:
    """False for cells whose coordinates would keep too few digits of their children's shape."""
    extent = np.abs(cells.x - cells.x[:, :1]).max(axis=(1, 2))
    return extent > 1e5 * EPS * np.abs(cells.x).max(axis=(1, 2))
