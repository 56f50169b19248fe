"""Which cells to refine."""

import numpy as np

from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, ratio
from dolfinx_ddgoal.core.cells import Cells


def goal_indicators(cell_errors: Floats, errors: Floats, weights: Floats) -> Floats:
    """Σ weight · e_K²/e² over the columns: each cell's share in the goals' half-widths.

    Args:
        cell_errors: `(cells, columns)` squared.
        errors: `(columns,)` their norms.
        weights: `(columns,)`.
    """
    return ratio(cell_errors, errors**2) @ weights


def can_be_halved(cells: Cells) -> Bools:
    """False for cells whose coordinates would keep too few digits of their children's shape."""
    extent = np.abs(cells.x - cells.x[:, :1]).max(axis=(1, 2))
    return extent > 1e5 * EPS * np.abs(cells.x).max(axis=(1, 2))
