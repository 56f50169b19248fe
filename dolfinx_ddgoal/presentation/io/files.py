"""Puts a result on disk, whole or not at all, and leaves the user's files alone."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mpi4py import MPI

from dolfinx_ddgoal.errors import DDGoalError, InputError
from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.parallel.failures import checked, together
from dolfinx_ddgoal.presentation.io import nodal, record_file, vtk_files
from dolfinx_ddgoal.presentation.io.drafts import EARLIER, clear_abandoned, draft_in
from dolfinx_ddgoal.presentation.record import RecordWithFields

_FIELD_FOLDER = "result_fields"


def save(result: RecordWithFields, stress: Floats, folder: str | os.PathLike[str]) -> None:
    """Write `result.json` and our files in `result_fields/`, where all ranks see them. Collective.

    They replace those of an earlier call only once every rank has written everything.

    Args:
        stress: as for `nodal.piece_of`.

    Raises:
        DDGoalError: on every rank, if any rank cannot write.
    """
    comm = checked(result.u.function_space.mesh.comm)
    target, drafts = Path(folder), []
    with ExitStack() as cleanup:
        with _writing(comm, target):
            if comm.rank == 0:
                target.mkdir(parents=True, exist_ok=True)
                # One draft in each, since the folder of the fields may be a link to another disk.
                places = target, target / _FIELD_FOLDER
                drafts = [cleanup.enter_context(draft_in(place)) for place in places]
        record_draft, field_draft = comm.bcast(drafts)
        with _writing(comm, target):
            vtk_files.write(field_draft, nodal.piece_of(result, stress), comm.rank, comm.size)
            if comm.rank == 0:
                text = record_file.record_text(
                    result, comm.size, f"{_FIELD_FOLDER}/{vtk_files.INDEX}"
                )
                (record_draft / record_file.FILE_NAME).write_text(text, encoding="utf-8")
        with _writing(comm, target):
            if comm.rank == 0:
                _publish(record_draft, field_draft, comm.size)
                clear_abandoned(field_draft.parent, is_superseded=True)
    comm.barrier()


def replace_text(comm: MPI.Comm, path: str | os.PathLike[str], text: Callable[[], str]) -> None:
    """Write rank 0's text to a file. An earlier one stays until this is whole. Collective."""
    with _writing(comm, Path(path)):
        if comm.rank == 0:
            target = Path(os.path.realpath(path))
            if target.exists() and not target.is_file():
                raise InputError(f"{path} is not a file. Give a name such as report.html.")
            target.parent.mkdir(parents=True, exist_ok=True)
            with draft_in(target.parent) as folder:
                draft = folder / "draft"
                draft.write_text(text(), encoding="utf-8")
                if target.exists():
                    shutil.copymode(target, draft)
                draft.replace(target)
    comm.barrier()


@contextmanager
def _writing(comm: MPI.Comm, folder: Path) -> Iterator[None]:
    """Raise on every rank what any rank meets."""
    with together(comm):
        try:
            yield
        except OSError as error:
            raise DDGoalError(
                f"Rank {comm.rank} could not save the result in {folder}: {error}. Earlier files "
                "are unchanged. Choose a folder with free space that every rank can write to."
            ) from error


def _publish(record_draft: Path, field_draft: Path, ranks: int) -> None:
    """Move our earlier files aside, and then the drafts into their place."""
    fields = sorted(path for path in field_draft.parent.iterdir() if vtk_files.is_ours(path.name))
    record = record_draft.parent / record_file.FILE_NAME
    moves = [(path, field_draft / EARLIER / path.name) for path in fields]
    for path in (*fields, record):
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, but a saved file takes that name")
    moves += [(field_draft / n, field_draft.parent / n) for n in vtk_files.file_names(ranks)]
    # The last move replaces the earlier record in one step, so there is always one.
    moves.append((record_draft / record.name, record))
    (field_draft / EARLIER).mkdir()
    _move_all(moves, field_draft / EARLIER)
    shutil.rmtree(field_draft / EARLIER, ignore_errors=True)


def _move_all(moves: list[tuple[Path, Path]], aside: Path) -> None:
    """Rename each source to its destination, and undo the moves if one fails."""
    done = []
    try:
        for source, destination in moves:
            source.replace(destination)
            done.append((source, destination))
    except BaseException as failure:
        try:
            for source, destination in reversed(done):
                destination.replace(source)
        except OSError as error:
            raise DDGoalError(
                f"Rank 0 could not save the result ({failure}), nor put the earlier fields back "
                f"({error}). They are in {aside}: move them to {aside.parents[1]}."
            ) from error
        raise
