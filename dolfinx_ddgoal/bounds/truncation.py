"""How far a result moves with the truncation. docs/theory/reader_round_off.md derives it."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.enclosure.conditions import SLIVER
from dolfinx_ddgoal.fem import polynomials
from dolfinx_ddgoal.fem.cells import Cells
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.fem.integrals import CellIntegrals
from dolfinx_ddgoal.kernels.arrays import EPS, Floats, chunks, largest, ratio
from dolfinx_ddgoal.parallel.exchanges import Route, total
from dolfinx_ddgoal.solvers.fields import Fields

# From this condition number of their maps, cells may hide how flexible a thin neck is.
_STRETCHED = 100.0
_LOCKED = (
    "A part of the load or the goal is too narrow for the mesh, and very stretched cells may hide "
    "how far it moves the body. Let mesh lines bound that part, or give thin necks better cells."
)


@dataclass(frozen=True)
class TruncationEffect:
    """How far the ends of intervals move out, and how much errors grow.

    Attributes:
        on_goals: `(loads, columns)` for each goal under each load.
        on_constants: `(columns,)` for each goal's constant part.
        on_errors: `(columns,)` what the energy norm of each column's error gains.
        doubts: for each column, why the estimate is not to be trusted.
    """

    on_goals: Floats
    on_constants: Floats
    on_errors: Floats
    doubts: list[tuple[str, ...]]

    @classmethod
    def of(
        cls, comm: MPI.Comm, integrals: CellIntegrals, fields: Fields, error: Floats, size: Floats
    ) -> "TruncationEffect":
        """Given `(columns,)` bounds on the fields' errors, and their own norms. Collective."""
        cells, u_D = integrals.cells, fields.u_D
        if not (_is_truncated(cells) or integrals.moduli.springs):
            none = np.zeros(len(error))
            return cls(np.zeros((cells.num_loads, len(error))), none, none, [()] * len(error))
        sigma_D, peak = fields.sigma_D[:, :, : cells.physics.num_strains], _largest(comm, u_D)
        # The fields show a thin neck, even one that the mesh makes too stiff. But the support
        # values may move a load's field at no cost, so that one speaks only for itself.
        shown = ratio(peak, size) * (1 + ratio(error, size))
        shown[size**2 <= EPS * error**2] = 0.0  # Such a field is round-off, and shows nothing.
        flexibility = shown[cells.columns.goals].max(initial=integrals.flexibility(comm))
        drift = np.maximum(shown, flexibility) * error
        forces, constants = _totals(comm, cells, integrals.geometry)
        work, mismatch = _in_stresses(comm, integrals, u_D, sigma_D, error)
        if forces.any():
            work += np.outer(forces, peak + drift)
        effect = work + work.T + 2 * np.outer(mismatch, mismatch)
        if (springs := integrals.moduli.spring_truncation) is not None:
            computed = _largest_as_read(comm, cells, u_D)
            reach = computed + drift
            effect += total(comm, (springs[:, None] * reach).T @ reach)
            forces = forces + total(comm, springs @ computed)
        on_errors = mismatch + (forces * flexibility if forces.any() else 0.0)
        in_slivers = forces * [load.has_slivers for load in cells.loads]
        locked = np.outer(in_slivers, _locked_flexibility(comm, integrals) * error)
        is_doubted = (locked + locked.T > effect + np.outer(error, error) / 2)[cells.columns.loads]
        doubts = [(_LOCKED,) * bool(own) for own in is_doubted.any(axis=0)]
        for load in cells.columns.loads:
            doubts[load] = ()
        return cls(effect[cells.columns.loads], constants, on_errors, doubts)


def _locked_flexibility(comm: MPI.Comm, integrals: CellIntegrals) -> float:
    """The bulk's, times as much as very stretched cells may stiffen a neck. Zero without any."""
    geometry = integrals.geometry
    sizes = np.linalg.norm([geometry.jacobian, geometry.inverse], axis=(2, 3))
    stretch = comm.allreduce(float(sizes.prod(axis=0).max(initial=0.0)), MPI.MAX)
    return integrals.flexibility(comm) * stretch * (stretch > _STRETCHED)


def crowding(cells: Cells) -> Floats:
    """How much larger a sliver's share of each cell may be than that of the simplex as read.

    A sliver lies within λ < t for one barycentric coordinate λ of that simplex, and its share was
    taken as dim t. In a cell over which λ has the range r, the share is at most dim t / r.
    """
    if cells.within is None:
        return np.ones(len(cells))
    low, high = cells.within.min(axis=1), cells.within.max(axis=1)
    return 1 / np.where(low <= SLIVER, high - low, 1.0).min(axis=1)


def _is_truncated(cells: Cells) -> bool:
    """These widths are the same on every rank."""
    return bool(cells.hooke_truncation.shape[1]) or any(
        load.truncation.shape[1] for load in cells.loads
    )


def _totals(comm: MPI.Comm, cells: Cells, geometry: Geometry) -> Floats:
    """The truncated forces and the truncated constants, `(2, columns)`."""
    own = [geometry.volume @ _padded(load.truncation, 4)[:, [0, 3]] for load in cells.loads]
    return total(comm, np.array(own)).T


def _in_stresses(
    comm: MPI.Comm, integrals: CellIntegrals, u_D: Floats, sigma_D: Floats, error: Floats
) -> tuple[Floats, Floats]:
    """The work of each column's truncated prestress on each field, and each column's m."""
    cells, geometry = integrals.cells, integrals.geometry
    columns, crowded, softer = len(cells.loads), crowding(cells), integrals.softening
    truncation = np.stack([_padded(load.truncation, 4) for load in cells.loads], axis=1)
    material = _padded(cells.hooke_truncation, 2)
    rows = np.flatnonzero(material.any(axis=1) | truncation[:, :, 2].any(axis=1))
    squares, on_errors, worst = np.zeros(columns), np.zeros(columns), 0.0
    on_fields = np.zeros((columns, columns))
    for part in chunks(len(rows), int(np.prod(u_D.shape[1:])) * cells.dim):
        some = rows[part]
        volume, compliance = geometry.volume[some], np.linalg.inv(cells.hooke[some])
        compliance *= softer[some, None, None]
        softness = np.einsum("cii->c", compliance)[:, None]
        contrast, modulus = material[some, :1] * crowded[some, None], material[some, 1:]
        mean, peak = truncation[some, :, 1], truncation[some, :, 2]
        mean = np.clip(peak, mean, mean * crowded[some, None])
        slope = steepest(u_D[some], geometry.inverse[some]) + peak * softness
        density = np.einsum("cksn,cksn->ckn", sigma_D[some], compliance[:, None] @ sigma_D[some])
        stress = np.sqrt(np.abs(density).max(axis=2)) + peak * np.sqrt(softness)
        squares += volume @ (contrast * stress**2 + modulus * slope**2 + softness * mean * peak)
        on_fields += (volume[:, None] * mean).T @ slope
        on_errors += volume @ (softness * mean**2)
        worst = max(worst, float((contrast + modulus * softness).max()))
    sums = total(comm, np.vstack([squares, on_errors, on_fields]))
    mismatch = np.sqrt(sums[0]) + np.sqrt(comm.allreduce(worst, MPI.MAX)) * error
    return sums[2:] + np.outer(np.sqrt(sums[1]), error), mismatch


def _padded(truncation: Floats, width: int) -> Floats:
    return truncation if truncation.shape[1] else np.zeros((len(truncation), width))


def _largest(comm: MPI.Comm, u_D: Floats) -> Floats:
    return total(comm, largest(u_D).max(axis=0, initial=0.0), MPI.MAX)


def _largest_as_read(comm: MPI.Comm, cells: Cells, u_D: Floats) -> Floats:
    """`(cells, columns)` over the whole simplex as read, anywhere in which a sliver may lie."""
    assert cells.root is not None
    route = Route(comm, cells.origin[:, 0])
    roots = route.forward(cells.root)
    found = np.zeros((roots.max(initial=-1) + 1, u_D.shape[1]))
    np.maximum.at(found, roots, route.forward(largest(u_D)))
    return route.backward(found[roots])


def steepest(u_D: Floats, inverse: Floats) -> Floats:
    """The largest norm of the gradient at the nodes, `(cells, columns)`."""
    dim = inverse.shape[-1]
    degree = polynomials.degree_of(dim, u_D.shape[3])
    table = polynomials.lagrange_gradient(degree, polynomials.nodes(dim, degree - 1))
    gradient = polynomials.apply(table, u_D - u_D[..., :1], axis=3) @ inverse[:, None, None]
    return np.sqrt(np.einsum("ckinj,ckinj->ckn", gradient, gradient).max(axis=2))
