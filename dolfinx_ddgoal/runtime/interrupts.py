"""Lets Ctrl-C wait for a moment at which an exception does no harm.

Python runs a signal's handler between any two statements. Inside `gated`, the handler is still
called, whoever's it is, but only at such a moment.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

Handler = Callable[[int, FrameType | None], Any]


class _Gate(threading.local):
    handler: Handler | None = None
    is_pending = False
    is_held = False
    waits_for_ranks = False


_gate = _Gate()


@contextmanager
def gated(*, waits_for_ranks: bool) -> Iterator[None]:
    """The extent of a call, after which the handler of SIGINT is what it was.

    Args:
        waits_for_ranks: call the handler only in `deliver`. An exception between the ranks'
            agreement to communicate and the communication would leave the others waiting.
    """
    before = signal.getsignal(signal.SIGINT)
    outer = _gate.handler, _gate.is_held, _gate.waits_for_ranks
    _gate.is_held, _gate.waits_for_ranks = False, waits_for_ranks
    try:
        if waits_for_ranks:
            _stand_before(before)
        yield
    finally:
        has_result, _gate.is_held = _gate.is_held, False
        try:
            # The call is over, which is all that a late Ctrl-C could ask for.
            with suppress(*([KeyboardInterrupt] if has_result else [])):
                deliver()
        finally:
            if _is_main_thread() and signal.getsignal(signal.SIGINT) is _receive:
                signal.signal(signal.SIGINT, before)
            _gate.handler, _gate.is_held, _gate.waits_for_ranks = outer


def hold(instead_of_default: Handler) -> None:
    """There is a result to lose: until `gated` ends, Ctrl-C acts only inside `allowed`.

    Args:
        instead_of_default: the handler until then, unless the program has its own.
    """
    _gate.is_held = True
    handler = signal.getsignal(signal.SIGINT)
    handler = _gate.handler if handler is _receive else handler
    # `gmsh.initialize` puts the system's default in place of Python's.
    is_default = handler in (signal.default_int_handler, signal.SIG_DFL)
    _stand_before(instead_of_default if is_default else handler)


@contextmanager
def allowed(*, at_once: bool = False) -> Iterator[None]:
    """A block that Ctrl-C may abandon; `at_once` if it does not communicate."""
    outer = _gate.is_held, _gate.waits_for_ranks
    try:
        _gate.is_held, _gate.waits_for_ranks = False, _gate.waits_for_ranks and not at_once
        deliver()
        yield
    finally:
        _gate.is_held, _gate.waits_for_ranks = outer


def deliver() -> None:
    """Call the handler now if a signal is waiting and may act."""
    if _gate.is_pending and not _gate.is_held and _gate.handler is not None:
        _gate.is_pending = False
        _gate.handler(signal.SIGINT, None)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _stand_before(handler: Any) -> None:
    if _is_main_thread() and callable(handler) and handler is not _receive:
        _gate.handler = handler
        signal.signal(signal.SIGINT, _receive)


def _receive(number: int, frame: FrameType | None) -> None:
    if _gate.is_held or _gate.waits_for_ranks:
        _gate.is_pending = True
    elif _gate.handler is not None:
        _gate.handler(number, frame)
