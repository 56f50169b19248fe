"""Splits a region's facets into faces, and recognises planes, circles, cylinders and spheres.

No communication.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product

import numpy as np
from scipy.optimize import least_squares

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.kernels.arrays import Floats, Ints, components, unique_rows

# Facets that meet at more than this angle belong to different faces.
_EDGE = np.radians(75)
# Nodes lie on a shape within this share of the face's size. They single it out if every other
# quadric misses them by the second share.
_ON_SHAPE, _OFF_OTHERS = 1e-9, 1e-6
# How far the facets' normals may be from a radius: flat ones, less than an octagon's; curved ones;
# and curved ones in a face that was mended, which has most of its other nodes on the shape too.
_FLAT_TILT, _CURVED_TILT, _MENDED_TILT = np.radians([22, 10, 35])


@dataclass(frozen=True)
class Shape:
    """The normal `constant + linear @ (x − centre)`.

    Attributes:
        kind: "plane", "circle", "sphere" or "cylinder".
        axis: that of a cylinder, or the normal of a plane.
    """

    kind: str
    centre: Floats
    axis: Floats

    @property
    def constant(self) -> Floats:
        """`(dim,)`."""
        return self.axis * (self.kind == "plane")

    @property
    def linear(self) -> Floats:
        """`(dim, dim)`."""
        return (np.eye(len(self.axis)) - np.outer(self.axis, self.axis)) * (self.kind != "plane")


def split(vertices: Ints, x: Floats) -> Ints:
    """The face of each facet, given its ascending vertices and its nodes `(facets, nodes, dim)`."""
    dim = vertices.shape[1]
    ridges = np.array(list(combinations(range(dim), dim - 1)))
    number = unique_rows(vertices[:, ridges].reshape(-1, dim - 1))[1]
    # The direction in which each facet leaves each ridge, at right angles to it.
    middles = np.eye(dim)[ridges].mean(axis=1)
    order = polynomials.degree_of(dim - 1, x.shape[1])
    tangents = polynomials.apply(polynomials.lagrange_gradient(order, middles), x)
    away = np.einsum("rj,frja->fra", (1 / dim - middles)[:, 1:], tangents)
    if dim == 3:
        along = _unit(x[:, ridges[:, 1]] - x[:, ridges[:, 0]])
        away -= along * np.sum(along * away, axis=2, keepdims=True)
    away, ranked = _unit(away).reshape(-1, dim), np.argsort(number)
    twin = np.flatnonzero(number[ranked[1:]] == number[ranked[:-1]])
    left, right = ranked[twin], ranked[twin + 1]
    is_smooth = -np.sum(away[left] * away[right], axis=1) > np.cos(_EDGE)
    return components(len(x), left[is_smooth] // dim, right[is_smooth] // dim)[1]


def recognise(x: Floats, round_off: float) -> Shape | None:
    """The shape that a face's nodes `(facets, nodes, dim)` single out, if there is one.

    Args:
        round_off: how far rounding may have moved a node.
    """
    dim = x.shape[2]
    origin = x.mean(axis=(0, 1))
    size = np.linalg.norm(x - origin, axis=2).max()
    x, slack = (x - origin) / size, _ON_SHAPE + round_off / size
    normal = np.linalg.svd(x.reshape(-1, dim), full_matrices=False)[2][-1]
    if np.abs(x @ normal).max() <= slack:
        return Shape("plane", origin, _tidy(normal))

    order = polynomials.degree_of(dim - 1, x.shape[1])
    lattice = (
        np.array([p for p in product(range(order + 1), repeat=dim) if sum(p) == order]) / order
    )
    nodes = polynomials.apply(polynomials.lagrange(order, lattice), x)
    tangents = polynomials.apply(polynomials.lagrange_gradient(order, lattice), x)
    if dim == 2:
        normals = _unit(tangents[:, :, 0, ::-1] * [1, -1]).reshape(-1, dim)
    else:
        normals = _unit(np.cross(tangents[:, :, 0], tangents[:, :, 1])).reshape(-1, dim)
    is_flat = np.abs(nodes - lattice @ x[:, :dim]).max(axis=(1, 2)) <= slack
    # Meshers put all the nodes on the shape. Mending leaves only the vertices there.
    for points in (nodes.reshape(-1, dim), x[:, :dim].reshape(-1, dim)):
        shapes = [_ball(points, slack), _cylinder(points, normals, slack) if dim == 3 else None]
        for shape in filter(None, shapes):
            radii = (nodes - shape.centre) @ shape.linear
            lengths, is_vertex = np.linalg.norm(radii, axis=2), lattice.max(axis=1) == 1
            is_on = np.abs(lengths[:, ~is_vertex] - lengths[:, is_vertex].mean()) <= 2 * slack
            curved = _MENDED_TILT if 2 * is_on.sum() > is_on.size else _CURVED_TILT
            cosines = np.abs(np.sum(radii * normals.reshape(radii.shape), axis=2)) / lengths
            if np.all(cosines.min(axis=1) >= np.cos(np.where(is_flat, _FLAT_TILT, curved))):
                return Shape(shape.kind, origin + size * shape.centre, shape.axis)
    return None


def _ball(x: Floats, slack: float) -> Shape | None:
    """The circle or the sphere through the points, if no other conic or quadric has them all."""
    dim = x.shape[1]
    centre, misses = _nearest_ball(x)
    ones = np.column_stack([np.ones(len(x)), x])
    monomials = [
        ones[:, i] * ones[:, j] for i, j in combinations_with_replacement(range(dim + 1), 2)
    ]
    sizes = np.linalg.svd(monomials, compute_uv=False)
    is_single = np.sum(sizes > _OFF_OTHERS * sizes[0]) >= len(monomials) - 1
    if is_single and np.abs(misses).max() <= slack:
        return Shape("circle" if dim == 2 else "sphere", centre, np.zeros(dim))
    return None


def _nearest_ball(x: Floats) -> tuple[Floats, Floats]:
    """Its centre, and how far each point is from it."""
    centre = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), np.sum(x**2, axis=1))[0][
        :-1
    ]
    radii = np.linalg.norm(x - centre, axis=1)
    return centre, radii - radii.mean()


def _cylinder(x: Floats, normals: Floats, slack: float) -> Shape | None:
    frame = np.linalg.svd(normals, full_matrices=False)[2]

    def across(lean: Floats) -> Floats:
        """Two directions across the axis, and the axis."""
        return np.linalg.qr(np.column_stack([frame[2] + lean @ frame[:2], *frame[:2]]))[0].T[::-1]

    def misses(lean: Floats) -> Floats:
        return _nearest_ball(x @ across(lean)[:2].T)[1]

    tight = np.finfo(float).eps
    lean = least_squares(misses, np.zeros(2), "3-point", xtol=tight, ftol=tight, gtol=None).x
    axes = across(lean)
    circle = _ball(x @ axes[:2].T, slack)
    return circle and Shape("cylinder", circle.centre @ axes[:2], _tidy(axes[2]))


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _tidy(axis: Floats) -> Floats:
    """Without the round-off of the fit, and with its largest component positive."""
    axis = np.where(np.abs(axis) < 1e-14, 0.0, axis)
    return _unit(axis) * np.sign(axis[np.argmax(np.abs(axis) > 0.5)])
