"""Moves some vertices toward their targets, while the free ones make room. It is collective.

The *badness* of a simplex is the sum of its squared edges over its volume to the power 2 / dim,
scaled to 1 for a regular one. It grows without bound as the simplex flattens. No move may raise it
above a cap, so the mesh stays valid throughout.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import Sharing

# Each pair is a badness, and a factor on a cell's first one. The greater counts. Above the first
# pair a cell's free vertices move, and the second is its cap.
_PRESSED, _CAP = (2.0, 1.2), (6.0, 1.5)
_MOST_ROUNDS, _MOST_HALVINGS, _DAMPING = 30, 5, 0.8
# A free vertex has come to rest if its step is below this share of its cells' heights.
_AT_REST = 0.03


def moved(
    comm: MPI.Comm, vertices: Ints, x: Floats, moves: Floats, is_free: Bools, to_improve: Bools
) -> Floats:
    """The new coordinates. Vertices that would crush a cell stop short.

    Args:
        vertices, x: as in `Cells`.
        moves, is_free: `(cells, dim + 1, ...)`, alike in all cells of a vertex. The move of a free
            vertex is only a first guess.
        to_improve: `(cells,)` those whose free vertices move even if they are no worse than before.
    """
    sharing, sign = Sharing(comm, vertices.ravel()), np.sign(np.linalg.det(x[:, 1:] - x[:, :1]))
    x, badness = x.copy(), _badness(x, sign)
    pressed = np.maximum(_PRESSED[0], _PRESSED[1] * badness * ~to_improve)
    cap = np.maximum(_CAP[0], _CAP[1] * badness)

    def spread(cells: Bools) -> Bools:
        return sharing.sum(np.repeat(1.0 * cells, x.shape[1])).reshape(is_free.shape) > 0

    def advance(step: Floats) -> tuple[Floats, Bools]:
        """Make as much of a step as the caps allow. Returns that, and the cells in the way."""
        step, in_the_way = step.copy(), np.zeros(len(x), dtype=bool)
        rows, halvings = step.any(axis=(1, 2)), 0
        while True:
            badness[rows] = _badness(x[rows] + step[rows], sign[rows])
            if not comm.allreduce(bool(np.any(over := badness > cap)), MPI.LOR):
                x[:] += step
                return step, in_the_way
            held = spread(over)
            step[held] *= 0.5 if halvings < _MOST_HALVINGS else 0.0
            rows, halvings, in_the_way = held.any(axis=1), halvings + 1, in_the_way | over

    for _ in range(_MOST_ROUNDS):
        made, in_the_way = advance(moves)
        moves = (moves - made) * ~is_free[..., None]
        step = _relief(sharing, x, badness, is_free & spread(in_the_way | (badness > pressed)))
        if not comm.allreduce(bool(step.any() or (moves.any() and made.any())), MPI.LOR):
            break
        advance(step)
    return x


def _squared_edges(x: Floats) -> tuple[Floats, Floats]:
    """Their sum, and the vertices as seen from the centroid."""
    arms = x - x.mean(axis=1, keepdims=True)
    return x.shape[1] * np.einsum("cvi,cvi->c", arms, arms), arms


def _badness(x: Floats, sign: Floats) -> Floats:
    """Infinite where a simplex has lost its orientation."""
    dim = x.shape[-1]
    size = np.maximum(sign * np.linalg.det(x[:, 1:] - x[:, :1]), 0.0)
    regular = dim * (dim + 1) / 2 / ((dim + 1) / 2**dim) ** (1 / dim)
    with np.errstate(divide="ignore"):
        return _squared_edges(x)[0] / size ** (2 / dim) / regular


def _relief(sharing: Sharing, x: Floats, badness: Floats, is_due: Bools) -> Floats:
    """Each due vertex's own Newton step for the sum of the squared badnesses around it."""
    dim, rows = x.shape[-1], np.flatnonzero(is_due.any(axis=1))
    (squares, arms), inverse = _squared_edges(x[rows]), Geometry.of(x[rows]).inverse
    hats = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
    # The gradient of the logarithm of the badness, and the positive part of the Hessian.
    slope = 2 * (dim + 1) * arms / squares[:, None, None] - 2 / dim * hats
    hessian = (
        2 * slope[..., None] * slope[..., None, :] + 2 / dim * hats[..., None] * hats[..., None, :]
    )
    hessian += 2 * dim / squares[:, None, None, None] * np.eye(dim)
    terms = np.zeros((*x.shape, dim + 2))
    terms[rows] = np.concatenate([hessian, slope[..., None], np.ones((*slope.shape, 1))], axis=3)
    terms[rows] *= badness[rows, None, None, None] ** 2
    sums = sharing.sum(terms.reshape(-1, dim, dim + 2)).reshape(terms.shape)[is_due]
    newton = -np.linalg.solve(sums[..., :dim], sums[..., dim, None])[..., 0]
    gain = -np.sum(newton * sums[..., dim], axis=1) / sums[:, 0, -1]
    step = np.zeros(x.shape)
    step[is_due] = _DAMPING * newton * (gain > _AT_REST**2)[:, None]
    return step
