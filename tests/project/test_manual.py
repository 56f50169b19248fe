"""The manual's code runs as written and is right, its links resolve, and no public name is lost."""

import ast
import contextlib
import dataclasses
import functools
import inspect
import json
import os
import re
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from shape_tools import holed, meshed, pulled

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.regions import boundary_measure

from api_tools import parameters, walk
from solver_tools import comm, integral, plain_solution

ROOT = Path(__file__).parents[2]
PUBLIC = dict(walk(ddg))
PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *sorted(str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md")),
]
GUIDE = [page for page in PAGES if page.startswith("docs/guide/")]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page):
    """A page's Python blocks, compiled so that a traceback gives their lines in the page."""
    text = read(page)
    return [
        compile("\n" * text.count("\n", 0, block.start(2)) + block[2], ROOT / page, "exec")
        for block in FENCE.finditer(text)
        if block[1] == "python"
    ]


def run(code, **names):
    for block in code:
        exec(block, names)
    return names


@pytest.fixture(autouse=True)
def reports_without_pictures(monkeypatch):
    """They take seconds, and test_html_report.py looks at them."""
    monkeypatch.setattr("dolfinx_ddgoal.presentation.report.content._can_draw", lambda comm: False)


@pytest.fixture(scope="module")
def plate():
    """The tutorial's goals by plain dolfinx, at degree 4 on a grid graded to the corners."""
    E, nu, towards_corner = 210e3, 0.3, 12.5 * 0.4 ** np.arange(10, 0, -1)
    xs = np.r_[0, towards_corner, np.arange(12.5, 200, 12.5), 200 - towards_corner[:-4:-1], 200]
    ys = np.r_[0, towards_corner, 12.5, 25, 37.5, 50 - towards_corner[::-1], 50]
    counts = len(xs) - 1, len(ys) - 1
    msh = mesh.create_rectangle(comm, [(0, 0), counts], counts, mesh.CellType.quadrilateral)
    for axis, lines in enumerate((xs, ys)):
        msh.geometry.x[:, axis] = lines[np.rint(msh.geometry.x[:, axis]).astype(int)]
    V = fem.functionspace(msh, ("Lagrange", 4, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    hooke = E / (1 - nu**2) * ufl.as_matrix([[1, nu, 0], [nu, 1, 0], [0, 0, (1 - nu) / 2]])

    def strain(w):
        return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])

    on_tip = ufl.conditional(ufl.FacetNormal(msh)[0] > 0.5, 1.0, 0.0)
    in_gauge = ufl.conditional(ufl.And(x[0] < 25, x[1] > 37.5), 1.0, 0.0)
    uh = LinearProblem(
        ufl.dot(hooke * strain(u), strain(v)) * ufl.dx(degree=8),
        -10 * on_tip * v[1] * ufl.ds,
        bcs=[
            fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        ],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="manual_",
    ).solve()
    return {
        "deflection": integral(on_tip * uh[1] * ufl.ds) / 50,
        "stress": integral(in_gauge * (hooke * strain(uh))[0] * ufl.dx) / (25 * 12.5),
    }


def assert_certifies(result, exact, rtol):
    assert result.guaranteed and result.converged
    assert result.lower <= exact <= result.upper
    assert result.half_width <= rtol * abs(result.value)


def holed_plate(folder):
    """The names of a script for the plate with a hole, whose shape is in part.step."""
    body, L, bcs = pulled(meshed(holed, folder, suffix="step")[0])
    return {"a": body.a, "L": L, "bcs": bcs, "sigma": body.stress, "v": body.v}


def test_the_readme(tmp_path, monkeypatch):
    """The plate stands in for the bracket, with a tolerance at which its gauge reads the top."""
    solve = ddg.solve
    monkeypatch.setattr(ddg, "solve", lambda *a, **k: solve(*a, **k | {"rtol": 1e-3}))
    names = holed_plate(tmp_path)
    (tmp_path / "part.step").rename(tmp_path / "bracket.step")
    msh = names["v"].ufl_function_space().mesh
    hole = boundary_measure(msh, lambda x: np.hypot(x[0], x[1]) < 1.01)
    plane_stress = ufl.as_matrix([[1, 0], [0, 1], [0, 0]])
    stress = plane_stress * names["sigma"](names["v"]) * plane_stress.T
    names |= {"sigma": lambda v: stress, "ds": lambda tag: hole, "FILLETS": 1}
    with contextlib.chdir(tmp_path):
        result = run(blocks("README.md"), **names)["result"]
    quoted = re.search(r"lies in \[(\S+), (\S+)\]", read("README.md"))
    assert float(quoted[1]) <= 29.90 <= float(quoted[2])
    assert_certifies(result, 4.3728616, 1e-3)
    assert "passes" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_tutorial(plate, shared_folder):
    with contextlib.chdir(shared_folder):
        names = run(blocks("docs/guide/tutorial.md"))
    assert_certifies(names["coarse"], plate["deflection"], 1e-2)
    assert_certifies(names["result"], plate["deflection"], 1e-5)
    for name, exact in plate.items():
        assert_certifies(names["results"][name], exact, 1e-3)
    quoted = re.search(r"about −(\S+) mm, give or take (\S+)\.", read("docs/guide/tutorial.md"))
    centre, radius = -float(quoted[1]), float(quoted[2])
    assert centre - radius <= names["coarse"].lower and names["coarse"].upper <= centre + radius

    saved = json.loads((shared_folder / "stress" / "result.json").read_text())
    assert saved["lower"] <= plate["stress"] <= saved["upper"]
    assert "stress lies in [" in (shared_folder / "plate.html").read_text(encoding="utf-8")


def test_the_stages():
    names = run(blocks("docs/stages.md"))
    case = names["case"]
    plain = plain_solution(case).x.array
    assert names["solution"].u.x.array == pytest.approx(plain, abs=1e-6)
    assert not names["rough"].converged
    for solution, found in (("rough", "before"), ("solution", "after")):
        u = names[solution].u
        energy, work = integral(ufl.action(ufl.action(case.a, u), u)), integral(case.L(u))
        error = np.sqrt(case.references["compliance"].value - 2 * work + energy)
        assert error <= names[found].bound <= 1.5 * error
    assert 0 < comm.allreduce(len(names["marked"])) < 50


def test_the_contributors_goal_and_physics(tmp_path):
    names = run(blocks("CONTRIBUTING.md"))
    case, odd = names["torsion"](), np.arange(1, 200, 2)
    exact = 1 / 3 - 64 / np.pi**5 * np.sum(np.tanh(odd * np.pi / 2) / odd**5.0)
    assert case.references["J"].value == pytest.approx(exact, abs=1e-9)
    goal = names["Larger"](-case.L, case.goals["J"])
    result = ddg.solve(case.a, case.L, goal, bcs=case.bcs, rtol=1e-4)
    assert_certifies(result, exact, 1e-4)
    result.save(tmp_path)
    assert "the larger of two" in str(ddg.load(tmp_path))


def test_the_other_pages_have_valid_python():
    for page in PAGES:
        blocks(page)


def sections(page):
    """The text under each heading, subsections included, by the heading's anchor."""
    text = FENCE.sub("", read(page))
    headings = list(re.finditer(r"^(#+) (.*)$", text, re.MULTILINE))
    found = {}
    for i, heading in enumerate(headings):
        end = next((h.start() for h in headings[i + 1 :] if h[1] <= heading[1]), len(text))
        anchor = re.sub(r"[^\w\- ]", "", heading[2].lower()).replace(" ", "-")
        found[anchor] = text[heading.start() : end]
    return found


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", read(page))):
        path, _, anchor = link.partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), link
        assert not anchor or anchor in sections(target), link


def test_the_readme_lists_every_page():
    table = sections("README.md")["documentation"]
    for page in PAGES[1:]:
        assert f"]({page})" in table or page.startswith("docs/theory/"), page


def test_the_readme_and_the_guide_are_short():
    assert sum(len(read(page).split()) for page in ["README.md", *GUIDE]) <= 9000


def test_the_guide_quotes_real_messages():
    texts = [
        node.value
        for file in (ROOT / "dolfinx_ddgoal").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quotes = re.findall(r'"(.*?)"', FENCE.sub("", read("docs/guide/messages.md")))
    assert len(quotes) > 20
    assert not [quote for quote in quotes if not any(quote in text for text in texts)]


def test_the_files_that_the_architecture_names_exist():
    for path in re.findall(r"`([\w/]+\.py)`", read("docs/architecture.md") + read(PAGES[1])):
        assert (ROOT / path).exists() or (ROOT / "dolfinx_ddgoal" / path).exists(), path


def test_the_released_names_and_parameters_remain():
    for line in read("tests/data/released/public_names.txt").splitlines():
        name, *released = line.split("; ")
        assert name in PUBLIC
        present = parameters(PUBLIC[name])
        positional = [own for own in released if not own.startswith("*")]
        assert present[: len(positional)] == positional, name
        assert set(released) <= set(present), name
        assert all("=" in own for own in set(present) - set(released)), name


def test_the_docstrings_explain_every_keyword_of_solve_and_every_field():
    keywords = inspect.signature(ddg.solve).parameters
    assert set(keywords) <= set(re.findall(r"\w+", ddg.solve.__doc__))
    for name, item in PUBLIC.items():
        if dataclasses.is_dataclass(item) and inspect.isclass(item):
            words = re.findall(r"\w+", " ".join(base.__doc__ for base in item.__mro__))
            fields = {field.name for field in dataclasses.fields(item) if field.name[0] != "_"}
            assert fields <= set(words), name


@pytest.fixture(scope="module")
def tutorial():
    """The names that the examples take from the tutorial."""
    names = run(blocks("docs/guide/tutorial.md")[:2])
    return names | {"result": names["coarse"]}


def results_in(item):
    if isinstance(item, dict):
        return [result for own in item.values() for result in results_in(own)]
    return [item] if isinstance(item, ddg.Result) else []


def contains(result, exact):
    return result.lower <= exact <= result.upper


# What a page's names must meet beside the guarantee, by statics or a closed form.
EXPECTED = {
    "goals": lambda n: (
        contains(n["results"]["shear"], 10 * 50) and contains(n["results"]["moment"], 500 * 200)
    ),
    "heat": lambda n: n["result"].converged and 0 < n["result"].given_share < 1,
    # The harmonic mean of the moduli, and up to 1 / (1 − ν²) times that if the halves constrain.
    "periodic": lambda n: 1 < n["result"].lower / 315e3 < n["result"].upper / 315e3 < 1 / 0.91,
    "vessels": lambda n: contains(n["result"], 10 * (120**2 + 100**2) / (120**2 - 100**2)),
    "wide_intervals": lambda n: not n["result"].converged and "max_dofs" in str(n["result"].notes),
}
WITH_OWN_TESTS = "tutorial", "step_to_verdict", "shape", "meshes", "messages"


@pytest.mark.parametrize(
    "topic", [Path(p).stem for p in GUIDE if Path(p).stem not in WITH_OWN_TESTS]
)
def test_a_page_of_the_guide(topic, tutorial, tmp_path):
    start = {
        name: item for name, item in tutorial.items() if name[0] != "_" and not results_in(item)
    }
    start["uh"] = tutorial["uh"].copy()
    with contextlib.chdir(tmp_path):
        names = run(blocks(f"docs/guide/{topic}.md"), **start)
    results = results_in({name: item for name, item in names.items() if name[0] != "_"})
    assert results and all(result.guaranteed for result in results)
    assert topic not in EXPECTED or EXPECTED[topic](names)


def test_the_guide_from_a_step_file(tmp_path, monkeypatch):
    """Unless the run is long, it keeps to the first mesh, with a gauge that this resolves."""
    pytest.importorskip("gmsh")
    is_long, solve_cases = bool(os.environ.get("DDGOAL_LONG")), ddg.solve_cases
    if not is_long:
        once = {"rtol": None, "shape": None}
        monkeypatch.setattr(ddg, "solve_cases", lambda *a, **k: solve_cases(*a, **k | once))
        monkeypatch.setattr(ddg.goals, "hot_spot", functools.partial(ddg.goals.hot_spot, radius=20))
    with contextlib.chdir(tmp_path):
        results = run(blocks("docs/guide/step_to_verdict.md"))["results"]
    assert list(results) == ["lift", "side", "ultimate"]
    assert all(result.guaranteed for result in results_in(results))
    assert contains(results["lift"]["sway"], 0) and results["side"]["sway"].lower > 0
    assert not is_long or all(result.converged for result in results_in(results))
    assert "Lug" in (tmp_path / "lug.html").read_text(encoding="utf-8")


def test_the_guide_to_the_shape(tmp_path):
    with contextlib.chdir(tmp_path):
        names = run(blocks("docs/guide/shape.md"), ddg=ddg, np=np, **holed_plate(tmp_path))
    assert_certifies(names["result"], 4.3728616, 1e-3)
    assert_certifies(names["likewise"], 4.3728616, 1e-3)


def test_the_guide_to_meshes(tutorial, tmp_path):
    """The mesh is one tetrahedron, which the node on its first edge turns inside out."""
    pytest.importorskip("gmsh")
    corners = np.vstack([np.zeros(3), np.eye(3)])
    x = np.vstack([corners, corners[[[0, 1], [1, 2], [0, 2], [0, 3], [2, 3], [1, 3]]].mean(axis=1)])
    x[4, 1] = 0.6
    nodes = "".join(f"{i} {a} {b} {c}\n" for i, (a, b, c) in enumerate(x, 1))
    (tmp_path / "part.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n10\n{nodes}$EndNodes\n"
        "$Elements\n1\n1 11 2 1 1 1 2 3 4 5 6 7 8 9 10\n$EndElements\n"
    )
    with contextlib.chdir(tmp_path):
        names = run(blocks("docs/guide/meshes.md"), **tutorial)
    assert 0.35 < names["moved"].skin_distance <= 0.6


def test_the_guide_to_messages(tutorial, capsys):
    run(blocks("docs/guide/messages.md"), **tutorial)
    assert "is free to move" in capsys.readouterr().out


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isfunction(PUBLIC[name])])
def test_the_example_in_a_docstring(name, tutorial, tmp_path, capsys):
    _, found, code = inspect.getdoc(PUBLIC[name]).partition("\nExample:\n")
    assert found and name.rpartition(".")[2] in code
    with contextlib.chdir(tmp_path):
        run([textwrap.dedent(code)], **tutorial)
    plt.close("all")
    assert not re.search(r"\b(NO|False|nan)\b", capsys.readouterr().out)
