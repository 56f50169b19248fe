"""Stresses in small gauges on curved parts, certified to a tolerance."""

import time
from typing import Any

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.elasticity import Isotropic


def gauge(
    name: str,
    shape: dict[str, Any],
    modulus: float,
    point: list[float],
    radius: float,
    component: list[int] | None,
    **options: Any,
) -> dict[str, Any]:
    """One component of the stress in a gauge of a gallery part; von Mises for `None`."""
    case = getattr(ddg.gallery, name)(**shape)
    stress = Isotropic.of(case.msh, modulus).stress(case.a.arguments()[0])
    region = ddg.goals.near(point, radius)
    if component is None:
        goal: Any = ddg.goals.von_mises(stress, region)
    else:
        goal = ddg.goals.mean_stress(stress, region, (component[0], component[1]))
    started = time.perf_counter()
    result = ddg.solve(case.a, case.L, goal, bcs=case.bcs, **options)
    return {
        "lower": result.lower,
        "upper": result.upper,
        "dofs": result.num_dofs,
        "steps": len(result.steps),
        "seconds": time.perf_counter() - started,
        "converged": result.converged,
        "faults": list(result.caveats),
    }
