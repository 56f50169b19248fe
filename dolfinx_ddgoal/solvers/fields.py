"""The admissible fields of the paper's section 2.2.4, at the solver's current iterate."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.core.arrays import EPS, Bools, Floats, Ints, largest
from dolfinx_ddgoal.core.parallel import total
from dolfinx_ddgoal.decomposition.tractions import MasterFacets
from dolfinx_ddgoal.solvers.bdd import BDD
from dolfinx_ddgoal.solvers.feti import FETI
from dolfinx_ddgoal.solvers.local import LocalProblems

# The Neumann solve is repeated on its own residual until its round-off, relative to the nodal
# forces, is below this. A slender part's long lever arms magnify whatever is left.
_NEUMANN_ACCURACY = 1e-16
_NEUMANN_PASSES = 6


@dataclass(frozen=True)
class Fields:
    """One column per load. Cell-wise fields are as in `TornSpace`.

    Attributes:
        u_D: the continuous displacement.
        sigma_D: its stress.
        sigma_N: the stress of u_N, in finite element equilibrium with the loads and λ_N.
        u_N_minus_u_D: `(dofs, columns)`, up to each subdomain's rigid modes.
        lambda_N: the balanced reactions, an interface vector.
        cut_sides: the sides where the interface is cut, and `cut_tractions`,
            `(sides, facet nodes, components, columns)`, stand for the neighbour.
        load_work: `(columns, columns)` load i applied to u_D j.
        residual_work: `(columns, columns)` the same, less a(u_D i, u_D j).
        solver_error: `(columns,)` √(r·z), recomputed from the fields.
        interface_error: `(columns,)` the energy norm of u_N less the paper's u_N.
    """

    u_D: Floats
    sigma_D: Floats
    sigma_N: Floats
    u_N_minus_u_D: Floats
    lambda_N: Floats
    cut_sides: Ints
    cut_tractions: Floats
    load_work: Floats
    residual_work: Floats
    solver_error: Floats
    interface_error: Floats


def continuous_displacement(solver: BDD | FETI) -> Floats:
    """u_D, `(dofs, columns)`. Collective."""
    u_D = solver.local.dirichlet(solver.traces())[0]
    u_D[:, 0] += solver.local.subdomains.lifting
    return u_D


def admissible_fields(solver: BDD | FETI, cut: Bools) -> Fields:
    """Recompute everything from the iterate, so that no drift of the recurrence matters.

    Collective.

    Args:
        cut: `(master cells,)` the pieces to cut from their neighbours, the nested ones included.
    """
    local = solver.local
    subdomains = local.subdomains
    space, comm, transfer = subdomains.space, subdomains.comm, subdomains.transfer
    u_D = continuous_displacement(solver)
    sigma_D = space.stress(u_D)
    residual = subdomains.loads - space.internal_forces(sigma_D)
    lambda_D = -local.to_master(residual)
    lambda_N = solver.balanced_reactions(lambda_D)
    for _ in range(2):
        lambda_N = solver.projector.equilibrated(lambda_N, residual)
    forces = residual + local.from_master(lambda_N)

    columns = u_D.shape[1]
    cut_sides = np.zeros(0, dtype=np.int64)
    cut_tractions = np.zeros((0, 1, space.cells.num_components, columns))
    paper = None
    if comm.allreduce(bool(cut.any()), MPI.LOR):
        paper = solver.response(lambda_N - lambda_D)
        facets = MasterFacets(subdomains)
        master = facets.tractions(sigma_D + space.stress(paper), lambda_N)
        tractions = facets.to_fine(master, subdomains.interface.degree)
        forces = residual + space.traction_vector(transfer.sides, tractions)
        own = cut[subdomains.interface.sides // (space.cells.dim + 1)]
        is_cut = (own | facets.across(own))[transfer.master_side]
        cut_sides, cut_tractions = transfer.sides[is_cut], tractions[is_cut]

    correction, sigma_N = _neumann_correction(local, forces, sigma_D)
    if paper is None or not subdomains.is_nested:
        paper = correction
    return Fields(
        u_D=space.values(u_D),
        sigma_D=sigma_D,
        sigma_N=sigma_N,
        u_N_minus_u_D=correction,
        lambda_N=lambda_N,
        cut_sides=cut_sides,
        cut_tractions=cut_tractions,
        load_work=total(comm, subdomains.loads.T @ u_D),
        residual_work=total(comm, residual.T @ u_D),
        solver_error=np.sqrt(total(comm, local.energy(paper))),
        interface_error=np.sqrt(total(comm, local.energy(correction - paper))),
    )


def _neumann_correction(
    local: LocalProblems, forces: Floats, stress: Floats
) -> tuple[Floats, Floats]:
    """Solve_N under `forces`: the displacement, and `stress` plus its stress."""
    space = local.subdomains.space
    diagonal = space.stiffness.diagonal()[:, None]
    size = largest(stress) * space.geometry.areas.max(axis=1)[:, None]
    size = np.maximum(size.max(axis=0, initial=0.0), _by_column(forces))
    displacement, stress = np.zeros(forces.shape), stress.copy()
    for _ in range(_NEUMANN_PASSES):
        step = local.factors.neumann(forces)
        change = space.stress(step)
        displacement += step
        stress += change
        step *= diagonal
        if np.all(EPS * _by_column(step) <= _NEUMANN_ACCURACY * size):
            break
        forces = forces - space.internal_forces(change)
    return displacement, stress


def _by_column(vector: Floats) -> Floats:
    """The largest magnitudes. NumPy is slow to reduce the long axis of a narrow array."""
    return np.array([np.abs(column).max(initial=0.0) for column in vector.T])
