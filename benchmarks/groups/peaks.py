"""Peak stresses to a tolerance, on straight and curved parts."""

from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import table

# The case, its shape, the share, the tolerance, and the first coordinates of the hot spot.
_TASKS = [
    ("gamma", {}, 1e-2, 2e-3, [1, 3]),
    ("gamma", {}, 1e-3, 2e-3, [1, 3]),
    ("holed_plate", {}, 1e-3, 2e-3, [0, 1]),
    ("holed_plate", {"cell": "tetrahedron"}, 1e-3, 3e-2, [0, 1]),
]
_COLUMNS = ("interval", "location", "degree", "dofs", "steps", "seconds")


def tables(bench: Bench) -> Iterator[str]:
    """Every task on one rank, then a closed form at any iterate."""
    tasks, rows = [("gamma", {}, 1e-2, 0.1, [1, 3])] if bench.quick else _TASKS, []
    for name, shape, share, rtol, spot in tasks:
        run = bench.fastest("peaks.peak", name=name, shape=shape, share=share, rtol=rtol, spot=spot)
        label = f"`{name}({', '.join(f'{key}={value!r}' for key, value in shape.items())})`"
        rows.append([label, share, rtol, *(run[column] for column in _COLUMNS)])
    yield table(
        "The peak of the von Mises stress",
        ["case", "share", "rtol", *_COLUMNS],
        rows,
        "From forms of degree 1, with default options. The seconds are the processor's.",
    )

    rows = []
    for ranks in (1,) if bench.quick else (1, 3):
        for method, iterations in (("bdd", 500), ("bdd", 0), ("feti", 0)):
            options = {"method": method, "max_iterations": iterations, "subdomains": 4}
            run = bench.once("peaks.closed_form", ranks, dim=2 if bench.quick else 3, **options)
            ends = (f"{run[name]:.5g}" for name in ("lower", "exact", "upper"))
            rows.append([ranks, method.upper(), iterations, *ends])
    yield table(
        f"Lamé's {'tube' if bench.quick else 'sphere'} on a coarse curved mesh, share 0.05",
        ["ranks", "method", "most iterations", "lower", "exact", "upper"],
        rows,
    )
