"""The lifting bracket from its STEP file: its goals, its load cases, and one plain solve."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import ufl

import dolfinx_ddgoal as ddg
from benchmarks.probes import peers
from benchmarks.probes.meter import comm, metered
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.gallery.lifting import Bracket


@contextlib.contextmanager
def _bracket(degree: int = 2) -> Iterator[Bracket]:
    with tempfile.TemporaryDirectory() as folder:
        yield gallery.lifting_bracket(Path(comm.bcast(folder), "bracket.step"), degree=degree)


def _warm(**options: Any) -> None:
    """Load the kernels and the forms for curved solids."""
    case = gallery.holed_plate(2, cell="tetrahedron")
    for degree in (2, 3):
        ddg.solve(case.a, case.L, case.L, bcs=case.bcs, degree=degree, **options)


def plain(degree: int, peer: str) -> dict[str, Any]:
    """One solve on the first mesh."""
    small = gallery.holed_plate(2, cell="tetrahedron")
    peers.solve(peer, small.a, small.L, small.bcs)
    with _bracket(degree) as case:
        peers.solve(peer, case.a, case.L, case.bcs)
        with metered() as figures:
            peers.solve(peer, case.a, case.L, case.bcs)
    return figures | {"dofs": 3 * case.V.dofmap.index_map.size_global}


def certified(goal: str, rtol: float | None = None) -> dict[str, Any]:
    """A goal to a tolerance on the true shape, or without one on the mended first mesh."""
    _warm(subdomains=2 * comm.size)
    with _bracket() as case:
        options: dict[str, Any] = {"rtol": rtol, "shape": case.shape, "quiet": True}
        if rtol is None:
            ddg.mend(case.msh)
            options = {}
        with metered() as figures:
            result = ddg.solve(case.a, case.L, case.goals[goal], bcs=case.bcs, **options)
    value, margin = case.references[goal]
    margin += result.shape_error or 0.0
    faults = [*result.caveats, *["not converged"] * (not result.converged)]
    if rtol and not result.lower - margin <= value <= result.upper + margin:
        faults.append("the value on the true shape is outside the interval")
    return figures | {
        "dofs": result.num_dofs,
        "steps": len(result.steps),
        "relative_half_width": result.half_width / abs(result.value),
        "faults": faults,
    }


def load_cases(count: int, combinations: int) -> dict[str, Any]:
    """The pin's deflection on the mended first mesh, for that many loads and sums of them."""
    _warm(subdomains=2 * comm.size)
    with _bracket() as case:
        ddg.mend(case.msh)
    v, rng = ufl.TestFunction(case.V), np.random.default_rng(0)
    every = [ddg.loads.force(v, case.pin, own) for own in 1e3 * np.eye(3)]
    every += [ddg.loads.force(v, case.pin, (0, 0, 0), moment=own) for own in 1e4 * np.eye(3)]
    loads = {f"load {k}": L for k, L in enumerate(every[:count])}
    sums = {
        f"sum {k}": dict(zip(loads, rng.uniform(-1.5, 1.5, count), strict=True))
        for k in range(combinations)
    }
    goals = {"deflection": ddg.goals.mean_displacement(v, case.pin, 0)}
    with metered() as figures:
        results = ddg.solve_cases(case.a, loads, goals, combinations=sums, bcs=case.bcs)
    return figures | {"faults": [c for own in results.values() for c in own["deflection"].caveats]}
