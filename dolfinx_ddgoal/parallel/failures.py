"""An exception on one rank ends a collective call on all of them.

Inside `guarded`, all communication starts with `check`, which raises if a rank has failed. The code
of the package need not call it: `mesh.comm` is a communicator whose collectives do, and so do the
collective routines of dolfinx in `_DOLFINX_COLLECTIVES`. Both are put back when the call ends.
Other libraries are entered through `library_call`. On one rank none of this happens.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from mpi4py import MPI

from dolfinx import fem, la, mesh

from dolfinx_ddgoal.parallel.agreement import Agreement
from dolfinx_ddgoal.runtime import interrupts

_MPI_COLLECTIVES = (
    *("Allgather", "Allgatherv", "Allreduce", "Alltoall", "Alltoallv", "Alltoallw", "Barrier"),
    *("Bcast", "Exscan", "Gather", "Gatherv", "Reduce", "Reduce_scatter", "Reduce_scatter_block"),
    *("Scan", "Scatter", "Scatterv", "Create", "Create_dist_graph", "Create_dist_graph_adjacent"),
    *("Dup", "Split", "Split_type", "allgather", "allreduce", "alltoall", "barrier", "bcast"),
    *("exscan", "gather", "reduce", "scan", "scatter"),
)
# Where each routine is, and how to find its communicator from its first arguments. All ranks must
# call it, and through that owner: `from dolfinx.fem import functionspace` escapes the check.
_DOLFINX_COLLECTIVES: tuple[tuple[Any, str, Callable[..., MPI.Comm]], ...] = (
    (mesh, "create_mesh", lambda comm, *_: comm),
    (mesh, "refine", lambda msh, *_: msh.comm),
    (mesh.Topology, "create_entities", lambda topology, *_: topology.comm),
    (mesh.Topology, "create_connectivity", lambda topology, *_: topology.comm),
    (mesh.Topology, "create_entity_permutations", lambda topology, *_: topology.comm),
    (fem, "functionspace", lambda msh, *_: msh.comm),
    (fem.Function, "__init__", lambda _, space, *__: space.mesh.comm),
    (la.Vector, "scatter_forward", lambda vector, *_: vector.index_map.comm),
    (la.Vector, "scatter_reverse", lambda vector, *_: vector.index_map.comm),
)


class _Call(threading.local):
    agreement: Agreement | None = None


_call = _Call()


class CheckedComm(MPI.Intracomm):
    """The same communicator, whose collectives `check` first. Outside a call it is a plain one."""


@contextmanager
def guarded(comm: MPI.Comm) -> Iterator[MPI.Comm]:
    """A block that all ranks leave together, with an exception if any of them meets one.

    A rank keeps its own exception. The others get the same one if it is a `DDGoalError`, and
    otherwise an `OtherRankError`. Blocks nest: put one inside a `try` or a `with` whose handler
    communicates or frees a parallel object.

    Yields:
        The communicator to use in the block. `mesh.comm` serves as well.
    """
    if comm.size == 1:
        yield comm
        return
    with ExitStack() as stack:
        agreement = _agreement_for(comm) or stack.enter_context(_outermost(comm))
        agreement.depth += 1
        error: BaseException | None = None
        try:
            yield checked(comm)
        except BaseException as caught:
            error = caught
        error = agreement.leave(error)
        agreement.depth -= 1
        if error is not None:
            try:
                raise error
            finally:
                del error  # or a cycle through this frame would keep the failed work in memory


def checked(comm: MPI.Comm) -> MPI.Comm:
    """The communicator as a `CheckedComm`, unless it has one rank."""
    return CheckedComm(comm) if comm.size > 1 else comm


def unchecked(comm: MPI.Comm) -> MPI.Comm:
    """The communicator in mpi4py's own class, which is the only one that petsc4py takes."""
    return MPI.Intracomm(comm)


def check(comm: MPI.Comm) -> None:
    """Raise if another rank has failed. Collective."""
    if agreement := _agreement_for(comm):
        interrupts.deliver()
        agreement.check()


@contextmanager
def library_call(comm: MPI.Comm) -> Iterator[None]:
    """A block that communicates inside a library, so that all ranks must enter it or none."""
    check(comm)
    try:
        yield
    except BaseException as error:
        if agreement := _agreement_for(comm):
            agreement.stranding = error
        raise


@contextmanager
def users_code() -> Iterator[None]:
    """A block, such as a callback, in which nothing is checked and Ctrl-C acts at once."""
    agreement, _call.agreement = _call.agreement, None
    try:
        with interrupts.allowed(at_once=True):
            yield
    finally:
        _call.agreement = agreement


def _agreement_for(comm: MPI.Comm) -> Agreement | None:
    agreement = _call.agreement
    return agreement if agreement is not None and agreement.covers(comm) else None


@contextmanager
def _outermost(comm: MPI.Comm) -> Iterator[Agreement]:
    with interrupts.gated(waits_for_ranks=True), ExitStack() as stack:
        agreement = Agreement(comm)
        stack.callback(agreement.close)
        stack.callback(setattr, agreement, "stranding", None)
        stack.callback(setattr, _call, "agreement", _call.agreement)
        _call.agreement = agreement
        for owner, name, replacement in _replacements():
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, replacement)
        yield agreement


def _replacements() -> Iterator[tuple[Any, str, Any]]:
    plain_comm = mesh.Mesh.comm.fget

    def comm_of(msh: mesh.Mesh) -> MPI.Comm:
        return plain_comm(msh) if _call.agreement is None else checked(plain_comm(msh))

    yield mesh.Mesh, "comm", property(comm_of)
    for owner, name, find_comm in _DOLFINX_COLLECTIVES:
        yield owner, name, _checking(getattr(owner, name), find_comm)


def _checking(routine: Callable[..., Any], find_comm: Callable[..., MPI.Comm]) -> Any:
    @functools.wraps(routine)
    def checking(*arguments: Any, **keywords: Any) -> Any:
        if _call.agreement is None:
            return routine(*arguments, **keywords)
        with library_call(find_comm(*arguments, *keywords.values())):
            return routine(*arguments, **keywords)

    return checking


for _name in _MPI_COLLECTIVES:
    setattr(CheckedComm, _name, _checking(getattr(MPI.Intracomm, _name), lambda comm, *_: comm))
