"""A certified answer against one uncertified solve by CG with GAMG."""

from collections.abc import Iterator

from benchmarks.launch import Bench, Figures
from benchmarks.table import TARGET_COLUMNS, Cell, judged, table

# n, n for --quick, and the "at most" and "aim" of our time over GAMG's.
_CASES = {
    "bracket3d": (12, 4, (2, 1)),
    "smooth_cube": (16, 6, (3, 1.5)),
    "smooth_square": (200, 50, (2, 1)),
    "holed_solid": (8, 3, None),
}
# From bracket3d's coarse mesh: the goal, its tolerance, that for --quick, "at most" and "aim".
_TOLERANCES = [("uy", 3e-3, 1e-2, 0.7, 0.3), ("syy", 1e-2, 1e-1, 1.5, 0.5)]
_STAGES = ("read", "decompose", "factor", "iterate", "recover", "bound", "refine")


def tables(bench: Bench) -> Iterator[str]:
    """The ratios, then where our time goes."""
    rows: list[list[Cell]] = []
    runs: dict[str, Figures] = {}
    for name, (full, small, targets) in _CASES.items():
        case = {"name": name, "n": small if bench.quick else full}
        if not bench.quick:
            # A process that has run the compilers keeps their memory, so fill the caches first.
            bench.once("solves.certified", name=name, n=small)
            bench.once("solves.plain", name=name, n=small, peer="gamg")
        ours, gamg = bench.in_turn(
            [("solves.certified", 1, case), ("solves.plain", 1, case | {"peer": "gamg"})]
        )
        runs[name] = ours
        rows.append(_row(f"{name}, seconds", ours, gamg, targets))
        rows.append(
            _row(f"{name}, peak MiB", ours, gamg, (3, 2) if name == "bracket3d" else None, "peak")
        )
        for goal, rtol, loose, *targets_of_goal in _TOLERANCES if name == "bracket3d" else ():
            rtol = loose if bench.quick else rtol
            label = f"{name} from h = 1/4, `{goal}` to {rtol:g}"
            run = runs[label] = bench.fastest(
                "solves.adaptive", name=name, goal=goal, shape={}, rtol=rtol
            )
            if run["converged"] is False:
                bench.failures.append(f"{label} did not converge")
            rows.append(_row(f"{label}, seconds", run, gamg, tuple(targets_of_goal)))
    yield table(
        "Degree 2, default options, one rank",
        ["measure", "dofs", "ours", "GAMG", "ratio", *TARGET_COLUMNS],
        rows,
        "The peer is `LinearProblem` with CG, GAMG and the rigid modes, to 1e-8, with assembly. "
        "The runs to a tolerance are set against its solve of the fine bracket.",
    )
    yield table(
        "Seconds by stage",
        ["case", *_STAGES, "iterations", "effectivity"],
        [
            [
                *(label, *(run.get("stages", {}).get(stage, [None])[0] for stage in _STAGES)),
                *(run["iterations"], run.get("effectivity")),
            ]
            for label, run in runs.items()
        ],
    )


def _row(
    label: str, ours: Figures, peer: Figures, targets: tuple | None, figure: str = "seconds"
) -> list[Cell]:
    ratio = ours[figure] / peer[figure]
    verdict = judged(ratio, *targets) if targets else [ratio, None, None, None]
    return [label, ours["dofs"], ours[figure], peer[figure], *verdict]
