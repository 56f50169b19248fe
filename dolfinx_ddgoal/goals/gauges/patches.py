"""The weight of a surface gauge: on one smooth patch, which may end on planes of symmetry.

Every rank gets the few boundary facets in the ball, and finds the same patch. A *ridge* is a vertex
of a facet in 2D, and an edge in 3D. Ridge r has all the facet's vertices but the r-th.
"""

from dataclasses import dataclass, fields

from mpi4py import MPI

import numpy as np
from scipy.linalg import block_diag

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.bernstein import bernstein, bernstein_basis, from_bernstein
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.goals.gauges import balls
from dolfinx_ddgoal.goals.gauges.balls import Gauge, Weight
from dolfinx_ddgoal.goals.gauges.traces import DEGREE, Traces
from dolfinx_ddgoal.goals.gauges.weighting import Entities
from dolfinx_ddgoal.kernels.arrays import Bools, Floats, Ints, components, ratio, unique_rows
from dolfinx_ddgoal.mesh.proximity import Nearby
from dolfinx_ddgoal.mesh.singularities import JUMP, SHARP
from dolfinx_ddgoal.parallel.exchanges import offset, total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages

# A patch turns by at most this angle from the facet under the point.
_TURN = np.radians(60)
# Normals, moduli and loads are taken as symmetric within this share.
_SYMMETRIC = 1e-9
# As shares of the radius: distances that count as equal, and the drift that is worth a note.
_TIE, _DRIFT = 0.01, 0.05
# The most that centring may tilt the bump, which leaves it positive.
_TILT = 0.8


@dataclass(frozen=True)
class SurfaceWeight(Weight):
    """A weight w on sides.

    Attributes:
        normal: N = ∫ w n ds, less its parts across the mirrors.
        mirrors: `(planes, dim)` the unit normals of the planes of symmetry, at right angles.
        rest: `(components,)` the displacement prescribed across those planes.
        traces, index: of the sides in the ball, and where `rows` are among those.
    """

    normal: Floats
    mirrors: Floats
    rest: Floats
    traces: Traces
    index: Ints


@dataclass(frozen=True)
class _Skin:
    """The boundary facets in a ball. Places are seen from its centre.

    Attributes:
        vertices, corners: their numbers, and `(facets, dim, dim)` their places.
        normals: `(facets, dim, dim)` of unit length, at the middle of each ridge.
        hooke: `(facets, dim, strains, strains)` likewise.
        nodes: `(facets, nodes, dim)` the places of the weight's nodes.
        moments: `(facets, nodes, 1 + 2 dim)` the integrals of 1, x and n under Bernstein's basis.
        is_mirror, across, rest: whether it could be part of a plane of symmetry; and that plane's
            normal and prescribed value.
    """

    vertices: Ints
    corners: Floats
    distance: Floats
    reach: Floats
    normals: Floats
    hooke: Floats
    nodes: Floats
    moments: Floats
    is_free: Bools
    is_mirror: Bools
    across: Floats
    rest: Floats

    @classmethod
    def of(cls, sides: Entities, cells: Cells, near: Nearby, centre: Floats, on: Traces) -> "_Skin":
        """This rank's. Collective."""
        dim, cell, facet = cells.dim, sides.cell, sides.facet
        degree = max(1, (dim - 1) * (cells.order - 1))
        areas: Floats = np.zeros((0, polynomials.count(dim - 1, degree), dim))
        areas = sides.fine.pieces[cell].normals(facet, degree) if len(cell) else areas
        middles = (1 - np.eye(dim)) / (dim - 1)
        normals = _unit(polynomials.lagrange(degree, middles) @ areas)
        table = polynomials.lagrange(DEGREE[dim], middles)
        hooke = ratio(polynomials.apply(table, on.hooke), (on.stretch @ table.T)[..., None, None])

        points, shares = polynomials.quadrature(dim - 1, DEGREE[dim] + degree + 2 * cells.order)
        at_points = (
            polynomials.lagrange(degree, points) @ areas * sides.radius_at(points)[..., None]
        )
        size = np.linalg.norm(at_points, axis=2, keepdims=True)
        places = cells.places(cell, polynomials.on_facets(points)[facet], centre)
        basis = polynomials.lagrange(DEGREE[dim], points) @ from_bernstein(dim - 1, DEGREE[dim])
        moments = (basis.T * shares) @ np.concatenate([size, size * places, at_points], axis=2)
        own = polynomials.on_facets(polynomials.nodes(dim - 1, DEGREE[dim]))[facet]
        nodes = cells.places(cell, own, centre)

        is_free, prescribed = ~cells.is_supported[cell, facet], cells.prescribed[cell, facet]
        normal, axis = normals[:, 0], cells.roller_axes(cell, facet)
        # A mirror fixes the displacement across it, and nothing else. For a scalar it is insulated.
        is_across, across = is_free, normal
        if not cells.physics.is_scalar:
            across = axis * np.sign(np.sum(axis * normal, axis=1, keepdims=True))
            is_across = np.abs(across - normal).max(axis=1) <= _SYMMETRIC
        shear = on.traction - (on.traction @ axis[..., None]) * axis[:, None]
        shear = np.abs(shear).max(axis=(2, 3))
        gross = total(sides.fine.comm, on.gross.max(axis=1, initial=0.0), MPI.MAX)
        is_mirror = (
            (np.abs(_unit(areas) - normal[:, None]).max(axis=(1, 2)) <= _SYMMETRIC)
            & is_across
            & (np.ptp(prescribed, axis=1) <= 1e-13 * np.abs(prescribed[:, 0])).all(axis=1)
            & (shear <= _SYMMETRIC * gross[:, None]).all(axis=0)
            & ~on.has_spring
        )
        is_free = is_free & sides.radius.any(axis=1)
        if cells.axis is not None:
            # Any other side stands for a cone or a cylinder.
            is_mirror &= np.abs(normal[:, cells.axis.radial]) <= _SYMMETRIC
        vertices = sides.fine.vertices[cell[:, None], polynomials.facet_vertices(dim)[facet]]
        shape = near.corners, near.distance, near.reach, normals
        return cls(
            vertices, *shape, hooke, nodes, moments, is_free, is_mirror, across, prescribed[:, 0]
        )

    def neighbours(self) -> Ints:
        """`(facets, dim)` the same ridge as the one other facet at it numbers it, or -1."""
        dim = self.vertices.shape[1]
        keys = self.vertices[:, polynomials.facet_vertices(dim - 1)].reshape(-1, dim - 1)
        label = unique_rows(keys)[1]
        own = np.arange(len(label))
        other = np.bincount(label, own).astype(np.int64)[label] - own
        return np.where(np.bincount(label)[label] == 2, other, -1).reshape(-1, dim)


def weight(
    sides: Entities, cells: Cells, gauge: Gauge, centre: Floats, near: Nearby
) -> SurfaceWeight:
    """A gauge's weight, given the boundary sides in its ball. Collective."""
    comm, dim, radius = sides.fine.comm, cells.dim, gauge.radius
    with together(comm):
        traces = Traces.of(sides, cells)
    skins = comm.allgather(_Skin.of(sides, cells, near, centre, traces))
    skin = _Skin(*(np.concatenate([getattr(s, f.name) for s in skins]) for f in fields(_Skin)))
    other = skin.neighbours()
    inside, is_joined = _patch(skin, other, gauge)
    is_rim = inside[:, None] & ~(is_joined & inside[other // dim])
    mirrors, rest, is_mirrored = _mirrors(skin, other, inside, is_rim, cells.physics, radius)
    is_rim &= ~is_mirrored

    on_rim = np.isin(skin.vertices, skin.vertices[:, polynomials.facet_vertices(dim - 1)][is_rim])
    at_rim = balls.bump(skin.corners, gauge) * inside[:, None] * on_rim
    values = _coefficients(skin, gauge, is_rim, at_rim > 0) * inside[:, None]
    if not values.max() > _TIE ** DEGREE[dim]:
        raise InputError(
            f"{messages.capital(str(gauge))} is too large for the face that it is on, between its "
            "edges, supports and changes of material. Use a smaller radius."
        )
    along = np.eye(dim) - mirrors.T @ mirrors
    values = _centred(skin, values, along)
    sums = np.einsum("fv,fvk->k", values, skin.moments)
    centroid, normal = sums[1 : dim + 1] / sums[0], along @ sums[dim + 1 :]

    start = offset(comm, len(sides.rows))
    values = values[start : start + len(sides.rows)] @ from_bernstein(dim - 1, DEGREE[dim]).T
    index = np.flatnonzero(values.any(axis=1))
    mass = polynomials.mass(dim - 1, DEGREE[dim], DEGREE[dim])
    area = np.einsum("sv,vw,sw,s", values, mass, traces.stretch, sides.fine.sizes(sides.rows, True))
    area = comm.allreduce(float(area))

    sentence = (
        f"The weight is non-negative, on the surface within {radius:.6g} of "
        f"{messages.point(gauge.point)}; its centroid is {balls.rounded(centroid, gauge)}, and its "
        f"mean normal is {messages.point(_unit(normal).round(3))}."
    )
    if len(mirrors):
        heights = np.array([_height(skin, other, is_mirrored, own) for own in mirrors])
        centroid = along @ centroid + heights @ mirrors
        planes = "a plane" if len(mirrors) == 1 else "two planes"
        sentence += (
            f" Mirrored in {planes} of symmetry, it reads the gradient at "
            f"{balls.rounded(centroid, gauge)}."
        )
    notes: tuple[str, ...] = ()
    drift = np.linalg.norm(centroid - _unit(normal) * (_unit(normal) @ centroid))
    if drift > _DRIFT * radius and np.any(at_rim > _TIE):
        notes = (
            f"{messages.capital(str(gauge))} ends at {'the axis, ' * (cells.axis is not None)}an "
            "edge, a support or a change of material. "
            f"It keeps to one side, so it reads at {balls.rounded(centroid, gauge)}.",
        )
    elif np.linalg.norm(mirrors @ centroid) > _DRIFT * radius:
        notes = (
            f"{messages.capital(str(gauge))} reaches a plane of symmetry, and is mirrored in it. "
            f"So it reads the gradient at {balls.rounded(centroid, gauge)}. To read at its point, "
            "use a radius below four times the distance to that plane.",
        )
    found = sides.rows[index], values[index] / area, sentence, notes
    return SurfaceWeight(*found, normal / area, mirrors, rest, traces, index)


def _coefficients(skin: _Skin, gauge: Gauge, is_rim: Bools, is_cut: Bools) -> Floats:
    """The weight in Bernstein's basis: not negative, continuous, and zero on the rim.

    Args:
        is_cut: `(facets, dim)` the vertices of the rim in the bump, toward which it is tapered.
    """
    dim = is_rim.shape[1]
    powers = bernstein_basis(dim - 1, DEGREE[dim])[0]
    values = bernstein(balls.bump(skin.nodes, gauge) ** DEGREE[dim], dim - 1).clip(0)
    return values * (~is_cut @ powers.T / DEGREE[dim]) * ~(is_rim @ (powers == 0).T)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _patch(skin: _Skin, other: Ints, gauge: Gauge) -> tuple[Bools, Bools]:
    """The facets that smooth ridges join to the one under the point, and those ridges."""
    dim, radius = other.shape[1], gauge.radius
    normal = _unit(skin.normals.sum(axis=1))
    distance = np.where(skin.is_free, skin.distance, np.inf)
    if not distance.min(initial=np.inf) <= balls.OUTSIDE * radius:
        raise balls.misplaced(gauge)
    # On an edge, prefer the face that cannot be a mirror. The rest only makes the choice definite.
    near = np.flatnonzero(distance <= distance.min() + _TIE * radius)
    seed = near[np.lexsort((*normal[near].round(6).T, skin.is_mirror[near]))[0]]
    usable = (
        skin.is_free
        & (skin.reach <= balls.REACH * radius)
        & (normal @ normal[seed] > np.cos(_TURN))
    )
    beyond = np.divmod(other, dim)
    jump = np.abs(skin.hooke - skin.hooke[beyond]).max(axis=(2, 3))
    size = np.abs(skin.hooke).max(axis=(2, 3))
    is_joined = (
        (other >= 0)
        & (usable[:, None] & usable[beyond[0]])
        & (np.sum(skin.normals * skin.normals[beyond], axis=2) > np.cos(SHARP))
        & (jump <= JUMP * np.minimum(size, size[beyond]))
    )
    label = components(len(other), np.nonzero(is_joined)[0], beyond[0][is_joined])[1]
    return usable & (label == label[seed]), is_joined


def _mirrors(
    skin: _Skin, other: Ints, inside: Bools, is_rim: Bools, physics: Physics, radius: float
) -> tuple[Floats, Floats, Bools]:
    """The planes of symmetry near the point, their prescribed values, and the ridges on them."""
    dim, (facet, ridge) = physics.dim, np.divmod(other, physics.dim)
    normal, rest = skin.normals[facet, ridge], skin.rest[facet]
    height = np.sum(normal * skin.corners[facet, 0], axis=2)
    is_open = (
        is_rim
        & (other >= 0)
        & skin.is_mirror[facet]
        & (np.abs(np.sum(normal * skin.normals, axis=2)) < np.sin(SHARP / 2))
        & (np.sum(normal * skin.corners.mean(axis=1)[:, None], axis=2) < height)
        & (np.abs(height) <= balls.OUTSIDE * radius)
    )
    mirrors, values = np.zeros((0, dim)), np.zeros(physics.components)
    is_mirrored, hooke = np.zeros(other.shape, dtype=bool), skin.hooke[inside]
    while is_open.any():
        first = np.unravel_index(np.where(is_open, np.abs(height), np.inf).argmin(), other.shape)
        alike = (
            is_open
            & (np.abs(normal - normal[first]).max(axis=2) <= _SYMMETRIC)
            & (np.abs(height - height[first]) <= 1e-6 * radius)
            & (np.abs(rest - rest[first]) <= 1e-13 * np.abs(rest[first])).all(axis=2)
        )
        is_open &= ~alike
        own = normal[first] if physics.is_scalar else skin.across[facet[first]]
        flip = physics.push(np.eye(dim) - 2 * np.outer(own, own))
        flip = block_diag(flip, np.eye(hooke.shape[-1] - len(flip)))  # A hoop strain stays.
        is_symmetric = np.abs(flip @ hooke @ flip - hooke).max() <= _SYMMETRIC * np.abs(hooke).max()
        if is_symmetric and len(mirrors) < dim - 1 and np.all(np.abs(mirrors @ own) <= _SYMMETRIC):
            mirrors, values = np.vstack([mirrors, own]), values + rest[first]
            is_mirrored |= alike
    return mirrors, values, is_mirrored


def _height(skin: _Skin, other: Ints, is_mirrored: Bools, mirror: Floats) -> float:
    """How far beyond the point a mirror lies."""
    facets = other[is_mirrored] // other.shape[1]
    return float(skin.corners[facets[(skin.normals[facets, 0] @ mirror).argmax()], 0] @ mirror)


def _centred(skin: _Skin, values: Floats, along: Floats) -> Floats:
    """The weight times the linear function that puts the centroid over the point, if one does."""
    dim = len(along)
    weighted = values[..., None] * skin.moments
    normal = _unit(along @ weighted[..., dim + 1 :].sum(axis=(0, 1)))
    sizes, axes = np.linalg.eigh(along - np.outer(normal, normal))
    axes = axes[:, sizes > 0.5]
    places = bernstein_basis(dim - 1, DEGREE[dim])[0] / DEGREE[dim] @ skin.corners @ axes
    moments = weighted[..., 1 : dim + 1] @ axes
    matrix = np.einsum("fvi,fvj->ij", moments, places)
    slope = np.linalg.lstsq(matrix, -moments.sum(axis=(0, 1)))[0]
    is_mild = np.abs(places @ slope)[values > 0].max() <= _TILT
    return values * (1 + places @ slope) if is_mild else values
