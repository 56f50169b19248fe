"""Ending a run early, on all ranks together: by the clock, by a signal or for want of memory."""

import time
from collections.abc import Callable
from types import FrameType
from typing import TypeVar

from mpi4py import MPI

from dolfinx_ddgoal.errors import OtherRankInterrupted, TooCurvedError, TooLargeError
from dolfinx_ddgoal.runtime import interrupts
from dolfinx_ddgoal.runtime.memory import is_out_of_memory

T = TypeVar("T")
_NONE, _TIME, _INTERRUPT = range(3)
_INTERRUPTED = "The run was interrupted before the tolerance was met."
# Factorisations grow faster than their meshes, and the result is still to be built.
_SPARE = 1.25


class Stopped(Exception):
    """Abandons the step under way. The message is a note for the user."""


def reason_to_stop(error: BaseException) -> str | None:
    """The note for an exception that ends a run and leaves its interval. None for any other."""
    if isinstance(error, Stopped):
        return str(error)
    if isinstance(error, KeyboardInterrupt | OtherRankInterrupted):
        return _INTERRUPTED
    if is_out_of_memory(error):
        return (
            "The memory ran out on the next mesh, before the tolerance was met. Give the job more "
            "memory, or try a higher degree, which usually needs fewer unknowns."
        )
    if isinstance(error, TooCurvedError):
        return f"The next mesh was set aside. {error}"
    if isinstance(error, TooLargeError):
        return f"The next mesh is too large. {error}"
    # Compiled code reports an interrupt in one of its callbacks as an error of its own.
    return _INTERRUPTED if isinstance(error.__cause__, KeyboardInterrupt) else None


class Budget:
    """The clock, and a flag that the first signal sets. `check` shares them between the ranks."""

    def __init__(self, comm: MPI.Comm, seconds: float | None, started: float) -> None:
        self._comm, self._seconds, self._started = comm, seconds, started
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        """Seconds since the call began, by the slowest rank. Collective."""
        return float(self._comm.allreduce(time.perf_counter() - self._started, MPI.MAX))

    def check(self) -> None:
        """Raise `Stopped` on every rank if any has to stop. Collective."""
        interrupts.deliver()
        late = self._seconds is not None and time.perf_counter() - self._started > self._seconds
        state = _INTERRUPT if self.interrupted else _TIME if late else _NONE
        state = self._comm.allreduce(state, MPI.MAX)
        if state == _INTERRUPT:
            raise Stopped(_INTERRUPTED)
        if state == _TIME:
            raise Stopped(
                f"The time_limit of {self._seconds:g} s passed before the tolerance was met."
            )

    def lateness(self, seconds: float) -> str | None:
        """A note if a step that is forecast to take so long would end too late. Collective."""
        if self._seconds is None or (left := self._seconds - self.elapsed) >= _SPARE * seconds:
            return None
        return (
            f"The next step would take about {_SPARE * seconds:,.1f} s, and the time_limit of "
            f"{self._seconds:g} s left {max(left, 0.0):,.1f} s. Raise it to go on."
        )

    def within(self, step: Callable[[], T]) -> T:
        """Take a step. A signal to the whole job may break it, by killing a form's compiler."""
        try:
            return step()
        except Exception as error:
            interrupts.deliver()
            if self.interrupted:
                raise KeyboardInterrupt from error
            raise

    def catch_interrupts(self) -> None:
        """Until the call ends, let Ctrl-C and SIGTERM do no more than abandon a step."""
        interrupts.hold(self._on_interrupt)

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
