"""The rigid motions that supports leave free, and the pins that may only remove them."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import UnsupportedError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.fem.geometry import FREE_MODE_TOLERANCE, Geometry
from dolfinx_ddgoal.fem.physics import Physics
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints, sum_by
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.supports.facets import Pins

# Meshers place nodes to this share of a part's size, so a support is no straighter than that.
STRAIGHT_SUPPORT = 1e-12

_BARELY_SUPPORTED = (
    "The supports of the body near {} resist a rigid motion only through a slight tilt or offset, "
    "too slight to compute with, so that motion was left free. Align the supports with the axes, "
    "or add one that stops the motion."
)
_ONLY_VERTICES = (
    "The conditions fix the vertices of a facet at {}, but not all the nodes between them, and "
    "points alone cannot carry load. A test of coordinates, such as a radius, misses those nodes "
    "where they lie off the true curve. Find the facets with `locate_entities_boundary` or from "
    "tags, and their dofs with `locate_dofs_topological`."
)


@dataclass(frozen=True)
class BodyPins:
    """The pins of one free body, the same on every rank.

    Attributes:
        origin: `(pins, 2)` a user's cell that has the pin, as in `Cells.origin`.
        x: `(pins, dim)` shifted coordinates.
        flat: the same in the straight simplices.
        component, value: `(pins,)`.
    """

    origin: Ints
    x: Floats
    flat: Floats
    component: Ints
    value: Floats


def motions(body: FreeBody, x: Floats, physics: Physics) -> Floats:
    """The body's free motions at points, `(..., components, free)`."""
    return physics.rigid_modes((x - body.centre) / body.radius) @ body.modes


def find_free_bodies(comm: MPI.Comm, cells: Cells, num_bodies: int) -> tuple[FreeBody, ...]:
    """The bodies that can move without moving their supports. Collective."""
    dim = cells.dim
    cell, side = np.nonzero(cells.fixed.any(axis=2))
    x = cells.on_facets(cell, side)
    body = cells.body[cell]
    # The frame is that of the supports, or of the body itself if it has none.
    loose = total(comm, np.bincount(body, minlength=num_bodies))[cells.body] == 0
    points = np.concatenate([x.reshape(-1, dim), cells.x[loose].reshape(-1, dim)])
    owner = np.concatenate([np.repeat(body, x.shape[1]), np.repeat(cells.body[loose], dim + 1)])
    count = total(comm, np.bincount(owner, minlength=num_bodies))
    centre = total(comm, sum_by(owner, points, num_bodies)) / count[:, None]
    squares = np.sum((points - centre[owner]) ** 2, axis=1)
    radius = np.sqrt(total(comm, sum_by(owner, squares, num_bodies)) / count)

    local = (x - centre[body, None]) / radius[body, None, None]
    modes = cells.physics.rigid_modes(local) * cells.fixed[cell, side][:, None, :, None]
    gram = sum_by(body, np.einsum("fvim,fvin->fmn", modes, modes), num_bodies)
    gram = total(comm, gram + _unperiodic(cells, num_bodies))
    if cells.axis is not None and not cells.axis.is_scalar:
        # The hoop strain resists all but the motion along the axis.
        is_resisted = np.arange(3) != 1 - cells.axis.radial
        gram = gram * np.outer(~is_resisted, ~is_resisted) + np.diag(1.0 * is_resisted)
    # One rank decides, so that all get the same bits.
    strength, vectors = comm.bcast(tuple(np.linalg.eigh(gram)) if comm.rank == 0 else None)
    free = strength <= FREE_MODE_TOLERANCE * strength[:, -1:]
    return tuple(
        FreeBody(int(b), centre[b], float(radius[b]), vectors[b][:, free[b]])
        for b in np.flatnonzero(free.any(axis=1))
    )


def _unperiodic(cells: Cells, num_bodies: int) -> Floats | float:
    """The products of the modes' changes along the periods, which only rotations have."""
    if cells.to_image is None:
        return 0.0
    cell, side = np.nonzero(cells.is_periodic)
    steps = cells.to_image[cell, side]
    changes = cells.physics.rigid_modes(steps / np.linalg.norm(steps, axis=1, keepdims=True))
    changes[..., : cells.num_components] = 0.0
    return sum_by(cells.body[cell], changes.swapaxes(1, 2) @ changes, num_bodies)


def barely_supported(
    comm: MPI.Comm, cells: Cells, bodies: Sequence[FreeBody], shift: Floats
) -> tuple[str, ...]:
    """A caveat if a motion that counts as free moves a support by more than round-off. Collective.

    However little a support resists a motion, it changes the exact solution by a finite amount.
    """
    if not bodies:
        return ()
    supported = np.flatnonzero(cells.fixed.any(axis=(1, 2)))
    rows, place, free = by_body(cells, bodies, supported)
    on_facets = free[:, polynomials.facet_nodes(cells.dim, cells.order)]
    on_facets = np.abs(on_facets)
    if cells.offset is not None:
        # A bend that was truncated as round-off resists a rotation too.
        on_facets += (np.ptp(free, axis=1) * cells.offset[rows, None, None])[:, None, None]
    on_supports = on_facets * cells.fixed[rows][:, :, None, :, None]
    moved = np.zeros(len(bodies))
    np.maximum.at(moved, place, on_supports.max(axis=(1, 2, 3, 4)))
    for body, distance in zip(bodies, total(comm, moved, MPI.MAX), strict=True):
        if distance > straightness(body, shift):
            return (_BARELY_SUPPORTED.format(messages.point(body.centre + shift)),)
    return ()


def straightness(body: FreeBody, shift: Floats) -> float:
    """How far a free motion may move a support, through the round-off in the mesh alone."""
    return float(STRAIGHT_SUPPORT + 16 * EPS * np.abs(body.centre + shift).max() / body.radius)


def check_pins(
    comm: MPI.Comm, cells: Cells, bodies: Sequence[FreeBody], pins: Pins, shift: Floats
) -> tuple[BodyPins, ...]:
    """Each free body's pins, if every pin removes a free motion of its own. Collective."""

    spanning = messages.first_point(comm, pins.x[pins.spans_facet] + shift)

    def refusal(x: Floats) -> UnsupportedError:
        if spanning:
            return UnsupportedError(_ONLY_VERTICES.format(spanning))
        return UnsupportedError(
            f"A condition fixes the point {messages.point(x + shift)} but no facet around it, and "
            "does more than remove a rigid motion. Such a pin or line support carries load, under "
            "which the exact displacement is infinite. Fix a small patch of facets instead."
        )

    body = cells.body[pins.cell]
    free = {b.number: b.modes.shape[1] for b in bodies}
    with together(comm):
        for number, first, count in zip(
            *np.unique(body, return_index=True, return_counts=True), strict=True
        ):
            if count > free.get(number, 0):
                raise refusal(pins.x[first])
    local = (body, cells.origin[pins.cell], pins.x, pins.flat, pins.component, pins.value)
    body, *arrays = (np.concatenate(a) for a in zip(*comm.allgather(local), strict=True))
    found = tuple(BodyPins(*(array[body == b.number] for array in arrays)) for b in bodies)
    for free_body, own in zip(bodies, found, strict=True):
        if len(own.x):
            rows = _at_pins(free_body, own, cells.physics)
            if np.linalg.matrix_rank(rows, tol=np.sqrt(FREE_MODE_TOLERANCE)) < len(rows):
                raise refusal(own.x[-1])
    return found


def _at_pins(body: FreeBody, pins: BodyPins, physics: Physics) -> Floats:
    return motions(body, pins.x, physics)[np.arange(len(pins.x)), pins.component]


def by_body(
    cells: Cells, bodies: Sequence[FreeBody], among: Ints | None = None
) -> tuple[Ints, Ints, Floats]:
    """The cells of free bodies, the place of each one's body in `bodies`, and the free motions.

    These are `(cells, nodes, components, rigid modes)` at the nodes of the maps, padded with zeros.
    """
    numbers = np.array([body.number for body in bodies])
    rows = np.arange(len(cells.body)) if among is None else among
    rows = rows[np.isin(cells.body[rows], numbers)]
    place = np.searchsorted(numbers, cells.body[rows])
    count = cells.physics.num_rigid_modes
    modes = np.array([np.pad(b.modes, [(0, 0), (0, count - b.modes.shape[1])]) for b in bodies])
    centre, radius = np.array([b.centre for b in bodies]), np.array([b.radius for b in bodies])
    local = cells.places(rows, polynomials.nodes(cells.dim, cells.order), centre[place, None])
    local /= radius[place, None, None]
    return rows, place, cells.physics.rigid_modes(local) @ modes[place, None]


def mean_squares(
    comm: MPI.Comm, place: Ints, free: Floats, geometry: Geometry, count: int
) -> Floats:
    """The mean-square products of each body's motions, `(bodies, modes, modes)`."""
    dim = geometry.inverse.shape[-1]
    order = polynomials.degree_of(dim, free.shape[1])
    weighted = polynomials.apply(polynomials.mass(dim, order, order), free)
    products = np.einsum("c,cvim,cvin->cmn", geometry.volume, weighted, free)
    return total(comm, sum_by(place, products, count))


def pinned(
    comm: MPI.Comm,
    bodies: Sequence[FreeBody],
    pins: Sequence[BodyPins],
    cells: Cells,
    values: Floats,
    unmoved: Cells,
) -> Floats:
    """Add the free motion that meets the pins and leaves the least mean square. Collective.

    Args:
        unmoved: the cells where they lie in the straight simplices that the pins were read on.
    """
    if not bodies:
        return values
    dim = cells.dim
    degree = polynomials.degree_of(dim, values.shape[1])
    rows, place, free = by_body(cells, bodies)
    geometry = Geometry.of(cells.x[rows])
    gram = mean_squares(comm, place, free, geometry, len(bodies))
    moments = polynomials.apply(polynomials.mass(dim, cells.order, degree), values[rows])
    products = np.einsum("c,cvi,cvim->cm", geometry.volume, moments, free)
    mean = total(comm, sum_by(place, products, len(bodies)))
    seen = comm.allgather([_seen_at(own, unmoved, values) for own in pins])

    amounts = np.zeros(mean.shape)
    for k, (body, own) in enumerate(zip(bodies, pins, strict=True)):
        depth, value = np.stack([rank[k] for rank in seen], axis=1)
        missing = own.value - value[depth.argmax(axis=0), np.arange(len(own.x))]
        count, at_pins = body.modes.shape[1], _at_pins(body, own, cells.physics)
        scale = np.trace(gram[k])
        system = np.block(
            [[gram[k, :count, :count] / scale, at_pins.T], [at_pins, np.zeros((len(own.x),) * 2)]]
        )
        rhs = np.concatenate([-mean[k, :count] / scale, missing])
        amounts[k, :count] = np.linalg.solve(system, rhs)[:count]
    moved = values.copy()
    moved[rows] += polynomials.elevate((free @ amounts[place, None, :, None])[..., 0], dim, degree)
    return moved


def _seen_at(pins: BodyPins, cells: Cells, values: Floats) -> Floats:
    """How deep each pin is in this rank's best cell for it, and the field there: `(2, pins)`."""
    degree = polynomials.degree_of(cells.dim, values.shape[1])
    seen = np.full((2, len(pins.x)), -np.inf)
    for k, (origin, x) in enumerate(zip(pins.origin, pins.flat, strict=True)):
        rows = np.flatnonzero((cells.origin[:, 0] == origin[0]) & (cells.origin[:, 1] == origin[1]))
        if len(rows):
            along = np.einsum(
                "cij,cj->ci", Geometry.of(cells.x[rows]).inverse, x - cells.x[rows, 0]
            )
            points = np.column_stack([1 - along.sum(axis=1), along])
            best = points.min(axis=1).argmax()
            basis = polynomials.lagrange(degree, points[best][None])[0]
            seen[:, k] = points[best].min(), basis @ values[rows[best], :, pins.component[k]]
    return seen
