"""What the public calls that take forms share: the guard around them, and reading the model."""

import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.adaptivity.reading import columns_of, prepared
from dolfinx_ddgoal.decomposition.layout import Layout
from dolfinx_ddgoal.errors import TooLargeError, UnsupportedError
from dolfinx_ddgoal.given.problems import GivenProblems
from dolfinx_ddgoal.goals.protocol import PlacedGoal, as_goal
from dolfinx_ddgoal.options import Options
from dolfinx_ddgoal.parallel.failures import together
from dolfinx_ddgoal.reader import Model, read_model
from dolfinx_ddgoal.reader.loads.loading import Loading
from dolfinx_ddgoal.reader.supports.conditions import Condition
from dolfinx_ddgoal.runtime import interrupts
from dolfinx_ddgoal.runtime.memory import is_out_of_memory
from dolfinx_ddgoal.runtime.timing import stage


@contextmanager
def collective_call(*forms: Any) -> Iterator[None]:
    """Guard a call on the ranks of the forms' mesh, and explain a lack of memory."""
    comm = _comm_of(forms)
    try:
        with together(comm) if comm.size > 1 else interrupts.gated(waits_for_ranks=False):
            yield
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        traceback.clear_frames(error.__traceback__)
        raise TooLargeError(
            f"The memory ran out ({str(error) or type(error).__name__}). Start from a coarser mesh "
            "or a lower degree, with rtol to refine only where it counts, or give the job more "
            "memory."
        ) from error


def read(
    a: ufl.Form,
    L: ufl.Form | Loading,
    goals: Sequence[ufl.Form],
    bcs: Sequence[Condition] | None,
    u: fem.Function | None,
    options: Options,
    names: Sequence[str] | None = None,
    others: Any = None,
    regions: Sequence[ufl.Measure] = (),
    may_map: bool = True,
) -> Model:
    """The model, with the options' subdomain tags if they have any. `others` is `given=`.

    If straight cells cannot be solved on as curved ones, their nodal Functions get a caveat.
    """
    given = None if others is None or others == {} else GivenProblems(others, options)
    tags = options.subdomains if isinstance(options.subdomains, mesh.MeshTags) else None
    with stage("read"):
        model = read_model(
            a,
            L,
            goals,
            bcs=() if bcs is None else bcs,
            u=u,
            subdomains=tags,
            names=names,
            shape=options.shape,
            regions=regions,
            degree=options.degree,
            others=given,
            may_map=may_map,
            prefers_plane=given is None,
        )
        if not model.frame.is_mapped or Layout.accepts(
            model.comm, model.cells, model.degree, options
        ):
            return model
    del model
    return read(a, L, goals, bcs, u, options, names, others, regions, may_map=False)


def read_with_goals(
    a: ufl.Form,
    L: ufl.Form | Loading,
    given: Sequence[Any],
    bcs: Sequence[Condition] | None,
    u: fem.Function | None,
    options: Options,
    others: Any = None,
) -> tuple[Model, list[PlacedGoal]]:
    """The model with the columns of all the goals, and each case's goals prepared for it."""
    goals = [as_goal(goal) for goal in given]
    if options.rtol:
        goals = [goal.for_tolerance(options.rtol) for goal in goals]
    functionals, names = columns_of(goals)
    regions = [own[1] for goal in goals if (own := goal.pointwise) and own[1] is not None]
    model = read(a, L, functionals, bcs, u, options, names, others, regions)
    try:
        return prepared(model, goals * model.num_cases)
    except UnsupportedError:
        if not model.frame.is_mapped:
            raise
    # A crack's tip needs straight cells, and a caveat on the data serves better than no result.
    model = read(a, L, functionals, bcs, u, options, names, others, regions, may_map=False)
    return prepared(model, goals * model.num_cases)


def _comm_of(forms: Sequence[Any]) -> MPI.Comm:
    """With no mesh to be found, the reader refuses the forms before it communicates."""
    for form in forms:
        if isinstance(form, ufl.Form):
            meshes = [integral.ufl_domain().ufl_cargo() for integral in form.integrals()]
        else:
            meshes = [form.mesh] if isinstance(form, fem.Form) else []
        for msh in meshes:
            if hasattr(msh, "comm"):
                return msh.comm
    return MPI.COMM_SELF
