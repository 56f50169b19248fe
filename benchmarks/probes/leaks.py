"""What a process still holds after many calls."""

import gc
import re
import tempfile
from typing import Any

from mpi4py import MPI

from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_ddgoal as ddg
from benchmarks.probes.meter import largest, settled_memory
from dolfinx_ddgoal import gallery

# The options of successive calls.
MIXTURE = ({}, {"rtol": 1e-2}, {"method": "feti", "subdomains": 4}, {"subdomains": 4})
# MPICH has 2,048 communicators. With a library that has more than this, their count stays 0.
_COMMUNICATORS = 4096


def call(case: gallery.Case, **options: Any) -> None:
    """Solve, and drop the result."""
    ddg.solve(case.a, case.L, case.goals["uy"], bcs=case.bcs, quiet=True, **options)


def census() -> dict[str, int]:
    """What is alive on this rank. Only the differences between two of these mean anything."""
    gc.collect()
    return {
        "communicators": _COMMUNICATORS - spare_communicators(),
        "petsc_objects": _petsc_objects(),
        "meshes": sum(type(item) is mesh.Mesh for item in gc.get_objects()),
    }


def spare_communicators() -> int:
    """How many more this rank can make, found by making them."""
    parent = MPI.COMM_SELF.Dup()
    parent.Set_errhandler(MPI.ERRORS_RETURN)
    made = [parent]
    try:
        while len(made) < _COMMUNICATORS:
            made.append(parent.Dup())
    except MPI.Exception:
        pass
    for duplicate in made:
        duplicate.Free()
    return len(made)


def many_calls(early: int, late: int) -> dict[str, Any]:
    """The largest figures over the ranks after `early` calls and after `late` ones."""
    case, figures = gallery.cook(4), {}
    largest(len(census()))  # Both take a communicator at their first use.
    for count in range(1, late + 1):
        call(case, **MIXTURE[count % len(MIXTURE)])
        if count in (early, late):
            when = "early" if count == early else "late"
            # Before collecting garbage, which a user's script does not do either.
            figures[f"{when}_spare"] = -largest(-spare_communicators())
            held = census() | {"memory": settled_memory()}
            figures |= {f"{when}_{name}": largest(value) for name, value in held.items()}
    gained = {name: figures[f"late_{name}"] - figures[f"early_{name}"] for name in census()}
    return figures | {
        "faults": [f"{more} {name} leaked" for name, more in gained.items() if more > 0]
    }


def _petsc_objects() -> int:
    """Creations less destructions in PETSc's log, which starts at the first call of this."""
    PETSc.Log.begin()
    with tempfile.NamedTemporaryFile("r") as file:
        viewer = PETSc.Viewer().createASCII(file.name, comm=PETSc.COMM_SELF)
        PETSc.Log.view(viewer)
        viewer.destroy()
        objects = file.read().partition("Object Type")[2].partition("=====")[0]
    rows = re.findall(r"^\D+ (\d+) +(\d+)$", objects, re.MULTILINE)
    return sum(int(created) - int(destroyed) for created, destroyed in rows)
