"""Iterative refinement of local solves, for subdomains whose factors have lost digits.

The factors see the stiffness matrix, whose round-off grows with the displacement. The residual here
comes from stresses, whose round-off does not. No communication.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_ddgoal.decomposition.space import TornSpace
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, largest, ratio

# A solve is repeated on its own residual until its round-off, relative to the nodal forces, is
# below this. A slender part's long lever arms magnify whatever is left.
_ACCURACY = 1e-16
# Plain passes are enough unless the factors have only a digit or two left.
_PLAIN_PASSES, _MOST_PASSES = 3, 30


def solve_with_refinement(
    space: TornSpace, solve: Callable[[Floats], Floats], forces: Floats, stress: Floats
) -> tuple[Floats, Floats]:
    """The displacement under `forces`, and `stress` plus its stress."""
    diagonal = space.stiffness.diagonal()[:, None]
    size = largest(stress) * space.geometry.areas.max(axis=1)[:, None]
    size = np.maximum(size.max(axis=0, initial=0.0), _by_column(forces))
    displacement, stress = np.zeros(forces.shape), stress.copy()
    earlier: list[tuple[Floats, Floats]] = []
    for count in range(_MOST_PASSES):
        step = solve(forces)
        is_last = np.all(EPS * _by_column(step * diagonal) <= _ACCURACY * size)
        if count >= _PLAIN_PASSES and not is_last:
            step = _conjugate(space, step, forces, earlier)
        change = space.stress(step)
        displacement += step
        stress += change
        if is_last:
            break
        forces = forces - space.resistance(step, change)
    return displacement, stress


def _conjugate(
    space: TornSpace, step: Floats, forces: Floats, earlier: list[tuple[Floats, Floats]]
) -> Floats:
    """The step, made orthogonal in energy to the earlier ones and given its best length."""
    for old, effect in earlier:
        step = step - old * ratio(_dots(effect, step), _dots(effect, old))
    effect = space.resistance(step, space.stress(step))
    earlier.append((step, effect))
    return step * ratio(_dots(forces, step), _dots(effect, step))


def _dots(left: Floats, right: Floats) -> Floats:
    return np.einsum("dc,dc->c", left, right)


def _by_column(vector: Floats) -> Floats:
    """The largest magnitudes. NumPy is slow to reduce the long axis of a narrow array."""
    return np.array([np.abs(column).max(initial=0.0) for column in vector.T])
