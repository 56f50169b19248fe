"""The manual's code runs as written and is right, its links resolve, and its reference is whole."""

import contextlib
import dataclasses
import inspect
import json
import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_ddgoal as ddg

from solver_tools import comm, integral, plain_solution

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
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


def test_the_readme(plate, capsys):
    names = run([blocks("docs/tutorial.md")[0], *blocks("README.md")])
    assert_certifies(names["result"], plate["deflection"] * names["height"], 1e-4)
    assert "goal lies in [" in capsys.readouterr().out


def test_the_tutorial(plate, shared_folder):
    with contextlib.chdir(shared_folder):
        names = run(blocks("docs/tutorial.md"))
    assert_certifies(names["coarse"], plate["deflection"], 1e-2)
    assert_certifies(names["result"], plate["deflection"], 1e-5)
    for name, exact in plate.items():
        assert_certifies(names["results"][name], exact, 1e-3)
    quoted = re.search(r"about −(\S+) mm, give or take (\S+)\.", read("docs/tutorial.md"))
    centre, radius = -float(quoted[1]), float(quoted[2])
    assert centre - radius <= names["coarse"].lower and names["coarse"].upper <= centre + radius

    saved = json.loads((shared_folder / "stress" / "result.json").read_text())
    assert saved["lower"] <= plate["stress"] <= saved["upper"]
    if comm.rank == 0:
        assert (shared_folder / "stress.png").read_bytes().startswith(b"\x89PNG")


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


def test_the_other_pages_hold_valid_python():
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
    assert [page for page in PAGES[1:] if f"]({page})" not in table] == []


def test_the_files_that_the_architecture_names_exist():
    for path in re.findall(r"`([\w/]+\.py)`", read("docs/architecture.md")):
        assert (ROOT / path).exists() or (ROOT / "dolfinx_ddgoal" / path).exists(), path


def public_names(item):
    """A function's parameters, or the public names of a class or a module with their own."""
    if inspect.isfunction(item):
        parameters = inspect.signature(item).parameters.values()
        return {p.name for p in parameters if p.kind != p.VAR_KEYWORD} - {"self"}
    if inspect.ismodule(item):
        defined = [k for k, v in vars(item).items() if inspect.getmodule(v) is item]
        names = set(getattr(item, "__all__", defined))
    elif inspect.isclass(item):
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        names = {*vars(item), *(field.name for field in fields)}
    else:
        return set()
    names = {name for name in names if not name.startswith("_")}
    return names.union(*(public_names(getattr(item, name, None)) for name in names))


@pytest.mark.parametrize("name", ddg.__all__)
def test_the_reference_has_every_public_name(name):
    item, found = getattr(ddg, name), sections("docs/reference.md")
    home = "plots" if name.startswith("plot_") else "errors" if name.endswith("Error") else name
    text = found[home.lower()] + (found["solve"] if name == "solve_goals" else "")
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", text))))
    assert public_names(item) - words == set()
    assert name in text


def test_the_reference_gives_the_defaults_of_solve():
    rows = re.findall(r"^\| (`.*?`) \| `(.*?)` \|", sections("docs/reference.md")["solve"], re.M)
    given = {name: default for names, default in rows for name in re.findall(r"\w+", names)}
    parameters = inspect.signature(ddg.solve).parameters.values()
    assert given == {
        p.name: repr(p.default).replace("'", '"') for p in parameters if p.default is not p.empty
    }
