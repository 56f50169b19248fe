"""What a call does to the process around it: signals, their handlers, dolfinx and threads."""

import ctypes
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from dolfinx_ddgoal.adaptivity import loop

from solver_tools import assert_encloses, case_of, comm, solve_one

pytestmark = pytest.mark.mpi


def handlers():
    """As Python knows them, and as the system does: PETSc installs one behind Python's back."""
    in_c = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return [(signal.getsignal(number), in_c(number)) for number in (signal.SIGINT, signal.SIGTERM)]


@contextmanager
def handling_sigterm(handler):
    """None leaves what importing PETSc has installed."""
    before = handler and signal.signal(signal.SIGTERM, handler)
    try:
        installed = handlers()
        yield
        assert handlers() == installed
    finally:
        if handler:
            signal.signal(signal.SIGTERM, before)


def terminated_at_second_step(ranks):
    seen = []

    def scheduler(step):
        seen.append(step)
        if len(seen) == 2 and comm.rank in ranks:
            signal.raise_signal(signal.SIGTERM)

    case = case_of("cook")
    result = solve_one(case, "uy", rtol=1e-9, degree=2, max_dofs=1000, callback=scheduler)
    assert_encloses(result, *case.references["uy"])
    return result


@pytest.mark.parametrize("handler", ["default", "raises", "returns"])
def test_sigterm_ends_a_run_with_its_interval(handler):
    handled = []

    def own(number, frame):
        handled.append(number)
        if handler == "raises":
            raise KeyboardInterrupt

    for ranks in [range(comm.size), [comm.size - 1]][: comm.size]:
        handled.clear()
        with handling_sigterm(None if handler == "default" else own):
            result = terminated_at_second_step(ranks)
        assert len(result.steps) == 2
        assert not result.converged
        assert "interrupted" in result.notes[0]
        assert handled == [signal.SIGTERM] * (handler != "default" and comm.rank in ranks)


def test_a_step_that_the_signal_breaks_loses_nothing(monkeypatch):
    def killed_compiler(*_):
        signal.raise_signal(signal.SIGTERM)
        raise RuntimeError("The compiler was killed.")

    monkeypatch.setattr(loop, "refined_layout", killed_compiler)
    assert "interrupted" in terminated_at_second_step([]).notes[0]


def test_an_ignored_sigterm_stays_ignored():
    with handling_sigterm(signal.SIG_IGN):
        assert "max_dofs" in terminated_at_second_step(range(comm.size)).notes[0]


def test_a_handler_that_exits_does_so_and_is_put_back():
    with handling_sigterm(lambda *_: sys.exit(7)), pytest.raises(SystemExit, match="7"):
        terminated_at_second_step(range(comm.size))


def attributes_of_dolfinx():
    """Everything in its modules and in their classes."""
    modules = [module for name, module in sys.modules.items() if name.split(".")[0] == "dolfinx"]
    classes = [value for module in modules for value in vars(module).values()]
    owners = modules + [value for value in classes if isinstance(value, type)]
    return {(owner, name): value for owner in owners for name, value in vars(owner).items()}


def changed_since(before):
    now = attributes_of_dolfinx()
    return [key for key, value in before.items() if now.get(key) is not value]


def test_nothing_of_dolfinx_changes_during_a_call():
    before, changed = attributes_of_dolfinx(), []
    solve_one(case_of("cook"), "uy", callback=lambda _: changed.append(changed_since(before)))
    assert changed == [[]]


def test_calls_that_overlap_in_two_threads_leave_nothing_changed():
    """The first to begin is the first to end. They take turns, as PETSc is not thread-safe."""
    case, before, installed = case_of("cook"), attributes_of_dolfinx(), handlers()
    second_is_inside, first_is_done, second = threading.Event(), threading.Event(), []

    def pause(step):
        second_is_inside.set()
        assert first_is_done.wait(60)

    def start_second(step):
        second.append(pool.submit(solve_one, case, "uy", rtol=0.9, callback=pause))
        assert second_is_inside.wait(60)

    with ThreadPoolExecutor(1) as pool:
        first = solve_one(case, "uy", rtol=0.9, callback=start_second)
        first_is_done.set()
    assert_encloses(first, *case.references["uy"])
    assert_encloses(second[0].result(), *case.references["uy"])
    assert not changed_since(before)
    assert handlers() == installed
