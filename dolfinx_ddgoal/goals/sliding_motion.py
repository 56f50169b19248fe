"""Virtual displacements in a model that has sliding supports."""

from collections.abc import Callable

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.directions import HIGHEST_DEGREE, Directions
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio, sum_by
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# The share of a motion, along a support's direction, that is round-off.
_ROUND_OFF = 1e-13


class Restraints:
    """What the supports of some sides stop. Nothing here communicates.

    A sliding direction is taken all over its cell, so that the result holds on moved facets too.

    Args:
        fixed, sliding, directions: as in `Cells`.
    """

    def __init__(
        self, simplices: Simplices, fixed: Bools, sliding: Ints, directions: Directions
    ) -> None:
        dim = simplices.dim
        self.cell, self.facet = side = np.nonzero(fixed.any(axis=2) | sliding.any(axis=2))
        x = polynomials.nodes(dim, HIGHEST_DEGREE + 1) @ simplices.pieces.x[self.cell]
        slots = [directions.at(own, x - directions.centre[own, None]) for own in sliding[side].T]
        slots += [np.broadcast_to(fixed[side][:, None] * axis, x.shape) for axis in np.eye(dim)]
        rows = np.stack(slots, axis=2)
        self._rows = ratio(rows, np.abs(rows).max(axis=(1, 3), keepdims=True))
        self._x = x + simplices.shift[:dim]

    def resist(self, motion: Callable[[Floats], Floats]) -> Bools:
        """Which sides stop a motion, given as a function of places `(..., dim)`."""
        values = motion(self._x)
        gaps = np.abs(self._rows @ values[..., None]).max(axis=(1, 2, 3))
        return gaps > _ROUND_OFF * np.abs(values).max(axis=(1, 2))

    def nearest(
        self, vertices: Ints, targets: Floats, count: int, summed: Callable[[Floats], Floats]
    ) -> tuple[Floats, bool]:
        """The least values at vertices that no side can tell from its target, if there are any.

        Args:
            vertices: `(sides, dim)` numbers below `count`.
            targets: `(sides, dim)` a translation for each side.
            summed: adds what the ranks have for each vertex.
        """
        sides, points, slots, dim = self._rows.shape
        rows = self._rows.reshape(sides, points * slots, dim)
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        axes = axes * (sizes > _ROUND_OFF)[..., None]
        onto = axes.swapaxes(1, 2) @ axes
        system = np.concatenate([onto, onto @ targets[..., None]], axis=2).repeat(dim, axis=0)
        system = summed(sum_by(vertices.ravel(), system, count))
        values, used = np.zeros((count, dim)), np.flatnonzero(system[..., -1].any(axis=1))
        inverse = np.linalg.pinv(system[used, :, :-1], 1e-10, hermitian=True)
        values[used] = (inverse @ system[used, :, -1:])[..., 0]
        gaps = rows @ (values[vertices] - targets[:, None]).swapaxes(1, 2)
        return values, bool(np.all(np.abs(gaps) <= _ROUND_OFF))
