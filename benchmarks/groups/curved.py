"""Curved parts: sharpness, tolerances and the gap to the shape. DDGOAL_STEP adds a CAD file."""

import os
from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import table

# The part, cells to a turn, order, whether in quadrilaterals, and the tolerance.
_RUNS = [
    ("holed", 12, 2, False, 1e-6),
    ("holed", 12, 2, True, 1e-6),
    ("le1", 12, 2, False, 1e-6),
    ("holed3d", 12, 2, False, 1e-4),
    ("holed", 24, 2, False, 1e-7),
    ("holed", 12, 3, False, 1e-7),
]
_FIGURES = {
    "first_dofs": "dofs",
    "effectivity": "effectivity, at most",
    "remainder": "remainder over total",
    "dofs": "dofs at rtol",
    "seconds": "CPU seconds",
    "gap": "gap to the true shape",
}


def tables(bench: Bench) -> Iterator[str]:
    """The parts with a reference, then the CAD file."""
    rows = []
    for name, turn, order, quadrilaterals, rtol in _RUNS[:1] if bench.quick else _RUNS:
        mesh = {"size": 0.8, "turn": turn, "order": order, "quadrilaterals": quadrilaterals}
        run = bench.once("curved.compliance", name=name, rtol=rtol, **mesh)
        label = name + ", quadrilaterals" * quadrilaterals
        rows.append([label, order, rtol, turn, *(run[figure] for figure in _FIGURES)])
    yield table(
        "The compliance of curved parts",
        ["part", "order", "rtol", "cells to a turn, at least", *_FIGURES.values()],
        rows,
        "Gmsh meshes of size 0.8, with a trial space of degree 2.",
    )
    if path := os.environ.get("DDGOAL_STEP"):
        run = bench.once("curved.cad_part", path=path, size=12, turn=14, rtol=5e-3)
        yield table(
            "A CAD part, at size 12 and 14 cells to a turn",
            ["mesh", "dofs", "lower", "upper", "CPU seconds"],
            [[*row[:2], f"{row[2]:.6f}", f"{row[3]:.6f}", row[4]] for row in run.get("rows", [])],
            "The mean deflection of the top face under a unit pressure, with E = 210e3.",
        )
