"""Finds outer faces that lie on each other, as those of a crack or of unmerged volumes do."""

import numpy as np
from scipy.spatial import KDTree

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.mesh.simplices import Simplices

# Facets touch if their distance is below this share of their size.
GAP = 1e-6

_TOUCHING = (
    "Faces of the mesh touch near {} without sharing nodes, so nothing passes between them. That "
    "is right for a crack. If they should be bonded, merge them in the mesher: in Gmsh, with "
    "`occ.fragment`."
)


def touching_faces(simplices: Simplices, body: Ints) -> tuple[str, ...]:
    """A note if the centre of an outer facet lies on another, which faces it. Collective."""
    comm, dim = simplices.comm, simplices.dim
    cell, side = np.nonzero(~simplices.facets.inner)
    x = simplices.pieces.x[cell[:, None], polynomials.facet_vertices(dim)[side]]
    normal = simplices.geometry[cell].normals[np.arange(len(cell)), side]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    centre = x.mean(axis=1)
    radius = np.linalg.norm(x - centre[:, None], axis=2).max(axis=1)

    # A facet on the mesh's bounding box has nothing in front of it.
    low, high = _boxes(simplices, x.reshape(-1, dim), 0.0)
    ahead = centre + GAP * radius[:, None] * normal
    kept = np.all((ahead >= low.min(axis=0)) & (ahead <= high.max(axis=0)), axis=1)
    x, normal, centre, radius = x[kept], normal[kept], centre[kept], radius[kept]
    own = body[cell[kept]]

    # Each rank gets the facets near its own, so the two sides of a contact meet.
    low, high = _boxes(simplices, centre, 4 * radius[:, None])
    near = [
        np.flatnonzero(np.all((centre >= a) & (centre <= b), axis=1))
        for a, b in zip(low, high, strict=True)
    ]
    route = Route(comm, np.repeat(np.arange(comm.size), [len(rows) for rows in near]))
    others, facing, of_body = (
        route.forward(a[np.concatenate(near)]) for a in (centre, -normal, own)
    )

    found = [centre[:0]]
    scales = 4.0 ** np.ceil(np.log2(radius) / 2)
    for scale in np.unique(scales):
        # Distance in place and direction at once finds the nearest facet that faces this one.
        rows = np.flatnonzero(scales == scale)
        tree = KDTree(np.hstack([others, 2 * scale * facing]), balanced_tree=False)
        wanted = np.hstack([centre[rows], 2 * scale * normal[rows]])
        nearest = tree.query(wanted, distance_upper_bound=scale)[1]
        rows, nearest = rows[nearest < len(others)], nearest[nearest < len(others)]
        # Two meshes of one curved surface are apart by about their size times their tilt.
        tilt = np.linalg.norm(normal[rows] - facing[nearest], axis=1)
        gap = radius[rows] * (GAP + tilt * (own[rows] != of_body[nearest]) / 2)
        frame = np.concatenate([x[rows, 1:] - x[rows, :1], normal[rows, None]], axis=1)
        arm = others[nearest] - x[rows, 0]
        *along, height = np.linalg.solve(frame.transpose(0, 2, 1), arm[..., None])[..., 0].T
        inside = np.minimum(np.min(along, axis=0), 1 - np.sum(along, axis=0)) >= -GAP
        found.append(others[nearest[inside & (np.abs(height) <= gap)]])
    place = messages.first_point(comm, np.concatenate(found) + simplices.shift[:dim])
    return (_TOUCHING.format(place),) if place else ()


def _boxes(simplices: Simplices, x: Floats, margin: Floats | float) -> Floats:
    """The lowest and the highest coordinates of each rank's points, `(2, ranks, dim)`."""
    box = (x - margin).min(axis=0, initial=np.inf), (x + margin).max(axis=0, initial=-np.inf)
    return np.stack(simplices.comm.allgather(box), axis=1)
