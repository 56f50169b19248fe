"""Peak stresses, and runs that choose their degree. Times are those of the processor."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from scipy.optimize import minimize_scalar

import dolfinx_ddgoal as ddg
from benchmarks.probes.meter import comm, largest
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.grids import grid_mesh
from dolfinx_ddgoal.goals.protocol import Goal


def peak(
    name: str, shape: dict[str, Any], share: float, rtol: float, spot: list[float]
) -> dict[str, Any]:
    """The peak of a case of the gallery. `spot` has the first coordinates of where it should be."""
    case = getattr(gallery, name)(degree=1, **shape)
    stress = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))
    goal = ddg.goals.peak_stress(
        stress, share=share, out_of_plane=0 if len(stress[0, :]) == 2 else None
    )
    result, figures = _timed(
        lambda **more: ddg.solve(case.a, case.L, goal, bcs=case.bcs, quiet=True, rtol=rtol, **more)
    )
    assert result.location is not None
    if np.abs(np.subtract(result.location[: len(spot)], spot)).max() > 0.05:
        figures["faults"].append(f"the peak is at {result.location}")
    return figures | {"location": ", ".join(f"{round(x, 3) + 0:g}" for x in result.location)}


def closed_form(dim: int, **options: Any) -> dict[str, Any]:
    """The peak of Lamé's tube or sphere, which the interval must hold with no slack."""
    a, L, goal, exact = lame(dim)
    result = ddg.solve(a, L, goal, quiet=True, **options)
    missed = [] if result.lower <= exact <= result.upper else ["the exact value is outside"]
    faults = [*result.caveats, *missed]
    return {"lower": result.lower, "exact": exact, "upper": result.upper, "faults": faults}


def lame(dim: int, share: float = 0.05) -> tuple[ufl.Form, ufl.Form, Goal, float]:
    """Lamé's stress around a hole at the origin, in a free piece of the wall with curved ends.

    The tractions are that stress's on the meshed faces, so it is exact for the mesh.

    Returns:
        `a`, `L`, the peak, and its exact value.
    """
    msh = grid_mesh(comm, [np.linspace(1, 2, 3), *[np.array([-0.3, 0.3])] * (dim - 1)])
    msh = bent(msh, 2, lambda x: np.vstack([x[0] - 0.4 * np.sum(x[1:] ** 2, axis=0), x[1:]]))
    _, u, v = displacements(msh, 2)
    law, x = Isotropic.of(msh), ufl.SpatialCoordinate(msh)
    r = ufl.sqrt(ufl.dot(x, x))
    stress = (ufl.Identity(dim) - dim * ufl.outer(x, x) / r**2) / r**dim
    L = ufl.dot(stress * ufl.FacetNormal(msh), v) * ufl.ds
    goal = ddg.goals.peak_stress(
        law.stress(v), share=share, **({"out_of_plane": 0} if dim == 2 else {})
    )

    # The von Mises stress is c / r^dim. Integrate along x in closed form, and across by Gauss.
    points, weights = np.polynomial.legendre.leggauss(40)
    across = np.sum(np.meshgrid(*[(0.3 * points) ** 2] * (dim - 1)), axis=0).ravel()
    weights = np.prod(np.meshgrid(*[weights / 2] * (dim - 1)), axis=0).ravel()
    start, c = 1 - 0.4 * across, np.sqrt(3) if dim == 2 else 3

    def integral(x: np.ndarray) -> np.ndarray:
        if dim == 2:
            return -c * np.arctan(np.sqrt(across) / x) / np.sqrt(across)
        return -c / (np.sqrt(x**2 + across) * (x + np.sqrt(x**2 + across)))

    def bound(t: float) -> float:
        end = np.sqrt((c / t) ** (2 / dim) - across).clip(start, start + 1)
        return t + weights @ (integral(end) - integral(start) - t * (end - start)) / share

    exact = minimize_scalar(bound, bounds=(c / 4, c), options={"xatol": 1e-12}).fun
    return law.work(u, v) * ufl.dx, L, goal, exact


def from_degree_one(goal: str, rtol: float, degree: int | None) -> dict[str, Any]:
    """A goal of gamma, from forms of degree 1."""
    case = gallery.gamma(degree=1)

    def solve(**changes: Any) -> ddg.Result:
        keywords: dict[str, Any] = {"rtol": rtol, "degree": degree} | changes
        return ddg.solve(case.a, case.L, case.goals[goal], bcs=case.bcs, quiet=True, **keywords)

    for warmed in (3, 4):
        solve(degree=warmed, time_limit=0)
    result, figures = _timed(solve)
    value, margin = case.references[goal]
    if not result.lower - margin <= value <= result.upper + margin:
        figures["faults"].append("the reference is outside the interval")
    return figures


def _timed(solve: Callable[..., ddg.Result]) -> tuple[ddg.Result, dict[str, Any]]:
    solve(time_limit=0)
    started = time.process_time()
    result = solve()
    return result, {
        "seconds": largest(time.process_time() - started),
        "dofs": result.num_dofs,
        "steps": len(result.steps),
        "degree": result.options["degree"],
        "interval": f"[{result.lower:.5g}, {result.upper:.5g}]",
        "faults": [*result.caveats, *([] if result.converged else result.notes)],
    }
