"""Lets Ctrl-C and SIGTERM wait for a moment at which an exception does no harm.

Python runs a signal's handler between any two statements. Inside `gated`, the handler is still
called, whoever's it is, but only at such a moment. Other threads than the main one get no signals.
"""

import ctypes
import inspect
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], Any]
_SIGNALS: tuple[int, ...] = signal.SIGINT, signal.SIGTERM
# PETSc installs a handler of SIGTERM in C, which the `signal` module neither sees nor puts back.
_get_in_c = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_in_c = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


class _Gate(threading.local):
    def __init__(self) -> None:
        self.handlers: dict[int, Handler] = {}
        self.pending: set[int] = set()
        self.is_held = self.waits_for_ranks = False


_gate = _Gate()


@contextmanager
def gated(*, waits_for_ranks: bool) -> Iterator[None]:
    """The extent of a call, after which the handlers are what they were.

    Args:
        waits_for_ranks: call a handler only in `deliver`. An exception between the ranks'
            agreement to communicate and the communication would leave the others waiting.
    """
    before = {number: signal.getsignal(number) for number in _SIGNALS}
    in_c = {number: _get_in_c(number) for number in _SIGNALS}
    outer = dict(_gate.handlers), _gate.is_held, _gate.waits_for_ranks
    _gate.is_held, _gate.waits_for_ranks = False, waits_for_ranks
    try:
        for number in _SIGNALS if waits_for_ranks else ():
            _stand_before(number, before[number])
        yield
    finally:
        has_result, _gate.is_held = _gate.is_held, False
        try:
            # The call is over, which is all that a late signal could ask for.
            while _gate.pending:
                with suppress(*([KeyboardInterrupt] if has_result else [])):
                    deliver()
        finally:
            for number in _gate.handlers:
                if signal.getsignal(number) is _receive:
                    signal.signal(number, before[number])
                    _set_in_c(number, in_c[number])
            _gate.handlers, _gate.is_held, _gate.waits_for_ranks = outer


def hold(stop: Handler) -> None:
    """There is a result to lose: until `gated` ends, signals act only inside `allowed`.

    Args:
        stop: takes the place of a default handler. It also follows the program's own for SIGTERM,
            since whoever sends that will soon kill the process.
    """
    _gate.is_held = True
    for number in _SIGNALS:
        own: Any = signal.getsignal(number)
        own = _gate.handlers.get(number) if own is _receive else own
        # `gmsh.initialize` puts the system's default in place of Python's.
        if own in (signal.default_int_handler, signal.SIG_DFL):
            _stand_before(number, stop)
        elif number == signal.SIGTERM and callable(own):
            _stand_before(number, lambda *signalled, own=own: (own(*signalled), stop(*signalled)))
        else:
            _stand_before(number, own)


@contextmanager
def allowed() -> Iterator[None]:
    """A block that a signal may abandon."""
    was_held = _gate.is_held
    try:
        _gate.is_held = False
        deliver()
        yield
    finally:
        _gate.is_held = was_held


def deliver() -> None:
    """Call the handlers of the signals that are waiting, if they may act."""
    while _gate.pending and not _gate.is_held:
        number = _gate.pending.pop()
        if handler := _gate.handlers.get(number):
            handler(number, inspect.currentframe())


def _stand_before(number: int, handler: Any) -> None:
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and callable(handler) and handler is not _receive:
        _gate.handlers[number] = handler
        signal.signal(number, _receive)


def _receive(number: int, frame: FrameType | None) -> None:
    if _gate.is_held or _gate.waits_for_ranks:
        _gate.pending.add(number)
    elif handler := _gate.handlers.get(number):
        handler(number, frame)
