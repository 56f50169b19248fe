"""Time and memory of a certified solve, over those of an uncertified one."""

from collections.abc import Iterator

from benchmarks.launch import Bench, Figures
from benchmarks.table import TARGET_COLUMNS, judged, table, text

# n, n for --quick, and the "at most" and "aim" of our time over that of MUMPS.
_CASES = {"gamma": (84, 8, (2.5, 1)), "bracket3d": (12, 2, (1.5, 0.5))}
_STAGES = ("read", "decompose", "factor", "iterate", "recover", "bound", "report", "other")
_HEADER = ("measure", "ours", "peer", "ratio", *TARGET_COLUMNS)


def tables(bench: Bench) -> Iterator[str]:
    """For each case the solvers, our stages and the targets; then a small script."""
    for name, (full, tiny, time_targets) in _CASES.items():
        case = {"name": name, "n": tiny if bench.quick else full}
        # A process that has run the compilers keeps their memory, so fill the disk caches first.
        bench.once("solves.certified", name=name, n=tiny)
        ours, two, eight, mumps, mumps_two, gamg = bench.in_turn(
            [
                ("solves.certified", 1, case),
                ("solves.certified", 2, case),
                ("solves.certified", 1, case | {"goals": 8}),
                ("solves.plain", 1, case | {"peer": "mumps"}),
                ("solves.plain", 2, case | {"peer": "mumps"}),
                ("solves.plain", 1, case | {"peer": "gamg"}),
            ]
        )
        yield _solvers(name, ours, mumps, gamg)
        yield _stages(name, ours, two, mumps)
        rows = [
            _row("seconds, over MUMPS", ours, mumps, *time_targets),
            _row("peak MiB, over MUMPS", ours, mumps, 2, 1, figure="peak"),
            ["energy effectivity", None, None, *judged(ours["effectivity"], 1.4)],
            ["energy effectivity on 2 ranks", None, None, *judged(two["effectivity"], 1.4)],
            _row("seconds on 2 ranks, over 1", two, ours, 0.65, 0.55, figure="wall"),
            _row("seconds for eight goals, over one", eight, ours, 2.5, 1.5),
        ]
        if name == "gamma":
            rtol = 1e-3 if bench.quick else 1e-5
            adaptive = bench.fastest("solves.adaptive", name=name, goal="uy", shape={}, rtol=rtol)
            if adaptive["converged"] is False:
                bench.failures.append(f"gamma uy did not reach rtol={rtol:g}")
            label = f"seconds to rtol={rtol:g} from h = 1/4, over MUMPS"
            rows.append(_row(label, adaptive, mumps, 1, 0.3))
        yield table(
            f"{name}: targets",
            _HEADER,
            rows,
            "The effectivity is the bound on the energy error of the timed solve over its true "
            "error, which the reference compliance gives. On 2 ranks, MUMPS takes "
            f"{text(mumps_two['wall'] / mumps['wall'])} of its own time on 1.",
        )
    yield _small_script(bench)


def _row(
    label: str, ours: Figures, peer: Figures, at_most: float, aim: float, figure: str = "seconds"
) -> list:
    return [label, ours[figure], peer[figure], *judged(ours[figure] / peer[figure], at_most, aim)]


def _solvers(name: str, ours: Figures, mumps: Figures, gamg: Figures) -> str:
    solvers = {"`ddg.solve`": ours, "MUMPS Cholesky": mumps, "CG with GAMG, to 1e-8": gamg}
    return table(
        f"{name}, degree 2: whole solves on 1 rank",
        [
            *("solver", "dofs", "subdomains", "iterations", "seconds", "over MUMPS", "over GAMG"),
            *("peak MiB", "over MUMPS", "growth MiB", "over MUMPS"),
        ],
        [
            [
                *(label, run["dofs"], run.get("subdomains"), run["iterations"], run["seconds"]),
                *(run["seconds"] / peer["seconds"] for peer in (mumps, gamg)),
                *(run["peak"], run["peak"] / mumps["peak"]),
                *(run["growth"], run["growth"] / mumps["growth"]),
            ]
            for label, run in solvers.items()
        ],
        "The peers assemble and solve the forward problem alone. The peak is that of the whole "
        "process during the call, and the growth leaves out what it held before. The peers' "
        "processes import the package too, for its gallery.",
    )


def _stages(name: str, one: Figures, two: Figures, mumps: Figures) -> str:
    stages, on_two = one.get("stages", {}), two.get("stages", {})
    rows = []
    for stage in [*(s for s in _STAGES if s in stages), *(s for s in stages if s not in _STAGES)]:
        seconds, peak = stages[stage]
        relative = seconds / mumps["seconds"], peak / mumps["peak"]
        rows.append([stage, seconds, relative[0], peak, relative[1], *on_two.get(stage, ("", ""))])
    return table(
        f"{name}: stages of `ddg.solve`",
        [
            *("stage", "seconds", "over MUMPS", "peak MiB", "over MUMPS"),
            *("seconds on 2 ranks", "peak MiB on 2 ranks"),
        ],
        rows,
        "On 2 ranks, each figure is the larger of the two.",
    )


def _small_script(bench: Bench) -> str:
    runs = []
    for certified in (True, False):
        bench.once("small.cantilever", certified=certified)
        runs.append(bench.fastest("small.cantilever", by="process_seconds", certified=certified))
    ours, plain = (run["process_seconds"] for run in runs)
    return table(
        "A small problem in a new process",
        ["dofs", "plain dolfinx, seconds", "ours over that", "ours, seconds", *TARGET_COLUMNS],
        [[runs[0]["dofs"], plain, ours / plain, *judged(ours, 3, 1)]],
        "From the start of Python to its exit, with the disk caches warm.",
    )
