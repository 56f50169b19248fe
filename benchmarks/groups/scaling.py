"""Time at ten times the dofs."""

import math
from collections.abc import Iterator
from itertools import batched

from benchmarks.launch import Bench, Job
from benchmarks.table import TARGET_COLUMNS, judged, table

# The two n, the two for --quick, and the peers. In 3D the larger size is out of reach for MUMPS.
_CASES = {
    "gamma": ((60, 188), (4, 12), ("mumps", "gamg")),
    "bracket3d": ((9, 19), (2, 4), ("gamg",)),
}


def tables(bench: Bench) -> Iterator[str]:
    """One table per case."""
    for name, (full, tiny, peers) in _CASES.items():
        sizes = tiny if bench.quick else full
        jobs: list[Job] = [("solves.certified", 1, {"name": name, "n": n}) for n in sizes]
        for peer in peers:
            jobs += [("solves.plain", 1, {"name": name, "n": n, "peer": peer}) for n in sizes]
        labels = ["`ddg.solve`", *map(str.upper, peers)]
        runs = dict(zip(labels, batched(bench.in_turn(jobs), 2), strict=True))
        ours, rows = runs["`ddg.solve`"], []
        for label, (small, large) in runs.items():
            decades = math.log10(large["dofs"] / small["dofs"])
            tenfold = (large["seconds"] / small["seconds"]) ** (1 / decades)
            rows.append(
                [
                    *(label, small["dofs"], small["seconds"], large["dofs"], large["seconds"]),
                    *(large["peak"], ours[1]["seconds"] / large["seconds"]),
                    *(judged(tenfold, 12, 10) if large is ours[1] else [tenfold, "", "", ""]),
                ]
            )
        yield table(
            f"{name}, degree 2, on 1 rank",
            [
                *("solver", "dofs", "seconds", "more dofs", "seconds", "peak MiB"),
                *("our time over this", "time at 10× the dofs", *TARGET_COLUMNS),
            ],
            rows,
            "The factor is brought to exactly ten times the dofs by the power law through the two.",
        )
        small, large = (run.get("stages", {}) for run in ours)
        growth = ours[1]["dofs"] / ours[0]["dofs"]
        yield table(
            f"{name}: the stages of `ddg.solve`",
            ["stage", "seconds", "with more dofs", "time per dof, over that on the small mesh"],
            [
                [stage, small[stage][0], seconds, seconds / small[stage][0] / growth]
                for stage, (seconds, _) in large.items()
                if stage in small
            ],
        )
