"""An exception on one rank ends a collective call on all of them.

Inside `together`, the ranks ask each other "has anyone failed?" before they communicate. The
collectives of a `checked` communicator ask by themselves, and those of dolfinx and PETSc are
entered through `library_call`. A rank that has failed answers from the end of the block that its
exception has reached. If the others never ask, they are stranded, and it aborts the job.
"""

import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal import errors
from dolfinx_ddgoal.runtime import interrupts
from dolfinx_ddgoal.runtime.memory import is_out_of_memory

# How long a rank that failed waits for the others: these seconds, and this many times the age of
# the call, since they may be in the middle of a factorisation.
PATIENCE_SECONDS, _PATIENCE_BY_AGE = 60.0, 10.0
# After a failure inside a collective routine, they answer at once or never.
STRANDED_SECONDS = 20.0
_NOBODY = _INNERMOST = np.iinfo(np.int32).max


@dataclass
class _Call:
    """`comm` carries only its questions, and `stranding` has left a library's collective."""

    comm: MPI.Comm
    started: float = field(default_factory=time.monotonic)
    depth: int = 0
    stranding: BaseException | None = None


class _Thread(threading.local):
    call: _Call | None = None


_thread = _Thread()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """A block that all ranks leave together, with an exception if any of them meets one.

    A rank keeps its own exception. The others get the same one if it is a `DDGoalError`, and
    otherwise an `OtherRankError`. Blocks nest: put one inside a `try` or a `with` whose handler
    communicates or frees a parallel object.
    """
    if comm.size == 1:
        yield
        return
    with ExitStack() as stack:
        if (call := _call_on(comm)) is None:
            stack.enter_context(interrupts.gated(waits_for_ranks=True))
            call = _Call(unchecked(comm).Dup())
            stack.callback(call.comm.Free)
            stack.callback(setattr, call, "stranding", None)
            stack.callback(setattr, _thread, "call", _thread.call)
            _thread.call = call
        call.depth += 1
        error: BaseException | None = None
        try:
            yield
        except BaseException as caught:
            error = caught
        # Go on answering until no rank is in a deeper block.
        deepest = _INNERMOST
        while deepest > call.depth:
            error, deepest = _ask(call, error, call.depth)
        call.depth -= 1
        if error is not None:
            try:
                raise error
            finally:
                del error  # or a cycle through this frame would keep the failed work in memory


@contextmanager
def library_call(comm: MPI.Comm) -> Iterator[None]:
    """A block that communicates inside a library, so that all ranks must enter it or none."""
    call = _check(comm)
    try:
        yield
    except BaseException as error:
        if call is not None:
            call.stranding = error
        raise


@contextmanager
def users_code(comm: MPI.Comm) -> Iterator[None]:
    """A block, such as a callback, that all ranks enter or none, and that is outside the call."""
    _check(comm)
    call, _thread.call = _thread.call, None
    try:
        yield
    finally:
        _thread.call = call


def checked(comm: MPI.Comm) -> MPI.Comm:
    """The same ranks, with collectives that are each a `library_call`."""
    # mpi4py hangs if a mesh whose communicator it has used is freed while an exception unwinds.
    return _CheckedComm(comm) if comm.size > 1 else MPI.COMM_SELF


def unchecked(comm: MPI.Comm) -> MPI.Comm:
    """The communicator in mpi4py's own class, which is the only one that petsc4py takes."""
    return MPI.Intracomm(comm)


def _checking(collective: Callable[..., Any]) -> Callable[..., Any]:
    def method(comm: MPI.Comm, *arguments: Any, **keywords: Any) -> Any:
        with library_call(comm):
            return collective(comm, *arguments, **keywords)

    return method


_COLLECTIVES = (
    *("Allgather", "Allgatherv", "Allreduce", "Alltoall", "Alltoallv", "Barrier", "Bcast", "Dup"),
    *("Exscan", "Gather", "Gatherv", "Reduce", "Scan", "Scatter", "Scatterv", "Split", "allgather"),
    *("allreduce", "alltoall", "barrier", "bcast", "exscan", "gather", "reduce", "scan", "scatter"),
)
_CheckedComm = type(
    "CheckedComm",
    (MPI.Intracomm,),
    {name: _checking(getattr(MPI.Intracomm, name)) for name in _COLLECTIVES},
)


def _call_on(comm: MPI.Comm) -> _Call | None:
    """This thread's call, if it has just the ranks of the communicator."""
    call = _thread.call
    return call if call is not None and call.comm.Compare(comm) != MPI.UNEQUAL else None


def _check(comm: MPI.Comm) -> _Call | None:
    """Raise if another rank has failed. Otherwise all ranks are here."""
    if (call := _call_on(comm)) is not None:
        interrupts.deliver()
        if (failure := _ask(call, None, _INNERMOST)[0]) is not None:
            raise failure
    return call


def _ask(call: _Call, error: BaseException | None, depth: int) -> tuple[BaseException | None, int]:
    """What this rank has to raise, and the greatest depth of any rank."""
    comm = call.comm
    # A rank that only passes on another's failure comes after those that know the cause.
    place = comm.rank + comm.size * isinstance(error, errors.OtherRankError)
    answer = np.array([_NOBODY if error is None else place, -depth], dtype=np.int32)
    request = comm.Iallreduce(MPI.IN_PLACE, answer, MPI.MIN)
    if error is None:
        request.Wait()
    else:
        _wait_or_abort(call, request, error)
    if answer[0] != _NOBODY:
        root = int(answer[0]) % comm.size
        told = comm.bcast(_for_others(error, root) if comm.rank == root else None, root)
        # Our own errors are the same on all ranks: that of the lowest rank that has one.
        if comm.rank != root and (error is None or (_is_ours(error) and _is_ours(told))):
            error = told
    return error, -int(answer[1])


def _wait_or_abort(call: _Call, request: MPI.Request, error: BaseException) -> None:
    since = time.monotonic()
    patience = PATIENCE_SECONDS + _PATIENCE_BY_AGE * (since - call.started)
    while not request.Test():
        waited = time.monotonic() - since
        if waited > (STRANDED_SECONDS if error is call.stranding else patience):
            print(
                "".join(traceback.format_exception(error))
                + f"Rank {call.comm.rank} raised this, and the other ranks have not answered "
                f"for {waited:.0f} s. They must be waiting for it inside a library or a "
                "callback, so dolfinx_ddgoal aborts the job.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.3)  # mpiexec drops what it has not yet forwarded
            call.comm.Abort(1)
        time.sleep(min(waited / 10, 0.01))


def _is_ours(error: BaseException) -> bool:
    return isinstance(error, errors.DDGoalError) and not isinstance(error, errors.OtherRankError)


def _for_others(error: Any, rank: int) -> errors.DDGoalError:
    if isinstance(error, errors.DDGoalError):
        return error
    text = f"Rank {rank} raised {traceback.format_exception_only(error)[0].strip()}"
    if isinstance(error, KeyboardInterrupt):
        return errors.OtherRankInterrupted(text)
    return (errors.OtherRankOutOfMemory if is_out_of_memory(error) else errors.OtherRankError)(text)
