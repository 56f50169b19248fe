"""Text, plots and files, on results whose every number is chosen here."""

import dataclasses
import json
import math
import os
import re
import resource
import signal
import subprocess
import sys
from fractions import Fraction
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import example, given, settings
from hypothesis import strategies as st
from plot_tools import area, eye, length, painted
from vtk_tools import arrays_of, cells_of, points_of, read_grid

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat, gallery
from dolfinx_ddgoal.bounds.records import Checks, ErrorSplit, Iteration, Step
from dolfinx_ddgoal.presentation import rounding, text
from dolfinx_ddgoal.presentation.io import drafts, vtk_files

comm = MPI.COMM_WORLD
FORMAT_1 = Path(__file__).parents[1] / "data" / "result_format_1.json"


def parallel(test):
    return pytest.mark.mpi(pytest.mark.two_ranks(test))


@cache
def example_of(name, n):
    case = getattr(gallery, name)(n)
    return made_up(ddg.solve(case.a, case.L, case.L, bcs=case.bcs, quiet=True))


def made_up(solved):
    """The result with other numbers, and with fields that are simple functions of position."""
    V = solved.u.function_space
    dim = V.mesh.geometry.dim
    cellwise = fem.functionspace(V.mesh, ("DG", 0))

    def field(space, function):
        f = fem.Function(space)
        f.interpolate(function)
        return f

    size = dim if V.value_shape else 1
    members = {
        "name": "uy",
        "lower": 391.87123456789,
        "upper": 391.87890123456,
        "fe_value": 391.869,
        "guaranteed": True,
        "caveats": (),
        "converged": True,
        "notes": (),
        "num_dofs": 12345,
        "iterations": 2,
        "forward_error": ErrorSplit(0.0701, 0.004, 0.07, 0.0),
        "adjoint_error": ErrorSplit(0.1101, 0.003, 0.11, 0.0),
        "I_HH1": 0.0,
        "I_HH2": 0.006,
        "property_1": (391.86, 391.88),
        "property_2": (391.871, 391.879),
        "eta": {0: 0.6, 1: 0.8},
        "adjoint_eta": {0: 1.0, 1: 0.0},
        "history": (
            Iteration(1.0, 2.0, 0.08, 0.12, 390.0, 393.0),
            Iteration(0.1, 0.05),
            Iteration(0.004, 0.003, 0.07, 0.11, 391.87123456789, 391.87890123456),
        ),
        "steps": (
            Step(1026, 2, 3, 385.0, 394.0, 386.0, 0.25),
            Step(12345, 2, 2, 391.87123456789, 391.87890123456, 391.869, 1.5),
        ),
        "checks": Checks(1e-14, 0.0, 1e-10),
        "options": {"rtol": 1e-5, "atol": None, "method": "bdd", "refine": {1: 2}},
        "u": field(V, lambda x: x[:size] ** 2),
        "adjoint": field(V, lambda x: -x[:size]),
        "cell_error": field(cellwise, lambda x: 1 + x[0]),
        "adjoint_cell_error": field(cellwise, lambda x: 1 + x[1]),
        "subdomain": field(cellwise, lambda x: 1.0 * (x[0] > 1)),
        "description": (),
        "includes_round_off": False,
    }
    return dataclasses.replace(solved, **members)


@pytest.fixture(scope="module")
def result():
    return example_of("gamma", 4)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


# Text


@settings(max_examples=400)
@given(st.floats(-1e300, 1e300), st.floats(-1e300, 1e300), st.integers(0, 18))
@example(0.1, 0.1, 0)
@example(0.0, 5e-324, 0)
@example(9.9999, 10.0, 0)
def test_text_holds_the_interval_and_little_more(first, second, closeness):
    lower, upper = sorted([first, first + (second - first) / 10**closeness])
    low, high = Fraction(lower), Fraction(upper)
    slack = max((high - low) / 20, max(abs(low), abs(high)) / 10**11)

    start, end = map(Fraction, rounding.interval(lower, upper).strip("[]").split(", "))
    assert low - slack <= start <= low <= high <= end <= high + slack
    centre, radius = map(Fraction, rounding.plus_minus(lower, upper).split(" ± "))
    assert low - 2 * slack <= centre - radius <= low <= high <= centre + radius <= high + 2 * slack


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        (0.1, 0.3, "[0.100, 0.300]"),  # the double 0.1 is above a tenth, and 0.3 below
        (-0.3, 0.1, "[-0.30, 0.11]"),
        (-1.0, -1e-9, "[-1.00, 0.00]"),
        (1 / 3, 1 / 3, "[0.333333333333, 0.333333333334]"),  # the double is below a third
        (0.0, 0.0, "[0, 0]"),
        (-2524.8, 2690.8, "[-2600, 2700]"),
        (1.8251e8, 1.8349e8, "[1.8251e+08, 1.8349e+08]"),
        (-3.14e-7, 2e-9, "[-3.2e-07, 0.1e-07]"),
        (1.2345, math.inf, "[1.23, inf]"),
        (math.nan, math.nan, "[nan, nan]"),
    ],
)
def test_intervals_as_written(lower, upper, expected):
    assert rounding.interval(lower, upper) == expected


def test_summary(result):
    assert str(result).splitlines() == [
        "uy lies in [391.8712, 391.8790]",
        "  value          391.8751 ± 0.0039 (relative half-width 9.8e-06)",
        "  guaranteed     yes, for the linear model on the meshed domain, with the Dirichlet "
        "values as given,",
        "                 up to round-off",
        "  converged      yes",
        "  last solve     12,345 dofs, 2 subdomains, 2 iterations, after 1 refinement",
        "  forward error  7.1e-02 in energy (discretization 7.0e-02, solver 4.0e-03)",
        "  adjoint error  1.2e-01 in energy (discretization 1.1e-01, solver 3.0e-03)",
        "  dominant       discretization: a finer mesh or a higher degree narrows the interval",
    ]


def test_summary_says_why_a_result_falls_short(result):
    short = dataclasses.replace(
        result, guaranteed=False, caveats=("A sine.",), converged=False, notes=("Set atol.",)
    )
    assert "lies in" not in str(short)
    assert re.search(r"guaranteed +NO\n +caveat +A sine.\n +converged +NO\n +note +Set", str(short))


def test_summary_says_what_was_certified(result):
    told = dataclasses.replace(
        result, description=(("supports", "Held on x < 1."),), includes_round_off=True
    )
    assert "\n  supports       Held on x < 1.\n" in str(told)
    assert re.search("supports</th><td[^>]*>Held on x &lt; 1.", told._repr_html_())
    assert "includes an estimate of round-off" in str(told)


@pytest.mark.parametrize(
    ("source", "split"), [("solver", (1, 0.99, 0.1, 0)), ("interface", (1, 0, 0.1, 0.99))]
)
def test_dominant_error_does_not_depend_on_units(result, source, split):
    changed = dataclasses.replace(
        result,
        forward_error=ErrorSplit(1e9, 0.6e9, 0.6e9, 0.6e9),
        adjoint_error=ErrorSplit(*np.multiply(split, 1e-9)),
    )
    assert re.search(f"dominant +{source}", str(changed))


def test_html_escapes_what_the_user_wrote(result):
    name = '<script>alert("σ & τ")</script>'
    page = dataclasses.replace(result, name=name, caveats=("x < 1",))._repr_html_()
    assert "<script>" not in page
    shown = "".join(ElementTree.fromstring(page).itertext())
    assert f"{name} lies in [391.8712, 391.8790]" in shown
    assert "x < 1" in shown


def test_progress_line(result):
    near_zero = dataclasses.replace(result.steps[1], lower=-1.0, upper=2.0)
    assert text.progress_line(3, {"uy": result.steps[1], "sxx": near_zero}) == (
        "step  3:    12,345 dofs,   2 iterations, uy in [391.8712, 391.8790] "
        "(relative half-width 9.8e-06); sxx in [-1.0, 2.0] (contains zero)"
    )


# Plots


@parallel
def test_outlines_follow_subdomains_and_not_ranks(result):
    ax = ddg.plot_error_map(result, problem="forward", limits=(1, 5))
    assert bool(ax.collections) == (comm.rank == 0)
    if comm.rank == 0:
        corners, colours = painted(ax)
        assert area(corners) == pytest.approx(7)
        assert length(ax, "black") == pytest.approx(16 + 1)
        # The cells are halves of squares of side 1/4, and their error is 1 + x at their centre.
        square, inside = np.divmod(4 * corners.mean(axis=1), 1)
        centre = (square[:, 0] + np.where(inside[:, 0] > inside[:, 1], 2, 1) / 3) / 4
        expected = plt.get_cmap("viridis")(np.log(1 + centre) / np.log(5))
        np.testing.assert_allclose(colours[:, 0], expected, atol=0.012)


@parallel
def test_the_error_map_of_a_refined_mesh_colours_the_right_cells():
    case = gallery.poisson_l(2)
    solved = ddg.solve(case.a, case.L, case.L, bcs=case.bcs, subdomains=3, refine={0: 1})
    solved.cell_error.interpolate(lambda x: 4.0 ** np.sum(x > 0, axis=0))
    ax = ddg.plot_error_map(solved, problem="forward", limits=(1, 16))
    if comm.rank == 0:
        corners, colours = painted(ax)
        expected = plt.get_cmap("viridis")(np.sum(corners.mean(axis=1) > 0, axis=1) / 2)
        np.testing.assert_allclose(colours[:, 0], expected, atol=0.012)


@parallel
def test_only_the_near_side_of_a_solid_is_drawn():
    view = (30, -60)
    ax = ddg.plot_error_map(example_of("bracket3d", 1), view=view)
    if comm.rank == 0:
        assert area(painted(ax)[0]) == pytest.approx(np.abs(eye(view)) @ [2, 2, 3])
        assert length(ax, "white") > 0


@parallel
@pytest.mark.parametrize("case", [("poisson_l", 2), ("bracket3d", 1)])
def test_every_rank_may_save_the_figure(case, shared_folder):
    figure = dataclasses.replace(example_of(*case), name="cost in $ per $^").plot()
    figure.savefig(shared_folder / f"{comm.rank}.png", dpi=40)
    comm.barrier()
    assert [path.name for path in shared_folder.iterdir()] == ["0.png"]
    assert len(figure.axes) == 4
    assert bool(figure.axes[3].collections) == (comm.rank == 0)


def test_panels_draw_the_result_on_the_given_axes(result):
    interval, iterations, subdomains = plt.subplots(3)[1]
    assert ddg.plot_interval(result, interval) is interval
    ends = np.array(interval.collections[0].get_segments())[:, :, 1] + result.value
    np.testing.assert_allclose(ends, [(step.lower, step.upper) for step in result.steps])
    ddg.plot_iterations(result, iterations)
    assert list(iterations.lines[0].get_ydata()) == [1.0, 0.1, 0.004]
    assert iterations.lines[1].get_xydata().tolist() == [[0, 0.08], [2, 0.07]]
    ddg.plot_subdomains(result, subdomains)
    assert [bar.get_height() for bar in subdomains.patches] == [0.6, 0.8, 1.0, 0.0]


def test_of_many_subdomains_the_largest_are_shown(result):
    shares = {tag: 1 / (1 + abs(tag - 500.25)) for tag in range(1000)}
    ax = ddg.plot_subdomains(dataclasses.replace(result, eta=shares, adjoint_eta=shares))
    assert [int(label.get_text()) for label in ax.get_xticklabels()] == list(range(491, 511))


@pytest.mark.filterwarnings("error")
def test_an_exact_result_prints_and_plots(result):
    nothing = fem.Function(result.cell_error.function_space)
    exact = dataclasses.replace(
        result,
        lower=0.0,
        upper=0.0,
        forward_error=ErrorSplit(0, 0, 0, 0),
        adjoint_error=ErrorSplit(0, 0, 0, 0),
        history=(Iteration(0.0, 0.0),),
        steps=(Step(10, 1, 0, 0.0, 0.0, 0.0, 0.1),),
        cell_error=nothing,
        adjoint_cell_error=nothing,
    )
    exact.plot().canvas.draw()
    assert "nan" not in str(exact).replace("dominant", "")


def test_plot_errors_name_their_cause(result, monkeypatch):
    with pytest.raises(ddg.InputError, match="'dual'"):
        ddg.plot_error_map(result, problem="dual")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ddg.DDGoalError, match="needs matplotlib"):
        result.plot()


# Files


def read_record(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads((folder / "result.json").read_text(), parse_constant=refuse)


def with_keys_of(stored, record):
    """A format may gain keys, at any depth."""
    if isinstance(stored, dict):
        return {key: with_keys_of(value, record[key]) for key, value in stored.items()}
    if isinstance(stored, list):
        return [with_keys_of(*pair) for pair in zip(stored, record, strict=True)]
    return record


def contents(folder):
    comm.barrier()
    found = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    comm.barrier()
    return found


@parallel
def test_record_is_format_1(result, shared_folder):
    result.save(shared_folder / "new" / "folder")
    record, stored = read_record(shared_folder / "new" / "folder"), json.loads(FORMAT_1.read_text())
    assert (record["lower"], record["upper"]) == (result.lower, result.upper)
    assert record.pop("ranks") == comm.size
    assert record["versions"]["dolfinx"].startswith("0.11")
    assert record.pop("versions").keys() >= stored.pop("versions").keys()
    del stored["ranks"]
    assert with_keys_of(stored, record) == stored


@parallel
@pytest.mark.parametrize("case", [("gamma", 4), ("poisson_l", 2), ("bracket3d", 1)])
def test_fields_read_back(case, shared_folder):
    example_of(*case).save(shared_folder)
    V = example_of(*case).u.function_space
    dim = V.mesh.geometry.dim
    size = dim if V.value_shape else 1
    grid = read_grid(shared_folder)
    x, saved = points_of(grid), arrays_of(grid)
    for name, expected in ("displacement", x**2), ("adjoint", -x):
        values = saved[name].reshape(len(x), -1)
        np.testing.assert_allclose(values[:, :size], expected[:, :size], atol=1e-12)
    middle = x[cells_of(grid)[:, : dim + 1]].mean(axis=1)
    np.testing.assert_allclose(saved["cell_error"], 1 + middle[:, 0], atol=1e-12)
    np.testing.assert_allclose(saved["adjoint_cell_error"], 1 + middle[:, 1], atol=1e-12)
    np.testing.assert_array_equal(saved["subdomain"], middle[:, 0] > 1)
    assert (
        np.count_nonzero(saved["vtkGhostType"] == 0) == V.mesh.topology.index_map(dim).size_global
    )


def test_arrays_of_several_compressed_blocks_read_back(result, tmp_path, monkeypatch):
    monkeypatch.setattr(vtk_files, "_BLOCK_BYTES", 256)  # some arrays fill their last block
    result.save(tmp_path)
    grid = read_grid(tmp_path)
    np.testing.assert_allclose(arrays_of(grid)["displacement"], points_of(grid) ** 2, atol=1e-12)


@parallel
def test_ranks_without_cells_save_and_plot(shared_folder):
    count = int(comm.rank == comm.size - 1)
    msh = compat.mesh_in_place(comm, np.array([[0, 1, 2]])[:count], np.eye(3, 2)[: 3 * count])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    lonely = ddg.solve(a, v * ufl.dx, v * ufl.dx, quiet=True)
    lonely.save(shared_folder)
    assert read_grid(shared_folder).GetNumberOfCells() == 1
    assert bool(ddg.plot_error_map(lonely).collections) == (comm.rank == 0)


def test_numbers_that_json_lacks_become_strings(result, tmp_path):
    odd = dataclasses.replace(
        result, lower=-math.inf, upper=math.inf, num_dofs=np.int64(7), converged=np.False_
    )
    odd.save(tmp_path)
    record = read_record(tmp_path)
    assert [record[key] for key in ("lower", "upper", "value")] == ["-Infinity", "Infinity", "NaN"]
    assert (record["num_dofs"], record["converged"]) == (7, False)
    assert "unbounded" in str(odd)


@parallel
def test_saving_again_replaces_only_our_files(result, shared_folder):
    fields = shared_folder / "result_fields"
    mine = [shared_folder / "notes.txt"] + [
        fields / name
        for name in ("view.pvsm", "fields.pvd.bak", "fields_p0_000001.vtu", "old/fields.pvd")
    ]
    if comm.rank == 0:
        (fields / "old").mkdir(parents=True)
        for path in (*mine, fields / "fields_p11_000000.vtu"):  # the last is of a run on 12 ranks
            path.write_text("earlier")
    result.save(shared_folder)
    dataclasses.replace(result, name="second").save(shared_folder)
    ours = ["fields.pvd", "fields000000.pvtu"]
    ours += [f"fields_p{rank}_000000.vtu" for rank in range(comm.size)]
    found = contents(shared_folder)
    assert [found.pop(path) for path in mine] == [b"earlier"] * len(mine)
    assert {path.name for path in found} == {*ours, "result.json", "result_fields", "old"}
    assert read_record(shared_folder)["name"] == "second"


KILLED_WHILE_SAVING = """
import os, pathlib, runpy, signal, sys
draft_in, folder = runpy.run_path(sys.argv[1])["draft_in"], pathlib.Path(sys.argv[2])
with draft_in(folder), draft_in(folder / "result_fields") as fields:
    (fields / "earlier").mkdir()
    (fields / "earlier" / "fields.pvd").write_text("set aside")
    os.kill(os.getpid(), signal.SIGKILL)
"""


def test_a_save_clears_what_a_killed_one_left(result, tmp_path):
    def hidden():
        return set(tmp_path.rglob(".saving-*"))

    subprocess.run([sys.executable, "-c", KILLED_WHILE_SAVING, drafts.__file__, tmp_path])
    assert len(hidden()) == 2
    # Earlier releases took no lock.
    unlocked, mine = tmp_path / ".saving-a1b2c3_4", tmp_path / ".saving-notes"
    for folder in unlocked, mine:
        folder.mkdir()
        os.utime(folder, (0, 0))
    with drafts.draft_in(tmp_path / "result_fields") as under_way:
        assert list(tmp_path.rglob("earlier/fields.pvd")), "the only copy must stay until now"
        result.save(tmp_path)
        assert hidden() == {mine, under_way}


def test_the_folder_of_the_fields_may_be_a_link(result, tmp_path):
    (tmp_path / "scratch").mkdir()
    (tmp_path / "result_fields").symlink_to(tmp_path / "scratch")
    result.save(tmp_path)
    assert (tmp_path / "scratch" / "fields.pvd").is_file()


@pytest.mark.parametrize("mine", ["result_fields", "result_fields/fields.pvd/a", "result.json/a"])
def test_what_stands_in_the_way_is_kept(result, tmp_path, mine):
    (tmp_path / mine).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / mine).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ddg.DDGoalError, match="could not save"):
        result.save(tmp_path)
    assert contents(tmp_path) == before


def test_earlier_fields_outlive_a_disk_that_fails_half_way(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    before, replace, allowed = contents(tmp_path), Path.replace, iter(range(2))

    def replace_twice(source, destination):
        if next(allowed, None) is None:
            raise OSError("gone")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", replace_twice)
    with pytest.raises(ddg.DDGoalError, match="They are in .*earlier"):
        dataclasses.replace(result, u=result.adjoint).save(tmp_path)
    assert set(before.values()) <= set(contents(tmp_path).values())


@parallel
@pytest.mark.parametrize("fault", ["full disk", "rename"])
def test_failed_save_leaves_earlier_files_whole(result, shared_folder, monkeypatch, fault):
    result.save(shared_folder)
    before = contents(shared_folder)
    write_fields, replace = vtk_files.write, Path.replace

    def write_with_little_room(*arguments):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1]))
        try:
            write_fields(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)

    def replace_all_but_the_record(source, destination):
        if source.name == "result.json":
            raise PermissionError("read-only")
        return replace(source, destination)

    if fault == "rename":
        monkeypatch.setattr(Path, "replace", replace_all_but_the_record)
    elif comm.rank == comm.size - 1:
        monkeypatch.setattr(vtk_files, "write", write_with_little_room)
    with pytest.raises(ddg.DDGoalError, match="could not save.*(too large|read-only)"):
        dataclasses.replace(result, name="second", u=result.adjoint).save(shared_folder)
    assert contents(shared_folder) == before


@parallel
def test_a_file_in_place_of_the_folder_is_an_error_on_every_rank(result, shared_folder):
    (shared_folder / "taken").touch()
    with pytest.raises(ddg.DDGoalError, match="could not save the result in .*taken"):
        result.save(shared_folder / "taken")
