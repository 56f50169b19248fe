"""Time and resident memory, in all and by stage. Memory is in MiB, and needs Linux."""

import ctypes
import gc
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_ddgoal.runtime import timing

comm = MPI.COMM_WORLD


def settled_memory() -> float:
    """This rank's resident memory, once what is no longer used has been given back."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    return _status("VmRSS")


def largest(value: float) -> float:
    """The maximum over the ranks. Collective."""
    return comm.allreduce(value, MPI.MAX)


@contextmanager
def observing(observer: Callable[[str], None]) -> Iterator[None]:
    """Call `observer` whenever a stage gives way. What is in no stage counts as "other"."""
    timing.observers.append(observer)
    try:
        with timing.stage("other"):
            yield
    finally:
        timing.observers.remove(observer)


@contextmanager
def metered() -> Iterator[dict[str, Any]]:
    """Measure a block. Collective.

    Once it ends, the dict holds the largest over the ranks of `seconds`, of the `peak` memory of
    the process and of its `growth` over the start; and under `stages`, each one's seconds and peak.
    On one rank the seconds are the processor's, which other jobs disturb less. `wall` never is.
    """
    figures: dict[str, Any] = {}
    peaks: dict[str, float] = {}
    spent: dict[str, float] = {}
    clock = time.process_time if comm.size == 1 else time.perf_counter

    def record(stage: str) -> None:
        nonlocal since
        spent[stage] = spent.get(stage, 0.0) + clock() - since
        peaks[stage] = max(peaks.get(stage, 0.0), _take_peak())
        since = clock()

    before = settled_memory()
    _take_peak()
    comm.barrier()
    started, on_wall = clock(), time.perf_counter()
    since = started
    with observing(record):
        yield figures
    seconds, peak = clock() - started, max(peaks.values())
    figures["wall"] = largest(time.perf_counter() - on_wall)
    figures.update(seconds=largest(seconds), peak=largest(peak), growth=largest(peak - before))
    figures["stages"] = {
        stage: [largest(spent.get(stage, 0.0)), largest(peaks.get(stage, 0.0))]
        for stage in comm.bcast(list(peaks))
    }


def _take_peak() -> float:
    """The most resident memory since the last call."""
    peak = _status("VmHWM")
    Path("/proc/self/clear_refs").write_text("5")
    return peak


def _status(name: str) -> float:
    return int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0]) / 1024
