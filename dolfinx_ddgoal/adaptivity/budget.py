"""Ending a run early, on all ranks together: by the clock or by Ctrl-C."""

import signal
import threading
import time
from types import FrameType
from typing import Any

from mpi4py import MPI

_NONE, _TIME, _INTERRUPT = range(3)


class Stopped(Exception):
    """Abandons the step under way. The message is a note for the user."""


class Budget:
    """A context in which the first Ctrl-C only sets a flag, which `check` shares between ranks."""

    def __init__(self, comm: MPI.Comm, seconds: float | None, started: float) -> None:
        self._comm, self._seconds, self._started = comm, seconds, started
        self.interrupted = False
        self._handler: Any = None

    @property
    def elapsed(self) -> float:
        """Seconds since the call began, by the slowest rank. Collective."""
        return float(self._comm.allreduce(time.perf_counter() - self._started, MPI.MAX))

    def check(self) -> None:
        """Raise `Stopped` on every rank if any has to stop. Collective."""
        late = self._seconds is not None and time.perf_counter() - self._started > self._seconds
        state = _INTERRUPT if self.interrupted else _TIME if late else _NONE
        state = self._comm.allreduce(state, MPI.MAX)
        if state == _INTERRUPT:
            raise Stopped("The run was interrupted before the tolerance was met.")
        if state == _TIME:
            raise Stopped(
                f"The time_limit of {self._seconds:g} s passed before the tolerance was met."
            )

    def catch_interrupts(self) -> None:
        """Take over Ctrl-C, unless the program has its own handler."""
        is_main = threading.current_thread() is threading.main_thread()
        # `gmsh.initialize` puts the system's default in place of Python's.
        defaults = (signal.default_int_handler, signal.SIG_DFL)
        if is_main and signal.getsignal(signal.SIGINT) in defaults:
            self._handler = signal.signal(signal.SIGINT, self._on_interrupt)

    def __enter__(self) -> "Budget":
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)

    def _on_interrupt(self, number: int, frame: FrameType | None) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
