"""The ranks of one call ask each other "has anyone failed?" before they communicate.

A rank that has failed answers from the end of the block that its exception has reached. It goes on
answering until no rank is deeper in the call, so all leave each block together, with an exception.
"""

import sys
import time
import traceback

from mpi4py import MPI

import numpy as np

from dolfinx_ddgoal.errors import (
    DDGoalError,
    OtherRankError,
    OtherRankInterrupted,
    OtherRankOutOfMemory,
)
from dolfinx_ddgoal.runtime.memory import is_out_of_memory

# How long a rank that failed waits for the others: these seconds, and this many times the age of
# the call, since they may be in the middle of a factorisation.
PATIENCE_SECONDS, _PATIENCE_BY_AGE = 60.0, 10.0
# After a failure inside a collective routine, they answer at once or never.
STRANDED_SECONDS = 20.0
_NOBODY = _INNERMOST = np.iinfo(np.int32).max


class Agreement:
    """The questions of one call. They have a communicator to themselves, which `close` frees.

    Attributes:
        depth: how many blocks this rank is in.
        stranding: an exception that left a library's collective routine, which the other ranks
            may never finish.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = MPI.Intracomm(comm).Dup()
        self._started = time.monotonic()
        self.depth = 0
        self.stranding: BaseException | None = None

    def close(self) -> None:
        """End the call. Collective."""
        self._comm.Free()

    def covers(self, comm: MPI.Comm) -> bool:
        """Whether a communicator has just the ranks of the call."""
        return comm != MPI.COMM_NULL and self._comm.Compare(comm) != MPI.UNEQUAL

    def check(self) -> None:
        """Raise if another rank has failed. Otherwise all ranks are here."""
        failure, _ = self._ask(None, _INNERMOST)
        if failure is not None:
            raise failure

    def leave(self, error: BaseException | None) -> BaseException | None:
        """Wait for all ranks at the end of a block. Returns what this rank has to raise there."""
        while True:
            failure, deepest = self._ask(error, self.depth)
            # Our own errors are the same on all ranks: that of the lowest rank that has one.
            if error is None or (_is_ours(error) and _is_ours(failure)):
                error = failure
            if deepest <= self.depth:
                return error

    def _ask(self, error: BaseException | None, depth: int) -> tuple[BaseException | None, int]:
        """The first failure on any rank, and the greatest depth."""
        comm = self._comm
        # A rank that only passes on another's failure comes after those that know the cause.
        place = comm.rank + comm.size * isinstance(error, OtherRankError)
        answer = np.array([_NOBODY if error is None else place, -depth], dtype=np.int32)
        request = comm.Iallreduce(MPI.IN_PLACE, answer, MPI.MIN)
        if error is None:
            request.Wait()
        else:
            self._wait_or_abort(request, error)
        if answer[0] == _NOBODY:
            return None, -int(answer[1])
        root = int(answer[0]) % comm.size
        told = comm.bcast(_for_others(error, root) if comm.rank == root else None, root)
        return error if comm.rank == root else told, -int(answer[1])

    def _wait_or_abort(self, request: MPI.Request, error: BaseException) -> None:
        since = time.monotonic()
        patience = PATIENCE_SECONDS + _PATIENCE_BY_AGE * (since - self._started)
        if error is self.stranding:
            patience = STRANDED_SECONDS
        while not request.Test():
            waited = time.monotonic() - since
            if waited > patience:
                print(
                    "".join(traceback.format_exception(error))
                    + f"Rank {self._comm.rank} raised this, and the other ranks have not answered "
                    f"for {waited:.0f} s. They must be waiting for it inside a library or a "
                    "callback, so dolfinx_ddgoal aborts the job.",
                    file=sys.stderr,
                    flush=True,
                )
                time.sleep(0.3)  # mpiexec drops what it has not yet forwarded
                self._comm.Abort(1)
            time.sleep(min(waited / 10, 0.01))


def _is_ours(error: BaseException | None) -> bool:
    return isinstance(error, DDGoalError) and not isinstance(error, OtherRankError)


def _for_others(error: BaseException | None, rank: int) -> DDGoalError:
    if isinstance(error, DDGoalError):
        return error
    assert error is not None
    text = f"Rank {rank} raised {traceback.format_exception_only(error)[0].strip()}"
    if isinstance(error, KeyboardInterrupt):
        return OtherRankInterrupted(text)
    return OtherRankOutOfMemory(text) if is_out_of_memory(error) else OtherRankError(text)
