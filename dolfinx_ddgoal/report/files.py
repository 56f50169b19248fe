"""A result on disk: `result.json`, and the fields for ParaView."""

import json
import math
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import ufl
from dolfinx import fem, io
from petsc4py import PETSc

from dolfinx_ddgoal.core.parallel import together
from dolfinx_ddgoal.errors import DDGoalError

if TYPE_CHECKING:
    from dolfinx_ddgoal.result import Result

FORMAT = 1
_RECORD = "result.json"
_FIELD_FOLDER = "result_fields"
_FIELD_INDEX = f"{_FIELD_FOLDER}/fields.pvd"

_MEMBERS = """
    name lower upper value half_width fe_value guaranteed caveats converged notes num_dofs
    iterations forward_error adjoint_error I_HH1 I_HH2 property_1 property_2 eta adjoint_eta
    checks steps history options
""".split()  # noqa: SIM905


def save(result: "Result", folder: str | os.PathLike[str]) -> None:
    """Write `result.json` and `result_fields/` into a folder that all ranks see. Collective.

    They replace those of an earlier call only once every rank has written everything.

    Raises:
        DDGoalError: on every rank, if any rank cannot write.
    """
    comm = result.u.function_space.mesh.comm
    target, draft = Path(folder), None
    with _writing(comm, target):
        if comm.rank == 0:
            target.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(prefix=".saving-", dir=target))
    draft = Path(comm.bcast(draft))
    try:
        with _writing(comm, target):
            # This also shows, before any collective write, that the rank sees the folder.
            (draft / _FIELD_FOLDER).mkdir(exist_ok=True)
            if comm.rank == 0:
                text = json.dumps(_record(result, comm.size), indent=1, allow_nan=False)
                (draft / _RECORD).write_text(text + "\n")
        with _writing(comm, target):
            _write_fields(result, draft / _FIELD_INDEX)
        with _writing(comm, target):
            if comm.rank == 0:
                _check_complete(draft / _FIELD_FOLDER, comm.size)
                _publish(draft, target)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)
    comm.barrier()


@contextmanager
def _writing(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Raise on every rank what any rank meets. dolfinx's writers raise `RuntimeError`."""
    with together(comm):
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise DDGoalError(
                f"Rank {comm.rank} could not save the result in {folder}: {error}. Earlier files "
                "are unchanged. Choose a folder with free space that every rank can write to."
            ) from error


def _record(result: "Result", ranks: int) -> dict[str, Any]:
    try:
        own_version = metadata.version("dolfinx_ddgoal")
    except metadata.PackageNotFoundError:  # run from a checkout
        own_version = None
    versions = {
        "dolfinx_ddgoal": own_version,
        **{module.__name__: module.__version__ for module in (dolfinx, basix, ufl, np)},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "python": platform.python_version(),
    }
    members = {name: _plain(getattr(result, name)) for name in _MEMBERS}
    return {
        "format": FORMAT,
        **members,
        "ranks": ranks,
        "fields": _FIELD_INDEX,
        "versions": versions,
    }


def _plain(value: Any) -> Any:
    """The value in JSON's types. JSON has no infinity or NaN, so those become strings."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    elif isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    return value


def _write_fields(result: "Result", index: Path) -> None:
    fields = {
        "displacement": result.u,
        "adjoint": result.adjoint,
        "cell_error": result.cell_error,
        "adjoint_cell_error": result.adjoint_cell_error,
        "subdomain": result.subdomain,
    }
    named = [fem.Function(f.function_space, f.x, name) for name, f in fields.items()]
    with io.VTKFile(result.u.function_space.mesh.comm, index, "w") as file:
        file.write_function(named)


def _check_complete(folder: Path, ranks: int) -> None:
    """dolfinx's writer does not notice a full disk, so look for each file's closing tag."""
    paths = list(folder.iterdir())
    if len(paths) < ranks + 2:  # a piece per rank, their list, and the index
        raise OSError("some field files are missing")
    for path in paths:
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - 32))
            if b"</VTKFile>" not in file.read():
                raise OSError(f"{path.name} was cut short")


def _publish(draft: Path, target: Path) -> None:
    """Move the draft into place by renaming, and undo the moves if one fails."""
    fields = target / _FIELD_FOLDER
    moves = [(fields, draft / "earlier")] if fields.exists() else []
    moves += [(draft / _FIELD_FOLDER, fields), (draft / _RECORD, target / _RECORD)]
    done = []
    try:
        for source, destination in moves:
            source.replace(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.replace(source)
        raise
