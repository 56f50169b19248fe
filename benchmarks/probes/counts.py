"""Traffic and memory, which oversubscribed ranks can count though they cannot time a solve."""

import tracemalloc
from collections import Counter
from typing import Any
from unittest import mock

import numpy as np

import dolfinx_ddgoal as ddg
from benchmarks.probes.cases import SMALLEST
from benchmarks.probes.meter import largest, metered, observing
from dolfinx_ddgoal import gallery
from dolfinx_ddgoal.parallel.exchanges import Route
from dolfinx_ddgoal.solvers.interface.coarse import CoarseSpace


def exchanges(n: int, subdomains: int) -> dict[str, Any]:
    """Gamma by each method, until √(r·z) falls by 1e-8. Traffic is that of the busiest rank."""
    case, figures = gallery.gamma(n), {}
    for method in ("bdd", "feti"):
        counted = _count(case, subdomains=subdomains, method=method, solver_rtol=1e-8)
        figures |= {f"{method}_{name}": value for name, value in counted.items()}
    return figures


def memory(name: str, n: int) -> dict[str, Any]:
    """A solve with default options. The warm-up is short, as each iteration is slow here."""
    small, case = (getattr(gallery, name)(size) for size in (SMALLEST[name], n))
    ddg.solve(small.a, small.L, small.goals["uy"], bcs=small.bcs, max_iterations=1)
    with metered() as figures:
        result = ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs)
    tracemalloc.start()
    ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs)
    constrained = largest(tracemalloc.get_traced_memory()[1] / 2**20)
    tracemalloc.stop()
    return figures | {"dofs": result.num_dofs, "held": constrained, "faults": result.caveats}


def _count(case: gallery.Case, **options: Any) -> dict[str, float]:
    messages, sent = Counter[str](), Counter[str]()

    pending, exchange = Counter[str](), Route._exchange

    def counted(route: Route, rows: np.ndarray, counts: np.ndarray, back: np.ndarray) -> np.ndarray:
        away = np.delete(counts, route.comm.rank) * rows[:1].nbytes
        pending.update(messages=int(np.count_nonzero(away)), bytes=int(away.sum()))
        return exchange(route, rows, counts, back)

    def record(stage: str) -> None:
        messages[stage] += pending.pop("messages", 0)
        sent[stage] += pending.pop("bytes", 0)

    spy = mock.patch.object(
        CoarseSpace, "__init__", autospec=True, side_effect=CoarseSpace.__init__
    )
    with observing(record), spy as built, mock.patch.object(Route, "_exchange", counted):
        result = ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs, **options)
    if not (result.guaranteed and result.converged):
        raise RuntimeError(" ".join(result.caveats + result.notes))
    iterations = max(result.iterations, 1)
    return {
        "dofs": result.num_dofs,
        "iterations": result.iterations,
        "coarse_size": built.call_args.args[0].size,
        "messages": largest(messages.total()),
        "kib": largest(sent.total()) / 1024,
        "iteration_messages": largest(messages["iterate"]) / iterations,
        "iteration_kib": largest(sent["iterate"]) / 1024 / iterations,
    }
