"""Stresses in small gauges on curved parts, beside the values at their centres."""

from collections.abc import Iterator
from typing import Any

from benchmarks.launch import Bench
from benchmarks.table import Cell, answer, table

_LE1 = {"name": "nafems_le1", "shape": {"order": 3}, "modulus": 210e3, "point": [2, 0]}
_PLATE = {"name": "holed_plate", "shape": {"order": 3}, "modulus": 1, "point": [0, 1]}
_SOLID = _PLATE | {"shape": {"cell": "tetrahedron"}, "point": [0, 1, 0]}
# A label, the probe's arguments, and the value at the point on the true shape, by NGSolve.
_TASKS: list[tuple[str, dict[str, Any], float | None]] = [
    ("NAFEMS LE1, σ_yy", _LE1 | {"radius": 5e-4, "component": [1, 1], "rtol": 1e-4}, 92.65818),
    ("holed plate, σ_xx", _PLATE | {"radius": 1e-3, "component": [0, 0], "rtol": 1e-4}, 4.3728616),
    ("holed solid, von Mises", _SOLID | {"radius": 5e-3, "component": None, "rtol": 1e-2}, None),
]


def tables(bench: Bench) -> Iterator[str]:
    """Each gauge on 1 rank."""
    rows = []
    for label, task, at_point in _TASKS[:1] if bench.quick else _TASKS:
        task = task | ({"rtol": 1e-2} if bench.quick else {})
        run = bench.fastest("stresses.gauge", 1, **task, quiet=True)
        gap = None if at_point is None else 100 * ((run["lower"] + run["upper"]) / 2 / at_point - 1)
        row: list[Cell] = [label, task["radius"], task["rtol"]]
        row += [f"[{run['lower']:.6g}, {run['upper']:.6g}]", gap]
        rows.append([*row, run["dofs"], run["steps"], run["seconds"], answer(run["converged"])])
    header = ["goal", "radius", "rtol", "interval", "from the point value, %"]
    yield table(
        "Gauges at the hot spots of curved parts",
        [*header, "dofs", "steps", "seconds", "reached"],
        rows,
        "The plane meshes have order 3, and the solid order 2. The point values are those of the "
        "true shapes.",
    )
