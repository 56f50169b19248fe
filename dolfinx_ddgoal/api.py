"""`solve`, `solve_goals` and `solve_cases`."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from itertools import batched
from typing import Any

import ufl
from dolfinx import fem, mesh

from dolfinx_ddgoal.adaptivity.budget import Budget
from dolfinx_ddgoal.adaptivity.loop import Run
from dolfinx_ddgoal.bounds.records import Step
from dolfinx_ddgoal.calls import collective_call, read_with_goals
from dolfinx_ddgoal.errors import InputError
from dolfinx_ddgoal.given.problems import GivenArgument
from dolfinx_ddgoal.goals.protocol import Goal
from dolfinx_ddgoal.options import Options, Shape
from dolfinx_ddgoal.parallel import failures
from dolfinx_ddgoal.presentation import text
from dolfinx_ddgoal.presentation.assembly import results_of
from dolfinx_ddgoal.presentation.table import CaseResults
from dolfinx_ddgoal.reader.loads.loading import Loading
from dolfinx_ddgoal.reader.supports.conditions import Condition
from dolfinx_ddgoal.result import Result
from dolfinx_ddgoal.runtime.timing import stage


def solve(
    a: ufl.Form,
    L: ufl.Form,
    goal: ufl.Form | Goal,
    *,
    bcs: Sequence[Condition] | None = None,
    u: fem.Function | None = None,
    given: GivenArgument | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_dofs: int | None = None,
    time_limit: float | None = None,
    shape: Shape | None = None,
    refinement: str = "conforming",
    degree: int | None = None,
    subdomains: int | mesh.MeshTags | None = None,
    method: str = "bdd",
    recovery: str = "star",
    refine: Mapping[int, int] | None = None,
    enrich: Mapping[int, int] | None = None,
    solver_rtol: float | None = None,
    max_iterations: int = 500,
    alpha: float = 10.0,
    beta: float = 2.0,
    bound_every_iteration: bool = False,
    callback: Callable[[Step], object] | None = None,
    quiet: bool = False,
    petsc_options_prefix: str = "ddg_",
) -> Result:
    """Solve a(u, v) = L(v), and enclose the exact value of a goal in an interval. Collective.

    Args:
        a, L, bcs: as for `LinearProblem`, with the forms not compiled.
        goal: a form linear in the test or the trial function, a functional affine in `u`, or
            anything that `ddg.goals` returns.
        u: a function in the trial space that receives the solution, by interpolation.
        given: `{T: (a, L, bcs)}`. In loads and goals, the Function T then stands for the exact
            solution of that diffusion problem, and the interval covers its error too. T must enter
            linearly, as a thermal stress. It receives the computed solution.
        rtol, atol: refine until `half_width <= max(atol, rtol * abs(value))`. With neither, the
            mesh stays as given.
        max_dofs: stop refining before this size; by default 1,000,000 in 2D and 1,500,000 in 3D.
        time_limit: seconds within which to end. The first mesh is always finished.
        shape: the true shape, which the cells then follow: the path of a STEP or BREP file, or a
            function that projects points `(3, n)` onto the surface. The interval is for the last
            mesh. `Result.shape_error` estimates the rest, and is added to `half_width` for the
            tolerance.
        refinement: "conforming", or "nested" inside the subdomains where the error lies.
        degree: the Lagrange degree, which is raised only if the prescribed displacements or curved
            cells need more. By default it is the trial space's or, with a tolerance and without
            `enrich`, as much higher as gets there fastest.
        subdomains: a count, or cell tags. By default one per rank, and more on a large 3D mesh.
        method: "bdd" or "feti".
        recovery: "star"; "ufl", the same star problems as UFL forms, which is slow and needs
            straight cells; "eet"; or "flux_free", which is not guaranteed.
        refine: `{subdomain tag: levels}` of uniform refinement behind nested interfaces.
        enrich: `{subdomain tag: degree}`, not below `degree`, behind nested interfaces too.
        solver_rtol: iterate until √(r·z) has fallen by this factor, instead of the rule below.
        max_iterations: the most interface iterations on one mesh. 0 still gives a valid interval.
        alpha, beta: iterate until √(r·z) is `alpha` times below the discretisation error of both
            problems, aiming `beta` times lower still since that error is an estimate. `alpha` is
            above 1, and `beta` is 1 or more.
        bound_every_iteration: put each iteration's interval into `Result.history`. Each costs a
            recovery.
        callback: called on every rank with the `Step` of each mesh.
        quiet: print no progress line while refining.
        petsc_options_prefix: PETSc's options reach the solvers under this prefix followed by
            `dirichlet_`, `neumann_` or `coarse_`; `star_` for `ufl` and `flux_free`; or
            `poincare_` for `given`.

    Raises:
        DDGoalError: on every rank, if the model cannot be certified or an argument is wrong.

    Example:
        result = ddg.solve(a, L, v[1] / height * ds(TIP), bcs=bcs, rtol=1e-2)
        print(result.lower, result.upper, result.guaranteed)
    """
    keywords = {name: value for name, value in locals().items() if name not in ("a", "L", "goal")}
    if callable(callback):
        keywords["callback"] = lambda steps: callback(steps["goal"])
    return solve_goals(a, L, {"goal": goal}, **keywords)["goal"]


def solve_goals(
    a: ufl.Form,
    L: ufl.Form,
    goals: Mapping[str, ufl.Form | Goal],
    *,
    bcs: Sequence[Condition] | None = None,
    u: fem.Function | None = None,
    given: GivenArgument | None = None,
    callback: Callable[[dict[str, Step]], object] | None = None,
    **keywords: Any,
) -> dict[str, Result]:
    """As `solve`, for several goals that share the mesh, the factors and the iterations.

    It takes the same keywords. The mesh is refined until every goal meets the tolerance, and
    `callback` gets each goal's `Step` by name. Collective.

    Args:
        a, L, bcs, u, given: as for `solve`.
        goals: `{name: goal}`.

    Returns:
        Each goal's `Result`, by name.

    Example:
        goals = {"deflection": v[1] / height * ds(TIP), "compliance": L}
        print(ddg.solve_goals(a, L, goals, bcs=bcs)["compliance"])
    """
    started = time.perf_counter()
    with collective_call(a, L):
        options = _options("solve_goals", goals, callback, keywords)
        each = None if callback is None else lambda steps: callback(steps[0])
        return _solve(a, L, goals, bcs, u, given, options, each, started)[0]


def solve_cases(
    a: ufl.Form,
    loads: Mapping[str, ufl.Form],
    goals: Mapping[str, ufl.Form | Goal],
    *,
    combinations: Mapping[str, Mapping[str, float]] | None = None,
    bcs: Sequence[Condition] | None = None,
    u: fem.Function | None = None,
    given: GivenArgument | None = None,
    callback: Callable[[dict[str, dict[str, Step]]], object] | None = None,
    **keywords: Any,
) -> dict[str, dict[str, Result]]:
    """As `solve_goals`, for several loads and their factored sums, on one sequence of meshes.

    Each load is one more right-hand side, and a combination costs no solve. Prescribed
    displacements, and a goal's constant part, count once in each case and in each combination.
    Collective.

    Args:
        a, goals, bcs, given: as for `solve_goals`. Build a reaction or the compliance from `loads`.
        loads: `{name: form}`.
        combinations: `{name: {load: factor}}`.
        u: stands for the solution in goals, and receives that of the first load.
        callback: gets `steps[case][goal]` for each mesh.

    Returns:
        `results[case][goal]`, for each load and then each combination. It prints as a table.

    Example:
        loads, goals = {"once": L, "twice": 2 * L}, {"deflection": v[1] / height * ds(TIP)}
        print(ddg.solve_cases(a, loads, goals, combinations={"back": {"once": -1}}, bcs=bcs))
    """
    started = time.perf_counter()
    with collective_call(a):
        options = _options("solve_cases", goals, callback, keywords)
        loading = Loading.of(loads, combinations)

        def each(steps: list[dict[str, Step]]) -> None:
            if callback is not None:
                callback(dict(zip(loading.cases, steps, strict=True)))

        results = _solve(a, loading, goals, bcs, u, given, options, each, started)
        return CaseResults(zip(loading.cases, results, strict=True))


def _options(caller: str, goals: Any, callback: Any, keywords: dict[str, Any]) -> Options:
    if not isinstance(goals, Mapping) or not goals:
        raise InputError("goals must be a dict {name: form} with at least one goal.")
    if callback is not None and not callable(callback):
        raise InputError(f"callback={callback!r} is not valid. It must be None or a function.")
    if unknown := set(keywords) - {field.name for field in fields(Options)}:
        raise TypeError(f"{caller}() got an unexpected keyword argument {min(unknown)!r}")
    return Options(**keywords)


def _solve(
    a: ufl.Form,
    L: ufl.Form | Loading,
    goals: Mapping[str, ufl.Form | Goal],
    bcs: Sequence[Condition] | None,
    u: fem.Function | None,
    given: GivenArgument | None,
    options: Options,
    callback: Callable[[list[dict[str, Step]]], object] | None,
    started: float,
) -> list[dict[str, Result]]:
    """The results of each load case, as `callback` gets the steps."""
    model, placed = read_with_goals(a, L, list(goals.values()), bcs, u, options, given)
    comm = model.comm

    def report(index: int, steps: Sequence[Step], warning: str | None) -> None:
        named = [dict(zip(goals, own, strict=True)) for own in batched(steps, len(goals))]
        if options.is_adaptive and not options.quiet and comm.rank == 0:
            worst = {g: max((own[g] for own in named), key=lambda s: abs(s.value)) for g in goals}
            print(text.progress_line(index, worst), flush=True)
            if warning:
                print(warning, flush=True)
        if callback is not None:
            # The callback may communicate, so all ranks enter it or none.
            with failures.users_code(comm):
                callback(named)

    run = Run(model, placed, options, Budget(comm, options.time_limit, started), report)
    run.finish()
    with stage("report"):
        return results_of(run, options, list(goals), u)
