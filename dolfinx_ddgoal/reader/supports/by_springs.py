"""Which of the motions that the supports leave free are resisted by springs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, FreeBody
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.moduli import Springs, resisted
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, chunks, ratio, sum_by
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.supports import rigid

_BARELY_RESISTED = (
    "The springs or sliding supports of the body near {} resist a rigid motion only through a "
    "slight tilt or offset, too slight to compute with, so that motion was left free. Add a "
    "support or a spring that resists the motion."
)


@dataclass(frozen=True)
class SpringSupport:
    """The bodies that are still free; how many are not; and `Moduli.reach`."""

    bodies: tuple[FreeBody, ...]
    count: int
    reach: float
    caveats: tuple[str, ...]


def support_by_springs(
    comm: MPI.Comm,
    cells: Cells,
    bodies: Sequence[FreeBody],
    springs: Sequence[Springs],
    shift: Floats,
) -> SpringSupport:
    """Take from free bodies the motions that springs resist. Collective."""
    if not (bodies and springs):
        return SpringSupport(tuple(bodies), 0, 0.0, ())
    grams, largest, weakest = _grams(comm, cells, bodies, springs)
    left, reach = [], 0.0
    # One rank decides, so that all get the same bits.
    for body, (true, unit, gross, whole), size, least in zip(
        bodies, comm.bcast(grams), largest, weakest, strict=True
    ):
        vectors, seen = resisted(unit[None], np.diag(gross)[None], np.diag(whole)[None])
        count = body.modes.shape[1]
        if seen.any():
            motions = vectors[0][:count, seen[0]]
            true, unit = true[:count, :count], unit[:count, :count]
            reach = max(reach, size * _settlement(motions, true, unit, least))
        if (free := count - int(seen.sum())) == count:
            left.append(body)
        elif free:
            directions = np.linalg.svd(vectors[0][:count, ~seen[0]])[0][:, :free]
            left.append(replace(body, modes=body.modes @ directions))
    caveats: tuple[str, ...] = ()
    for body, pull in zip(left, _pulls(comm, cells, left, springs), strict=True):
        if pull > rigid.straightness(body, shift):
            caveats = (_BARELY_RESISTED.format(messages.point(body.centre + shift)),)
    return SpringSupport(tuple(left), len(bodies) - len(left), float(reach), caveats)


def _settlement(motions: Floats, true: Floats, unit: Floats, weakest: float) -> float:
    """The largest amplitude of unit energy, from the products in the springs and the unit ones.

    The round-off of a stiff spring may hide a weak one. But each is at least `weakest` times its
    unit spring, in which the resisted `motions` are orthogonal, with energies above round-off.
    """
    basis = np.linalg.qr(motions)[0]
    own = np.linalg.eigvalsh(basis.T @ true @ basis)
    resolved = np.sqrt(max(own[0] - len(own) * EPS * own[-1], 0.0))
    energies = np.diag(motions.T @ unit @ motions) - len(unit) * EPS
    return 1 / max(resolved, np.sqrt(weakest) / np.linalg.norm(motions / np.sqrt(energies), 2))


def _samples(cells: Cells, bodies: Sequence[FreeBody], springs: Sequence[Springs]) -> list[tuple]:
    """For some entities at a time: their bodies, and weights, k and the motions at points."""
    rows, place, free = rigid.by_body(cells, bodies)
    field = np.zeros((len(cells), *free.shape[:0:-1]))
    field[rows] = free.transpose(0, 3, 2, 1)
    places = np.full(len(cells), -1)
    places[rows] = place
    geometry, found = Geometry.of(cells.x), []
    for own in springs:
        points, weights = polynomials.quadrature(own.dim, own.degree + 2 * cells.order)
        table, measure = polynomials.lagrange(cells.order, points), own.measure(geometry)
        for part in chunks(len(own.cell), len(points) * field[:1, ..., 0].size):
            body = places[own.cell[part]]
            arrays = measure[part, None] * weights, own.at(points, part), own.trace(field, part)
            weight, k, motions = (array[body >= 0] for array in arrays)
            found.append((body[body >= 0], weight, k, polynomials.apply(table, motions)))
    return found


def _unit(weight: Floats, k: Floats) -> Floats:
    """Each entity's springs at a mean trace of one, so that weak ones count beside strong ones."""
    return ratio(k, _strength(weight, k)[:, None, None, None])


def _strength(weight: Floats, k: Floats) -> Floats:
    return np.abs(np.einsum("eq,eqaa->e", weight, k) / weight.sum(axis=1))


def _grams(
    comm: MPI.Comm, cells: Cells, bodies: Sequence[FreeBody], springs: Sequence[Springs]
) -> tuple[Floats, Floats, Floats]:
    """The products of each body's motions, `(bodies, 4, modes, modes)`, and their largest values.

    The four are in the springs, in the unit springs, in their magnitudes and in the identity. Last
    comes the least mean trace of each body's springs.
    """
    modes = cells.physics.num_rigid_modes
    grams, weakest = np.zeros((len(bodies), 4, modes, modes)), np.full(len(bodies), np.inf)
    for body, weight, k, motions in _samples(cells, bodies, springs):
        unit, sizes = _unit(weight, k), np.abs(motions)
        pairs = [(motions, k @ motions), (motions, unit @ motions), (sizes, np.abs(unit) @ sizes)]
        own = [np.einsum("eq,eqam,eqan->emn", weight, *p) for p in [*pairs, (motions, motions)]]
        grams += sum_by(body, np.stack(own, axis=1), len(bodies))
        strength = _strength(weight, k)
        np.minimum.at(weakest, body[strength > 0], strength[strength > 0])
    _, place, free = rigid.by_body(cells, bodies)
    largest = np.zeros(len(bodies))
    np.maximum.at(largest, place, np.linalg.norm(free, axis=(2, 3)).max(axis=1))
    return total(comm, grams), total(comm, largest, MPI.MAX), total(comm, weakest, MPI.MIN)


def _pulls(
    comm: MPI.Comm, cells: Cells, bodies: Sequence[FreeBody], springs: Sequence[Springs]
) -> Floats:
    """The largest force of the unit springs under each body's free motions."""
    pulls = np.zeros(len(bodies))
    for body, weight, k, motions in _samples(cells, bodies, springs) if bodies else ():
        np.maximum.at(pulls, body, np.abs(_unit(weight, k) @ motions).max(axis=(1, 2, 3)))
    return total(comm, pulls, MPI.MAX)
