"""The rigid motions that supports leave free, and the pins that may only remove them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import EPS, Floats, Ints, sum_by
from dolfinx_ddgoal.core.cells import Cells, FreeBody, Load
from dolfinx_ddgoal.core.geometry import FREE_MODE_TOLERANCE, Geometry, num_rigid_modes, rigid_modes
from dolfinx_ddgoal.core.parallel import together, total
from dolfinx_ddgoal.errors import InputError, UnsupportedError
from dolfinx_ddgoal.model import messages
from dolfinx_ddgoal.model.supports import Pins

# The work on a free motion that counts as none, as a share of the work of the load's magnitude.
BALANCE = 1e-11


@dataclass(frozen=True)
class BodyPins:
    """The pins of one free body, the same on every rank.

    Attributes:
        origin: `(pins, 2)` a user's cell that has the pin, as in `Cells.origin`.
        x: `(pins, dim)` shifted coordinates.
        component, value: `(pins,)`.
    """

    origin: Ints
    x: Floats
    component: Ints
    value: Floats


def motions(body: FreeBody, x: Floats, num_components: int) -> Floats:
    """The body's free motions at points, `(..., components, free)`."""
    return rigid_modes((x - body.centre) / body.radius, num_components) @ body.modes


def find_free_bodies(comm: MPI.Comm, cells: Cells, num_bodies: int) -> tuple[FreeBody, ...]:
    """The bodies that can move without moving their supports. Collective."""
    dim = cells.dim
    cell, side = np.nonzero(cells.fixed.any(axis=2))
    x = cells.x[cell[:, None], polynomials.facet_vertices(dim)[side]]
    body = cells.body[cell]
    # The frame is that of the supports, or of the body itself if it has none.
    loose = total(comm, np.bincount(body, minlength=num_bodies))[cells.body] == 0
    points = np.concatenate([x.reshape(-1, dim), cells.x[loose].reshape(-1, dim)])
    owner = np.concatenate([np.repeat(body, dim), np.repeat(cells.body[loose], dim + 1)])
    count = total(comm, np.bincount(owner, minlength=num_bodies))
    centre = total(comm, sum_by(owner, points, num_bodies)) / count[:, None]
    squares = np.sum((points - centre[owner]) ** 2, axis=1)
    radius = np.sqrt(total(comm, sum_by(owner, squares, num_bodies)) / count)

    local = (x - centre[body, None]) / radius[body, None, None]
    modes = rigid_modes(local, cells.num_components) * cells.fixed[cell, side][:, None, :, None]
    gram = total(comm, sum_by(body, np.einsum("fvim,fvin->fmn", modes, modes), num_bodies))
    # One rank decides, so that all get the same bits.
    strength, vectors = comm.bcast(tuple(np.linalg.eigh(gram)) if comm.rank == 0 else None)
    free = strength <= FREE_MODE_TOLERANCE * strength[:, -1:]
    return tuple(
        FreeBody(int(b), centre[b], float(radius[b]), vectors[b][:, free[b]])
        for b in np.flatnonzero(free.any(axis=1))
    )


def check_pins(
    comm: MPI.Comm, cells: Cells, bodies: Sequence[FreeBody], pins: Pins, shift: Floats
) -> tuple[BodyPins, ...]:
    """Each free body's pins, if every pin removes a free motion of its own. Collective."""

    def refusal(x: Floats) -> UnsupportedError:
        return UnsupportedError(
            f"A condition holds the point {messages.point(x + shift)} but no facet around it, and "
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
    local = (body, cells.origin[pins.cell], pins.x, pins.component, pins.value)
    body, *arrays = (np.concatenate(a) for a in zip(*comm.allgather(local), strict=True))
    found = tuple(BodyPins(*(array[body == b.number] for array in arrays)) for b in bodies)
    for free_body, own in zip(bodies, found, strict=True):
        if len(own.x):
            rows = _at_pins(free_body, own, cells.num_components)
            if np.linalg.matrix_rank(rows, tol=np.sqrt(FREE_MODE_TOLERANCE)) < len(rows):
                raise refusal(own.x[-1])
    return found


def _at_pins(body: FreeBody, pins: BodyPins, num_components: int) -> Floats:
    return motions(body, pins.x, num_components)[np.arange(len(pins.x)), pins.component]


def _by_body(cells: Cells, bodies: Sequence[FreeBody]) -> tuple[Ints, Ints, Floats]:
    """The cells of free bodies, the place of each one's body in `bodies`, and the free motions.

    These are `(cells, dim + 1, components, rigid modes)` at the vertices, padded with zeros.
    """
    numbers = np.array([body.number for body in bodies])
    rows = np.flatnonzero(np.isin(cells.body, numbers))
    place = np.searchsorted(numbers, cells.body[rows])
    count = num_rigid_modes(cells.dim, cells.num_components)
    modes = np.array([np.pad(b.modes, [(0, 0), (0, count - b.modes.shape[1])]) for b in bodies])
    centre, radius = np.array([b.centre for b in bodies]), np.array([b.radius for b in bodies])
    local = (cells.x[rows] - centre[place, None]) / radius[place, None, None]
    return rows, place, rigid_modes(local, cells.num_components) @ modes[place, None]


def check_balance(
    comm: MPI.Comm,
    cells: Cells,
    bodies: Sequence[FreeBody],
    subjects: Sequence[str],
    inexact: Sequence[bool],
    shift: Floats,
) -> tuple[Load, ...]:
    """The loads, if none does work on a free motion. Collective.

    A load that is `inexact` may be out of balance by the error of its approximation. A body force
    then makes up for that.
    """
    if not bodies:
        return cells.loads
    rows, place, free = _by_body(cells, bodies)
    geometry = Geometry.of(cells.x[rows])
    # Far from the origin, the coordinates themselves are this coarse.
    noise = np.array([16 * EPS * np.abs(b.centre + shift).max() / b.radius for b in bodies])
    loads = []
    for column, load in enumerate(cells.loads):
        per_cell = _work(load.map(lambda array: array[rows]), geometry, free)
        work, size = (total(comm, sum_by(place, values, len(bodies))) for values in per_cell)
        slack = 1e-3 if inexact[column] else BALANCE + noise
        unbalanced = np.abs(work).max(axis=1) > slack * size
        if unbalanced.any():
            body = bodies[int(unbalanced.argmax())]
            raise _imbalance(subjects[column], column == 0, messages.point(body.centre + shift))
        if inexact[column]:
            gram = _gram(comm, place, free, geometry, len(bodies))
            amounts = np.linalg.pinv(gram, hermitian=True) @ work[:, :, None]
            degree = max(1, load.degrees[0])
            force = polynomials.elevate(load.force, cells.dim, degree).copy()
            excess = (free @ amounts[place, None])[..., 0]
            force[rows] -= polynomials.elevate(excess, cells.dim, degree)
            load = replace(load, force=force)
        loads.append(load)
    return tuple(loads)


def _imbalance(subject: str, is_load: bool, where: str) -> InputError:
    if is_load:
        return InputError(
            f"The body near {where} is free to move, and the load on it is unbalanced. A pin or a "
            "line support cannot carry the rest, as the exact displacement would be infinite. "
            "Balance the load, or fix a patch of facets; check that `bcs` holds what you meant."
        )
    return InputError(
        f"{messages.capital(subject)} changes with a rigid motion of the body near {where}, which "
        "is free or only pinned, so it has no exact value. Use a goal that ignores that motion, "
        "such as a strain or a relative displacement, or fix a patch of facets."
    )


def _work(load: Load, geometry: Geometry, free: Floats) -> tuple[Floats, Floats]:
    """Each cell's work on the motions, `(cells, modes)`, and a bound on its terms, `(cells,)`."""
    dim = geometry.inverse.shape[-1]
    force_degree, prestress_degree, traction_degree = load.degrees
    volume = geometry.volume[:, None, None]
    force = volume * polynomials.apply(polynomials.mass(dim, 1, force_degree), load.force)
    stress = polynomials.apply(polynomials.mass(dim, 0, prestress_degree), load.prestress)[:, 0]
    stress = volume * stress
    traction = polynomials.apply(polynomials.mass(dim - 1, 1, traction_degree), load.traction, 2)
    traction = traction * geometry.areas[:, :, None, None]
    gradient = np.einsum("cvim,cvj->cijm", free[:, 1:] - free[:, :1], geometry.inverse)
    on_facets = free[:, polynomials.facet_vertices(dim)]
    work, size = np.zeros((len(free), free.shape[-1])), np.zeros(len(free))
    for data, motion in ((force, free), (stress, gradient), (traction, on_facets)):
        axes = tuple(range(1, data.ndim))
        work += (data[..., None] * motion).sum(axis=axes)
        size += np.abs(data).sum(axis=axes) * np.abs(motion).max(axis=(*axes, -1))
    return work, size


def _gram(comm: MPI.Comm, place: Ints, free: Floats, geometry: Geometry, count: int) -> Floats:
    """The mean-square products of each body's motions, `(bodies, modes, modes)`."""
    weighted = polynomials.apply(polynomials.mass(free.shape[1] - 1, 1, 1), free)
    products = np.einsum("c,cvim,cvin->cmn", geometry.volume, weighted, free)
    return total(comm, sum_by(place, products, count))


def pinned(
    comm: MPI.Comm,
    bodies: Sequence[FreeBody],
    pins: Sequence[BodyPins],
    cells: Cells,
    values: Floats,
) -> Floats:
    """Add the free motion that meets the pins and leaves the least mean square. Collective."""
    if not bodies:
        return values
    dim = cells.dim
    degree = polynomials.degree_of(dim, values.shape[1])
    rows, place, free = _by_body(cells, bodies)
    geometry = Geometry.of(cells.x[rows])
    gram = _gram(comm, place, free, geometry, len(bodies))
    moments = polynomials.apply(polynomials.mass(dim, 1, degree), values[rows])
    products = np.einsum("c,cvi,cvim->cm", geometry.volume, moments, free)
    mean = total(comm, sum_by(place, products, len(bodies)))
    seen = comm.allgather([_seen_at(own, cells, values) for own in pins])

    amounts = np.zeros(mean.shape)
    for k, (body, own) in enumerate(zip(bodies, pins, strict=True)):
        depth, value = np.stack([rank[k] for rank in seen], axis=1)
        missing = own.value - value[depth.argmax(axis=0), np.arange(len(own.x))]
        count, at_pins = body.modes.shape[1], _at_pins(body, own, cells.num_components)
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
    for k, (origin, x) in enumerate(zip(pins.origin, pins.x, strict=True)):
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
