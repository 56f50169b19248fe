"""Memory, communicators, PETSc objects and meshes after 1,000 calls in one process."""

from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import table

_HELD = {
    "memory": "resident MiB",
    "spare": "communicators left",
    "petsc_objects": "PETSc objects",
    "meshes": "dolfinx meshes",
}


def tables(bench: Bench) -> Iterator[str]:
    """One table, for 1 rank and for 2."""
    early, late = (8, 16) if bench.quick else (100, 1000)
    rows = []
    for ranks in (1, 2):
        run = bench.once("leaks.many_calls", ranks, early=early, late=late)
        for name, label in _HELD.items():
            before, after = run[f"early_{name}"], run[f"late_{name}"]
            rows.append([ranks, label, before, after, after - before])
    yield table(
        f"{late:,} calls in one process",
        ["ranks", "figure", f"after call {early:,}", f"after call {late:,}", "change"],
        rows,
        "Cook's membrane, in turn with default options, to a tolerance, and by FETI and BDD on 4 "
        "subdomains. Each figure is the worst over the ranks. The communicators left are counted "
        "by making them, up to 4,096.",
    )
