"""The admissible fields of the paper's section 2.2.4, at the solver's current iterate."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.decomposition.tractions import MasterFacets
from dolfinx_ddgoal.fem.columns import FORWARD
from dolfinx_ddgoal.kernels.arrays import EPS, Bools, Floats, Ints
from dolfinx_ddgoal.parallel.exchanges import total
from dolfinx_ddgoal.solvers.hoop_forces import HoopForces
from dolfinx_ddgoal.solvers.interface.bdd import BDD
from dolfinx_ddgoal.solvers.interface.feti import FETI
from dolfinx_ddgoal.solvers.local.iterative_refinement import solve_with_refinement
from dolfinx_ddgoal.solvers.local.problems import LocalProblems
from dolfinx_ddgoal.solvers.spring_forces import SpringForces
from dolfinx_ddgoal.solvers.support_forces import SupportForces

# Round-off in the stiffness matrix, as a share of the energy, from which Solve_D is refined too.
_ROUGH = 1e-6


@dataclass(frozen=True)
class Fields:
    """One column per load. Cell-wise fields are as in `TornSpace`.

    Attributes:
        u_D: the continuous displacement.
        sigma_D: its stress.
        sigma_N: the stress of u_N, in finite element equilibrium with the loads and λ_N.
        u_N_minus_u_D: `(dofs, columns)`, up to each subdomain's rigid modes.
        curved_u_N_minus_u_D: the same as a cell-wise field, on the curved cells alone.
        unbalanced: `(dofs, columns)` the loads, less the forces of σ_D.
        lambda_N: the balanced reactions, an interface vector.
        cut_sides: the sides where the interface is cut, and `cut_tractions`,
            `(sides, facet nodes, components, columns)`, stand for the neighbour.
        solver_error: `(columns,)` √(r·z), recomputed from the fields.
        interface_error: `(columns,)` the energy norm of u_N less the paper's u_N.
        springs: their forces, which σ_N balances along with the loads.
        sliding: those of the sliding supports, once the recovery has chosen them.
        hoop: likewise in a body of revolution. The stresses are then r times those in the plane.
    """

    u_D: Floats
    sigma_D: Floats
    sigma_N: Floats
    u_N_minus_u_D: Floats
    curved_u_N_minus_u_D: Floats
    unbalanced: Floats
    lambda_N: Floats
    cut_sides: Ints
    cut_tractions: Floats
    solver_error: Floats
    interface_error: Floats
    springs: SpringForces | None
    hoop: HoopForces | None = None
    sliding: SupportForces | None = None

    @property
    def support_forces(self) -> list[SupportForces]:
        """Those of the two that the model has."""
        return [forces for forces in (self.springs, self.sliding) if forces is not None]


def continuous_displacement(solver: BDD | FETI) -> Floats:
    """u_D, `(dofs, columns)`. Collective."""
    u_D = solver.local.dirichlet(solver.traces())[0]
    u_D[:, FORWARD] += solver.local.subdomains.lifting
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
    u_D, sigma_D, residual = _settled(local, continuous_displacement(solver))
    lambda_D = -local.to_master(residual)
    lambda_N = solver.balanced_reactions(lambda_D)
    lambda_N = solver.projector.at_rest(lambda_N, residual)[: len(lambda_N)]
    forces = residual + local.from_master(lambda_N)

    columns = u_D.shape[1]
    cut_sides = np.zeros(0, dtype=np.int64)
    cut_tractions = np.zeros((0, 1, space.cells.num_components, columns))
    paper = None
    if comm.allreduce(bool(cut.any()), MPI.LOR):
        paper = solver.response(lambda_N - lambda_D)
        facets = MasterFacets(subdomains)
        stress = sigma_D + space.stress(paper)
        if space.rings is not None:
            stress += space.rings.coupling(space.values(u_D + paper))
        master = facets.tractions(stress, lambda_N)
        tractions = facets.to_fine(master, subdomains.interface.degree)
        forces = residual + space.traction_vector(transfer.sides, tractions)
        own = cut[subdomains.interface.sides // (space.cells.dim + 1)]
        is_cut = (own | facets.across(own))[transfer.master_side]
        cut_sides, cut_tractions = transfer.sides[is_cut], tractions[is_cut]

    correction, sigma_N = solve_with_refinement(space, local.neumann, forces, sigma_D)
    if paper is None or not subdomains.is_nested:
        paper = correction
    curved = space.integrals.curved
    field, springs = space.values(u_D), None
    if space.integrals.moduli.springs:
        springs = SpringForces.of(space.integrals, field, space.values(correction))
    hoop = None
    if (rings := space.rings) is not None:
        change = space.values(correction)
        # Added to a large motion along the axis, the change would lose its digits.
        force = rings.hoop_force(field) + rings.hoop_force(change) if rings.has_hoop else None
        sigma_D, sigma_N = sigma_D + rings.coupling(field), sigma_N + rings.coupling(field + change)
        hoop = HoopForces(change, force, rings.axis.radial)
    return Fields(
        u_D=field,
        hoop=hoop,
        springs=springs,
        sigma_D=sigma_D,
        sigma_N=sigma_N,
        u_N_minus_u_D=correction,
        curved_u_N_minus_u_D=space.values(correction)[curved] if len(curved) else np.zeros(0),
        unbalanced=residual,
        lambda_N=lambda_N,
        cut_sides=cut_sides,
        cut_tractions=cut_tractions,
        solver_error=np.sqrt(total(comm, local.energy(paper))),
        interface_error=np.sqrt(total(comm, local.energy(correction - paper))),
    )


def _settled(local: LocalProblems, u_D: Floats) -> tuple[Floats, Floats, Floats]:
    """u_D, iteratively refined if the factors need it, with its stress and its residual forces."""
    space, loads = local.subdomains.space, local.subdomains.loads
    sigma_D = space.stress(u_D)
    internal = space.resistance(u_D, sigma_D)
    rounding = EPS * (space.stiffness.diagonal() @ u_D**2)
    if np.any(rounding > _ROUGH * np.einsum("dc,dc->c", internal, u_D)):
        u_D = u_D + solve_with_refinement(space, local.interior, loads - internal, sigma_D)[0]
        sigma_D = space.stress(u_D)
        internal = space.resistance(u_D, sigma_D)
    return u_D, sigma_D, loads - internal
