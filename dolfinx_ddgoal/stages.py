"""The stages on their own: the solvers without a goal, and a bound for any solution."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal import compat
from dolfinx_ddgoal.adaptivity.loop import caveats_of
from dolfinx_ddgoal.bounds import continuity
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.bounds.checks import CONTINUITY_TOLERANCE
from dolfinx_ddgoal.bounds.energy import squared_distances
from dolfinx_ddgoal.bounds.products import cell_products
from dolfinx_ddgoal.bounds.round_off import RoundOff
from dolfinx_ddgoal.bounds.stopping import solve_and_certify
from dolfinx_ddgoal.bounds.truncation import TruncationEffect
from dolfinx_ddgoal.calls import collective_call, read
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.decomposition.subdomains import Subdomains
from dolfinx_ddgoal.fem import limits, polynomials
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.failures import library_call
from dolfinx_ddgoal.presentation.functions import on_users_cells
from dolfinx_ddgoal.reader.supports.conditions import Condition
from dolfinx_ddgoal.recovery.admissible import EquilibriumCheck
from dolfinx_ddgoal.solvers.fields import continuous_displacement
from dolfinx_ddgoal.solvers.interface.setup import interface_solver


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearSolution:
    """What `solve_linear` returns.

    Attributes:
        u: the continuous displacement, on the user's mesh.
        history: √(r·z) at the start and after each iteration.
        converged: whether it fell by `solver_rtol`, or to round-off.
        caveats: where the problem solved differs from the one given.
    """

    u: fem.Function
    history: tuple[float, ...]
    converged: bool
    caveats: tuple[str, ...]

    @property
    def iterations(self) -> int:
        """How many interface iterations were made."""
        return len(self.history) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class EnergyBound:
    """What `energy_error` returns.

    Attributes:
        bound: at least √a(u_exact − u, u_exact − u), if `guaranteed`.
        cell_error: DG0 on the user's mesh. Its squares sum to the square of `bound`.
        caveats: why the bound is not guaranteed.
    """

    bound: float
    cell_error: fem.Function
    caveats: tuple[str, ...]

    @property
    def guaranteed(self) -> bool:
        """Whether the bound is proved."""
        return not self.caveats


def solve_linear(
    a: ufl.Form,
    L: ufl.Form,
    *,
    bcs: Sequence[Condition] | None = None,
    u: fem.Function | None = None,
    subdomains: int | mesh.MeshTags | None = None,
    method: str = "bdd",
    solver_rtol: float = 1e-8,
    max_iterations: int = 500,
    petsc_options_prefix: str = "ddg_",
) -> LinearSolution:
    """Solve a(u, v) = L(v) by BDD or FETI, with no goal and no bound. Collective.

    Args:
        a, L, bcs, u, subdomains, method, petsc_options_prefix: as for `solve`.
        solver_rtol: iterate until √(r·z) has fallen by this factor.
        max_iterations: reaching it raises nothing, so check `converged`.

    Example:
        solution = ddg.solve_linear(a, L, bcs=bcs, subdomains=4, method="feti")
        print(solution.converged, solution.iterations)
    """
    with collective_call(a, L):
        options = Options(
            subdomains=subdomains,
            method=method,
            solver_rtol=solver_rtol,
            max_iterations=max_iterations,
            petsc_options_prefix=petsc_options_prefix,
        )
        model = read(a, L, [], bcs, u, options)
        layout = Layout.first(model.comm, model.cells, model.degree, options, is_bounded=False)
        parts = Subdomains(layout, model.free_bodies)
        with interface_solver(parts, options) as solver:
            cg = solver.cg
            target = (solver_rtol or 0.0) * cg.error
            while cg.is_above(target) and cg.iterations < max_iterations:
                cg.step()
            field = parts.space.values(continuous_displacement(solver))[:, 0].transpose(0, 2, 1)
        with library_call(model.comm):
            u = fem.Function(model.space, name="u") if u is None else u
        model.write(layout.mesh.cells, model.pinned(layout.mesh.cells, field), u)
        return LinearSolution(
            u=u,
            history=tuple(float(error[0]) for error in cg.history),
            converged=not cg.is_above(target),
            caveats=model.caveats[0],
        )


def energy_error(
    a: ufl.Form,
    L: ufl.Form,
    u: fem.Function,
    *,
    bcs: Sequence[Condition] | None = None,
    petsc_options_prefix: str = "ddg_",
) -> EnergyBound:
    """Bound the energy error of a displacement from any solver, converged or not. Collective.

    Args:
        a, L, bcs, petsc_options_prefix: as for `solve`.
        u: a continuous Lagrange function on the mesh of the forms, with its ghosts up to date. It
            must take the prescribed values, or the result has a caveat. It is not changed.

    Example:
        error = ddg.energy_error(a, L, uh, bcs=bcs)
        print(error.bound, error.guaranteed)
    """
    with collective_call(a, L):
        options = Options(petsc_options_prefix=petsc_options_prefix)
        model = read(a, L, [], bcs, None, options)
        given, dim = model.sample(u), model.cells.dim
        degree = max(1, polynomials.degree_of(dim, given.shape[1]))
        # The stress comes from a solve of our own that starts from u, which need not be balanced.
        cells = replace(model.cells, guess=polynomials.elevate(given, dim, degree)[:, :, None])
        solved = min(max(degree, model.degree), limits.MAX_DEGREE[dim])
        layout = Layout.first(model.comm, cells, solved, options)
        parts = Subdomains(layout, model.free_bodies)
        outcome = solve_and_certify(parts, options, model.cases)
        certificate, cells = outcome.certificate, layout.mesh.cells
        assert cells.guess is not None
        field = polynomials.elevate(
            cells.guess.transpose(0, 2, 3, 1), dim, max(degree, layout.degree), 3
        )
        squares = squared_distances(certificate.stress, field)[:, 0]
        caveats = caveats_of(model, options, outcome, 0)
        gaps = continuity.jumps(parts, certificate.stress.mesh, field)
        missed = continuity.relative(model.comm, gaps, field)[0]
        if not missed <= CONTINUITY_TOLERANCE:
            images = "" if cells.to_image is None else ", or those at its periodic images,"
            caveats += (
                f"u misses the prescribed values{images} by {missed:.1e}, relative. "
                "Set them with bc.set, and update the ghosts with u.x.scatter_forward().",
            )
            gaps[:] = 0.0  # Without a guarantee, the indicators are of more use without them.
        distance = float(np.sqrt(model.comm.allreduce(float(squares.sum()))))
        bound = distance + _allowance(certificate, gaps, max(degree, layout.degree), distance)
        # Each cell takes its share, so that the squares still sum to that of the bound.
        count = model.comm.allreduce(len(squares))
        squares = squares * (bound / distance) ** 2 if distance else squares + bound**2 / count
        with library_call(model.comm):
            constants = compat.functionspace(model.space.mesh, ("DG", 0))
        cell_error = on_users_cells(constants, cells, squares, "cell_error")
        np.sqrt(cell_error.x.array, out=cell_error.x.array)
        return EnergyBound(bound=bound, cell_error=cell_error, caveats=caveats)


def _allowance(certificate: Certificate, gaps: Floats, degree: int, distance: float) -> float:
    """What round-off, truncation and a field's gaps at supports add to its distance. Collective."""
    stress, mesh, fields = certificate.stress, certificate.stress.mesh, certificate.stress.fields
    check = EquilibriumCheck(mesh, fields, stress.recovered.degree)
    cell_products(stress, check)
    errors = np.array([distance + certificate.errors[0].total])
    # By Markov's inequality, what closes a gap may be this much steeper than a linear function.
    rounding = RoundOff(mesh, fields, 4 * degree**2 * gaps, check.defects()[0], errors)
    truncation = TruncationEffect.of(mesh.comm, mesh.integrals, fields, errors, certificate.size)
    return float(rounding.of_error[0] + truncation.on_errors[0])
