"""BDD and FETI against PETSc's PCBDDC, on the same partition."""

from collections.abc import Iterator

from benchmarks.launch import Bench
from benchmarks.table import table

# The case, n, subdomains and ranks.
_FULL = [
    ("gamma", 48, 16, 1),
    ("gamma", 48, 64, 1),
    ("gamma", 48, 64, 2),
    ("bracket3d", 8, 16, 1),
    ("bracket3d", 8, 16, 2),
]
_QUICK = [("gamma", 8, 8, 1)]


def tables(bench: Bench) -> Iterator[str]:
    """One table."""
    rows = []
    for name, n, subdomains, ranks in _QUICK if bench.quick else _FULL:
        problem = {"name": name, "n": n, "subdomains": subdomains}
        runs = {
            method: bench.fastest("interface.solve", ranks, **problem, **{role: method})
            for role, method in (("method", "bdd"), ("method", "feti"), ("peer", "pcbddc"))
        }
        rows += [
            [
                *(name, run["dofs"], subdomains, ranks, method.upper(), run["iterations"]),
                *(run["set_up_seconds"], run["seconds"]),
                *(run["seconds"] / runs["pcbddc"]["seconds"], run["difference"]),
            ]
            for method, run in runs.items()
        ]
    yield table(
        "From the subdomain matrices to the displacement",
        [
            *("case", "dofs", "subdomains", "ranks", "method", "iterations", "set-up seconds"),
            *("all seconds", "over PCBDDC", "difference"),
        ],
        rows,
        "One load at degree 2, until √(r·z) has fallen by 1e-8. PCBDDC works on a MATIS of our "
        "subdomain matrices, several to a rank, with MUMPS Cholesky for its local and coarse "
        "problems, and with vertices and the rigid modes of edges and faces as constraints. The "
        "difference is the largest relative one from BDD's displacement; for BDD, from FETI's.",
    )
