"""atan2 as a formula, with its jump as a switch."""

import numpy as np

from dolfinx_ddgoal.enclosure.balls import ELEMENTARY, STEP, STEP_DOWN
from dolfinx_ddgoal.enclosure.conditions import share_below_zero
from dolfinx_ddgoal.enclosure.patches import Patches
from dolfinx_ddgoal.enclosure.piecewise import Formula, Piecewise
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats

# The share of a simplex beyond a branch cut that the rounding of its vertices explains.
_ON_THE_CUT = 1e-13


def angle(needed: Bools, y: Piecewise, x: Piecewise) -> Formula:
    """atan2(y, x), on the simplices where it is needed."""
    patches = Patches(y.domain.dim, np.arange(len(needed)))
    up, right = y.formula, x.formula

    def number(value: Floats | float) -> Formula:
        return Piecewise.of(y.domain, np.reshape(value, (-1, 1))).formula

    def is_positive(operand: Piecewise) -> Bools:
        return (patches.range(operand.formula).low > 0) | (share_below_zero(operand) <= _ON_THE_CUT)

    def arctan(numerator: Formula, divisor: Formula) -> Formula:
        slope = numerator * divisor.mapped(ELEMENTARY[np.reciprocal])
        return slope.mapped(ELEMENTARY[np.arctan])

    def by_half_angle(across: Formula, along: Formula) -> Formula:
        """atan2 but for the ray on which it jumps."""
        radius = (right * right + up * up).mapped(ELEMENTARY[np.sqrt])
        return number(2.0) * arctan(across, radius + along)

    # The turn from the centre is the angle, up to a constant, if the simplex is in a half plane.
    centre = np.nan_to_num(np.arctan2(patches.ball(up).centre, patches.ball(right).centre))
    cos, sin = number(np.cos(centre)), number(np.sin(centre))
    along, across = cos * right + sin * up, cos * up + -(sin * right)
    is_ahead = patches.range(along).low > 0
    is_clear = is_positive(x) | is_positive(y) | is_positive(-y)
    is_clear |= is_ahead & (np.abs(centre) <= np.pi / 2)
    jumps = needed & ~is_clear & (is_ahead | is_positive(-x))
    start = number(np.where(jumps, centre % (2 * np.pi), centre))
    found = start + (
        arctan(across, along) if is_ahead[needed].all() else by_half_angle(across, along)
    )
    turn = number(-2 * np.pi) * (-up).mapped(STEP)
    if jumps.any():
        found = found + turn.only(jumps)
    if not (around := needed & ~is_clear & ~jumps).any():
        return found
    on_right, on_left = by_half_angle(up, right), by_half_angle(-up, -right) + number(np.pi) + turn
    anywhere = (-right).mapped(STEP_DOWN) * on_right + (-right).mapped(STEP) * on_left
    return found.only(~around) + anywhere.only(around)


def without_whole_turns(operand: Formula) -> Formula:
    """Without its jumps by multiples of 2π, which a periodic function does not see."""

    def is_whole(factor: Piecewise) -> bool:
        turns = factor.values / (2 * np.pi)
        is_constant = factor.degree == 0 and not factor.is_cut
        return is_constant and bool(
            np.all(np.abs(turns - turns.round()) <= 4 * EPS * np.abs(turns))
        )

    kept = {
        atoms: factor
        for atoms, factor in operand.terms.items()
        if not (atoms and all(a.function in (STEP, STEP_DOWN) for a in atoms) and is_whole(factor))
    }
    return Formula(kept) if 0 < len(kept) < len(operand.terms) else operand
