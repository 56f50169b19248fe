"""The pictures of the model and the stress, and the report, against what the problems say."""

import base64
import dataclasses
import pickle
import re
import resource
import signal
import sys
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.quiver import Quiver
from plot_tools import area, eye, painted

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal import compat
from dolfinx_ddgoal.gallery.elasticity import Isotropic, displacements
from dolfinx_ddgoal.gallery.regions import boundary_measure, plane, roller

from browser_tools import opened
from solver_tools import case_of, comm, solve_one

ODD = '_<script>alert(1)</script><img src="x.png"> $\\frac$ & 応力'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def plate():
    case = case_of("holed_plate")
    sigma = Isotropic.of(case.msh).stress(ufl.TestFunction(case.V))
    goals = {
        ODD: ddg.goals.peak_stress(sigma, share=1e-2, out_of_plane=0),
        "hoop": ddg.goals.mean_stress(sigma, ddg.goals.near((0, 1), 0.3), (0, 0)),
        "work\0": case.L,
    }
    return ddg.solve_goals(case.a, case.L, goals, bcs=case.bcs, rtol=0.02, degree=2, quiet=True)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.mpi
def test_the_model_of_a_curved_plate(plate):
    ax = ddg.plot_model(plate["hoop"])
    if comm.rank > 0:
        return
    material, *others = legend(ax)
    assert material.startswith("E = 1, ν = 0.3 in plane stress")
    assert others == [
        "u_x fixed at 0",
        "u_y fixed at 0",
        "traction, up to 1",
        "gauge of hoop, radius 0.3",
    ]
    # Straight cells would miss 0.009.
    assert area(painted(ax)[0]) == pytest.approx(8 - np.pi / 4, abs=3e-4)
    (arrows,) = (own for own in ax.collections if isinstance(own, Quiver))
    assert np.allclose(arrows.X, 4) and np.all(arrows.U > 0) and np.allclose(arrows.V, 0)
    rollers = [line.get_xydata() for line in ax.lines if isinstance(line.get_marker(), np.ndarray)]
    assert [np.abs(x).max(axis=0).argmin() for x in rollers if len(x)] == [0, 1]


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", [ODD, "hoop"], ids=["peak", "gauge"])
def test_the_colours_are_the_stress_that_dolfinx_computes(plate, name):
    result = plate[name]
    ax, msh = ddg.plot_stress(result), result.u.function_space.mesh
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    gradient = fem.Expression(ufl.grad(result.u), np.eye(3)[:, 1:]).eval(msh, cells)
    xx, xy, yx, yy = gradient.reshape(-1, 4).T
    xx, yy, xy = (xx + 0.3 * yy) / 0.91, (yy + 0.3 * xx) / 0.91, (xy + yx) / 2.6
    values = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
    places = msh.geometry.x[compat.geometry_nodes(msh)[cells, :3], :2].reshape(-1, 2)
    values, places = (np.concatenate(comm.allgather(own)) for own in (values, places))
    if comm.rank > 0:
        return
    x, colours = (own.reshape(-1, own.shape[2]) for own in painted(ax))
    top = ax.child_axes[0].get_ylim()[1]
    for place, value in zip(places[::41], values[::41], strict=True):
        here = colours[np.abs(x - place).max(axis=1) < 1e-12]
        assert np.abs(here - plt.get_cmap("YlOrRd")(value / top)).max(axis=1).min() < 0.01
    (star,) = (line for line in ax.lines if line.get_marker() == "*" and len(line.get_xdata()))
    assert star.get_xydata()[0] == pytest.approx([0, 1], abs=0.02)
    ax.figure.canvas.draw()


@pytest.mark.mpi
def test_a_solid_hides_its_far_side():
    msh = mesh.create_unit_cube(comm, 1, 1, 1)
    V, u, v = displacements(msh, 1)
    L = 3 * v[0] * boundary_measure(msh, plane(0, 1))
    bcs = [roller(V, axis, plane(axis, 0)) for axis in range(3)]
    result = ddg.solve(Isotropic.of(msh, 7, 0.25).work(u, v) * ufl.dx, L, L, bcs=bcs)
    model, stress = (plot(result, view=(20, 30)) for plot in (ddg.plot_model, ddg.plot_stress))
    if comm.rank > 0:
        return
    supports = [f"u_{axis} fixed at 0" for axis in "xyz"]
    assert legend(model) == ["E = 7, ν = 0.25", *supports, "traction, up to 3", "facets of goal"]
    assert legend(stress) == ["highest value drawn, 3: not certified"]
    shadow = eye((20, 30)).sum()
    assert area(painted(model)[0]) == pytest.approx(shadow)
    # The three supports are behind, and the loaded face is in front.
    tints = [patch.get_facecolor()[3] for patch in model.patches if not patch.get_hatch()]
    assert len(tints) == 4 and max(tints[:3]) < tints[3] / 2


@pytest.mark.mpi
def test_springs_and_a_graded_material(shared_folder, monkeypatch):
    msh = mesh.create_unit_square(comm, 2, 2)
    _, u, v = displacements(msh, 2)
    x = ufl.SpatialCoordinate(msh)
    a = (1 + 3 * x[0]) * Isotropic.of(msh, 6, 0).work(u, v) * ufl.dx + 2 * ufl.dot(u, v) * ufl.dx
    a += 5 * u[1] * v[1] * boundary_measure(msh, plane(1, 0))
    result = ddg.solve(a, v[1] * ufl.dx, v[1] * ufl.dx)
    ax, springs = (
        ddg.plot_model(result),
        ["foundation on u_x, u_y, up to 2", "springs on u_y, up to 5"],
    )
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result.report(shared_folder / "report.html")
    page = (shared_folder / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in [*springs, "mean eigenvalue from about 6 to 24"])
    if comm.rank == 0:
        assert legend(ax)[:2] == springs
        corners, colours = painted(ax)
        assert np.corrcoef(corners[..., 0].ravel(), colours[..., 0].ravel())[0, 1] < -0.999


def test_bodies_materials_and_pins():
    x = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (3, 0), (2, 1)], dtype=float)
    domain = mesh.create_unit_square(comm, 1, 1).ufl_domain().ufl_coordinate_element()
    msh = mesh.create_mesh(comm, np.arange(6).reshape(2, 3), x=x, e=domain)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, left = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0] < 1.5
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 1.5), 1.5))
    a = ufl.conditional(left, 5, 2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.conditional(left, -4, 0) * v * ufl.dx
    ax = ddg.plot_model(ddg.solve(a, L, L, bcs=[fem.dirichletbc(1.0, dofs, V)]))
    assert legend(ax) == [
        "conductivity 2",
        "conductivity 5",
        "u prescribed, not zero",
        "pin",
        "negative source, up to 4 in size",
        "region of goal",
    ]
    assert [(t.get_text(), t.get_position()[0] > 1.5) for t in ax.texts] == [
        ("body 1", False),
        ("body 2", True),
    ]


def test_the_page_in_a_browser(plate, tmp_path):
    doubted = dataclasses.replace(
        plate["hoop"], guaranteed=False, caveats=("A <b>caveat.",), notes=("A note.",)
    )
    results = plate | {"hoop": doubted}
    file = tmp_path / "report.html"
    ddg.report(results, file, title=ODD, units=ODD, limits={ODD: 5, "hoop": 5})
    with opened(file, tmp_path / "profile") as page:
        requests = [own["request"]["url"] for own in page.seen("Network.requestWillBeSent")]
        assert [url for url in requests if not url.startswith("data:")] == [file.as_uri()]
        assert page.seen("Log.entryAdded") == page.seen("Runtime.exceptionThrown") == []
        assert page.value("document.scripts.length") == 0
        assert page.value("document.documentElement.scrollWidth <= innerWidth")
        images = page.value("[...document.images].map(image => [image.naturalWidth, image.src])")
        headings = page.value("[...document.querySelectorAll('h2')].map(h => h.innerText)")
        intervals, steps, checks = (page.rows(f".{k}") for k in ("verdicts", "steps", "checks"))
        words = page.value("document.body.innerText")
        printed = base64.b64decode(page.call("Page.printToPDF")["data"])

    assert headings[:3] == ["Verdict", "Caveats: NOT guaranteed", "Notes"]
    assert words.startswith(f"{ODD}\n\nUnits: {ODD}.") and "UNDECIDED. 2 checks" in words
    assert "hoop: A <b>caveat." in words
    assert [row[0] for row in intervals] == [ODD, "hoop", "work\\x00"]
    assert [row[4] for row in intervals] == ["passes", "undecided: not guaranteed", ""]
    all_steps = [step for result in results.values() for step in result.steps]
    shown = [row[1].removesuffix(", NOT guaranteed") for row in intervals]
    shown += [row[3] for row in steps]
    for interval, bounds in zip(shown, [*results.values(), *all_steps], strict=True):
        lower, upper = map(float, interval.strip("[]").split(","))
        assert lower <= bounds.lower <= bounds.upper <= upper < lower + 2.4 * bounds.half_width
    assert [int(row[1].replace(",", "")) for row in steps] == [s.num_dofs for s in all_steps]
    for row, result in zip(checks, results.values(), strict=True):
        assert f"[{result.lower}, {result.upper}]" in words
        assert float(row[1].split()[0]) == pytest.approx(result.checks.equilibrium, rel=0.05, abs=0)
    assert "traction on facets within x = 4, y in [0, 2], with the integral (2, 0)" in words
    assert "rtol=0.02" in words and f"dolfinx_ddgoal {ddg.__version__}" in words

    assert len(images) == 10 and all(width > 300 for width, _ in images)
    for _, source in [*images[:2], images[4], images[5]]:
        drawing = ElementTree.fromstring(base64.b64decode(source.partition(",")[2]))
        assert any(ODD in text for text in drawing.itertext())
    assert 2 <= len(re.findall(rb"/Type /Page\b", printed)) <= 10


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)


@pytest.mark.mpi
def test_a_failed_write_leaves_the_earlier_report(plate, shared_folder, no_matplotlib):
    file = shared_folder / "new" / "report.html"
    plate["hoop"].report(file)
    earlier = file.read_text(encoding="utf-8")
    assert "hoop lies in" in earlier and "The pictures need matplotlib" in earlier
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(ddg.DDGoalError, match="Earlier files are unchanged"):
            ddg.report(plate, file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert file.read_text(encoding="utf-8") == earlier
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.mpi
def test_wrong_arguments(plate, shared_folder, no_matplotlib):
    one, file = plate["hoop"], shared_folder / "report.html"
    numbers, other = (
        pickle.loads(pickle.dumps(one)),
        solve_one(case_of("holed_plate"), "compliance"),
    )
    for call, message in [
        (lambda: ddg.report(one, file), "result.report"),
        (lambda: ddg.report({}, file), "at least one"),
        (lambda: ddg.report({"a": one, "b": other}, file), "different solves"),
        (lambda: ddg.report({"a": numbers}, file), "only the numbers"),
        (lambda: ddg.plot_model(numbers), "only the numbers"),
        (lambda: numbers.report(file), "needs the fields"),
        (lambda: one.report(3), "not a path"),
        (lambda: one.report(shared_folder), "not a file"),
    ]:
        with pytest.raises(ddg.DDGoalError, match=message):
            call()
    assert not list(shared_folder.iterdir())
