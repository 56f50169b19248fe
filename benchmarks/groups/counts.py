"""Iterations, coarse size, traffic and memory per rank, on more ranks than there are cores."""

from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import ratio, table

# Ranks, subdomains and n. From the second on, there are 256 subdomains to a rank.
_LAYOUTS = [(1, 64, 12), (1, 256, 24), (4, 1024, 48), (16, 4096, 96)]
_QUICK_LAYOUTS = [(1, 7, 4), (2, 28, 8)]
# The case, n and ranks, with about the same number of dofs to a rank within a case.
_SIZES = [
    *(("gamma", 24, 1), ("gamma", 48, 4), ("gamma", 96, 16)),
    *(("bracket3d", 5, 2), ("bracket3d", 8, 8)),
]
_QUICK_SIZES = [("gamma", 8, 1), ("gamma", 12, 2)]
_STAGES = ("read", "decompose", "factor", "iterate", "recover", "bound")
_COUNTED = {
    "dofs": "dofs",
    "iterations": "iterations",
    "coarse_size": "coarse size",
    "iteration_messages": "messages per iteration",
    "iteration_kib": "KiB per iteration",
    "messages": "messages in all",
    "kib": "KiB in all",
}


def tables(bench: Bench) -> Iterator[str]:
    """The traffic, then the memory."""
    runs = {
        (ranks, count): bench.once("counts.exchanges", ranks, n=n, subdomains=count)
        for ranks, count, n in (_QUICK_LAYOUTS if bench.quick else _LAYOUTS)
    }
    yield table(
        "Iterations and traffic, with about 32 cells to a subdomain",
        ["method", "ranks", "subdomains", *_COUNTED.values()],
        [
            [method.upper(), *layout, *(run[f"{method}_{name}"] for name in _COUNTED)]
            for method in ("bdd", "feti")
            for layout, run in runs.items()
        ],
        "A whole `ddg.solve` of gamma at degree 2, with `solver_rtol=1e-8`. Traffic is "
        "what the busiest rank sends to other ranks in the package's own exchanges of rows. It "
        "leaves out reductions, gathers and broadcasts, the all-to-all of counts that sets up each "
        "exchange, and all that dolfinx, PETSc and MUMPS send, which "
        "includes the coarse solves.",
    )

    rows, first, stages = [], {}, []
    for name, n, ranks in _QUICK_SIZES if bench.quick else _SIZES:
        run = bench.once("counts.memory", ranks, name=name, n=n)
        stages.append(
            [
                name,
                ranks,
                *(run.get("stages", {}).get(s, (0, None))[1] for s in _STAGES),
                run["peak"] - run["growth"],
                run["held"],
            ]
        )
        share = run["dofs"] / ranks
        per_dof = 1024 * run["growth"] / share
        relative = ratio(per_dof, first.setdefault(name, per_dof))
        rows.append([name, ranks, run["dofs"], share, run["growth"], per_dof, relative])
    yield table(
        "Memory, at a fixed size per rank",
        ["case", "ranks", "dofs", "dofs per rank", "growth MiB", "KiB per dof", "over the first"],
        rows,
        "The most that any rank's resident memory grows during `ddg.solve`, with default options.",
    )
    yield table(
        "Where that memory goes",
        ["case", "ranks", *_STAGES, "before the call", "peak of the package's arrays"],
        stages,
        "The peak of the process in each stage, in MiB, on the worst rank. The last column counts "
        "only what NumPy and Python allocate, in a second call.",
    )
