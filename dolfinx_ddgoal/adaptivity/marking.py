"""Which cells to refine."""

import numpy as np

from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, ratio

# The share of the error that a step refines: as a rule, and in the last two steps.
_USUAL_SHARE, _LEAST_SHARE, _MOST_SHARE = 0.6, 0.25, 0.75
# The last step aims at this share of the tolerance, since to miss it costs a whole further mesh.
_AIM = 0.85
# Refining a share θ narrows an interval by about this times θ, until a step has shown otherwise.
USUAL_YIELD, _YIELDS = 0.8, (0.3, 1.0)
# A hot spot gains more, since its adjoint error is that of a coarse gauge.
HOT_SPOT_YIELD = 1.0


def share_to_refine(excess: float, expected_yield: float) -> float:
    """The share that reaches the tolerance in one step or two, if any does.

    Args:
        excess: the half-width over the tolerance.
    """
    for steps in (1, 2):
        share = (1 - (_AIM / excess) ** (1 / steps)) / float(np.clip(expected_yield, *_YIELDS))
        if share <= _MOST_SHARE:
            return max(share, _LEAST_SHARE)
    return _USUAL_SHARE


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
