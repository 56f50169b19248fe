"""The degree that a run chooses, against the best fixed one."""

from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import TARGET_COLUMNS, judged, table

# Each goal of gamma, its tolerance, and the fixed degrees that reach it in a reasonable time.
_TASKS = [("uy", 1e-4, (2, 3, 4)), ("eyy", 1e-3, (2, 3, 4)), ("eyy", 1e-5, (3, 4))]


def tables(bench: Bench) -> Iterator[str]:
    """One row for each task, on one rank."""
    rows = []
    for goal, rtol, degrees in [("uy", 1e-2, (3,))] if bench.quick else _TASKS:
        jobs = [
            ("peaks.from_degree_one", 1, {"goal": goal, "rtol": rtol, "degree": degree})
            for degree in (None, *degrees)
        ]
        chosen, *fixed = bench.in_turn(jobs)
        best = min(fixed, key=lambda run: run["seconds"])
        figures = [run[name] for run in (chosen, best) for name in ("degree", "dofs", "seconds")]
        rows.append([goal, rtol, *figures, *judged(chosen["seconds"] / best["seconds"], 1.5)])
    columns = ["last degree", "dofs", "seconds", "best fixed degree", "its dofs", "its seconds"]
    yield table(
        "`gamma` from forms of degree 1",
        ["goal", "rtol", *columns, "ratio", *TARGET_COLUMNS],
        rows,
        "The seconds are the processor's.",
    )
