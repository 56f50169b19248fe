"""The lifting bracket from its STEP file, against one uncertified solve by MUMPS."""

from collections.abc import Iterator

from benchmarks.launch import Bench, Figures
from benchmarks.table import TARGET_COLUMNS, Cell, judged, table

_STAGES = ("read", "decompose", "factor", "iterate", "recover", "bound", "refine", "report")


def tables(bench: Bench) -> Iterator[str]:
    """The ratios, then where our time goes. The quick form has only the compliance."""
    runs: dict[str, Figures] = {}
    rows: list[list[Cell]] = []

    def row(
        label: str, ours: Figures, over: str, peer: Figures, most: float, by: str = "seconds"
    ) -> None:
        runs[label] = ours
        figures = ours.get("dofs"), ours.get("relative_half_width"), ours["peak"], ours[by]
        rows.append([label, *figures, over, peer[by], *judged(ours[by] / peer[by], most)])

    def against_mumps(degree: int, **keywords: object) -> list[Figures]:
        peer = {"degree": degree, "peer": "mumps"}
        return bench.in_turn([("bracket.certified", 1, keywords), ("bracket.plain", 1, peer)])

    ours, mumps = against_mumps(2, goal="compliance")
    row("compliance on the first mesh", ours, "MUMPS", mumps, 5)
    if not bench.quick:
        ours, mumps = against_mumps(3, goal="fillets", rtol=2e-2)
        row("hot spot to 2%, with `shape=`", ours, "MUMPS at degree 3", mumps, 6)
        two = bench.fastest("bracket.certified", 2, goal="fillets", rtol=2e-2)
        row("the same on 2 ranks", two, "1 rank", ours, 0.7, "wall")
        many, one = bench.in_turn(
            [
                ("bracket.load_cases", 1, {"count": 6, "combinations": 20}),
                ("bracket.load_cases", 1, {"count": 1, "combinations": 0}),
            ]
        )
        row("6 loads and 20 combinations", many, "1 load", one, 2.5)
    header = ["job", "last dofs", "half-width", "peak MiB", "seconds", "over", "its seconds"]
    yield table(
        "Gmsh's mesh with cells of 12 mm and 12 to a turn",
        [*header, "ratio", *TARGET_COLUMNS],
        rows,
        "The peer is `LinearProblem` with MUMPS Cholesky on the first mesh, with assembly.",
    )
    yield table(
        "Seconds by stage",
        ["job", *_STAGES],
        [
            [label, *(run.get("stages", {}).get(stage, [None])[0] for stage in _STAGES)]
            for label, run in runs.items()
        ],
    )
