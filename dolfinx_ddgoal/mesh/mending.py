"""Changes the bends of bad cells until every cell is mild. The straight mesh is, so this ends.

A bend is a sum of modes, each of which belongs to one vertex, edge, face or cell. The inner modes
of bad cells move first, to follow the skin. Then those of the skin shrink toward the chords, which
keeps a flat face flat.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, ratio
from dolfinx_ddgoal.mesh.distortion import sliver_excess
from dolfinx_ddgoal.mesh.topology import Facets
from dolfinx_ddgoal.parallel.exchanges import Sharing

# The skin yields from the first of these rounds on. From the second the inner modes shrink with
# it, and from the third a bad cell is made straight.
_SKIN_YIELDS, _ALL_YIELD, _LAST_RESORT = 4, 30, 45
# A mode loses between these shares of itself in a round.
_LEAST_STEP, _MOST_STEP = 0.03, 0.25
# The damping of Jacobi's iteration, and how much more a cell counts after each bad round.
_DAMPING, _URGENCY = 0.5, 2.0


@dataclass(frozen=True)
class Modes:
    """A hierarchical basis of the bends, with those of the vertices first.

    Attributes:
        names: `(modes, order)` vertices, with repeats. Neighbours give a common mode the same.
        on_facet: `(dim + 1, modes)` whether the mode moves that facet.
        values, inverse: `(nodes, modes)` at the nodes, and the inverse of that.
        energy: `(modes, modes)` mean products of gradients on a regular simplex, but for vertices.
    """

    names: Ints
    on_facet: Bools
    values: Floats
    inverse: Floats
    energy: Floats


@cache
def modes_of(dim: int, order: int) -> Modes:
    """Those of the bends of that order."""
    names = sorted(combinations_with_replacement(range(dim + 1), order), key=lambda n: len(set(n)))
    nodes = polynomials.nodes(dim, order)
    values = np.empty((len(nodes), len(names)))
    for k, name in enumerate(names):
        own, repeats = np.unique(name, return_counts=True)
        waves = (nodes[:, own[1:]] - nodes[:, own[:1]]) ** (repeats[1:] - 1)
        values[:, k] = nodes[:, own].prod(axis=1) * waves.prod(axis=1)
    inverse = np.linalg.inv(values)
    points, weights = polynomials.quadrature(dim, 2 * order)
    slopes = polynomials.lagrange_gradient(order, points) @ values[:, dim + 1 :]
    metric = np.eye(dim) - 1 / (dim + 1)
    return Modes(
        np.array(names),
        np.array([[facet not in name for name in names] for facet in range(dim + 1)]),
        values,
        np.where(np.abs(inverse) < 1e-10, 0.0, inverse),
        np.einsum("q,qim,ij,qjn->mn", weights, slopes, metric, slopes),
    )


def harm(x: Floats, bend: Floats, physics: Physics) -> Floats:
    """`(cells,)`, above 1 where a cell is not mild."""
    harms, rows = np.zeros(len(x)), bend.any(axis=(1, 2))
    maps = Maps.of(x[rows], bend[rows])
    # A map that is inverted all over looks sound by itself.
    is_upright = maps.orientation == Maps.of(x[rows], None).orientation
    harms[rows] = np.where(is_upright, sliver_excess(maps, physics), np.inf)
    return harms


def mild_bends(
    comm: MPI.Comm,
    vertices: Ints,
    x: Floats,
    bend: Floats,
    skin: Bools | None = None,
    physics: Physics | None = None,
) -> Floats:
    """Bends near the given ones with which no cell needs splitting. Collective.

    A cell that is mild, and has no bad neighbour, keeps its bend to the last bit.

    Args:
        vertices, x, bend: as in `Cells`. The straight simplices must be valid, and the bends zero
            at their vertices.
        skin: `(cells, dim + 1)` the facets that define the shape. By default, the outer ones.
        physics: by default elasticity, whose mild cells are mild for diffusion too.
    """
    dim = x.shape[-1]
    modes = modes_of(dim, polynomials.degree_of(dim, bend.shape[1]))
    given = modes.inverse @ bend
    skin = ~Facets(comm, vertices).inner if skin is None else skin
    curves = _mild_curves(
        comm, vertices, x, given[:, dim + 1 :], skin, modes, physics or Physics(dim, dim)
    )
    found = np.concatenate([given[:, : dim + 1], curves], axis=1)
    return np.where(np.any(found != given, axis=(1, 2), keepdims=True), modes.values @ found, bend)


def _mild_curves(
    comm: MPI.Comm,
    vertices: Ints,
    x: Floats,
    curves: Floats,
    skin: Bools,
    modes: Modes,
    physics: Physics,
) -> Floats:
    """The same in the modes other than the vertices', `(cells, modes, dim)`."""
    first, curves = x.shape[1], curves.copy()

    harms = harm(x, modes.values[:, first:] @ curves, physics)
    if not comm.allreduce(bool(np.any(harms > 1)), MPI.LOR):
        return curves

    keys = vertices[:, modes.names[first:]]
    marks = np.broadcast_arrays(skin @ modes.on_facet[:, first:], harms[:, None] > 1, curves.any(2))
    everywhere = Sharing(comm, keys.reshape(-1, keys.shape[2]))
    flags = everywhere.reduce(np.stack(marks, axis=2).reshape(-1, 3), np.maximum).T
    on_skin, in_bad_cell, is_bent = (flag.reshape(keys.shape[:2]) for flag in flags)
    is_free = in_bad_cell & ~on_skin
    free, bent = Sharing(comm, keys[is_free]), Sharing(comm, keys[is_bent := is_bent | is_free])
    # Lengths as each cell sees them: a move across a thin cell is a long one.
    inverse = Geometry.of(x).inverse
    gradients = np.concatenate([inverse, inverse.sum(axis=1, keepdims=True)], axis=1)
    metric = gradients.swapaxes(1, 2) @ gradients
    (cell, mode), weight = np.nonzero(is_free), np.ones(len(x))
    diagonal = np.diag(modes.energy)

    rounds = 0
    while comm.allreduce(bool(np.any(bad := harms > 1)), MPI.LOR):
        before = curves.copy()
        if rounds >= _SKIN_YIELDS:
            # The modes that bend a cell most yield most.
            sizes = np.sqrt(diagonal * np.sum(curves[bad] @ metric[bad] * curves[bad], axis=2))
            step = np.clip(0.5 - 0.5 / harms[bad, None], _LEAST_STEP, _MOST_STEP)
            loss = np.zeros(is_bent.shape)
            loss[bad] = step * ratio(sizes, sizes.max(axis=1, keepdims=True))
            if rounds >= _ALL_YIELD:
                loss[bad] = 1.0 if rounds >= _LAST_RESORT else _MOST_STEP
            curves[is_bent] *= 1 - bent.reduce(loss[is_bent], np.maximum)[:, None]
        if rounds < _ALL_YIELD:
            weight[bad] *= _URGENCY
            own = weight[cell, None, None] * metric[cell]
            pull = own @ np.einsum("rm,rmi->ri", modes.energy[mode], curves[cell])[..., None]
            stiffness, pull = free.sum(diagonal[mode, None, None] * own), free.sum(pull)
            move = _DAMPING * np.linalg.solve(stiffness, pull)[..., 0]
            is_due = free.reduce(bad[cell], np.maximum)
            curves[is_free] -= move * is_due[:, None]
        changed = np.any(curves != before, axis=(1, 2))
        harms[changed] = harm(x[changed], modes.values[:, first:] @ curves[changed], physics)
        rounds += 1
    return curves
