"""How far a goal moves with what the reader dropped as noise. docs/models.md derives it."""

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core import polynomials
from dolfinx_ddgoal.core.arrays import Floats, chunks, largest
from dolfinx_ddgoal.core.cells import Cells
from dolfinx_ddgoal.core.geometry import Geometry
from dolfinx_ddgoal.core.parallel import total


def noise_effect(
    comm: MPI.Comm, cells: Cells, geometry: Geometry, u_D: Floats, sigma_D: Floats, error: Floats
) -> Floats:
    """The amount by which each end of each goal's interval moves out, `(columns,)`. Collective.

    Args:
        u_D, sigma_D: as in `Fields`.
        error: `(columns,)` bounds on the energy norm of their errors.
    """
    columns = len(cells.loads)
    # These widths are the same on every rank.
    if not cells.hooke_noise.shape[1] and not any(load.noise.shape[1] for load in cells.loads):
        return np.zeros(columns)
    noise = np.stack([_padded(load.noise, 4) for load in cells.loads], axis=1)
    material = _padded(cells.hooke_noise, 2)
    forces, constants = total(comm, np.tensordot(geometry.volume, noise[:, :, [0, 3]], 1)).T
    work = np.zeros((columns, columns))
    if forces.any():
        work += np.outer(forces, _reach(comm, cells, geometry, u_D, error))

    rows = np.flatnonzero(material.any(axis=1) | noise[:, :, 2].any(axis=1))
    squares, on_errors, worst = np.zeros(columns), np.zeros(columns), 0.0
    on_fields = np.zeros((columns, columns))
    for part in chunks(len(rows), int(np.prod(u_D.shape[1:])) * cells.dim):
        some = rows[part]
        volume, compliance = geometry.volume[some], np.linalg.inv(cells.hooke[some])
        softness = np.einsum("cii->c", compliance)[:, None]
        contrast, modulus = material[some, :1], material[some, 1:]
        mean, peak = noise[some, :, 1], noise[some, :, 2]
        slope = _steepest(u_D[some], geometry.inverse[some])
        density = np.einsum("cksn,cksn->ckn", sigma_D[some], compliance[:, None] @ sigma_D[some])
        stress = np.sqrt(np.abs(density).max(axis=2)) + peak * np.sqrt(softness)
        squares += volume @ (contrast * stress**2 + modulus * slope**2 + softness * mean * peak)
        on_fields += (volume[:, None] * mean).T @ slope
        on_errors += volume @ (softness * mean**2)
        worst = max(worst, float((contrast + modulus * softness).max()))
    sums = total(comm, np.vstack([squares, on_errors, on_fields]))
    work += sums[2:] + np.outer(np.sqrt(sums[1]), error)
    mismatch = np.sqrt(sums[0]) + np.sqrt(comm.allreduce(worst, MPI.MAX)) * error
    return work[0] + work[:, 0] + 2 * mismatch[0] * mismatch + constants


def _padded(noise: Floats, width: int) -> Floats:
    return noise if noise.shape[1] else np.zeros((len(noise), width))


def _reach(comm: MPI.Comm, cells: Cells, geometry: Geometry, u_D: Floats, error: Floats) -> Floats:
    """The largest displacement of each column, plus what its error adds across the whole part."""
    x = cells.x.reshape(-1, cells.dim)
    ends = total(comm, [[-c.min(initial=np.inf), c.max(initial=-np.inf)] for c in x.T], MPI.MAX)
    softest = comm.allreduce(cells.stiffness.min(initial=np.inf), MPI.MIN)
    strain = error / np.sqrt(softest * total(comm, geometry.volume.sum()))
    computed = total(comm, largest(u_D).max(axis=0, initial=0.0), MPI.MAX)
    return computed + np.linalg.norm(ends.sum(axis=1)) * strain


def _steepest(u_D: Floats, inverse: Floats) -> Floats:
    """The largest norm of the gradient at the nodes, `(cells, columns)`."""
    dim = inverse.shape[-1]
    degree = polynomials.degree_of(dim, u_D.shape[3])
    table = polynomials.lagrange_gradient(degree, polynomials.nodes(dim, degree - 1))
    gradient = polynomials.apply(table, u_D - u_D[..., :1], axis=3) @ inverse[:, None, None]
    return np.sqrt(np.einsum("ckinj,ckinj->ckn", gradient, gradient).max(axis=2))
