"""Certifying to a tolerance from coarse meshes, and the two kinds of refinement."""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

from benchmarks.launch import Bench, Figures
from benchmarks.table import Cell, answer, table


class Task(NamedTuple):
    """A goal of the gallery, its tolerance, and the dofs within which to reach it, if stated."""

    name: str
    goal: str
    kind: str
    tolerance: float
    budget: int | None
    shape: tuple[tuple[str, Any], ...] = ()


_GAMMA = Task("gamma", "uy", "rtol", 1e-5, 30_000)
_BRACKET = Task("bracket3d", "uy", "rtol", 3e-3, 200_000)
_TASKS = [
    _GAMMA,
    Task("gamma", "eyy", "rtol", 1e-3, 60_000),
    Task("crack", "sxx", "atol", 1e-4, None),
    Task("cook", "uy", "rtol", 1e-5, None),
    Task("poisson_l", "integral", "rtol", 1e-6, None),
    _BRACKET,
    Task("inclusion", "sxx", "rtol", 1e-4, 200_000),
    Task("thermal_strip", "uy", "rtol", 1e-4, 200_000),
    Task("orthotropic", "sxx", "rtol", 1e-4, 200_000),
    Task("notched_plate", "sxx", "rtol", 1e-4, 200_000),
    Task("cook", "uy", "rtol", 1e-3, 60_000, (("nu", 0.4999), ("plane_strain", True))),
]
_COLUMNS = ("dofs", "steps", "iterations", "seconds", "half-width", "rate", "reference inside")


def tables(bench: Bench) -> Iterator[str]:
    """Every task on 1 rank and on 2, then the choices of refinement and of solver."""
    tasks, compared = _TASKS, [_GAMMA, _BRACKET]
    if bench.quick:
        tasks = compared = [_GAMMA._replace(tolerance=1e-3)]
    defaults = {}
    for ranks in (1, 2):
        rows = []
        for task in tasks:
            run = defaults[task, ranks] = _measure(bench, task, ranks, max_dofs=task.budget)
            rows.append([_label(task), *_cells(task, run), task.budget, answer(run["converged"])])
        yield table(
            f"Default options and `degree=2`, on {ranks} rank{'s' * (ranks > 1)}",
            ["task", *_COLUMNS, "budget, dofs", "reached within it"],
            rows,
            "The half-width is relative for `rtol`, and the iterations are summed over the steps. "
            "The rate is the exponent of the half-width against the dofs, fitted to the later half "
            "of the steps: optimal meshes tend to −2 in 2D and −4/3 in 3D. The reference, where "
            "there is one, is checked against every step's interval.",
        )

    for task in compared:
        rows = []
        for ranks in (1, 2):
            for refinement, method in product(("conforming", "nested"), ("bdd", "feti")):
                choice = {"refinement": refinement, "method": method, "subdomains": 8}
                run = _measure(bench, task, ranks, **choice, max_dofs=200_000)
                reached = answer(run["converged"])
                slower = run["seconds"] / defaults[task, ranks]["seconds"]
                rows.append(
                    [ranks, refinement, method.upper(), *_cells(task, run), reached, slower]
                )
        yield table(
            f"Refinement and solver: {_label(task)}",
            ["ranks", "refinement", "method", *_COLUMNS, "reached", "time over the default"],
            rows,
            "With `max_dofs=200_000` and `subdomains=8`, so that one rank has interfaces too.",
        )


def _measure(bench: Bench, task: Task, ranks: int, **options: Any) -> Figures:
    problem = {"name": task.name, "goal": task.goal, "shape": dict(task.shape), "degree": 2}
    return bench.fastest(
        "solves.adaptive", ranks, **problem, **{task.kind: task.tolerance}, **options
    )


def _label(task: Task) -> str:
    shape = ", ".join(f"{name}={value}" for name, value in task.shape)
    return f"`{task.name}({shape})` {task.goal}, {task.kind} {task.tolerance:.0e}"


def _cells(task: Task, run: Figures) -> list[Cell]:
    width = run["relative_half_width" if task.kind == "rtol" else "half_width"]
    counts = (run[name] for name in ("dofs", "steps", "iterations", "seconds"))
    return [*counts, width, run["rate"], answer(run["encloses"])]
