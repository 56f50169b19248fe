"""Whole solves of the gallery's cases, ours and the peers'. Meshes and forms are not timed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_ddgoal as ddg
from benchmarks.probes import cases, peers
from benchmarks.probes.cases import SMALLEST
from benchmarks.probes.meter import comm, metered
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.elasticity import Isotropic, strain
from dolfinx_ddgoal.gallery.regions import boundary_measure, box_mean, plane


def certified(name: str, n: int, goals: int = 1) -> dict[str, Any]:
    """`ddg.solve` for the first goal, with default options; or `solve_goals` for up to eight."""

    def solve(case: gallery.Case, forms: Mapping[str, ufl.Form], **options: Any) -> dict:
        if len(forms) == 1:
            ((name, form),) = forms.items()
            return {name: ddg.solve(case.a, case.L, form, bcs=case.bcs, **options)}
        return ddg.solve_goals(case.a, case.L, forms, bcs=case.bcs, **options)

    def build(n: int) -> tuple[gallery.Case, dict[str, ufl.Form]]:
        case = cases.build(name, n)
        forms = [
            next(iter(case.goals.items())),
            *(_further_goals(case).items() if goals > 1 else ()),
        ]
        return case, dict(forms[:goals])

    for subdomains in (None, 4 * comm.size):
        solve(*build(SMALLEST[name]), subdomains=subdomains)
    case, forms = build(n)
    with metered() as figures:
        results = solve(case, forms)
    result = next(iter(results.values()))
    return figures | {
        "dofs": result.num_dofs,
        "subdomains": result.steps[-1].num_subdomains,
        "iterations": result.iterations,
        "effectivity": _effectivity(case, result),
        "faults": [fault for goal in results for fault in _faults(case, goal, results[goal])],
    }


def plain(name: str, n: int, peer: str) -> dict[str, Any]:
    """One solve of the forward problem by a peer."""
    small = cases.build(name, SMALLEST[name])
    peers.solve(peer, small.a, small.L, small.bcs)
    case = cases.build(name, n)
    with metered() as figures:
        u, iterations = peers.solve(peer, case.a, case.L, case.bcs)
    # A Galerkin solution has as much energy as the load does work.
    work, energy = _work_and_energy(case, u)
    return figures | {
        "dofs": case.V.dofmap.index_map.size_global * case.V.dofmap.index_map_bs,
        "iterations": iterations,
        "faults": [] if abs(energy / work - 1) < 1e-5 else ["the peer's solution is wrong"],
    }


def adaptive(name: str, goal: str, shape: dict[str, Any], **options: Any) -> dict[str, Any]:
    """`ddg.solve` to a tolerance, from the gallery's coarse mesh. `shape` goes to the gallery."""

    def solve(case: gallery.Case, **changes: Any) -> ddg.Result:
        keywords = options | changes
        return ddg.solve(case.a, case.L, case.goals[goal], bcs=case.bcs, quiet=True, **keywords)

    small = cases.build(name, **shape)
    solve(small, max_dofs=2 * solve(small, time_limit=0, subdomains=4 * comm.size).num_dofs)
    case = cases.build(name, **shape)
    with metered() as figures:
        result = solve(case)
    late = [(step.num_dofs, step.half_width) for step in result.steps[len(result.steps) // 2 :]]
    return figures | {
        "dofs": result.num_dofs,
        "steps": len(result.steps),
        "iterations": sum(step.iterations for step in result.steps),
        "half_width": result.half_width,
        "relative_half_width": result.half_width / abs(result.value),
        "converged": bool(result.converged),
        "rate": np.polyfit(*np.log(late).T, 1)[0] if len(late) > 1 else None,
        "encloses": _encloses(case, goal, result),
        "faults": _faults(case, goal, result),
    }


def _further_goals(case: gallery.Case) -> dict[str, ufl.Form]:
    """What else an engineer asks of an L-shaped bracket: the sway, hot spots and strain gauges."""
    msh, v = case.msh, ufl.TestFunction(case.V)
    stress = Isotropic.of(msh).stress(v)
    # The bracket's extent, the height of its re-entrant corner, and the side of a gauge.
    size, corner, side = (4, 3, 0.25) if msh.geometry.dim == 2 else (2, 1, 0.5)

    def mean(integrand: ufl.core.expr.Expr, x: float, y: float) -> ufl.Form:
        return box_mean(msh, integrand, *[(low, low + side) for low in (x, y, 0)[: len(v)]])

    return {
        "tip_ux": v[0] * boundary_measure(msh, plane(0, size)),
        "inner_root_syy": mean(stress[1, 1], 1 - side, 0),
        "outer_root_syy": mean(stress[1, 1], 0, 0),
        "corner_syy": mean(stress[1, 1], 1 - side, corner - side),
        "corner_sxx": mean(stress[0, 0], 1, corner),
        "knee_sxy": mean(stress[0, 1], 0.5, corner + 0.5),
        "arm_exx": mean(strain(v)[0, 0], size / 2 + 0.5, size - side),
    }


def _work_and_energy(case: gallery.Case, u: fem.Function) -> list[float]:
    forms = ufl.action(case.L, u), ufl.action(ufl.action(case.a, u), u)
    return [comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms]


def _effectivity(case: gallery.Case, result: ddg.Result) -> float | None:
    if case.msh.ufl_domain().ufl_coordinate_element().degree > 1:
        return None  # The reference is for the true shape.
    # For any u, converged or not, |||u_exact − u|||² = L(u_exact) − 2 L(u) + a(u, u).
    work, energy = _work_and_energy(case, result.u)
    error = math.sqrt(case.references["compliance"].value - 2 * work + energy)
    return result.forward_error.total / error


def _encloses(case: gallery.Case, goal: str, result: ddg.Result) -> bool | None:
    """Whether every step's interval holds the reference, if there is one."""
    if goal not in case.references:
        return None
    value, margin = case.references[goal]
    return all(step.lower - margin <= value <= step.upper + margin for step in result.steps)


def _faults(case: gallery.Case, goal: str, result: ddg.Result) -> list[str]:
    faults = [f"{goal} is not guaranteed. {caveat}" for caveat in result.caveats]
    if _encloses(case, goal, result) is False:
        faults.append(f"the reference of {goal} is outside an interval")
    return faults
