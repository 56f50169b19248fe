"""How much more memory this process may take, and how libraries say that there is none."""

import errno
import re
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from petsc4py import PETSc

from dolfinx_ddgoal.errors import OtherRankOutOfMemory

_PETSC_ERR_MEM = 55
# From C++, SuperLU, MPI and the dynamic loader, whose failures arrive as general exceptions.
_FAILED_ALLOCATION = re.compile(
    "bad_alloc|malloc fail|out of memory|not enough memory|cannot allocate memory"
    "|failed to map segment",
    re.IGNORECASE,
)
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an exception, or its cause, is a failed allocation on this rank or another."""
    return (
        isinstance(error, MemoryError | OtherRankOutOfMemory)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, PETSc.Error) and error.ierr == _PETSC_ERR_MEM)
        or (
            isinstance(error, RuntimeError | ImportError | OSError)
            and _FAILED_ALLOCATION.search(str(error)) is not None
        )
        or (error.__cause__ is not None and is_out_of_memory(error.__cause__))
    )


@dataclass(frozen=True)
class Room:
    """What is left under one limit.

    Attributes:
        free: in bytes.
        limit: its name, for a message.
        pool: the same for the ranks that draw on it together, and None if it is this rank's own.
    """

    free: float
    limit: str
    pool: str | None = None


def rooms() -> list[Room]:
    """Every limit that Linux shows to this process. On other systems there are none."""
    found, node = [], MPI.Get_processor_name()
    used, limits = _table(_PROC / "self/status"), _text(_PROC / "self/limits")
    for name, field, flag in (("address space", "VmSize", "v"), ("data size", "VmData", "d")):
        if (limit := re.search(rf"Max {name} +(\d+)", limits)) and field in used:
            free = int(limit[1]) - 1024 * used[field]
            found.append(Room(free, f"under the limit on its {name} (ulimit -{flag})"))
    machine = _table(_PROC / "meminfo")
    swap = 1024 * machine.get("SwapFree", 0)
    if "MemAvailable" in machine:
        found.append(Room(1024 * machine["MemAvailable"] + swap, "on the machine", node))
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "" or "memory" in controllers.split(","):
            # A limit may be on any group above ours. A container sees its own as the root.
            for group in (Path(path), *Path(path).parents):
                folder = _CGROUPS / controllers / str(group).lstrip("/")
                if (left := _left_in_cgroup(folder, swap)) is not None:
                    name = "under the limit of the container or job (cgroup)"
                    found.append(Room(left, name, f"{node}:{folder}"))
    return found


def resident() -> tuple[int, int]:
    """The bytes that this process has in memory, now and at its peak. Zeros if unknown."""
    status = _table(_PROC / "self/status")
    return 1024 * status.get("VmRSS", 0), 1024 * status.get("VmHWM", 0)


def _left_in_cgroup(folder: Path, swap: int) -> int | None:
    """`swap` is what the machine has free."""
    for limit, usage, prefix, swapping in (
        ("max", "current", "", "swap"),
        ("limit_in_bytes", "usage_in_bytes", "total_", "memsw"),
    ):
        left = _difference(folder, f"memory.{limit}", f"memory.{usage}")
        if left is None:
            continue
        allowed = _difference(folder, f"memory.{swapping}.{limit}", f"memory.{swapping}.{usage}")
        if allowed is not None:
            swap = min(swap, allowed - left if swapping == "memsw" else allowed)
        # Cached files count as used, but give way.
        stat = _table(folder / "memory.stat")
        cached = sum(stat.get(f"{prefix}{kind}_file", 0) for kind in ("active", "inactive"))
        return left + cached + swap
    return None


def _difference(folder: Path, limit: str, usage: str) -> int | None:
    try:
        return int(_text(folder / limit)) - int(_text(folder / usage))
    except ValueError:  # absent, or "max"
        return None


def _table(file: Path) -> dict[str, int]:
    return {name: int(n) for name, n in re.findall(r"^(\w+):?\s+(\d+)", _text(file), re.MULTILINE)}


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""
