"""Notices a straight mesh of what was meant to be a curved part."""

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Ints
from dolfinx_ddgoal.parallel.exchanges import Sharing, total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# The angles between neighbouring facets, in degrees, that a mesher leaves along a curve.
_LEAST, _MOST = 0.01, 52.0
# How many such kinks between narrow facets make a curve. In the plane, one means three in a row.
_KINKS = {2: 1, 3: 2}


def faceted_note(simplices: Simplices) -> tuple[str, ...]:
    """A note if the boundary has slight kinks in a row, with no flat run between. Collective."""
    if simplices.pieces.bend.shape[1]:
        return ()
    if (where := faceted_at(simplices, *np.nonzero(~simplices.facets.inner))) is None:
        return ()
    return (
        f"The boundary near {where} looks like a faceted curve. The interval is for the faceted "
        "shape, however far the mesh is refined. A mesh of order 2, or `shape=`, would follow the "
        "part.",
    )


def faceted_at(simplices: Simplices, cell: Ints, side: Ints) -> str | None:
    """Where some sides have such kinks, if anywhere. Collective."""
    comm, dim = simplices.comm, simplices.dim
    vertices = simplices.vertices[cell[:, None], polynomials.facet_vertices(dim)[side]]
    normal = simplices.geometry[cell].normals[np.arange(len(cell)), side]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    local = polynomials.facet_vertices(dim - 1)
    ridges = Sharing(comm, vertices[:, local].reshape(-1, dim - 1))
    own = np.repeat(normal, dim, axis=0)
    sums = ridges.sum(np.column_stack([own, np.ones(len(own))]))
    angle = 2 * np.degrees(
        np.arcsin(np.minimum(np.linalg.norm(sums[:, :dim] / 2 - own, axis=1), 1))
    )
    kinked = ((sums[:, dim] == 2) & (angle > _LEAST) & (angle < _MOST)).reshape(-1, dim)
    # Ridge r of a facet has all its vertices but the r-th.
    on_kink = kinked.sum(axis=1, keepdims=True) - kinked
    on_kink = Sharing(comm, vertices.ravel()).sum(on_kink.ravel().astype(float)) > 0
    is_narrow = on_kink.reshape(-1, dim).all(axis=1)
    chained = kinked & (ridges.sum(np.repeat(is_narrow, dim).astype(float)) == 2).reshape(-1, dim)
    if total(comm, np.count_nonzero(chained)) < 2 * _KINKS[dim]:
        return None
    return messages.agreed(comm, map(simplices.near, cell[chained.any(axis=1)][:1]))[0]
