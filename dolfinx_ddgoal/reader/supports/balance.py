"""Checks that loads and goals do no work on the motions that the supports leave free."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells, FreeBody, Load
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.maps import Maps
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, Ints, ratio
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.supports import rigid

# The work on a free motion, as a share of the work of the load's magnitude, that is round-off;
ROUND_OFF = 16 * EPS
# that is removed with a caveat;
NEARLY_BALANCED = 1e-11
# and that is removed from a load which is approximated, and so has a caveat already.
APPROXIMATED = 1e-3

_NEARLY = (
    "{} does work on a free rigid motion of the body near {}: {:.0e} of its magnitude, which is "
    "more than round-off. A body force was added to cancel that. Balance it exactly, or fix a "
    "patch of facets."
)


def check_balance(
    comm: MPI.Comm,
    cells: Cells,
    bodies: Sequence[FreeBody],
    subjects: Sequence[str],
    inexact: Sequence[bool],
    shift: Floats,
) -> tuple[tuple[Load, ...], list[tuple[str, ...]]]:
    """The loads and the caveats of each, if none does work on a free motion. Collective.

    A body force makes up for a slight imbalance, or for the error of a load that is `inexact`.
    """
    loads = list(cells.loads)
    caveats: list[tuple[str, ...]] = [()] * len(loads)
    if not bodies:
        return cells.loads, caveats
    rows, place, free = rigid.by_body(cells, bodies)
    geometry, increments = Geometry.of(cells.x[rows]), _increments(cells, rows, bodies, place)
    # Far from the origin, the coordinates themselves are coarse beside the body or its supports.
    centre = np.array([body.centre for body in bodies])
    reach = np.zeros(len(bodies))
    np.maximum.at(reach, place, np.abs(cells.x[rows, 0] - centre[place]).max(axis=1))
    radius = np.array([body.radius for body in bodies])
    rounding = ROUND_OFF * np.abs(centre + shift).max(axis=1)
    rounded = ROUND_OFF + rounding / np.maximum(total(comm, reach, MPI.MAX), radius)
    whole = cells.loads if cells.smooth is None else cells.smooth.project(cells, cells.order).loads
    for column, load in enumerate(cells.loads):
        per_cell = _work(whole[column].map(lambda array: array[rows]), geometry, free, increments)
        work, size = (_sum_by_body(comm, place, values, len(bodies)) for values in per_cell)
        share = ratio(np.abs(work), size).max(axis=1)
        allowed = APPROXIMATED if inexact[column] else NEARLY_BALANCED + rounding / radius
        if cells.smooth is not None:
            # Where the load jumps in cells, its projection need not be balanced though it is.
            force, prestress = whole[column].truncation[rows, :2].T * geometry.volume
            unseen = (force + prestress / radius[place])[:, None] * np.abs(free).sum(2).max(1)
            unseen = ratio(_sum_by_body(comm, place, unseen, len(bodies)), size).max(axis=1)
            allowed = allowed + np.minimum(unseen, APPROXIMATED)
        unbalanced = share > allowed
        if unbalanced.any():
            where = messages.point(centre[unbalanced.argmax()] + shift)
            raise _imbalance(subjects[column], column in cells.columns.loads, where)
        if not inexact[column] and np.any(share > rounded):
            worst = (share / rounded).argmax()
            subject, where = subjects[column], messages.point(centre[worst] + shift)
            caveats[column] = (_NEARLY.format(messages.capital(subject), where, share[worst]),)
        if inexact[column] or caveats[column]:
            gram = rigid.mean_squares(comm, place, free, geometry, len(bodies))
            amounts = np.linalg.pinv(gram, hermitian=True) @ work[:, :, None]
            degree = max(cells.order, load.degrees[0])
            force = polynomials.elevate(load.force, cells.dim, degree).copy()
            excess = (free @ amounts[place, None])[..., 0]
            force[rows] -= polynomials.elevate(excess, cells.dim, degree)
            loads[column] = replace(load, force=force)
    return tuple(loads), caveats


def _sum_by_body(comm: MPI.Comm, place: Ints, values: Floats, count: int) -> Floats:
    """Sums in pairs, whose round-off hardly grows with the number of cells."""
    sums = np.zeros((count, values.shape[1]))
    order = np.argsort(place, kind="stable")
    present, starts = np.unique(place[order], return_index=True)
    sums[present] = np.add.reduceat(np.ascontiguousarray(values[order].T), starts, axis=1).T
    return total(comm, sums)


def _imbalance(subject: str, is_load: bool, where: str) -> InputError:
    if is_load:
        return InputError(
            f"The body near {where} is free to move, and {subject} on it is unbalanced. A pin or a "
            "line support cannot carry the rest, as the exact displacement would be infinite. "
            "Balance the load, or fix a patch of facets; check that `bcs` fixes what you meant."
        )
    return InputError(
        f"{messages.capital(subject)} changes with a rigid motion of the body near {where}, which "
        "is free or only pinned, so it has no exact value. Use a goal that ignores that motion, "
        "such as a strain or a relative displacement, or fix a patch of facets."
    )


def _increments(cells: Cells, rows: Ints, bodies: Sequence[FreeBody], place: Ints) -> Floats:
    """The free motions less their values at each cell's first vertex, shaped like them.

    Subtracting the motions themselves would keep few digits in the tiny cells of a gauge.
    """
    local = Maps.of(cells.x[rows], None if cells.bend is None else cells.bend[rows]).local
    turns = cells.physics.rigid_modes(local)
    turns[..., : cells.num_components] = 0.0
    count = cells.physics.num_rigid_modes
    modes = [np.pad(b.modes / b.radius, [(0, 0), (0, count - b.modes.shape[1])]) for b in bodies]
    return turns @ np.array(modes)[place, None]


def _work(
    load: Load, geometry: Geometry, free: Floats, increments: Floats
) -> tuple[Floats, Floats]:
    """Each cell's work on the motions, and a bound on its terms, `(cells, modes)` each."""
    dim = geometry.inverse.shape[-1]
    order = polynomials.degree_of(dim, free.shape[1])
    force_degree, prestress_degree, traction_degree = load.degrees
    volume = geometry.volume[:, None, None]
    force = volume * polynomials.apply(polynomials.mass(dim, order, force_degree), load.force)
    stress = polynomials.apply(polynomials.mass(dim, order - 1, prestress_degree), load.prestress)
    stress = volume[..., None] * stress
    traction = polynomials.apply(
        polynomials.mass(dim - 1, order, traction_degree), load.traction, 2
    )
    traction = traction * geometry.areas[:, :, None, None]
    table = polynomials.lagrange_gradient(order, polynomials.nodes(dim, order - 1))
    gradient = polynomials.apply(table, increments)
    gradient = np.einsum("cnvim,cvj->cnijm", gradient, geometry.inverse)
    if order == 1 and gradient.shape[2] == dim:
        # A rigid motion has no strain, and the round-off of one would work against the stress.
        gradient = (gradient - gradient.swapaxes(2, 3)) / 2
    on_facets = free[:, polynomials.facet_nodes(dim, order)]
    work, size = np.zeros((2, len(free), free.shape[-1]))
    # The motions are of size 1 at the supports, and no more accurate where they are smaller.
    for data, motion, least in ((force, free, 1), (stress, gradient, 0), (traction, on_facets, 1)):
        axes = tuple(range(1, data.ndim))
        work += (data[..., None] * motion).sum(axis=axes)
        size += np.abs(data).sum(axis=axes)[:, None] * np.abs(motion).max(axis=axes, initial=least)
    return work, size
