"""Refining to a tolerance, and stopping short of one."""

import os
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.adaptivity import loop
from dolfinx_ddgoal.bounds.certificate import Certificate
from dolfinx_ddgoal.decomposition.partition import partition
from dolfinx_ddgoal.fem.geometry import Geometry
from dolfinx_ddgoal.goals.protocol import LinearGoal
from dolfinx_ddgoal.mesh.refinement import refine
from dolfinx_ddgoal.parallel.shares import largest_share
from dolfinx_ddgoal.reader import read_model

from solver_tools import assert_encloses, block, case_of, comm, integral, solve_all, solve_one

pytestmark = pytest.mark.two_ranks


@pytest.mark.parametrize(
    ("name", "goal", "options", "max_dofs"),
    [
        ("gamma", "uy", {"rtol": 1e-5}, 30_000),
        ("gamma", "syy", {"rtol": 1e-3, "method": "feti", "subdomains": 4}, 10_000),
        ("gamma", "uy", {"rtol": 1e-3, "refinement": "nested", "subdomains": 7}, 10_000),
        (
            "gamma",
            "uy",
            {"rtol": 1e-3, "refinement": "nested", "subdomains": 7, "method": "feti"},
            10_000,
        ),
        (
            "gamma",
            "uy",
            {"rtol": 2e-3, "subdomains": 4, "refine": {1: 1}, "enrich": {2: 3}},
            20_000,
        ),
        ("gamma", "uy", {"rtol": 3e-3, "recovery": "eet"}, 20_000),
        ("crack", "sxx", {"atol": 5e-3}, 30_000),
        ("cook", "uy", {"rtol": 1e-4}, 10_000),
        ("poisson_l", "integral", {"rtol": 1e-5}, 20_000),
        ("bracket3d", "uy", {"rtol": 2e-2}, 20_000),
        ("bracket3d", "uy", {"rtol": 2e-2, "refinement": "nested", "subdomains": 3}, 20_000),
    ],
    ids=str,
)
def test_the_tolerance_is_met_with_the_reference_inside_every_step(name, goal, options, max_dofs):
    case = case_of(name)
    result = solve_one(case, goal, degree=2, max_dofs=max_dofs, **options)
    assert result.converged, result.notes
    assert_encloses(result, *case.references[goal])
    assert result.half_width <= max(
        options.get("atol", 0), options.get("rtol", 0) * abs(result.value)
    )
    assert result.lower == max(step.lower for step in result.steps)
    assert result.upper == min(step.upper for step in result.steps)
    if options == {"rtol": 1e-5}:
        late = result.steps[len(result.steps) // 2 :]
        slope = np.polyfit(*np.log([(step.num_dofs, step.half_width) for step in late]).T, 1)[0]
        assert slope < -1.8


@pytest.mark.parametrize("name", ["inclusion", "thermal_strip", "orthotropic", "notched_plate"])
def test_engineering_cases_agree_between_degrees(name):
    case = case_of(name)
    goal = next(iter(case.goals))
    result = solve_one(case, goal, rtol=1e-2, degree=2)
    other = solve_one(case, goal, rtol=1e-3, degree=3)
    assert result.converged
    assert other.converged
    assert_encloses(result, other.value, other.half_width)


def test_every_goal_meets_its_tolerance_on_one_mesh():
    case, seen = case_of("gamma"), []
    results = solve_all(case, rtol=1e-2, callback=seen.append)
    for name, result in results.items():
        assert_encloses(result, *case.references[name])
        assert result.converged
        assert result.half_width <= 1e-2 * abs(result.value)
        assert result.steps == tuple(steps[name] for steps in seen)
        assert result.u is results["uy"].u


def test_the_solution_comes_back_on_the_users_mesh():
    case = case_of("gamma")
    u = fem.Function(case.V)
    tags = case.tags(lambda x: 10 + 10 * (x[0] > 2))
    result = solve_one(case, "uy", rtol=1e-4, u=u, subdomains=tags)
    assert integral(ufl.action(case.goals["uy"], u)) == pytest.approx(result.value, rel=1e-3)
    fine = result.u.function_space.mesh
    assert integral(result.subdomain * ufl.dx(fine)) == pytest.approx(5 * 10 + 2 * 20)
    assert sorted(result.eta) == [10, 20]


def test_heavy_subdomains_are_split_and_keep_their_tag():
    case = case_of("gamma", n=16)
    result = solve_one(case, "uy", rtol=8e-4, degree=2, subdomains=case.tags(lambda x: 5))
    assert result.steps[0].num_subdomains == 1
    assert result.steps[-1].num_subdomains >= max(2, comm.size)
    assert list(result.eta) == [5]


@pytest.mark.parametrize("name", ["inclusion", "bracket3d"])
def test_refining_and_moving_cells_keeps_areas_loads_and_supports(name):
    case = case_of(name)
    cells = read_model(case.a, case.L, list(case.goals.values()), bcs=case.bcs).cells

    def measures(cells):
        geometry = Geometry.of(cells.x)
        centre = cells.x.mean(axis=1)
        own = [
            geometry.volume @ cells.stiffness,
            geometry.volume @ (cells.stiffness * centre[:, 0]),
            geometry.areas.ravel() @ cells.fixed.sum(axis=2).ravel(),
            sum(
                geometry.areas.ravel() @ abs(load.traction).sum(axis=(2, 3)).ravel()
                for load in cells.loads
            ),
            sum(geometry.volume @ abs(load.prestress).sum(axis=(1, 2, 3)) for load in cells.loads),
        ]
        return comm.allreduce(np.array(own))

    before, rng = measures(cells), np.random.default_rng(comm.rank)
    for count in (1, 5, 2):
        cells = partition(comm, refine(comm, cells, rng.random(len(cells)) < 0.1)[0], count)
        assert measures(cells) == pytest.approx(before, rel=1e-12)


@pytest.mark.parametrize("refinement", ["conforming", "nested"])
def test_refining_keeps_supports_and_loads_on_inner_facets(refinement):
    quads = mesh.create_unit_square(comm, 4, 4, mesh.CellType.quadrilateral)
    case = block(None, degree=2, nu=0.0, msh=quads)
    v, x, turned = ufl.TestFunction(case.V), ufl.SpatialCoordinate(quads), fem.Function(case.V)
    turned.interpolate(lambda x: 0.2 * np.stack([-x[1], x[0]]))
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[0], 0.25))
    facets = np.unique(mesh.locate_entities(quads, 1, lambda x: np.isclose(x[0], 0.75)))
    dS = ufl.dS(1, domain=quads, subdomain_data=mesh.meshtags(quads, 1, facets, 1))
    # Two bars that hang from x = 1/4, whose support is turned. One is pulled at x = 3/4 too.
    bars = replace(case, L=v[0] * ufl.dx + ufl.avg(v[0]) * dS, bcs=[fem.dirichletbc(turned, dofs)])
    exact = (0.25**3 + 0.75**3) / 6 + 0.25 / 2 - 0.2 / 3
    options = {"degree": 1, "subdomains": 3, "refinement": refinement}
    result = solve_one(bars, x[1] * v[0] * ufl.dx, rtol=1e-4, **options)
    assert result.converged
    assert len(result.steps) > 1
    assert_encloses(result, exact)


def test_marking_uses_one_threshold_for_all_ranks():
    everything = np.random.default_rng(0).lognormal(size=600) * np.arange(1, 601)
    own = np.array_split(np.arange(600), comm.size)[comm.rank]
    descending = np.sort(everything)[::-1]
    threshold = descending[np.searchsorted(np.cumsum(descending), 0.6 * everything.sum())]
    assert np.array_equal(largest_share(comm, everything[own], 0.6), everything[own] >= threshold)


def assert_stopped(result, note):
    assert not result.converged
    assert note in " ".join(result.notes)
    assert_encloses(result, case_of("gamma").references["uy"].value)


def test_max_dofs_is_never_exceeded():
    result = solve_one(case_of("gamma"), "uy", rtol=1e-9, max_dofs=2500)
    assert_stopped(result, "max_dofs=2500")
    assert 1800 < result.num_dofs <= 2500


def test_the_time_limit_leaves_the_first_interval():
    result = solve_one(case_of("gamma"), "uy", rtol=1e-9, time_limit=0)
    assert_stopped(result, "time_limit")
    assert len(result.steps) == 1


def slow_down(monkeypatch, owner, name, seconds):
    """Move the clock on by `seconds(*arguments)` after each call."""
    clock, intact, spent = time.perf_counter, getattr(owner, name), []

    def slow(*arguments):
        returned = intact(*arguments)
        spent.append(seconds(*arguments))
        return returned

    monkeypatch.setattr(owner, name, slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(spent))
    return spent


def test_no_step_starts_that_would_end_after_the_time_limit(monkeypatch):
    spent = slow_down(monkeypatch, loop, "solve_and_certify", lambda own, *_: own.num_dofs)
    result = solve_one(case_of("gamma", n=12), "uy", rtol=1e-9, degree=2, time_limit=27_000)
    assert_stopped(result, "time_limit of 27000 s left")
    assert len(spent) == len(result.steps) > 1
    assert 27_000 - 2 * spent[-1] < sum(spent) < 27_000


def test_the_seconds_of_a_step_include_the_enclosure_of_its_goal(monkeypatch):
    slow_down(monkeypatch, LinearGoal, "enclose", lambda *_: 1e6)
    late, started = [], time.perf_counter()

    def compare(step):
        late.append(time.perf_counter() - started - step.seconds)

    solve_one(case_of("gamma"), "uy", rtol=1e-2, callback=compare)
    assert late and max(map(abs, late)) < 1e3


@pytest.mark.parametrize("how", ["signal", "signal after gmsh", "exception"])
def test_ctrl_c_on_one_rank_leaves_the_best_interval(how):
    seen = []

    def interrupt(step):
        seen.append(step)
        if len(seen) == 3 and comm.rank == comm.size - 1:
            if how == "exception":
                raise KeyboardInterrupt
            os.kill(os.getpid(), signal.SIGINT)

    # A shell starts a background job with Ctrl-C ignored, and `gmsh.initialize` makes it fatal.
    before = signal.SIG_DFL if "gmsh" in how else signal.default_int_handler
    handler = signal.signal(signal.SIGINT, before)
    result = solve_one(case_of("gamma"), "uy", rtol=1e-9, max_dofs=20_000, callback=interrupt)
    assert signal.signal(signal.SIGINT, handler) is before
    assert_stopped(result, "interrupted")
    assert len(result.steps) == 3


def test_a_failing_callback_ends_every_rank():
    def fail(step):
        if comm.rank == 0:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError if comm.rank == 0 else ddg.DDGoalError):
        solve_one(case_of("gamma"), "uy", rtol=1e-3, callback=fail)


def test_a_tolerance_below_round_off_is_said_to_be_so():
    result = solve_one(case_of("gamma"), "uy", rtol=1e-17, max_dofs=2500)
    assert_stopped(result, "below round-off")
    assert result.num_dofs > 1800


def test_a_tolerance_below_round_off_refines_until_round_off_is_half_of_the_width():
    """A large offset makes round-off coarse. The solution is that plus sin x."""
    msh = mesh.create_unit_square(comm, 1, 1)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    bcs = [fem.dirichletbc(2e6, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.cos(x[0]) * v.dx(0) * ufl.dx
    result = ddg.solve(a, L, x[0] ** 4 * v * ufl.dx, bcs=bcs, rtol=1e-17, degree=2, max_dofs=5000)
    assert_encloses(result, 4e5 + 24 - 13 * np.cos(1) - 20 * np.sin(1))
    (note,) = result.notes
    round_off = float(note.split("which is about ")[1].split()[0])
    assert not result.converged
    assert result.half_width < 2.1 * round_off < result.steps[0].half_width / 100


@pytest.mark.parametrize(("offset", "weight"), [(293.15, 0.0), (1e11, 1.0)])
def test_round_off_counts_a_large_rigid_motion(offset, weight):
    case = block(4, degree=2)
    dofs = fem.locate_dofs_geometrical(case.V, lambda x: np.isclose(x[0], 0))
    moved = replace(case, L=fem.Constant(case.msh, weight) * case.L)
    strain = ufl.TestFunction(case.V)[0].dx(0) * ufl.dx
    exact = solve_one(moved, strain, degree=4)
    moved = replace(moved, bcs=[fem.dirichletbc(np.array([offset, 0.0]), dofs, case.V)])
    result = solve_one(moved, strain, rtol=1e-6)
    assert not result.converged
    assert "below round-off" in result.notes[0]
    assert_encloses(result, exact.value, exact.half_width)
    if not weight:
        assert "narrower than round-off" in solve_one(moved, strain).notes[0]


def test_a_goal_that_is_zero_asks_for_atol():
    case = block(4, degree=2)
    v = ufl.TestFunction(case.V)
    antisymmetric = replace(case, L=v[1] * ufl.dx)
    result = solve_one(antisymmetric, v[0] * ufl.dx, rtol=1e-3, max_dofs=1500)
    assert not result.converged
    assert "Set atol" in result.notes[-1]
    assert_encloses(result, 0.0)
    assert solve_one(antisymmetric, v[0] * ufl.dx, rtol=1e-3, atol=1e-3).converged


def test_a_wide_remainder_is_not_blamed_on_a_zero_goal():
    case = block(2, degree=2)
    v, x = ufl.TestFunction(case.V), ufl.SpatialCoordinate(case.msh)
    rippled = replace(case, L=(0.01 + ufl.sin(16 * np.pi * x[1])) * v[0] * ufl.dx)
    result = solve_one(rippled, v[0] * ufl.dx, rtol=1e-3, time_limit=0)
    assert result.lower < 0 < result.upper
    assert "vary too much within a cell" in result.notes[-1]
    assert "atol" not in " ".join(result.notes)


def test_intervals_that_do_not_meet_are_a_fault(monkeypatch):
    intact, steps = Certificate.interval, []

    def drifting(self, column):
        return tuple(end + 1000 * len(steps) for end in intact(self, column))

    monkeypatch.setattr(Certificate, "interval", drifting)
    with pytest.raises(ddg.CertificationError, match="does not meet"):
        solve_one(case_of("gamma"), "uy", rtol=1e-5, callback=steps.append)


def test_progress_is_printed_by_rank_0_unless_quiet(capsys):
    result = solve_one(case_of("gamma"), "uy", rtol=1e-2, quiet=False)
    assert len(capsys.readouterr().out.splitlines()) == len(result.steps) * (comm.rank == 0)
    solve_one(case_of("gamma"), "uy", rtol=1e-2)
    assert not capsys.readouterr().out
