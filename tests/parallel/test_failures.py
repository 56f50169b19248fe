"""An exception on one rank ends a call on all of them, and Ctrl-C loses no interval."""

import os
import signal
import sys
import traceback
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import fem, la, mesh

import dolfinx_ddgoal as ddg
from benchmarks.probes.leaks import census
from dolfinx_ddgoal.adaptivity.progress import Progress
from dolfinx_ddgoal.parallel import failures
from dolfinx_ddgoal.runtime import interrupts

from solver_tools import assert_encloses, case_of, comm, solve_all, solve_one

pytestmark = pytest.mark.mpi

PACKAGE = Path(ddg.__file__).parent
# The mechanism itself, which no signal interrupts, and what runs only inside a `library_call`.
UNTOUCHED = ("parallel/failures", "runtime/interrupts", "calls", "solvers/petsc", "compat")
ENTRIES = (*ddg.__all__, "Result.save", "Result.admissible_stress")
# DDG_INJECTIONS=10000 tries every function of the package.
INJECTIONS = int(os.environ.get("DDG_INJECTIONS", 4))


@contextmanager
def watching(action):
    """Call `action` with the name of each plain function of the package, as it is entered."""

    def trace(frame, event, argument):
        code = frame.f_code
        if code.co_filename.startswith(str(PACKAGE)) and not code.co_flags & 0x20:  # generator
            file = code.co_filename[len(str(PACKAGE)) + 1 : -3]
            if file not in UNTOUCHED:
                action(f"{file}:{code.co_qualname}")

    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(None)


def at_entry_of(place, rank, action, when=lambda: True):
    """A context in which one rank calls `action` once, on entering a function."""
    left = [action] if comm.rank == rank else []
    return watching(lambda name: left and name == place and when() and left.pop()())


class Unforeseen(Exception):
    """No handler in the package expects this."""


def raising(kind):
    def action():
        raise kind("injected")

    return action


def places_in(call, when=lambda: True):
    """Pairs of a function that `call` enters and a rank that does, spread over the call."""
    call()  # fills the caches
    seen = {}
    with watching(lambda name: when() and seen.setdefault(name)):
        call()
    by_rank = comm.allgather(list(seen))
    ranks = [(name, k % comm.size) for k, name in enumerate(by_rank[0])]
    places = [(name, rank if name in by_rank[rank] else 0) for name, rank in ranks]
    # The public functions themselves are entered before the ranks of the call are known.
    places = [place for place in places if place[0].partition(":")[2] not in ENTRIES]
    return places[:: max(1, len(places) // INJECTIONS)]


def calls(folder):
    case, short = case_of("cook"), {"subdomains": 4, "max_iterations": 1}
    u = fem.Function(case.V)
    result = cache(lambda: solve_one(case, "uy", refine={1: 1}, **short))
    return {
        "solve": lambda: solve_one(case, "uy", u=u, **short),
        "feti": lambda: solve_all(case, method="feti", refine={1: 1}, **short),
        "solve_linear": lambda: ddg.solve_linear(case.a, case.L, bcs=case.bcs, **short),
        "energy_error": lambda: ddg.energy_error(case.a, case.L, u, bcs=case.bcs),
        "save": lambda: result().save(folder),
        "admissible_stress": lambda: result().admissible_stress(),
    }


@pytest.mark.parametrize(
    "name", ["solve", "feti", "solve_linear", "energy_error", "save", "admissible_stress"]
)
def test_an_exception_anywhere_on_one_rank_ends_the_call_on_all(name, shared_folder):
    call = calls(shared_folder)[name]
    places = places_in(call)
    census()
    before = census()
    for k, (place, rank) in enumerate(places):
        print("Injecting at", place, "on rank", rank)
        kind = (Unforeseen, SystemExit, ddg.CertificationError)[k % 3]
        is_shared = comm.rank == rank or kind is ddg.CertificationError
        text = "injected" if is_shared else f"Rank {rank} raised .*{kind.__name__}: injected"
        with (
            pytest.raises(kind if is_shared else ddg.DDGoalError, match=text),
            at_entry_of(place, rank, raising(kind)),
        ):
            call()
    assert all(count <= before[kind] for kind, count in census().items())
    assert_encloses(solve_one(case_of("cook"), "uy"), *case_of("cook").references["uy"])


def test_the_ranks_ask_for_failures_before_every_collective_of_dolfinx(monkeypatch, shared_folder):
    """Injected exceptions sample the places. This sees each use of a mesh's own communicator."""
    if comm.size == 1:
        pytest.skip("one rank asks nothing")
    every, check, asker, unasked = calls(shared_folder), failures._check, [None], set()

    def asking(ranks):
        asker[0] = sys._getframe(3)  # the frame that has `with library_call`
        return check(ranks)

    def spy(routine, ranks_of):
        def spying(*arguments, **keywords):
            frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
            caller = sys._getframe(1).f_code
            is_ours = caller.co_filename.startswith(str(PACKAGE))
            if is_ours and ranks_of(*arguments).size > 1 and asker[0] not in frames:
                unasked.add(caller.co_qualname)
            return routine(*arguments, **keywords)

        return spying

    names = [name for name in failures._COLLECTIVES if name != "Dup"]
    spies = {name: spy(getattr(MPI.Intracomm, name), lambda own, *_: own) for name in names}
    spying_comm, plain = type("Spy", (MPI.Intracomm,), spies), mesh.Mesh.comm.fget
    monkeypatch.setattr(mesh.Mesh, "comm", property(lambda msh: spying_comm(plain(msh))))
    monkeypatch.setattr(failures, "_check", asking)
    for owner, name, ranks_of in [
        (mesh, "create_mesh", lambda ranks, *_: ranks),
        (mesh, "refine", lambda msh, *_: msh.comm),
        (mesh.Topology, "create_entities", lambda topology, *_: topology.comm),
        (mesh.Topology, "create_connectivity", lambda topology, *_: topology.comm),
        (fem, "functionspace", lambda msh, *_: msh.comm),
        (fem.Function, "__init__", lambda _, space, *__: space.mesh.comm),
        (la.Vector, "scatter_forward", lambda vector: vector.index_map.comm),
    ]:
        monkeypatch.setattr(owner, name, spy(getattr(owner, name), ranks_of))
    for call in every.values():
        call()
    assert not unasked


def test_an_exception_inside_the_shell_matrix_leaks_nothing():
    case = case_of("cook")
    solve_one(case, "uy", subdomains=4)
    census()
    before, kind = census(), ddg.CertificationError
    with (
        pytest.raises(kind),
        at_entry_of("solvers/interface/bdd:BDD._assembled_schur", 0, raising(kind)),
    ):
        solve_one(case, "uy", subdomains=4, solver_rtol=1e-6)
    assert all(count <= before[kind] for kind, count in census().items())


def test_a_wrong_option_on_one_rank_is_raised_on_all():
    with pytest.raises(ddg.InputError, match="none_such"):
        solve_one(case_of("cook"), "uy", method="none_such" if comm.rank == 0 else "bdd")


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def ctrl_c_twice():
    ctrl_c()
    interrupts.deliver()  # two pending signals count as one
    ctrl_c()


def own_handler(number, frame):
    raise KeyboardInterrupt


@contextmanager
def handling_ctrl_c(handler):
    before = signal.signal(signal.SIGINT, handler)
    try:
        yield
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        signal.signal(signal.SIGINT, before)


def assert_consistent(results, case):
    for name, result in results.items():
        assert_encloses(result, *case.references[name])
        assert len(result.steps) == len(next(iter(results.values())).steps)
        assert result.num_dofs == result.steps[-1].num_dofs
        space = result.u.function_space.dofmap
        assert result.num_dofs == space.index_map.size_global * space.index_map_bs
        own = (result.lower, result.upper, result.notes, result.converged)
        assert comm.allgather(own) == [own] * comm.size


def test_a_step_that_is_abandoned_anywhere_leaves_the_interval_before_it():
    case, seen = case_of("cook"), []

    def call():
        seen.clear()
        return solve_all(case, rtol=1e-9, subdomains=4, max_iterations=1, callback=count)

    def count(steps):
        seen.append(steps)
        if len(seen) == 2:
            raise KeyboardInterrupt

    ways = [
        (raising(MemoryError), signal.default_int_handler, "memory"),
        (raising(KeyboardInterrupt), signal.default_int_handler, "interrupted"),
        (ctrl_c_twice, signal.default_int_handler, "interrupted"),
        (ctrl_c, own_handler, "interrupted"),
    ]
    for k, (place, rank) in enumerate(places_in(call, lambda: len(seen) == 1)):
        action, handler, note = ways[k % len(ways)]
        with handling_ctrl_c(handler), at_entry_of(place, rank, action, lambda: len(seen) == 1):
            results = call()
        assert_consistent(results, case)
        assert not results["uy"].converged
        assert note in results["uy"].notes[0], place


def test_an_interrupt_between_two_goals_leaves_neither_with_the_step(monkeypatch):
    case, add = case_of("gamma"), Progress.add

    def interrupted(self, *arguments):
        if 2 in self.columns and len(self.steps) == 1 and comm.rank == comm.size - 1:
            raise KeyboardInterrupt
        add(self, *arguments)

    monkeypatch.setattr(Progress, "add", interrupted)
    results = solve_all(case, rtol=1e-9, max_dofs=20_000)
    assert_consistent(results, case)
    assert len(results["uy"].steps) == 1


def test_ctrl_c_while_the_result_is_built_reaches_the_handler_and_loses_nothing():
    case, handled = case_of("cook"), []

    def handler(number, frame):
        handled.append(number)
        raise KeyboardInterrupt

    with handling_ctrl_c(handler), at_entry_of("presentation/assembly:results_of", 0, ctrl_c):
        results = solve_all(case, rtol=1e-2)
    assert_consistent(results, case)
    assert results["uy"].converged
    assert len(handled) == (comm.rank == 0)


def test_ctrl_c_on_the_first_mesh_ends_every_rank():
    with (
        handling_ctrl_c(signal.default_int_handler),
        pytest.raises(KeyboardInterrupt if comm.rank == 0 else ddg.DDGoalError),
        at_entry_of("bounds/stopping:solve_and_certify", 0, ctrl_c),
    ):
        solve_one(case_of("cook"), "uy", rtol=1e-2)
